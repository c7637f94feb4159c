package shrink

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// longestStep bounds a step in each hyperparameter. It is about as far as the quadratic model of the deviance holds.
var longestStep = [perSet]float64{level: 4, logSlope: 0.7, logKnee: 1.5, logPower: 0.4}

// findMode minimizes the deviance over the hyperparameters by Fisher scoring, from the given fit, which it may recycle.
// It returns the fit at the posterior mode, and the Cholesky factor of the expected Hessian H there.
func (s *hyperSearch) findMode(ctx context.Context, fit *ridgeFit) (*ridgeFit, *lsq.Band, error) {
	const (
		tolerance     = 0.01 // on gᵀH⁻¹g for the gradient g, which is twice the gain in deviance that a step promises
		maxIterations = 60   // after this many steps, the last fit stands for the mode
	)
	var last iterate
	for iteration := 0; ; iteration++ {
		gradient, hessian, err := s.derivatives(ctx, fit)
		if err != nil {
			return nil, nil, err
		}
		step := slices.Clone(gradient)
		hessian.Solve(step)
		if kernel.Dot(step, gradient) < tolerance || iteration == maxIterations {
			return fit, hessian, nil
		}

		// Try the quasi-Newton step, and then the plain scoring step. If neither lowers the deviance, stop.
		here := iterate{h: fit.h, gradient: gradient}
		var next *ridgeFit
		if secant, ok := secantStep(hessian, last, here); ok {
			next, err = s.backtrack(ctx, fit, secant)
		}
		if next == nil && err == nil {
			next, err = s.backtrack(ctx, fit, step)
		}
		if next == nil {
			return fit, hessian, err
		}
		fit.recycle()
		fit, last = next, here
	}
}

// An iterate is a value of the hyperparameters, with the gradient of the deviance there.
type iterate struct{ h, gradient []float64 }

// secantStep returns B⁻¹g, for the gradient g here and the BFGS update B of the factored Hessian H:
//
//	B = H + yyᵀ/yᵀs − HssᵀH/sᵀHs,
//
// where s and y are the changes in h and in the gradient since the last iterate. If a hyperprior does not suit the
// field, H overstates the curvature several times, and plain scoring converges slowly. secantStep reports false if
// there is no last iterate, or if yᵀs is not positive.
func secantStep(hessian *lsq.Band, last, here iterate) ([]float64, bool) {
	if last.h == nil {
		return nil, false
	}
	s := floats.SubTo(make([]float64, len(here.h)), here.h, last.h)
	y := floats.SubTo(make([]float64, len(here.h)), here.gradient, last.gradient)
	curvature := kernel.Dot(s, y)
	if !(curvature > 0) {
		return nil, false
	}

	// The two-loop recursion of limited-memory BFGS, for one pair (s, y).
	along := kernel.Dot(s, here.gradient) / curvature
	step := slices.Clone(here.gradient)
	kernel.Axpy(step, -along, y)
	hessian.Solve(step)
	kernel.Axpy(step, along-kernel.Dot(y, step)/curvature, s)
	return step, true
}

// backtrack is a backtracking line search along −step, within longestStep. It returns the first fit whose deviance is
// lower than the given fit's, or nil if it finds none.
func (s *hyperSearch) backtrack(ctx context.Context, fit *ridgeFit, step []float64) (*ridgeFit, error) {
	const (
		tries      = 5 // step lengths to try
		shortening = 3 // the ratio of each length to the next
	)
	length := 1.0
	for p, d := range step {
		length = min(length, longestStep[p%perSet]/math.Abs(d))
	}
	for range tries {
		h := slices.Clone(fit.h)
		kernel.Axpy(h, -length, step)
		next, err := s.fitAt(ctx, s.clamp(h))
		if err != nil || next.deviance < fit.deviance {
			return next, err
		}
		next.recycle()
		length /= shortening
	}
	return nil, nil
}
