package operators

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/differential"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Differential is any linear operator of order 2, 4 or 6 on the interval from Min to Max,
//
//	𝓛u = Σ Terms[k](x)·u⁽ᵏ⁾,
//
// where a nil term is 0. Its leading term must damp fine detail, so it is negative for orders 2 and 6, and positive
// for order 4. The terms may jump or have kinks. All of u's derivatives below the order stay continuous there, so
// for layers with a continuous flux, use [SturmLiouville].
//
// Each row of Lower and Upper is a condition Σ row[k]·u⁽ᵏ⁾ = 0 at that end, and an end takes half as many as the order.
// A singular end, at which the leading term vanishes or another is unbounded, may take fewer: the solutions are then
// those that stay bounded. The boundary data of a [pestr.Source] takes the place of the 0 in the first row of its end.
//
// It is solved in polynomials, which are refined until the eigenvalues settle to about ten digits. It resolves up
// to 256 modes, or 1,000 of a regular operator of order 2. If it is self-adjoint in some weight, the modes are
// real, and orthonormal in that weight. Otherwise the modes of a simpler operator describe the initial state, and
// are carried to six digits, as under a strong drift.
type Differential struct {
	Min, Max     float64
	Terms        []func(x float64) float64
	Lower, Upper [][]float64
}

// Eigenpairs returns the k lowest eigenpairs. The basis is [Approximate].
func (o Differential) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	b, err := o.modes(ctx, k)
	if err != nil {
		return nil, err
	}
	v := viewOf(b)

	// If a SturmLiouville solved the operator, its column and flux law are of the equation divided by the leading
	// term, and must not be used.
	v.column, v.fluxLaw = nil, o.fluxLaw()
	return v.basis(), nil
}

// modes returns the k lowest eigenpairs by the simplest method that applies: as a SturmLiouville, as a self-adjoint
// operator in some weight, or else as carried modes.
func (o Differential) modes(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	unit, err := o.onUnitInterval()
	if err != nil {
		return nil, err
	}
	if regular, _, ok := o.sturmLiouville(unit); ok {
		return regular.Eigenpairs(ctx, k)
	}
	plain, weighted, err := mediaOf(unit)
	if err != nil {
		return nil, err
	}

	// negligibleTilt is the range of the log of the weight below which the weight is constant but for rounding, so
	// that the modes are orthonormal in the plain norm too.
	const negligibleTilt = 1e-9
	if weighted != nil && (weighted.LogWeightRange < negligibleTilt || !pestr.WantsPlainModes(ctx)) {
		modes, err := weighted.Spectrum(ctx, k)
		if err == nil {
			return polynomialBasis{o.axis(), modes}, nil
		}
		// Modes that do not converge, as with a continuous spectrum, can still be carried.
		if !errors.Is(err, differential.ErrUnresolved) {
			return nil, err
		}
	}
	return o.carriedModes(ctx, plain, k)
}

// mediaOf returns the operator with the plain norm, and with the weight in which it is self-adjoint. weighted is
// nil if there is no such weight.
func mediaOf(unit *differential.Operator) (plain, weighted *differential.Medium, err error) {
	if plain, err = unit.Medium(); err == nil {
		weighted, err = plain.SelfAdjoint()
	}
	return plain, weighted, err
}

// carriedModes returns up to k modes of an operator that has no usable eigenfunctions. They start as the modes of a
// simpler operator, and evolve in a Galerkin system that is enlarged until their evolution converges.
func (o Differential) carriedModes(ctx context.Context, medium *differential.Medium, k int) (pestr.Basis, error) {
	const (
		least   = 4   // modes to compute at least, since their eigenvalues set the times at which to test convergence
		perMode = 1.8 // polynomials for each mode in the first system: a half-wave takes π/2
		spare   = 32  // further polynomials in the first system
	)
	most := medium.MaxCarrier()
	modes, err := medium.Spectrum(ctx, min(max(k, least), most/3))
	if err != nil {
		return nil, err
	}
	start := polynomialBasis{o.axis(), modes}
	sizes := doublings(int(perMode*float64(len(modes.Values)))+spare, most)
	v, err := viewOf(start).carriedToConvergence(ctx, sizes, func(n int) (*galerkinSystem, error) {
		c, err := o.carrier(ctx, medium, n, nil)
		if err != nil {
			return nil, err
		}
		return carrierSystem(start, c), nil
	})
	if errors.Is(err, errNotConverged) {
		err = differential.ErrUnresolved
	}
	if err != nil {
		return nil, err
	}
	return firstModes(v.basis(), k), nil
}

