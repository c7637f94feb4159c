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
	paths    []string // one, unless their names tell positions apart
	position int      // 0 if there is only one
}

func (j job) String() string {
	if j.position == 0 {
		return j.paths[0]
	}
	return fmt.Sprintf("%s, position %d", j.paths[0], j.position)
}

// only returns the options of a job, whose results go to a folder of their own.
func (o options) only(j job, number int) options {
	o.paths, o.read.Position = j.paths, cmp.Or(j.position, o.read.Position)
	name := strings.TrimSuffix(filepath.Base(j.paths[0]), filepath.Ext(j.paths[0]))
	o.out = filepath.Join(o.out, fmt.Sprintf("%d_%s", number, name))
	return o
}

// independent returns the recordings, if there are several: the positions of the stage, or files or
// folders that have a bleach each. It returns nil for the parts of one.
func (o options) independent(ctx context.Context) (jobs []job) {
	paths := o.paths
	if len(paths) == 1 {
		paths, _ = stack.Expand(paths, func(string, ...any) {}) // the one recording will give any error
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
			jobs = append(jobs, job{[]string{path}, position})
		}
	}
	if len(jobs) > 1 && (o.each || len(paths) == 1 || o.bleachedApart(ctx, jobs)) {
		return jobs
	}
	jobs = nil
	if count := stack.NamedPositions(paths); count > 1 && o.read.Position == 0 {
		for position := range count {
			jobs = append(jobs, job{o.paths, position + 1})
		}
	}
	return jobs
}

// bleachedApart reports whether two of some files have a bleach each, or one has and the rest cannot be read.
func (o options) bleachedApart(ctx context.Context, jobs []job) bool {
	o.notes, o.read.Notes, o.read.Alone = io.Discard, func(string, ...any) {}, true
	var bleached, unbleached int
	for _, j := range jobs {
		r, err := o.only(j, 0).readRepeat(ctx, j.paths)
		switch {
		case err == nil && r.bleach != nil:
			bleached++
		case err == nil || errors.Is(err, errOneFrame):
			unbleached++
		}
		if bleached > 1 {
			return true
		}
	}
	return bleached == 1 && unbleached == 0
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
			row.Result, err = a.result, cmp.Or(a.save(), a.verdict())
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
