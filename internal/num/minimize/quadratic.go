package minimize

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
)

// A quadratic is the model gᵀs + sᵀHs/2 of the rise over a step s, on the natural scale.
type quadratic struct {
	gradient []float64
	hessian  *mat.SymDense
	scored   *mat.SymDense // the Hessian as a Scorer gave it, before any update; nil if none did
}

func newQuadratic(n int) *quadratic {
	return &quadratic{gradient: make([]float64, n), hessian: mat.NewSymDense(n, nil)}
}

// gain returns the fall that the model promises for a step.
func (q *quadratic) gain(step []float64) float64 {
	s := mat.NewVecDense(len(step), step)
	return -floats.Dot(q.gradient, step) - mat.Inner(s, q.hessian, s)/2
}

// step returns Levenberg's step, damped until no parameter changes by more than the radius. Parameter i
// stays within room(i).
func (q *quadratic) step(radius float64, room func(i int) (down, up float64)) []float64 {
	const leastDamping, growth, tries = 0.01, 2, 200 // the first, so that a plateau gives no step
	for try, damping := 0, leastDamping; try < tries; try, damping = try+1, growth*damping {
		if step := q.boundedStep(damping, room); step != nil && floats.Norm(step, math.Inf(1)) <= radius {
			return step
		}
	}
	return make([]float64, len(q.gradient))
}

// boundedStep solves (H + damping·I)s = −g. It pins the parameter that first leaves its room to that end, and
// solves again for the others. It returns nil if the matrix is not positive definite.
func (q *quadratic) boundedStep(damping float64, room func(i int) (down, up float64)) []float64 {
	pinned := make([]float64, len(q.gradient))
	for moving := indices.Range(len(pinned)); len(moving) > 0; {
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
		step, first, least := slices.Clone(pinned), -1, 1.0
		for a, i := range moving {
			down, up := room(i)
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

// learn makes the Hessian explain the change of the gradient over a step, by the update of Broyden, Fletcher,
// Goldfarb and Shanno. Powell's damping keeps it positive definite.
func (q *quadratic) learn(step, change []float64) {
	const leastShare = 0.2 // of the curvature along the step that one update leaves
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

// principal returns the eigenvectors of the Hessian, and the size of the curvature along each. A plateau gets a
// slight one, and so a long axis in place of an infinite one.
func (q *quadratic) principal() (directions [][]float64, curvatures []float64) {
	const leastCurvature = 1e-10
	n := len(q.gradient)
	var (
		eigen   mat.EigenSym
		vectors mat.Dense
	)
	if !fault.Finite(q.hessian.RawSymmetric().Data...) || !eigen.Factorize(q.hessian, true) {
		eigen.Factorize(mat.NewSymDense(n, nil), true) // nothing is known
	}
	eigen.VectorsTo(&vectors)
	for i, curvature := range eigen.RawValues() {
		directions = append(directions, mat.Col(nil, i, &vectors))
		curvatures = append(curvatures, max(math.Abs(curvature), leastCurvature))
	}
	return directions, curvatures
}
