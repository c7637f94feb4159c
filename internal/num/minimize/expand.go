package minimize

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// probeRise is the rise in deviance over a finite difference: within the parabola, and far above the
// error of a numerical operator.
const probeRise = 0.2

// expand sets the model about the present point, from its score, or else from one probe of each parameter, or two.
// The last move is nil at first.
func (d *descent) expand(last *move) error {
	const far = 0.9 // a ratio of the sums of squares, below which the last model says nothing of this one
	residuals, err := d.at.Residuals()
	if err != nil {
		return err
	}
	near := last != nil && last.ratio > far
	if !near {
		d.curvatures = nil
	}
	before := d.model
	switch d.model, err = d.score(); {
	case d.model != nil || err != nil:
	case residuals != nil:
		d.model, err = d.gaussNewton(residuals)
	default:
		if d.model, err = d.differences(); err == nil && near {
			d.model.hessian.ScaleSym(1/last.ratio, before.hessian)
		}
	}
	if err == nil && near && d.model.scored == nil {
		change := make([]float64, len(d.free))
		d.model.learn(last.step, floats.AddScaledTo(change, d.model.gradient, -1/last.ratio, before.gradient))
	}
	return err
}

// score returns the model that the present point gives of itself, or nil.
func (d *descent) score() (*quadratic, error) {
	const longest = 1e-4 // a step over which the terms of a likelihood are linear, and far above their rounding
	scorer, ok := d.at.(Scorer)
	if !ok {
		return nil, nil
	}
	steps, nearby := make([]float64, len(d.free)), make([][]float64, len(d.free))
	for i := range steps {
		steps[i] = min(d.probes[i], longest)
		if _, up := d.room(i); steps[i] > up {
			steps[i] *= -1
		}
		nearby[i] = d.shifted(d.at.X(), d.free[i:i+1], steps[i:i+1])
	}
	changes, hessian, err := scorer.Score(nearby)
	if changes == nil || err != nil {
		return nil, err
	}
	q := newQuadratic(len(d.free))
	for i, step := range steps {
		q.gradient[i] = changes[i] / step
		for j := range i + 1 {
			q.hessian.SetSym(i, j, hessian.At(i, j)/(step*steps[j]))
		}
		d.suitProbe(i, q.hessian.At(i, i))
	}
	q.scored = mat.NewSymDense(len(steps), slices.Clone(q.hessian.RawSymmetric().Data))
	return q, nil
}

// eachParameter calls probe for each free parameter. It takes the last first: a point lists its nuisance
// parameters last, and can probe those with what it has at hand.
func (d *descent) eachParameter(probe func(i int) error) error {
	return d.each(len(d.free), func(n int) error { return probe(len(d.free) - 1 - n) })
}

// probe returns the point a step along free parameter i, or nil if that is out of range or impossible.
func (d *descent) probe(i int, step float64) (Point, error) {
	if down, up := d.room(i); step < down || step > up {
		return nil, nil
	}
	p, err := d.at.Probe(d.shifted(d.at.X(), d.free[i:i+1], []float64{step}))
	if err != nil || math.IsInf(d.rise(d.at, p), 1) {
		return nil, err
	}
	return p, nil
}

// probeEitherSide is probe forward or, failing that, back. It also returns the step.
func (d *descent) probeEitherSide(i int) (_ Point, step float64, err error) {
	down, up := d.room(i)
	step = min(d.probes[i], max(-down, up))
	if p, err := d.probe(i, step); p != nil || err != nil {
		return p, step, err
	}
	p, err := d.probe(i, -step)
	return p, -step, err
}

// suitProbe sets the next step of parameter i from its curvature.
func (d *descent) suitProbe(i int, curvature float64) {
	d.probes[i] = min(max(math.Sqrt(2*probeRise/curvature), leastProbe), firstProbe)
}

// gaussNewton returns the model in which the residuals r are linear: g = 2Jᵀr and H = 2JᵀJ. It scales each vector of
// residuals so that its sum of squares has the whole deviance, determinants and all.
func (d *descent) gaussNewton(residuals []float64) (*quadratic, error) {
	scale := func(p Point, r []float64) float64 {
		return math.Sqrt((d.DOF + d.rise(d.at, p)) / max(kernel.Dot(r, r), math.SmallestNonzeroFloat64*1e20))
	}
	here := floats.ScaleTo(make([]float64, len(residuals)), scale(d.at, residuals), residuals)
	jacobian := kernel.New(len(d.free), len(here))
	err := d.eachParameter(func(i int) error {
		p, step, err := d.probeEitherSide(i)
		if p == nil {
			return err
		}
		there, err := p.Residuals()
		if err != nil || len(there) != len(here) {
			return err
		}
		kernel.Axpy(jacobian.Row(i), scale(p, there)/step, there)
		kernel.Axpy(jacobian.Row(i), -1/step, here)
		return nil
	})
	q := newQuadratic(len(d.free))
	for i := range d.free {
		q.gradient[i] = 2 * kernel.Dot(jacobian.Row(i), here)
		for j := range i + 1 {
			q.hessian.SetSym(i, j, 2*kernel.Dot(jacobian.Row(i), jacobian.Row(j)))
		}
		d.suitProbe(i, q.hessian.At(i, i))
	}
	return q, err
}

// differences returns a model with a diagonal Hessian. While the last curvatures hold, it probes only one side of
// each parameter, and takes off what they add to that difference.
func (d *descent) differences() (*quadratic, error) {
	q, known := newQuadratic(len(d.free)), d.curvatures != nil
	if !known {
		d.curvatures = make([]float64, len(d.free))
	}
	return q, d.eachParameter(func(i int) error {
		p, step, err := d.probeEitherSide(i)
		if p == nil {
			return err
		}
		slope := d.rise(d.at, p) / step
		if !known {
			if d.curvatures[i], err = d.curvature(i, step, slope); err != nil {
				return err
			}
			d.suitProbe(i, math.Abs(d.curvatures[i]))
		}
		q.gradient[i] = slope - d.curvatures[i]*step/2
		q.hessian.SetSym(i, i, math.Abs(d.curvatures[i]))
		return nil
	})
}

// curvature returns the second derivative by parameter i, from the slope of the chord over a step and one more probe.
// It is zero if there is no room for that.
func (d *descent) curvature(i int, step, slope float64) (float64, error) {
	for _, other := range []float64{-step, 2 * step} {
		p, err := d.probe(i, other)
		if err != nil {
			return 0, err
		}
		if p != nil {
			return 2 * (slope - d.rise(d.at, p)/other) / (step - other), nil
		}
	}
	return 0, nil
}
