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
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A ladder is the resolutions to try, and the relative change at which the responses count as settled.
type ladder struct {
	resolutions []int
	tolerance   float64
}

// Refinement says how far to refine the responses. The zero value goes on until they have all their usual digits.
type Refinement struct {
	Rungs     int     // the most resolutions to try, if not 0
	Tolerance float64 // a relative error that will do: the first resolution within it is taken

	// Held, if not zero, is taken untested. It must come from a like equation.
	Held Discretization
}

// Resolve returns the evolution with its responses, refined until they settle at
// some of the places and times of a sample from Retime.
func (e *Evolution) Resolve(ctx context.Context, s *design.Sample, how Refinement) (*Evolution, error) {
	if !e.Responds() {
		return e, nil
	}
	if how.Held.Resolution > 0 {
		e.assumeScan(s.Directions(), how.Held.Sampling)
		return e.Discretized(ctx, s.Directions(), how.Held)
	}
	if e.HistoryTerms == 0 {
		return e.refine(ctx, s, how)
	}
	// One typical series stands for all the terms of a history, the fastest of which the readings hardly see.
	typical := *e
	typical.HistoryTerms = 0
	refined, err := typical.refine(ctx, s, how)
	if err != nil {
		return nil, err
	}
	resolved, err := e.Discretized(ctx, s.Directions(), refined.Discretization)
	if err != nil {
		return nil, err
	}
	resolved.Error = refined.Error
	return resolved, nil
}

// refine climbs the ladder of resolutions until the responses settle.
func (e *Evolution) refine(ctx context.Context, s *design.Sample, how Refinement) (*Evolution, error) {
	scan, err := e.scanned(ctx, s.Directions())
	if err != nil {
		return nil, err
	}
	ladder, err := e.ladder(ctx)
	if err != nil {
		return nil, err
	}
	probe := e.probe(s)
	var (
		resolved *Evolution
		values   []kernel.Mat // of its responses at the probe
	)
	for rung, resolution := range ladder.resolutions[:min(cmp.Or(how.Rungs, math.MaxInt), len(ladder.resolutions))] {
		finer, err := e.Discretized(ctx, s.Directions(), Discretization{resolution, scan.sampling})
		if err != nil {
			return nil, err
		}
		if rung > 0 && finer.size() <= resolved.size() { // the operator has no more to give
			if rung > 1 {
				break
			}
			resolved.Error, err = resolved.errorAtCap(ctx, probe, values)
			return resolved, err
		}
		coarser := values
		if values, err = finer.sample(ctx, probe); err != nil {
			return nil, err
		}
		if rung > 0 {
			if finer.Error = largestChange(coarser, values); finer.Error <= how.Tolerance {
				resolved.Error = finer.Error
				return resolved, nil
			}
		}
		if resolved = finer; rung > 0 && finer.Error <= ladder.tolerance {
			break
		}
	}
	if resolved.Error > ladder.tolerance && e.discrete(ctx, resolved.size()) {
		resolved.Error = 0
	}
	return resolved, nil
}

// errorAtCap estimates the error of responses that no higher resolution improves, from a space that is
// clearly smaller. If there is none, or the modes are all that the domain has, the system is finite and exact.
func (e *Evolution) errorAtCap(ctx context.Context, probe *design.Sample, values []kernel.Mat) (float64, error) {
	if e.discrete(ctx, e.size()) {
		return 0, nil
	}
	for d := e.Discretization; d.Resolution > 1; {
		d.Resolution /= 2
		smaller, err := e.Discretized(ctx, e.Directions(), d)
		if err != nil { // the operator refuses so few
			break
		}
		if 4*smaller.size() <= 3*e.size() {
			coarser, err := smaller.sample(ctx, probe)
			if err != nil {
				return 0, err
			}
			return largestChange(coarser, values), nil
		}
	}
	return 0, ctx.Err()
}

// discrete reports whether the domain is a set of no more than so many nodes.
func (e *Evolution) discrete(ctx context.Context, size int) bool {
	few, err := e.Operator.Eigenpairs(ctx, 1)
	return err == nil && few.SpannedBy(size)
}

// size returns the number of functions that carry the responses.
func (r *Responses) size() int { return r.Fields()[0].Modes.Len() }

