package frap

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/num/robust"
)

// Bleach is when a recording was bleached, or lit.
type Bleach struct {
	Before int  // the number of frames that precede it
	First  int  // the index of the first frame after it; a long bleach or its flash fills any frames between
	Lit    bool // whether the spot got brighter, as in photoactivation
}

// direction returns the way in which the spot's brightness changed.
func (b Bleach) direction() direction {
	if b.Lit {
		return brightening
	}
	return darkening
}

// minFramesAfter is the fewest frames that must follow a bleach.
const minFramesAfter = 3

// minDarkeningShare is the least energy of a darkening step, over that of a brightening step, at which the darkening is
// taken for the bleach. It is small, so that a bleach outranks a bright object that drifts in.
const minDarkeningShare = 0.02

// FindBleach looks for one sudden step that stands out from all the others, and reports whether
// there is one. A recording that starts after its bleach has none.
func FindBleach(s *stack.Stack) (Bleach, bool) {
	b, found := newSmoothedStack(s, coarseSide).findBleach()
	if !found && binFor(s, fineSide) < binFor(s, coarseSide) {
		return newSmoothedStack(s, fineSide).findBleach()
	}
	return b, found
}

// findBleach returns the bleach, with its frames numbered as in the stack, and whether there is one.
func (m smoothedStack) findBleach() (Bleach, bool) {
	dark, darkEnergy := m.suddenStep(darkening)
	lit, litEnergy := m.suddenStep(brightening)
	b := dark
	if darkEnergy < minDarkeningShare*litEnergy {
		b = lit
	}
	if max(darkEnergy, litEnergy) == 0 {
		return Bleach{}, false
	}
	b.Before, b.First = m.numbers[b.Before-1]+1, m.numbers[b.First]
	return b, true
}

// BleachAfter returns the bleach, however faint, of a stack whose first pre frames are said to precede it. It reports
// false if the next frame shows no step at all, or if too few frames lie on either side.
//
// The bleach that FindBleach found, or else the zero value, is passed as earlier. If the frame after the first pre only
// continues the recovery from that bleach, the frames before that bleach remain the reference.
func BleachAfter(s *stack.Stack, pre int, earlier Bleach) (Bleach, bool) {
	m := newSmoothedStack(s, fineSide)
	at, _ := slices.BinarySearch(m.numbers, pre)
	if at == 0 || at+minFramesAfter > len(m.frames) {
		return Bleach{}, false
	}
	dark, lit := m.stepTo(at, darkening).energy, m.stepTo(at, brightening).energy
	if earlier.First > 0 && earlier.First < pre {
		const minShare = 0.1 // the energy, over that of the earlier bleach, below which a step is no new bleach
		was, _ := slices.BinarySearch(m.numbers, earlier.First)
		if m.stepTo(at, earlier.direction()).energy < minShare*m.stepTo(was, earlier.direction()).energy {
			earlier.First = m.numbers[at]
			return earlier, true
		}
	}
	return Bleach{Before: m.numbers[at-1] + 1, First: m.numbers[at], Lit: lit > 4*dark}, max(dark, lit) > 0
}

// suddenStep returns the bleach in one direction, with its frames numbered as in m, and the energy of its step. The
// energy is 0 if there is no such bleach.
func (m smoothedStack) suddenStep(dir direction) (Bleach, float64) {
	const (
		minEnergyRatio = 8    // the least energy of the step, over the median energy of all steps
		minScore       = 5    // the least significance of the step, in standard deviations
		continuesShare = 0.2  // the share of the step by which an adjacent frame counts as part of the bleach
		leastDepth     = 0.03 // the least peak of the step, as a share of the brightness before it
	)
	frames := m.frames
	if len(frames) <= minFramesAfter {
		return Bleach{}, 0
	}

	// Find the step with the most energy, and check that it stands out.
	var best step
	at, energies := 0, make([]float64, len(frames)-1)
	for f := 1; f < len(frames); f++ {
		s := m.stepTo(f, dir)
		if energies[f-1] = s.energy; s.energy > best.energy && f <= len(frames)-minFramesAfter {
			best, at = s, f
		}
	}
	if !(best.energy > minEnergyRatio*robust.Quantile(energies, 0.5)) || m.significance(best) < minScore ||
		!(slices.Max(best.patch.Of(best.change)) > leastDepth*Mean(frames[at-1].Pixels, best.patch.Has)) {
		return Bleach{}, 0
	}

	// A long bleach goes on over several frames, so extend it both ways.
	b := Bleach{Before: at, First: at, Lit: dir == brightening}
	for b.Before > 1 && best.along(frames[b.Before-2], frames[b.Before-1], dir) > continuesShare {
		b.Before--
	}
	for b.First+minFramesAfter < len(frames) && best.along(frames[b.First], frames[b.First+1], dir) > continuesShare {
		b.First++
	}
	if m.movesOn(best, b) || !standsAlone(energies, b) || m.recoveryFromStart() > best.energy {
		return Bleach{}, 0
	}

	// With no quiet frames before it, the step may be the spreading of a spot that was bleached before the recording. Such
	// spreading would go on for several frames, and take from one place about what it gives to another.
	if b.Before == 1 && (b.First > at || at > 1 || m.stepTo(1, dir.opposite()).energy > best.energy ||
		!m.oneWay(best) || !m.recovers(best, dir)) {
		return Bleach{}, 0
	}
	return b, best.energy
}

