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

// A load is a term together with its projection on the modes.
type load struct {
	Term
	*projector
	gain  float64       // the operator's scale for boundary data, which acts through the operator; otherwise 1
	shape []float64     // the amplitudes without the series; at the origin, if the term has a Func
	drive *expint.Drive // the equation a′ + Λa = gain·shape·v for the term's series v
}

// strength returns the factor that turns the load's amplitudes into its part of g at time t, when the clock has the
// given rate. An interior source is divided by the rate, since dτ = rate·dt.
func (l load) strength(t, rate float64) float64 {
	if l.Side.Boundary() { // boundary data acts through the operator, so the rate cancels
		return l.gain * l.signal.Predict(t)
	}
	return l.signal.Predict(t) / rate
}

// A response is the equation da/dτ + Λa = aΩ + g of one Field, while that Field is built and advanced.
type response struct {
	*Space
	clock *Clock
	scale float64   // multiplies the operator
	rates []float64 // the diagonal of Λ: the rates of the modes, times scale

	initial           Start
	initialAmplitudes []float64     // the projection of initial; nil for LiftedStart
	exponentials      *exponentials // shared by the fields of loads that have one shape

	stepped []load     // the loads that have no response in closed form, and need time steps
	start   kernel.Mat // 1×modes: the amplitudes from which the time steps start
	stops   []float64  // ascending values of τ at which g has a jump or a kink
}

// exponentials holds the matrix exponentials that depend on the shapes of the loads, and not on their series. Each is
// built when it is first needed.
type exponentials struct {
	augmentedSystem *expint.Exponential   // of the augmented generator
	factors         []*expint.Exponential // of each factor's own Ω − Λ, for the lifting
}

// A Start is the state of a field at the origin.
type Start func(x []float64) float64

var (
	// LiftedStart, which is nil, starts a field as the lifting of its boundary data.
	LiftedStart Start

	// ZeroStart starts a field at zero.
	ZeroStart Start = func([]float64) float64 { return 0 }
)

// InitialState returns a known initial state as a Term, so that it can be projected on the modes.
func InitialState(start Start) Term {
	return Term{Name: "Equation.Initial", Shape: start, Initial: true}
}

// Respond returns the field that the terms drive together from a start, when the operator is multiplied by scale. The
// terms must come from [Term.Clean].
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

// RespondToEach returns a separate field for each term, as Respond would. The terms must differ only in their series,
// so that they can share one projection.
func (s *Space) RespondToEach(
	ctx context.Context, c *Clock, scale float64, terms []Term, start Start,
) ([]*Field, error) {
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
	r = response{Space: s, clock: c, scale: scale, initial: start, exponentials: new(exponentials)}
	r.rates = floats.ScaleTo(make([]float64, s.Modes.Len()), scale, s.Modes.Rates)
	if start != nil {
		r.initialAmplitudes, err = s.Amplitudes(InitialState(start), []float64{c.Origin})
	}
	return r, err
}

// field returns the Field that the loads drive, and chooses how each part of it is advanced. The receiver is a copy,
// so one response can give several fields.
func (r response) field(ctx context.Context, loads []load) (_ *Field, err error) {
	n := r.Modes.Len()
	r.start, r.stops = kernel.New(1, n), slices.Clone(r.clock.Stops)
	field := &Field{Modes: r.Modes, start: r.initial}

	// A known start needs time steps only if the modes are coupled.
	if r.Coupled() {
		copy(r.start.Data, r.initialAmplitudes)
	} else if kernel.MaxAbs(r.initialAmplitudes) != 0 {
		field.startAmplitudes, field.decay = r.initialAmplitudes, r.decay
	}
	for _, l := range loads {
		field.terms = append(field.terms, l.Term)
		lifting, knots := make([]float64, n), r.knots(ctx, l.Term)
		if r.initial == nil && l.Side.Boundary() {
			lifting = r.lifting(l)
		}

		// A series that is linear in τ between its readings has a response in closed form.
		if l.T != nil && r.clock.rate == nil && !r.Coupled() {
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
	case r.canAugment():
		field.Trajectory, err = r.newAugmentedSystem()
	case r.stepped != nil || r.Coupled():
		field.Trajectory = r.trajectory()
	}
	return field, err
}

// decay sets the factor by which each mode has changed at τ, if the modes are not coupled: e^(−λτ), unless the modes
// have their own law of relaxation.
func (r *response) decay(factors []float64, tau float64) {
	if r.Modes.Relax != nil {
		r.Modes.Relax(factors, r.scale*tau)
		return
	}
	for j, rate := range r.rates {
		factors[j] = math.Exp(-rate * tau)
	}
}

// load projects a term on the modes, at the origin and without its series.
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

// knots returns τ at each time of the term's series, up to the first time at which the clock fails. Such a failure
// lies past the record, and is reported if that time is asked for.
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

// trajectory returns the response to the stepped loads, by exponential collocation.
func (r *response) trajectory() *expint.Trajectory {
	return &expint.Trajectory{
		System: expint.System{
			Rates:        r.rates,
			Force:        r.force,
			Explicit:     !r.Coupled(),
			Tolerance:    stepTolerance,
			TimeRounding: r.clock.TimeRounding(),
		},
		Start:   r.start,
		Horizon: r.clock.Horizon,
		Steps:   samplingSteps,
		Stops:   r.stops,
		Size:    r.sizeLowerBound(),
		Stuck: func(float64) error {
			return fault.New(fault.ErrConvergence,
				"the response to the sources blows up; check their size, and the operator's growth")
		},
	}
}

// sizeLowerBound returns a size that the response to the functions of time is sure to reach: the largest |gⱼ|·min(Δτ,
// 1/λⱼ), for a force that lasts only for the Δτ of the briefest pulse. The error of a step is relative to at least
// this size. Otherwise the far tail of a pulse that is still to come, at 1e-200, would be followed to eight digits.
func (r *response) sizeLowerBound() (size float64) {
	if !slices.ContainsFunc(r.stepped, func(l load) bool { return l.Func != nil }) {
		return 0
	}
	taus := floats.Span(make([]float64, samplingSteps), 0, r.clock.Horizon)
	for i, stops := 1, r.clock.Stops; i < len(stops) && stops[i] <= r.clock.Horizon; i++ {
		taus = append(taus, (stops[i-1]+stops[i])/2) // a brief pulse lies between two stops
	}
	briefest := (r.clock.Last - r.clock.Origin) / scanTimes
	g, zero := kernel.New(1, len(r.rates)), kernel.New(1, len(r.rates))
	for _, tau := range taus {
		_, clockRate, err := r.clock.Time(tau)
		if err != nil || r.force(g, zero, []float64{tau}) != nil || !fault.Finite(g.Data...) {
			continue // the time steps report the failure, if they reach this time
		}
		for j, rate := range r.rates {
			size = max(size, math.Abs(g.Data[j])*min(clockRate*briefest, 1/math.Abs(rate)))
		}
	}
	return size
}

// force sets g to the whole right-hand side of da/dτ + Λa at each τ, one to a row: the coupling aΩ plus the loads.
func (r *response) force(g, a kernel.Mat, tau []float64) error {
	g.Zero()
	r.AddCoupling(g, r.scale, a)
	return r.addLoads(g, tau)
}

// addLoads adds the stepped loads at each τ to the rows of g.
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
