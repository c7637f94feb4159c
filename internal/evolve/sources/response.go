package sources

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// stepTolerance bounds the relative error of a time step, well below that of the
// discretization in space.
const stepTolerance = 1e-8

// A load is a term, projected on the modes.
type load struct {
	Term
	*projector
	gain  float64       // boundary data acts through the operator, and so scales with it
	shape []float64     // the amplitudes, at the origin if the term has a Func
	drive *expint.Drive // of the modes, by the gain times those
}

// strength returns what multiplies the load's amplitudes at a time, when the clock has a rate.
func (l load) strength(t, rate float64) float64 {
	if l.Side.Boundary() { // it acts through the operator, and so by its clock
		return l.gain * l.signal.Predict(t)
	}
	return l.signal.Predict(t) / rate
}

// A response gathers the loads of one field.
type response struct {
	*Space
	clock *Clock
	scale float64   // multiplies the operator
	rates []float64 // of the modes, so multiplied

	initial           Start
	initialAmplitudes []float64 // nil for a lifted start
	ladders           *ladders  // shared by the fields of loads that have one shape

	// The loads that need time steps, where their sum starts, and its kinks.
	stepped []load
	start   kernel.Mat
	stops   []float64
}

// ladders holds the exponentials that depend on the shapes of the loads, and not on their series. Each is
// built when it is first needed.
type ladders struct {
	march   *expint.Ladder   // of the augmented system
	factors []*expint.Ladder // of each factor alone
}

// A Start is the state of a field at the origin.
type Start func(x []float64) float64

var (
	// Lifted starts as a lifting of the boundary data.
	Lifted Start

	// Clean starts at zero.
	Clean Start = func([]float64) float64 { return 0 }
)

// InitialState returns a known initial state as a term, to project it.
func InitialState(start Start) Term {
	return Term{Name: "Equation.Initial", Shape: start, Initial: true}
}

// Respond returns the field that the cleaned terms drive from a start, when the
// operator is multiplied by scale.
func (s *Space) Respond(ctx context.Context, c *Clock, scale float64, terms []Term, start Start) (*Field, error) {
	r, err := s.newResponse(c, scale, start)
	if err != nil {
		return nil, err
	}
	loads := make([]load, len(terms))
	for i, term := range terms {
		if loads[i], err = r.load(term); err != nil {
			return nil, err
		}
	}
	return r.field(ctx, loads)
}

// RespondToEach is Respond for each of some terms alone, which differ only in their series.
func (s *Space) RespondToEach(ctx context.Context, c *Clock, scale float64, terms []Term, start Start) ([]*Field, error) {
	r, err := s.newResponse(c, scale, start)
	if err != nil {
		return nil, err
	}
	l, err := r.load(terms[0])
	if err != nil {
		return nil, err
	}
	l.drive.Shared = len(terms) > 1
	fields := make([]*Field, len(terms))
	for i := 0; err == nil && i < len(terms); i++ {
		l.Term = terms[i]
		fields[i], err = r.field(ctx, []load{l})
	}
	return fields, err
}

// newResponse returns a response with no loads yet.
func (s *Space) newResponse(c *Clock, scale float64, start Start) (r response, err error) {
	r = response{Space: s, clock: c, scale: scale, initial: start, ladders: new(ladders)}
	r.rates = floats.ScaleTo(make([]float64, s.Modes.Len()), scale, s.Modes.Rates)
	if start != nil {
		r.initialAmplitudes, err = s.Amplitudes(InitialState(start), []float64{c.Origin})
	}
	return r, err
}

// field returns the field of some loads.
func (r response) field(ctx context.Context, loads []load) (_ *Field, err error) {
	n := r.Modes.Len()
	r.start, r.stops = kernel.New(1, n), slices.Clone(r.clock.Stops)
	field := &Field{Modes: r.Modes, start: r.initial}
	if r.Spins() {
		copy(r.start.Data, r.initialAmplitudes)
	} else if kernel.MaxAbs(r.initialAmplitudes) != 0 {
		field.fading, field.fade = r.initialAmplitudes, r.fade
	}
	for _, l := range loads {
		field.terms = append(field.terms, l.Term)
		lifting, knots := make([]float64, n), r.knots(ctx, l.Term)
		if r.initial == nil && l.Side.Boundary() {
			lifting = r.lifting(l)
		}

		// A series that is linear by the clock has an exact response.
		if l.T != nil && r.clock.rate == nil && !r.Spins() {
			record, err := expint.NewRecord(ctx, l.drive, lifting, knots, l.V)
			if err != nil {
				return nil, err
			}
			field.records = append(field.records, record)
			continue
		}
		r.stepped = append(r.stepped, l)
		r.stops = append(r.stops, knots...)
		floats.Add(r.start.Data, lifting)
	}
	slices.Sort(r.stops)
	switch {
	case r.canMarch():
		field.Trajectory, err = r.march()
	case r.stepped != nil || r.Spins():
		field.Trajectory = r.trajectory()
	}
	return field, err
}

