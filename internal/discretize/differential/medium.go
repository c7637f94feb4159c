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
	pieces []piece // in order, from s = 0 to s = 1

	// LogWeightRange is the range of log w over the interval, leaving out the powers of the distance from singular ends.
	// For a drift and a diffusion it is the Péclet number.
	LogWeightRange float64

	// weighted says that the norm has the whole weight w. Otherwise it has only the powers of w at singular ends.
	weighted bool

	phaseLength float64 // ∫|aₚ|^(−1/p) over the whole interval
	meanLeading float64 // the mean of |aₚ|
}

// A piece is an interval on which the coefficients are polynomials, nearly to rounding.
type piece struct {
	lo, hi      float64
	logFactor   cheb.Series // log P without its powers at singular ends, in the coordinate (s − lo)/(hi − lo)
	phaseLength float64     // ∫|aₚ|^(−1/p) over the piece; a mode's phase advances by about λ^(1/p) times this
}

// fitNodes is the number of Chebyshev nodes whose interpolant must resolve the coefficients on a piece.
const fitNodes = 32

// Medium cuts the operator into smooth pieces, from left to right. It locates any jump or kink that its samples detect.
func (o Operator) Medium() (*Medium, error) {
	const maxPieces = 48 // coefficients that need more count as too rough
	m := &Medium{Operator: &o}
	for side := range m.ends {
		if m.ends[side].singular {
			m.ends[side].leadingPower = m.leadingPower(side)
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
			m.ends[side].factorPower = m.factorPower(side, p)
		}
	}
	m.integrateCoefficients()
	return m, nil
}

// snapToInteger returns the integer nearest to an estimated power if it is within the error of the estimate, and
// otherwise the power itself.
func snapToInteger(power float64) float64 {
	if nearest := math.Round(power); math.Abs(power-nearest) < 1e-6 {
		return nearest
	}
	return power
}

// leadingPower returns γ, where aₚ goes as d^γ at a distance d from an end, by Richardson extrapolation.
func (m *Medium) leadingPower(side int) float64 {
	step := math.Cbrt(m.Rounding)
	at := func(steps float64) float64 { return m.terms(fromEnd(side, steps*step))[m.Order] }
	return snapToInteger(2*math.Log2(at(2)/at(1)) - math.Log2(at(4)/at(2)))
}

// factorPower returns α, where P goes as d^α at a distance d from a singular end. It extrapolates d·∂(log P)/∂d to the
// end from the piece p that touches it.
func (m *Medium) factorPower(side int, p piece) float64 {
	const irregular = 50 // an estimate this large means that P does not go as a power at all
	toward := 1 - 2*float64(side)
	slope := p.fit(func(s float64) float64 { return toward * s * (1 - s) * m.logFactorSlope(s) })
	if power := snapToInteger(slope.At(float64(side))); math.Abs(power) < irregular {
		return power
	}
	return 0
}

// logFactorSlope returns P′/P = aₚ₋₁/(q·aₚ).
func (m *Medium) logFactorSlope(s float64) float64 {
	a := m.terms(s)
	return a[m.Order-1] / a[m.Order] / float64(m.Order/2)
}

// fit returns the Chebyshev interpolant of f on the piece, from nodes that avoid its ends.
func (p piece) fit(f func(s float64) float64) cheb.Series {
	values := make([]float64, fitNodes)
	for i := range values {
		values[i] = f(p.lo + (p.hi-p.lo)*cheb.Root(i, fitNodes))
	}
	return cheb.FitRoots(values)
}

