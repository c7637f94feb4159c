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

// Responses is the part of a field that its sources and its known initial state
// drive. The zero value is none.
type Responses struct {
	Known   *sources.Field   // to all that is known together, or nil
	Unknown []*sources.Field // to each source of unknown strength, at a strength of 1
	Names   []string         // of those
	sensors []bool           // which are offsets

	Histories []History

	Discretization
	space    *sources.Space
	ownModes bool    // it is the operator's modes
	Error    float64 // relative, as estimated by the last refinement
	Miss     float64 // the same, for the sampling
}

// Discretization says how finely the responses are computed.
type Discretization struct {
	Resolution int // modes on each axis if the operator has carriers, and otherwise its own modes
	Sampling   int // the fewest nodes on each axis; 0 leaves it to the basis
}

// Fields lists the responses, the known one last.
func (r *Responses) Fields() []*sources.Field {
	if r.Known == nil {
		return r.Unknown
	}
	return append(slices.Clone(r.Unknown), r.Known)
}

// Discretized returns the evolution with its responses so discretized, in a domain of so many dimensions.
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
	resolved.Miss = scan.miss
	return &resolved, err
}

// Migrated returns the discretization of a file from before the scan served reductions, which then
// sampled by themselves. It also reports whether the responses may now be more accurate than they were.
func (e *Evolution) Migrated(ctx context.Context, dim int, d Discretization) (_ Discretization, revised bool, err error) {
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

func (e *Evolution) respond(ctx context.Context, d Discretization) (Responses, error) {
	r := Responses{Discretization: d}
	space, ownModes, err := e.sourceSpace(ctx, d)
	if err != nil {
		return r, err
	}
	r.space, r.ownModes = space, ownModes
	// A known initial state is all that there is at first.
	knownStart, unknownStart := sources.Lifted, sources.Lifted
	if e.Initial != nil {
		knownStart, unknownStart = e.Initial, sources.Clean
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

// WithUnknown returns a sample from Retime, located in a basis, with the responses to the
// unknown sources as further covariates.
func (r *Responses) WithUnknown(ctx context.Context, pool parallel.Pool, s *design.Sample, b *modal.Basis) (*design.Sample, error) {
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
		// The readings may lie far from the boundary. Other fields have other units.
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
func (r *Responses) Subtract(ctx context.Context, pool parallel.Pool, s *design.Sample, b *modal.Basis) (*design.Sample, error) {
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
