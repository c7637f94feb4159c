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

// Collocation would take thousands of steps if the modes are strongly coupled. Suppose instead that the force is
// g = Σᵢ sᵢ(τ)·bᵢ, with fixed shapes bᵢ and signals sᵢ that are polynomials over a segment of τ. Let cᵢⱼ(τ) be the
// Taylor coefficients of sᵢ about τ, in powers of Δτ/unit. With A = Ω − Λ, the amplitudes and the coefficients
// together obey the constant linear system
//
//	a′ = aA + Σᵢ cᵢ₀·bᵢ,  c′ᵢ,ⱼ₋₁ = j·cᵢⱼ/unit,
//
// which a matrix exponential solves exactly. Van Loan's method for integrals of a matrix exponential augments a
// system in the same way.

// powers is the number of coefficients of each polynomial, which is one more than its degree.
const powers = 6

// An augmentedSystem is the Trajectory of the system above, computed as far as it is asked for. Its state is the
// amplitudes, then the constant coefficient of every signal, then the linear coefficient of every signal, and so on.
type augmentedSystem struct {
	*response
	inputs
	exponential *expint.Exponential // of the augmented generator
	unit        float64             // the unit of τ in the polynomials: the length of the record

	mu      sync.Mutex
	times   []float64   // τ at the start of each segment
	states  [][]float64 // the state at the start of each segment
	end     float64     // τ at the end of the last segment
	largest []float64   // the largest weighted signal so far, in each group
}

// inputs is the force of an augmentedSystem, as shapes times signals. If the coupling is a batch of independent
// systems, each input has one signal for each of them.
type inputs struct {
	shapes  kernel.Mat // row i is bᵢ, the g that input i gives at a signal of 1, stored as the coupling is
	weights []float64  // the weight of each signal's error, relative to the other signals of its group
	groups  int        // the signals form this many equal runs; a run's error is relative to its own size

	// signals sets row i of dst to all the signals at tau[i]. It is nil if there are no loads.
	signals func(dst kernel.Mat, tau []float64) error
}

// FewUnknowns is the largest coupled system in which each amplitude may have an input of its own. That allows a force
// of any shape, but makes the augmented matrix 1 + powers times as large.
const FewUnknowns = 32

// canAugment reports whether the modes are coupled, form one factor, and need few enough inputs for an
// augmentedSystem.
func (r *response) canAugment() bool {
	return r.Coupled() && len(r.factors) == 1 && (r.factors[0].Coupling.Rows <= FewUnknowns || r.separable())
}

// separable reports whether each stepped load is a fixed shape times a signal. A Func is separable only at the end of
// a line, which is a single point.
func (r *response) separable() bool {
	return !slices.ContainsFunc(r.stepped, func(l load) bool {
		return l.Func != nil && !(l.Side.End() && r.Modes.Dim == 1)
	})
}

// newAugmentedSystem returns the trajectory of the stepped loads. It builds the exponential unless a response with
// the same shapes has done so.
func (r *response) newAugmentedSystem() (m *augmentedSystem, err error) {
	m = &augmentedSystem{response: r, unit: cmp.Or(r.clock.Horizon, 1)}
	a := expint.Generator(r.Modes.Rates, r.factors[0].Coupling, r.scale)
	batch := a.Cols / a.Rows
	switch {
	case r.stepped == nil:
	case batch == 1 && r.separable():
		m.inputs, err = m.byLoad()
	default:
		m.inputs = m.byAmplitude(a.Rows)
	}
	if err != nil {
		return nil, err
	}
	if r.exponentials.augmentedSystem == nil {
		r.exponentials.augmentedSystem = expint.NewExponential(m.augmentedGenerator(a))
	}
	m.exponential, m.largest = r.exponentials.augmentedSystem, make([]float64, m.groups)
	return m, nil
}

// augmentedGenerator returns the generator of the amplitudes and the coefficients together, given the generator A of
// the amplitudes alone.
func (m *augmentedSystem) augmentedGenerator(a kernel.Mat) kernel.Mat {
	count, batch := m.shapes.Rows, a.Cols/a.Rows
	size := a.Rows + powers*count
	generator := kernel.New(size, size*batch)
	generator.Slice(0, a.Rows, 0, a.Cols).Add(a)
	for i := range count {
		copy(generator.Row(a.Rows+i), m.shapes.Row(i))
		for j := 1; j < powers; j++ { // coefficient j−1 grows at j/unit times coefficient j
			term := a.Rows + j*count + i
			floats.AddConst(float64(j)/m.unit, generator.Row(term)[(term-count)*batch:][:batch])
		}
	}
	return generator
}

