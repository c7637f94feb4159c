// Package minimize finds the least deviance over a few parameters, and reads their uncertainty from its shape.
//
// It has one method of descent: a trust region around a quadratic model (Nocedal and Wright, Numerical
// Optimization, 2006, chapters 4, 6 and 10). gonum's methods take no bounds, cannot use residuals, and take a
// gradient at each trial of a line search, where each trial here is a whole fit.
package minimize

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
)

// A Point is a likelihood at some parameters. It may have nuisance parameters of its own, which the
// search never sees. Its methods return an error only to stop the search, and are safe for concurrent use.
type Point interface {
	// X returns the parameters.
	X() []float64

	// Deviance returns −2 log of the likelihood, up to a constant, or +Inf if X is impossible.
	Deviance() float64

	// Move returns the point at x, with the nuisance parameters at their best.
	Move(x []float64) (Point, error)

	// Probe returns the point at a nearby x, with the nuisance parameters held. Since those were at their
	// best, holding them leaves the gradient as it is.
	Probe(x []float64) (Point, error)

	// Residuals returns the terms of the sum of squares in the deviance, in any unit, or nil if they are not at hand.
	Residuals() ([]float64, error)
}

// A Scorer is a Point that has its own derivatives.
type Scorer interface {
	// Score returns the change of the deviance to each of some nearby x, to first order, and the approximate Hessian in
	// units of those steps. It returns nil if it has none here.
	Score(nearby [][]float64) (changes []float64, hessian *mat.SymDense, err error)
}

// Problem describes the parameters of a likelihood whose deviance is about DOF·log(a sum of squares).
type Problem struct {
	Ranges []Range
	DOF    float64

	// Tolerance is a gain in deviance that is not worth another step. 0 means that of a seventh of a standard error.
	Tolerance float64

	// Rival, if not nil, is a minimum that is already known. A descent far above it ends once its steps gain
	// little of the gap.
	Rival *Minimum

	// Workers is how many points may be evaluated at once. It counts as 1 if it is less.
	Workers int

	// Costly says that there are many parameters, and that each point takes long. A scan is then coarser, and a profile
	// trusts the quadratic model wherever its verdict does not depend on that.
	Costly bool
}

// Minimum is a local minimum.
type Minimum struct {
	Point

	// Free lists the parameters that were not held.
	Free []int

	// Axes holds independent changes of X, each of one standard error, to first order. They are rough
	// unless they come from Measure.
	Axes [][]float64

	model *quadratic // the last of the descent; nil if it made none
}

// Covariance returns the covariance of parameters i and j.
func (m *Minimum) Covariance(i, j int) (sum float64) {
	for _, axis := range m.Axes {
		sum += axis[i] * axis[j]
	}
	return sum
}

// Possible reports whether a point has a likelihood.
func Possible(p Point) bool { return p.Deviance() < math.Inf(1) }

// rise returns the growth of the sum of squares from one point to another, in noise variances. It is the change
// in deviance while that is small, and unlike that, stays quadratic when the noise is faint.
func (p Problem) rise(from, to Point) float64 {
	return p.DOF * math.Expm1((to.Deviance()-from.Deviance())/p.DOF)
}

// each shares out some evaluations among the workers.
func (p Problem) each(n int, evaluate func(i int) error) error {
	return parallel.Each(context.Background(), parallel.Pool{Workers: max(p.Workers, 1)}, n, evaluate)
}

// shifted returns x with the listed parameters moved by a step on the natural scale, within their ranges.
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

// Length returns the length of a change of x on the natural scale, to first order.
func (p Problem) Length(x, change []float64) (sum float64) {
	for j, r := range p.Ranges {
		sum += math.Abs(change[j]) / r.Slope(x[j])
	}
	return sum
}

// A Function returns a deviance, or +Inf where x is impossible, and the residuals behind it, or nil.
// It returns an error only to stop the search.
type Function func(x []float64) (deviance float64, residuals []float64, err error)

// At returns the point of a function, which has no nuisance parameters.
func (f Function) At(x []float64) (Point, error) {
	deviance, residuals, err := f(x)
	return functionPoint{f: f, x: x, deviance: deviance, residuals: residuals}, err
}

type functionPoint struct {
	f            Function
	x, residuals []float64
	deviance     float64
}

func (p functionPoint) X() []float64                     { return p.x }
func (p functionPoint) Deviance() float64                { return p.deviance }
func (p functionPoint) Move(x []float64) (Point, error)  { return p.f.At(x) }
func (p functionPoint) Probe(x []float64) (Point, error) { return p.f.At(x) }
func (p functionPoint) Residuals() ([]float64, error)    { return p.residuals, nil }

// Minimize is Descend for a function, from x.
func (p Problem) Minimize(f Function, x []float64, free []int) (*Minimum, error) {
	start, err := f.At(x)
	if err != nil {
		return nil, err
	}
	return p.Descend(start, free)
}
