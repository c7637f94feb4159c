package operators

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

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
// on the free pool. Boundary data, and a drift that is too strong for real modes, need
// an Operator on a line or on a mesh.
//
// The modes are those of Operator, and each fades as two exponentials. Its eigenvalue
// is the rate at which it starts to.
type Binding struct {
	Operator pestr.Operator // 𝓛
	On, Off  float64        // in 1/time
}

func (o Binding) check() error {
	if !fault.Finite(o.On) || o.On < 0 || !fault.Positive(o.Off) && (o.On > 0 || o.Off != 0) {
		return invalid("On is %g and Off is %g; On must not be negative, and Off must be positive", o.On, o.Off)
	}
	if _, nested := o.Operator.(Binding); nested {
		return invalid("the Operator of a Binding is another; only one bound pool is supported")
	}
	return checkInner("the Operator of the Binding", o.Operator)
}

// free returns the share of the field that is free, in equilibrium.
func (o Binding) free() float64 { return o.Off / (o.On + o.Off) }

// Eigenpairs returns the k lowest eigenpairs. The basis is a [pestr.Evolver].
func (o Binding) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), o.check()); err != nil {
		return nil, err
	}
	b, err := o.Operator.Eigenpairs(ctx, k)
	if err != nil || o.On == 0 {
		return b, err
	}
	if _, evolves := b.(pestr.Evolver); evolves {
		start := slowed(b, o.free())
		build := func() (*system, error) { return reducedSystem(context.WithoutCancel(ctx), o, start) }
		return carried{prefix{start, len(b.Eigenvalues())}, sync.OnceValues(build)}, nil
	}
	bound := bindingBasis{slowedBasis: slowed(b, o.free()), share: o.free()}
	for _, rate := range b.Eigenvalues() {
		bound.states = append(bound.states, o.states(rate))
	}
	if _, approximate := b.(Approximate); approximate {
		return approximateBinding{bound}, nil
	}
	return bound, nil
}

// A state is a mixture of the two pools of one mode that decays as one exponential.
type state struct{ rate, free, total float64 }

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

// slowedBasis is a basis with its eigenvalues multiplied.
type slowedBasis struct {
	prefix
	factor float64
}

func slowed(b pestr.Basis, factor float64) slowedBasis {
	return slowedBasis{prefix{b, len(b.Eigenvalues())}, factor}
}

func (b slowedBasis) Eigenvalues() []float64 {
	return floats.ScaleTo(make([]float64, b.k), b.factor, b.prefix.Eigenvalues())
}

func (b slowedBasis) Factors() ([]pestr.Basis, [][]int) {
	inner, index := b.prefix.Factors()
	var factors []pestr.Basis
	for _, factor := range inner {
		factors = append(factors, slowed(factor, b.factor))
	}
	return factors, index
}

type bindingBasis struct {
	slowedBasis
	share  float64 // that is free
	states [][2]state
}

func (b bindingBasis) Relax(dst []float64, elapsed float64) {
	for j := range dst {
		dst[j] = 0
		for _, s := range b.states[j] {
			if s.rate*elapsed < kernel.Extinct {
				dst[j] += b.share * s.total * s.total * math.Exp(-s.rate*elapsed)
			}
		}
	}
}

func (b bindingBasis) Evolve(elapsed float64) (pestr.Basis, error) {
	gain := make([]float64, len(b.states))
	b.Relax(gain, elapsed)
	return decayed{b.slowedBasis, gain}, checkElapsed(elapsed)
}

type approximateBinding struct{ bindingBasis }

func (b approximateBinding) EigenvalueErrors() []float64 {
	return floats.ScaleTo(make([]float64, b.k), b.factor, b.errors())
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
	return o.bind(inner, func(s state) float64 { return s.total }), nil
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
	r := &pestr.Reduction{Basis: pools}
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
