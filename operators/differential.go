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
// where a nil term is 0. Its leading term must damp fine detail, so it is negative for orders 2 and 6, and positive for
// order 4. The terms may jump or have kinks. All of u's derivatives below the order stay continuous there, so for layers
// with a continuous flux, use [SturmLiouville].
//
// Each row of Lower and Upper is a condition Σ row[k]·u⁽ᵏ⁾ = 0 at that end, and an end takes half as many as the order.
// A singular end, at which the leading term vanishes or another is unbounded, may take fewer: the solutions are then
// those that stay bounded. The boundary data of a [pestr.Source] takes the place of the 0 in the first row of its end.
//
// It is solved in polynomials, which are refined until the eigenvalues settle to about ten digits. It resolves up to 256
// modes, or 1,000 of a regular operator of order 2. If it is self-adjoint in some weight, the modes are real, and
// orthonormal in that weight. Otherwise those of a simpler operator describe the initial state, and are carried
// to six digits, as under a strong drift.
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
	v.column, v.fluxLaw = nil, o.fluxLaw() // and not those of a SturmLiouville that solved it
	return v.basis(), nil
}

// modes solves the operator in the simplest way that suits it.
func (o Differential) modes(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	unit, err := o.unit()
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
	const untilted = 1e-9
	if weighted != nil && (weighted.Tilt < untilted || !pestr.WantsPlainModes(ctx)) {
		modes, err := weighted.Spectrum(ctx, k)
		if err == nil {
			return polynomials{o.axis(), modes}, nil
		} else if !errors.Is(err, differential.ErrUnresolved) { // as for a continuous spectrum, which can still be carried
			return nil, err
		}
	}
	return o.carried(ctx, plain, k)
}

// mediaOf returns the medium in its plain norm, and the one in which it is self-adjoint, or nil.
func mediaOf(unit *differential.Operator) (plain, weighted *differential.Medium, err error) {
	if plain, err = unit.Medium(); err == nil {
		weighted, err = plain.SelfAdjoint()
	}
	return plain, weighted, err
}

// carried returns the modes of an operator that is not self-adjoint.
func (o Differential) carried(ctx context.Context, medium *differential.Medium, k int) (pestr.Basis, error) {
	const least, perMode, spare = 4, 1.8, 32 // modes, which show the time scales; polynomials
	most := medium.MaxCarrier()
	modes, err := medium.Spectrum(ctx, min(max(k, least), most/3))
	if err != nil {
		return nil, err
	}
	start := polynomials{o.axis(), modes}
	sizes := doublings(int(perMode*float64(len(modes.Values)))+spare, most)
	v, err := viewOf(start).settled(ctx, sizes, func(n int) (*system, error) {
		c, err := o.carrier(ctx, medium, n, nil)
		if err != nil {
			return nil, err
		}
		return carrierSystem(start, c), nil
	})
	if errors.Is(err, errUnsettled) {
		err = differential.ErrUnresolved
	}
	if err != nil {
		return nil, err
	}
	return head(v.basis(), k), nil
}

// Carriers makes the operator [pestr.Drivable].
func (o Differential) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	unit, err := o.unit()
	if err := cmp.Or(err, checkCarrier(n)); err != nil {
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

// carrier returns the system of about n polynomials, which takes data at the listed ends.
func (o Differential) carrier(ctx context.Context, medium *differential.Medium, n int, driven []int) (pestr.Carrier, error) {
	unit, err := medium.Carrier(ctx, n, driven)
	if err != nil {
		return pestr.Carrier{}, err
	}
	c := pestr.Carrier{Basis: polynomials{o.axis(), unit.Functions}, Ends: [2]float64{o.Min, o.Max}, Loads: unit.Loads}
	for _, load := range c.Loads {
		floats.Scale(math.Sqrt(o.axis().length()), load)
	}
	if unit.Coupling.Rows > 0 {
		c.Coupling = unit.Coupling.Dense()
	}
	return c, nil
}

func (o Differential) axis() Axis { return Axis{Min: o.Min, Max: o.Max} }

// order returns that of the highest term that is not nil.
func (o Differential) order() int {
	order := len(o.Terms) - 1
	for order > 0 && o.Terms[order] == nil {
		order--
	}
	return order
}

// unit checks o, and maps it to the unit interval.
func (o Differential) unit() (*differential.Operator, error) {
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
	p := differential.Problem{Order: order, Rounding: 1e-15 * (1 + max(-o.Min, o.Max)/length)}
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
				p.Conditions[side] = append(p.Conditions[side], floats.MulTo(make([]float64, given), row[:given], scales[:given]))
			}
		}
	}
	return differential.New(p)
}

// sturmLiouville returns a regular operator of order 2 as (−u″ + vu′ + cu)/C, which needs no derivative of a term.
// The gains turn the data of each end into that of its Boundary.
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

// boundaryOf returns the condition row[0]·u + row[1]·u′ = 0 at an end with some outward normal, where D is 1.
// The gain turns data of that condition into data of the Boundary.
func (o SturmLiouville) boundaryOf(row []float64, x, normal float64) (b Boundary, gain float64) {
	const rounding = 1e-12
	if len(row) == 1 || row[1] == 0 {
		return Dirichlet(), 1 / row[0]
	}
	h := normal * row[0] / row[1]
	if o.Velocity != nil && h != 0 && math.Abs(h+normal*o.Velocity(x)) <= rounding*math.Abs(h) {
		return NoFlux(), normal / row[1]
	}
	return Robin(h + 0), normal / row[1] // which is never −0
}

// polynomials is a basis of piecewise polynomials on an axis.
type polynomials struct {
	axis      Axis
	functions *differential.Functions
}

func (b polynomials) Dim() int                    { return 1 }
func (b polynomials) Eigenvalues() []float64      { return slices.Clone(b.functions.Values) }
func (b polynomials) EigenvalueErrors() []float64 { return slices.Clone(b.functions.Errors) }
func (b polynomials) Contains(x []float64) bool   { return b.axis.contains(x) }
func (b polynomials) Eval(dst, x []float64)       { evalOne(b, dst, x) }

func (b polynomials) EvalBatch(dst, x *mat.Dense) {
	out, points := kernel.View(dst), mat.Col(nil, 0, x)
	for i := range points {
		points[i] = (points[i] - b.axis.Min) / b.axis.length()
	}
	b.functions.Eval(out, points)
	out.Scale(1 / math.Sqrt(b.axis.length()))
}

func (b polynomials) Quadrature(density int) (*mat.Dense, []float64) {
	rule := b.functions.Rule(max(density, 1))
	for i, s := range rule.X {
		rule.X[i] = b.axis.Min + s*b.axis.length()
	}
	floats.Scale(b.axis.length(), rule.W)
	return mat.NewDense(len(rule.X), 1, rule.X), rule.W
}
