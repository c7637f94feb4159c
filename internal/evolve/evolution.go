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

// Equation is the internal form of a pestr.Equation, which documents most of the fields. A plain operator is an
// Equation with no further terms.
type Equation struct {
	Operator modal.Operator
	Unsteady bool      // the operator's coefficients vary in time
	Theta    []float64 // the parameters from which a calibration's family built the equation, if any

	Initial        func(x []float64) float64                       // the known state at the origin; may be nil
	Rate           func(t float64) float64                         // a(t); nil means 1
	Sources        []Source                                        // f and the boundary data
	Reaction       func(u float64, x []float64, t float64) float64 // N; may be nil
	Breaks         []float64                                       // times at which a function jumps
	Modes          int                                             // of the responses or the reaction; 0 means chosen
	FullQuadrature bool                                            // evaluate N at every node, without DEIM

	HistoryTerms int // the number of cosines in each history; a fit sets it
}

// Source is a term of f, or the data on one side, whose strength may be unknown.
type Source struct {
	sources.Term
	Unknown bool // the term is multiplied by a fitted strength
	Sensor  bool // the strength is the constant error of a sensor that gives boundary data
	History bool // the strength is a function of time; Unknown is set too
}

// WithSensorOffsets returns the equation with an unknown constant error, as a further source, for each measured
// series of boundary data. A series that never changes is taken to be set, and not measured, and gets none.
func (e Equation) WithSensorOffsets() Equation {
	sources := slices.Clone(e.Sources)
	for _, s := range e.Sources {
		values := slices.DeleteFunc(slices.Clone(s.V), math.IsNaN)
		if !s.Side.Boundary() || s.Unknown || len(s.T) == 0 || len(slices.Compact(values)) < 2 {
			continue
		}
		// The true boundary value is the reading less the error, so the series of the offset is −1.
		offset := Source{Term: s.Term, Unknown: true, Sensor: true}
		offset.Name = "offset of " + s.Name
		offset.T, offset.V = []float64{slices.Min(s.T), slices.Max(s.T)}, []float64{-1, -1}
		sources = append(sources, offset)
	}
	e.Sources = sources
	return e
}

// Driven reports whether the equation has sources, a known initial state or a reaction.
func (e *Equation) Driven() bool { return e.Responds() || e.Reaction != nil }

// Responds reports whether the equation has Responses: whether it has sources or a known initial state.
func (e *Equation) Responds() bool { return len(e.Sources) > 0 || e.Initial != nil }

// Evolution is an equation over the time of a record. It is immutable: each step
// that prepares it returns a new one.
type Evolution struct {
	Equation
	Origin, End float64 // the times of the initial state and of the last reading
	Scale       float64 // multiplies the operator

	clock *sources.Clock // nil if the equation has no rate or breaks, and is not Driven
	scan  *scan          // filled in when first needed, and shared by all copies of the evolution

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
	if err := e.setTypicalHistories(); err != nil {
		return nil, err
	}
	rate, breaks := eq.Rate, eq.Breaks
	if forced := len(eq.Sources) > 0 || eq.Reaction != nil; forced && rate != nil {
		rate, breaks = sources.PositiveRate(rate, origin, end, breaks)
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

// Elapsed returns τ at time t. Scale does not multiply it. It is an error if a series or a history ends before t.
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

// Start returns the origin on the time axis of a sample from Retime: 0 if there is a clock, and otherwise Origin.
func (e *Evolution) Start() float64 {
	if e.clock == nil {
		return e.Origin
	}
	return 0
}

// Retime returns a copy of the sample whose times are τ, or the sample itself if there is no clock. The sample's
// First and Last must be set.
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

	// Readings that are weighted sums of the field have times at their nodes too.
	nodes := *s.Averages.Nodes
	nodes.Census = s.Census
	retimed, err := e.Retime(ctx, &nodes)
	clocked.Averages = s.Averages.On(retimed)
	return &clocked, err
}
