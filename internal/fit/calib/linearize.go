package calib

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A linearization is the least-squares problem r ≈ J·δ for a small change δ of θ about a minimum, in units of the
// minimum's axes. The Jacobian J is taken with the coefficients of the modes refitted.
type linearization struct {
	data    *design.Sample
	ranges  []minimize.Range
	minimum *minimize.Minimum

	probes []*marginal.Point // the point a small step along each axis; nil if θ cannot move along it
	steps  []float64         // each of those steps, as a signed multiple of its axis

	// These have a value for each element of U, whitened and divided by the noise level.
	residuals []float64   // r
	changes   [][]float64 // the columns of J: the derivative of the fitted values along each axis
}

// linearize returns the linearization about a minimum, by a one-sided difference along each axis.
func (s *calibration) linearize(ctx context.Context, m *minimize.Minimum) (*linearization, error) {
	const linear = 0.02 // the longest step, on the natural scale, over which the fit is taken as linear
	l := &linearization{data: s.Data, ranges: s.ranges(), minimum: m}
	l.probes, l.steps = make([]*marginal.Point, len(m.Axes)), make([]float64, len(m.Axes))
	problem := s.likelihood.Minimization()
	for i, axis := range m.Axes {
		length := min(1, linear/problem.Length(m.X(), axis))
		for _, step := range []float64{length, -length} {
			x := floats.AddScaledTo(make([]float64, len(axis)), m.X(), step, axis)
			if l.probes[i] != nil || !problem.Contains(x) {
				continue
			}
			probes, err := m.Probe(ctx, x)
			if err != nil {
				return nil, err
			}
			if minimize.Feasible(probes) {
				l.probes[i], l.steps[i] = marginal.Of(probes), step
			}
		}
	}
	return l, l.whiten(ctx, marginal.Of(m))
}

// whiten sets the residuals and the Jacobian, whitened by the errors of the sites at the given point.
func (l *linearization) whiten(ctx context.Context, weights *marginal.Point) (err error) {
	point := marginal.Of(l.minimum)
	if l.residuals, err = point.Innovations(ctx, weights); err != nil {
		return err
	}
	unit := 1 / math.Sqrt(point.Noise())
	l.changes = make([][]float64, len(l.probes))
	for i, probes := range l.probes {
		if l.changes[i] = make([]float64, len(l.residuals)); probes == nil {
			continue
		}
		residuals, err := probes.Innovations(ctx, weights)
		if err != nil {
			return err
		}
		floats.Scale(unit/l.steps[i], floats.SubTo(l.changes[i], l.residuals, residuals))
	}
	floats.Scale(unit, l.residuals)
	return nil
}

// information returns JᵀJ.
func (l *linearization) information() *mat.SymDense {
	h := mat.NewSymDense(len(l.changes), nil)
	for i, change := range l.changes {
		for j := range i + 1 {
			h.SetSym(i, j, kernel.Dot(change, l.changes[j]))
		}
	}
	return h
}
