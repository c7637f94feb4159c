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
	MaxK int // 0 means that the ceiling grows until its upper half hardly matters
}

// Scope implements Selector.
func (s Shrink) Scope() Scope { return Scope{Most: s.MaxK} }

// Choose implements Selector.
func (s Shrink) Choose(ctx context.Context, src Source) (*Choice, error) {
	var (
		sys       *System
		posterior *shrink.Posterior // nil if no mode is shrunk
	)
	err := grow(ctx, src, firstCount(s.MaxK, src.Record()), func(ceiling count) (_ round, err error) {
		last := posterior
		if sys, posterior, err = learnPrior(ctx, src, ceiling, last); err != nil {
			return round{}, err
		}
		crowded := s.MaxK == 0 && posterior != nil && wantsMore(posterior, last, ceiling, sys.record.N)
		return round{system: sys, crowded: []bool{crowded}}, nil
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
	// The data decides over half of what the upper half of the columns hold.
	if posterior.Upper().DOF > float64(sys.Columns.Width())/4 && !sys.Basis.SpannedBy(sys.Len()) {
		c.Warnings = append(c.Warnings, ceilingWarning("Shrink", strconv.Itoa(sys.Len()), sys.shortage))
	}
	if sys.beatsByFar(c.Estimate) {
		c.Warnings = append(c.Warnings, fault.Warn(fault.WarnLackOfFit, "Shrink's prior does not suit this field: "+
			"it takes for noise what a plain cutoff can fit. Use BIC."))
	}
	return c, nil
}

// beatsByFar reports whether a cutoff explains much that an estimate does not. That is
// how a search for the prior shows that it has failed.
func (sys *System) beatsByFar(e *lsq.Estimate) bool {
	const (
		ratio    = 2     // of the noise variances
		leastDOF = 50    // for chance not to give that ratio
		exact    = 1e-12 // share of the sum of squares, below which the numerics decide
	)
	best := Best(sys.path(BIC, sys.record.mostCoefficients(false)))
	left := sys.record.N - float64(sys.Columns.Count(best.K)+sys.Factor.Covariates())
	if best.K == 0 || left < leastDOF || e.RSS < exact*sys.Factor.Total(sys.Factor.Covariates()) {
		return false
	}
	return e.RSS/(sys.record.N-e.DOF) > ratio*best.RSS/left
}

// wantsMore reports whether more modes would help the fit, or at least its intervals. The last posterior
// had half as many, and is nil in the first round.
func wantsMore(posterior, last *shrink.Posterior, ceiling count, readings float64) bool {
	const (
		noEvidence    = 2    // a gain in deviance; modes that only alias the earlier ones at the sites gain none
		varianceShare = 0.25 // leaving out the next half as much narrows an interval by about 5%
		// The variance of a rough field falls off so slowly that widening the
		// intervals alone would run to any ceiling.
		forIntervals = 256
	)
	upper := posterior.Upper()
	gained := last == nil || last.Deviance()-posterior.Deviance() > noEvidence
	helpsFit := gained && 2*float64(ceiling) <= readings && crowded(upper)
	helpsIntervals := upper.OfVariance > varianceShare && ceiling < forIntervals
	return helpsFit || helpsIntervals
}

// crowded reports whether the upper half of the columns holds enough of a fit for more to help it.
func crowded(upper shrink.Share) bool {
	const share = 0.05
	return upper.DOF > 1 && upper.OfDOF > share
}

// learnPrior fits the modes under a ceiling, starting from the prior of the last
// round, if any. The posterior is nil if all of them have a flat prior.
func learnPrior(
	ctx context.Context, src Source, ceiling count, last *shrink.Posterior,
) (*System, *shrink.Posterior, error) {
	supply, err := src.Modes(ctx, int(ceiling))
	if err != nil {
		return nil, nil, err
	}
	if _, err := src.Record().visible(supply); err != nil {
		return nil, nil, err
	}
	// The modes that have vanished by the first reading stay, and widen the intervals.
	sys := supplied(src, supply, supply.WholeClusters(supply.Count), int(ceiling))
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
	sys.confusion = "" // the prior tells apart what the readings cannot
	pool := parallel.Pool{Workers: sys.record.Workers}
	if sys.envelope, err = sys.modulation(ctx, flat); err != nil {
		return nil, nil, err
	}
	law := sys.law(flat)
	law.Pivot = law.Excess[sys.Columns.Count(max(sys.pivot(), flat))]
	posterior, err := shrink.Fit(ctx, pool, sys.envelope.factor(sys.Factor), sys.record.N, law, last)
	return sys, posterior, err
}

// checkNoise reports readings that are too few to measure the noise, beside so many modes that are not shrunk.
func (sys *System) checkNoise(flat int) error {
	if least := sys.Columns.Count(flat) + sys.Factor.Covariates() + 1; sys.record.N < float64(least) {
		return fault.New(fault.ErrNoData, "Shrink's prior needs at least %d readings here, to measure the noise", least)
	}
	return nil
}

// pivot returns a mode that the data surely determines: the one halfway to BIC's cutoff.
func (sys *System) pivot() int { return Best(sys.path(BIC, sys.record.mostCoefficients(false))).K / 2 }

// firstCluster returns how many modes share the lowest eigenvalue.
func (sys *System) firstCluster() int {
	n := 1
	for n < sys.Len() && sys.Tied(n) {
		n++
	}
	return n
}

// law describes the columns, of which the first so many modes are not shrunk. It has no Pivot.
func (sys *System) law(flat int) shrink.Prior {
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
		p.Dim-- // the last coordinate is no direction
	}
	if sys.Basis.FieldOfMode != nil {
		p.Field = indices.Gather(sys.Basis.FieldOfMode, sys.Columns.Mode)
	}
	return p
}
