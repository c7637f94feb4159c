package minimize

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// Lengths on the natural scale.
const (
	initialRadius = 1.2 // of the trust region: a large change, a factor of 3.3 on a logarithmic scale
	maxRadius     = 4   // of the trust region: a factor of 55

	initialProbe = 0.02 // the first step of a finite difference, and the longest during a descent
	maxProbe     = 0.25 // the longest step of a finite difference in Measure
	minProbe     = 1e-8 // the shortest step that rounding allows, and so also the least radius
)

// A trustRegion is the state of one descent by the trust-region method.
type trustRegion struct {
	Problem
	free   []int   // the indices of the parameters that may move
	at     Point   // the current iterate
	radius float64 // the longest step of the model in any one parameter, which extend may then stretch

	model *quadratic // of the rise about at, or about the previous iterate until updateModel runs

	probeSteps []float64 // the step of the finite difference in each free parameter
	curvatures []float64 // the second derivative by each free parameter, as last measured; nil if stale
}

func (p Problem) newTrustRegion(from Point, free []int) *trustRegion {
	return &trustRegion{Problem: p, free: free, at: from, radius: initialRadius,
		probeSteps: slices.Repeat([]float64{initialProbe}, len(free))}
}

// Descend goes down from a point to a local minimum, holding the parameters that free does not list. If the starting
// point is infeasible, the result is that point, with no Axes. After a limited number of steps it returns the best so
// far.
func (p Problem) Descend(ctx context.Context, from Point, free []int) (*Minimum, error) {
	const maxSteps = 100 // five to ten are usual
	d := p.newTrustRegion(from, free)
	var last *move
	for step := 0; step < maxSteps && len(free) > 0 && Feasible(d.at); step++ {
		err := d.updateModel(ctx, last)
		if err == nil {
			last, err = d.takeStep(ctx)
		}
		if err != nil {
			return nil, err
		}
		if last == nil || last.final {
			break
		}
	}
	return d.minimum(), nil
}

// Expand treats a point as if it were a minimum, and takes no step. The Axes are from the quadratic model that a
// descent from the point would start with.
func (p Problem) Expand(ctx context.Context, at Point, free []int) (*Minimum, error) {
	d := p.newTrustRegion(at, free)
	if len(free) > 0 && Feasible(at) {
		if err := d.updateModel(ctx, nil); err != nil {
			return nil, err
		}
	}
	return d.minimum(), nil
}

// A move is a step that was taken.
type move struct {
	step  []float64 // in the free parameters, on the natural scale
	ratio float64   // the sum of squares after the step, over the sum before
	final bool      // both the actual and the predicted gain were negligible, so the descent has converged
}

// takeStep moves the iterate to a lower point, and adjusts the radius by how the actual gain compares with the gain
// that the model predicted. After a step that fails, it tries again with a smaller radius. It returns nil if it finds
// no lower point.
func (d *trustRegion) takeStep(ctx context.Context) (*move, error) {
	const (
		defaultTolerance = 0.02 // the gain of a step of a seventh of a standard error
		goodShare        = 0.5  // the actual gain over the predicted, above which the radius may grow
		extendShare      = 1.3  // that ratio, above which a parabola has its minimum nearer to twice the step
		poorShare        = 0.1  // that ratio, below which the radius shrinks
		slight           = 10   // in tolerances: a predicted gain that is not worth a second try if its step fails
		shrinking        = 4    // the length of a poor step, over the next radius
		shareOfGap       = 0.02 // the descent ends at a step that closes less of the gap to the best known minimum
	)
	tolerance := cmp.Or(d.Tolerance, defaultTolerance)
	if d.Incumbent != nil {
		tolerance = max(tolerance, shareOfGap*d.DOF*-math.Expm1((d.Incumbent.Deviance()-d.at.Deviance())/d.DOF))
	}
	for d.radius > minProbe {
		step := d.model.step(d.radius, d.stepBounds)
		predicted, length := d.model.gain(step), floats.Norm(step, math.Inf(1))
		if !(predicted > tolerance/slight) {
			break
		}
		next, err := d.at.Move(ctx, d.shifted(d.at.X(), d.free, step))
		if err != nil {
			return nil, err
		}
		gain := -d.rise(d.at, next)
		// A Scorer's Hessian can be far too large, and its steps then fall short.
		if d.model.scorerHessian != nil && gain > max(extendShare*predicted, tolerance) {
			if next, err = d.extend(ctx, next, step); err != nil {
				return nil, err
			}
			gain = -d.rise(d.at, next)
		}
		switch {
		case gain > goodShare*predicted:
			d.radius = min(max(d.radius, 2*length), maxRadius)
		case !(gain > poorShare*predicted):
			d.radius = length / shrinking
		}
		if gain > 0 {
			ratio := math.Exp((next.Deviance() - d.at.Deviance()) / d.DOF)
			d.at = next
			return &move{step: step, ratio: ratio, final: gain < tolerance && predicted < slight*tolerance}, nil
		}
		if predicted < slight*tolerance {
			break
		}
	}
	return nil, nil
}

// extend doubles a step in place for as long as the deviance keeps falling, and returns the lowest point. The step as
// given leads to the point reached. These trials are worthwhile because a Score costs several of them, and its Hessian
// is far too large where a variance parameter is far too small.
func (d *trustRegion) extend(ctx context.Context, reached Point, step []float64) (Point, error) {
	for 2*floats.Norm(step, math.Inf(1)) <= maxRadius {
		further, err := d.at.Move(ctx, d.shifted(d.at.X(), d.free, floats.ScaleTo(make([]float64, len(step)), 2, step)))
		if err != nil || !(further.Deviance() < reached.Deviance()) {
			return reached, err
		}
		floats.Scale(2, step)
		reached = further
	}
	return reached, nil
}

// stepBounds returns the steps, down ≤ 0 ≤ up, that take free parameter i to the ends of its range.
func (d *trustRegion) stepBounds(i int) (down, up float64) {
	r := d.Ranges[d.free[i]]
	u := r.toScale(d.at.X()[d.free[i]])
	return r.toScale(r.Min) - u, r.toScale(r.Max) - u
}

// minimum returns the iterate as a Minimum. Each eigenvector v of the model's Hessian, with the eigenvalue c, gives the
// axis v·√(2/c), converted from the natural scale to the units of the parameters.
func (d *trustRegion) minimum() *Minimum {
	m := &Minimum{Point: d.at, Free: d.free, model: d.model}
	if d.model == nil {
		return m
	}
	directions, curvatures := d.model.principalAxes()
	for n, direction := range directions {
		axis := make([]float64, len(d.at.X()))
		for i, j := range d.free { // the covariance is twice the inverse of the Hessian
			axis[j] = direction[i] * math.Sqrt(2/curvatures[n]) * d.Ranges[j].Slope(d.at.X()[j])
		}
		m.Axes = append(m.Axes, axis)
	}
	return m
}
