// Package evolve is the stage that says what each mode becomes, and what is known
// of the field besides: a clock, the responses to sources and to a known
// initial state, and a reaction.
//
// Before a fit, an [Evolution] turns readings into a linear problem in the modes.
// After it, it turns coefficients into a [Solution]. Each part of that is a
// [Field], so a new kind of evolution is a new Field.
package evolve

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/evolve/semilinear"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Equation is a pestr.Equation, or a plain operator with none of the rest.
type Equation struct {
	Operator modal.Operator
	Unsteady bool      // its coefficients vary in time
	Theta    []float64 // the argument of the family that it came from, if any

	Initial        func(x []float64) float64
	Rate           func(t float64) float64
	Sources        []Source
	Reaction       func(u float64, x []float64, t float64) float64
	Breaks         []float64
	Modes          int
	FullQuadrature bool

	HistoryTerms int // of each source with a History; a fit sets it
}

// Source is a term of the equation, whose strength may be unknown.
type Source struct {
	sources.Term
	Unknown bool
	Sensor  bool // its strength is the offset of a sensor
	History bool // its strength is a function of time; it is Unknown too
}

// WithSensorOffsets returns the equation with an unknown constant error in each
// measured series of boundary data. One that never changes is not a measurement.
func (e Equation) WithSensorOffsets() Equation {
	sources := slices.Clone(e.Sources)
	for _, s := range e.Sources {
		values := slices.DeleteFunc(slices.Clone(s.V), math.IsNaN)
		if !s.Side.Boundary() || s.Unknown || len(s.T) == 0 || len(slices.Compact(values)) < 2 {
			continue
		}
		// The boundary is at the reading less the error.
		offset := Source{Term: s.Term, Unknown: true, Sensor: true}
		offset.Name = "offset of " + s.Name
		offset.T, offset.V = []float64{slices.Min(s.T), slices.Max(s.T)}, []float64{-1, -1}
		sources = append(sources, offset)
	}
	e.Sources = sources
	return e
}

// Driven reports whether the field is more than its decaying modes.
func (e *Equation) Driven() bool { return e.Responds() || e.Reaction != nil }

// Responds reports whether the equation has Responses.
func (e *Equation) Responds() bool { return len(e.Sources) > 0 || e.Initial != nil }

// Evolution is an equation over the time of a record. It is immutable: each step
// that prepares it returns a new one.
type Evolution struct {
	Equation
	Origin, End float64 // the times of the initial state and of the last reading
	Scale       float64 // multiplies the operator

	clock *sources.Clock // nil if the modes only decay, in plain time
	scan  *scan

	// Resolve sets Responses, and React sets Flow.
	Responses
	Flow *semilinear.Flow
}

// New returns the evolution from origin to end, at a scale of 1.
func New(ctx context.Context, eq Equation, origin, end float64) (*Evolution, error) {
	e := &Evolution{Equation: eq, Origin: origin, End: end, Scale: 1, scan: new(scan)}
	if eq.Rate == nil && eq.Breaks == nil && !eq.Driven() {
		return e, nil
	}
	if err := e.giveTypicalHistories(); err != nil {
		return nil, err
	}
	rate, breaks := eq.Rate, eq.Breaks
	if forced := len(eq.Sources) > 0 || eq.Reaction != nil; forced && rate != nil {
		rate, breaks = sources.Unpaused(rate, origin, end, breaks)
	}
	var err error
	e.clock, err = sources.NewClock(ctx, origin, end, rate, breaks)
	return e, err
}

// Scaled returns the evolution with the operator multiplied by factor. It keeps
// the discretization of the responses and of the reaction, if there is one yet.
func (e *Evolution) Scaled(ctx context.Context, factor float64) (*Evolution, error) {
	scaled := *e
	scaled.Scale *= factor
	if e.Resolution > 0 {
		var err error
		if scaled.Responses, err = scaled.respond(ctx, e.Discretization); err != nil {
			return nil, err
		}
	}
	if e.Flow != nil {
		eq := e.Flow.Equation
		eq.Scale = scaled.Scale
		eq.Offset = scaled.Known
		scaled.Flow = semilinear.NewFlow(eq).With(e.Flow.Reduction)
	}
	return &scaled, nil
}

// Elapsed returns τ, the time from Origin by the clock. Scale does not multiply it.
func (e *Evolution) Elapsed(ctx context.Context, t float64) (float64, error) {
	if e.clock == nil {
		return t - e.Origin, nil
	}
	if err := e.CheckHorizon(t); err != nil {
		return 0, err
	}
	for _, field := range e.Fields() {
		if err := field.Covers(t); err != nil {
			return 0, err
		}
	}
	return e.clock.Elapsed(ctx, t)
}

// Start returns what Origin is in a sample from Retime.
func (e *Evolution) Start() float64 {
	if e.clock == nil {
		return e.Origin
	}
	return 0
}

// Retime returns the sample with its times by the clock. Its First and Last must
// be set.
func (e *Evolution) Retime(ctx context.Context, s *design.Sample) (*design.Sample, error) {
	if e.clock == nil {
		return s, nil
	}
	clocked := *s
	var err error
	if clocked.Last, err = e.Elapsed(ctx, s.Last); err != nil {
		return nil, err
	}
	if clocked.First, err = e.clock.Elapsed(ctx, max(s.First, e.Origin)); err != nil {
		return nil, err
	}
	clocked.T = make([]float64, len(s.T))
	for i, t := range s.T {
		// Later times have no readings, and the clock need not run that far.
		if clocked.T[i], err = e.clock.Elapsed(ctx, min(t, s.Last)); err != nil {
			return nil, err
		}
	}
	if s.Averages == nil {
		return &clocked, nil
	}
	nodes := *s.Averages.Nodes
	nodes.Census = s.Census
	retimed, err := e.Retime(ctx, &nodes)
	clocked.Averages = s.Averages.On(retimed)
	return &clocked, err
}
