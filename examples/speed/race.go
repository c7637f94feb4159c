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
var peer string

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

// A heat is one case of the peer, and a function that prepares the same task for the library.
type heat struct {
	name    string
	prepare func(ctx context.Context) (task func() error)
}

func fitting(op pestr.Operator, k int, data func() pestr.Data) func(context.Context) func() error {
	return func(ctx context.Context) func() error {
		readings := data()
		return func() error {
			_, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(k)}.Fit(ctx, readings)
			return err
		}
	}
}

func scattered(n int) func(context.Context) func() error {
	return fitting(square, 200, func() pestr.Data { return points(n) })
}

func series() pestr.Data {
	const sites, times = 20000, 500
	return pestr.Series{Sites: points(sites).X, T: floats.Span(make([]float64, times), 0, 1),
		U: mat.NewDense(times, sites, fill(make([]float64, times*sites), rng.NormFloat64))}
}

// lobedCell finds 200 modes of about 31,000 pixels.
func lobedCell(ctx context.Context) func() error {
	const side = 256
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

// gram adds blocks of rows to a Gram matrix of order k, on one core.
func gram(k int) func(context.Context) func() error {
	const rows, blocks = 128, 1000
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

// race times the library and then the peer, on each case.
func race(ctx context.Context, w io.Writer, python string, long bool) error {
	stack := fitting(paper.Experiment.Operator(), 380, func() pestr.Data { return paper.Experiment.Sample(rng) })
	heats := []heat{{"series", fitting(square, 400, series)}, {"grid", stack}, {"scattered", scattered(1e6)},
		{"mask", lobedCell}, {"graph", graph}, {"stations", stations}, {"gram-200", gram(200)}, {"gram-400", gram(400)}}
	if long && python != "" {
		heats = append(heats, heat{"grid-dense", stack})
	}
	fmt.Fprintf(w, "%-11s %10s %10s %12s\n", "case", "pestr (s)", "NumPy (s)", "pestr/NumPy")
	for _, h := range heats {
		ours, err := seconds(h.prepare(ctx))
		theirs := math.NaN()
		if err == nil && python != "" {
			theirs, err = numpy(ctx, python, h.name)
		}
		if err != nil {
			return err
		}
		row := fmt.Sprintf("%-11s %10.4f %10.4f %12.2g", h.name, ours, theirs, ours/theirs)
		fmt.Fprintln(w, strings.ReplaceAll(row, "NaN", "  -"))
	}
	return nil
}

func numpy(ctx context.Context, python, name string) (float64, error) {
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
