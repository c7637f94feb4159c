package evolve

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Signature is lists of numbers, each of one kind. Their order is part of the
// saved format.
type Signature [][]float64

// The lists. One for each response follows, then the clock at earlier times, and then
// any known initial state.
const (
	eigenvalues = iota
	clock       // at the last reading
	modes       // at the probe
	evolved     // the same, for modes with their own evolution
	reaction
	firstResponse
)

const lastLists = 2

// ErrOtherEquation is the error for an equation that does not match a signature.
var ErrOtherEquation = fault.New(fault.ErrOperator, "this is a different operator from the one that the readings "+
	"were fitted with; use the same domain, conditions, coefficients and sources")

// SpanSignature returns the signature that needs no readings: the eigenvalues.
func SpanSignature(span *modal.Span) Signature { return Signature{eigenvalues: span.Columns.Rates} }

// Signature returns the signature of an evolution in a span, at the places of a probe.
func (e *Evolution) Signature(span *modal.Span, probe kernel.Mat) (Signature, error) {
	end, err := e.Elapsed(context.Background(), e.End)
	if err != nil {
		return nil, err
	}
	var fields []*sources.Field
	for j, field := range e.Fields() {
		if e.TermOfHistory(j) <= 1 { // the response to a fast term may be mere rounding
			fields = append(fields, field)
		}
	}
	s := make(Signature, firstResponse+len(fields)+lastLists)
	s[eigenvalues] = span.Columns.Rates
	s[clock] = []float64{end}
	if s[len(s)-lastLists], err = clockAlong(e); err != nil {
		return nil, err
	}
	for i := range probe.Rows {
		x := probe.Row(i)
		if span.Basis.CheckPoint(x) != nil {
			return nil, ErrOtherEquation
		}
		if err := s.addModes(span, x, end); err != nil {
			return nil, err
		}
		// Each place is read at another time, and the reaction at another size.
		share := float64(i+1) / float64(probe.Rows)
		if e.Flow != nil {
			s[reaction] = append(s[reaction], e.Reaction(share*e.Flow.Size, x, e.Origin+share*(e.End-e.Origin)))
		}
		if e.Initial != nil {
			s[len(s)-1] = append(s[len(s)-1], e.Initial(x))
		}
		for j, field := range fields {
			response, err := field.At(x, share*end)
			if err != nil {
				return nil, err
			}
			s[firstResponse+j] = append(s[firstResponse+j], response)
		}
	}
	return s, nil
}

// clockAlong returns the clock at times through the record that are out of step with
// any period, since a seasonal rate may agree with a constant one at its end.
func clockAlong(e *Evolution) (readings []float64, err error) {
	const times = 16
	readings = make([]float64, times)
	for i := range readings {
		_, share := math.Modf(float64(i+1) * math.Phi)
		if readings[i], err = e.Elapsed(context.Background(), e.Origin+share*(e.End-e.Origin)); err != nil {
			return nil, err
		}
	}
	return readings, nil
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
	if err := add(modes, 0); err != nil || span.Basis.Evolve == nil && span.Basis.Relax == nil {
		return err
	}
	lambda := span.Eigenvalues()
	if err := add(evolved, min(end, 1/math.Abs(lambda[len(lambda)-1]))); err != nil {
		return err
	}
	return add(evolved, end)
}

// Verify returns ErrOtherEquation unless another signature, of a span, agrees with s: up to
// rounding, and to the error of numerical modes on another machine.
func (s Signature) Verify(other Signature, span *modal.Span) error {
	// In version 1 of the format, one empty list stood in place of the last ones.
	if n := len(s) - 1; n >= firstResponse && len(other) == n+lastLists && len(s[n]) == 0 && len(other[n+1]) == 0 {
		s, other = s[:n], other[:n]
	}
	if len(s) != len(other) {
		return ErrOtherEquation
	}
	for list, want := range s {
		if !agree(want, other[list], tolerance(list, span)) {
			return ErrOtherEquation
		}
	}
	return nil
}

// tolerance returns the relative difference that a list may show.
func tolerance(list int, span *modal.Span) float64 {
	const (
		exact, computed = 1e-8, 1e-5
		pausing         = 1e-6 // a clock for sources runs this much fast, at most, if its rate pauses
		loosest         = 0.02
	)
	// Rounding moves numerical modes by less than their own error. That of a mode is
	// about the root of that of its eigenvalue.
	lambda, own := span.Eigenvalues()[:span.Reach()], 0.0
	if span.Basis.Errors != nil && len(lambda) > 0 && span.Basis.Dim > 1 {
		own = slices.Max(span.Basis.Errors[:len(lambda)]) / max(floats.Norm(lambda, math.Inf(1)),
			span.Eigenvalues()[span.Basis.Len()-1])
	}
	switch list {
	case eigenvalues:
		return min(max(exact, own), loosest*loosest)
	case clock:
		return pausing
	}
	return min(max(computed, math.Sqrt(own)), loosest)
}

func agree(want, got []float64, tolerance float64) bool {
	inf := math.Inf(1)
	return len(want) == len(got) && floats.Distance(want, got, inf) <= tolerance*floats.Norm(want, inf)
}

// WithResponsesOf returns s with the responses of another signature, and how far those differ from its own.
func (s Signature) WithResponsesOf(other Signature) (_ Signature, change float64) {
	s = slices.Clone(s)
	for list := firstResponse; list < min(len(s)-lastLists, len(other)); list++ {
		if len(s[list]) == len(other[list]) {
			change, s[list] = max(change, relativeChange(s[list], other[list])), other[list]
		}
	}
	return s, change
}
