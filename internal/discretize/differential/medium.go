package differential

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A Medium is an operator cut into pieces on which its coefficients are smooth, with the weight of its norm.
type Medium struct {
	*Operator
	pieces []piece

	// Tilt is the range of log w, but for its powers at singular ends.
	Tilt float64

	// weighted says that the norm has the weight w. Otherwise it has only those powers.
	weighted bool

	travel  float64 // over all the pieces
	leading float64 // the mean of |aₚ|
}

// A piece is an interval on which the coefficients are polynomials, nearly to rounding.
type piece struct {
	lo, hi  float64
	logFlux cheb.Series // log P, but for its powers at singular ends
	travel  float64     // ∫|aₚ|^(−1/p), to which a mode's phase is proportional
}

// fitNodes is how many samples of a piece the coefficients must be interpolated by.
const fitNodes = 32

// Medium finds the smooth pieces. It locates a jump or a kink by itself, if its samples see it.
func (o Operator) Medium() (*Medium, error) {
	const maxPieces = 48
	m := &Medium{Operator: &o}
	for side := range m.ends {
		if m.ends[side].singular {
			m.ends[side].leading = m.leadingPower(side)
		}
	}
	for lo := 0.0; lo < 1; {
		hi, err := m.smoothUpTo(lo)
		if err != nil {
			return nil, err
		}
		if len(m.pieces) == maxPieces || hi == lo {
			return nil, fault.New(fault.ErrConvergence,
				"the terms are singular or too rough near x = %g; smooth them, or end the interval there", m.Place(lo))
		}
		m.pieces, lo = append(m.pieces, piece{lo: lo, hi: hi}), hi
	}
	for side, p := range []piece{m.pieces[0], m.pieces[len(m.pieces)-1]} {
		if m.ends[side].singular {
			m.ends[side].flux = m.fluxPower(side, p)
		}
	}
	m.measure()
	return m, nil
}

// whole returns the nearest integer to a power, if that is as near as the power is known.
func whole(power float64) float64 {
	if nearest := math.Round(power); math.Abs(power-nearest) < 1e-6 {
		return nearest
	}
	return power
}

// leadingPower returns γ, where aₚ goes as d^γ at a distance d from an end, by Richardson extrapolation.
func (m *Medium) leadingPower(side int) float64 {
	step := math.Cbrt(m.Rounding)
	at := func(steps float64) float64 { return m.terms(near(side, steps*step))[m.Order] }
	return whole(2*math.Log2(at(2)/at(1)) - math.Log2(at(4)/at(2)))
}

// fluxPower returns α, where P goes as d^α at a singular end, from the piece there.
func (m *Medium) fluxPower(side int, p piece) float64 {
	const irregular = 50 // a power so high that P is more likely no power at all
	toward := 1 - 2*float64(side)
	slope := p.fit(func(s float64) float64 { return toward * s * (1 - s) * m.logFluxSlope(s) })
	if power := whole(slope.At(float64(side))); math.Abs(power) < irregular {
		return power
	}
	return 0
}

// logFluxSlope returns P′/P.
func (m *Medium) logFluxSlope(s float64) float64 {
	a := m.terms(s)
	return a[m.Order-1] / a[m.Order] / float64(m.Order/2)
}

func (p piece) fit(f func(s float64) float64) cheb.Series {
	values := make([]float64, fitNodes)
	for i := range values {
		values[i] = f(p.lo + (p.hi-p.lo)*cheb.Root(i, fitNodes))
	}
	return cheb.FitRoots(values)
}

// features returns the functions that are smooth where the solutions are, or at a regular singular point: aₖ/aₚ times
// the distance from it to the power p − k, and then log|aₚ| without its powers.
func (m *Medium) features(s float64) ([]float64, error) {
	a, err := m.checked(s)
	if err != nil {
		return nil, err
	}
	distance, leading := 1.0, a[m.Order]
	a[m.Order] = math.Log(math.Abs(leading))
	for side, e := range m.ends {
		if e.singular {
			distance *= near(side, s)
			a[m.Order] -= e.leading * math.Log(near(side, s))
		}
	}
	for k, power := m.Order-1, distance; k >= 0; k, power = k-1, power*distance {
		a[k] *= power / leading
	}
	return a, nil
}

// smoothUpTo returns the end of the longest smooth piece from lo, by bisection.
func (m *Medium) smoothUpTo(lo float64) (float64, error) {
	if smooth, err := m.smooth(lo, 1); smooth || err != nil {
		return 1, err
	}
	good, bad := lo, 1.0
	for bad-good > 2*m.Rounding {
		middle := (good + bad) / 2
		smooth, err := m.smooth(lo, middle)
		if err != nil {
			return 0, err
		}
		if smooth {
			good = middle
		} else {
			bad = middle
		}
	}
	// At a jump or a kink, one would need ever shorter steps to get on. Elsewhere a shorter piece does as well,
	// and leaves no sliver for the last.
	const overlap = 1e-3 // of the piece, on each side of its end
	reach := overlap * min(good-lo, 1-good)
	if gradual, err := m.smooth(good-reach, good+reach); gradual || err != nil {
		return min(good, (lo+1)/2), err
	}
	return good, nil
}

