package minimize

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
)

const (
	// Significant is the rise of the deviance at the ends of a 95% interval: the 95% point of χ² with one degree of
	// freedom.
	Significant = 3.84

	// flat is a rise too small to tell two values of a parameter apart.
	flat = 0.03

	// nearSteps is how many steps of a standard error a profile takes on each
	// side, before it starts to double them.
	nearSteps = 3

	// longestStep is the longest first step of a profile, on the natural scale. It stands in for any larger standard
	// error.
	longestStep = 0.5
)

// A Node of a profile is a value of one parameter, and the least rise over the other parameters at that value.
type Node struct {
	Theta    float64
	Deviance float64 // the rise from the minimum, in noise variances
}

// Verdict is what a profile says of its parameter.
type Verdict int

// The verdicts.
const (
	Estimated    Verdict = iota // the profile rises significantly on both sides, or on one and soon meets a bound
	AtMin                       // the best value is the lower bound of the range
	AtMax                       // the best value is the upper bound
	Unidentified                // very different values fit about as well
)

// A Profile shows how the deviance rises as one parameter moves and the others adapt.
type Profile struct {
	Nodes   []Node // in ascending order of Theta
	Verdict Verdict

	// Obstacle is an infeasible point that stopped the profile before it had risen significantly, or nil.
	Obstacle Point
}

// Profile returns the profile of parameter j. It goes out from the minimum on each side, for three standard errors
// (unless the problem is Costly) and then until the rise is significant or the bound is met.
//
// If the caller has widened the Axes, inflation is the factor on the variance of parameter j, and each rise is divided
// by it to agree. Otherwise inflation is 1.
func (p Problem) Profile(ctx context.Context, m *Minimum, j int, inflation float64) (Profile, error) {
	t := p.newProfiler(m, j)
	t.Workers, t.inflation = t.Workers/2, inflation
	var below, above branch
	err := p.inParallel(ctx, 2, func(side int) (err error) {
		if side == 0 {
			below, err = t.trace(ctx, -1, t.Min)
		} else {
			above, err = t.trace(ctx, 1, t.Max)
		}
		return err
	})
	if err != nil {
		return Profile{}, err
	}
	slices.Reverse(below.points)
	curve := slices.Concat(below.points, []Node{{Theta: m.X()[j]}}, above.points)
	obstacle := cmp.Or(below.obstacle, above.obstacle)
	return Profile{Nodes: curve, Verdict: t.verdict(curve, below, above), Obstacle: obstacle}, nil
}

// A profiler traces the profile of one parameter.
type profiler struct {
	Problem
	Range   // of the profiled parameter
	minimum *Minimum
	j       int   // the index of the profiled parameter
	others  []int // the indices of the other free parameters

	centre    float64 // the parameter at the minimum, on the natural scale
	step      float64 // its standard error on that scale, up to longestStep
	inflation float64 // divides each rise; see Profile
}

// newProfiler returns the profiler of parameter j about a minimum. The caller sets its inflation.
func (p Problem) newProfiler(m *Minimum, j int) *profiler {
	t := &profiler{Problem: p, Range: p.Ranges[j], minimum: m, j: j}
	t.others = slices.DeleteFunc(slices.Clone(m.Free), func(i int) bool { return i == j })
	t.centre = t.toScale(m.X()[j])
	t.step = max(math.Sqrt(m.Covariance(j, j))/t.Slope(m.X()[j]), minProbe)
	if !(t.step < longestStep) {
		t.step = longestStep
	}
	return t
}

// A branch is the profile on one side of the minimum, going outward.
type branch struct {
	points   []Node
	obstacle Point // see Profile.Obstacle

	significant bool // the rise exceeded Significant
	flatToBound bool // the branch reached the bound, with no rise to speak of there
	truncated   bool // the branch reached the bound within a few standard errors
}

