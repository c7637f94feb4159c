package operators

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Binding is a free pool f and a bound pool b, as in FRAP with binding, or in transport
// through a soil with stagnant water:
//
//	f′ + 𝓛f = −On·f + Off·b,   b′ = On·f − Off·b.
//
// The field is f + b, and the pools start in equilibrium. Sources and boundary data act
// on the free pool. A drift that is too strong for real modes needs an Operator on a
// line or on a mesh.
//
// The modes are those of Operator, and each fades as a sum of two exponentials. Its eigenvalue
// is its initial rate of decay, λ·Off/(On + Off), where λ is its eigenvalue under Operator.
type Binding struct {
	Operator pestr.Operator // 𝓛
	On, Off  float64        // in 1/time
}

// bindingOperator names the inner operator in errors.
const bindingOperator = "the Operator of the Binding"

// check returns an error unless the rates and the inner operator are valid. Off may be 0 only if On is.
func (o Binding) check() error {
	if !fault.Finite(o.On) || o.On < 0 || !fault.Positive(o.Off) && (o.On > 0 || o.Off != 0) {
		return invalid("On is %g and Off is %g; On must not be negative, and Off must be positive", o.On, o.Off)
	}
	if _, nested := o.Operator.(Binding); nested {
		return errTwoPools
	}
	return checkInner(bindingOperator, o.Operator)
}

var errTwoPools = invalid("the Operator of a Binding is another, or its modes relax; only one bound pool is supported")

// freeFraction returns f/(f + b) in equilibrium.
func (o Binding) freeFraction() float64 { return o.Off / (o.On + o.Off) }

// Eigenpairs returns the k lowest eigenpairs. The basis is a [pestr.Evolver].
func (o Binding) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), o.check()); err != nil {
		return nil, err
	}
	b, err := innerModes(ctx, bindingOperator, o.Operator, k)
	if err != nil || o.On == 0 {
		return b, err
	}
	free := viewOf(b)
	if free.hasBoundPool() {
		return nil, errTwoPools
	}
	if free.fields > 0 {
		return nil, errSeveralFields(bindingOperator)
	}

	// If the free modes just decay, each mode relaxes by itself, in closed form. If they travel, as under a strong
	// drift, a Galerkin system must evolve both pools.
	bound := free.withoutEvolution().scaled(o.freeFraction(), 0)
	if free.evolve == nil {
		bound = o.withRelaxation(bound, free.eigenvalues)
	} else if bound, err = o.withGalerkinEvolution(ctx, bound, free.column); err != nil {
		return nil, err
	}
	bound.column = free.column.withBinding(o.On, o.Off)
	return bound.basis(), nil
}

// withRelaxation returns start with the evolution of modes that keep their shapes. rates holds each mode's
// eigenvalue without binding. From equilibrium, a mode is multiplied by
//
//	freeFraction·Σ total²·e^(−rate·t),
//
// where the sum is over its two eigenstates.
func (o Binding) withRelaxation(start view, rates []float64) view {
	states := make([][2]eigenstate, len(rates))
	for j, rate := range rates {
		states[j] = o.eigenstates(rate)
	}
	v := start
	v.relax = func(dst []float64, elapsed float64) {
		clear(dst)
		for j := range dst {
			for _, s := range states[j] {
				if s.rate*elapsed < kernel.Extinct {
					dst[j] += o.freeFraction() * s.total * s.total * math.Exp(-s.rate*elapsed)
				}
			}
		}
	}
	v.evolve = func(elapsed float64) (pestr.Basis, error) {
		gain := make([]float64, len(rates))
		v.relax(gain, elapsed)
		return decayedBasis{start.basis(), gain}, checkElapsed(elapsed)
	}
	return v
}

// withGalerkinEvolution returns start with its modes carried by the Galerkin system from o.Reduce. free is the
// column of the free pool, or nil if that pool is not a built-in operator on a line.
func (o Binding) withGalerkinEvolution(ctx context.Context, start view, free *column) (view, error) {
	build := func() (*galerkinSystem, error) {
		return reducedSystem(context.WithoutCancel(ctx), o.Reduce, start.basis())
	}

	// A built-in operator may be called at any time, so its system is built on first use. A calibration often needs
	// only the eigenvalues.
	if free != nil {
		o.Operator = free.operator
		return start.carriedBy(build), nil
	}
	s, err := build() // the caller's operator may be called only during Eigenpairs
	return start.carriedBy(func() (*galerkinSystem, error) { return s, nil }), err
}

