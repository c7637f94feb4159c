package marginal

import (
	"math"

	"github.com/pestr/pestr/internal/linear/design"
)

// What drifts in a real record is mostly misfit. Full whitening then puts all the weight on fast variation, where junk
// and the noise of measured boundary data live. So these bound the contrast that the weights assume: the power of the
// noise at slow rates, over that at the fastest.
const (
	// The readings change slowly with θ, so weights near those of least squares lose little even if the drift is real.
	thetaContrast = 2

	// The intervals of a model take its weights for the truth, and would be far too wide under those.
	modelContrast = 30
)

// A tempering is the weights of a point whose errors are fixed: the inverse of their covariance.
type tempering struct {
	errors *design.SiteErrors
	extra  float64 // the white noise that was added to what was found
}

// tempered returns the point with its errors fixed, and with as much more white noise as brings their contrast within
// a bound. With the correlation ρ over a step, a drift's power is (1 + ρ)/(1 − ρ) of its variance at slow rates, and
// the inverse at the fastest.
func (p Point) tempered(contrast float64) (*Point, error) {
	errors := p.errors()
	if errors == nil {
		return &p, nil
	}
	fast := math.Tanh(errors.Step / errors.Memory / 2)
	extra := max(errors.Drift*(1/fast-contrast*fast)/(contrast-1)-errors.White, 0)
	errors.White += extra
	if p.fixed = (&tempering{errors: errors, extra: extra}); extra == 0 {
		return &p, nil
	}
	return p.at(p.x, true)
}

// padded returns the point tempered for a model. Its sum of squares is padded by what the extra noise would have added,
// so the noise level stays. The covariance that it assumes is then at least the one that was found, as are its intervals.
func (p *Point) padded() (*Point, error) {
	t, err := p.tempered(modelContrast)
	if err != nil || !t.Tempered() {
		return t, err
	}
	t.fixed.errors.Padding = max(p.fit.Sum-t.fit.Sum, 0)
	return t.at(t.x, true)
}

// rescaled returns the point tempered for θ. Padding would drown the signal, and leave θ to the prior. So its
// errors are scaled down until the noise level is as it was, and the errors of θ must come from ScoreParts.
func (p *Point) rescaled() (*Point, error) {
	t, err := p.tempered(thetaContrast)
	if err != nil || !t.Tempered() || t.err != nil {
		return t, err
	}
	scale, e := t.fit.Sum/p.fit.Sum, t.fixed.errors
	e.White, e.Constant, e.Drift = scale*e.White, scale*e.Constant, scale*e.Drift
	return t.at(t.x, true)
}

// Tempered reports whether the point assumes more white noise than was found.
func (p *Point) Tempered() bool { return p.fixed != nil && p.fixed.extra > 0 }
