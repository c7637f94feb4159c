package discrepancy

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/minimize"
)

// A mode that fades in the time 1/λ, under a forcing with the memory τ, has the same covariance when those two times are
// exchanged. Only the spread of the rates tells them apart. So the likelihood has a bent ridge along which θ and τ grow
// together, and often a second peak on it.

// withMemory returns about the minimum with a memory and a past of the forcing too. Those come last, since a mode that
// fades at once under a lasting forcing looks just like one that lasts under a white forcing, and the second is the
// equation's. It also reports whether the point may lie on the ridge.
func (p point) withMemory() (_ *point, onRidge bool, err error) {
	p.present |= memoryPart | pastPart
	with, err := p.recorded()
	if err == nil {
		with, err = with.descendRoughly()
	}
	if err != nil || with.err != nil || len(p.Ranges) == 0 || !with.remembers() {
		return with, false, err
	}
	const near = 2 // a factor between the two times
	if tau := with.sizes()[memory]; tau >= with.fading() {
		return with, tau < near*with.fading(), nil
	}
	mirror, err := with.mirror()
	if err != nil || mirror.deviance < with.deviance {
		return mirror, true, err
	}
	return with, true, nil
}

// remembers reports whether the forcing has a memory that the readings can tell from none.
func (p *point) remembers() bool {
	const least = 0.3 // steps
	return p.binding.remembers() && p.sizes()[memory] > least
}

// fading returns the steps in which a low mode fades, or those of the record if it takes longer.
func (p *point) fading() float64 {
	rates := p.binding.dynamics.Rates
	return 1 / max(rates[min(pivotMode, len(rates)-1)]*p.binding.step, 1/p.steps())
}

// mirror returns about the minimum that lies below the point with the two times exchanged.
func (p *point) mirror() (*point, error) {
	mirror, err := p.withMemoryOf(p.fading())
	if err == nil {
		mirror, err = mirror.scanTheta()
	}
	if err != nil {
		return nil, err
	}
	return mirror.descendRoughly()
}

// withMemoryOf returns the point with a memory of so many steps, up to those of the record.
func (p *point) withMemoryOf(steps float64) (*point, error) {
	x := slices.Clone(p.x)
	_, h := p.split(x)
	h[memory] = min(steps, p.steps())
	return p.movedTo(x)
}

// followRidge widens the errors of a minimum where the ridge is flatter than its curvature says. It finds the profile
// of the likelihood at twice the memory, and adds an axis for as much of that move as the others leave out.
func followRidge(m *minimize.Minimum) error {
	const longer, loosely = 2, 0.3
	p := pointOf(m)
	tau := len(p.Ranges) + memory
	start, err := p.withMemoryOf(longer * p.x[tau])
	if err != nil || start.err != nil || !(m.Covariance(tau, tau) > 0) {
		return err
	}
	far, err := p.search(loosely).Descend(start, slices.DeleteFunc(start.free(), func(j int) bool { return j == tau }))
	if err != nil {
		return err
	}
	move := floats.SubTo(make([]float64, len(p.x)), far.X(), p.x)
	floats.Scale(1/math.Sqrt(max(far.Deviance()-p.deviance, 1)), move) // for one standard error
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