// byLoad returns one input for each stepped load, all of which must be separable.
func (m *augmentedSystem) byLoad() (inputs, error) {
	count := len(m.stepped)
	in := inputs{shapes: kernel.New(count, m.Modes.Len()), weights: slices.Repeat([]float64{1}, count), groups: count}
	signals, sizes := make([]func(float64) (float64, error), count), make([]float64, count)
	for i, l := range m.stepped {
		shape, signal, err := m.separate(l)
		if err != nil {
			return in, err
		}
		// Normalize the shape, since a generator with a large norm needs more squarings.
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

// byAmplitude returns one input for each unknown of a system, whose signals are the elements of the total force g.
// The signals form one group, since the signal of an amplitude that no load reaches is only rounding error.
func (m *augmentedSystem) byAmplitude(unknowns int) inputs {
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

// separate returns a separable load as a fixed shape, in amplitudes, and a signal that is a function of τ.
func (m *augmentedSystem) separate(l load) ([]float64, func(tau float64) (float64, error), error) {
	shape, value := l.shape, func(float64) float64 { return 1 }
	if l.Func != nil { // it acts at the end of a line; projecting the constant 1 gives that point and the shape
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
func (m *augmentedSystem) At(ctx context.Context, tau float64) (kernel.Mat, error) {
	if tau <= 0 {
		return m.start.Clone(), nil
	}
	from, state, err := m.segmentAt(ctx, tau)
	if err != nil {
		return kernel.Mat{}, err
	}
	a := kernel.Wrap(slices.Clone(state), 1, len(state))
	m.exponential.Advance(a, tau-from)
	return a.ColRange(0, m.Modes.Len()), nil
}

// segmentAt returns the start of the segment that contains τ > 0, and the state there. It adds segments as needed.
func (m *augmentedSystem) segmentAt(ctx context.Context, tau float64) (float64, []float64, error) {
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

// extend adds a segment, which it halves until polynomials fit the signals over it.
func (m *augmentedSystem) extend() error {
	const shortest = 1e-11 // the shortest segment, as a share of the record; one so short is accepted across a jump
	n := m.Modes.Len()

	// Advance the amplitudes to the end of the last segment.
	state := kernel.New(1, n+powers*len(m.weights))
	copy(state.Data, m.start.Data)
	if last := len(m.times) - 1; last >= 0 {
		copy(state.Data, m.states[last])
		m.exponential.Advance(state, m.end-m.times[last])
	}

	// Propose a length that is a power of two, over which Advance is one matrix product, and cut it at the next stop or
	// at the end of the record.
	least := shortest*max(m.unit, m.end) + 4*m.clock.TimeRounding()
	end := m.end + math.Ldexp(1, math.Ilogb(max(m.unit, m.end)/m.leastSegments()))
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
		accurate, err := m.fit(state.Data[n:], end-m.end, end-m.end < least)
		if accurate {
			break
		}
		// An error only shortens the segment while it can, since the segment may reach past the last time asked for.
		if end-m.end < least {
			return err
		}
		end = (m.end + end) / 2
	}
	m.times, m.states, m.end = append(m.times, m.end), append(m.states, state.Data), end
	return nil
}

// leastSegments returns the fewest segments over the record. Only a function of time, or a rate, can hide a pulse
// between two stops. Without one, a segment may be twice as long as the record.
func (m *augmentedSystem) leastSegments() float64 {
	if m.clock.rate != nil || slices.ContainsFunc(m.stepped, func(l load) bool { return l.Func != nil }) {
		return samplingSteps
	}
	return 0.5
}

// toPowers is the inverse Vandermonde matrix of the Gauss nodes on [0, 1]. It maps the values of a polynomial at the
// nodes to its coefficients.
var toPowers = func() kernel.Mat {
	vandermonde := mat.NewDense(powers, powers, nil)
	vandermonde.Apply(func(i, j int, _ float64) float64 {
		return math.Pow(quadrature.Gauss(powers).X[i], float64(j))
	}, vandermonde)
	_ = vandermonde.Inverse(vandermonde) // its condition number is about 1e4
	return kernel.View(vandermonde)
}()

// fit sets dst to the coefficients of the polynomials that interpolate the signals at the Gauss nodes of the next
// segment, and reports whether they also match the signals near both ends. If the segment is so short that it is
// taken to cross a jump, the polynomials are constants.
func (m *augmentedSystem) fit(dst []float64, length float64, jump bool) (accurate bool, err error) {
	const inset = 1e-6 // the checks lie this share of the segment inside its ends, where a signal may jump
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

	// Interpolate, subtract each polynomial from its signal at the two checks, and rescale the coefficients from powers
	// of Δτ/length to powers of Δτ/unit.
	terms, residuals := kernel.Product(toPowers, values.RowRange(0, powers)), values.RowRange(powers, len(nodes))
	for j := range powers {
		for end, s := range nodes[powers:] {
			kernel.Axpy(residuals.Row(end), -math.Pow(s, float64(j)), terms.Row(j))
		}
		kernel.Axpy(dst[j*terms.Cols:][:terms.Cols], math.Pow(m.unit/length, float64(j)), terms.Row(j))
	}

	// The rounding of the times adds to the error that is allowed.
	for i, residual := range m.sizes(residuals) {
		if residual > (stepTolerance+100*m.clock.TimeRounding()/length)*m.largest[i] {
			return false, nil
		}
	}
	return true, nil
}

// sizes returns, for each group, the largest of its weighted signals in any row.
func (m *augmentedSystem) sizes(signals kernel.Mat) []float64 {
	sizes := make([]float64, m.groups)
	run := signals.Cols / m.groups
	for n := range signals.Rows {
		for j, signal := range signals.Row(n) {
			sizes[j/run] = max(sizes[j/run], m.weights[j]*math.Abs(signal))
		}
	}
	return sizes
}
