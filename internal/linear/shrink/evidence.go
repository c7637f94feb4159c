package shrink

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Shape is a prior that has been learned: a hyperprior, and a value h of the hyperparameters.
type Shape struct {
	hyperprior hyperprior
	h          []float64

	// loosenedAt is the h at which Loosened fixed the variances of the static columns, or nil if they follow h.
	loosenedAt []float64
}

// Loosened returns the shape under which the static columns are all but free. Each has a fixed variance, far above the
// sum of the variances that this shape gives to it and to the evolving column of the same mode.
func (shape *Shape) Loosened() *Shape {
	return &Shape{hyperprior: shape.hyperprior, h: shape.h, loosenedAt: shape.h}
}

// loosen gives the static columns of a fit the fixed variances of a Loosened shape, which do not depend on h.
func (s *hyperSearch) loosen(fit *ridgeFit) {
	const factor = 100 // the fixed variance, over the sum of the mode's two variances at loosenedAt
	logV, _ := s.logVariances(s.loosenedAt)
	for j, static := range s.Static {
		if static && s.Excess[j] > 0 {
			fit.logV[j] = math.Log(factor) + floats.LogSumExp(logV[j-1:j+1])
			fit.jacobian.ColRange(j, j+1).Zero()
		}
	}
}

// Evidence is the marginal likelihood under one shape, for a caller that also searches over other parameters. Its
// deviance is dof·log(Sum) + Volume, where dof is the number of readings less the coefficients with a flat prior.
type Evidence struct {
	Shape  *Shape
	Coef   []float64 // the posterior mean, α then β
	Sum    float64   // RSS + αᵀV⁻¹α
	Volume float64   // log det(ZᵀZ + V⁻¹) + log det V, plus the deviance of the hyperprior

	// Shape.Evidence leaves these two at zero, since they need the posterior covariance.
	Effective float64 // the effective degrees of freedom of the columns
	Upper     Share   // what the upper half of the columns contributes
}

// Learn returns the evidence under the most probable shape. The arguments are as for Fit.
func Learn(ctx context.Context, pool parallel.Pool, f *lsq.Factor, n float64, prior Prior) (Evidence, error) {
	p, err := Fit(ctx, pool, f, n, prior, nil)
	if err != nil {
		return Evidence{}, err
	}
	return p.search.evidence(p.mode, p.offset), nil
}

// Suits reports whether the shape has hyperparameters for just the sets of columns that a prior has.
func (shape *Shape) Suits(prior Prior) bool {
	return shape != nil && len(shape.h) == perSet*prior.sets()
}

// Evidence returns the evidence under the shape as it is, for the factor f of n readings.
func (shape *Shape) Evidence(ctx context.Context, f *lsq.Factor, n float64, prior Prior) (Evidence, error) {
	s := shape.newSearch(f, n, prior)
	defer s.recycle()
	fit, err := s.fitAt(ctx, shape.h)
	if err != nil {
		return Evidence{}, err
	}
	return s.evidence(fit, offsetOf(f)), nil
}

// MaxEvidence returns the evidence at the posterior mode of h that Fisher scoring reaches from the shape.
func (shape *Shape) MaxEvidence(ctx context.Context, f *lsq.Factor, n float64, prior Prior) (Evidence, error) {
	s := shape.newSearch(f, n, prior)
	defer s.recycle()
	fit, err := s.fitAt(ctx, shape.h)
	if err == nil {
		fit, _, err = s.findMode(ctx, fit)
	}
	if err != nil {
		return Evidence{}, err
	}
	return s.evidence(fit, offsetOf(f)), nil
}

// newSearch prepares a search under the hyperprior of the shape.
func (shape *Shape) newSearch(f *lsq.Factor, n float64, prior Prior) hyperSearch {
	s := newHyperSearch(f, n, prior)
	s.hyperprior, s.loosenedAt = shape.hyperprior, shape.loosenedAt
	return s
}

// recycle hands the matrices of a finished search back for reuse.
func (s *hyperSearch) recycle() {
	s.stats.Gram.Recycle()
	s.factor.L.Recycle()
}

// evidence turns a fit into an Evidence, and recycles the fit. It adds offset back to the first coefficient.
func (s *hyperSearch) evidence(fit *ridgeFit, offset float64) Evidence {
	defer fit.recycle()
	shape := &Shape{hyperprior: s.hyperprior, h: fit.h, loosenedAt: s.loosenedAt}
	e := Evidence{Shape: shape, Coef: fit.coef, Sum: fit.noise * s.dof, Volume: fit.volume}
	e.Coef[0] += offset
	if fit.effective != nil {
		e.Effective, e.Upper = floats.Sum(fit.effective), fit.upper()
	}
	return e
}
