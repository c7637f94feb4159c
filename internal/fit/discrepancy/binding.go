package discrepancy

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A binding is the state-space model at one θ with a fixed number of modes, all but its variances. It serves any
// hyperparameters.
type binding struct {
	readings *fit.Readings // bound to the equation at θ
	span     *modal.Span   // the forced modes
	scaled   []float64     // of the forced modes, as scaledEigenvalues gives them
	columns  modal.Columns // the initial and the static amplitudes; there are none if the initial state is known
	dynamics kalman.Dynamics
	places   kernel.Mat // for forced.Dynamics; empty if the modes only decay
	step     float64    // the typical time between frames
	*record

	tiles tileCache // the results of tileWithFlatColumns
}

// A record is a sample, reduced to frames for the filter. It serves every θ at which the modes keep their shapes.
type record struct {
	kalman.Record
	data  *design.Sample
	probe []float64 // the values of the modes at a few places, to tell whether their shapes have changed

	information float64   // the precision with which the readings of one step measure a low mode's amplitude
	subsets     tileCache // the results of subset
}

// bind returns the binding of a problem with up to k modes. It reuses the earlier record, which may be nil, if the
// modes and the times are the same and the equation subtracts no response from the readings.
func (s *Search) bind(ctx context.Context, problem *fit.Problem, k int, earlier *record) (_ *binding, err error) {
	if problem.Evolution.Reaction != nil {
		return nil, errReaction
	}
	b := new(binding)
	if b.readings, b.span, err = s.modes(ctx, problem, k); err != nil {
		return nil, err
	}
	b.columns, b.scaled = b.span.Columns, scaledEigenvalues(b.span.Spectrum, b.span.Len(), b.span.Len())
	if s.Selector.Scope().None() {
		b.columns = b.span.Head(0).Columns
	}
	if err := b.readings.Record().CheckGrowth(b.span.Spectrum); err != nil {
		return nil, err
	}
	data, e := b.readings.Data(), b.readings.Evolution
	b.step = (data.Last - data.First) / s.steps()
	if !(b.step > 0) {
		return nil, errOneTime
	}
	if b.span.Basis.Evolve != nil {
		b.places = distinctPlaces(data, b.span.Len())
	}
	if b.dynamics, err = forced.Dynamics(ctx, b.span, e, b.step, b.places); err != nil {
		return nil, err
	}
	probe := b.span.Columns.Values(fitted.Probe(data)).Data
	if earlier != nil && !e.Driven() && slices.Equal(probe, earlier.probe) && slices.Equal(data.T, earlier.data.T) {
		b.record = earlier
		return b, nil
	}
	b.record = &record{data: data, probe: probe}
	b.Record, err = design.KalmanRecord(ctx, s.Pool, s.sites.number(data), b.span.Columns.Modes, e.Start())
	if err != nil {
		return nil, err
	}
	few := min(pivotMode+1, b.span.Len())
	b.information = b.Information(few) / float64(few) / s.steps()
	if !fault.Positive(b.information) {
		return nil, fault.New(fault.ErrNoData, "no reading sees the lowest modes, or one of those is not finite; "+
			"take readings inside the domain, and check the basis with operatortest.Check")
	}
	return b, nil
}

// steps returns the length of the record, in steps.
func (s *Search) steps() float64 {
	const readingsPerStep = 8 // at least: scattered readings each have a time, but it takes several to measure a mode
	return max(min(float64(len(s.counts)-1), float64(s.Data.Rows)/readingsPerStep), 1)
}

// modes returns the readings of the linear problem, and its lowest modes: up to k, without splitting a cluster of equal
// eigenvalues.
func (s *Search) modes(ctx context.Context, problem *fit.Problem, k int) (*fit.Readings, *modal.Span, error) {
	spectrum, err := modal.NewSpectrum(ctx, problem.Evolution.Operator, k, problem.Static)
	if err != nil {
		return nil, nil, err
	}
	if err := problem.Use(spectrum); err != nil {
		return nil, nil, err
	}
	readings, err := problem.Linear(ctx)
	return readings, spectrum.Head(spectrum.WholeClusters(spectrum.Available(k))), err
}

// distinctPlaces returns enough distinct places of a located sample to tell k modes apart, or all of them if they are
// few. They are picked in the order of their coordinates, so that they do not depend on the layout of the sample.
func distinctPlaces(data *design.Sample, k int) kernel.Mat {
	const (
		perMode    = 4       // places
		mostSorted = 1 << 16 // places; more would take too long to sort
	)
	if data.Places() > mostSorted {
		return data.Probe(perMode*k, 1).Sites
	}
	points, inside := data.Points(), indices.Where(data.Places(), data.Inside)
	slices.SortFunc(inside, func(i, j int) int { return slices.Compare(points.Row(i), points.Row(j)) })
	distinct := slices.CompactFunc(inside, func(i, j int) bool { return slices.Equal(points.Row(i), points.Row(j)) })
	if len(distinct) <= perMode*k {
		return points.Gather(distinct)
	}
	picked := make([]int, perMode*k)
	for i := range picked {
		picked[i] = distinct[indices.Golden(i, len(distinct))]
	}
	return points.Gather(picked)
}

