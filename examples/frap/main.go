// Frap fits a fluorescence recovery after photobleaching, and estimates its
// diffusivity. With no files it simulates the experiment of Li and Yao.
//
//	frap stack.tif
//	frap -pixel 0.32 -dt 0.5 -binding cell1.tif cell2.tif
//
// The page docs/frap.md explains the flags and the results.
package main

import (
	"context"
	"io"

	"github.com/pestr/pestr/internal/app/cli"
)

func main() { cli.Main(run) }

// run is the program. It fits one recording and reports on it, or fits several independent ones and tabulates them.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	if jobs := o.findJobs(ctx); jobs != nil {
		return tabulate(ctx, o, jobs, stdout)
	}
	a, err := analyse(ctx, o)
	if err != nil {
		return err
	}
	return a.publish(ctx, stdout, stderr)
}

// analyse fits one recording. If the recording contains its bleach, the cell and the spot are found and fitted.
// Otherwise, and under -average, -flat or -compare, the whole frames are corrected and fitted as they are.
func analyse(ctx context.Context, o options) (*analysis, error) {
	if o.paths == nil {
		return fitFrames(ctx, o, simulate(o))
	}
	repeats, err := o.readRepeats(ctx)
	if err != nil {
		return nil, err
	}
	if bleach := repeats[0].bleach; bleach != nil && !o.average && o.flat == nil && !o.compare {
		return fitExperiment(ctx, o, repeats[0].Stack, *bleach)
	}
	rec, err := o.correct(ctx, repeats)
	if err != nil {
		return nil, err
	}
	return fitFrames(ctx, o, rec)
}
