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

// A strong coupling of the modes would take collocation thousands of steps. But if the forcing is a sum of fixed
// shapes, whose strengths are polynomials over a stretch of time, then the amplitudes and the coefficients of those
// polynomials together obey one constant linear system, whose exponential is exact. Van Loan's method for
// integrals of a matrix exponential augments a system in the same way.

// powers is how many terms each polynomial has.
const powers = 6

// A march is the solution of the augmented system, computed as far as it is asked for. Its state is the
// amplitudes, then the constant term of every signal, then the linear term of every signal, and so on.
type march struct {
	*response
	inputs
	ladder *expint.Ladder
	unit   float64 // of time, in the polynomials

	mu      sync.Mutex
	times   []float64   // at which a stretch starts
	states  [][]float64 // at those times
	end     float64     // of the last stretch
	largest []float64   // the largest weighted signal so far, in each group
}

// inputs is the forcing of a march. Each input has one signal for each system, if the coupling is a batch of them.
type inputs struct {
	shapes  kernel.Mat // the g that each input gives at a signal of 1, stored as the coupling is
	weights []float64  // how much each signal matters, beside the others of its group
	groups  int        // the signals fall into this many equal runs, each of which is followed to a share of its own size

	// signals sets row i of dst to all the signals at tau[i].
	signals func(dst kernel.Mat, tau []float64) error
}

// FewUnknowns is the size of a coupled system up to which each of its amplitudes can be an input.
const FewUnknowns = 32

// canMarch reports whether the augmented system is small enough.
func (r *response) canMarch() bool {
	return r.Spins() && len(r.factors) == 1 && (r.factors[0].Coupling.Rows <= FewUnknowns || r.keepsShapes())
}

// keepsShapes reports whether each load is a fixed shape times a signal.
func (r *response) keepsShapes() bool {
	return !slices.ContainsFunc(r.stepped, func(l load) bool { return l.Func != nil && !(l.Side.End() && r.Modes.Dim == 1) })
}

func (r *response) march() (m *march, err error) {
	m = &march{response: r, unit: cmp.Or(r.clock.Horizon, 1)}
	own := expint.Generator(r.Modes.Rates, r.factors[0].Coupling, r.scale)
	batch := own.Cols / own.Rows
	switch {
	case r.stepped == nil:
	case batch == 1 && r.keepsShapes():
		m.inputs, err = m.byLoad()
	default:
		m.inputs = m.byAmplitude(own.Rows)
	}
	if err != nil {
		return nil, err
	}
	if r.ladders.march == nil {
		r.ladders.march = expint.NewLadder(m.augmented(own))
	}
	m.ladder, m.largest = r.ladders.march, make([]float64, m.groups)
	return m, nil
}

// augmented returns the generator of the amplitudes and the polynomials together, given that of the amplitudes.
func (m *march) augmented(own kernel.Mat) kernel.Mat {
	count, batch := m.shapes.Rows, own.Cols/own.Rows
	size := own.Rows + powers*count
	generator := kernel.New(size, size*batch)
	generator.Slice(0, own.Rows, 0, own.Cols).Add(own)
	for i := range count {
		copy(generator.Row(own.Rows+i), m.shapes.Row(i))
		for j := 1; j < powers; j++ { // the derivative of t^j feeds the term of t^(j−1)
			term := own.Rows + j*count + i
			floats.AddConst(float64(j)/m.unit, generator.Row(term)[(term-count)*batch:][:batch])
		}
	}
	return generator
}

// byLoad returns an input for each load.
func (m *march) byLoad() (inputs, error) {
	count := len(m.stepped)
	in := inputs{shapes: kernel.New(count, m.Modes.Len()), weights: slices.Repeat([]float64{1}, count), groups: count}
	signals, sizes := make([]func(float64) (float64, error), count), make([]float64, count)
	for i, l := range m.stepped {
		shape, signal, err := m.separate(l)
		if err != nil {
			return in, err
		}
		// A shape of unit size keeps the ladder short.
		signals[i], sizes[i] = signal, cmp.Or(kernel.MaxAbs(shape), 1)*m.unit
		kernel.Axpy(in.shapes.Row(i), 1/sizes[i], shape)
	}
	in.signals = func(dst kernel.Mat, tau []float64) error {
		for n, t := range tau {
			for i, signal := range signals {
				value, err := signal(t)
				if err != nil {
					return err
				}
				dst.Set(n, i, sizes[i]*value)
			}
		}
		return nil
	}
	return in, nil
}

