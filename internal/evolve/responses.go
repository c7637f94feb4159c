package evolve

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Responses is the part of a field that its sources and its known initial state drive. The zero value has no
// responses.
type Responses struct {
	Known   *sources.Field   // the response to the known sources and initial state together, or nil
	Unknown []*sources.Field // the response to each unknown source, or term of a history, at a strength of 1
	Names   []string         // the name of each of Unknown
	sensors []bool           // whether each of Unknown is the offset of a sensor

	Histories []History

	Discretization
	space         *sources.Space
	ownModes      bool    // the space is spanned by the operator's own modes
	Error         float64 // the relative error due to the resolution, as the last refinement estimated it
	SamplingError float64 // the relative error due to the sampling, as the scan estimated it
}

// Discretization says how finely the responses are computed.
type Discretization struct {
	Resolution int // modes on each axis of the carriers, or else the size of a reduction or of the own modes
	Sampling   int // the fewest quadrature nodes on each axis; 0 leaves their number to the basis
}

// Fields lists the responses, the known one last.
func (r *Responses) Fields() []*sources.Field {
	if r.Known == nil {
		return r.Unknown
	}
	return append(slices.Clone(r.Unknown), r.Known)
}

// Discretized returns the evolution with its responses computed at the discretization d. dim is the dimension of the
// domain.
func (e *Evolution) Discretized(ctx context.Context, dim int, d Discretization) (*Evolution, error) {
	scan, err := e.scanned(ctx, dim)
	if err != nil {
		return nil, err
	}
	resolved := *e
	if resolved.clock, err = e.clock.WithStops(ctx, scan.stops); err != nil {
		return nil, err
	}
	resolved.Responses, err = resolved.respond(ctx, d)
	resolved.SamplingError = scan.miss
	return &resolved, err
}

// Migrated updates the discretization d of a file in an older format, in which a reduction chose its own sampling
// instead of taking that of the scan. It also reports whether the responses may now be more accurate than they were
// when the file was saved.
func (e *Evolution) Migrated(
	ctx context.Context, dim int, d Discretization,
) (_ Discretization, revised bool, err error) {
	scan, err := e.scanned(ctx, dim)
	if err != nil {
		return d, false, err
	}
	now := Discretization{d.Resolution, scan.sampling}
	if reduction, err := e.reduction(ctx, now); reduction != nil || err != nil {
		return now, true, err
	}
	return d, scan.stops != nil || scan.sampling != d.Sampling, nil
}

// respond computes all the responses at the discretization d.
func (e *Evolution) respond(ctx context.Context, d Discretization) (Responses, error) {
	r := Responses{Discretization: d}
	space, ownModes, err := e.sourceSpace(ctx, d)
	if err != nil {
		return r, err
	}
	r.space, r.ownModes = space, ownModes

	// Without a known initial state, each response starts as its lifting. With one, the known response starts from that
	// state, and the others from zero.
	knownStart, unknownStart := sources.LiftedStart, sources.LiftedStart
	if e.Initial != nil {
		knownStart, unknownStart = e.Initial, sources.ZeroStart
	}
	var known []sources.Term
	for i, source := range e.Sources {
		term, err := source.Clean(e.clock)
		if err != nil {
			return r, err
		}
		if !source.Unknown {
			known = append(known, term)
			continue
		}
		terms := []sources.Term{term}
		if source.History && e.HistoryTerms > 0 {
			r.Histories = append(r.Histories, e.newHistory(i, len(r.Unknown), space, unknownStart))
			if terms, err = e.historyTerms(source.Term, e.historyBasisIn(space)); err != nil {
				return r, err
			}
		}
		fields, err := space.RespondToEach(ctx, e.clock, e.Scale, terms, unknownStart)
		if err != nil {
			return r, err
		}
		r.Unknown = append(r.Unknown, fields...)
		for _, term := range terms {
			r.Names, r.sensors = append(r.Names, term.Name), append(r.sensors, source.Sensor)
		}
	}
	if known != nil || e.Initial != nil {
		r.Known, err = space.Respond(ctx, e.clock, e.Scale, known, knownStart)
	}
	return r, err
}

// WithUnknown returns the sample with the responses to the unknown sources as further covariates, and with the
// offsets of sensors among them listed in its Offsets. The sample must come from Retime, and be located in the basis
// b.
func (r *Responses) WithUnknown(
	ctx context.Context, pool parallel.Pool, s *design.Sample, b *modal.Basis,
) (*design.Sample, error) {
	responses, err := sources.EachOn(ctx, pool, r.Unknown, s)
	if err != nil {
		return nil, err
	}
	for j, field := range r.Unknown {
		response := responses[j]
		s = s.WithCovariate(r.Names[j], response)
		if !r.sensors[j] || s.Offsets == nil {
			continue
		}
		sensor := design.Sensor{Covariate: len(s.Names) - 1, Reach: kernel.MaxAbs(response.Data)}
		// The readings may lie far from the boundary, so look for the largest effect across the domain too. That is skipped
		// if there are several fields, whose units differ.
		if nodes := b.SomeNodes(kernel.Mat{}); nodes.Rows > 0 && b.Fields == 0 {
			anywhere, err := field.On(ctx, parallel.Serial, &design.Sample{Sites: nodes, T: []float64{s.Last}})
			if err != nil {
				return nil, err
			}
			sensor.Reach = max(sensor.Reach, kernel.MaxAbs(anywhere.Data))
		}
		offsets := *s.Offsets
		offsets.Sensors = append(slices.Clone(offsets.Sensors), sensor)
		s.Offsets = &offsets
	}
	return s, nil
}

// Subtract returns what the sources leave for the modes to explain: the sample of
// WithUnknown, less the known response.
func (r *Responses) Subtract(
	ctx context.Context, pool parallel.Pool, s *design.Sample, b *modal.Basis,
) (*design.Sample, error) {
	s, err := r.WithUnknown(ctx, pool, s, b)
	if err != nil || r.Known == nil {
		return s, err
	}
	rest, err := r.Known.On(ctx, pool, s)
	if err != nil {
		return nil, err
	}
	for f := range rest.Rows {
		floats.SubTo(rest.Row(f), s.U().Row(f), rest.Row(f))
	}
	return s.WithU(rest), nil
}
