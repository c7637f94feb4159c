package choose

import (
	"context"
	"strconv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/shrink"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Shrink keeps all the modes under its ceiling, with the prior of package shrink.
type Shrink struct {
	MaxK int // the ceiling; 0 means that it grows until the upper half of the modes hardly matters
}

// Scope implements Selector.
func (s Shrink) Scope() Scope { return Scope{Most: s.MaxK} }

// Choose implements Selector.
func (s Shrink) Choose(ctx context.Context, src Source) (*Choice, error) {
	var (
		sys       *System
		posterior *shrink.Posterior // nil if no mode is shrunk
	)
	err := grow(ctx, src, firstModeCeiling(s.MaxK, src.Record()), func(ceiling modeCeiling) (_ round, err error) {
		last := posterior
		if sys, posterior, err = learnPrior(ctx, src, ceiling, last); err != nil {
			return round{}, err
		}
		tooLow := s.MaxK == 0 && posterior != nil && wantsMore(posterior, last, ceiling, sys.record.N)
		return round{system: sys, tooLow: []bool{tooLow}}, nil
	})
	if err != nil {
		return nil, err
	}
	if posterior == nil {
		return sys.choice("Shrink", sys.Len()), nil
	}
	c := &Choice{Selector: "Shrink", Span: sys.Span, Shrunk: true, Precisions: posterior.Precisions()}
	if c.Estimate, err = posterior.Estimate(ctx); err != nil {
		return nil, err
	}
	if c.Estimate, err = sys.envelope.estimate(ctx, c.Estimate); err != nil {
		return nil, err
	}

	// Warn if the data, and not the prior, determines over half of the coefficients in the upper half of the columns.
	if posterior.Upper().DOF > float64(sys.Columns.Width())/4 && !sys.Basis.SpannedBy(sys.Len()) {
		c.Warnings = append(c.Warnings, ceilingWarning("Shrink", strconv.Itoa(sys.Len()), sys.supplyReason))
	}
	if sys.cutoffFitsFarBetter(c.Estimate) {
		c.Warnings = append(c.Warnings, fault.Warn(fault.WarnLackOfFit, "Shrink's prior does not suit this field: "+
			"it takes for noise what a plain cutoff can fit. Use BIC."))
	}
	return c, nil
}

// cutoffFitsFarBetter reports whether least squares at BIC's cutoff leaves far less noise variance than the estimate e
// does. That is the sign that the search for the prior has failed.
func (sys *System) cutoffFitsFarBetter(e *lsq.Estimate) bool {
	const (
		ratio    = 2     // the least ratio of the two noise variances that counts
		leastDOF = 50    // residual degrees of freedom; with fewer, chance could give that ratio
		exact    = 1e-12 // an RSS below this share of UᵀU is numerical error, and not worth comparing
	)
	best := Best(sys.path(BIC, sys.record.autoCoefficientLimit()))
	left := sys.record.N - float64(sys.Columns.Count(best.K)+sys.Factor.Covariates())
	if best.K == 0 || left < leastDOF || e.RSS < exact*sys.Factor.Total(sys.Factor.Covariates()) {
		return false
	}
	return e.RSS/(sys.record.N-e.DOF) > ratio*best.RSS/left
}

// wantsMore reports whether more modes than the ceiling would help the fit, or at least its intervals. last is the
// posterior under the previous ceiling, with about half as many modes, and is nil in the first round.
func wantsMore(posterior, last *shrink.Posterior, ceiling modeCeiling, readings float64) bool {
	const (
		// noEvidence is the largest gain in deviance that counts as none. Modes that only alias the earlier ones at the sites
		// gain nothing.
		noEvidence = 2

		// varianceShare is the share of the posterior variance in the upper half of the columns above which the intervals
		// need more modes. Leaving out modes that hold half as much again narrows an interval by about 5%.
		varianceShare = 0.25

		// forIntervals is the ceiling from which the intervals alone no longer raise it. The variance of a rough field falls
		// off so slowly that they would raise it without end.
		forIntervals = 256
	)
	upper := posterior.Upper()
	gained := last == nil || last.Deviance()-posterior.Deviance() > noEvidence
	helpsFit := gained && 2*float64(ceiling) <= readings && upperHalfMatters(upper)
	helpsIntervals := upper.OfVariance > varianceShare && ceiling < forIntervals
	return helpsFit || helpsIntervals
}

// upperHalfMatters reports whether the upper half of the columns contributes so much to a fit that more modes would
// help.
func upperHalfMatters(upper shrink.Share) bool {
	const share = 0.05 // the least share of the effective degrees of freedom that counts
	return upper.DOF > 1 && upper.OfDOF > share
}

// learnPrior fits the modes under a ceiling, and learns their prior. It starts from last, the posterior of the previous
// round, unless that is nil. The posterior that it returns is nil if all the modes have a flat prior.
func learnPrior(
	ctx context.Context, src Source, ceiling modeCeiling, last *shrink.Posterior,
) (*System, *shrink.Posterior, error) {
	supply, err := src.Modes(ctx, int(ceiling))
	if err != nil {
		return nil, nil, err
	}
	if _, err := src.Record().visible(supply); err != nil {
		return nil, nil, err
	}
	// The modes that have vanished by the first reading stay, and widen the intervals.
	sys := systemFromSupply(src, supply, supply.WholeClusters(supply.Count), int(ceiling))
	if err := sys.factor(ctx); err != nil {
		return nil, nil, err
	}
	flat := sys.firstCluster()
	if sys.Usable < flat {
		return nil, nil, sys.RankError(flat)
	}
	if flat == sys.Len() {
		return sys, nil, nil
	}
	if err := sys.checkNoise(flat); err != nil {
		return nil, nil, err
	}
	sys.rankReason = "" // the prior tells apart what the readings cannot
	pool := parallel.Pool{Workers: sys.record.Workers}
	if sys.envelope, err = sys.modulation(ctx, flat); err != nil {
		return nil, nil, err
	}
	spec := sys.describeColumns(flat)
	spec.Pivot = spec.Excess[sys.Columns.Count(max(sys.pivot(), flat))]
	posterior, err := shrink.Fit(ctx, pool, sys.envelope.factor(sys.Factor), sys.record.N, spec, last)
	return sys, posterior, err
}

// checkNoise returns an error if no reading is left to estimate the noise, after one for each covariate and for each
// column of the first flat modes.
func (sys *System) checkNoise(flat int) error {
	if least := sys.Columns.Count(flat) + sys.Factor.Covariates() + 1; sys.record.N < float64(least) {
		return fault.New(fault.ErrNoData, "Shrink's prior needs at least %d readings here, to measure the noise", least)
	}
	return nil
}

// pivot returns the index of a mode that the data surely determines: the one halfway to BIC's cutoff.
func (sys *System) pivot() int { return Best(sys.path(BIC, sys.record.autoCoefficientLimit())).K / 2 }

// firstCluster returns how many modes share the lowest eigenvalue.
func (sys *System) firstCluster() int {
	n := 1
	for n < sys.Len() && sys.Tied(n) {
		n++
	}
	return n
}

// describeColumns describes the columns to package shrink. The first flat modes get a flat prior. The caller sets
// Pivot.
func (sys *System) describeColumns(flat int) shrink.Prior {
	lambda := sys.Eigenvalues()
	excess := make([]float64, sys.Len())
	for j := flat; j < len(excess); j++ {
		excess[j] = lambda[j] - lambda[0]
		if sys.Tied(j) { // exactly equal, so that no rotation of a cluster is favoured
			excess[j] = excess[j-1]
		}
	}
	p := shrink.Prior{Static: sys.Columns.Static, Dim: sys.Basis.Dim}
	p.Excess = indices.Gather(excess, sys.Columns.Mode)
	if sys.Basis.Fields > 0 {
		p.Dim-- // the last coordinate numbers the fields, and is no spatial direction
	}
	if sys.Basis.FieldOfMode != nil {
		p.Field = indices.Gather(sys.Basis.FieldOfMode, sys.Columns.Mode)
	}
	return p
}
