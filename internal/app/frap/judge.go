package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// judge measures the immobile fraction of a plain fit, and checks that its parts agree on D.
func (t *trial) judge(r *Recovery) error {
	if math.IsNaN(t.d) {
		r.warn("The spot changes too little to give D. Record for longer, or at shorter intervals if it is gone at once.")
		return nil
	}
	mobile, static, err := t.parts()
	if err != nil {
		return err
	}
	if t.Static {
		r.Immobile = t.immobile(mobile, static)
	}
	if t.calibration == nil {
		return nil
	}
	const rough = 1. / 3
	if t.stdErr > rough*t.d {
		r.warn("D is not known to within a third. Record for longer, or bleach deeper.")
	}
	halves, bands, err := t.checkParts(mobile, static)
	if err != nil {
		return err
	}
	for _, p := range halves {
		r.Halves = append(r.Halves, p.d)
	}
	for _, p := range bands {
		r.Bands = append(r.Bands, p.d)
	}
	const leastImmobile = -0.15 // a slow tail that is still recovering looks like less than none
	binds := bands[0].exceeds(bands[1]) || bands[0].exceeds(bands[2]) || bands[1].exceeds(bands[2]) ||
		r.Immobile < leastImmobile
	switch {
	case binds && !t.Binding:
		r.warn("Fine detail recovers more slowly than diffusion would have it, as when the dye also binds. " +
			"D is then only an effective value: try -binding.")
	case bands[2].exceeds(bands[0]) || halves[0].exceeds(halves[1]) || halves[1].exceeds(halves[0]):
		r.warn("The halves or the bands disagree on D by more than their errors, so the recovery is not plain " +
			"diffusion in a plane. D is an effective value.")
	}
	return nil
}

// parts returns the amplitudes of the bleach that moves, at first, and of that which does not.
func (t *trial) parts() (mobile, static []float64, err error) {
	whole, err := t.amplitudes(t.Times[0])
	if err != nil {
		return nil, nil, err
	}
	for _, place := range t.modePlaces() {
		amplitude, err := t.model.Static([]float64{place})
		if err != nil {
			return nil, nil, err
		}
		static = append(static, amplitude)
	}
	return floats.SubTo(whole.Data, whole.Data, static), static, nil
}

// immobile returns the static share of the bleach, by waves that are longer than the spot. The mobile
// part has spread a little before the first frame, which is undone until it has the shape of the other.
func (t *trial) immobile(mobile, static []float64) (share float64) {
	const steps, farthest = 20, 0.25 // D times the delay, over the square of the spot's radius
	const mostUndone = 3             // e-foldings, past which a mode holds only noise
	area := math.Pow(radius(t.Spot)*float64(t.Bin), 2) * t.Pixel.X * t.Pixel.Y
	rates, least := t.op.rates[1:], math.Inf(1)
	weights, unspread := make([]float64, len(rates)), make([]float64, len(rates))
	for _, spread := range floats.Span(make([]float64, steps), 0, farthest*area) {
		for k, rate := range rates {
			weights[k] = math.Exp(-(rate - rates[0]) * area / 2)
			unspread[k] = mobile[k+1] * math.Exp(min(rate*spread, mostUndone))
		}
		_, ratio := stat.LinearRegression(unspread, static[1:], weights, true)
		misfit := 0.0
		for k, weight := range weights {
			misfit += weight * math.Pow(static[k+1]-ratio*unspread[k], 2)
		}
		if misfit < least {
			least, share = misfit, staticShare(unspread, static[1:], weights)
		}
	}
	return share
}

// staticShare returns the weighted slope of the static amplitudes against the whole ones.
func staticShare(mobile, static, weights []float64) float64 {
	_, share := stat.LinearRegression(floats.AddTo(make([]float64, len(static)), mobile, static), static, weights, true)
	return share
}

// A part is the D of some of the readings, or NaN if they do not give it to within a third. Its error is
// that of noise alone, since a misfit would widen any other, and so excuse itself.
type part struct{ d, stdErr float64 }

// exceeds reports whether p is clearly more than q, and by enough to matter.
func (p part) exceeds(q part) bool {
	const matters, clearly = 1.4, 4
	return p.d > matters*q.d && p.d-q.d > clearly*math.Hypot(p.stdErr, q.stdErr)
}

// checkParts finds D again from each half of the frames, and from three bands of patterns that
// share the bleach equally. Each keeps the shape of the fitted bleach, and its static part.
func (t *trial) checkParts(mobile, static []float64) (halves, bands []part, err error) {
	shape := t.op
	shape.start = kernel.Wrap(mobile, 1, len(mobile))
	r := t.regressor(shape)
	r.Static = false
	refit := func(groups [][]int, patterns []int) part {
		if len(groups) < 2 || len(patterns) == 0 {
			return part{math.NaN(), math.NaN()}
		}
		data := t.data(groups, patterns)
		for i := range data.U {
			data.U[i] -= kernel.Dot(static, t.op.view.Row(int(data.X.At(i, 0))))
		}
		c, failure := r.CalibrateScale(t.ctx, data)
		if failure != nil || c.NoiseStdErr[0] > c.Theta[0]/3 {
			return part{math.NaN(), math.NaN()}
		}
		return part{c.Theta[0], c.NoiseStdErr[0]}
	}
	groups, all := t.groups(), indices.Range(2 * t.count)[t.count:]
	halves = []part{refit(groups[:(len(groups)+1)/2], all), refit(groups[len(groups)/2:], all)}

	energy := make([]float64, len(all))
	for n, place := range all {
		energy[n] = math.Pow(kernel.Dot(mobile, t.op.view.Row(place)), 2)
	}
	floats.CumSum(energy, energy)
	for band, lo := 1.0, 0; band <= 3; band++ {
		hi, _ := slices.BinarySearch(energy, energy[len(all)-1]*band/3)
		hi = min(max(hi, lo)+1, len(all))
		bands, lo = append(bands, refit(groups, all[lo:hi])), hi
	}
	return halves, bands, t.ctx.Err()
}
