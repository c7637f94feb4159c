package forced

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Dynamics returns how the amplitudes of a span's modes evolve in the Kalman filter, by the clock of an evolution. The
// step is the typical time between frames.
//
// The initial state always evolves as the operator says. So do the forced amplitudes, except in three cases:
//
//   - Modes that relax, and are not exponentials, decay at their mean rate over one step.
//   - Under an operator that varies in time, the modes decay at the rates that they have at the origin.
//   - If the basis has no quadrature, the modes likewise only decay, and the evolution of the initial state is
//     fitted at the given places.
func Dynamics(
	ctx context.Context, span *modal.Span, e *evolve.Evolution, step float64, places kernel.Mat,
) (d kalman.Dynamics, err error) {
	modes := span.Columns.Modes
	d.Rates = floats.ScaleTo(make([]float64, modes.Len()), e.Scale, modes.Rates)
	for k := range d.Rates {
		if span.Stationary(k) {
			d.Rates[k] = 0
		}
	}
	if modes.Relax != nil {
		return relaxing(modes, e.Scale, step), nil
	}
	if modes.Evolve == nil {
		return d, nil
	}
	p, err := newProjector(ctx, span, places)
	if err != nil {
		return d, err
	}
	evolve := func(elapsed float64) (kalman.Map, error) { return p.after(e.Scale * elapsed) }
	if e.Unsteady || p.noQuadrature {
		d.Start = evolve
		return d, nil
	}
	d.Step = evolve
	rotates, err := onlyRotates(d, step)
	if !rotates {
		d.Start = evolve
	}
	return d, err
}

// relaxing returns the dynamics of modes that relax by factors gₖ(t). The initial amplitudes follow those factors, and
// the forced amplitudes decay at the rates −log|gₖ(step)|/step.
func relaxing(modes *modal.Modes, scale, step float64) (d kalman.Dynamics) {
	d.Start = func(elapsed float64) (kalman.Map, error) {
		factors := make([]float64, modes.Len())
		modes.Relax(factors, scale*elapsed)
		return kalman.Map{Diagonal: factors}, nil
	}
	typical, _ := d.Start(step)
	for _, factor := range typical.Diagonal {
		d.Rates = append(d.Rates, -max(math.Log(math.Abs(factor)), -kernel.Extinct)/step)
	}
	return d
}

// onlyRotates reports whether d.Step is a decay at d.Rates times a rotation among modes of equal rate. The filter can
// then carry the initial amplitudes along with the forced ones.
func onlyRotates(d kalman.Dynamics, step float64) (bool, error) {
	const rounding = 1e-8 // relative, in a rate and in a squared norm
	fastest := kernel.MaxAbs(d.Rates)
	step = min(step, 1/fastest) // so that no mode has died out
	m, err := d.Step(step)
	if err != nil || m.Entries == nil {
		return false, err
	}
	squares := make([]float64, len(d.Rates))
	for _, e := range m.Entries {
		if math.Abs(d.Rates[e.From]-d.Rates[e.To]) > rounding*fastest {
			return false, nil
		}
		squares[e.From] += e.Value * e.Value
	}
	for k, square := range squares {
		if math.Abs(square*math.Exp(2*d.Rates[k]*step)-1) > rounding {
			return false, nil
		}
	}
	return true, nil
}