// fade sets the factor by which each mode has changed at τ, if none is coupled to another.
func (r *response) fade(factors []float64, tau float64) {
	if r.Modes.Relax != nil {
		r.Modes.Relax(factors, r.scale*tau)
		return
	}
	for j, rate := range r.rates {
		factors[j] = math.Exp(-rate * tau)
	}
}

// load projects the term as it is at the origin, but for its series.
func (r *response) load(term Term) (load, error) {
	p, err := r.projector(term)
	if err != nil {
		return load{}, err
	}
	shape, err := p.project(term.Name, term.spatial(), []float64{r.clock.Origin})
	l := load{Term: term, projector: p, gain: 1, shape: shape.Data}
	if term.Side.Boundary() {
		l.gain = r.scale
	}
	l.drive = &expint.Drive{Rates: r.rates, Load: floats.ScaleTo(make([]float64, len(l.shape)), l.gain, l.shape)}
	return l, err
}

// knots returns the times of a series by the clock, as far as that runs. An
// error past the record shows if that time is asked for.
func (r *response) knots(ctx context.Context, term Term) []float64 {
	knots := make([]float64, 0, len(term.T))
	for _, t := range term.T {
		tau, err := r.clock.Elapsed(ctx, t)
		if err != nil {
			break
		}
		knots = append(knots, tau)
	}
	return knots
}

func (r *response) trajectory() *expint.Trajectory {
	return &expint.Trajectory{
		System: expint.System{
			Rates:     r.rates,
			Force:     r.force,
			Explicit:  !r.Spins(),
			Tolerance: stepTolerance,
			Grain:     r.clock.Grain(),
		},
		Start:   r.start,
		Horizon: r.clock.Horizon,
		Steps:   samplingSteps,
		Stops:   r.stops,
		Size:    r.leastSize(),
		Stuck: func(float64) error {
			return fault.New(fault.ErrConvergence,
				"the response to the sources blows up; check their size, and the operator's growth")
		},
	}
}

// leastSize returns a size that the response to the functions of time is sure to reach: the largest
// |gⱼ|·min(Δτ, 1/λⱼ) for a force that lasts only as long as the briefest pulse. The error of a step is relative to
// at least this size. Otherwise the far tail of a pulse that is still to come, at 1e-200, would be followed to
// eight digits.
func (r *response) leastSize() (size float64) {
	if !slices.ContainsFunc(r.stepped, func(l load) bool { return l.Func != nil }) {
		return 0
	}
	moments := floats.Span(make([]float64, samplingSteps), 0, r.clock.Horizon)
	for i, stops := 1, r.clock.Stops; i < len(stops) && stops[i] <= r.clock.Horizon; i++ {
		moments = append(moments, (stops[i-1]+stops[i])/2) // a brief pulse lies between two stops
	}
	briefest := (r.clock.Last - r.clock.Origin) / scanTimes
	g, rest := kernel.New(1, len(r.rates)), kernel.New(1, len(r.rates))
	for _, tau := range moments {
		_, clockRate, err := r.clock.Time(tau)
		if err != nil || r.force(g, rest, []float64{tau}) != nil || !fault.Finite(g.Data...) {
			continue // the steps report it, if they come to this time
		}
		for j, rate := range r.rates {
			size = max(size, math.Abs(g.Data[j])*min(clockRate*briefest, 1/math.Abs(rate)))
		}
	}
	return size
}

// force sets the g of a′ + Λa = g at each τ, one to a row.
func (r *response) force(g, a kernel.Mat, tau []float64) error {
	g.Zero()
	r.AddSpin(g, r.scale, a)
	return r.addLoads(g, tau)
}

// addLoads adds to g the part of the force that does not depend on the amplitudes.
func (r *response) addLoads(g kernel.Mat, tau []float64) (err error) {
	times, rates := make([]float64, len(tau)), make([]float64, len(tau))
	for i := range tau {
		if times[i], rates[i], err = r.clock.Time(tau[i]); err != nil {
			return err
		}
	}
	for _, l := range r.stepped {
		amplitudes := kernel.Mat{Data: l.shape, Rows: len(tau), Cols: len(l.shape), ColStep: 1} // one row, repeated
		if l.Func != nil {
			if amplitudes, err = l.project(l.Name, l.Func, times); err != nil {
				return err
			}
		}
		for i, t := range times {
			kernel.Axpy(g.Row(i), l.strength(t, rates[i]), amplitudes.Row(i))
		}
	}
	return nil
}
