package discrepancy

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/minimize"
)

// The gains in deviance that are not worth another step.
const (
	roughly = 2
	closely = 0.05
)

// evident is a gain in deviance that chance gives to a part in about one record of twenty.
const evident = 5

// The gains in deviance, for each reading, that are worth a larger model. The predictions of the next readings become
// more precise by half of such a gain.
const (
	worthSome = 0.002
	worthMany = 0.01 // more modes in a network, whose tail holds them already
	worthMuch = 0.02 // a block of the state in a large network, which triples its time
)

// search returns the problem of minimizing the deviance over x.
func (p *point) search(tolerance float64) minimize.Problem {
	// A step is taken before it is judged too small, and leaves about a tenth of its gain. So a large record, whose steps
	// are costly, settles for less. A great many readings can tell even a trifling share of the sum of squares from none.
	const perReading, most, trifling = 4e-4, 3, 1e-5
	ranges := sizeRanges(p.steps())
	if p.Offsets {
		ranges[constant].Min = ranges[constant].Unit
	}
	return minimize.Problem{
		Ranges:    slices.Concat(p.Ranges, ranges),
		DOF:       max(p.readings, 1),
		Tolerance: max(tolerance, min(perReading*p.readings, most), trifling*p.readings),
		Workers:   p.Pool.Size(),
		Costly:    true,
	}
}

func pointOf(m *minimize.Minimum) *point { return m.Point.(*point) }

// descend returns the minimum below the point.
func (p *point) descend(tolerance float64) (*minimize.Minimum, error) {
	return p.search(tolerance).Descend(p, p.free())
}

// descendRoughly returns a point near that minimum.
func (p *point) descendRoughly() (*point, error) {
	m, err := p.descend(roughly)
	if err != nil {
		return nil, err
	}
	return pointOf(m), nil
}

// scale returns the point with some sizes multiplied by the best power of ten. It goes up, and then down, until the
// likelihood has long been falling.
func (p *point) scale(which ...int) (*point, error) {
	const patience = 2
	best, ranges := p, p.search(0).Ranges
	ranges[len(p.Ranges)+level].Max = p.levelOfNoise()
	for _, factor := range []float64{10, 0.1} {
		for trial, worse := p, 0; worse < patience && (best == p || factor > 1); worse++ {
			x := slices.Clone(trial.x)
			for _, i := range which {
				j := len(p.Ranges) + i
				if x[j] = ranges[j].Clamp(factor * x[j]); factor < 1 && x[j] < ranges[j].Unit {
					x[j] = trial.x[j]
				}
			}
			if slices.Equal(x, trial.x) {
				break
			}
			var err error
			if trial, err = trial.movedTo(x); err != nil {
				return nil, err
			}
			if trial.deviance < best.deviance {
				best, worse = trial, -1
			}
		}
	}
	return best, nil
}

// levelOfNoise returns the level at which the tail of the forcing gains as much variance at a site as the white noise
// has, or mostRatio without a tail. A search starts no higher, where the terms of the sites would be lost beside it.
func (p *point) levelOfNoise() float64 {
	if p.tail == nil {
		return mostRatio
	}
	unit := p.tail.covariance(tailKey{p.tiles[0], p.sizes().forcingLaw(), p.binding.span.Len(), math.MaxInt})
	variance := mat.Trace(unit.Dense()) / float64(unit.Rows) / p.binding.information
	return min(1/(variance*p.sites.weight), mostRatio)
}

// scanTheta returns the point at the best θ of a grid.
func (p *point) scanTheta() (*point, error) {
	h := p.sizes()
	deviance := func(theta []float64) (float64, error) {
		if slices.Equal(theta, p.theta()) {
			return p.deviance, nil
		}
		trial, err := p.movedTo(slices.Concat(theta, h[:]))
		return trial.deviance, err
	}
	problem := minimize.Problem{Ranges: p.Ranges, Costly: true, Workers: p.Pool.Size()}
	theta, err := problem.Scan(p.theta(), 1, deviance, nil)
	if err != nil || slices.Equal(theta, p.theta()) {
		return p, err
	}
	return p.movedTo(slices.Concat(theta, h[:]))
}

// explore finds about where the minimum lies, and if it scans, looks over the whole of the ranges. Under a wrong θ the
// forcing is large, which smooths the likelihood of θ for the first scan. The second has the sizes at their best.
func (p *point) explore(scans bool) (_ *point, err error) {
	if scans && p.err != nil {
		p, err = p.scanTheta()
	}
	for _, which := range [][]int{{level, initialLevel, staticLevel, constant}, {level}} {
		if err == nil && p.err == nil {
			p, err = p.scale(which...)
		}
	}
	if err == nil && scans {
		p, err = p.scanTheta()
	}
	if err == nil {
		p, err = p.descendRoughly()
	}
	if err != nil || !scans || p.readings < p.Data.N { // a large record has a clear minimum, and each scan takes long
		return p, err
	}
	scanned, err := p.scanTheta()
	if err != nil || !(scanned.deviance < p.deviance-roughly) {
		return p, err
	}
	return scanned.descendRoughly()
}

// without returns the point with some parts left out. It keeps their sizes, but for those that have a hyperprior.
func (p point) without(absent parts) (*point, error) {
	p.present &^= absent
	p.x = slices.Clone(p.x)
	for i, prior := range hyperpriors {
		if absent.has(prior.of) && prior.spread > 0 && (i != driftMemory || !p.present.has(forcingPart)) {
			p.sizes()[i] = prior.centre
		}
	}
	return p.evaluated()
}

// conclude returns the minimum below a point. It leaves the forcing out unless the readings call for it: one that is
// fitted to chance costs the initial state more than a faint one that is missed.
func (p *point) conclude() (*minimize.Minimum, error) {
	const doubted = 50 // a gain that the other parameters might take away
	with, err := p.descend(closely)
	if err != nil || p.err != nil {
		return with, err
	}
	quiet, err := pointOf(with).without(forcingPart | memoryPart)
	if err != nil || !(quiet.deviance < with.Deviance()+doubted) {
		return with, err
	}
	without, err := quiet.descend(closely)
	if err != nil || without.Deviance() < with.Deviance()+evident {
		return without, err
	}
	return with, nil
}

// evidentParts returns those that a model keeps. θ allows for them all, however faint, since a short record cannot show
// that it has none. Each block of the state stays or goes as a whole, so the drift of the sites stays with any forcing.
func (p *point) evidentParts() (parts, error) {
	worth := worthSome
	if p.sites.count() > largestPatch {
		worth = worthMuch
	}
	least := p.deviance + max(evident, worth*p.readings)
	for _, part := range []parts{memoryPart, driftPart, staticTailPart | constantPart} {
		needed := part == driftPart && (p.Correlated || p.present.has(forcingPart)) ||
			part.has(constantPart) && (p.Offsets || p.Correlated)
		if !p.present.has(part) || needed {
			continue
		}
		smaller, err := p.without(part)
		if err != nil {
			return 0, err
		}
		if smaller.deviance < least {
			p = smaller
		}
	}
	return p.present, nil
}
