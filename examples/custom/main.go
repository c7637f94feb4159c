// Custom shows how to write an operator, on simulated readings.
//
// A scratch on a hot metal surface heals by surface diffusion, which is of fourth
// order: u′ + B·u″″ = 0. On [0, 1] with level ends, the modes are cosines, and the
// eigenvalues B(jπ)⁴. Four methods say so, and every layout and selector then works.
package main

import (
	"context"
	"fmt"
	"io"
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators/operatortest"
)

func main() { tutorial.Main("custom", lesson) }

type healing struct{ b float64 }

func (h healing) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) {
	return cosines{h.b, k}, nil
}

type cosines struct {
	b float64
	k int
}

func (cosines) Dim() int                  { return 1 }
func (cosines) Contains(x []float64) bool { return 0 <= x[0] && x[0] <= 1 }

func (c cosines) Eigenvalues() []float64 {
	lambda := make([]float64, c.k)
	for j := range lambda {
		lambda[j] = c.b * math.Pow(float64(j)*math.Pi, 4)
	}
	return lambda
}

func (cosines) Eval(dst, x []float64) {
	for j := range dst {
		dst[j] = math.Sqrt(min(float64(j+1), 2)) * math.Cos(float64(j)*math.Pi*x[0])
	}
}

const trueB = 2e-6

// scratch is a Gaussian groove, healed by Fourier's integral.
func scratch(x []float64, t float64) (u float64) {
	const width, step = 0.03, 0.5
	for k := step / 2; k < 200; k += step {
		u -= step * width * math.Sqrt(2/math.Pi) * math.Exp(-k*k*width*width/2-trueB*k*k*k*k*t) * math.Cos(k*(x[0]-0.5))
	}
	return u
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	if err := operatortest.Check(ctx, healing{1}, 20); err != nil {
		return err
	}
	data := tutorial.Observe(tutorial.Line(tutorial.Span(100, 0, 1)), tutorial.Span(21, 0, 10), scratch, 0.03)
	c, err := pestr.Regressor{Operator: healing{1}, Select: pestr.Shrink{}}.CalibrateScale(ctx, data)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "B = %.3g ± %.1g, and the readings were simulated with %g.\n", c.Theta[0], c.StdErr[0], trueB)

	chart := figure.Chart{XLabel: "x", YLabel: "height"}
	x := tutorial.Span(300, 0, 1)
	for i, t := range []float64{0, 1, 10} {
		band, err := tutorial.Band(fmt.Sprintf("t = %g", t), i+1, c.Model, x, t)
		if err != nil {
			return err
		}
		chart.Curves = append(chart.Curves, band, tutorial.Truth("", scratch, x, t))
	}
	return figure.SaveCharts(picture, "A scratch that heals: the fit, and dashed, the truth (simulated data)", 1, chart)
}
