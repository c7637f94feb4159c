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
	"github.com/pestr/pestr/internal/discretize/sturm"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Approximate is a basis that was computed numerically, as those of
// [SturmLiouville], [FEM] and [Mask] are.
type Approximate interface {
	pestr.Basis

	// EigenvalueErrors estimates the absolute error of each eigenvalue.
	EigenvalueErrors() []float64
}

// SturmLiouville is transport on an interval with coefficients that vary,
//
//	C·∂u/∂t = x⁻ᵐ(xᵐDu′)′ − vu′ − cu + f,
//
// where f is any source of a [pestr.Equation]. With C = 1 and m = 0, that is 𝓛u = −(Du′)′ + vu′ + cu.
// The paper's −u″ + 2pu′ + qu is D = 1, v = 2p, c = q. If v varies and the mass
// ∫u should be conserved, add v′ to c.
//
// The units of C multiply those of D, v, c and f. For heat, C is the capacity in J/m³K, D the conductivity
// in W/mK, v is C times the speed of a flow, c is in W/m³K and f in W/m³. Boundary data does not depend on C or m:
// a flux q into a Neumann end, in W/m², is the data q/D.
//
// It is symmetrised by 𝓜 = exp ∫v/2D, and its norm has the further weight C·(x/Max)ᵐ. It is solved by spectral
// elements that are refined until the eigenvalues settle to about eleven digits. It resolves up to
// 1,000 modes. If the range of ∫v/D, the Péclet number, is over 45, or the drift
// goes around a periodic axis, the modes are carried as in [AdvectionDiffusion].
type SturmLiouville struct {
	Axis                         Axis
	Diffusivity, Velocity, Decay func(x float64) float64 // a nil Velocity or Decay is 0

	// Breaks lists the points where a coefficient jumps or has a kink, as
	// between layers. There u and the flux Du′ are continuous. A thin layer that
	// is not listed may be missed.
	Breaks []float64

	Capacity func(x float64) float64 // C; nil means 1

	// Radial is m: 1 for a cylinder and 2 for a sphere, in which x is the radius. A solid
	// body has Min = 0, and takes no condition there.
	Radial int

	// perCapacity says that the caller's sources are f/C already, as in the u′ + 𝓛u = f of any other operator,
	// and must not be divided by C. It is set when a Differential is solved in this form.
	perCapacity bool
}

// Eigenpairs returns the k lowest eigenpairs. The basis is [Approximate].
func (o SturmLiouville) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	medium, err := o.medium()
	if err != nil {
		return nil, err
	}

	// The modes must be those without any drift if it goes around a periodic axis, or if the fit wants the plain
	// norm.
	plain := medium.Circulates() || medium.Peclet > 0 && pestr.WantsPlainModes(ctx)
	if !plain && !needsGalerkin(medium) {
		b, err := o.modes(ctx, medium, k)
		if err != nil {
			return nil, err
		}
		return viewOf(b).withColumn(o.asColumn()).basis(), nil
	}

	// The modes are carried. They start as the modes of the operator with only a share of its velocity.
	share, weaker := symmetrisedShare(medium.Peclet), o
	if plain {
		share = 0
	}
	weaker.Velocity = func(x float64) float64 { return share * o.Velocity(x) }
	weakerMedium, err := weaker.medium()
	if err != nil {
		return nil, err
	}
	start, err := weaker.modes(ctx, weakerMedium, min(k, maxCarriedModes))
	if err != nil {
		return nil, err
	}
	v := carriedOnAxis(start, medium.Peclet, func(ctx context.Context, n int) (pestr.Carrier, error) {
		return o.coupledCarrier(ctx, medium, n)
	}).withColumn(o.asColumn())
	if systemRates := v.decayRates; !medium.Circulates() {
		// The symmetrised problem has the true eigenvalues, which rounding hides in a system far from normal.
		v.decayRates = sync.OnceValue(func() []float64 {
			spectrum, err := medium.Spectrum(context.Background(), len(v.eigenvalues))
			if err != nil || len(spectrum.Values) < len(v.eigenvalues) {
				return systemRates()
			}
			return spectrum.Values
		})
	}
	return v.basis(), nil
}

