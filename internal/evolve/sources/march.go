package sources

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A strong drift couples the modes so tightly that collocation would take thousands of
// steps. But if each load keeps its shape, and its strength is a polynomial over a
// stretch of time, then the amplitudes and the strengths' derivatives together obey one
// constant linear system, whose exponential is exact.

// powers is how many terms each polynomial has.
const powers = 6

// A march is the solution of that system, computed as far as it is asked for.
type march struct {
	*response
	signals []func(tau float64) (float64, error)
	ladder  *expint.Ladder
	unit    float64 // of time, in the polynomials

	mu      sync.Mutex
	times   []float64   // at which a stretch starts
	states  [][]float64 // then: the amplitudes, and the powers of each signal
	end     float64     // of the last stretch
	largest []float64   // of each signal so far
}

// changesShape reports whether a load may do so in time.
func (r *response) changesShape(l load) bool {
	return l.Func != nil && !(l.Side.End() && r.Modes.Dim == 1)
}

func (r *response) march() (*march, error) {
	n := r.Modes.Len()
	m := &march{response: r, unit: cmp.Or(r.clock.Horizon, 1), largest: make([]float64, len(r.stepped))}
	generator := kernel.New(n+powers*len(r.stepped), n+powers*len(r.stepped))
	generator.Slice(0, n, 0, n).Add(expint.Generator(r.Modes.Rates, r.factors[0].Coupling, r.scale))
	for i, l := range r.stepped {
		shape, signal, err := m.separate(l)
		if err != nil {
			return nil, err
		}
		// A shape of unit size keeps the ladder short.
		size, first := cmp.Or(kernel.MaxAbs(shape), 1)*m.unit, n+i*powers
		kernel.Axpy(generator.Row(first)[:n], 1/size, shape)
		for j := 1; j < powers; j++ {
			generator.Set(first+j, first+j-1, float64(j)/m.unit)
		}
		m.signals = append(m.signals, func(tau float64) (float64, error) {
			value, err := signal(tau)
			return size * value, err
		})
	}
	m.ladder = expint.NewLadder(generator)
	return m, nil
}

// separate returns a load as a shape times a signal.
func (m *march) separate(l load) ([]float64, func(tau float64) (float64, error), error) {
	shape, value := l.shape, func(float64) float64 { return 1 }
	if l.Func != nil { // at the end of a line, which a unit load shows the place of
		var end []float64
		unit, err := l.project(l.Name, func(x []float64, _ float64) float64 {
			end = slices.Clone(x)
			return 1
		}, []float64{0})
		if err != nil {
			return nil, nil, err
		}
		shape, value = unit.Data, func(t float64) float64 { return l.Func(end, t) }
	}
	return shape, func(tau float64) (float64, error) {
		t, rate, err := m.clock.Time(tau)
		signal := l.strength(t, rate) * value(t)
		if err == nil && !fault.Finite(signal) {
			err = fault.New(fault.ErrNotFinite, "%s is %g at time %g", l.Name, signal, t)
		}
		return signal, err
	}, nil
}

// At returns the amplitudes at τ.
func (m *march) At(ctx context.Context, tau float64) (kernel.Mat, error) {
	if tau <= 0 {
		return m.start.Clone(), nil
	}
	from, state, err := m.stretch(ctx, tau)
	if err != nil {
		return kernel.Mat{}, err
	}
	a := kernel.Wrap(slices.Clone(state), 1, len(state))
	m.ladder.Advance(a, tau-from)
	return a.ColRange(0, m.Modes.Len()), nil
}

// stretch returns the start of that which holds τ, and the state then.
func (m *march) stretch(ctx context.Context, tau float64) (float64, []float64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.end < tau {
		if len(m.times) >= expint.MaxSteps/8 {
			return 0, nil, fault.New(fault.ErrTooLarge,
				"the solution needs over %d time steps; shorten the record, or smooth the forcing", len(m.times))
		}
		if err := cmp.Or(ctx.Err(), m.extend()); err != nil {
			return 0, nil, err
		}
	}
	i, _ := slices.BinarySearch(m.times, tau)
	return m.times[i-1], m.states[i-1], nil
}

// extend adds the longest stretch over which polynomials follow the signals.
func (m *march) extend() error {
	const shortest = 1e-11 // of the record: a jump is passed by a stretch so short
	n := m.Modes.Len()
	state := kernel.New(1, n+powers*len(m.signals))
	copy(state.Data, m.start.Data)
	if last := len(m.times) - 1; last >= 0 {
		copy(state.Data, m.states[last])
		m.ladder.Advance(state, m.end-m.times[last])
	}
	// A power of two takes one rung of the ladder.
	least := shortest*max(m.unit, m.end) + 4*m.clock.Grain()
	end := m.end + math.Ldexp(1, math.Ilogb(max(m.unit, m.end)/samplingSteps))
	if i, _ := slices.BinarySearch(m.stops, m.end+least); i < len(m.stops) {
		end = min(end, m.stops[i])
	}
	if m.end < m.clock.Horizon-least {
		end = min(end, m.clock.Horizon)
	}
	if m.signals == nil {
		end = math.Inf(1)
	}
	for {
		follows, err := m.fit(state.Data[n:], end-m.end, end-m.end < least)
		if follows {
			break
		}
		if end-m.end < least { // an error only shortens it until then, since it may look past the last time asked for
			return err
		}
		end = (m.end + end) / 2
	}
	m.times, m.states, m.end = append(m.times, m.end), append(m.states, state.Data), end
	return nil
}

// toPowers maps values at the nodes of a Gauss rule to the coefficients of powers.
var toPowers = func() kernel.Mat {
	vandermonde := mat.NewDense(powers, powers, nil)
	vandermonde.Apply(func(i, j int, _ float64) float64 {
		return math.Pow(quadrature.Gauss(powers).X[i], float64(j))
	}, vandermonde)
	_ = vandermonde.Inverse(vandermonde) // its condition number is about 1e4
	return kernel.View(vandermonde)
}()

// fit sets the powers of each signal over the next stretch, and reports whether they hold
// at its ends too. For a jump, they are a constant.
func (m *march) fit(dst []float64, length float64, jump bool) (follows bool, err error) {
	const inset = 1e-6 // from an end, where a signal may jump
	nodes := append(slices.Clone(quadrature.Gauss(powers).X), inset, 1-inset)
	values := make([]float64, len(nodes))
	clear(dst)
	for i, signal := range m.signals {
		for n, s := range nodes {
			if values[n], err = signal(m.end + s*length); err != nil {
				return false, err
			}
		}
		m.largest[i] = max(m.largest[i], kernel.MaxAbs(values))
		own := dst[i*powers:][:powers]
		if own[0] = values[0]; jump {
			continue
		}
		floats.AddConst(-own[0], values) // so that a constant is exact
		first, last := -values[powers], -values[powers+1]
		for j := range own {
			c := kernel.Dot(toPowers.Row(j), values)
			first += c * math.Pow(inset, float64(j))
			last += c * math.Pow(1-inset, float64(j))
			own[j] += c * math.Pow(m.unit/length, float64(j))
		}
		if max(math.Abs(first), math.Abs(last)) > (stepTolerance+100*m.clock.Grain()/length)*m.largest[i] {
			return false, nil
		}
	}
	return true, nil
}
