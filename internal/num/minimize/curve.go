package minimize

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
)

const (
	// Significant is the rise of the deviance at the ends of a 95% interval.
	Significant = 3.84

	// flat is a rise too small to tell two values apart.
	flat = 0.03

	// nearSteps is how many steps of a standard error a profile takes on each
	// side, before it starts to double them.
	nearSteps = 3

	// longestStep, on the natural scale, stands in for a larger standard error.
	longestStep = 0.5
)

// A Node of a profile is a value of one parameter, with the others at their best for it.
type Node struct {
	Theta    float64
	Deviance float64 // the rise from the minimum, in noise variances
}

// Verdict is what a profile says of its parameter.
type Verdict int

// The verdicts.
const (
	Estimated Verdict = iota
	AtMin
	AtMax
	Unidentified
)

// A Profile shows how the deviance rises as one parameter moves and the others adapt.
type Profile struct {
	Nodes   []Node // ascending
	Verdict Verdict

	// Obstacle is an impossible point at which it stopped before it had risen, or nil.
	Obstacle Point
}

// Curve returns the profile of parameter j. It follows it out
// from the minimum on each side, past three standard errors and until it has risen
// significantly or met the bound. If the Axes were rescaled, inflation is the factor on the variance of
// that parameter, and the profile is scaled to agree. Otherwise it is 1.
func (p Problem) Curve(m *Minimum, j int, inflation float64) (Profile, error) {
	t := p.newTracer(m, j)
	t.Workers, t.inflation = t.Workers/2, inflation
	var below, above flank
	err := p.each(2, func(side int) (err error) {
		if side == 0 {
			below, err = t.follow(-1, t.Min)
		} else {
			above, err = t.follow(1, t.Max)
		}
		return err
	})
	if err != nil {
		return Profile{}, err
	}
	slices.Reverse(below.points)
	curve := slices.Concat(below.points, []Node{{Theta: m.X()[j]}}, above.points)
	return Profile{Nodes: curve, Verdict: t.judge(curve, below, above), Obstacle: cmp.Or(below.obstacle, above.obstacle)}, nil
}

// A tracer follows the profile of one parameter.
type tracer struct {
	Problem
	Range
	minimum *Minimum
	j       int
	others  []int

	centre, step float64 // the minimum and its standard error, on the natural scale
	inflation    float64
}

func (p Problem) newTracer(m *Minimum, j int) *tracer {
	t := &tracer{Problem: p, Range: p.Ranges[j], minimum: m, j: j}
	t.others = slices.DeleteFunc(slices.Clone(m.Free), func(i int) bool { return i == j })
	t.centre = t.toScale(m.X()[j])
	t.step = max(math.Sqrt(m.Covariance(j, j))/t.Slope(m.X()[j]), leastProbe)
	if !(t.step < longestStep) {
		t.step = longestStep
	}
	return t
}

// A flank is the profile on one side of the minimum, going outward.
type flank struct {
	points   []Node
	obstacle Point

	risen   bool // it got significantly above the minimum
	onBound bool // it is flat all the way to the bound
	cutOff  bool // the bound came within a few standard errors
}

// follow traces the flank in the direction of sign, toward a bound.
func (t *tracer) follow(sign, bound float64) (flank, error) {
	var f flank
	last, distance := t.minimum.Point, t.step
	for n := 1; n <= nearSteps && !t.Costly || !f.risen; n++ {
		u := t.centre + sign*distance
		value := t.fromScale(u)
		best, err := t.settle(last, value, n <= nearSteps)
		if err != nil {
			return f, err
		}
		if !Possible(best) {
			// The sum may be undefined on the bound itself, as for D = 0.
			const hair = 1e-6
			f.onBound = n == 1 && value == bound && math.Abs(t.minimum.X()[t.j]-bound) < hair*t.Unit
			if !f.risen {
				f.obstacle = best
			}
			break
		}
		last = best
		deviance := t.rise(t.minimum, best) / t.inflation
		f.points = append(f.points, Node{Theta: value, Deviance: deviance})
		f.risen = f.risen || deviance > Significant
		if sign*(u-t.toScale(bound)) >= 0 {
			// A bound that cuts a parabola short leaves an estimate. One at the
			// end of a plateau does not.
			f.onBound = deviance < flat
			f.cutOff = n <= nearSteps && (!t.logarithmic() || t.step < longestStep)
			break
		}
		distance += t.step
		if n >= nearSteps {
			distance *= 2
		}
	}
	return f, nil
}

