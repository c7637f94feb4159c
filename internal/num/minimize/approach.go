package minimize

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
)

// Approach descends from theta as Minimize does, but finds no Axes, and so takes a number of
// sums that grows only as the parameters do. It is the method of Broyden, Fletcher, Goldfarb
// and Shanno, started from the curvature along each parameter. That of gonum starts from none,
// bounds no step, and takes a gradient at each trial of its line search.
func (p Problem) Approach(theta []float64, free []int) (*Minimum, error) {
	const (
		maxIterations = 60
		settledGain   = 0.03 // of the deviance
		settledShare  = 2e-6 // of the sum, which a great many readings can tell from none
	)
	s := p.newNewton(theta, free)
	if len(free) == 0 || math.IsInf(s.rss, 1) || s.err != nil {
		return &Minimum{Theta: s.point(s.w), RSS: s.rss}, s.err
	}
	enough := max(settledGain, settledShare*p.DOF)
	gradient, curvatures := s.survey()
	hessian := diagonalOf(curvatures)
	for iteration, idle := 0, 0; iteration < maxIterations && idle < 2 && s.err == nil; iteration++ {
		step := s.boundedStep(hessian, gradient)
		gain := s.backtrack(step, gradient)
		if gain < enough {
			idle++
		} else {
			idle = 0
		}
		if gain == 0 || idle == 2 {
			break
		}
		next := s.slopes(curvatures)
		secantUpdate(hessian, step, floats.SubTo(make([]float64, len(next)), next, gradient))
		gradient = next
	}
	return &Minimum{Theta: s.point(s.w), RSS: s.rss}, s.err
}

func diagonalOf(values []float64) *mat.SymDense {
	m := mat.NewSymDense(len(values), nil)
	for i, v := range values {
		m.SetSym(i, i, v)
	}
	return m
}

// along returns so many steps along one direction of the frame.
func (s *newton) along(i int, steps float64) []float64 {
	coef := make([]float64, len(s.free))
	coef[i] = steps
	return coef
}

// survey returns the slope and the curvature of the deviance along each step of the frame, and
// then shortens those that rose too much for a difference on one side.
func (s *newton) survey() (gradient, curvatures []float64) {
	const leastCurvature = 1e-4 // of the first probe: a step of 1 then gains a tenth of a unit
	var probes [][]float64
	for i := range s.free {
		probes = append(probes, s.along(i, 1), s.along(i, -1))
	}
	rises := s.rises(probes)
	for i := range s.free {
		up, down := rises[2*i], rises[2*i+1]
		switch {
		case math.IsInf(up, 1) && math.IsInf(down, 1):
			up, down = 0, 0
		case math.IsInf(up, 1):
			up = -down
		case math.IsInf(down, 1):
			down = -up
		}
		curvature := max(math.Abs(up+down), leastCurvature)
		shortening := min(math.Sqrt(probeRise/curvature), 1)
		floats.Scale(shortening, s.frame[i])
		gradient = append(gradient, shortening*(up-down)/2)
		curvatures = append(curvatures, shortening*shortening*curvature)
	}
	return gradient, curvatures
}

// slopes returns the gradient by differences on one side, less what the curvatures add to those.
func (s *newton) slopes(curvatures []float64) []float64 {
	var probes [][]float64
	for i := range s.free {
		probes = append(probes, s.along(i, 1))
	}
	gradient := s.rises(probes)
	for i, rise := range gradient {
		if gradient[i] = rise - curvatures[i]/2; math.IsInf(rise, 1) {
			gradient[i] = curvatures[i]/2 - min(s.rise(s.along(i, -1)), curvatures[i])
		}
	}
	return gradient
}

// boundedStep returns Newton's step, damped until no parameter changes by more than is large.
func (s *newton) boundedStep(hessian *mat.SymDense, gradient []float64) []float64 {
	const firstDamping, growth, tries = 0.1, 3, 60
	n := len(gradient)
	step := mat.NewVecDense(n, nil)
	for try, damping := 0, 0.0; try < tries; try, damping = try+1, max(growth*damping, firstDamping) {
		damped := mat.NewSymDense(n, nil)
		for i := range n {
			damped.SetSym(i, i, damping*floats.Dot(s.frame[i], s.frame[i]))
		}
		damped.AddSym(damped, hessian)
		var factor mat.Cholesky
		if !factor.Factorize(damped) || factor.SolveVecTo(step, mat.NewVecDense(n, gradient)) != nil {
			continue
		}
		step.ScaleVec(-1, step)
		if floats.Distance(s.offset(step.RawVector().Data), s.w, math.Inf(1)) <= largeChange {
			break
		}
	}
	return step.RawVector().Data
}

// secantUpdate makes a Hessian explain the change of the gradient over a step. Powell's damping
// keeps it positive definite.
func secantUpdate(hessian *mat.SymDense, step, change []float64) {
	const leastShare = 0.2 // of the curvature along the step that one update leaves
	s, y := mat.NewVecDense(len(step), step), mat.NewVecDense(len(step), change)
	var expected mat.VecDense
	expected.MulVec(hessian, s)
	before, now := mat.Dot(s, &expected), mat.Dot(s, y)
	if now < leastShare*before {
		weight := (1 - leastShare) * before / (before - now)
		y.ScaleVec(weight, y)
		y.AddScaledVec(y, 1-weight, &expected)
		now = leastShare * before
	}
	if fault.Positive(before) && fault.Positive(now) {
		hessian.SymRankOne(hessian, -1/before, &expected)
		hessian.SymRankOne(hessian, 1/now, y)
	}
}