// Carriers makes the operator [pestr.Drivable].
func (o Differential) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	unit, err := o.onUnitInterval()
	if err := cmp.Or(err, checkCarrierSize(n)); err != nil {
		return nil, err
	}
	if regular, gains, ok := o.sturmLiouville(unit); ok {
		c, err := regular.carrier(ctx, n)
		for side, load := range c.Loads {
			floats.Scale(gains[side], load)
		}
		return []pestr.Carrier{c}, err
	}
	plain, weighted, err := mediaOf(unit)
	if err != nil {
		return nil, err
	}
	c, err := o.carrier(ctx, cmp.Or(weighted, plain), n, []int{0, 1})
	return []pestr.Carrier{c}, err
}

// carrier returns the Galerkin system of the medium in about n polynomials, mapped from the unit interval to o's.
// driven lists the ends that take boundary data: 0 for the lower, and 1 for the upper.
func (o Differential) carrier(
	ctx context.Context, medium *differential.Medium, n int, driven []int,
) (pestr.Carrier, error) {
	unit, err := medium.Carrier(ctx, n, driven)
	if err != nil {
		return pestr.Carrier{}, err
	}
	basis := polynomialBasis{o.axis(), unit.Functions}
	c := pestr.Carrier{Basis: basis, Ends: [2]float64{o.Min, o.Max}, Loads: unit.Loads}
	for _, load := range c.Loads { // the functions shrink by √L on an axis of length L, so their amplitudes grow by it
		floats.Scale(math.Sqrt(o.axis().length()), load)
	}
	if unit.Coupling.Rows > 0 {
		c.Coupling = unit.Coupling.Dense()
	}
	return c, nil
}

func (o Differential) axis() Axis { return Axis{Min: o.Min, Max: o.Max} }

// order returns the order of the highest derivative whose term is not nil.
func (o Differential) order() int {
	order := len(o.Terms) - 1
	for order > 0 && o.Terms[order] == nil {
		order--
	}
	return order
}

// onUnitInterval checks o, and restates it in s = (x − Min)/L, where L = Max − Min. That multiplies the factor of
// each k-th derivative by L⁻ᵏ, in the terms and in the conditions.
func (o Differential) onUnitInterval() (*differential.Operator, error) {
	if err := o.axis().check(); err != nil {
		return nil, err
	}
	order, length := o.order(), o.axis().length()
	if order != 2 && order != 4 && order != 6 {
		return nil, invalid("the highest of the Terms is of order %d; give an operator of order 2, 4 or 6, in which "+
			"Terms[k] multiplies the k-th derivative", max(order, 0))
	}
	scales, terms := make([]float64, order+1), slices.Clone(o.Terms[:order+1])
	for k := range scales {
		scales[k] = math.Pow(length, -float64(k))
	}
	p := differential.Definition{Order: order, Rounding: 1e-15 * (1 + max(-o.Min, o.Max)/length)}
	p.Place = func(s float64) float64 { return o.Min + s*length }
	p.Terms = func(dst []float64, s float64) {
		for k, term := range terms {
			if dst[k] = 0; term != nil {
				dst[k] = term(o.Min+s*length) * scales[k]
			}
		}
	}
	for side, rows := range [][][]float64{o.Lower, o.Upper} {
		for i, row := range rows {
			name := fmt.Sprintf("%s[%d]", []string{"Lower", "Upper"}[side], i)
			switch given := min(len(row), order); {
			case !fault.Finite(row...) || kernel.MaxAbs(row) == 0:
				return nil, invalid("the condition %s is %v; give finite factors of u, u′ and so on, not all 0", name, row)
			case kernel.MaxAbs(row[given:]) > 0:
				return nil, invalid("the condition %s has a derivative of order %d or more; use only those below the "+
					"order of the operator", name, order)
			default:
				scaled := floats.MulTo(make([]float64, given), row[:given], scales[:given])
				p.Conditions[side] = append(p.Conditions[side], scaled)
			}
		}
	}
	return differential.New(p)
}

