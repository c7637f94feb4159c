package operators

import (
	"context"
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
)

// Laplacian is diffusion, 𝓛u = −DΔu, on an interval, a rectangle or a box. Its
// modes are products of sines and cosines, in closed form.
type Laplacian struct {
	Axes        []Axis
	Diffusivity float64
}

// Eigenpairs returns the k lowest eigenpairs.
func (l Laplacian) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	return l.asAdvectionDiffusion().Eigenpairs(ctx, k)
}

func (l Laplacian) asAdvectionDiffusion() AdvectionDiffusion {
	return AdvectionDiffusion{Axes: l.Axes, Diffusivity: l.Diffusivity}
}

// AdvectionDiffusion is diffusion with constant drift and decay,
//
//	𝓛u = −DΔu + v·∇u + cu,
//
// on an interval, a rectangle or a box. Its modes are those of a Laplacian
// times 𝓜 = e^(v·(x − Min)/2D), except along a periodic axis, where they travel
// with the drift.
//
// If the Péclet numbers |v|L/D of the other axes sum to over 45, such modes would
// cancel. As the sum rises, 𝓜 then fades to 1, and the modes are only a basis for the
// initial state, which a Galerkin system carries along: the basis is a
// [pestr.Evolver], with up to 400 modes on each axis.
type AdvectionDiffusion struct {
	Axes               []Axis
	Diffusivity, Decay float64
	Velocity           []float64 // one component for each axis; nil means none
}

// Eigenpairs returns the k lowest eigenpairs.
func (a AdvectionDiffusion) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	lines, err := a.lines()
	if err != nil {
		return nil, err
	}
	var p Product
	for _, l := range lines {
		p = append(p, l)
	}
	return p.Eigenpairs(ctx, k)
}

// lines checks a, and splits it into one operator for each axis, whose sum it is.
func (a AdvectionDiffusion) lines() ([]line, error) {
	if len(a.Axes) == 0 {
		return nil, invalid("there are no Axes; give one for each coordinate")
	}
	if a.Velocity != nil && len(a.Velocity) != len(a.Axes) {
		return nil, invalid("Velocity has %d components; give one for each of the %d Axes", len(a.Velocity), len(a.Axes))
	}
	if !fault.Finite(a.Decay) || !fault.Finite(a.Velocity...) {
		return nil, invalid("Velocity is %v and Decay is %g; both must be finite", a.Velocity, a.Decay)
	}
	if err := checkDiffusivity(a.Diffusivity); err != nil {
		return nil, err
	}
	lines, peclet := make([]line, len(a.Axes)), 0.0
	for i, axis := range a.Axes {
		if err := axis.check(); err != nil {
			return nil, err
		}
		lines[i] = line{Axis: axis, diffusivity: a.Diffusivity}
		if a.Velocity != nil {
			lines[i].velocity = a.Velocity[i]
		}
		if axis.Lower.kind != periodic {
			peclet += math.Abs(lines[i].velocity) * axis.length() / a.Diffusivity
		}
	}
	lines[0].decay = a.Decay // the eigenvalues of the axes add up, so one axis takes all of the decay

	// The multipliers 𝓜 of the axes multiply, so it is the sum of their Péclet numbers that decides whether modes
	// must be carried.
	for i, l := range lines {
		if exceedsMaxPeclet(peclet) && l.velocity != 0 && l.Lower.kind != periodic {
			lines[i].peclet = peclet
		}
	}
	return lines, nil
}
