package shrink

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Shape is a belief, and hyperparameters under it.
type Shape struct {
	belief belief
	h      []float64
	before []float64 // h when the static columns were loosened; nil if they are not
}

// Loosened returns the shape under which the static columns are all but free. Each has a fixed variance, far above
// what this shape gives it and its evolving twin together.
func (shape *Shape) Loosened() *Shape {
	return &Shape{belief: shape.belief, h: shape.h, before: shape.h}
}

// loosen gives the static columns of a state those variances.
func (s *search) loosen(st *state) {
	const factor = 100
	logV, _ := s.logVariances(s.before)
	for j, static := range s.Static {
		if static && s.Excess[j] > 0 {
			st.logV[j] = math.Log(factor) + floats.LogSumExp(logV[j-1:j+1])
			st.jacobian.ColRange(j, j+1).Zero()
		}
	}
}

// Evidence is the marginal likelihood under one shape, for a search over other things too. Its deviance is
// dof·log(Sum) + Volume.
type Evidence struct {
	Shape  *Shape
	Coef   []float64
	Sum    float64 // RSS + αᵀV⁻¹α
	Volume float64 // log det(ZᵀZ + V⁻¹) + log det V, and the hyperprior

	// These are zero if the shape was held.
	Effective float64 // coefficients of the columns
	Upper     Share
}

// Learn returns the evidence under the most probable shape. The arguments are those of Fit.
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

// Evidence returns that under the shape, or if it climbs, under the nearest peak of its belief.
func (shape *Shape) Evidence(ctx context.Context, f *lsq.Factor, n float64, prior Prior, climbs bool) (Evidence, error) {
	s := newSearch(ctx, f, n, prior)
	s.belief, s.before = shape.belief, shape.before
	defer s.factor.L.Recycle()
	defer s.stats.Gram.Recycle()
	st, err := s.at(shape.h)
	if err == nil && climbs {
		st, _, err = s.mode(st)
	}
	if err != nil {
		return Evidence{}, err
	}
	return s.evidence(st, offsetOf(f)), nil
}

// evidence turns a state of the search into an Evidence, and uses it up. The offset was taken from the first coefficient.
func (s *search) evidence(st *state, offset float64) Evidence {
	defer st.recycle()
	shape := &Shape{belief: s.belief, h: st.h, before: s.before}
	e := Evidence{Shape: shape, Coef: st.coef, Sum: st.noise * s.dof, Volume: st.volume}
	e.Coef[0] += offset
	if st.learned != nil {
		e.Effective, e.Upper = floats.Sum(st.learned), st.upper()
	}
	return e
}
