// Package signature tells equations apart by what they do, since they hold
// functions and can be neither compared nor saved. Package store keeps a signature
// in each file, and package stream compares two before it merges.
package signature

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/modal"
)

// Signature is lists of numbers, each of one kind. Their order is part of the
// saved format.
type Signature [][]float64

// The lists. One for each response follows, and then an empty one.
const (
	eigenvalues = iota
	clock       // at the last reading
	modes       // at the probe
	evolved     // the same, for modes with their own evolution
	reaction
	firstResponse
)

// ErrOther is the error for an equation that does not match a signature.
var ErrOther = fault.New(fault.ErrOperator, "this is a different operator from the one that the readings "+
	"were fitted with; use the same domain, conditions, coefficients and sources")

// OfSpan returns the signature that needs no readings: the eigenvalues.
func OfSpan(span *modal.Span) Signature { return Signature{eigenvalues: span.Columns.Rates} }

// Of returns the signature of an evolution in a span, at the places of a probe.
func Of(e *evolve.Evolution, span *modal.Span, probe kernel.Mat) (Signature, error) {
	end, err := e.Elapsed(context.Background(), e.End)
	if err != nil {
		return nil, err
	}
	s := make(Signature, firstResponse+len(e.Fields())+1)
	s[eigenvalues] = span.Columns.Rates
	s[clock] = []float64{end}
	for i := range probe.Rows {
		x := probe.Row(i)
		if span.Basis.CheckPoint(x) != nil {
			return nil, ErrOther
		}
		if err := s.addModes(span, x, end); err != nil {
			return nil, err
		}
		// Each place is read at another time, and the reaction at another size.
		share := float64(i+1) / float64(probe.Rows)
		if e.Flow != nil {
			s[reaction] = append(s[reaction], e.Reaction(share*e.Flow.Size, x, e.Origin+share*(e.End-e.Origin)))
		}
		for j, field := range e.Fields() {
			response, err := field.At(x, share*end)
			if err != nil {
				return nil, err
			}
			s[firstResponse+j] = append(s[firstResponse+j], response)
		}
	}
	return s, nil
}

// addModes adds the modes at x. If they have their own evolution, it adds them
// also as they are when the fastest has begun to decay, and at the end.
func (s Signature) addModes(span *modal.Span, x []float64, end float64) error {
	const mostColumns = 256 // enough to tell, and keeps a file small
	add := func(list int, elapsed float64) error {
		row, err := span.Row(x, elapsed)
		s[list] = append(s[list], row[:min(len(row), mostColumns)]...)
		return err
	}
	if err := add(modes, 0); err != nil || span.Basis.Evolve == nil {
		return err
	}
	lambda := span.Eigenvalues()
	if err := add(evolved, min(end, 1/math.Abs(lambda[len(lambda)-1]))); err != nil {
		return err
	}
	return add(evolved, end)
}

// Verify returns ErrOther unless the signatures agree, up to rounding and to the
// error of numerical modes on another machine.
func (s Signature) Verify(other Signature) error {
	const exact, numerical = 1e-8, 1e-5
	if len(s) != len(other) {
		return ErrOther
	}
	for list, want := range s {
		tolerance := numerical
		if list == eigenvalues || list == clock {
			tolerance = exact
		}
		if !agree(want, other[list], tolerance) {
			return ErrOther
		}
	}
	return nil
}

func agree(want, got []float64, tolerance float64) bool {
	inf := math.Inf(1)
	return len(want) == len(got) && floats.Distance(want, got, inf) <= tolerance*floats.Norm(want, inf)
}
