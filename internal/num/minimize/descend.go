package minimize

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// Lengths on the natural scale.
const (
	firstRadius = 1.2 // a large change
	mostRadius  = 4

	firstProbe   = 0.02
	longestProbe = 0.25
	leastProbe   = 1e-8
)

// A descent is the state of the trust-region method.
type descent struct {
	Problem
	free   []int
	at     Point
	radius float64

	model *quadratic // about at, or about the point before it

	probes     []float64 // the step of each parameter's difference
	curvatures []float64 // along each parameter, as central differences last measured them; nil if they are stale
}

func (p Problem) newDescent(from Point, free []int) *descent {
	return &descent{Problem: p, free: free, at: from, radius: firstRadius,
		probes: slices.Repeat([]float64{firstProbe}, len(free))}
}

// Descend goes down from a point to a local minimum, holding the parameters that free does not list.
// It returns an impossible point as it is.
func (p Problem) Descend(from Point, free []int) (*Minimum, error) {
	const maxSteps = 100 // five to ten are usual
	d := p.newDescent(from, free)
	var last *move
	for step := 0; step < maxSteps && len(free) > 0 && Possible(d.at); step++ {
		err := d.expand(last)
		if err == nil {
			last, err = d.advance()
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

// Expand returns a point as if it were a minimum, with the Axes that a descent from it would start with.
func (p Problem) Expand(at Point, free []int) (*Minimum, error) {
	d := p.newDescent(at, free)
	if len(free) > 0 && Possible(at) {
		if err := d.expand(nil); err != nil {
			return nil, err
		}
	}
	return d.minimum(), nil
}

// A move is a step that was taken.
type move struct {
	step  []float64
	ratio float64 // of the sum of squares after it, to that before
	final bool    // neither it nor the model leaves anything to gain
}

// advance steps to a lower point, within a radius that shrinks until the model holds. It returns nil if there is none.
func (d *descent) advance() (*move, error) {
	const (
		settled    = 0.02 // the gain of a step of a seventh of a standard error
		goodShare  = 0.5  // of the gain that a step promised
		ampleShare = 1.3  // from which a parabola has its minimum nearer to twice the step
		poorShare  = 0.1
		slight     = 10 // tolerances: a promise that is not worth a second try, if it fails
		shrinking  = 4
		shareOfGap = 0.02
	)
	tolerance := cmp.Or(d.Tolerance, settled)
	if d.Rival != nil {
		tolerance = max(tolerance, shareOfGap*d.DOF*-math.Expm1((d.Rival.Deviance()-d.at.Deviance())/d.DOF))
	}
	for d.radius > leastProbe {
		step := d.model.step(d.radius, d.room)
		promised, length := d.model.gain(step), floats.Norm(step, math.Inf(1))
		if !(promised > tolerance/slight) {
			break
		}
		next, err := d.at.Move(d.shifted(d.at.X(), d.free, step))
		if err != nil {
			return nil, err
		}
		gain := -d.rise(d.at, next)
		if d.model.scored != nil && gain > max(ampleShare*promised, tolerance) {
			if next, err = d.extend(next, step); err != nil {
				return nil, err
			}
			gain = -d.rise(d.at, next)
		}
		switch {
		case gain > goodShare*promised:
			d.radius = min(max(d.radius, 2*length), mostRadius)
		case !(gain > poorShare*promised):
			d.radius = length / shrinking
		}
		if gain > 0 {
			ratio := math.Exp((next.Deviance() - d.at.Deviance()) / d.DOF)
			d.at = next
			return &move{step: step, ratio: ratio, final: gain < tolerance && promised < slight*tolerance}, nil
		}
		if promised < slight*tolerance {
			break
		}
	}
	return nil, nil
}

// extend doubles a step that has reached a point, for as long as that gains. A score costs several such trials, and its
// Hessian is far too large for a variance that is far too small.
func (d *descent) extend(reached Point, step []float64) (Point, error) {
	for 2*floats.Norm(step, math.Inf(1)) <= mostRadius {
		further, err := d.at.Move(d.shifted(d.at.X(), d.free, floats.ScaleTo(make([]float64, len(step)), 2, step)))
		if err != nil || !(further.Deviance() < reached.Deviance()) {
			return reached, err
		}
		floats.Scale(2, step)
		reached = further
	}
	return reached, nil
}

// room returns how far free parameter i can go down and up, on the natural scale.
func (d *descent) room(i int) (down, up float64) {
	r := d.Ranges[d.free[i]]
	u := r.toScale(d.at.X()[d.free[i]])
	return r.toScale(r.Min) - u, r.toScale(r.Max) - u
}

// minimum returns the present point, with the axes of the model.
func (d *descent) minimum() *Minimum {
	m := &Minimum{Point: d.at, Free: d.free, model: d.model}
	if d.model == nil {
		return m
	}
	directions, curvatures := d.model.principal()
	for n, direction := range directions {
		axis := make([]float64, len(d.at.X()))
		for i, j := range d.free { // the covariance is twice the inverse of the Hessian
			axis[j] = direction[i] * math.Sqrt(2/curvatures[n]) * d.Ranges[j].Slope(d.at.X()[j])
		}
		m.Axes = append(m.Axes, axis)
	}
	return m
}
