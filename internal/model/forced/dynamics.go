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

// Dynamics returns those of the forced part, in the modes of a span and by the clock of an
// evolution. The initial state always evolves as the operator says, and so does the forced
// part, but for two cases that have no state of one amplitude to a mode. Modes that relax
// fade at their mean rate over a typical step, and under an operator that varies in time
// they decay as they do at the origin.
//
// So they do too if the basis has no quadrature. The initial state is then followed at the places.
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
	if e.Unsteady || p.rough {
		d.Start = evolve
		return d, nil
	}
	d.Step = evolve
	rigid, err := onlyTurns(d, step)
	if !rigid {
		d.Start = evolve
	}
	return d, err
}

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

// onlyTurns reports whether a step takes each mode to those of its own rate, and leaves it the
// size that this rate does.
func onlyTurns(d kalman.Dynamics, step float64) (bool, error) {
	const rounding = 1e-8
	fastest := kernel.MaxAbs(d.Rates)
	step = min(step, 1/fastest)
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