// smooth reports whether the interpolants of the features hold between their nodes, and up to the ends of [lo, hi].
func (m *Medium) smooth(lo, hi float64) (bool, error) {
	const scans = 1024 // over the whole interval; a narrower feature may be missed
	width, inset := hi-lo, 8*m.Rounding
	if width <= 4*inset {
		return false, nil
	}
	samples := kernel.New(m.Order+1, fitNodes)
	for i := range fitNodes {
		features, err := m.features(min(max(lo+width*cheb.Root(i, fitNodes), lo+inset), hi-inset))
		if err != nil {
			return false, err
		}
		for k, v := range features {
			samples.Set(k, i, v)
		}
	}
	// What matters is the effect on an eigenvalue, which shrinks with the width.
	fits, slack := make([]cheb.Series, samples.Rows), make([]float64, samples.Rows)
	for k := range fits {
		fits[k] = cheb.FitRoots(samples.Row(k))
		slack[k] = (1e-12 + 1e3*m.Rounding) * (1 + kernel.MaxAbs(samples.Row(k))) / width
		if fits[k].Tail() > slack[k] {
			return false, nil
		}
		fits[k] = fits[k].Chop(slack[k] / fitNodes)
	}
	var checks []float64
	for side, s := range []float64{lo + inset, hi - inset} {
		if !m.ends[side].singular || near(side, s) > 2*inset {
			checks = append(checks, s)
		}
	}
	for i := math.Ceil(lo * scans); (i+0.5)/scans < hi-inset; i++ {
		checks = append(checks, (i+0.5)/scans)
	}
	for _, s := range checks {
		features, err := m.features(s)
		if err != nil {
			return false, err
		}
		for k, v := range features {
			if math.Abs(v-fits[k].At((s-lo)/width)) > 10*slack[k] {
				return false, nil
			}
		}
	}
	return true, nil
}

// measure integrates log P along the pieces, and sets the sizes that follow from the leading term.
func (m *Medium) measure() {
	var logFlux float64
	least, most := math.Inf(1), math.Inf(-1)
	for i := range m.pieces {
		p := &m.pieces[i]
		width := p.hi - p.lo
		p.logFlux = p.fit(func(s float64) float64 {
			return width * (m.logFluxSlope(s) - m.ends[0].flux/s + m.ends[1].flux/(1-s))
		}).Integral()
		p.logFlux[0] += logFlux
		logFlux, p.logFlux = p.logFlux.At(1), p.logFlux.Chop(1e-17)
		rule := quadrature.Gauss(fitNodes)
		for n, x := range rule.X {
			s := p.lo + width*x
			leading := math.Abs(m.terms(s)[m.Order])
			p.travel += width * rule.W[n] * math.Pow(leading, -1/float64(m.Order))
			m.leading += width * rule.W[n] * leading
			logWeight := m.logSmoothWeight(p, s)
			least, most = min(least, logWeight), max(most, logWeight)
		}
		m.travel += p.travel
	}
	m.Tilt = most - least
	for i := range m.pieces { // so that the weight is about 1, and is 1 if it is constant
		p := &m.pieces[i]
		p.logFlux = append(p.logFlux, 0)
		p.logFlux[0] -= (least + most) / 2
	}
}

// logSmoothWeight returns log w at a point of a piece, but for its powers at singular ends.
func (m *Medium) logSmoothWeight(p *piece, s float64) float64 {
	logLeading := math.Log(math.Abs(m.terms(s)[m.Order]))
	for side, e := range m.ends {
		logLeading -= e.leading * math.Log(near(side, s))
	}
	return p.logFlux.At((s-p.lo)/(p.hi-p.lo)) - logLeading
}

// power returns that to which the norm's weight goes at an end. A weight that cannot be
// integrated is left out, unless the functions vanish there.
func (m *Medium) power(side int) float64 {
	e := m.ends[side]
	pinned := slices.ContainsFunc(e.conditions, func(c condition) bool { return len(c.row) == 1 })
	if power := whole(e.flux - e.leading); power > -1 || pinned && power > -3 {
		return power
	}
	return 0
}

// weight returns the weight of the norm at a point of a piece.
func (m *Medium) weight(p *piece, s float64) float64 {
	weight := math.Pow(s, m.power(0)) * math.Pow(1-s, m.power(1))
	if m.weighted {
		weight *= math.Exp(m.logSmoothWeight(p, s))
	}
	return weight
}

// rate returns about the eigenvalue of a mode with so many half-waves.
func (m *Medium) rate(halfWaves float64) float64 {
	return math.Pow(math.Pi*halfWaves/m.travel, float64(m.Order))
}
