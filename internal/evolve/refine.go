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

// A schedule is the resolutions to try, ascending, and the relative change from one to the next at which the
// responses count as converged.
type schedule struct {
	resolutions []int
	tolerance   float64
}

// Refinement says how far to refine the responses. The zero value refines them to the tolerance of the schedule.
type Refinement struct {
	MaxLevels int     // the most resolutions to try; 0 means no limit
	Tolerance float64 // a relative error that is good enough: the first resolution within it is taken

	// Held, if not zero, is used as it is, with no test of its error. It must come from a similar equation.
	Held Discretization
}

// Resolve returns the evolution with its responses, refined until they converge at some of the places and times of a
// sample from Retime.
func (e *Evolution) Resolve(ctx context.Context, s *design.Sample, how Refinement) (*Evolution, error) {
	if !e.Responds() {
		return e, nil
	}
	if how.Held.Resolution > 0 {
		e.assumeSampling(s.Directions(), how.Held.Sampling)
		return e.Discretized(ctx, s.Directions(), how.Held)
	}
	if e.HistoryTerms == 0 {
		return e.refine(ctx, s, how)
	}
	// Refine with one typical series in place of all the terms of a history, since the readings hardly see the fastest
	// terms. Then compute every term at the resolution found.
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

// refine computes the responses at each resolution of the schedule, until their values at a probe converge. The Error
// of the result is the relative change between the last two resolutions.
func (e *Evolution) refine(ctx context.Context, s *design.Sample, how Refinement) (*Evolution, error) {
	scan, err := e.scanned(ctx, s.Directions())
	if err != nil {
		return nil, err
	}
	schedule, err := e.schedule(ctx)
	if err != nil {
		return nil, err
	}
	probe := e.probe(s)
	var (
		resolved *Evolution   // at the last resolution that was accepted
		values   []kernel.Mat // its responses at the probe
	)
	levels := min(cmp.Or(how.MaxLevels, math.MaxInt), len(schedule.resolutions))
	for level, resolution := range schedule.resolutions[:levels] {
		finer, err := e.Discretized(ctx, s.Directions(), Discretization{resolution, scan.sampling})
		if err != nil {
			return nil, err
		}
		if level > 0 && finer.size() <= resolved.size() { // the operator has no more modes
			if level > 1 {
				break
			}
			resolved.Error, err = resolved.errorAtCap(ctx, probe, values)
			return resolved, err
		}
		coarser := values
		if values, err = finer.sample(ctx, probe); err != nil {
			return nil, err
		}
		if level > 0 {
			// The change estimates the error of the coarser resolution, which is kept if the caller accepts that error.
			if finer.Error = largestChange(coarser, values); finer.Error <= how.Tolerance {
				resolved.Error = finer.Error
				return resolved, nil
			}
		}
		if resolved = finer; level > 0 && finer.Error <= schedule.tolerance {
			break
		}
	}
	if resolved.Error > schedule.tolerance && e.spansDomain(ctx, resolved.size()) {
		resolved.Error = 0
	}
	return resolved, nil
}

// errorAtCap estimates the error of responses that no higher resolution improves, by comparing their values at the
// probe with those from a space of at most ¾ the size. It returns 0 if there is no such space, or if the modes span a
// finite domain, since the system is then exact.
func (e *Evolution) errorAtCap(ctx context.Context, probe *design.Sample, values []kernel.Mat) (float64, error) {
	if e.spansDomain(ctx, e.size()) {
		return 0, nil
	}
	for d := e.Discretization; d.Resolution > 1; {
		d.Resolution /= 2
		smaller, err := e.Discretized(ctx, e.Directions(), d)
		if err != nil { // the operator does not offer a resolution this low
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

// spansDomain reports whether the domain is a set of at most size nodes, so that size modes span every function on
// it.
func (e *Evolution) spansDomain(ctx context.Context, size int) bool {
	few, err := e.Operator.Eigenpairs(ctx, 1)
	return err == nil && few.SpannedBy(size)
}

// size returns the number of modes in which the responses are expanded.
func (r *Responses) size() int { return r.Fields()[0].Modes.Len() }

// probe returns a small sample of places and times at which the responses must converge.
func (e *Evolution) probe(s *design.Sample) *design.Sample {
	const (
		places = 40 // sites of the sample; enough to meet the worst of the error, at little cost
		times  = 24 // times of the sample, spread through the record
	)
	probe := s.Probe(places, times)
	if e.Initial != nil { // a known start is sharpest at first, and its peaks may lie far from any reading
		probe.T = append(probe.T, firstPositive(s.T))
		sites := slices.Concat(probe.Sites.Data[:probe.Sites.Rows*s.Dim()], slices.Concat(e.scan.peaks...))
		probe.Sites = kernel.Wrap(sites, len(sites)/s.Dim(), s.Dim())
	}
	if s.Fields > 1 && s.HasU() { // each field has its own units, so compare it with its own level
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

// carrierResolutions has the resolutions to try for carriers in one, two, and more dimensions. Each is about 1.5
// times the one before. A list ends at a few thousand modes in all, or in one dimension where the eigenproblem gets
// slow.
var carrierResolutions = [][]int{{24, 36, 54, 80, 120, 180, 270}, {14, 20, 30, 44, 66}, {8, 12, 18, 26}}

// schedule returns the schedule for the operator's reduction, its carriers or its own modes, whichever carry the
// responses. If the caller fixed Modes, a coarser resolution comes first, to measure the error.
func (e *Evolution) schedule(ctx context.Context) (schedule, error) {
	const (
		smooth = 3e-7 // the tolerance for smooth sources, which leaves six digits
		rough  = 1e-5 // the tolerance for a series, which has a kink at every reading, or for a rough shape
		meshed = 1e-4 // the tolerance for a reduction on a mesh, which is about the accuracy of the mesh's modes

		ownModes = 400 // of the operator; divided by the dimension, since their quadrature grows with it
	)
	dim := e.scan.dim
	l := schedule{resolutions: carrierResolutions[min(dim, len(carrierResolutions))-1], tolerance: smooth}
	if e.scan.sampling > 0 || slices.ContainsFunc(e.Sources, func(s Source) bool { return s.V != nil }) {
		l.tolerance = rough
	}
	ofReduction := l
	switch {
	case e.Modes > 0:
		ofReduction.resolutions = []int{(e.Modes + 1) / 2, e.Modes}
	case dim > 1:
		ofReduction.resolutions = []int{24, 48, 96, 192} // each is an eigenproblem on a mesh, and the last takes seconds
	}
	if dim > 1 {
		ofReduction.tolerance = meshed
	}
	coarsest := Discretization{ofReduction.resolutions[0], e.scan.sampling}
	if r, err := e.reduction(ctx, coarsest); r != nil || err != nil {
		return ofReduction, err
	}
	switch carriers, err := e.coarseCarriers(ctx); {
	case err != nil:
		return l, err
	case carriers == nil:
		modes := cmp.Or(e.Modes, ownModes/min(dim, len(carrierResolutions)))
		l.resolutions = []int{(modes + 1) / 2, modes}
	case e.Modes > 0:
		perAxis := max(int(math.Round(math.Pow(float64(e.Modes), 1/float64(dim)))), leastResolution*3/2)
		l.resolutions = []int{perAxis * 2 / 3, perAxis}
	}
	return l, nil
}

// sample returns the values of each response at a probe, each column times the square root of its weight, if the
// probe has weights.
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

// largestChange returns the largest relativeChange between before[i] and after[i].
func largestChange(before, after []kernel.Mat) float64 {
	largest := 0.0
	for i, v := range after {
		largest = max(largest, relativeChange(before[i].Data, v.Data))
	}
	return largest
}

// Mismatch tests whether the space of the responses and the basis b belong to the same operator. It evolves the sum
// of the three lowest modes of b in both, and returns the largest difference during the record, relative to the size
// of that sum. They differ if a wrapper changes the modes, but hands on the carriers of the operator that it wraps.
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