// settle returns the point at a value of the parameter, with the others at their best. They start where they last
// were, or near the minimum, where the quadratic model puts them. They stay there if the rise bears that model out.
// In a Costly problem they also stay if it is roughly so, or is not significant anyway.
// The rise is then a bound from above.
func (t *tracer) settle(last Point, value float64, near bool) (Point, error) {
	const (
		short = 0.1  // a standard error, on the natural scale
		skew  = 0.15 // of the rise
		rough = 2    // times the rise
	)
	x := slices.Clone(last.X())
	x[t.j] = value
	near = near && t.step < longestStep
	if near {
		t.alongAxes(x)
	}
	guess, err := last.Move(x)
	if err != nil {
		return nil, err
	}
	expected, rise := math.Pow((t.toScale(value)-t.centre)/t.step, 2), t.rise(t.minimum, guess)/t.inflation
	if near && math.Abs(rise-expected) < flat+skew*expected {
		return guess, nil
	}
	if t.Costly && (near && (t.step < short || rise < rough*expected) || rise < Significant) {
		return guess, nil
	}
	problem := t.Problem
	if t.Costly { // only a gain that takes the node back below the line matters
		problem.Tolerance = max(problem.Tolerance, (rise-Significant)*t.inflation)
	}
	best, err := problem.Descend(guess, t.others)
	if err != nil {
		return nil, err
	}
	return best.Point, nil
}

// alongAxes sets the other parameters of x to their regression on this one, if that lies within their ranges. One that is
// hardly known may regress far past where the quadratic model holds, so none moves by more than a large change.
func (t *tracer) alongAxes(x []float64) {
	m := t.minimum
	for _, i := range t.others {
		slope := m.Covariance(i, t.j) / m.Covariance(t.j, t.j)
		if guess := m.X()[i] + slope*(x[t.j]-m.X()[t.j]); guess > t.Ranges[i].Min && guess < t.Ranges[i].Max {
			x[i] = t.Ranges[i].Toward(m.X()[i], guess, firstRadius)
		}
	}
}

func (t *tracer) judge(curve []Node, below, above flank) Verdict {
	switch {
	case t.hasPlateau(curve):
		return Unidentified
	case below.onBound && !below.risen && above.risen:
		return AtMin
	case above.onBound && !above.risen && below.risen:
		return AtMax
	case below.risen && (above.risen || above.cutOff), above.risen && below.cutOff:
		return Estimated
	}
	return Unidentified
}

// hasPlateau reports whether very different values fit as well as the best.
func (t *tracer) hasPlateau(curve []Node) bool {
	// A factor of 7 is very different. Through zero the scale is only as good as
	// the caller's Unit, so it takes a wider stretch.
	const logarithmic, throughZero = 2, 5
	from, to := t.centre, t.centre
	for _, point := range curve {
		if point.Deviance < flat {
			u := t.toScale(point.Theta)
			from, to = min(from, u), max(to, u)
		}
	}
	if t.logarithmic() {
		return to-from > logarithmic
	}
	return to-from > throughZero
}

// Neighbours returns two points for each of the first n parameters, about a standard error to each side of the
// minimum. The first is the less cut short by a bound. Their moves are independent, and the other parameters follow.
func (p Problem) Neighbours(m *Minimum, n int) (pairs [][2][]float64) {
	var moves [][]float64 // the columns of the Cholesky factor of the covariance
	for j := range n {
		move := make([]float64, len(m.X()))
		for i := range move {
			move[i] = m.Covariance(i, j)
		}
		for _, earlier := range moves {
			floats.AddScaled(move, -earlier[j], earlier)
		}
		if !fault.Positive(move[j]) {
			continue
		}
		floats.Scale(1/math.Sqrt(move[j]), move)
		moves = append(moves, move)
		sign := 1.0
		if m.X()[j]+move[j] > p.Ranges[j].Max {
			sign = -1
		}
		pairs = append(pairs, [2][]float64{p.moved(m.X(), sign, move), p.moved(m.X(), -sign, move)})
	}
	return pairs
}

// moved returns x plus a multiple of a move, within the ranges.
func (p Problem) moved(x []float64, multiple float64, move []float64) []float64 {
	point := floats.AddScaledTo(make([]float64, len(move)), x, multiple, move)
	for i, r := range p.Ranges {
		if r.logarithmic() && point[i]/x[i] < 1 { // which must not cross zero
			point[i] = x[i] / (2 - point[i]/x[i])
		}
		point[i] = r.Clamp(point[i])
	}
	return point
}