// trace returns the branch in the direction of sign (±1), toward a bound of the range.
func (t *profiler) trace(ctx context.Context, sign, bound float64) (branch, error) {
	var f branch
	last, distance := t.minimum.Point, t.step
	for n := 1; n <= nearSteps && !t.Costly || !f.significant; n++ {
		u := t.centre + sign*distance
		value := t.fromScale(u)
		best, err := t.minimizeOthers(ctx, last, value, n <= nearSteps)
		if err != nil {
			return f, err
		}
		if !Feasible(best) {
			// The deviance may be undefined on the bound itself, as for a diffusivity of 0. A minimum within this many Units of
			// such a bound counts as lying on it.
			const negligible = 1e-6
			f.flatToBound = n == 1 && value == bound && math.Abs(t.minimum.X()[t.j]-bound) < negligible*t.Unit
			if !f.significant {
				f.obstacle = best
			}
			break
		}
		last = best
		deviance := t.rise(t.minimum, best) / t.inflation
		f.points = append(f.points, Node{Theta: value, Deviance: deviance})
		f.significant = f.significant || deviance > Significant
		if sign*(u-t.toScale(bound)) >= 0 {
			// A bound that cuts a parabola short leaves an estimate. One at the
			// end of a plateau does not.
			f.flatToBound = deviance < flat
			f.truncated = n <= nearSteps && (!t.logarithmic() || t.step < longestStep)
			break
		}
		distance += t.step
		if n >= nearSteps {
			distance *= 2
		}
	}
	return f, nil
}

// minimizeOthers returns the point with the profiled parameter at a value, and the other parameters optimized.
//
// The others start from the last node or, if the value is near the minimum, from where the quadratic model predicts
// them. The descent is skipped if the rise at that start agrees with the model. In a Costly problem it is also skipped
// if the rise agrees roughly, or is not significant anyway. The rise is then an upper bound on the profile.
func (t *profiler) minimizeOthers(ctx context.Context, last Point, value float64, near bool) (Point, error) {
	const (
		short = 0.1  // a standard error, on the natural scale, under which the model is trusted
		skew  = 0.15 // the relative difference from the model's rise that counts as agreement
		rough = 2    // the multiple of the model's rise that counts as rough agreement
	)
	x := slices.Clone(last.X())
	x[t.j] = value
	near = near && t.step < longestStep
	if near {
		t.predictOthers(x)
	}
	guess, err := last.Move(ctx, x)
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
	if t.Costly { // only a gain that takes the rise back below Significant matters
		problem.Tolerance = max(problem.Tolerance, (rise-Significant)*t.inflation)
	}
	best, err := problem.Descend(ctx, guess, t.others)
	if err != nil {
		return nil, err
	}
	return best.Point, nil
}

// predictOthers sets each other parameter of x to its linear regression on the profiled one, under the covariance at
// the minimum, unless that is out of range. A poorly known parameter may regress far past where the quadratic model
// holds, so none moves further than initialRadius.
func (t *profiler) predictOthers(x []float64) {
	m := t.minimum
	for _, i := range t.others {
		slope := m.Covariance(i, t.j) / m.Covariance(t.j, t.j)
		if guess := m.X()[i] + slope*(x[t.j]-m.X()[t.j]); guess > t.Ranges[i].Min && guess < t.Ranges[i].Max {
			x[i] = t.Ranges[i].Toward(m.X()[i], guess, initialRadius)
		}
	}
}

// verdict classifies a profile, given all its nodes and its two branches.
func (t *profiler) verdict(curve []Node, below, above branch) Verdict {
	switch {
	case t.hasPlateau(curve):
		return Unidentified
	case below.flatToBound && !below.significant && above.significant:
		return AtMin
	case above.flatToBound && !above.significant && below.significant:
		return AtMax
	case below.significant && (above.significant || above.truncated), above.significant && below.truncated:
		return Estimated
	}
	return Unidentified
}

// hasPlateau reports whether very different values fit as well as the best.
func (t *profiler) hasPlateau(curve []Node) bool {
	// The least widths of a plateau, on the natural scale.
	const (
		logarithmic = 2 // a factor of 7
		throughZero = 5 // wider, since that scale is only as good as the caller's Unit
	)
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

// Neighbours returns the pair of points X ± lⱼ for each of the first n parameters, where lⱼ is column j of the Cholesky
// factor of the covariance. The lⱼ are independent errors, each of one standard error. The point X + lⱼ comes first,
// unless it passes the upper bound of parameter j. A parameter that has no variance left gets no pair.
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

// moved returns x + multiple·move, clamped to the ranges.
func (p Problem) moved(x []float64, multiple float64, move []float64) []float64 {
	point := floats.AddScaledTo(make([]float64, len(move)), x, multiple, move)
	for i, r := range p.Ranges {
		// A logarithmic parameter must not cross zero, so x·(1 − ε) becomes x/(1 + ε).
		if r.logarithmic() && point[i]/x[i] < 1 {
			point[i] = x[i] / (2 - point[i]/x[i])
		}
		point[i] = r.Clamp(point[i])
	}
	return point
}
