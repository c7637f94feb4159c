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
	paths    []string // one path, or several if their names tell the positions apart
	position int      // the position of the stage, from 1; 0 if there is only one
}

func (j job) String() string {
	if j.position == 0 {
		return j.paths[0]
	}
	return fmt.Sprintf("%s, position %d", j.paths[0], j.position)
}

// forJob returns the options for the job with the given number, whose results go to a folder of their own.
func (o options) forJob(j job, number int) options {
	o.paths, o.read.Position = j.paths, cmp.Or(j.position, o.read.Position)
	name := strings.TrimSuffix(filepath.Base(j.paths[0]), filepath.Ext(j.paths[0]))
	o.out = filepath.Join(o.out, fmt.Sprintf("%d_%s", number, name))
	return o
}

// findJobs returns the independent recordings, if there are several: the positions of the stage, or files or folders
// that have a bleach each. It returns nil if the paths are the parts or the repeats of one recording.
func (o options) findJobs(ctx context.Context) (jobs []job) {
	paths := o.paths
	if len(paths) == 1 {
		paths, _ = stack.Expand(paths, func(string, ...any) {}) // any error comes again when the files are read
	}
	if o.average || paths == nil {
		return nil
	}

	// Try a job for each path, and for each position in its metadata.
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
	if len(jobs) > 1 && (o.each || len(paths) == 1 || o.separatelyBleached(ctx, jobs)) {
		return jobs
	}

	// Otherwise the paths belong together, though their names may still mark several positions.
	jobs = nil
	if count := stack.NamedPositions(paths); count > 1 && o.read.Position == 0 {
		for position := range count {
			jobs = append(jobs, job{o.paths, position + 1})
		}
	}
	return jobs
}

// separatelyBleached reports whether two of the jobs have a bleach each, or one has and the rest cannot be read.
func (o options) separatelyBleached(ctx context.Context, jobs []job) bool {
	o.notes, o.read.Notes, o.read.Alone = io.Discard, func(string, ...any) {}, true
	var bleached, unbleached int
	for _, j := range jobs {
		r, err := o.forJob(j, 0).readRepeat(ctx, j.paths)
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

// tabulate fits each job, and saves and prints one table of the results. A job that fails has its error in its row.
func tabulate(ctx context.Context, o options, jobs []job, stdout io.Writer) error {
	var table report.Table
	failed := 0
	for n, j := range jobs {
		o.say("\n%s:", j)
		row := report.Row{Name: j.String(), Result: report.Blank(unit)}
		a, err := analyse(ctx, o.forJob(j, n+1))
		if err == nil {
			row.Result, err = a.result, cmp.Or(a.save(), a.missingD())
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
