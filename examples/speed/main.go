// Speed times the library on simulated problems. It compares fits, the modes of a mask and of a graph, and a network of
// stations with NumPy and SciPy, and its Gram kernel with OpenBLAS. It times calibrations and intervals by themselves.
// It also measures how the time grows with the rows, and the memory of a long stream.
//
// The peer is the script numpy_peer.py, which does the same tasks. It needs Python with numpy and scipy on OpenBLAS.
// Add -tags purego to the go command to time the portable kernels.
package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"runtime"
	"time"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/num/kernel"
)

func main() { cli.Main(run) }

// run is the program.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags := cli.Flags("speed [flags]", stderr)
	python := flags.String(
		"python", "/usr/bin/python3", "the `program` that has numpy and scipy; empty to leave NumPy out")
	long := flags.Bool(
		"long", true, "include the closed form as printed, ten million rows and the stream, which take minutes")
	if err := cli.NoArguments(flags, args); err != nil {
		return err
	}
	fmt.Fprintf(stdout, "%d cores, %s kernels, simulated data\n", runtime.GOMAXPROCS(0), kernel.Name())
	if *long { // first, so that the other tasks do not count towards its memory
		if err := timeStream(ctx, stdout, cli.Progress(stderr, "Streaming")); err != nil {
			return err
		}
	}
	if err := compareWithPeer(ctx, stdout, *python, *long); err != nil {
		return err
	}
	if err := timeCalibrations(ctx, stdout); err != nil || !*long {
		return err
	}
	return timeGrowth(ctx, stdout)
}

// seconds runs a task three times, as the peer does, and returns the shortest time.
func seconds(task func() error) (float64, error) {
	best := math.Inf(1)
	for range 3 {
		start := time.Now()
		if err := task(); err != nil {
			return 0, err
		}
		best = min(best, time.Since(start).Seconds())
	}
	return best, nil
}
