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

// A Signature is a fingerprint of an equation, which is saved with a model, so that loading it with another equation
// can be refused. It is a sequence of lists of numbers, each of one kind. Their order is part of the saved format.
type Signature [][]float64

// The indices of the lists in a Signature. The probe is a few places that are saved with it.
const (
	eigenvalues   = iota // the rates of the span's columns
	clock                // τ at the last reading
	modes                // the modes at the probe
	evolved              // the modes at the probe at later times, if they do not simply decay
	reaction             // the reaction at the probe
	firstResponse        // the first response at the probe; each further response has the next list
)

// lastLists is the number of lists after the responses: τ at times through the record, and any known initial state at
// the probe.
const lastLists = 2

// ErrOtherEquation is the error for an equation that does not match a signature.
var ErrOtherEquation = fault.New(fault.ErrOperator, "this is a different operator from the one that the readings "+
	"were fitted with; use the same domain, conditions, coefficients and sources")

// SpanSignature returns a signature of only the eigenvalues of a span, which needs no readings.
func SpanSignature(span *modal.Span) Signature { return Signature{eigenvalues: span.Columns.Rates} }

// Signature returns the signature of an evolution in a span, at the places of a probe.
func (e *Evolution) Signature(span *modal.Span, probe kernel.Mat) (Signature, error) {
	end, err := e.Elapsed(context.Background(), e.End)
	if err != nil {
		return nil, err
	}
	var fields []*sources.Field
	for j, field := range e.Fields() {
		if e.TermOfHistory(j) <= 1 { // skip the later terms of a history, whose responses may be rounding error
			fields = append(fields, field)
		}
	}
	s := make(Signature, firstResponse+len(fields)+lastLists)
	s[eigenvalues] = span.Columns.Rates
	s[clock] = []float64{end}
	if s[len(s)-lastLists], err = clockReadings(e); err != nil {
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
		// Each place of the probe gets a different time, and a different value of u for the reaction.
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

// clockReadings returns τ at times spread through the record by the golden ratio, so that they are out of step with
// any period. A seasonal rate may agree with a constant rate at the end of the record alone.
func clockReadings(e *Evolution) (readings []float64, err error) {
	const times = 16 // part of the saved format
	readings = make([]float64, times)
	for i := range readings {
		_, share := math.Modf(float64(i+1) * math.Phi)
		if readings[i], err = e.Elapsed(context.Background(), e.Origin+share*(e.End-e.Origin)); err != nil {
			return nil, err
		}
	}
	return readings, nil
}

// addModes appends the modes at x to their list. If they do not simply decay, it also appends their values after one
// lifetime of the fastest mode, and at the clock time end.
func (s Signature) addModes(span *modal.Span, x []float64, end float64) error {
	const mostColumns = 256 // enough to tell operators apart, and keeps a file small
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

// Verify returns ErrOtherEquation unless other, which was computed in the given span, agrees with s. It allows for
// rounding, and for the error with which another computer reproduces numerical modes.
func (s Signature) Verify(other Signature, span *modal.Span) error {
	// In version 1 of the format, one empty list stood in place of the last two.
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

// tolerance returns the relative difference that is allowed in the list with the given index.
func tolerance(list int, span *modal.Span) float64 {
	const (
		exact      = 1e-8 // the least tolerance for eigenvalues
		computed   = 1e-5 // the least tolerance for values of modes and responses
		clockError = 1e-6 // covers the floor that sources.PositiveRate adds to a rate that pauses
		loosest    = 0.02 // the greatest tolerance for values; its square is the greatest for eigenvalues
	)

	// Rounding moves numerical modes by less than their discretization error. eigenvalueError is the relative error of the
	// eigenvalues, and the error of a mode's values is about its square root.
	lambda, eigenvalueError := span.Eigenvalues()[:span.Reach()], 0.0
	if span.Basis.Errors != nil && len(lambda) > 0 && span.Basis.Dim > 1 {
		eigenvalueError = slices.Max(span.Basis.Errors[:len(lambda)]) / max(floats.Norm(lambda, math.Inf(1)),
			span.Eigenvalues()[span.Basis.Len()-1])
	}
	switch list {
	case eigenvalues:
		return min(max(exact, eigenvalueError), loosest*loosest)
	case clock:
		return clockError
	}
	return min(max(computed, math.Sqrt(eigenvalueError)), loosest)
}

// agree reports whether two lists have the same length, and max|want − got| ≤ tolerance·max|want|.
func agree(want, got []float64, tolerance float64) bool {
	inf := math.Inf(1)
	return len(want) == len(got) && floats.Distance(want, got, inf) <= tolerance*floats.Norm(want, inf)
}

// WithResponsesOf returns a copy of s whose lists of responses come from other, and the largest relative change in
// those lists.
func (s Signature) WithResponsesOf(other Signature) (_ Signature, change float64) {
	s = slices.Clone(s)
	for list := firstResponse; list < min(len(s)-lastLists, len(other)); list++ {
		if len(s[list]) == len(other[list]) {
			change, s[list] = max(change, relativeChange(s[list], other[list])), other[list]
		}
	}
	return s, change
}
