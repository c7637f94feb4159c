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
// The modes are those of Operator, and each fades as two exponentials. Its eigenvalue
// is the rate at which it starts to.
type Binding struct {
	Operator pestr.Operator // 𝓛
	On, Off  float64        // in 1/time
}

const bindingOperator = "the Operator of the Binding"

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

// free returns the share of the field that is free, in equilibrium.
func (o Binding) free() float64 { return o.Off / (o.On + o.Off) }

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
	if free.binds() {
		return nil, errTwoPools
	}
	if free.fields > 0 {
		return nil, errSeveralFields(bindingOperator)
	}
	bound := free.still().scaled(o.free(), 0)
	if free.evolve == nil {
		bound = o.relaxing(bound, free.eigenvalues)
	} else if bound, err = o.carrying(ctx, bound, free.column); err != nil {
		return nil, err
	}
	bound.column = free.column.bound(o.On, o.Off)
	return bound.basis(), nil
}

// relaxing returns the view whose modes each fade as two exponentials, given their rates when free.
func (o Binding) relaxing(start view, rates []float64) view {
	states := make([][2]state, len(rates))
	for j, rate := range rates {
		states[j] = o.states(rate)
	}
	v := start
	v.relax = func(dst []float64, elapsed float64) {
		clear(dst)
		for j := range dst {
			for _, s := range states[j] {
				if s.rate*elapsed < kernel.Extinct {
					dst[j] += o.free() * s.total * s.total * math.Exp(-s.rate*elapsed)
				}
			}
		}
	}
	v.evolve = func(elapsed float64) (pestr.Basis, error) {
		gain := make([]float64, len(rates))
		v.relax(gain, elapsed)
		return decayed{start.basis(), gain}, checkElapsed(elapsed)
	}
	return v
}

// carrying returns the view whose modes evolve in the reduction. The column of the free pool may be nil.
func (o Binding) carrying(ctx context.Context, start view, free *column) (view, error) {
	build := func() (*system, error) { return reducedSystem(context.WithoutCancel(ctx), o.Reduce, start.basis()) }
	if free != nil { // a search often needs only the eigenvalues, so the system can wait
		o.Operator = free.operator
		return start.carried(build), nil
	}
	s, err := build() // the caller's operator may be called only now
	return start.carried(func() (*system, error) { return s, nil }), err
}

// A state is a mixture of the two pools of one mode that decays as one exponential.
type state struct{ rate, free, total float64 }

// resident is how much of a state a reading of both pools sees, and flowing one of the free pool.
func (s state) resident() float64 { return s.total }
func (s state) flowing() float64  { return s.free }

// states returns the two of a mode that decays at some rate when it is free. In terms of
// f and b·√(Off/On), the exchange is a symmetric matrix, and they are its unit eigenvectors.
func (o Binding) states(rate float64) [2]state {
	exchange, half := math.Sqrt(o.On*o.Off), (rate+o.On-o.Off)/2
	fast := (rate+o.On+o.Off)/2 + math.Hypot(half, exchange)
	sin, cos := math.Sincos(math.Atan2(exchange, half) / 2)
	ratio := math.Sqrt(o.On / o.Off)
	return [2]state{
		{rate: rate * o.Off / fast, free: sin, total: sin + ratio*cos},
		{rate: fast, free: cos, total: cos - ratio*sin},
	}
}

// Reduce makes the operator [pestr.Reducible].
func (o Binding) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	inner, err := reduce(ctx, o.Operator, n, loads)
	if err != nil {
		return nil, err
	}
	return o.bind(inner, state.resident), nil
}

// bind returns the reduction with the two states of each function. A reading sees so
// much of each.
func (o Binding) bind(inner *pestr.Reduction, seen func(state) float64) *pestr.Reduction {
	if o.On == 0 {
		return inner
	}
	pools := poolBasis{Basis: inner.Basis}
	var states []state
	for _, rate := range inner.Basis.Eigenvalues() {
		for _, s := range o.states(rate) {
			states = append(states, s)
			pools.rates, pools.gains = append(pools.rates, s.rate), append(pools.gains, seen(s))
		}
	}
	r, gains := &pestr.Reduction{Basis: pools}, slices.Repeat([]float64{1}, len(states))
	if product, ok := inner.Basis.(*tensor); ok && inner.Coupling == nil {
		// A product stays one, which is far quicker on a grid, if the amplitudes take the gains.
		r.Basis, gains = product.doubled(pools.rates), pools.gains
	}
	if inner.Coupling != nil {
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
		both := make([]float64, len(states))
		for j, s := range states {
			both[j] = g[j/2] * s.free
			if l.Initial {
				both[j] = g[j/2] * s.total * o.free()
			}
		}
		floats.Mul(both, gains)
		return both, nil
	}
	return r
}

// poolBasis has each function of another twice.
type poolBasis struct {
	pestr.Basis
	rates, gains []float64
}

func (b poolBasis) Eigenvalues() []float64 { return slices.Clone(b.rates) }
func (b poolBasis) Eval(dst, x []float64)  { evalOne(b, dst, x) }

func (b poolBasis) EvalBatch(dst, x *mat.Dense) {
	out, once := kernel.View(dst), values(b.Basis, x)
	for j := range out.Rows {
		floats.ScaleTo(out.Row(j), b.gains[j], once.Row(j/2))
	}
}
