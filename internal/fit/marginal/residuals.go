package marginal

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// FewModes returns half the number of sites: a number of modes too small to follow the errors of the sites one by one.
func (l *Likelihood) FewModes() int {
	const sitesPerMode = 2
	return max(l.sites()/sitesPerMode, 1)
}

// HasFewModes reports whether the effective number of the modes' coefficients is at most FewModes.
func (p *Point) HasFewModes() bool { return p.fit.Effective <= float64(p.l.FewModes()) }

// ShortRecord reports whether the record is too short for its residuals to show a drift that matters.
func (l *Likelihood) ShortRecord() bool {
	const enough = 256 // readings, which can show a correlation of 0.2
	return l.Data.Rows < enough
}

// ExplainsMostVariance reports whether the noise is less than half of the variance of the readings.
func (p *Point) ExplainsMostVariance() bool {
	return p.err == nil && 2*p.Noise() < residual.Variance(p.l.Data)
}

// LeavesWhiteNoise reports whether there is nothing left for another θ or another part to explain. Either the residuals
// are only the error of the numerics, or they have no pattern, and the modes are too few to have hidden one.
func (p *Point) LeavesWhiteNoise(ctx context.Context) (bool, error) {
	if p.err != nil {
		return false, nil
	}
	if p.exact() {
		return true, nil
	}
	if !p.HasFewModes() {
		return false, nil
	}
	pattern, err := p.Pattern(ctx)
	return pattern.White(), err
}

// Pattern returns how the residuals depend on each other, after whitening by the untempered errors of the sites. An
// exact fit has the zero Pattern.
func (p *Point) Pattern(ctx context.Context) (residual.Pattern, error) {
	if p.exact() {
		return residual.Pattern{}, nil
	}
	innovations, err := p.Innovations(ctx, cmp.Or(p.untempered, p))
	if err != nil {
		return residual.Pattern{}, err
	}
	return residual.PatternOf(p.l.Data, innovations), nil
}

// exact reports whether the residuals are only numerical error.
func (p *Point) exact() bool {
	return residual.WithinNumericalError(p.evolution, p.fit.Span.Basis, math.Sqrt(p.Noise()), p.l.Data)
}

// UnderWhiteNoise returns a minimum with the Axes that it would have if the sites had no errors but any Offsets. It
// returns m itself if no other errors are significant.
func (l *Likelihood) UnderWhiteNoise(ctx context.Context, m *minimize.Minimum) (*minimize.Minimum, error) {
	p := *Of(m)
	if sizes := cmp.Or(p.forModel, &p).sizes(); sizes[driftRatio] == 0 && (sizes[constant] == 0 || l.Data.Offsets != nil) {
		return m, nil
	}
	p.fixed, p.x = nil, p.withSize(driftRatio, 0)
	if l.Data.Offsets == nil {
		p.x = p.withSize(constant, 0)
	}
	white, err := p.atHeldPrior(ctx, p.x)
	if err != nil {
		return nil, err
	}
	return l.Minimization().Expand(ctx, white, m.Free)
}

// WarnOfMisfit gives a model from the point its warnings: of errors of the sites that were not requested, of too few
// sites for the histories, and of lack of fit. pattern is that of the model's residuals. The test for lack of fit takes
// several fits, so a large sample gets it only if there is a sign of trouble.
func (p *Point) WarnOfMisfit(ctx context.Context, m *fitted.Model, pattern residual.Pattern) error {
	const manyReadings = 1 << 16 // above which a sample is large
	p.warnOfUnrequested(m)
	if l := p.l; len(l.Ranges) > 0 && l.Task.Histories > 0 && l.sites() <= l.Task.Histories {
		m.Warn(fault.WarnParameter, "With no more sites than histories, some History fits the readings at any value of the "+
			"parameters. These rest only on how smooth it is taken to be, and may be far off. Read at one more place.")
	}
	if p.l.Data.Rows > manyReadings && !pattern.Dependent() && m.Errors == nil {
		return nil
	}
	return infer.WarnOfLackOfFit(ctx, m, p.l.Data)
}

// warnOfUnrequested warns of errors of the sites that were found although the caller did not ask for them, since a
// wrong equation leaves the same residuals.
func (p *Point) warnOfUnrequested(m *fitted.Model) {
	const doubt = "A wrong wall or a missing source looks the same, and would bias the parameters, so check those."
	setting := "Offsets"
	if p.l.Noise == (noise.Poisson{}) { // which does not go with Offsets
		setting = "Correlated"
	}
	switch e := m.Errors; {
	case e == nil, p.l.Correlated:
	case e.Drift > 0:
		m.Warn(fault.WarnCorrelated, "The residuals drift at each site, by %.2g with a memory of %.2g. The fit and its "+
			"errors allow for that, as a drift of the sensors: if it is one, set Regressor.Correlated. %s If the equation "+
			"is only nearly right, set Regressor.Discrepancy.", math.Sqrt(e.Drift), e.Memory, doubt)
	case e.Constant > 0 && p.l.Data.Offsets == nil:
		m.Warn(fault.WarnCorrelated, "Each site is off by a constant of its own, of about %.2g. The fit and its errors "+
			"allow for that, as offsets of the sensors: if they are, set Regressor.%s. %s",
			math.Sqrt(e.Constant), setting, doubt)
	}
}
