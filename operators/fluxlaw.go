package operators

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A fluxLaw gives the coefficients D and v, at x, of the flux −Du′ + vu along a line.
type fluxLaw func(x float64) (diffusivity, velocity float64)

// fluxLaw returns the operator's Diffusivity and Velocity, with x clamped to the axis.
func (o SturmLiouville) fluxLaw() fluxLaw {
	return func(x float64) (diffusivity, velocity float64) {
		if x = min(max(x, o.Axis.Min), o.Axis.Max); o.Velocity != nil {
			velocity = o.Velocity(x)
		}
		return o.Diffusivity(x), velocity
	}
}

// fluxLaw returns the law of an operator of order 2, and otherwise nil. With D = −a₂,
//
//	a₂u″ + a₁u′ = −(Du′)′ + (a₁ + D′)u′,
//
// so v = a₁ + D′. D′ is found by a finite difference.
func (o Differential) fluxLaw() fluxLaw {
	if o.order() != 2 {
		return nil
	}
	axis, second, first := o.axis(), o.Terms[2], o.Terms[1]
	diffusivity := func(x float64) float64 { return -second(min(max(x, axis.Min), axis.Max)) }
	return func(x float64) (_, velocity float64) {
		step := differenceStep(x, axis.length(), axis.contains, diffusivity)
		for i, weight := range forwardDifference {
			velocity += weight * diffusivity(x+float64(i)*step) / step
		}
		if first != nil {
			velocity += first(x)
		}
		return diffusivity(x), velocity
	}
}

// times returns the law with D and v multiplied by a factor. A nil law stays nil.
func (law fluxLaw) times(factor float64) fluxLaw {
	if law == nil {
		return nil
	}
	return func(x float64) (diffusivity, velocity float64) {
		diffusivity, velocity = law(x)
		return factor * diffusivity, factor * velocity
	}
}

// of returns the basis of the fluxes of some functions on a line. They need a quadrature, whose nodes show the
// length of the line.
func (law fluxLaw) of(functions pestr.Basis) (fluxBasis, error) {
	nodes, _ := quadratureOf(functions, 1)
	if nodes == nil {
		return fluxBasis{}, invalid("a flux needs a basis with a quadrature; give it the method of pestr.Integrator")
	}
	return fluxBasis{Basis: functions, law: law, length: mat.Max(nodes) - mat.Min(nodes)}, nil
}

// A fluxBasis has the functions −Dψ′ + vψ, for the functions ψ of the embedded Basis on a line. It finds ψ′ by
// finite differences, which keep about ten digits.
type fluxBasis struct {
	pestr.Basis
	law    fluxLaw
	length float64 // of the line, roughly
}

// forwardDifference holds the weights wᵢ of h·u′(x) ≈ Σ wᵢ·u(x + ih), which is of fourth order. A negative h makes
// it a backward difference.
var forwardDifference = [...]float64{-25. / 12, 4, -3, 4. / 3, -1. / 4}

// coefficientOffset is how far past x a coefficient is read, as a share of the step. At a join of two layers, the
// coefficient is then that of the layer in which the stencil lies.
const coefficientOffset = 1e-6

func (b fluxBasis) Eval(dst, x []float64) { evalOne(b, dst, x) }

func (b fluxBasis) EvalBatch(dst, x *mat.Dense) {
	out, places := kernel.View(dst), mat.Col(nil, 0, x)
	const width = len(forwardDifference)
	stencils, weights := make([]float64, 0, width*len(places)), kernel.New(len(places), width)
	diffusivityAt := func(x float64) float64 {
		diffusivity, _ := b.law(x)
		return diffusivity
	}

	// List the points of each place's stencil, and the weights that turn the values there into its flux.
	for n, place := range places {
		step := differenceStep(place, b.length, b.Contains, diffusivityAt)
		diffusivity, velocity := b.law(place + coefficientOffset*step)
		for i, weight := range forwardDifference {
			stencils = append(stencils, place+float64(i)*step)
			weights.Set(n, i, -diffusivity*weight/step)
		}
		weights.Row(n)[0] += velocity
	}

	// Evaluate the functions on all the stencils at once, and apply the weights.
	psi := kernel.New(out.Rows, len(stencils))
	evalBatch(b.Basis, psi.Dense(), mat.NewDense(len(stencils), 1, stencils))
	for j := range out.Rows {
		for n := range places {
			out.Set(j, n, kernel.Dot(weights.Row(n), psi.Row(j)[n*width:][:width]))
		}
	}
}

// differenceStep returns the signed step h of a one-sided difference at x, on a line of the given length. The
// stencil stays where contains is true, and keeps clear of a jump in the coefficient: it takes the side on which
// that varies less, and shrinks while neither side is smooth.
func differenceStep(
	x, length float64, contains func(x []float64) bool, coefficient func(x float64) float64,
) (best float64) {
	const (
		longest  = 0x1p-14 // the first step, as a share of the line; it balances truncation and rounding for 100 modes
		shortest = 0x1p-24 // the last step to try, as a share of the line
		smooth   = 0.01    // the relative change of the coefficient over the stencil below which it has no jump there
	)

	// variation returns the largest relative change of the coefficient over the stencil, or +Inf if the stencil
	// leaves the line.
	variation := func(step float64) (largest float64) {
		if !contains([]float64{x + float64(len(forwardDifference)-1)*step}) {
			return math.Inf(1)
		}
		here := coefficient(x + coefficientOffset*step)
		for i := 1; i < len(forwardDifference); i++ {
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