// An eigenstate is a mixture of the two pools of one mode that decays as a single exponential.
type eigenstate struct {
	rate  float64 // of decay, in 1/time
	free  float64 // f, at unit amplitude
	total float64 // f + b, at unit amplitude
}

// bothPools and freePool return what a reading of f + b, or of f alone, sees of the eigenstate.
func (s eigenstate) bothPools() float64 { return s.total }
func (s eigenstate) freePool() float64  { return s.free }

// eigenstates returns the slow and the fast eigenstate of a mode whose eigenvalue without binding is rate. For
// y = (f, b·√(Off/On)) the mode obeys y′ + Sy = 0, with the symmetric matrix
//
//	S = ⎡ rate + On   −√(On·Off) ⎤
//	    ⎣ −√(On·Off)  Off        ⎦.
//
// The eigenstates are its unit eigenvectors, (sin θ, cos θ) and (cos θ, −sin θ). The slow rate is det S over the
// fast one, which avoids cancellation.
func (o Binding) eigenstates(rate float64) [2]eigenstate {
	exchange, half := math.Sqrt(o.On*o.Off), (rate+o.On-o.Off)/2
	fast := (rate+o.On+o.Off)/2 + math.Hypot(half, exchange)
	sin, cos := math.Sincos(math.Atan2(exchange, half) / 2)
	ratio := math.Sqrt(o.On / o.Off)
	return [2]eigenstate{
		{rate: rate * o.Off / fast, free: sin, total: sin + ratio*cos},
		{rate: fast, free: cos, total: cos - ratio*sin},
	}
}

// Reduce makes the operator [pestr.Reducible].
func (o Binding) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	inner, err := reduceAny(ctx, o.Operator, n, loads)
	if err != nil {
		return nil, err
	}
	return o.addBoundPool(inner, eigenstate.bothPools), nil
}

// addBoundPool turns a reduction of the free pool into one of both pools. Function j of inner becomes the functions
// 2j and 2j + 1, its two eigenstates. Each is scaled by observed, which says what a reading sees of it.
func (o Binding) addBoundPool(inner *pestr.Reduction, observed func(eigenstate) float64) *pestr.Reduction {
	if o.On == 0 {
		return inner
	}
	pools := poolBasis{Basis: inner.Basis}
	var states []eigenstate
	for _, rate := range inner.Basis.Eigenvalues() {
		for _, s := range o.eigenstates(rate) {
			states = append(states, s)
			pools.rates, pools.gains = append(pools.rates, s.rate), append(pools.gains, observed(s))
		}
	}
	r, gains := &pestr.Reduction{Basis: pools}, slices.Repeat([]float64{1}, len(states))
	if product, ok := inner.Basis.(*tensor); ok && inner.Coupling == nil {
		// Keep the basis a tensor product, which is far quicker on a grid, by scaling the amplitudes in place of the
		// functions.
		r.Basis, gains = product.doubled(pools.rates), pools.gains
	}
	if inner.Coupling != nil { // the drift moves only the free pool
		r.Coupling = mat.NewDense(len(states), len(states), nil)
		r.Coupling.Apply(func(i, j int, _ float64) float64 {
			return states[i].free * inner.Coupling.At(i/2, j/2) * states[j].free
		}, r.Coupling)
	}
	r.Project = func(l pestr.Load) ([]float64, error) {
		g, err := inner.Project(l)
		if err != nil {
			return nil, err
		}
		// A source or boundary data feeds only the free pool. An initial state is shared between the pools as in
		// equilibrium.
		both := make([]float64, len(states))
		for j, s := range states {
			both[j] = g[j/2] * s.free
			if l.Initial {
				both[j] = g[j/2] * s.total * o.freeFraction()
			}
		}
		floats.Mul(both, gains)
		return both, nil
	}
	return r
}

// A poolBasis has each function of the embedded Basis twice, once for each eigenstate. Its function j is gains[j]
// times the embedded function j/2, and decays at rates[j].
type poolBasis struct {
	pestr.Basis
	rates, gains []float64
}

func (b poolBasis) Eigenvalues() []float64 { return slices.Clone(b.rates) }
func (b poolBasis) Eval(dst, x []float64)  { evalOne(b, dst, x) }

func (b poolBasis) EvalBatch(dst, x *mat.Dense) {
	out, once := kernel.View(dst), evalAll(b.Basis, x)
	for j := range out.Rows {
		floats.ScaleTo(out.Row(j), b.gains[j], once.Row(j/2))
	}
}
