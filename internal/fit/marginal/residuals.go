package marginal

import (
	"cmp"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// FewModes returns a number of modes that is too small to follow the errors of the sites one by one.
func (l *Likelihood) FewModes() int {
	const sitesPerMode = 2
	return max(l.sites()/sitesPerMode, 1)
}

// HasFewModes reports whether the readings determine no more than FewModes at the point.
func (p *Point) HasFewModes() bool { return p.fit.Effective <= float64(p.l.FewModes()) }

// Short reports whether the record is too short for its residuals to show a drift that matters.
func (l *Likelihood) Short() bool {
	const enough = 256 // readings, which show a correlation of 0.2
	return l.Data.Rows < enough
}

// Strong reports whether the point explains most of the variance of the readings.
func (p *Point) Strong() bool { return p.err == nil && 2*p.Noise() < residual.Variance(p.l.Data) }

// LeavesWhiteNoise reports whether there is nothing left for another θ or another part to explain. Either the residuals
// are only the error of the numerics, or they have no pattern, and the modes are too few to have hidden one.
func (p *Point) LeavesWhiteNoise() (bool, error) {
	if p.err != nil {
		return false, nil
	}
	if p.exact() {
		return true, nil
	}
	if !p.HasFewModes() {
		return false, nil
	}
	pattern, err := p.Pattern()
	return pattern.White(), err
}

// Pattern returns the dependence of the residuals, whitened by the errors that were found.
// There is none in the error of the numerics.
func (p *Point) Pattern() (residual.Pattern, error) {
	if p.exact() {
		return residual.Pattern{}, nil
	}
	innovations, err := p.Innovations(cmp.Or(p.untempered, p))
	if err != nil {
		return residual.Pattern{}, err
	}
	return residual.PatternOf(p.l.Data, innovations), nil
}

func (p *Point) exact() bool {
	return residual.Exact(p.evolution, p.fit.Span.Basis, math.Sqrt(p.Noise()), p.l.Data)
}

// UnderWhiteNoise returns a minimum with the Axes that it would have if the sites had no errors but any Offsets.
func (l *Likelihood) UnderWhiteNoise(m *minimize.Minimum) (*minimize.Minimum, error) {
	p := *Of(m)
	if sizes := cmp.Or(p.evident, &p).sizes(); sizes[wander] == 0 && (sizes[constant] == 0 || l.Data.Offsets != nil) {
		return m, nil
	}
	p.fixed, p.x = nil, p.with(wander, 0)
	if l.Data.Offsets == nil {
		p.x = p.with(constant, 0)
	}
	white, err := p.at(p.x, true)
	if err != nil {
		return nil, err
	}
	return l.Search().Expand(white, m.Free)
}

// WarnOfMisfit tests whether the readings obey the equation of a model from the point, whose residuals have the given
// pattern. The test takes several fits, so a large sample has it only if there is a sign of trouble.
func (p *Point) WarnOfMisfit(m *fitted.Model, pattern residual.Pattern) error {
	const manyReadings = 1 << 16
	p.warnOfUnasked(m)
	if l := p.l; len(l.Ranges) > 0 && l.Task.Histories > 0 && l.sites() <= l.Task.Histories {
		m.Warn(fault.WarnParameter, "With no more sites than histories, some History fits the readings at any value of the "+
			"parameters. These rest only on how smooth it is taken to be, and may be far off. Read at one more place.")
	}
	if p.l.Data.Rows > manyReadings && !pattern.Dependent() && m.Errors == nil {
		return nil
	}
	return infer.WarnOfLackOfFit(p.l.ctx, m, p.l.Data)
}

// warnOfUnasked warns of the parts that were found unasked, since a wrong equation leaves the same residuals.
func (p *Point) warnOfUnasked(m *fitted.Model) {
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
			"allow for that, as offsets of the sensors: if they are, set Regressor.%s. %s", math.Sqrt(e.Constant), setting, doubt)
	}
}
