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

	origin float64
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
	if o.Axis.Lower.kind == periodic { // any basis will do to start from, and this one is real
		start.Velocity = nil
	}
	b, err := start.Eigenpairs(ctx, min(k, 128))
	if err != nil {
		return nil, err
	}
	if _, beyond := b.(pestr.Evolver); beyond {
		return nil, invalid("the Péclet number vL/D is over %d, the limit for coefficients that vary in time; "+
			"if only the rate varies, use SturmLiouville with Equation.Rate", maxPeclet)
	}
	o.Breaks = nil // they are in the medium
	v := varyingBasis{elementBasis: viewOf(b).functions.(elementBasis), origin: o.origin}
	v.propagator, err = sturm.NewPropagator(v.medium, v.spectrum, func(elapsed float64) sturm.Problem {
		t := o.origin + elapsed
		p, _ := o.at(t).problem() // it was checked at the origin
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

type varyingBasis struct {
	elementBasis
	origin     float64
	propagator *sturm.Propagator
}

// Origin returns the time from which the modes evolve.
func (b varyingBasis) Origin() (origin float64, varies bool) { return b.origin, true }

func (b varyingBasis) Evolve(elapsed float64) (pestr.Basis, error) {
	if err := checkElapsed(elapsed); elapsed == 0 || err != nil {
		return b.elementBasis, err
	}
	mesh, coef, err := b.propagator.At(elapsed)
	if err != nil {
		return nil, err
	}
	return propagated{b.elementBasis, b.axis, mesh, coef}, nil
}

type propagated struct {
	pestr.Basis
	axis Axis
	mesh *sturm.Mesh
	coef kernel.Mat
}

func (b propagated) Eval(dst, x []float64) {
	b.mesh.Eval(dst, b.coef, (x[0]-b.axis.Min)/b.axis.length())
	floats.Scale(1/math.Sqrt(b.axis.length()), dst)
}
