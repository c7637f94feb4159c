package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/interp"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// span returns n evenly spaced values from lo to hi.
func span(n int, lo, hi float64) []float64 { return floats.Span(make([]float64, n), lo, hi) }

// A calibrationCase is a family of equations on the unit interval or square, and a simulated experiment on one of them.
type calibrationCase struct {
	name       string
	family     func(theta []float64) pestr.Operator
	truth      []float64 // the θ from which the readings are simulated
	parameters []pestr.Parameter

	start func(x []float64) float64 // the true initial state
	dim   int                       // the dimensions of space
	modes int                       // the modes that represent the true field
	sites int                       // the number of sensors, at random places
	times int                       // the number of readings by each, from t = 0 to 1
}

// bump returns exp(−((x − centre)/width)²).
func bump(x, centre, width float64) float64 { return math.Exp(-math.Pow((x-centre)/width, 2)) }

// plume is advection and diffusion in a square, with θ = (D, the two components of the velocity).
var plume = calibrationCase{
	name: "D and two velocities",
	family: func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{{Max: 1}, {Max: 1}},
			Diffusivity: theta[0], Velocity: theta[1:]}
	},
	truth:      []float64{0.02, 0.2, 0.1},
	parameters: []pestr.Parameter{{Start: 1, Min: 1e-4, Max: 10}, {Min: -2, Max: 2}, {Min: -2, Max: 2}},
	start:      func(x []float64) float64 { return bump(x[0], 0.35, 0.17) * bump(x[1], 0.4, 0.17) },
	dim:        2, modes: 150, sites: 200, times: 11,
}

// layers is diffusion along a line, with θ the values of a piecewise linear D(x) at five knots.
var layers = calibrationCase{
	name: "five knots of D(x)",
	family: func(theta []float64) pestr.Operator {
		knots, d := span(len(theta), 0, 1), new(interp.PiecewiseLinear)
		_ = d.Fit(knots, theta) // it has no error for ascending knots
		return operators.SturmLiouville{Axis: operators.Axis{Max: 1}, Diffusivity: d.Predict, Breaks: knots}
	},
	truth:      []float64{0.01, 0.02, 0.04, 0.025, 0.015},
	parameters: slices.Repeat([]pestr.Parameter{{Start: 0.05, Min: 1e-3, Max: 1}}, 5),
	start:      func(x []float64) float64 { return 2*bump(x[0], 0.3, 0.1) + 1.4*bump(x[0], 0.8, 0.07) },
	dim:        1, modes: 30, sites: 40, times: 25,
}

// colony is the Fisher–KPP equation on a line, with θ its rate of logistic growth.
var colony = calibrationCase{
	name: "a reaction rate",
	family: func(theta []float64) pestr.Operator {
		return pestr.Equation{
			Operator: operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: 0.01},
			Reaction: func(u float64, _ []float64, _ float64) float64 { return theta[0] * u * (1 - u) },
		}
	},
	truth:      []float64{3},
	parameters: []pestr.Parameter{{Start: 1, Min: 0.1, Max: 30}},
	start:      func(x []float64) float64 { return 0.02 + 0.5*bump(x[0], 0.3, 0.14) },
	dim:        1, modes: 24, sites: 50, times: 11,
}

// simulate returns noisy readings of the true field. It gets that field by fitting the true equation to exact values of
// the initial state.
func (s calibrationCase) simulate(ctx context.Context) (pestr.Series, error) {
	const (
		exact = 4000 // the number of exact values
		noise = 0.02 // the standard deviation of a reading
	)
	rng, places := rand.New(rand.NewPCG(1, 2)), mat.NewDense(exact, s.dim, nil)
	start := pestr.Points{X: places, T: make([]float64, exact)}
	for i := range exact {
		start.U = append(start.U, s.start(fill(places.RawRowView(i), rng.Float64)))
	}
	data := pestr.Series{Sites: places.Slice(0, s.sites, 0, s.dim), T: span(s.times, 0, 1)}
	truth, err := pestr.Regressor{Operator: s.family(s.truth), Select: pestr.Fixed(s.modes)}.Fit(ctx, start)
	if err != nil {
		return data, err
	}
	u, err := truth.PredictAll(ctx, data)
	if err != nil {
		return data, err
	}
	for i := range u {
		u[i] += noise * rng.NormFloat64()
	}
	data.U = mat.NewDense(s.times, s.sites, u)
	return data, nil
}

// timeCalibrations times each calibration. For the plume, it then times a fit by Shrink, and a map of its intervals.
func timeCalibrations(ctx context.Context, w io.Writer) error {
	var data pestr.Series
	for _, s := range []calibrationCase{layers, colony, plume} {
		var c *pestr.Calibration
		var err error
		if data, err = s.simulate(ctx); err != nil {
			return err
		}
		took, err := seconds(func() (err error) {
			c, err = pestr.Regressor{}.Calibrate(ctx, data, s.family, s.parameters...)
			return err
		})
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "Calibrating %s: %.3f s, for %.4g ± %.2g\n", s.name, took, c.Theta, c.StdErr)
	}
	var model *pestr.Model
	took, err := seconds(func() (err error) {
		model, err = pestr.Regressor{Operator: plume.family(plume.truth), Select: pestr.Shrink{}}.Fit(ctx, data)
		return err
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "Shrink on those readings: %.4f s, for %d modes and an RSS of %.6g\n", took, model.K(), model.RSS())
	return timeMap(ctx, w, model)
}

// timeMap times the intervals of the initial state on a grid: all at once by IntervalAll, and one by one by Interval.
func timeMap(ctx context.Context, w io.Writer, model *pestr.Model) error {
	const (
		side  = 256  // the points along a side of the grid
		level = 0.95 // the coverage of an interval
	)
	axis := span(side, 0, 1)
	each, err := seconds(func() (err error) {
		for i := 0; i < side*side && err == nil; i++ {
			_, _, err = model.Interval([]float64{axis[i/side], axis[i%side]}, 0, level)
		}
		return err
	})
	if err != nil {
		return err
	}
	all, err := seconds(func() (err error) {
		_, _, err = model.IntervalAll(ctx, pestr.Grid{Axes: [][]float64{axis, axis}, T: []float64{0}}, level)
		return err
	})
	if err == nil {
		fmt.Fprintf(w, "Its 256×256 intervals: %.4f s, and %.0f times as long by Interval\n", all, each/all)
	}
	return err
}