// probe returns the places and times at which the responses must settle.
func (e *Evolution) probe(s *design.Sample) *design.Sample {
	const places, times = 40, 24 // enough to meet the worst of the error, at little cost
	probe := s.Probe(places, times)
	if e.Initial != nil { // a known start is sharpest at first, and its peaks may lie far from any reading
		probe.T = append(probe.T, firstPositive(s.T))
		sites := slices.Concat(probe.Sites.Data[:probe.Sites.Rows*s.Dim()], slices.Concat(e.scan.peaks...))
		probe.Sites = kernel.Wrap(sites, len(sites)/s.Dim(), s.Dim())
	}
	if s.Fields > 1 && s.HasU() { // each has its own units
		return probe.WithLevels(s.Levels())
	}
	return probe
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

// carrierLadders has, for one, two, and more dimensions, the resolutions to try.
// Each is half as fine again as the last, and ends at a few thousand modes in all,
// or in one dimension where its eigenproblem gets slow.
var carrierLadders = [][]int{{24, 36, 54, 80, 120, 180, 270}, {14, 20, 30, 44, 66}, {8, 12, 18, 26}}

// ladder returns the one that suits the operator. If the caller fixed a resolution, a coarser one
// precedes it, to measure its error.
func (e *Evolution) ladder(ctx context.Context) (ladder, error) {
	const (
		smooth = 3e-7 // leaves six digits
		rough  = 1e-5 // a series has a kink at every reading, which slows convergence, as a rough shape does
		meshed = 1e-4 // what the modes of a mesh have

		ownModes = 400 // over the dimension, since their quadrature grows with it
	)
	dim := e.scan.dim
	l := ladder{resolutions: carrierLadders[min(dim, len(carrierLadders))-1], tolerance: smooth}
	if e.scan.sampling > 0 || slices.ContainsFunc(e.Sources, func(s Source) bool { return s.V != nil }) {
		l.tolerance = rough
	}
	reduced := l
	switch {
	case e.Modes > 0:
		reduced.resolutions = []int{(e.Modes + 1) / 2, e.Modes}
	case dim > 1:
		reduced.resolutions = []int{24, 48, 96, 192} // each is an eigenproblem on a mesh, and the last takes seconds
	}
	if dim > 1 {
		reduced.tolerance = meshed
	}
	if r, err := e.reduction(ctx, Discretization{reduced.resolutions[0], e.scan.sampling}); r != nil || err != nil {
		return reduced, err
	}
	switch carriers, err := e.coarseCarriers(ctx); {
	case err != nil:
		return l, err
	case carriers == nil:
		modes := cmp.Or(e.Modes, ownModes/min(dim, len(carrierLadders)))
		l.resolutions = []int{(modes + 1) / 2, modes}
	case e.Modes > 0:
		perAxis := max(int(math.Round(math.Pow(float64(e.Modes), 1/float64(dim)))), leastResolution*3/2)
		l.resolutions = []int{perAxis * 2 / 3, perAxis}
	}
	return l, nil
}

// sample returns each response at a probe, in units of the noise there.
func (r *Responses) sample(ctx context.Context, probe *design.Sample) ([]kernel.Mat, error) {
	var all []kernel.Mat
	for _, field := range r.Fields() {
		values, err := field.On(ctx, parallel.Serial, probe)
		if err != nil {
			return nil, err
		}
		for c := range probe.Precision.Cols {
			values.ColRange(c, c+1).Scale(math.Sqrt(probe.Weight(0, c)))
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

// Mismatch measures how far the space of the responses is from being of the same operator as a basis. It
// starts the sum of the lowest modes in both, and returns how far they part during the record, relative to
// its size. They differ if a wrapper changes the modes, but hands on the carriers of what it wraps.
func (e *Evolution) Mismatch(ctx context.Context, b *modal.Basis) (float64, error) {
	modes, x := min(b.Len(), 3), b.SomeNodes(kernel.Mat{})
	if e.Resolution == 0 || x.Rows == 0 || e.clock.Horizon == 0 || e.ownModes && b.Evolve == nil {
		return 0, nil
	}
	space := e.space
	if space.Sampled() { // modes are smooth, and need no fine sampling
		var err error
		if space, _, err = e.sourceSpace(ctx, Discretization{Resolution: e.Resolution}); err != nil {
			return 0, err
		}
	}
	start := func(x []float64) float64 { return floats.Sum(b.At(x, modes)) }
	field, err := space.Respond(ctx, e.clock, e.Scale, nil, sources.Start(start))
	if err != nil {
		return 0, err
	}
	probe := &design.Sample{Sites: x, T: []float64{0, e.clock.Horizon / 16, e.clock.Horizon / 4, e.clock.Horizon}}
	got, err := field.On(ctx, parallel.Serial, probe)
	want := kernel.New(probe.Shape())
	for f := 0; f < want.Rows && err == nil; f++ {
		var each kernel.Mat
		each, err = b.After(e.Scale*probe.T[f], x, modes)
		for j := range each.Rows {
			floats.Add(want.Row(f), each.Row(j))
		}
	}
	if err != nil {
		return 0, err
	}
	return relativeChange(want.Data, got.Data), nil
}
