package operators

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/discretize/sturm"
	"github.com/pestr/pestr/internal/num/kernel"
)

// TimeVarying is [SturmLiouville], on a slab of unit capacity, with coefficients that also vary in time. Its
// modes are those of the operator at Origin, up to 128 of them, each propagated
// by a spectral Galerkin system to about seven digits.
//
// If only the overall rate varies, [pestr.Equation.Rate] is exact and far faster.
type TimeVarying struct {
	Axis                         Axis
	Diffusivity, Velocity, Decay func(x, t float64) float64 // a nil Velocity or Decay is 0
	Breaks                       []float64                  // the points in space where a coefficient jumps

	origin float64 // the time at which the modes start, from StartingAt
}

// StartingAt makes the operator [pestr.Unsteady].
func (o TimeVarying) StartingAt(origin float64) pestr.Operator {
	o.origin = origin
	return o
}

// at returns the operator as it is at time t.
func (o TimeVarying) at(t float64) SturmLiouville {
	freeze := func(f func(x, t float64) float64) func(float64) float64 {
		if f == nil {
			return nil
		}
		return func(x float64) float64 { return f(x, t) }
	}
	return SturmLiouville{Axis: o.Axis, Diffusivity: freeze(o.Diffusivity),
		Velocity: freeze(o.Velocity), Decay: freeze(o.Decay), Breaks: o.Breaks}
}

// Eigenpairs returns the k lowest eigenpairs of the operator at its start, which
// is time 0 unless it came from StartingAt. The basis is a [pestr.Evolver].
func (o TimeVarying) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	start := o.at(o.origin)

	// Drift around a periodic axis has no real modes. Any basis will do for the initial state, so leave the drift
	// out.
	if o.Axis.Lower.kind == periodic {
		start.Velocity = nil
	}
	b, err := start.Eigenpairs(ctx, min(k, 128))
	if err != nil {
		return nil, err
	}
	if _, carried := b.(pestr.Evolver); carried {
		return nil, invalid("the Péclet number vL/D is over %d, the limit for coefficients that vary in time; "+
			"if only the rate varies, use SturmLiouville with Equation.Rate", maxPeclet)
	}
	o.Breaks = nil // they are in the medium
	v := varyingBasis{spectralBasis: viewOf(b).functions.(spectralBasis), origin: o.origin}

	// The propagator asks for the problem at each elapsed time. Its last argument is the rounding error of a time
	// near the origin.
	v.propagator, err = sturm.NewPropagator(v.medium, v.spectrum, func(elapsed float64) sturm.Operator {
		t := o.origin + elapsed
		p, _ := o.at(t).unitProblem() // it was checked at the origin
		inner := p.Coefficients
		p.Coefficients = func(s float64) (d, v, c float64, err error) {
			if d, v, c, err = inner(s); err != nil {
				err = fmt.Errorf("%w (at time %g)", err, t)
			}
			return d, v, c, err
		}
		return p
	}, 0x1p-52*math.Abs(o.origin))
	if err != nil {
		return nil, err
	}
	return v, nil
}

// A varyingBasis holds the modes of a TimeVarying at its origin, and the propagator that evolves them.
type varyingBasis struct {
	spectralBasis
	origin     float64 // the time at which the modes start
	propagator *sturm.Propagator
}

// Origin returns the time from which the modes evolve.
func (b varyingBasis) Origin() (origin float64, varies bool) { return b.origin, true }

func (b varyingBasis) Evolve(elapsed float64) (pestr.Basis, error) {
	if err := checkElapsed(elapsed); elapsed == 0 || err != nil {
		return b.spectralBasis, err
	}
	mesh, coef, err := b.propagator.At(elapsed)
	if err != nil {
		return nil, err
	}
	return propagatedBasis{b.spectralBasis, b.axis, mesh, coef}, nil
}

// A propagatedBasis is the modes of a varyingBasis at a later time.
type propagatedBasis struct {
	pestr.Basis // the modes at the origin, for their domain and eigenvalues
	axis        Axis
	mesh        *sturm.Mesh // the piecewise polynomials on the unit interval
	coef        kernel.Mat  // the coefficients in them, a column for each mode
}

func (b propagatedBasis) Eval(dst, x []float64) {
	b.mesh.Eval(dst, b.coef, (x[0]-b.axis.Min)/b.axis.length())
	floats.Scale(1/math.Sqrt(b.axis.length()), dst)
}
