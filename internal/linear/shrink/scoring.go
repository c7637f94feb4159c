package shrink

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// longestStep is about as far as the quadratic model holds in each hyperparameter.
var longestStep = [perSet]float64{level: 4, logSlope: 0.7, logKnee: 1.5, logPower: 0.4}

// mode maximizes the posterior of the hyperparameters by Fisher scoring. It also
// returns the factor of the Hessian there.
func (s *search) mode(st *state) (*state, *lsq.Band, error) {
	const (
		settled       = 0.01 // twice the gain in deviance that a step promises
		maxIterations = 60
	)
	var last tangent
	for iteration := 0; ; iteration++ {
		gradient, hessian, err := s.derivatives(st)
		if err != nil {
			return nil, nil, err
		}
		step := slices.Clone(gradient)
		hessian.Solve(step)
		if kernel.Dot(step, gradient) < settled || iteration == maxIterations {
			return st, hessian, nil
		}
		here := tangent{h: st.h, gradient: gradient}
		var next *state
		if secant, ok := secantStep(hessian, last, here); ok {
			next, err = s.backtrack(st, secant)
		}
		if next == nil && err == nil {
			next, err = s.backtrack(st, step)
		}
		if next == nil {
			return st, hessian, err
		}
		st.recycle()
		st, last = next, here
	}
}

// A tangent is the gradient of the deviance at some hyperparameters.
type tangent struct{ h, gradient []float64 }

// secantStep is the scoring step under the BFGS update of the factored Hessian, which
// gives it the curvature seen since the last tangent. Where a belief does not suit the
// field, the expected Hessian is several times too stiff, and scoring alone crawls.
// It reports false if there is no last tangent, or the curvature is not positive.
func secantStep(hessian *lsq.Band, last, here tangent) ([]float64, bool) {
	if last.h == nil {
		return nil, false
	}
	moved := floats.SubTo(make([]float64, len(here.h)), here.h, last.h)
	turned := floats.SubTo(make([]float64, len(here.h)), here.gradient, last.gradient)
	curvature := kernel.Dot(moved, turned)
	if !(curvature > 0) {
		return nil, false
	}
	along := kernel.Dot(moved, here.gradient) / curvature
	step := slices.Clone(here.gradient)
	kernel.Axpy(step, -along, turned)
	hessian.Solve(step)
	kernel.Axpy(step, along-kernel.Dot(turned, step)/curvature, moved)
	return step, true
}

// backtrack returns a better state against the direction of step, or nil.
func (s *search) backtrack(st *state, step []float64) (*state, error) {
	const tries, shortening = 5, 3
	length := 1.0
	for p, d := range step {
		length = min(length, longestStep[p%perSet]/math.Abs(d))
	}
	for range tries {
		h := slices.Clone(st.h)
		kernel.Axpy(h, -length, step)
		next, err := s.at(s.clamp(h))
		if err != nil || next.deviance < st.deviance {
			return next, err
		}
		next.recycle()
		length /= shortening
	}
	return nil, nil
}
