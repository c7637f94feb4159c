package evolve

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Responses is the part of a field that its sources and its known initial state
// drive. The zero value is none.
type Responses struct {
	Known   *sources.Field   // to all that is known together, or nil
	Unknown []*sources.Field // to each source of unknown strength, at a strength of 1
	Names   []string         // of those
	sensors []bool           // which are offsets

	Discretization
	Error float64 // relative, as estimated by the last refinement
	Miss  float64 // the same, for the sampling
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

// Discretized returns the evolution with its responses so discretized.
func (e *Evolution) Discretized(ctx context.Context, d Discretization) (*Evolution, error) {
	resolved := *e
	var err error
	resolved.Responses, err = e.respond(ctx, d)
	return &resolved, err
}

func (e *Evolution) respond(ctx context.Context, d Discretization) (Responses, error) {
	r := Responses{Discretization: d}
	space, err := e.sourceSpace(ctx, d)
	if err != nil {
		return r, err
	}
	// A known initial state is all that there is at first.
	knownStart, unknownStart := sources.Lifted, sources.Lifted
	if e.Initial != nil {
		knownStart, unknownStart = e.Initial, sources.Clean
	}
	var known []sources.Term
	for _, source := range e.Sources {
		term, err := source.Clean(e.clock)
		if err != nil {
			return r, err
		}
		if !source.Unknown {
			known = append(known, term)
			continue
		}
		field, err := space.Respond(ctx, e.clock, e.Scale, []sources.Term{term}, unknownStart)
		if err != nil {
			return r, err
		}
		r.Unknown = append(r.Unknown, field)
		r.Names = append(r.Names, term.Name)
		r.sensors = append(r.sensors, source.Sensor)
	}
	if known != nil || e.Initial != nil {
		r.Known, err = space.Respond(ctx, e.clock, e.Scale, known, knownStart)
	}
	return r, err
}

// Resolve returns the evolution with its responses, refined until they settle at
// some of the places and times of a sample from Retime. It tries at most so many
// resolutions.
func (e *Evolution) Resolve(ctx context.Context, s *design.Sample, most int) (*Evolution, error) {
	if !e.Responds() {
		return e, nil
	}
	scan := e.scanned(ctx, s.Dim())
	if scan.err != nil {
		return nil, scan.err
	}
	ladder, err := e.ladder(ctx, s.Dim())
	if err != nil {
		return nil, err
	}
	const probePlaces, probeTimes = 40, 24 // enough to meet the worst of the error, at little cost
	probe := s.Probe(probePlaces, probeTimes)
	if e.Initial != nil { // its jumps are sharpest at first
		probe.T = append(probe.T, firstPositive(s.T))
	}
	var (
		resolved *Evolution
		coarser  []kernel.Mat
	)
	for _, resolution := range ladder[:min(most, len(ladder))] {
		if resolved, err = e.Discretized(ctx, Discretization{resolution, scan.sampling}); err != nil {
			return nil, err
		}
		resolved.Miss = scan.miss
		values, err := resolved.sample(ctx, probe)
		if err != nil {
			return nil, err
		}
		if coarser != nil {
			resolved.Error = largestChange(coarser, values)
			if resolved.Error <= e.tolerance(s.Dim()) {
				break
			}
		}
		coarser = values
	}
	return resolved, nil
}

// firstPositive returns the least of the times above zero, or zero.
func firstPositive(times []float64) (first float64) {
	for _, t := range times {
		if t > 0 && (first == 0 || t < first) {
			first = t
		}
	}
	return first
}

// leastCarrier is the lowest resolution of a carrier.
const leastCarrier = 4

// carrierLadders has, for one, two, and more dimensions, the resolutions to try.
// Each is half as fine again as the last, and ends at a few thousand modes in all,
// or in one dimension where its eigenproblem gets slow.
var carrierLadders = [][]int{{24, 36, 54, 80, 120, 180, 270}, {14, 20, 30, 44, 66}, {8, 12, 18, 26}}

// ladder returns the resolutions to try. If the caller fixed one, a coarser one
// precedes it, to measure its error.
func (e *Evolution) ladder(ctx context.Context, dim int) ([]int, error) {
	const ownModes = 400 // over the dimension, since their quadrature grows with it
	if reduced, err := e.reduces(ctx, dim); reduced || err != nil {
		return e.reductionLadder(dim), err
	}
	carriers, err := e.scanCarriers(ctx)
	switch capped := min(dim, len(carrierLadders)); {
	case err != nil:
		return nil, err
	case carriers == nil:
		modes := cmp.Or(e.Modes, ownModes/capped)
		return []int{(modes + 1) / 2, modes}, nil
	case e.Modes == 0:
		return carrierLadders[capped-1], nil
	}
	perAxis := int(math.Round(math.Pow(float64(e.Modes), 1/float64(dim))))
	perAxis = max(perAxis, leastCarrier*3/2)
	return []int{perAxis * 2 / 3, perAxis}, nil
}

// reductionLadder is ladder for an operator that has a reduction.
func (e *Evolution) reductionLadder(dim int) []int {
	switch {
	case e.Modes > 0:
		return []int{(e.Modes + 1) / 2, e.Modes}
	case dim == 1:
		return carrierLadders[0]
	}
	return []int{24, 48, 96, 192} // each is an eigenproblem on a mesh, and the last takes seconds
}

// tolerance is the relative change at which the responses count as settled.
func (e *Evolution) tolerance(dim int) float64 {
	const (
		smooth = 3e-7 // leaves six digits
		rough  = 1e-5 // a series has a kink at every reading, which slows convergence, as a rough shape does
		meshed = 1e-4 // what the modes of a mesh have
	)
	if _, reduced := e.scan.spaces.Load(e.reductionLadder(dim)[0]); reduced && dim > 1 {
		return meshed
	}
	if e.scan.sampling > 0 || slices.ContainsFunc(e.Sources, func(s Source) bool { return s.V != nil }) {
		return rough
	}
	return smooth
}

// sample returns each response at a probe.
func (r *Responses) sample(ctx context.Context, probe *design.Sample) ([]kernel.Mat, error) {
	var all []kernel.Mat
	for _, field := range r.Fields() {
		values, err := field.On(ctx, parallel.Serial, probe)
		if err != nil {
			return nil, err
		}
		all = append(all, values)
	}
	return all, nil
}

// largestChange compares matrices in pairs, each relative to its largest element.
func largestChange(before, after []kernel.Mat) float64 {
	largest := 0.0
	for i, v := range after {
		largest = max(largest, relativeChange(before[i].Data, v.Data))
	}
	return largest
}

// WithUnknown returns a located sample from Retime with the responses to the
// unknown sources as further covariates.
func (r *Responses) WithUnknown(ctx context.Context, pool parallel.Pool, s *design.Sample) (*design.Sample, error) {
	for j, field := range r.Unknown {
		response, err := field.On(ctx, pool, s)
		if err != nil {
			return nil, err
		}
		s = s.WithCovariate(r.Names[j], response)
		if r.sensors[j] && s.Offsets != nil {
			offsets := *s.Offsets
			offsets.Sensors = append(slices.Clone(offsets.Sensors), len(s.Names)-1)
			s.Offsets = &offsets
		}
	}
	return s, nil
}

// Subtract returns what the sources leave for the modes to explain: the sample of
// WithUnknown, less the known response.
func (r *Responses) Subtract(ctx context.Context, pool parallel.Pool, s *design.Sample) (*design.Sample, error) {
	s, err := r.WithUnknown(ctx, pool, s)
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
