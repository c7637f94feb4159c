package marginal

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A Point is the likelihood at some θ and sizes. It implements minimize.Point.
type Point struct {
	l *Likelihood
	fitOptions
	x      []float64 // θ, followed by the sizes
	tuning tuning    // where the resolution of the responses was chosen
	finalState

	// fit.Prior is always set. The rest of fit is valid only if the point is feasible.
	fit       choose.Marginal
	evolution *evolve.Evolution
	deviance  float64
	err       error // why the point is infeasible, or nil
}

// Of returns the Point behind a point or a minimum that package minimize has handed back.
func Of(p minimize.Point) *Point {
	if m, ok := p.(*minimize.Minimum); ok {
		p = m.Point
	}
	return p.(*Point)
}

// X implements minimize.Point.
func (p *Point) X() []float64 { return p.x }

// Deviance implements minimize.Point.
func (p *Point) Deviance() float64 { return p.deviance }

// Theta returns θ.
func (p *Point) Theta() []float64 { return slices.Clip(p.x[:len(p.l.Ranges)]) }

// Err returns why the point is infeasible, or nil.
func (p *Point) Err() error { return p.err }

// Modes returns the number of modes that the prior covers.
func (p *Point) Modes() int { return p.fit.Prior.Modes }

// Noise returns the estimate of the unit of variance, (RSS + αᵀV⁻¹α)/n. That is the variance of the white noise plus
// one step of the drift, for a reading of weight 1.
func (p *Point) Noise() float64 { return p.fit.Sum / p.l.dof }

// sizes returns the parameters of the random parts.
func (p *Point) sizes() Sizes { return Sizes(p.x[len(p.l.Ranges):]) }

// siteErrors returns the errors of the sites by which the point weights the readings, or nil if there are none. They
// are the fixed ones if it has any, and otherwise follow from its sizes.
func (p *Point) siteErrors() *design.SiteErrors {
	if p.fixed != nil {
		return p.fixed.siteErrors
	}
	return p.l.siteErrors(p.sizes())
}

// withRandomParts returns the linear problem of a binding, with the point's errors of the sites and priors of the
// histories.
func (p *Point) withRandomParts(b *binding) (*fit.Readings, error) {
	return b.readings.WithSiteErrors(p.siteErrors()).WithHistoryPriors(p.sizes().historyPriors())
}

// withSize returns a copy of the point's parameters with one size changed.
func (p *Point) withSize(size int, value float64) []float64 {
	x := slices.Clone(p.x)
	x[len(p.l.Ranges)+size] = value
	return x
}

// Move implements minimize.Point. It chooses the resolution again if the old one may not suit x.
func (p *Point) Move(ctx context.Context, x []float64) (minimize.Point, error) {
	if p.stale(x) {
		return p.retuned(ctx, x)
	}
	return p.moved(ctx, x, p.holdsPrior)
}

// Probe implements minimize.Point.
func (p *Point) Probe(ctx context.Context, x []float64) (minimize.Point, error) {
	return p.atHeldPrior(ctx, x)
}

// at returns the point at x, with the prior optimized there.
func (p *Point) at(ctx context.Context, x []float64) (*Point, error) { return p.moved(ctx, x, false) }

// atHeldPrior returns the point at x, under the prior of p.
func (p *Point) atHeldPrior(ctx context.Context, x []float64) (*Point, error) {
	return p.moved(ctx, x, true)
}

// moved returns the point at x, with the prior held or optimized. A fit that fails only makes that point infeasible:
// the error is the context's.
func (p Point) moved(ctx context.Context, x []float64, holdsPrior bool) (*Point, error) {
	p.x = x
	if p.err = p.evaluate(ctx, holdsPrior); p.err == nil && !fault.Finite(p.deviance) {
		p.err = fault.New(fault.ErrNotFinite, "the likelihood overflows; rescale the readings")
	}
	if p.err != nil {
		p.deviance = math.Inf(1)
	}
	return &p, ctx.Err()
}