// diagonal reports whether each mode is filtered alone.
func (b *binding) diagonal() bool {
	system := kalman.System{Dynamics: b.dynamics, Columns: b.columns}
	return system.Separable() && b.Uniform()
}

// kind returns the kind of filter that the binding gets.
func (b *binding) kind() filterKind {
	if b.diagonal() {
		return diagonalFilter
	}
	return denseFilter
}

// allowsMemory reports whether the forcing can have a memory. It cannot if the modes travel and are filtered alone,
// since the diagonal filter takes such modes only under a white forcing.
func (b *binding) allowsMemory() bool { return b.dynamics.Step == nil || !b.diagonal() }

// flatModes returns the number of modes in the lowest cluster, whose initial and static amplitudes have a flat prior.
func (b *binding) flatModes() int {
	n, _ := slices.BinarySearch(b.scaled, math.SmallestNonzeroFloat64)
	return n
}

// alike reports whether the modes of another binding are nearly the same functions. The modes of a numerical operator
// may instead have rotated within a cluster.
func (b *binding) alike(other *binding) bool {
	const near = 0.05 // of the largest value
	most := near * kernel.MaxAbs(b.probe)
	return slices.EqualFunc(b.probe, other.probe, func(u, v float64) bool { return math.Abs(u-v) <= most })
}

// variances returns the variance of each mode's amplitude under a power law with the given level, in units of the noise
// variance. Each is smoothly capped at mostRatio/information.
func (b *binding) variances(l spectralLaw, level float64) []float64 {
	v := l.variances(level, b.scaled)
	for k := range v {
		v[k] = 1 / (1/v[k] + 1/mostRatio) / b.information
	}
	return v
}

// system returns the state-space system under some hyperparameters. Of the random parts, it sets only the forcing.
func (b *binding) system(h *hyperparameters, present parts) kalman.System {
	const leastMemory = 0.01 // steps, which is as good as white
	s := kalman.System{Dynamics: b.dynamics, Forcing: make([]float64, b.span.Len()), Covariates: len(b.data.Names)}
	if !present.has(forcingPart) {
		return s
	}
	if present.has(memoryPart) && b.allowsMemory() {
		s.Memory = (leastMemory + h[forcingMemory]) * b.step
	}
	// The power law gives the variance that a mode gains in one step. Divide by what a forcing of unit strength adds in
	// that time, and keep the modes of a cluster exactly equal.
	s.Forcing = b.variances(h.forcingLaw(), h.ratio(forcingLevel))
	copy(s.Forcing[:b.flatModes()], b.variances(h.forcingLaw(), h.ratio(forcingLevel)*h[lowestFactor]))
	for k, rate := range s.Rates {
		if s.Forcing[k] /= kalman.AddedVariance(rate, s.Memory, b.step); b.span.Tied(k) {
			s.Forcing[k] = s.Forcing[k-1]
		}
	}
	return s
}

// A bindingCache holds the last few bindings of a stage.
type bindingCache struct {
	mu     sync.Mutex      // the caller's family is called by one goroutine at a time
	recent []cachedBinding // the most recent is last
}

// A cachedBinding is the binding at one θ, or the error that prevented it.
type cachedBinding struct {
	theta []float64
	*binding
	err error
}

// bindingAt returns the binding at θ, from the cache or into it. It refuses one whose filter would take too long.
func (s *stage) bindingAt(ctx context.Context, theta []float64) (*binding, error) {
	c := &s.bindings
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.recent, func(b cachedBinding) bool { return slices.Equal(b.theta, theta) }); i >= 0 {
		return c.recent[i].binding, c.recent[i].err
	}
	var earlier *record
	for _, b := range c.recent {
		if b.err == nil {
			earlier = b.record
		}
	}
	b := cachedBinding{theta: slices.Clone(theta)}
	problem, err := s.Problem(b.theta)
	if b.err = err; err == nil {
		b.binding, b.err = s.bind(ctx, problem, s.k, earlier)
	}
	if b.err == nil && s.work(s.k, b.kind()) > 2*max(mostWork, s.work(s.firstModes(), denseFilter)) {
		b.err = fault.New(fault.ErrTooLarge, "at %v the %d modes are not orthogonal on the grid, and a Discrepancy "+
			"would take too long; set a lower MaxK", theta, s.k)
	}
	keep := 2*len(theta) + 1 // as many as a gradient visits
	c.recent = append(slices.Clone(c.recent[max(len(c.recent)-keep, 0):]), b)
	return b.binding, cmp.Or(ctx.Err(), b.err)
}