// standsAlone reports whether the steps of the supposed bleach b far exceed every other step in its direction.
// energies[f] is the energy of the step from frame f to the next. A darkening that dwarfs the usual step counts in any
// case, since a neighbour that drifts out of the frame can rival a real bleach.
func standsAlone(energies []float64, b Bleach) bool {
	const (
		overRival = 4  // the least energy, over that of the greatest other step
		overUsual = 50 // the energy, over the median of all steps, that is enough for a darkening
	)
	own := slices.Max(energies[b.Before-1 : b.First])
	rival := slices.Max(slices.Concat(energies[:b.Before-1], energies[b.First:]))
	return own > overRival*rival || !b.Lit && own > overUsual*robust.Quantile(energies, 0.5)
}

// movesOn reports whether the frame after the supposed bleach b takes a similar step right beside the step s, as when a
// vesicle has come into focus and moves on. Diffusion would make only a shallow ring.
func (m smoothedStack) movesOn(s step, b Bleach) bool {
	const similar = 0.4 // the least energy of the next step, over the energy of s
	next := m.stepTo(b.First+1, b.direction())
	return next.energy > similar*s.energy && next.patch.And(s.surroundings()).Count() > 0
}

// oneWay reports whether the light that a step into the second frame moves is lost, or gained, and not just taken from
// its surroundings or given to them. It sums the changes with their signs, so that noise cancels.
func (m smoothedStack) oneWay(s step) bool {
	const nearlyAll = 0.75 // the least change of the patch with its surroundings, over that of the patch alone
	var inside, around float64
	surroundings := s.surroundings()
	for i, first := range m.frames[0].Pixels {
		switch change := m.frames[1].Pixels[i] - first; {
		case math.IsNaN(change):
		case s.patch.Has[i]:
			inside += change
		case surroundings.Has[i]:
			around += change
		}
	}
	return (inside+around)/inside > nearlyAll
}

// recovers reports whether a step into the second frame has been partly undone by the last frame. The last frame is
// first scaled to match the second around the patch, which removes any fading.
func (m smoothedStack) recovers(s step, dir direction) bool {
	const minRecovery = 0.05 // the share of the step that must be undone
	second, last, around := m.frames[1], m.frames[len(m.frames)-1], s.surroundings()
	gain := medianRatio(around.Of(second), around.Of(last))
	return s.along(second, last.Map(func(i int) float64 { return gain * last.Pixels[i] }), dir) < -minRecovery
}

// recoveryFromStart returns the energy of a dark hole in the first frame that has filled by the last, as in a recording
// that starts after its bleach. The energy of any hole that has opened meanwhile is subtracted, so that a nucleolus
// which merely moves counts for nothing.
func (m smoothedStack) recoveryFromStart() float64 {
	const (
		minRise = 0.1 // the least rise in a hole, as a share of the greatest rise
		darker  = 0.3 // the quantile of a hole's ring: low, so that the moving edge of a cell makes no hole
	)
	filling := func(from, to raster.Image) float64 {
		rise := m.step(to, from, from, brightening).change
		patches := m.significant(rise).And(rise.Above(minRise * raster.Max(rise.Pixels)))
		_, energy := deepestHole(patches, rise, from, darker)
		return energy
	}
	first, last := m.frames[0], m.frames[len(m.frames)-1]
	return filling(first, last) - filling(last, first)
}
