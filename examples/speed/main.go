// Speed times the library and NumPy on the same simulated problems, one after the
// other on all cores, and prints the ratios. It also measures how the time grows
// with the rows, and the memory of a long stream.
//
// NumPy's side needs Python with numpy and scipy on OpenBLAS. Add -tags purego to
// the go command to time the portable kernels.
package main

import (
	"context"
	_ "embed"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/operators"
)

//go:embed numpy_peer.py
var peer string

func main() { cli.Main(run) }

var (
	rng    = rand.New(rand.NewPCG(1, 1))
	square = operators.Laplacian{Axes: []operators.Axis{{Max: 1}, {Max: 1}}, Diffusivity: 0.002}
)

func fill(v []float64, next func() float64) []float64 {
	for i := range v {
		v[i] = next()
	}
	return v
}

func points(n int) pestr.Points {
	return pestr.Points{X: mat.NewDense(n, 2, fill(make([]float64, 2*n), rng.Float64)),
		T: fill(make([]float64, n), rng.Float64), U: fill(make([]float64, n), rng.NormFloat64)}
}

// fit returns the best of three times, as NumPy's side does.
func fit(ctx context.Context, op pestr.Operator, k int, data pestr.Data) (float64, error) {
	best := math.Inf(1)
	for range 3 {
		start := time.Now()
		if _, err := (pestr.Regressor{Operator: op, Select: pestr.Fixed(k)}).Fit(ctx, data); err != nil {
			return 0, err
		}
		best = min(best, time.Since(start).Seconds())
	}
	return best, nil
}

func numpy(ctx context.Context, python, name string) (float64, error) {
	cmd := exec.CommandContext(ctx, python, "-", name)
	cmd.Stdin = strings.NewReader(peer)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { // these would hold OpenBLAS to an older kernel
		return strings.HasPrefix(v, "OPENBLAS_CORETYPE=") || strings.HasPrefix(v, "OPENBLAS_L2_SIZE=")
	})
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return 0, fmt.Errorf("%s: %w\n%sInstall numpy and scipy, name another Python with -python, or pass -python ''",
			python, err, stderr.String())
	}
	return strconv.ParseFloat(strings.TrimSpace(string(out)), 64)
}

// stream fits rows that are made a batch at a time, and returns the most memory
// that the program has taken from the system.
func stream(ctx context.Context, rows int, progress func(done, total int)) (megabytes float64, err error) {
	const batch = 100000
	a, err := pestr.Regressor{Operator: square}.NewAccumulator(ctx, 50)
	p := points(batch)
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
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return float64(memory.Sys) / 1e6, err
}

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
	if start := time.Now(); *long { // first, while the program is small
		megabytes, err := stream(ctx, 1e8, cli.Progress(stderr, "Streaming"))
		if err != nil {
			return err
		}
		fmt.Fprintf(stdout,
			"Streaming 100,000,000 rows at K = 50: %.0f s, %.0f MB\n", time.Since(start).Seconds(), megabytes)
	}
	stack := func() pestr.Data { return paper.Experiment.Sample(rng) }
	fmt.Fprintf(stdout, "%-11s %10s %10s %12s\n", "case", "pestr (s)", "NumPy (s)", "pestr/NumPy")
	var million float64
	for _, c := range []struct {
		name string
		op   pestr.Operator
		k    int
		data func() pestr.Data
	}{
		{"series", square, 400, func() pestr.Data {
			return pestr.Series{Sites: points(20000).X, T: floats.Span(make([]float64, 500), 0, 1),
				U: mat.NewDense(500, 20000, fill(make([]float64, 1e7), rng.NormFloat64))}
		}},
		{"grid", paper.Experiment.Operator(), 380, stack},
		{"grid-dense", paper.Experiment.Operator(), 380, stack},
		{"scattered", square, 200, func() pestr.Data { return points(1e6) }},
	} {
		if c.name == "grid-dense" && (!*long || *python == "") {
			continue
		}
		ours, err := fit(ctx, c.op, c.k, c.data())
		theirs := math.NaN()
		if err == nil && *python != "" {
			theirs, err = numpy(ctx, *python, c.name)
		}
		if err != nil {
			return err
		}
		million = ours
		fmt.Fprintln(stdout,
			strings.ReplaceAll(fmt.Sprintf("%-11s %10.4f %10.4f %12.2g", c.name, ours, theirs, ours/theirs), "NaN", "  -"))
	}
	if !*long {
		return nil
	}
	ten, err := fit(ctx, square, 200, points(1e7))
	if err == nil {
		fmt.Fprintf(stdout, "Ten times the scattered rows: %.2f s, %.1f times as long\n", ten, ten/million)
	}
	return err
}