// smoothValues returns, at s, the functions that must be smooth on a piece. Element k < p is d^(p−k)·aₖ/aₚ, where d is
// the product of the distances from the singular ends, so it is smooth even at a regular singular point. Element p is
// log|aₚ| without its powers at those ends.
func (m *Medium) smoothValues(s float64) ([]float64, error) {
	a, err := m.checkedTerms(s)
	if err != nil {
		return nil, err
	}
	distance, leading := 1.0, a[m.Order]
	a[m.Order] = math.Log(math.Abs(leading))
	for side, e := range m.ends {
		if e.singular {
			distance *= fromEnd(side, s)
			a[m.Order] -= e.leadingPower * math.Log(fromEnd(side, s))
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

	// If the coefficients are smooth across the end that was found, it is no jump or kink, and the piece need not reach
	// it. Stop at most halfway to s = 1 then, so that the last piece is not a sliver.
	const overlap = 1e-3 // the reach of that test to each side, as a fraction of the piece
	reach := overlap * min(good-lo, 1-good)
	if gradual, err := m.smooth(good-reach, good+reach); gradual || err != nil {
		return min(good, (lo+1)/2), err
	}
	return good, nil
}

// smooth reports whether Chebyshev interpolants resolve the smoothValues on [lo, hi]: their last coefficients must be
// small, and they must hold between their nodes and up to the ends.
func (m *Medium) smooth(lo, hi float64) (bool, error) {
	const scans = 1024 // test points over all of [0, 1]; a narrower feature may be missed
	width, inset := hi-lo, 8*m.Rounding
	if width <= 4*inset {
		return false, nil
	}
	samples := kernel.New(m.Order+1, fitNodes)
	for i := range fitNodes {
		values, err := m.smoothValues(min(max(lo+width*cheb.Root(i, fitNodes), lo+inset), hi-inset))
		if err != nil {
			return false, err
		}
		for k, v := range values {
			samples.Set(k, i, v)
		}
	}

	// What matters is the effect on an eigenvalue, so a narrower piece is allowed a larger error.
	fits, slack := make([]cheb.Series, samples.Rows), make([]float64, samples.Rows)
	for k := range fits {
		fits[k] = cheb.FitRoots(samples.Row(k))
		slack[k] = (1e-12 + 1e3*m.Rounding) * (1 + kernel.MaxAbs(samples.Row(k))) / width
		if fits[k].Tail() > slack[k] {
			return false, nil
		}
		fits[k] = fits[k].Chop(slack[k] / fitNodes)
	}

	// Test the interpolants just inside each end that is not singular, and on a regular grid.
	var checks []float64
	for side, s := range []float64{lo + inset, hi - inset} {
		if !m.ends[side].singular || fromEnd(side, s) > 2*inset {
			checks = append(checks, s)
		}
	}
	for i := math.Ceil(lo * scans); (i+0.5)/scans < hi-inset; i++ {
		checks = append(checks, (i+0.5)/scans)
	}
	for _, s := range checks {
		values, err := m.smoothValues(s)
		if err != nil {
			return false, err
		}
		for k, v := range values {
			if math.Abs(v-fits[k].At((s-lo)/width)) > 10*slack[k] {
				return false, nil
			}
		}
	}
	return true, nil
}

// integrateCoefficients sets log P on each piece, the phase lengths, the mean of |aₚ|, and LogWeightRange.
func (m *Medium) integrateCoefficients() {
	var logFactor float64
	least, most := math.Inf(1), math.Inf(-1)
	for i := range m.pieces {
		p := &m.pieces[i]
		width := p.hi - p.lo

		// Integrate P′/P without its poles at singular ends, and continue from the value at the end of the last piece.
		p.logFactor = p.fit(func(s float64) float64 {
			return width * (m.logFactorSlope(s) - m.ends[0].factorPower/s + m.ends[1].factorPower/(1-s))
		}).Integral()
		p.logFactor[0] += logFactor
		logFactor, p.logFactor = p.logFactor.At(1), p.logFactor.Chop(1e-17)
		rule := quadrature.Gauss(fitNodes)
		for n, x := range rule.X {
			s := p.lo + width*x
			leading := math.Abs(m.terms(s)[m.Order])
			p.phaseLength += width * rule.W[n] * math.Pow(leading, -1/float64(m.Order))
			m.meanLeading += width * rule.W[n] * leading
			logWeight := m.logSmoothWeight(p, s)
			least, most = min(least, logWeight), max(most, logWeight)
		}
		m.phaseLength += p.phaseLength
	}
	m.LogWeightRange = most - least

	// Centre the range of log w on 0, so that the weight is about 1, and exactly 1 if it is constant.
	for i := range m.pieces {
		p := &m.pieces[i]
		p.logFactor = append(p.logFactor, 0)
		p.logFactor[0] -= (least + most) / 2
	}
}

// logSmoothWeight returns log w = log P − log|aₚ| at a point of a piece, without the powers at singular ends.
func (m *Medium) logSmoothWeight(p *piece, s float64) float64 {
	logLeading := math.Log(math.Abs(m.terms(s)[m.Order]))
	for side, e := range m.ends {
		logLeading -= e.leadingPower * math.Log(fromEnd(side, s))
	}
	return p.logFactor.At((s-p.lo)/(p.hi-p.lo)) - logLeading
}

// weightPower returns β, where the weight of the norm goes as d^β at a distance d from an end. It returns 0 instead if
// ∫d^β·u² would diverge: for β ≤ −1, or for β ≤ −3 where a condition makes u vanish.
func (m *Medium) weightPower(side int) float64 {
	e := m.ends[side]
	pinned := slices.ContainsFunc(e.conditions, func(c condition) bool { return len(c.row) == 1 })
	if power := snapToInteger(e.factorPower - e.leadingPower); power > -1 || pinned && power > -3 {
		return power
	}
	return 0
}

// weight returns the weight of the norm at a point of a piece.
func (m *Medium) weight(p *piece, s float64) float64 {
	weight := math.Pow(s, m.weightPower(0)) * math.Pow(1-s, m.weightPower(1))
	if m.weighted {
		weight *= math.Exp(m.logSmoothWeight(p, s))
	}
	return weight
}

// rate estimates the eigenvalue of a mode with the given number of half-waves, by the WKB approximation.
func (m *Medium) rate(halfWaves float64) float64 {
	return math.Pow(math.Pi*halfWaves/m.phaseLength, float64(m.Order))
}