// sturmLiouville restates a₂u″ + a₁u′ + a₀u as (−u″ + vu′ + cu)/C, with C = −1/a₂, v = −a₁/a₂ and c = −a₀/a₂. That
// form needs no derivative of a term. gains holds the gain of boundaryOf for each end. ok is false unless the
// operator has order 2 and no singular end.
func (o Differential) sturmLiouville(unit *differential.Operator) (s SturmLiouville, gains [2]float64, ok bool) {
	if unit.Order != 2 || !unit.Regular() {
		return s, gains, false
	}
	leading := o.Terms[2]
	ratio := func(term func(float64) float64) func(float64) float64 {
		if term == nil {
			return nil
		}
		return func(x float64) float64 { return -term(x) / leading(x) }
	}
	one := func(float64) float64 { return 1 }
	s = SturmLiouville{Axis: o.axis(), Diffusivity: one, Velocity: ratio(o.Terms[1]), Decay: ratio(o.Terms[0]),
		Capacity: ratio(one), perCapacity: true}
	s.Axis.Lower, gains[0] = s.boundaryOf(o.Lower[0], o.Min, -1)
	s.Axis.Upper, gains[1] = s.boundaryOf(o.Upper[0], o.Max, 1)
	return s, gains, true
}

// boundaryOf converts the condition row[0]·u + row[1]·u′ = 0 to a Boundary, for an operator with D = 1. The end is
// at x, and its outward normal is ±1. Data for the row, times gain, is data for the Boundary.
func (o SturmLiouville) boundaryOf(row []float64, x, normal float64) (b Boundary, gain float64) {
	const rounding = 1e-12 // the relative difference within which h = −v·n, which is the no-flux condition
	if len(row) == 1 || row[1] == 0 {
		return Dirichlet(), 1 / row[0]
	}
	h := normal * row[0] / row[1]
	if o.Velocity != nil && h != 0 && math.Abs(h+normal*o.Velocity(x)) <= rounding*math.Abs(h) {
		return NoFlux(), normal / row[1]
	}
	return Robin(h + 0), normal / row[1] // adding 0 turns −0 into 0
}

// A polynomialBasis is piecewise polynomials on the unit interval, mapped to an axis and scaled to stay
// orthonormal.
type polynomialBasis struct {
	axis      Axis
	functions *differential.Functions
}

func (b polynomialBasis) Dim() int                    { return 1 }
func (b polynomialBasis) Eigenvalues() []float64      { return slices.Clone(b.functions.Values) }
func (b polynomialBasis) EigenvalueErrors() []float64 { return slices.Clone(b.functions.Errors) }
func (b polynomialBasis) Contains(x []float64) bool   { return b.axis.contains(x) }
func (b polynomialBasis) Eval(dst, x []float64)       { evalOne(b, dst, x) }

func (b polynomialBasis) EvalBatch(dst, x *mat.Dense) {
	out, points := kernel.View(dst), mat.Col(nil, 0, x)
	for i := range points {
		points[i] = (points[i] - b.axis.Min) / b.axis.length()
	}
	b.functions.Eval(out, points)
	out.Scale(1 / math.Sqrt(b.axis.length()))
}

func (b polynomialBasis) Quadrature(density int) (*mat.Dense, []float64) {
	rule := b.functions.Rule(max(density, 1))
	for i, s := range rule.X {
		rule.X[i] = b.axis.Min + s*b.axis.length()
	}
	floats.Scale(b.axis.length(), rule.W)
	return mat.NewDense(len(rule.X), 1, rule.X), rule.W
}
