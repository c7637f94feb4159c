package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/pestr/pestr"
)

// timeStream fits rows that are made a batch at a time, and prints the most memory
// that the program has taken from the system.
func timeStream(ctx context.Context, w io.Writer, progress func(done, total int)) error {
	const (
		rows  = 100_000_000 // the readings in all
		batch = 100_000     // the readings that are in memory at once
	)
	start, p := time.Now(), points(batch)
	a, err := pestr.Regressor{Operator: square}.NewAccumulator(ctx, 50)
	for done := batch; done <= rows && err == nil; done += batch {
		fill(p.U, rng.Float64)
		err = a.Add(ctx, p)
		if progress != nil {
			progress(done, rows)
		}
	}
	if err == nil {
		_, err = a.Fit(ctx, nil)
	}
	if err != nil {
		return err
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	fmt.Fprintf(w, "Streaming 100,000,000 rows at K = 50: %.0f s, %.0f MB\n", time.Since(start).Seconds(),
		float64(memory.Sys)/1e6)
	return nil
}

// timeGrowth prints the time of a fit to ten million scattered readings, and its ratio to the time for one million.
func timeGrowth(ctx context.Context, w io.Writer) error {
	one, err := seconds(scattered(1e6)(ctx))
	if err != nil {
		return err
	}
	ten, err := seconds(scattered(1e7)(ctx))
	if err == nil {
		fmt.Fprintf(w, "Ten times the scattered rows: %.2f s, %.1f times as long\n", ten, ten/one)
	}
	return err
}
