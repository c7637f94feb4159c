package operators

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A fluxLaw gives the D and the v of the flux −Du′ + vu along a line.
type fluxLaw func(x float64) (diffusivity, velocity float64)

// fluxLaw returns the operator's own coefficients.
func (o SturmLiouville) fluxLaw() fluxLaw {
	return func(x float64) (diffusivity, velocity float64) {
		if x = min(max(x, o.Axis.Min), o.Axis.Max); o.Velocity != nil {
			velocity = o.Velocity(x)
		}
		return o.Diffusivity(x), velocity
	}
}

// fluxLaw returns the law of an operator of order 2, and otherwise nil. With a₂ = −D, its a₂u″ + a₁u′ is
// −(Du′)′ + (a₁ + D′)u′.
func (o Differential) fluxLaw() fluxLaw {
	if o.order() != 2 {
		return nil
	}
	axis, second, first := o.axis(), o.Terms[2], o.Terms[1]
	diffusivity := func(x float64) float64 { return -second(min(max(x, axis.Min), axis.Max)) }
	return func(x float64) (_, velocity float64) {
		step := smoothStep(x, axis.length(), axis.contains, diffusivity)
		for i, weight := range oneSided {
			velocity += weight * diffusivity(x+float64(i)*step) / step
		}
		if first != nil {
			velocity += first(x)
		}
		return diffusivity(x), velocity
	}
}

// times returns the law of the operator times a factor. A nil law stays nil.
func (law fluxLaw) times(factor float64) fluxLaw {
	if law == nil {
		return nil
	}
	return func(x float64) (diffusivity, velocity float64) {
		diffusivity, velocity = law(x)
		return factor * diffusivity, factor * velocity
	}
}

// of returns the fluxes of some functions on a line.
func (law fluxLaw) of(functions pestr.Basis) (fluxes, error) {
	nodes, _ := quadratureOf(functions, 1)
	if nodes == nil {
		return fluxes{}, invalid("a flux needs a basis with a quadrature; give it the method of pestr.Integrator")
	}
	return fluxes{Basis: functions, law: law, length: mat.Max(nodes) - mat.Min(nodes)}, nil
}

// fluxes is those of any functions on a line, by finite differences that keep about ten digits.
type fluxes struct {
	pestr.Basis
	law    fluxLaw
	length float64 // of the line, roughly
}

// oneSided has the weights of u(x + ih) in h·u′(x), to fourth order.
var oneSided = [...]float64{-25. / 12, 4, -3, 4. / 3, -1. / 4}

// nudge is the share of a step by which a coefficient is read past x, so that at a join it is that of the right layer.
const nudge = 1e-6

func (b fluxes) Eval(dst, x []float64) { evalOne(b, dst, x) }

func (b fluxes) EvalBatch(dst, x *mat.Dense) {
	out, places := kernel.View(dst), mat.Col(nil, 0, x)
	stencils, weights := make([]float64, 0, len(oneSided)*len(places)), kernel.New(len(places), len(oneSided))
	diffusivityAt := func(x float64) float64 {
		diffusivity, _ := b.law(x)
		return diffusivity
	}
	for n, place := range places {
		step := smoothStep(place, b.length, b.Contains, diffusivityAt)
		diffusivity, velocity := b.law(place + nudge*step)
		for i, weight := range oneSided {
			stencils = append(stencils, place+float64(i)*step)
			weights.Set(n, i, -diffusivity*weight/step)
		}
		weights.Row(n)[0] += velocity
	}
	psi := kernel.New(out.Rows, len(stencils))
	evalBatch(b.Basis, psi.Dense(), mat.NewDense(len(stencils), 1, stencils))
	for j := range out.Rows {
		for n := range places {
			out.Set(j, n, kernel.Dot(weights.Row(n), psi.Row(j)[n*len(oneSided):][:len(oneSided)]))
		}
	}
}

// smoothStep returns the step of a one-sided difference at x, on a line of some length. The stencil stays on the line,
// and keeps clear of a jump in a coefficient: it takes the smoother side, and shrinks if neither is smooth.
func smoothStep(x, length float64, contains func(x []float64) bool, coefficient func(x float64) float64) (best float64) {
	const (
		longest, shortest = 0x1p-14, 0x1p-24 // of the line; the first balances truncation and rounding for 100 modes
		smooth            = 0.01             // a relative change over the stencil
	)
	variation := func(step float64) (largest float64) {
		if !contains([]float64{x + float64(len(oneSided)-1)*step}) {
			return math.Inf(1)
		}
		here := coefficient(x + nudge*step)
		for i := 1; i < len(oneSided); i++ {
			largest = max(largest, math.Abs(coefficient(x+float64(i)*step)/here-1))
		}
		return largest
	}
	unit := math.Ldexp(1, math.Ilogb(length)) // a power of two, whose multiples add to x without rounding
	for step := longest * unit; step >= shortest*unit; step /= 4 {
		forward, backward := variation(step), variation(-step)
		if best = step; backward < forward/2 {
			best = -step
		}
		if min(forward, backward) < smooth {
			break
		}
	}
	return best
}
