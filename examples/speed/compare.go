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
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

//go:embed numpy_peer.py
var peer string // the source of the peer

var (
	rng = rand.New(rand.NewPCG(1, 1))

	// square is the operator of most fits here: diffusion in the unit square.
	square = operators.Laplacian{Axes: []operators.Axis{{Max: 1}, {Max: 1}}, Diffusivity: 0.002}
)

// fill sets each element of v to next(), and returns v.
func fill(v []float64, next func() float64) []float64 {
	for i := range v {
		v[i] = next()
	}
	return v
}

// points returns n readings of pure noise, at random places in the unit square and random times in [0, 1).
func points(n int) pestr.Points {
	return pestr.Points{X: mat.NewDense(n, 2, fill(make([]float64, 2*n), rng.Float64)),
		T: fill(make([]float64, n), rng.Float64), U: fill(make([]float64, n), rng.NormFloat64)}
}

// A benchmark is a task that both the library and the peer can do.
type benchmark struct {
	name string // the peer's name for it

	// prepare makes the data, which is not timed, and returns the library's task.
	prepare func(ctx context.Context) (task func() error)
}

// fitting returns the preparation of a fit of k modes of op to the data.
func fitting(op pestr.Operator, k int, data func() pestr.Data) func(context.Context) func() error {
	return func(ctx context.Context) func() error {
		readings := data()
		return func() error {
			_, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(k)}.Fit(ctx, readings)
			return err
		}
	}
}

// scattered returns the preparation of a fit of 200 modes to n scattered readings.
func scattered(n int) func(context.Context) func() error {
	return fitting(square, 200, func() pestr.Data { return points(n) })
}

// series returns readings of pure noise from fixed sites in the unit square, at shared times.
func series() pestr.Data {
	const sites, times = 20000, 500
	return pestr.Series{Sites: points(sites).X, T: floats.Span(make([]float64, times), 0, 1),
		U: mat.NewDense(times, sites, fill(make([]float64, times*sites), rng.NormFloat64))}
}

// lobedCell returns the task of finding 200 modes of a five-lobed mask of about 31,000 pixels.
func lobedCell(ctx context.Context) func() error {
	const side = 256 // the pixels along a side of the image
	axis := floats.Span(make([]float64, side), 0.5/side-0.5, 0.5-0.5/side)
	cell := operators.Mask{Axes: [][]float64{axis, axis}, Diffusivity: 1}
	for _, x := range axis {
		for _, y := range axis {
			cell.Inside = append(cell.Inside, math.Hypot(x, y) < 0.38+0.1*math.Cos(5*math.Atan2(y, x)))
		}
	}
	return func() error {
		_, err := cell.Eigenpairs(ctx, 200)
		return err
	}
}

// gram returns the preparation of a task that adds blocks of rows to a k×k Gram matrix, on one core.
func gram(k int) func(context.Context) func() error {
	const (
		rows   = 128  // the rows in a block
		blocks = 1000 // how often the block is added
	)
	return func(context.Context) func() error {
		block, sum := new(kernel.Buffer).Padded(k, rows), kernel.New(k, k)
		fill(block.Data, rng.NormFloat64)
		return func() error {
			for range blocks {
				kernel.Gram(sum, 1, block)
			}
			return nil
		}
	}
}

// compareWithPeer prints the times of the library and of the peer for each benchmark. An empty python leaves the peer
// out. With long, it adds the peer's slow fit of a grid by the dense closed form.
func compareWithPeer(ctx context.Context, w io.Writer, python string, long bool) error {
	stack := fitting(paper.Experiment.Operator(), 380, func() pestr.Data { return paper.Experiment.Sample(rng) })
	benchmarks := []benchmark{{"series", fitting(square, 400, series)}, {"grid", stack}, {"scattered", scattered(1e6)},
		{"mask", lobedCell}, {"graph", graph}, {"stations", stations}, {"gram-200", gram(200)}, {"gram-400", gram(400)}}
	if long && python != "" {
		benchmarks = append(benchmarks, benchmark{"grid-dense", stack})
	}
	fmt.Fprintf(w, "%-11s %10s %10s %12s\n", "case", "pestr (s)", "NumPy (s)", "pestr/NumPy")
	for _, h := range benchmarks {
		ours, err := seconds(h.prepare(ctx))
		theirs := math.NaN()
		if err == nil && python != "" {
			theirs, err = timePeer(ctx, python, h.name)
		}
		if err != nil {
			return err
		}
		row := fmt.Sprintf("%-11s %10.4f %10.4f %12.2g", h.name, ours, theirs, ours/theirs)
		fmt.Fprintln(w, strings.ReplaceAll(row, "NaN", "  -"))
	}
	return nil
}

// timePeer runs the named benchmark of the peer under the program python, and returns its time in seconds.
func timePeer(ctx context.Context, python, name string) (float64, error) {
	cmd := exec.CommandContext(ctx, python, "-", name)
	cmd.Stdin = strings.NewReader(peer)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { // these would hold OpenBLAS to an older kernel
		return strings.HasPrefix(v, "OPENBLAS_CORETYPE=") || strings.HasPrefix(v, "OPENBLAS_L2_SIZE=")
	})
	if strings.HasPrefix(name, "gram") || name == "stations" { // whose small products are quickest on one thread
		cmd.Env = append(cmd.Env, "OPENBLAS_NUM_THREADS=1")
	}
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return 0, fmt.Errorf("%s: %w\n%sInstall numpy and scipy, name another Python with -python, or pass -python ''",
			python, err, stderr.String())
	}
	return strconv.ParseFloat(strings.TrimSpace(string(out)), 64)
}
