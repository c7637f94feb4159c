package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/app/stack"
)

// A job is one of several independent recordings.
type job struct {
	path     string
	position int // 0 if its file has only one
}

func (j job) String() string {
	if j.position == 0 {
		return j.path
	}
	return fmt.Sprintf("%s, position %d", j.path, j.position)
}

// only returns the options of a job, whose results go to a folder of their own.
func (o options) only(j job, number int) options {
	o.paths, o.read.Position = []string{j.path}, cmp.Or(j.position, o.read.Position)
	name := strings.TrimSuffix(filepath.Base(j.path), filepath.Ext(j.path))
	o.out = filepath.Join(o.out, fmt.Sprintf("%d_%s", number, name))
	return o
}

// independent returns the recordings, if there are several: the positions of a file, or files or
// folders that have a bleach each. It returns nil for the parts of one.
func (o options) independent(ctx context.Context) (jobs []job) {
	quiet := o
	quiet.notes, quiet.read.Notes, quiet.read.Alone = io.Discard, func(string, ...any) {}, true
	paths := o.paths
	if len(paths) == 1 {
		paths, _ = stack.Expand(paths, quiet.read.Notes) // the one recording will give any error
	}
	if o.average || paths == nil {
		return nil
	}
	for _, path := range paths {
		positions := []int{0}
		if len(paths) == 1 || o.each {
			if all := stack.Positions(path); len(all) > 1 && o.read.Position == 0 {
				positions = all
			}
		}
		for _, position := range positions {
			jobs = append(jobs, job{path, position})
		}
	}
	if len(jobs) < 2 {
		return nil
	}
	if o.each || len(paths) == 1 {
		return jobs
	}
	var bleached, unbleached int
	for _, j := range jobs {
		r, err := quiet.only(j, 0).readRepeat(ctx, []string{j.path})
		switch {
		case err == nil && r.bleach != nil:
			bleached++
		case err == nil || errors.Is(err, errOneFrame):
			unbleached++
		}
		if bleached > 1 {
			return jobs
		}
	}
	if bleached == 1 && unbleached == 0 { // the rest cannot be read
		return jobs
	}
	return nil
}

// tabulate fits each job, and gives one table. One that fails has its row too.
func tabulate(ctx context.Context, o options, jobs []job, stdout io.Writer) error {
	var table report.Table
	failed := 0
	for n, j := range jobs {
		o.say("\n%s:", j)
		row := report.Row{Name: j.String(), Result: report.Blank(unit)}
		a, err := analyse(ctx, o.only(j, n+1))
		if err == nil {
			row.Result, err = a.result, cmp.Or(a.save(), a.result.Err())
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			row.Error = err.Error()
			failed++
		}
		table = append(table, row)
	}
	if err := cmp.Or(table.Save(o.out), table.Print(stdout, o.json)); err != nil {
		return err
	}
	o.say("Wrote %s, and a folder for each recording beside it.", filepath.Join(o.out, "results.csv"))
	if failed > 0 {
		return fmt.Errorf("%d of the %d recordings gave no D; the table says why", failed, len(jobs))
	}
	return nil
}