// needsGalerkin reports whether a drift cannot be symmetrised, because it is too strong or goes around a periodic
// axis.
func needsGalerkin(m *sturm.Medium) bool { return exceedsMaxPeclet(m.Peclet) || m.Circulates() }

// modes returns up to k true eigenpairs of the medium, on o's axis.
func (o SturmLiouville) modes(ctx context.Context, medium *sturm.Medium, k int) (pestr.Basis, error) {
	spectrum, err := medium.Spectrum(ctx, k)
	if err != nil {
		return nil, err
	}
	return o.basis(medium, spectrum), nil
}

// unitProblem checks o, and restates it in s = (x − Min)/L, where L is the length of the axis. That turns D into
// D/L², v into v/L, and a Robin coefficient h into hL. The coefficients are checked wherever they are later
// evaluated.
func (o SturmLiouville) unitProblem() (sturm.Operator, error) {
	a := o.Axis
	if err := a.check(); err != nil {
		return sturm.Operator{}, err
	}
	if o.Diffusivity == nil {
		return sturm.Operator{}, invalid("Diffusivity is nil; give a function of x")
	}
	if err := cmp.Or(o.checkRadial(), o.checkBreaks()); err != nil {
		return sturm.Operator{}, err
	}
	length := a.length()
	p := sturm.Operator{Periodic: a.Lower.kind == periodic, Inset: 1e-15 * (1 + max(-a.Min, a.Max)/length)}
	if o.Radial > 0 {
		p.Radial, p.Bore = o.Radial, a.Min/a.Max
	}
	if o.Capacity != nil {
		p.Capacity = func(s float64) (capacity float64, err error) {
			x := a.Min + s*length
			if capacity = o.Capacity(x); !fault.Positive(capacity) {
				err = invalid("Capacity is %g at x = %g; it must be positive on the whole axis", capacity, x)
			}
			return capacity, err
		}
	}
	for side, b := range []Boundary{a.Lower, a.Upper} {
		p.Ends[side] = sturm.End{H: b.coefficient(0) * length, NoFlux: b.kind == noFlux}
	}
	for _, x := range o.Breaks {
		p.Breaks = append(p.Breaks, min(max((x-a.Min)/length, 0), 1))
	}
	p.Coefficients = func(s float64) (d, v, c float64, err error) {
		x := a.Min + s*length
		d = o.Diffusivity(x)
		if o.Velocity != nil {
			v = o.Velocity(x)
		}
		if o.Decay != nil {
			c = o.Decay(x)
		}
		if !fault.Positive(d) {
			err = invalid("Diffusivity is %g at x = %g; it must be positive on the whole axis", d, x)
		} else if !fault.Finite(v, c) {
			err = invalid("Velocity is %g and Decay is %g at x = %g; both must be finite on the whole axis", v, c, x)
		}
		return d / length / length, v / length, c, err
	}
	return p, nil
}

// checkBreaks returns an error if a break is off the axis.
func (o SturmLiouville) checkBreaks() error {
	for _, x := range o.Breaks {
		if a := o.Axis; !a.contains([]float64{x}) {
			return invalid("the break at %g is not on the axis from %g to %g", x, a.Min, a.Max)
		}
	}
	return nil
}

// checkRadial returns an error unless Radial is 0, or is 1 or 2 on an axis that can be a radius.
func (o SturmLiouville) checkRadial() error {
	switch a := o.Axis; {
	case o.Radial == 0:
	case o.Radial < 0 || o.Radial > 2:
		return invalid("Radial is %d; give 0 for a slab, 1 for a cylinder or 2 for a sphere", o.Radial)
	case a.Min < 0 || a.Lower.kind == periodic:
		return invalid("with Radial, x is the radius: the axis must start at 0 or above, and cannot be periodic")
	case o.solid() && a.Lower != Neumann() && a.Lower != NoFlux():
		return invalid("the centre of a cylinder or a sphere is no wall, and takes no condition; " +
			"leave Axis.Lower out, or set Min to the radius of the bore")
	}
	return nil
}

