package frap

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/num/robust"
)

// Bleach is when a recording was bleached, or lit.
type Bleach struct {
	Before int  // the frames that precede it
	First  int  // the first frame after it, from 0. A long bleach or its flash takes those between.
	Lit    bool // the spot got brighter, as in photoactivation
}

// leastAfter is the frames that must follow a bleach.
const leastAfter = 3

// faint is the energy of a bleach, over that of a lit step, below which the latter counts. Otherwise a bleach outranks
// a bright thing that drifts in.
const faint = 0.02

// FindBleach looks for one sudden step that stands out from all the others, and reports whether
// there is one. A recording that starts after its bleach has none.
func FindBleach(s *stack.Stack) (Bleach, bool) {
	b, found := newFilm(s, coarseSide).findBleach()
	if !found && binFor(s, fineSide) < binFor(s, coarseSide) {
		return newFilm(s, fineSide).findBleach()
	}
	return b, found
}

func (m film) findBleach() (Bleach, bool) {
	dark, darkEnergy := m.suddenStep(false)
	lit, litEnergy := m.suddenStep(true)
	b := dark
	if darkEnergy < faint*litEnergy {
		b = lit
	}
	if max(darkEnergy, litEnergy) == 0 {
		return Bleach{}, false
	}
	b.Before, b.First = m.numbers[b.Before-1]+1, m.numbers[b.First]
	return b, true
}

// BleachAfter returns the bleach of a stack whose first pre frames are said to precede it, however faint. It reports
// false if the next frame does not step from those at all. If that frame only goes on with the recovery from an earlier
// bleach, which may be the zero value, the frames before the earlier one stay the reference.
func BleachAfter(s *stack.Stack, pre int, earlier Bleach) (Bleach, bool) {
	m := newFilm(s, fineSide)
	at, _ := slices.BinarySearch(m.numbers, pre)
	if at == 0 || at+leastAfter > len(m.frames) {
		return Bleach{}, false
	}
	dark, lit := m.stepTo(at, false).energy, m.stepTo(at, true).energy
	if earlier.First > 0 && earlier.First < pre {
		const lesser = 0.1 // of its energy
		was, _ := slices.BinarySearch(m.numbers, earlier.First)
		if m.stepTo(at, earlier.Lit).energy < lesser*m.stepTo(was, earlier.Lit).energy {
			earlier.First = m.numbers[at]
			return earlier, true
		}
	}
	return Bleach{Before: m.numbers[at-1] + 1, First: m.numbers[at], Lit: lit > 4*dark}, max(dark, lit) > 0
}

// suddenStep returns the bleach that goes one way and its energy, which is 0 if there is none.
func (m film) suddenStep(lit bool) (Bleach, float64) {
	const (
		standsOut  = 8    // in energy, over the usual step
		surely     = 5    // standard deviations
		goesOn     = 0.2  // of the step, in the frame before or after
		leastDepth = 0.03 // of the brightness
	)
	frames := m.frames
	if len(frames) <= leastAfter {
		return Bleach{}, 0
	}
	var best step
	at, energies := 0, make([]float64, len(frames)-1)
	for f := 1; f < len(frames); f++ {
		s := m.stepTo(f, lit)
		if energies[f-1] = s.energy; s.energy > best.energy && f <= len(frames)-leastAfter {
			best, at = s, f
		}
	}
	if !(best.energy > standsOut*robust.Quantile(energies, 0.5)) || m.significance(best) < surely ||
		!(slices.Max(best.patch.Of(best.change)) > leastDepth*Mean(frames[at-1].Pixels, best.patch.Has)) {
		return Bleach{}, 0
	}
	b := Bleach{Before: at, First: at, Lit: lit}
	for b.Before > 1 && best.along(frames[b.Before-2], frames[b.Before-1], lit) > goesOn {
		b.Before--
	}
	for b.First+leastAfter < len(frames) && best.along(frames[b.First], frames[b.First+1], lit) > goesOn {
		b.First++
	}
	if m.movesOn(best, b) {
		return Bleach{}, 0
	}
	// With no quiet frames before it, the step may be the spread of an earlier spot. That would go on, and take from one
	// place about what it gives to another.
	if b.Before == 1 && (b.First > at || at > 1 || m.stepTo(1, !lit).energy > best.energy || !m.oneWay(best) || !m.recovers(best, lit)) ||
		b.Before > 1 && m.earlyRecovery(b.Before) > best.energy {
		return Bleach{}, 0
	}
	return b, best.energy
}

// movesOn reports whether the frame after a supposed bleach takes a like step right beside it, as when a vesicle has come
// into focus and moves on. Diffusion makes only a shallow ring.
func (m film) movesOn(s step, b Bleach) bool {
	const like = 0.4 // the energy of the next step, over that of s
	next := m.stepTo(b.First+1, b.Lit)
	return next.energy > like*s.energy && next.patch.And(s.surroundings()).Count() > 0
}

// oneWay reports whether the change between the first two frames, around a step, is nearly all in its direction.
func (m film) oneWay(s step) bool {
	const nearlyAll = 0.6
	var net, total float64
	for _, i := range slices.Concat(s.patch.List(), s.surroundings().List()) {
		if d := m.frames[0].Pixels[i] - m.frames[1].Pixels[i]; !math.IsNaN(d) {
			net, total = net+d, total+math.Abs(d)
		}
	}
	return math.Abs(net) > nearlyAll*total
}

// recovers reports whether the patch of a step to the second frame has gone back by the last, beside its surroundings.
func (m film) recovers(s step, lit bool) bool {
	const least = 0.05 // of the step
	second, last, around := m.frames[1], m.frames[len(m.frames)-1], s.surroundings()
	gain := medianRatio(around.Of(second), around.Of(last))
	return s.along(second, last.Map(func(i int) float64 { return gain * last.Pixels[i] }), lit) < -least
}

// earlyRecovery returns the energy with which a hole in the first frame fills within the next few, up to some number.
// That is how a recording begins that starts after its bleach.
func (m film) earlyRecovery(frames int) float64 {
	const few, hole = 3, 0.5 // frames; of its rise, by which it lay below its surroundings
	first := m.frames[0]
	s := m.step(m.frames[min(few, frames-1)], first, first, true)
	below := robust.Quantile(s.surroundings().Of(first), 0.5) - Mean(first.Pixels, s.patch.Has)
	if below > hole*Mean(s.change.Pixels, s.patch.Has) {
		return s.energy
	}
	return 0
}
