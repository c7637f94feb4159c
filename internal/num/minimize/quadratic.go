package minimize

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
)

// A quadratic is the model gᵀs + sᵀHs/2 of the rise over a step s in the free parameters, on the natural scale.
type quadratic struct {
	gradient      []float64     // g
	hessian       *mat.SymDense // H
	scorerHessian *mat.SymDense // the Hessian as a Scorer gave it, before any update; nil if none did
}

func newQuadratic(n int) *quadratic {
	return &quadratic{gradient: make([]float64, n), hessian: mat.NewSymDense(n, nil)}
}

// gain returns the fall that the model predicts for a step s: −gᵀs − sᵀHs/2.
func (q *quadratic) gain(step []float64) float64 {
	s := mat.NewVecDense(len(step), step)
	return -floats.Dot(q.gradient, step) - mat.Inner(s, q.hessian, s)/2
}

// step returns Levenberg's step, with the damping raised until no parameter changes by more than the radius. The step
// in parameter i stays within stepBounds(i). The step is zero if no damping will do.
func (q *quadratic) step(radius float64, stepBounds func(i int) (down, up float64)) []float64 {
	const (
		leastDamping = 0.01 // above zero, so that a flat direction gives no step
		growth       = 2    // the factor on the damping from one try to the next
		tries        = 200  // enough for a damping of 1e58
	)
	for try, damping := 0, leastDamping; try < tries; try, damping = try+1, growth*damping {
		if step := q.boundedStep(damping, stepBounds); step != nil && floats.Norm(step, math.Inf(1)) <= radius {
			return step
		}
	}
	return make([]float64, len(q.gradient))
}

// boundedStep solves (H + damping·I)s = −g within bounds, by an active-set method. It pins the parameter that meets its
// bound first along the step, and solves again for the others. It returns nil if the damped matrix is not positive
// definite.
func (q *quadratic) boundedStep(damping float64, stepBounds func(i int) (down, up float64)) []float64 {
	pinned := make([]float64, len(q.gradient)) // the step of each pinned parameter, and 0 for the others
	for moving := indices.Range(len(pinned)); len(moving) > 0; {
		// Solve for the moving parameters m, given the pinned ones p: (Hₘₘ + damping·I)sₘ = −gₘ − Hₘₚsₚ.
		var damped mat.SymDense
		damped.SubsetSym(q.hessian, moving)
		downhill := mat.NewVecDense(len(moving), nil)
		for a, i := range moving {
			damped.SetSym(a, a, damped.At(a, a)+damping)
			downhill.SetVec(a, -q.gradient[i]-floats.Dot(mat.Row(nil, i, q.hessian), pinned))
		}
		var (
			factor mat.Cholesky
			solved mat.VecDense
		)
		if !factor.Factorize(&damped) || factor.SolveVecTo(&solved, downhill) != nil {
			return nil
		}
		// Clamp the step, and find the parameter that keeps the least share of its move.
		step, first, least := slices.Clone(pinned), -1, 1.0
		for a, i := range moving {
			down, up := stepBounds(i)
			step[i] = min(max(solved.AtVec(a), down), up)
			if share := step[i] / solved.AtVec(a); share < least {
				first, least = a, share
			}
		}
		if first < 0 {
			return step
		}
		pinned[moving[first]] = step[moving[first]]
		moving = slices.Delete(moving, first, first+1)
	}
	return pinned
}

// updateBFGS makes the Hessian agree with the change y of the gradient over a step s, by the update of Broyden,
// Fletcher, Goldfarb and Shanno:
//
//	H ← H − (Hs)(Hs)ᵀ/sᵀHs + yyᵀ/sᵀy.
//
// Powell's damping keeps H positive definite: if sᵀy is too small, y is first blended with Hs. That overwrites change.
func (q *quadratic) updateBFGS(step, change []float64) {
	const leastShare = 0.2 // the least share of the curvature sᵀHs that one update leaves
	s, y := mat.NewVecDense(len(step), step), mat.NewVecDense(len(step), change)
	var expected mat.VecDense
	expected.MulVec(q.hessian, s)
	before, now := mat.Dot(s, &expected), mat.Dot(s, y)
	if now < leastShare*before {
		weight := (1 - leastShare) * before / (before - now)
		y.ScaleVec(weight, y)
		y.AddScaledVec(y, 1-weight, &expected)
		now = leastShare * before
	}
	if fault.Positive(before) && fault.Positive(now) {
		q.hessian.SymRankOne(q.hessian, -1/before, &expected)
		q.hessian.SymRankOne(q.hessian, 1/now, y)
	}
}

// principalAxes returns the eigenvectors of the Hessian, and the absolute value of each eigenvalue. A flat direction
// gets a slight curvature, so that its standard error is huge but finite.
func (q *quadratic) principalAxes() (directions [][]float64, curvatures []float64) {
	const leastCurvature = 1e-10 // a standard error of about 1e5 on the natural scale
	n := len(q.gradient)
	var (
		eigen   mat.EigenSym
		vectors mat.Dense
	)
	if !fault.Finite(q.hessian.RawSymmetric().Data...) || !eigen.Factorize(q.hessian, true) {
		eigen.Factorize(mat.NewSymDense(n, nil), true) // the Hessian is unusable, so take every direction as flat
	}
	eigen.VectorsTo(&vectors)
	for i, curvature := range eigen.RawValues() {
		directions = append(directions, mat.Col(nil, i, &vectors))
		curvatures = append(curvatures, max(math.Abs(curvature), leastCurvature))
	}
	return directions, curvatures
}
