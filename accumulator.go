package pestr

import (
	"cmp"
	"context"
	"io"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit/store"
	"github.com/pestr/pestr/internal/fit/stream"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Accumulator reduces any number of readings, a batch at a time, to O(K²) numbers
// from which it can fit at any moment. It is safe for concurrent use. Make one
// with [Regressor.NewAccumulator] or [LoadAccumulator].
//
// A batch costs up to O(K³) besides its rows, so let it have a few times K rows
// or more.
type Accumulator struct{ stream *stream.Accumulator }

// newAccumulator wraps the result of a constructor of the internal accumulator.
func newAccumulator(s *stream.Accumulator, err error) (*Accumulator, error) {
	if err != nil {
		return nil, err
	}
	return &Accumulator{s}, nil
}

// check returns an error unless a came from NewAccumulator or LoadAccumulator.
func (a *Accumulator) check() error {
	if a == nil || a.stream == nil {
		return fault.New(ErrSetting, "the Accumulator is nil or zero; make one with Regressor.NewAccumulator")
	}
	return nil
}

// NewAccumulator returns an empty accumulator for up to k modes. It ignores
// r.Select, and the operator must have no Reaction.
func (r Regressor) NewAccumulator(ctx context.Context, k int) (*Accumulator, error) {
	settings, err := r.settings()
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(r.checkOnePass("an Accumulator"), modal.CheckCutoff("k", k, 1)); err != nil {
		return nil, err
	}
	equation, err := r.adaptEquation(r.Operator)
	if err != nil {
		return nil, err
	}
	return newAccumulator(stream.New(ctx, settings, equation, k))
}

// N returns the number of readings so far, counted as by [Model.N].
func (a *Accumulator) N() float64 {
	if a.check() != nil {
		return 0
	}
	return a.stream.N()
}

// Add takes in a batch, in any layout. Every batch must have the same covariates.
// If it returns an error, the accumulator is unchanged.
func (a *Accumulator) Add(ctx context.Context, data Data) error {
	if err := a.check(); err != nil {
		return err
	}
	batch, err := adaptData(data)
	if err != nil {
		return err
	}
	return exportError(a.stream.Add(ctx, batch))
}

// Merge adds the readings of other, which is unchanged. Both must have the same
// operator, Origin, number of modes and setting of Static.
func (a *Accumulator) Merge(ctx context.Context, other *Accumulator) error {
	if err := cmp.Or(a.check(), other.check()); err != nil {
		return err
	}
	return a.stream.Merge(ctx, other.stream)
}

// Fit fits the readings so far, with any selector; nil means the default of [Regressor.Select].
// The selector sees only the accumulator's modes.
func (a *Accumulator) Fit(ctx context.Context, selector Selector) (*Model, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	adapted, err := adaptSelector(selector, a.stream.Equation)
	if err != nil {
		return nil, err
	}
	return newModel(a.stream.Fit(ctx, adapted))
}

// Save writes the accumulator, for [LoadAccumulator]. The format has a version
// and a checksum, and is the same on every machine.
func (a *Accumulator) Save(w io.Writer) error {
	if err := a.check(); err != nil {
		return err
	}
	return store.SaveAccumulator(w, a.stream)
}

// LoadAccumulator reads what [Accumulator.Save] wrote. op must be the operator
// that the accumulator was made with; anything else is an [ErrOperator].
func LoadAccumulator(ctx context.Context, r io.Reader, op Operator) (*Accumulator, error) {
	equation := func(saved store.Request) (evolve.Equation, error) {
		return Regressor{Origin: saved.Origin}.adaptEquation(op)
	}
	return newAccumulator(store.LoadAccumulator(ctx, r, equation))
}
