package minimize

import (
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

// Point is a value of one parameter, with the others at their best for it.
type Point struct {
	Theta    []float64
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

// Curve returns the profile of parameter j, in ascending order. It follows it out
// from the minimum on each side, past three standard errors and until it has risen
// significantly or met the bound.
func (p Problem) Curve(m *Minimum, j int) ([]Point, Verdict, error) {
	t := p.newTracer(m, j)
	t.Workers /= 2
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
		return nil, 0, err
	}
	slices.Reverse(below.points)
	curve := slices.Concat(below.points, []Point{{Theta: m.Theta}}, above.points)
	return curve, t.judge(curve, below, above), nil
}

// A tracer follows the profile of one parameter.
type tracer struct {
	Problem
	Range
	minimum *Minimum
	j       int
	others  []int

	centre, step float64 // the minimum and its standard error, on the natural scale
}

func (p Problem) newTracer(m *Minimum, j int) *tracer {
	t := &tracer{Problem: p, Range: p.Ranges[j], minimum: m, j: j}
	for i := range p.Ranges {
		if i != j && !slices.Contains(p.Held, i) {
			t.others = append(t.others, i)
		}
	}
	const h = 1e-6
	t.centre = t.toScale(m.Theta[j])
	slope := math.Abs(t.fromScale(t.centre+h)-t.fromScale(t.centre-h)) / (2 * h)
	t.step = max(math.Sqrt(m.Covariance(j, j))/slope, leastProbe)
	if !(t.step < longestStep) {
		t.step = longestStep
	}
	return t
}

// A flank is the profile on one side of the minimum, going outward.
type flank struct {
	points []Point

	risen   bool // it got significantly above the minimum
	onBound bool // it is flat all the way to the bound
	cutOff  bool // the bound came within a few standard errors
}

// follow traces the flank in the direction of sign, toward a bound.
func (t *tracer) follow(sign, bound float64) (flank, error) {
	var f flank
	last, distance := t.minimum.Theta, t.step
	for n := 1; n <= nearSteps || !f.risen; n++ {
		u := t.centre + sign*distance
		value := t.fromScale(u)
		best, err := t.settle(t.guess(last, value, n <= nearSteps), n <= nearSteps)
		if err != nil {
			return f, err
		}
		if math.IsInf(best.RSS, 1) {
			// The sum may be undefined on the bound itself, as for D = 0.
			const hair = 1e-6
			f.onBound = n == 1 && value == bound && math.Abs(t.minimum.Theta[t.j]-bound) < hair*t.Unit
			break
		}
		last = best.Theta
		deviance := (best.RSS - t.minimum.RSS) / t.minimum.RSS * t.DOF
		f.points = append(f.points, Point{Theta: last, Deviance: deviance})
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

// settle returns the best of the other parameters, from a guess.
func (t *tracer) settle(guess []float64, near bool) (*Minimum, error) {
	const short = 0.1 // a standard error, on the natural scale
	switch {
	case !t.Dear:
		return t.descend(guess, t.others, t.jacobian())
	case near && t.step < short:
		return t.Minimize(guess, nil)
	}
	return t.Approach(guess, t.others)
}

// jacobian returns that at the minimum, if it has all the other parameters.
func (t *tracer) jacobian() *jacobian {
	d := t.minimum.jacobian
	if d == nil || slices.ContainsFunc(t.others, func(i int) bool { return d.columns[i] == nil }) {
		return nil
	}
	return d
}

// guess returns where to start the others for a value of the parameter: where they
// last were, or near the minimum, where the quadratic model puts them.
func (t *tracer) guess(last []float64, value float64, near bool) []float64 {
	theta, m := slices.Clone(last), t.minimum
	theta[t.j] = value
	if !near {
		return theta
	}
	for _, i := range t.others {
		slope := m.Covariance(i, t.j) / m.Covariance(t.j, t.j)
		guess := m.Theta[i] + slope*(value-m.Theta[t.j])
		if guess > t.Ranges[i].Min && guess < t.Ranges[i].Max {
			theta[i] = guess
		}
	}
	return theta
}

func (t *tracer) judge(curve []Point, below, above flank) Verdict {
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
func (t *tracer) hasPlateau(curve []Point) bool {
	// A factor of 7 is very different. Through zero the scale is only as good as
	// the caller's Unit, so it takes a wider stretch.
	const logarithmic, throughZero = 2, 5
	from, to := t.centre, t.centre
	for _, point := range curve {
		if point.Deviance < flat {
			u := t.toScale(point.Theta[t.j])
			from, to = min(from, u), max(to, u)
		}
	}
	if t.logarithmic() {
		return to-from > logarithmic
	}
	return to-from > throughZero
}

// Neighbours returns a point for each of the first n parameters, about a standard error from the
// minimum. Their moves are independent, and the other parameters follow.
func (p Problem) Neighbours(m *Minimum, n int) (points [][]float64) {
	var moves [][]float64 // the columns of the Cholesky factor of the covariance
	for j := range n {
		move := make([]float64, len(m.Theta))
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
		if m.Theta[j]+move[j] > p.Ranges[j].Max {
			sign = -1
		}
		point := floats.AddScaledTo(make([]float64, len(move)), m.Theta, sign, move)
		for i, r := range p.Ranges {
			if r.logarithmic() && point[i]/m.Theta[i] < 1 { // which must not cross zero
				point[i] = m.Theta[i] / (2 - point[i]/m.Theta[i])
			}
			point[i] = r.Clamp(point[i])
		}
		points = append(points, point)
	}
	return points
}
