package discrepancy

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/minimize"
)

// A mode that decays in the time 1/λ, under a forcing with the memory τ, has the same covariance when those two times
// are exchanged. Only the spread of the rates between modes tells them apart. So the likelihood has a bent ridge along
// which θ and τ grow together, and often a second peak on it.

// withMemory adds a memory and a past to the forcing, and returns a point near the new minimum. It also reports whether
// that point may lie on the ridge.
//
// These parts are added last. A mode that decays at once under a lasting forcing looks just like one that lasts under a
// white forcing, and the second explanation, which credits the equation, is the better start.
func (p point) withMemory(ctx context.Context) (_ *point, onRidge bool, err error) {
	p.present |= memoryPart | pastPart
	with, err := p.recorded(ctx)
	if err == nil {
		with, err = with.descendRoughly(ctx)
	}
	if err != nil || with.err != nil || len(p.Ranges) == 0 || !with.hasMemory() {
		return with, false, err
	}
	// If the memory is shorter than the decay time, look for the second peak too.
	const near = 2 // a ratio of the two times, within which they are hard to tell apart
	if tau := with.hyper()[forcingMemory]; tau >= with.decaySteps() {
		return with, tau < near*with.decaySteps(), nil
	}
	swapped, err := with.swapTimeScales(ctx)
	if err != nil || swapped.deviance < with.deviance {
		return swapped, true, err
	}
	return with, true, nil
}

// hasMemory reports whether the forcing has a memory that the readings can tell from none.
func (p *point) hasMemory() bool {
	const least = 0.3 // steps
	return p.binding.allowsMemory() && p.hyper()[forcingMemory] > least
}

// decaySteps returns the time 1/λ in which a low mode decays, in steps, up to the length of the record.
func (p *point) decaySteps() float64 {
	rates := p.binding.dynamics.Rates
	return 1 / max(rates[min(pivotMode, len(rates)-1)]*p.binding.step, 1/p.steps())
}

// swapTimeScales looks for the second peak. It sets the memory to the decay time, scans θ for a new decay time, and
// returns a point near the minimum that a descent from there reaches.
func (p *point) swapTimeScales(ctx context.Context) (*point, error) {
	swapped, err := p.withMemoryOf(ctx, p.decaySteps())
	if err == nil {
		swapped, err = swapped.scanTheta(ctx)
	}
	if err != nil {
		return nil, err
	}
	return swapped.descendRoughly(ctx)
}

// withMemoryOf returns the point with the given memory in steps, up to the length of the record.
func (p *point) withMemoryOf(ctx context.Context, steps float64) (*point, error) {
	x := slices.Clone(p.x)
	_, h := p.split(x)
	h[forcingMemory] = min(steps, p.steps())
	return p.movedTo(ctx, x)
}

// followRidge widens the errors of a minimum where the ridge is flatter than its curvature says. It profiles the
// likelihood at a longer memory, and adds an axis of error for as much of that move as the other axes leave out.
func followRidge(ctx context.Context, m *minimize.Minimum) error {
	const (
		longer    = 2   // the factor on the memory
		tolerance = 0.3 // the tolerance of the profile, in deviance
	)
	p := pointOf(m)
	tau := len(p.Ranges) + forcingMemory
	start, err := p.withMemoryOf(ctx, longer*p.x[tau])
	if err != nil || start.err != nil || !(m.Covariance(tau, tau) > 0) {
		return err
	}
	free := slices.DeleteFunc(start.free(), func(j int) bool { return j == tau })
	far, err := p.objective(tolerance).Descend(ctx, start, free)
	if err != nil {
		return err
	}
	move := floats.SubTo(make([]float64, len(p.x)), far.X(), p.x)
	floats.Scale(1/math.Sqrt(max(far.Deviance()-p.deviance, 1)), move) // for one standard error
	// Of each parameter's squared move, the covariance with τ already explains Cov(θ, τ)²/Var(τ). Take the largest share
	// that is left.
	missing := 0.0
	for j := range p.Ranges {
		if known := math.Pow(m.Covariance(j, tau), 2) / m.Covariance(tau, tau); known < move[j]*move[j] {
			missing = max(missing, 1-known/(move[j]*move[j]))
		}
	}
	floats.Scale(math.Sqrt(missing), move)
	m.Axes = append(slices.Clip(m.Axes), move)
	return nil
}
