package semilinear

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// MaxReductionError is the largest ReductionError that the search allows before it rebuilds the reduction.
const MaxReductionError = 1e-3

// Search fits the initial amplitudes of a Flow to a sample by nonlinear least squares. It rebuilds the flow's
// reduction as the amplitudes move.
type Search struct {
	*Flow
	Pool   parallel.Pool
	Sample *design.Sample // with its times as τ, and with the Offset subtracted from its values
	Reduce bool           // use DEIM

	// Directions is the number of initial amplitudes whose derivatives the reduction must serve.
	Directions int

	// Iterations counts the linearizations of Levenberg–Marquardt, and Rebuilds the reductions built or inherited.
	Iterations, Rebuilds int
}

// Iterate is a candidate fit.
type Iterate struct {
	Alpha, Beta []float64      // the initial amplitudes of the modes, and the coefficients of the covariates
	Field       *sources.Field // the solution from Alpha
	Residuals   kernel.Mat     // in the shape of the sample's values
	RSS         float64        // the weighted sum of their squares
}

// Try solves the flow from alpha with the present reduction, and returns the iterate with its residuals.
func (s *Search) Try(ctx context.Context, alpha, beta []float64) (*Iterate, error) {
	it := &Iterate{Alpha: alpha, Beta: beta, Field: s.Run(alpha, 0)}
	var err error
	if it.Residuals, err = it.Field.On(ctx, s.Pool, s.Sample); err != nil {
		return nil, err
	}
	for r := range it.Residuals.Rows {
		row := it.Residuals.Row(r)
		floats.SubTo(row, s.Sample.U().Row(r), row)
		for j, b := range beta {
			kernel.Axpy(row, -b, s.Sample.Values[j].Row(r))
		}
		for c, v := range row {
			if s.Sample.Present(r, c) {
				it.RSS += s.Sample.Weight(r, c) * v * v
			}
		}
	}
	return it, nil
}

// Start is Try for the first iterate of a descent, and also makes the reduction accurate for it. The first reduction
// of all is built along the solution without the reaction.
func (s *Search) Start(ctx context.Context, alpha, beta []float64) (*Iterate, error) {
	if s.Reduce && s.Rebuilds == 0 {
		if err := s.rebuild(ctx, s.linearPath(alpha)); err != nil {
			return nil, err
		}
	}
	it, err := s.Try(ctx, alpha, beta)
	if err == nil {
		return s.rebuildIfInaccurate(ctx, it)
	}
	if s.Reduction == nil || ctx.Err() != nil {
		return nil, err
	}

	// Far from its snapshots the reduction may be what blows up, so try again with the full quadrature.
	reduced := s.Flow
	s.Flow = s.With(nil)
	if it, err = s.Try(ctx, alpha, beta); err != nil {
		s.Flow = reduced
		return nil, err
	}
	return s.rebuildUntilAccurate(ctx, it)
}

// Inherit takes over the reduction of a similar system in the same modes. Start rebuilds it if it is not accurate. A
// nil reduction turns DEIM off.
func (s *Search) Inherit(r *Reduction) {
	s.Flow = s.With(r)
	s.Reduce = s.Reduce && r != nil
	s.Rebuilds++
}

// linearPath returns the solution from alpha without the reaction: aⱼ(τ) = αⱼ·e^(−λⱼτ).
func (s *Search) linearPath(alpha []float64) path {
	return func(tau float64) ([]float64, error) {
		a := slices.Clone(alpha)
		for j := range a {
			a[j] *= math.Exp(-s.rates[j] * tau)
		}
		return a, nil
	}
}

// rebuild replaces the reduction by one whose snapshots lie along a path.
func (s *Search) rebuild(ctx context.Context, along path) error {
	flow, err := s.reduce(ctx, along, s.Sample.Last, s.Directions)
	if err != nil {
		return err
	}
	s.Flow = flow
	s.Rebuilds++
	return nil
}

// Widen makes the reduction serve the derivatives by k initial amplitudes, and returns the iterate evaluated with it.
func (s *Search) Widen(ctx context.Context, it *Iterate, k int) (*Iterate, error) {
	if k <= s.Directions {
		return it, nil
	}
	s.Directions = k
	if !s.Reduce {
		return it, nil
	}
	return s.rebuildUntilAccurate(ctx, it)
}

// reductionAccurate reports whether the error of the reduction along the iterate is within MaxReductionError.
func (s *Search) reductionAccurate(ctx context.Context, it *Iterate) (bool, error) {
	miss, err := s.ReductionError(ctx, it.Field, s.Sample.Last)
	return miss <= MaxReductionError, err
}

// rebuildIfInaccurate returns the iterate as it is if the reduction is accurate along it, and otherwise calls
// rebuildUntilAccurate.
func (s *Search) rebuildIfInaccurate(ctx context.Context, it *Iterate) (*Iterate, error) {
	if ok, err := s.reductionAccurate(ctx, it); ok || err != nil {
		return it, err
	}
	return s.rebuildUntilAccurate(ctx, it)
}

// rebuildUntilAccurate rebuilds the reduction along the iterate's solution, and evaluates the iterate again. That
// changes the solution a little, so it repeats until the reduction is accurate. Failing that, it falls back on the
// full quadrature.
func (s *Search) rebuildUntilAccurate(ctx context.Context, it *Iterate) (*Iterate, error) {
	const maxRebuilds = 4 // one or two are usual
	for range maxRebuilds {
		field := it.Field
		along := func(tau float64) ([]float64, error) {
			a, err := field.Amplitudes(ctx, []float64{tau})
			return a.Data, err
		}
		if err := s.rebuild(ctx, along); err != nil {
			return nil, err
		}
		next, err := s.Try(ctx, it.Alpha, it.Beta)
		if err != nil {
			break
		}
		it = next
		if ok, err := s.reductionAccurate(ctx, it); ok || err != nil {
			return it, err
		}
	}
	s.Flow = s.With(nil)
	return s.Try(ctx, it.Alpha, it.Beta)
}

// Linearize returns the Gauss–Newton problem at the iterate: the regression of its residuals on the derivatives of
// the solution by the initial amplitudes, and on the covariates.
func (s *Search) Linearize(ctx context.Context, it *Iterate) *design.LeastSquares {
	return &design.LeastSquares{
		Sample:  s.Sample.WithU(it.Residuals),
		Columns: modal.NewColumns(s.Tangent(ctx, it.Alpha, len(it.Alpha)), nil),
		Pool:    s.Pool,
		Scale:   s.Scale,
	}
}
