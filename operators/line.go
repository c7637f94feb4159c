package operators

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/sturm"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A line is the operator −Du″ + vu′ + cu on one axis, with constant coefficients. It is one factor of an
// AdvectionDiffusion.
type line struct {
	Axis
	diffusivity, velocity, decay float64

	// peclet is the sum of the Péclet numbers of all the axes, if that is over maxPeclet and the modes of this axis
	// must be carried. Otherwise it is 0.
	peclet float64
}

// asSturmLiouville returns the same operator with its coefficients as functions.
func (l line) asSturmLiouville() SturmLiouville {
	constant := func(c float64) func(float64) float64 { return func(float64) float64 { return c } }
	return SturmLiouville{
		Axis:        l.Axis,
		Diffusivity: constant(l.diffusivity),
		Velocity:    constant(l.velocity),
		Decay:       constant(l.decay),
	}
}

// carriedModes returns up to k modes that start as those of the line with only a share of its velocity, and evolve
// under all of it.
func (l line) carriedModes(ctx context.Context, k int, share float64) (pestr.Basis, error) {
	weaker := l
	weaker.velocity *= share
	weaker.peclet = 0
	start, err := weaker.Eigenpairs(ctx, min(k, maxCarriedModes))
	if err != nil {
		return nil, err
	}
	v := carriedOnAxis(start, l.axisPeclet(), l.coupledCarrier).withColumn(l.asColumn())

	// The exact modes would cancel in a sum, but their eigenvalues are accurate, and are the true rates of decay.
	if exact, err := l.exactModes(len(v.eigenvalues)); err == nil {
		v.decayRates = exact.Eigenvalues
	}
	return v.basis(), nil
}

// overflow returns the error for eigenvalues too large for a float64.
func (l line) overflow() error {
	return invalid("the eigenvalues overflow with Diffusivity %g on an axis of length %g; change the units",
		l.diffusivity, l.length())
}

// Eigenpairs returns the k lowest eigenpairs: in closed form, unless the drift is too strong or the fit wants modes
// in the plain norm.
func (l line) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	switch drifts := l.velocity != 0 && l.Lower.kind != periodic; {
	case drifts && pestr.WantsPlainModes(ctx):
		return l.carriedModes(ctx, k, 0)
	case l.peclet > 0:
		return l.carriedModes(ctx, k, symmetrisedShare(l.peclet))
	}
	return l.exactModes(k)
}

// exactModes returns the k lowest eigenpairs in closed form. With s = (x − Min)/L and the tilt p = vL/2D, the modes
// are e^(ps)·φ(s), where −φ″ = μφ, and the eigenvalues are D(μ + p²)/L² + c. On a periodic axis p is 0, and a drift
// makes the waves travel instead.
func (l line) exactModes(k int) (pestr.Basis, error) {
	b := &lineBasis{line: l, eigenvalues: make([]float64, k)}
	length := l.length()
	if l.Lower.kind == periodic {
		b.waves = sturm.Periodic(k)
	} else {
		// With u = e^(ps)·φ, the condition ∂u/∂n + hu = 0 becomes ∂φ/∂n + (hL + pn)φ = 0 on the unit interval, where
		// the normal n is ±1.
		drift := l.velocity / l.diffusivity
		b.tilt = drift * length / 2
		lower := l.Lower.coefficient(-drift)*length - b.tilt
		upper := l.Upper.coefficient(drift)*length + b.tilt
		if min(lower, upper) < -1e4 {
			return nil, invalid(
				"a Robin coefficient times the length of its axis is %g; the limit is -10000", min(lower, upper))
		}
		b.waves = sturm.Constant(lower, upper, k)
	}
	for j, mu := range b.waves.Eigenvalues() {
		// Between two Neumann or two no-flux ends there is a steady state,
		// which rounding must not disturb.
		if j == 0 && l.Lower == l.Upper && (l.Lower == Neumann() || l.Lower == NoFlux()) {
			mu = -b.tilt * b.tilt
		}
		b.eigenvalues[j] = l.diffusivity/length/length*(mu+float64(b.tilt*b.tilt)) + l.decay
	}
	if !fault.Finite(b.eigenvalues...) {
		return nil, l.overflow()
	}
	if l.Lower.kind == periodic && l.velocity != 0 {
		return travellingBasis{b}, nil
	}
	return b, nil
}

// A lineBasis holds the modes of a line in closed form: ψⱼ(x) = e^(tilt·s)·φⱼ(s)/√L, where s = (x − Min)/L − shift.
type lineBasis struct {
	line
	waves       *sturm.Waves // the φⱼ
	eigenvalues []float64
	tilt        float64 // 𝓜 = e^(tilt·s) on the unit interval
	shift       float64 // how far the modes have travelled, in periods
}

func (b *lineBasis) Dim() int                  { return 1 }
func (b *lineBasis) Eigenvalues() []float64    { return slices.Clone(b.eigenvalues) }
func (b *lineBasis) Contains(x []float64) bool { return b.contains(x) }

func (b *lineBasis) Eval(dst, x []float64) {
	b.eval(kernel.Wrap(dst, len(dst), 1), kernel.Wrap(x, 1, 1))
}

func (b *lineBasis) EvalBatch(dst, x *mat.Dense) { b.eval(kernel.View(dst), kernel.View(x)) }

// eval sets dst[j, i] to mode j at row i of x. It takes the points in blocks, so that its buffers have a fixed
// size.
func (b *lineBasis) eval(dst, x kernel.Mat) {
	unit := 1 / math.Sqrt(b.length())
	var s, gain [128]float64
	for lo := 0; lo < x.Rows; lo += len(s) {
		n := min(len(s), x.Rows-lo)
		for i := range n {
			s[i], gain[i] = (x.At(lo+i, 0)-b.Min)/b.length()-b.shift, unit
		}
		kernel.Decay(gain[:n], gain[:], -b.tilt, s[:])
		b.waves.Eval(dst.ColRange(lo, lo+n), s[:n], gain[:n])
	}
}

// Quadrature is Gauss's rule of 16 points, on panels over which no mode turns or grows by more than 8 radians or
// e-folds. The weights have the factor 𝓜⁻².
func (b *lineBasis) Quadrature(density int) (*mat.Dense, []float64) {
	var rule quadrature.Rule
	rule.Append(b.Min, b.Max, max(density, 1)*(1+int((b.waves.Wavenumber()+math.Abs(b.tilt))/8)), 16)
	for i, x := range rule.X {
		rule.W[i] *= math.Exp(-2 * b.tilt * (x - b.Min) / b.length())
	}
	return mat.NewDense(len(rule.X), 1, rule.X), rule.W
}

// A travellingBasis holds the modes of a drift along a periodic axis, which has no real eigenfunctions: each wave
// moves with the drift as it decays.
type travellingBasis struct{ *lineBasis }

func (b travellingBasis) Evolve(elapsed float64) (pestr.Basis, error) {
	moved := *b.lineBasis
	_, moved.shift = math.Modf(b.velocity * elapsed / b.length())
	return decay(&moved, elapsed), nil
}
