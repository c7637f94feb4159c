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

// line is −Du″ + vu′ + cu on one axis.
type line struct {
	Axis
	diffusivity, velocity, decay float64

	// peclet is that of all the axes, if it is beyond the reach of real modes, and otherwise 0.
	peclet float64
}

func (l line) general() SturmLiouville {
	constant := func(c float64) func(float64) float64 { return func(float64) float64 { return c } }
	return SturmLiouville{
		Axis:        l.Axis,
		Diffusivity: constant(l.diffusivity),
		Velocity:    constant(l.velocity),
		Decay:       constant(l.decay),
	}
}

// carried returns modes that take in only a share of the drift.
func (l line) carried(ctx context.Context, k int, share float64) (pestr.Basis, error) {
	tame := l
	tame.velocity *= share
	tame.peclet = 0
	start, err := tame.Eigenpairs(ctx, min(k, maxCarriedModes))
	if err != nil {
		return nil, err
	}
	v := carry(start, l.ownPeclet(), l.coupledCarrier).along(l.transport())
	// The tilt that spoils the true modes does their eigenvalues no harm.
	if exact, err := l.tilted(len(v.eigenvalues)); err == nil {
		v.decayRates = exact.Eigenvalues
	}
	return v.basis(), nil
}

func (l line) overflow() error {
	return invalid("the eigenvalues overflow with Diffusivity %g on an axis of length %g; change the units",
		l.diffusivity, l.length())
}

func (l line) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	switch drifts := l.velocity != 0 && l.Lower.kind != periodic; {
	case drifts && pestr.WantsPlainModes(ctx):
		return l.carried(ctx, k, 0)
	case l.peclet > 0:
		return l.carried(ctx, k, takenIn(l.peclet))
	}
	return l.tilted(k)
}

// tilted returns the true modes: those of a Laplacian times 𝓜, or on a periodic axis, travelling waves.
func (l line) tilted(k int) (pestr.Basis, error) {
	b := &lineBasis{line: l, eigenvalues: make([]float64, k)}
	length := l.length()
	if l.Lower.kind == periodic {
		b.waves = sturm.Periodic(k)
	} else {
		// With u = e^(ps)·φ on the unit interval, ∂u/∂n + hu = 0 becomes
		// ∂φ/∂n + (h + pn)φ = 0.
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
		return travelling{b}, nil
	}
	return b, nil
}

type lineBasis struct {
	line
	waves       *sturm.Waves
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

func (b *lineBasis) Quadrature(density int) (*mat.Dense, []float64) {
	var rule quadrature.Rule
	rule.Append(b.Min, b.Max, max(density, 1)*(1+int((b.waves.Wavenumber()+math.Abs(b.tilt))/8)), 16)
	for i, x := range rule.X {
		rule.W[i] *= math.Exp(-2 * b.tilt * (x - b.Min) / b.length())
	}
	return mat.NewDense(len(rule.X), 1, rule.X), rule.W
}

// travelling is the basis of drift along a periodic axis, which has no real
// eigenfunctions: each wave moves with the drift as it decays.
type travelling struct{ *lineBasis }

func (b travelling) Evolve(elapsed float64) (pestr.Basis, error) {
	moved := *b.lineBasis
	_, moved.shift = math.Modf(b.velocity * elapsed / b.length())
	return decay(&moved, elapsed), nil
}
