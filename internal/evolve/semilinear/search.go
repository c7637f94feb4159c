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

// MaxReductionError is what the search allows before it rebuilds the reduction.
const MaxReductionError = 1e-3

// Search fits initial amplitudes to a sample, and keeps the flow's reduction in
// step with them.
type Search struct {
	*Flow
	Pool   parallel.Pool
	Sample *design.Sample // by the clock, less the offset
	Reduce bool           // use DEIM

	// Directions is how many initial amplitudes the reduction must allow for.
	Directions int

	Iterations, Rebuilds int
}

// Iterate is a candidate fit.
type Iterate struct {
	Alpha, Beta []float64 // for the modes, and for the covariates
	Field       *sources.Field
	Residuals   kernel.Mat
	RSS         float64
}

// Try evaluates a candidate.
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

// Start evaluates a candidate with a reduction that suits it. It builds the first
// along the linear solution.
func (s *Search) Start(ctx context.Context, alpha, beta []float64) (*Iterate, error) {
	if s.Reduce && s.Rebuilds == 0 {
		if err := s.rebuild(ctx, s.linearPath(alpha)); err != nil {
			return nil, err
		}
	}
	it, err := s.Try(ctx, alpha, beta)
	if err == nil {
		return s.refresh(ctx, it)
	}
	if s.Reduction == nil || ctx.Err() != nil {
		return nil, err
	}

	// Far from its snapshots the reduction may be what blows up.
	reduced := s.Flow
	s.Flow = s.With(nil)
	if it, err = s.Try(ctx, alpha, beta); err != nil {
		s.Flow = reduced
		return nil, err
	}
	return s.renew(ctx, it)
}

// Inherit takes the reduction of a like system in the same modes, which may be nil. Start
// renews it if it does not suit.
func (s *Search) Inherit(r *Reduction) {
	s.Flow = s.With(r)
	s.Reduce = s.Reduce && r != nil
	s.Rebuilds++
}

func (s *Search) linearPath(alpha []float64) path {
	return func(tau float64) ([]float64, error) {
		a := slices.Clone(alpha)
		for j := range a {
			a[j] *= math.Exp(-s.rates[j] * tau)
		}
		return a, nil
	}
}

func (s *Search) rebuild(ctx context.Context, along path) error {
	flow, err := s.reduce(ctx, along, s.Sample.Last, s.Directions)
	if err != nil {
		return err
	}
	s.Flow = flow
	s.Rebuilds++
	return nil
}

// Widen makes the reduction allow for k initial amplitudes.
func (s *Search) Widen(ctx context.Context, it *Iterate, k int) (*Iterate, error) {
	if k <= s.Directions {
		return it, nil
	}
	s.Directions = k
	if !s.Reduce {
		return it, nil
	}
	return s.renew(ctx, it)
}

// suits reports whether the iterate lies in the range of the reduction.
func (s *Search) suits(ctx context.Context, it *Iterate) (bool, error) {
	miss, err := s.ReductionError(ctx, it.Field, s.Sample.Last)
	return miss <= MaxReductionError, err
}

// refresh renews the reduction unless it suits the iterate.
func (s *Search) refresh(ctx context.Context, it *Iterate) (*Iterate, error) {
	if suits, err := s.suits(ctx, it); suits || err != nil {
		return it, err
	}
	return s.renew(ctx, it)
}

// renew rebuilds the reduction along the iterate, which that moves a little,
// until the two agree. Failing that, it falls back on the full quadrature.
func (s *Search) renew(ctx context.Context, it *Iterate) (*Iterate, error) {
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
		if suits, err := s.suits(ctx, it); suits || err != nil {
			return it, err
		}
	}
	s.Flow = s.With(nil)
	return s.Try(ctx, it.Alpha, it.Beta)
}

// Linearize returns the least-squares problem for a change of the iterate.
func (s *Search) Linearize(ctx context.Context, it *Iterate) *design.Problem {
	return &design.Problem{
		Sample:  s.Sample.WithU(it.Residuals),
		Columns: modal.NewColumns(s.Tangent(ctx, it.Alpha, len(it.Alpha)), nil),
		Pool:    s.Pool,
		Scale:   s.Scale,
	}
}
