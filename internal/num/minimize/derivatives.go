package minimize

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// probeRise is the rise that the step of a finite difference aims for. It is small enough for the deviance to be
// quadratic over the step, and far above the error of a numerical operator.
const probeRise = 0.2

// updateModel builds the quadratic model about the iterate. It takes the point's own derivatives if it is a Scorer, or
// else the Gauss–Newton model if it has residuals, or else finite differences. last is the move that led to the
// iterate, and is nil at the start.
func (d *trustRegion) updateModel(ctx context.Context, last *move) error {
	// A step that cuts the sum of squares to this share or less went too far for the old model to be of use.
	const far = 0.9
	residuals, err := d.at.Residuals(ctx)
	if err != nil {
		return err
	}
	near := last != nil && last.ratio > far
	if !near {
		d.curvatures = nil
	}
	before := d.model
	switch d.model, err = d.scorerModel(ctx); {
	case d.model != nil || err != nil:
	case residuals != nil:
		d.model, err = d.gaussNewtonModel(ctx, residuals)
	default:
		if d.model, err = d.differenceModel(ctx); err == nil && near {
			// Keep the old Hessian, which has off-diagonal terms. A rise is relative to the sum of squares at the iterate, so
			// dividing by the ratio of those sums converts the old model to the new units.
			d.model.hessian.ScaleSym(1/last.ratio, before.hessian)
		}
	}
	// Correct the Hessian by the change of the gradient over the last step.
	if err == nil && near && d.model.scorerHessian == nil {
		change := make([]float64, len(d.free))
		d.model.updateBFGS(last.step, floats.AddScaledTo(change, d.model.gradient, -1/last.ratio, before.gradient))
	}
	return err
}

// scorerModel returns the quadratic model from the iterate's own derivatives, or nil if it has none.
func (d *trustRegion) scorerModel(ctx context.Context) (*quadratic, error) {
	const longest = 1e-4 // a step over which the terms of a likelihood are linear, and far above their rounding
	scorer, ok := d.at.(Scorer)
	if !ok {
		return nil, nil
	}
	steps, nearby := make([]float64, len(d.free)), make([][]float64, len(d.free))
	for i := range steps {
		steps[i] = min(d.probeSteps[i], longest)
		if _, up := d.stepBounds(i); steps[i] > up {
			steps[i] *= -1
		}
		nearby[i] = d.shifted(d.at.X(), d.free[i:i+1], steps[i:i+1])
	}
	changes, hessian, err := scorer.Score(ctx, nearby)
	if changes == nil || err != nil {
		return nil, err
	}
	q := newQuadratic(len(d.free))
	for i, step := range steps {
		q.gradient[i] = changes[i] / step
		for j := range i + 1 {
			q.hessian.SetSym(i, j, hessian.At(i, j)/(step*steps[j]))
		}
		d.setProbeStep(i, q.hessian.At(i, i))
	}
	q.scorerHessian = mat.NewSymDense(len(steps), slices.Clone(q.hessian.RawSymmetric().Data))
	return q, nil
}

// forEachParameter calls probe for each free parameter, in parallel and starting from the last. A likelihood lists its
// variance parameters last, and can probe them with the fit that it has cached, before a probe of another parameter
// replaces that fit.
func (d *trustRegion) forEachParameter(ctx context.Context, probe func(i int) error) error {
	return d.inParallel(ctx, len(d.free), func(n int) error { return probe(len(d.free) - 1 - n) })
}

// probe returns the point one step from the iterate along free parameter i, or nil if that point is out of range or
// infeasible.
func (d *trustRegion) probe(ctx context.Context, i int, step float64) (Point, error) {
	if down, up := d.stepBounds(i); step < down || step > up {
		return nil, nil
	}
	p, err := d.at.Probe(ctx, d.shifted(d.at.X(), d.free[i:i+1], []float64{step}))
	if err != nil || math.IsInf(d.rise(d.at, p), 1) {
		return nil, err
	}
	return p, nil
}

// probeEitherSide probes free parameter i forward or, failing that, backward. It also returns the signed step.
func (d *trustRegion) probeEitherSide(ctx context.Context, i int) (_ Point, step float64, err error) {
	down, up := d.stepBounds(i)
	step = min(d.probeSteps[i], max(-down, up))
	if p, err := d.probe(ctx, i, step); p != nil || err != nil {
		return p, step, err
	}
	p, err := d.probe(ctx, i, -step)
	return p, -step, err
}

// setProbeStep sets the finite-difference step h of free parameter i so that curvature·h²/2 = probeRise, within limits.
func (d *trustRegion) setProbeStep(i int, curvature float64) {
	d.probeSteps[i] = min(max(math.Sqrt(2*probeRise/curvature), minProbe), initialProbe)
}

// gaussNewtonModel returns the model in which the residuals r are linear in the parameters: g = 2Jᵀr and H = 2JᵀJ, with
// the Jacobian J from one-sided differences. A parameter that cannot be probed gets a zero derivative.
//
// Each vector of residuals is first scaled so that its sum of squares is DOF + rise. The gradient then takes in the
// whole deviance, including terms such as log determinants that have no residuals.
func (d *trustRegion) gaussNewtonModel(ctx context.Context, residuals []float64) (*quadratic, error) {
	scale := func(p Point, r []float64) float64 {
		return math.Sqrt((d.DOF + d.rise(d.at, p)) / max(kernel.Dot(r, r), math.SmallestNonzeroFloat64*1e20))
	}
	here := floats.ScaleTo(make([]float64, len(residuals)), scale(d.at, residuals), residuals)
	jacobian := kernel.New(len(d.free), len(here)) // Jᵀ: parameters × residuals
	err := d.forEachParameter(ctx, func(i int) error {
		p, step, err := d.probeEitherSide(ctx, i)
		if p == nil {
			return err
		}
		there, err := p.Residuals(ctx)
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
		d.setProbeStep(i, q.hessian.At(i, i))
	}
	return q, err
}

// differenceModel returns a model with a diagonal Hessian, from finite differences of the rise. It takes two probes of
// each parameter to measure the curvatures, and only one while the last curvatures still hold. The slope of the chord
// over a step h is g + curvature·h/2, which gives the gradient g.
func (d *trustRegion) differenceModel(ctx context.Context) (*quadratic, error) {
	q, known := newQuadratic(len(d.free)), d.curvatures != nil
	if !known {
		d.curvatures = make([]float64, len(d.free))
	}
	return q, d.forEachParameter(ctx, func(i int) error {
		p, step, err := d.probeEitherSide(ctx, i)
		if p == nil {
			return err
		}
		slope := d.rise(d.at, p) / step
		if !known {
			if d.curvatures[i], err = d.curvature(ctx, i, step, slope); err != nil {
				return err
			}
			d.setProbeStep(i, math.Abs(d.curvatures[i]))
		}
		q.gradient[i] = slope - d.curvatures[i]*step/2
		q.hessian.SetSym(i, i, math.Abs(d.curvatures[i]))
		return nil
	})
}

// curvature returns the second derivative of the rise by free parameter i, from the slope of the chord over a step and
// one more probe, at −step or else at 2·step. It returns zero if neither probe is feasible and in range.
func (d *trustRegion) curvature(ctx context.Context, i int, step, slope float64) (float64, error) {
	for _, other := range []float64{-step, 2 * step} {
		p, err := d.probe(ctx, i, other)
		if err != nil {
			return 0, err
		}
		if p != nil {
			return 2 * (slope - d.rise(d.at, p)/other) / (step - other), nil
		}
	}
	return 0, nil
}