// solid reports whether the axis starts at the centre of a round body.
func (o SturmLiouville) solid() bool { return o.Radial > 0 && o.Axis.Min == 0 }

// medium returns o on the unit interval, cut into the pieces on which its coefficients are smooth.
func (o SturmLiouville) medium() (*sturm.Medium, error) {
	p, err := o.unitProblem()
	if err != nil {
		return nil, err
	}
	return sturm.NewMedium(p)
}

// A spectralBasis holds spectral-element functions on an axis of length L: ψⱼ(x) = 𝓜(s)·φⱼ(s)/√L, where
// s = (x − Min)/L.
type spectralBasis struct {
	axis     Axis
	medium   *sturm.Medium           // gives 𝓜, and the weight of the norm
	spectrum *sturm.Spectrum         // the φⱼ and their eigenvalues
	capacity func(x float64) float64 // the C that divides a source; nil means 1
}

// basis returns the functions of a spectrum on the unit interval as a basis on o's axis.
func (o SturmLiouville) basis(medium *sturm.Medium, spectrum *sturm.Spectrum) spectralBasis {
	b := spectralBasis{axis: o.Axis, medium: medium, spectrum: spectrum}
	if !o.perCapacity {
		b.capacity = o.Capacity
	}
	return b
}

func (b spectralBasis) Capacity(x []float64) float64 {
	if b.capacity == nil {
		return 1
	}
	return b.capacity(x[0])
}

func (b spectralBasis) Dim() int                    { return 1 }
func (b spectralBasis) Eigenvalues() []float64      { return slices.Clone(b.spectrum.Values) }
func (b spectralBasis) EigenvalueErrors() []float64 { return slices.Clone(b.spectrum.Errors) }
func (b spectralBasis) Contains(x []float64) bool   { return b.axis.contains(x) }

func (b spectralBasis) Eval(dst, x []float64) {
	s := (x[0] - b.axis.Min) / b.axis.length()
	b.spectrum.Eval(dst, b.spectrum.Coef, s)
	floats.Scale(b.medium.Gain(s)/math.Sqrt(b.axis.length()), dst)
}

func (b spectralBasis) EvalBatch(dst, x *mat.Dense) { b.evalWithDerivative(dst, x, nil) }

// evalWithDerivative is EvalBatch with φⱼ(s) + weight(s)·φⱼ′(s) in place of φⱼ(s). A nil weight means 0.
func (b spectralBasis) evalWithDerivative(dst, x *mat.Dense, weight func(s float64) float64) {
	out, points := kernel.View(dst), mat.Col(nil, 0, x)
	var gains, weights []float64
	for i := range points {
		points[i] = (points[i] - b.axis.Min) / b.axis.length()
		gains = append(gains, b.medium.Gain(points[i])/math.Sqrt(b.axis.length()))
		if weight != nil {
			weights = append(weights, weight(points[i]))
		}
	}
	b.spectrum.EvalAll(out, b.spectrum.Coef, points, weights)
	out.ScaleColumns(gains)
}

// Quadrature is the rule of the elements, with the weight C·(x/Max)ᵐ/𝓜² of the norm.
func (b spectralBasis) Quadrature(density int) (*mat.Dense, []float64) {
	rule := b.spectrum.Rule(max(density, 1))
	for i, s := range rule.X {
		gain := b.medium.Gain(s)
		rule.X[i] = b.axis.Min + s*b.axis.length()
		rule.W[i] = rule.W[i] * b.medium.Weight(s) * b.axis.length() / (gain * gain)
	}
	return mat.NewDense(len(rule.X), 1, rule.X), rule.W
}
