package marginal

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/linear/design"
)

// What looks like drift in a real record is mostly misfit. Full whitening would then put all the weight on the fastest
// variation, which is where outliers and the noise of measured boundary data lie. So the weights are tempered: they
// assume extra white noise, enough to bound their contrast. The contrast is the spectral density of the assumed noise
// at zero frequency, over that at the highest.
const (
	// thetaContrast is the bound for estimating θ. The effect of θ on the readings varies slowly in time, so weights near
	// those of ordinary least squares lose little even if the drift is real.
	thetaContrast = 2

	// modelContrast is the bound for a model. Its intervals take its weights for the truth, and would be far too wide
	// under thetaContrast.
	modelContrast = 30
)

// A tempering is the fixed errors of the sites that a point assumes. Its weights are the inverse of their covariance.
type tempering struct {
	siteErrors *design.SiteErrors
	extra      float64 // the variance of the white noise that was added to what was found
}

// tempered returns the point with its errors fixed, and with just enough extra white noise to bring their contrast
// within a bound. With the correlation ρ over a step, and f = (1 − ρ)/(1 + ρ), the spectral density of a drift is
// Drift/f at zero frequency and Drift·f at the highest. So the contrast is (White + Drift/f)/(White + Drift·f).
func (p Point) tempered(ctx context.Context, contrast float64) (*Point, error) {
	siteErrors := p.siteErrors()
	if siteErrors == nil {
		return &p, nil
	}
	fast := math.Tanh(siteErrors.Step / siteErrors.Memory / 2) // f
	extra := max(siteErrors.Drift*(1/fast-contrast*fast)/(contrast-1)-siteErrors.White, 0)
	siteErrors.White += extra
	if p.fixed = (&tempering{siteErrors: siteErrors, extra: extra}); extra == 0 {
		return &p, nil
	}
	return p.atHeldPrior(ctx, p.x)
}

// temperedForModel returns the point tempered to modelContrast. The extra white noise lowers the whitened sum of
// squares, so the sum is padded back to what it was, and the noise level stays. The assumed covariance is then at least
// the one that was found, and so the model's intervals are not too narrow.
func (p *Point) temperedForModel(ctx context.Context) (*Point, error) {
	t, err := p.tempered(ctx, modelContrast)
	if err != nil || !t.Tempered() {
		return t, err
	}
	t.fixed.siteErrors.Padding = max(p.fit.Sum-t.fit.Sum, 0)
	return t.atHeldPrior(ctx, t.x)
}

// temperedForTheta returns the point tempered to thetaContrast. Padding the sum of squares would drown the signal, and
// leave θ to the prior. Instead the assumed errors are scaled down until the noise level is as it was. The curvature of
// the deviance then does not give the errors of θ, which must come from ScoreParts.
func (p *Point) temperedForTheta(ctx context.Context) (*Point, error) {
	t, err := p.tempered(ctx, thetaContrast)
	if err != nil || !t.Tempered() || t.err != nil {
		return t, err
	}
	scale, e := t.fit.Sum/p.fit.Sum, t.fixed.siteErrors
	e.White, e.Constant, e.Drift = scale*e.White, scale*e.Constant, scale*e.Drift
	return t.atHeldPrior(ctx, t.x)
}

// Tempered reports whether the point assumes more white noise than was found.
func (p *Point) Tempered() bool { return p.fixed != nil && p.fixed.extra > 0 }
