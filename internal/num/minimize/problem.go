package minimize

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
)

// A Point is a likelihood evaluated at some parameters. The likelihood may have nuisance parameters of its own, which
// the search never sees. The methods return an error only to stop the search, and are safe for concurrent use.
type Point interface {
	// X returns the parameters.
	X() []float64

	// Deviance returns −2 log of the likelihood, up to a constant, or +Inf if X is infeasible.
	Deviance() float64

	// Move returns the point at x, with the nuisance parameters optimized there.
	Move(ctx context.Context, x []float64) (Point, error)

	// Probe returns the point at a nearby x, with the nuisance parameters held. Since they were optimal, holding them does
	// not change the gradient (the envelope theorem).
	Probe(ctx context.Context, x []float64) (Point, error)

	// Residuals returns the terms of the sum of squares in the deviance, in any unit, or nil if they are not at hand.
	Residuals(ctx context.Context) ([]float64, error)
}

// A Scorer is a Point that has its own derivatives.
type Scorer interface {
	// Score returns the first-order change of the deviance from this point to each of the nearby parameter vectors. It
	// also returns the approximate Hessian H in units of those steps: element (i, j) is sᵢᵀHsⱼ, where sᵢ is the step to
	// nearby[i]. The changes are nil if the point has no derivatives here.
	Score(ctx context.Context, nearby [][]float64) (changes []float64, hessian *mat.SymDense, err error)
}

// Problem describes the parameters of a likelihood whose deviance is about DOF·log(a sum of squares).
type Problem struct {
	Ranges []Range // one for each parameter
	DOF    float64 // the residual degrees of freedom

	// Tolerance is the gain in deviance below which a descent stops. 0 means 0.02, which is the gain of a step of a
	// seventh of a standard error.
	Tolerance float64

	// Incumbent, if not nil, is the best minimum known so far. A descent that is far above it stops early, once a step
	// closes only a small share of the gap between the two.
	Incumbent *Minimum

	// Workers is how many points may be evaluated at once. It counts as 1 if it is less.
	Workers int

	// Costly says that there are many parameters, and that each evaluation takes long. A scan then has a coarser grid, and
	// a profile skips the minimization over the other parameters wherever that is unlikely to change its verdict.
	Costly bool
}

// Minimum is a local minimum.
type Minimum struct {
	Point

	// Free lists the indices of the parameters that were not held.
	Free []int

	// Axes holds the columns of a square root of the covariance of X: independent changes of X, each of one standard
	// error, to first order. They are rough unless they come from Measure.
	Axes [][]float64

	model *quadratic // the last model of the descent; nil if the descent made none
}

// Covariance returns the covariance of parameters i and j.
func (m *Minimum) Covariance(i, j int) (sum float64) {
	for _, axis := range m.Axes {
		sum += axis[i] * axis[j]
	}
	return sum
}

// Feasible reports whether a point has a likelihood, that is, a deviance below +Inf.
func Feasible(p Point) bool { return p.Deviance() < math.Inf(1) }

// rise returns the growth of the sum of squares from one point to another, in noise variances. For a small change it
// equals the change in deviance. Unlike the deviance, which is a logarithm, it stays quadratic in the parameters many
// standard errors from the minimum.
func (p Problem) rise(from, to Point) float64 {
	return p.DOF * math.Expm1((to.Deviance()-from.Deviance())/p.DOF)
}

// inParallel calls evaluate for i = 0, …, n − 1, on up to Workers goroutines.
func (p Problem) inParallel(ctx context.Context, n int, evaluate func(i int) error) error {
	return parallel.Each(ctx, parallel.Pool{Workers: max(p.Workers, 1)}, n, evaluate)
}

// shifted returns a copy of x in which parameter free[i] has moved by step[i] on the natural scale, clamped to its
// range.
func (p Problem) shifted(x []float64, free []int, step []float64) []float64 {
	x = slices.Clone(x)
	for i, j := range free {
		if step[i] != 0 {
			x[j] = p.Ranges[j].fromScale(p.Ranges[j].toScale(x[j]) + step[i])
		}
	}
	return x
}

// Contains reports whether x lies within the ranges.
func (p Problem) Contains(x []float64) bool {
	for j, r := range p.Ranges {
		if r.Clamp(x[j]) != x[j] {
			return false
		}
	}
	return true
}

// Length returns the 1-norm of a change of x on the natural scale, to first order.
func (p Problem) Length(x, change []float64) (sum float64) {
	for j, r := range p.Ranges {
		sum += math.Abs(change[j]) / r.Slope(x[j])
	}
	return sum
}

// A Function returns the deviance at x, or +Inf where x is infeasible, and the residuals behind the deviance, or nil.
// It returns an error only to stop the search.
type Function func(x []float64) (deviance float64, residuals []float64, err error)

// At evaluates the function at x, as a Point with no nuisance parameters.
func (f Function) At(x []float64) (Point, error) {
	deviance, residuals, err := f(x)
	return functionPoint{f: f, x: x, deviance: deviance, residuals: residuals}, err
}

// A functionPoint is the Point of a Function. With no nuisance parameters, Move and Probe are the same.
type functionPoint struct {
	f            Function
	x, residuals []float64
	deviance     float64
}

func (p functionPoint) X() []float64                                        { return p.x }
func (p functionPoint) Deviance() float64                                   { return p.deviance }
func (p functionPoint) Move(_ context.Context, x []float64) (Point, error)  { return p.f.At(x) }
func (p functionPoint) Probe(_ context.Context, x []float64) (Point, error) { return p.f.At(x) }
func (p functionPoint) Residuals(context.Context) ([]float64, error)        { return p.residuals, nil }

// Minimize descends from x to a local minimum of f, as Descend does.
func (p Problem) Minimize(ctx context.Context, f Function, x []float64, free []int) (*Minimum, error) {
	start, err := f.At(x)
	if err != nil {
		return nil, err
	}
	return p.Descend(ctx, start, free)
}