// evaluate sets the fit and the deviance at p.x, by the formula in the package comment plus the hyperpriors. If the
// caller fixed the modes and asked for no random part, the deviance is just n·log RSS.
func (p *Point) evaluate(ctx context.Context, holdsPrior bool) error {
	l := p.l
	b, err := l.bind(ctx, p.Theta(), p.fitOptions, p.Modes())
	if err != nil {
		return err
	}
	p.evolution, p.fitOptions = b.readings.Evolution, b.fitOptions
	if l.leastSquares {
		p.fit.PointEstimate, err = choose.PointEstimateOf(ctx, b.readings, p.Modes())
		p.fit.Sum, p.fit.Effective = p.fit.RSS, float64(p.Modes())
		p.deviance = l.dof * math.Log(p.fit.Sum)
		return err
	}
	readings, err := p.withRandomParts(b)
	if err != nil {
		return err
	}
	fit, err := choose.Integrate(ctx, readings, p.fit.Prior, holdsPrior)
	if err != nil {
		return err
	}
	if holdsPrior {
		fit.Effective = p.fit.Effective
	}
	p.fit = *fit
	p.deviance = l.dof*math.Log(fit.Sum) + fit.Volume // n·log(RSS + αᵀV⁻¹α) + log det(G + V⁻¹) + log det V
	data := readings.Data()
	if data.Errors == nil && data.Priors == nil {
		p.deviance -= fit.FlatVolume // nothing was whitened, so this fit has log det G₀ already
		return nil
	}
	// Subtract log det G₀. For the coefficients of the histories, add log det V = −Σ log(precision), and the
	// hyperprior of the smoothness.
	flatLogDet, err := b.flatLogDet()
	_, priors := data.PriorRows()
	p.deviance -= flatLogDet + priors
	for _, prior := range p.sizes().historyPriors() {
		p.deviance += prior.Penalty()
	}
	// The errors of the sites add log det C, and the hyperprior of their sizes.
	if data.Errors != nil {
		p.deviance += data.Errors.LogDet() + l.penalty(p.sizes())
	}
	// The offset of each boundary sensor adds the log of its prior variance.
	_, precisions := data.SensorPriors()
	for _, precision := range precisions {
		p.deviance -= math.Log(precision)
	}
	return err
}

// Residuals implements minimize.Point. They are the whitened residuals, and one more element whose square is the
// penalty αᵀV⁻¹α. The penalty is lumped because its terms go with the modes, whose order and signs change with θ. The
// result is nil if it would cost more than the deviance does, or take much memory.
func (p *Point) Residuals(ctx context.Context) ([]float64, error) {
	const mostNumbers = 1 << 24 // in a Jacobian: 128 MiB
	l := p.l
	if rows, cols := l.Data.Shape(); rows*cols*len(p.x) > mostNumbers {
		return nil, nil
	}
	b, err := l.bind(ctx, p.Theta(), p.fitOptions, p.Modes())
	if err != nil || p.siteErrors() == nil && b.readings.Projected() {
		return nil, err
	}
	residuals, err := p.Innovations(ctx, p)
	rest := p.fit.Sum
	for _, r := range residuals {
		rest -= r * r
	}
	return append(residuals, math.Sqrt(max(rest, 0))), err
}

// Innovations returns the residual of p's fit at each element of U, whitened by the errors of the sites at another
// point, weights. It is zero where a reading is missing.
func (p *Point) Innovations(ctx context.Context, weights *Point) ([]float64, error) {
	if p.err != nil {
		return nil, p.err
	}
	b, err := p.l.bind(ctx, p.Theta(), p.fitOptions, p.Modes())
	if err != nil {
		return nil, err
	}
	return b.readings.WithSiteErrors(weights.siteErrors()).Residuals(ctx, p.fit.PointEstimate)
}