// byAmplitude returns an input for each of the unknowns of a system, whose signals are the g of all the loads together.
// The signals are one group, since an amplitude that no load reaches has a signal of mere rounding.
func (m *march) byAmplitude(unknowns int) inputs {
	in := inputs{shapes: kernel.New(unknowns, m.Modes.Len()), groups: 1}
	for j, rate := range m.rates {
		in.shapes.Set(j/(in.shapes.Cols/unknowns), j, 1/m.unit)
		in.weights = append(in.weights, 1/(1+math.Abs(rate)*m.unit)) // a fast amplitude is about g/λ
	}
	in.signals = func(dst kernel.Mat, tau []float64) error {
		dst.Zero()
		err := m.addLoads(dst, tau)
		dst.Scale(m.unit)
		return err
	}
	return in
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
		if n := len(m.times); n >= expint.MaxSteps/8 || n > 0 && n*len(m.states[0]) > expint.MaxNumbers {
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
	state := kernel.New(1, n+powers*len(m.weights))
	copy(state.Data, m.start.Data)
	if last := len(m.times) - 1; last >= 0 {
		copy(state.Data, m.states[last])
		m.ladder.Advance(state, m.end-m.times[last])
	}
	// A power of two takes one rung of the ladder.
	least := shortest*max(m.unit, m.end) + 4*m.clock.Grain()
	end := m.end + math.Ldexp(1, math.Ilogb(max(m.unit, m.end)/m.leastStretches()))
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

// leastStretches returns the fewest over the record. Only a function of time can hide a pulse between two stops.
func (m *march) leastStretches() float64 {
	if m.clock.rate != nil || slices.ContainsFunc(m.stepped, func(l load) bool { return l.Func != nil }) {
		return samplingSteps
	}
	return 0.5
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

// fit sets the polynomial of each signal over the next stretch, and reports whether they hold
// at its ends too. For a jump, they are constants.
func (m *march) fit(dst []float64, length float64, jump bool) (follows bool, err error) {
	const inset = 1e-6 // from an end, where a signal may jump
	if m.signals == nil {
		return true, nil
	}
	nodes := append(slices.Clone(quadrature.Gauss(powers).X), inset, 1-inset)
	tau := floats.ScaleTo(make([]float64, len(nodes)), length, nodes)
	floats.AddConst(m.end, tau)
	values := kernel.New(len(nodes), len(m.weights))
	if err := m.signals(values, tau); err != nil {
		return false, err
	}
	for i, size := range m.sizes(values) {
		m.largest[i] = max(m.largest[i], size)
	}
	clear(dst)
	constant := dst[:copy(dst, values.Row(0))]
	if jump {
		return true, nil
	}
	for n := range nodes {
		floats.Sub(values.Row(n), constant) // so that a constant signal is exact
	}
	terms, misses := kernel.Product(toPowers, values.RowRange(0, powers)), values.RowRange(powers, len(nodes))
	for j := range powers {
		for end, s := range nodes[powers:] {
			kernel.Axpy(misses.Row(end), -math.Pow(s, float64(j)), terms.Row(j))
		}
		kernel.Axpy(dst[j*terms.Cols:][:terms.Cols], math.Pow(m.unit/length, float64(j)), terms.Row(j))
	}
	for i, miss := range m.sizes(misses) {
		if miss > (stepTolerance+100*m.clock.Grain()/length)*m.largest[i] {
			return false, nil
		}
	}
	return true, nil
}

// sizes returns, for each group, the largest of its weighted signals in any row.
func (m *march) sizes(signals kernel.Mat) []float64 {
	sizes := make([]float64, m.groups)
	run := signals.Cols / m.groups
	for n := range signals.Rows {
		for j, signal := range signals.Row(n) {
			sizes[j/run] = max(sizes[j/run], m.weights[j]*math.Abs(signal))
		}
	}
	return sizes
}
