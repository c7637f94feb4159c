package discrepancy

import (
	"cmp"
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

// A binding is the problem at one θ, with some modes, ready for any sizes.
type binding struct {
	readings *fit.Readings
	span     *modal.Span   // of the forced modes
	heights  []float64     // of those
	columns  modal.Columns // of the equation's own part, which has none if the start is known
	dynamics kalman.Dynamics
	places   kernel.Mat
	step     float64 // a typical one between frames
	*record

	tiles tileCache // with the columns that have a flat prior
}

// A record is the frames of a sample. It serves every θ at which the modes keep their shapes.
type record struct {
	kalman.Record
	data  *design.Sample
	probe []float64 // the modes at a few places

	information float64 // what the readings of a typical step say of a low mode
	cuts        tileCache
}

// bind returns the binding of a problem with k modes. It takes up an earlier record, which may be nil, if it can.
func (s *Search) bind(problem *fit.Problem, k int, earlier *record) (_ *binding, err error) {
	if problem.Evolution.Reaction != nil {
		return nil, errReaction
	}
	b := new(binding)
	if b.readings, b.span, err = s.modes(problem, k); err != nil {
		return nil, err
	}
	b.columns, b.heights = b.span.Columns, heights(b.span.Spectrum, b.span.Len(), b.span.Len())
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
		b.places = somePlaces(data, b.span.Len())
	}
	if b.dynamics, err = forced.Dynamics(s.ctx, b.span, e, b.step, b.places); err != nil {
		return nil, err
	}
	probe := b.span.Columns.Values(fitted.Probe(data)).Data
	if earlier != nil && !e.Driven() && slices.Equal(probe, earlier.probe) && slices.Equal(data.T, earlier.data.T) {
		b.record = earlier
		return b, nil
	}
	b.record = &record{data: data, probe: probe}
	if b.Record, err = design.Epochs(s.ctx, s.Pool, s.sites.number(data), b.span.Columns.Modes, e.Start()); err != nil {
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

// steps returns the length of the record, in typical steps.
func (s *Search) steps() float64 {
	const readingsPerStep = 8 // scattered ones each have a time, but it takes several to see a mode
	return max(min(float64(len(s.counts)-1), float64(s.Data.Rows)/readingsPerStep), 1)
}

// modes returns the linear problem, and its whole clusters up to k modes.
func (s *Search) modes(problem *fit.Problem, k int) (*fit.Readings, *modal.Span, error) {
	spectrum, err := modal.NewSpectrum(s.ctx, problem.Evolution.Operator, k, problem.Static)
	if err != nil {
		return nil, nil, err
	}
	if err := problem.Use(spectrum); err != nil {
		return nil, nil, err
	}
	readings, err := problem.Linear(s.ctx)
	return readings, spectrum.Head(spectrum.WholeClusters(spectrum.Available(k))), err
}

// somePlaces returns enough distinct places of a located sample to tell k modes apart, or all. They are
// picked in the order of their coordinates, so that they do not depend on the layout.
func somePlaces(data *design.Sample, k int) kernel.Mat {
	const perMode, mostSorted = 4, 1 << 16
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

// remembers reports whether the forcing can have a memory. Modes that travel are filtered alone only without one.
func (b *binding) remembers() bool { return b.dynamics.Step == nil || !b.diagonal() }

// flat returns the number of modes in the lowest cluster, whose initial and static amplitudes have a flat prior.
func (b *binding) flat() int {
	n, _ := slices.BinarySearch(b.heights, math.SmallestNonzeroFloat64)
	return n
}

// alike reports whether the modes of another binding are nearly the same functions. Numerical ones may have turned.
func (b *binding) alike(other *binding) bool {
	const near = 0.05 // of the largest value
	most := near * kernel.MaxAbs(b.probe)
	return slices.EqualFunc(b.probe, other.probe, func(u, v float64) bool { return math.Abs(u-v) <= most })
}

// variances returns the variance of each mode under a power law at some level. They stay below mostRatio.
func (b *binding) variances(l law, size float64) []float64 {
	v := l.variances(size, b.heights)
	for k := range v {
		v[k] = 1 / (1/v[k] + 1/mostRatio) / b.information
	}
	return v
}

// system returns the system of some sizes, with the forcing alone.
func (b *binding) system(h *sizes, present parts) kalman.System {
	const leastMemory = 0.01 // steps, which is as good as white
	s := kalman.System{Dynamics: b.dynamics, Forcing: make([]float64, b.span.Len()), Covariates: len(b.data.Names)}
	if !present.has(forcingPart) {
		return s
	}
	if present.has(memoryPart) && b.remembers() {
		s.Memory = (leastMemory + h[memory]) * b.step
	}
	s.Forcing = b.variances(h.forcingLaw(), h.ratio(level))
	copy(s.Forcing[:b.flat()], b.variances(h.forcingLaw(), h.ratio(level)*h[lowest]))
	for k, rate := range s.Rates {
		if s.Forcing[k] /= kalman.Gained(rate, s.Memory, b.step); b.span.Tied(k) {
			s.Forcing[k] = s.Forcing[k-1]
		}
	}
	return s
}

// A bindingCache holds the last few bindings of a stage.
type bindingCache struct {
	mu     sync.Mutex // the caller's family is called by one goroutine at a time
	recent []bound
}

// A bound is the binding at some θ, or why there is none.
type bound struct {
	theta []float64
	*binding
	err error
}

// at returns the binding at θ.
func (s *stage) at(theta []float64) (*binding, error) {
	c := &s.bindings
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.recent, func(b bound) bool { return slices.Equal(b.theta, theta) }); i >= 0 {
		return c.recent[i].binding, c.recent[i].err
	}
	var earlier *record
	for _, b := range c.recent {
		if b.err == nil {
			earlier = b.record
		}
	}
	b := bound{theta: slices.Clone(theta)}
	problem, err := s.Problem(b.theta)
	if b.err = err; err == nil {
		b.binding, b.err = s.bind(problem, s.k, earlier)
	}
	if b.err == nil && s.work(s.k, b.diagonal()) > 2*max(mostWork, s.work(s.first(), false)) {
		b.err = fault.New(fault.ErrTooLarge, "at %v the %d modes are not orthogonal on the grid, and a Discrepancy "+
			"would take too long; set a lower MaxK", theta, s.k)
	}
	keep := 2*len(theta) + 1 // as many as a gradient visits
	c.recent = append(slices.Clone(c.recent[max(len(c.recent)-keep, 0):]), b)
	return b.binding, cmp.Or(s.ctx.Err(), b.err)
}
