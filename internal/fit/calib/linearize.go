package calib

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A linearization is the problem of a small change of θ, with the coefficients refitted.
type linearization struct {
	data    *design.Sample
	ranges  []minimize.Range
	minimum *minimize.Minimum

	beside []*marginal.Point // a little way along each axis; nil if θ cannot move that way
	steps  []float64         // how far

	// These have a value for each element of U, whitened and in units of the noise.
	residuals []float64
	changes   [][]float64 // of the fit, along each axis
}

func (s *search) linearize(m *minimize.Minimum) (*linearization, error) {
	const linear = 0.02 // a distance on the natural scale
	l := &linearization{data: s.Data, ranges: s.ranges(), minimum: m}
	l.beside, l.steps = make([]*marginal.Point, len(m.Axes)), make([]float64, len(m.Axes))
	problem := s.likelihood.Minimization()
	for i, axis := range m.Axes {
		length := min(1, linear/problem.Length(m.X(), axis))
		for _, step := range []float64{length, -length} {
			x := floats.AddScaledTo(make([]float64, len(axis)), m.X(), step, axis)
			if l.beside[i] != nil || !problem.Contains(x) {
				continue
			}
			beside, err := m.Probe(x)
			if err != nil {
				return nil, err
			}
			if minimize.Feasible(beside) {
				l.beside[i], l.steps[i] = marginal.Of(beside), step
			}
		}
	}
	return l, l.whiten(marginal.Of(m))
}

// whiten sets the residuals and the changes under the weights of a point.
func (l *linearization) whiten(weights *marginal.Point) (err error) {
	point := marginal.Of(l.minimum)
	if l.residuals, err = point.Innovations(weights); err != nil {
		return err
	}
	unit := 1 / math.Sqrt(point.Noise())
	l.changes = make([][]float64, len(l.beside))
	for i, beside := range l.beside {
		if l.changes[i] = make([]float64, len(l.residuals)); beside == nil {
			continue
		}
		residuals, err := beside.Innovations(weights)
		if err != nil {
			return err
		}
		floats.Scale(unit/l.steps[i], floats.SubTo(l.changes[i], l.residuals, residuals))
	}
	floats.Scale(unit, l.residuals)
	return nil
}

// information returns JᵀJ for the changes J.
func (l *linearization) information() *mat.SymDense {
	h := mat.NewSymDense(len(l.changes), nil)
	for i, change := range l.changes {
		for j := range i + 1 {
			h.SetSym(i, j, kernel.Dot(change, l.changes[j]))
		}
	}
	return h
}
