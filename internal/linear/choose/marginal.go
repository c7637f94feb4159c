package choose

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/shrink"
)

// A Prior is the prior of Shrink on the coefficients of the lowest modes. With only Modes set, it is yet to be learned.
type Prior struct {
	Modes int // how many of the lowest modes it covers

	// pivot is the mode whose eigenvalue gives shrink.Prior.Pivot. Keeping the mode, and not its eigenvalue, lets the same
	// shape serve when the operator is multiplied by a number.
	pivot int

	shape *shrink.Shape // the hyperparameters; nil until they are learned
}

// WithFreeStatic returns the prior with its static columns all but free, so that the readings alone must tell the
// static field from the evolving one.
func (p Prior) WithFreeStatic() Prior {
	if p.shape != nil {
		p.shape = p.shape.Loosened()
	}
	return p
}

// A Marginal is the likelihood of the readings with the coefficients integrated out, under a Prior for the modes
// and a flat one for the rest. Its deviance is about N·log(Sum) + Volume.
type Marginal struct {
	PointEstimate       // the posterior mean
	Prior         Prior // the prior that was used, with any hyperparameters that were learned

	Sum    float64 // the RSS plus the prior's penalty αᵀV⁻¹α, for the prior variances σ²V
	Volume float64 // log det(ZᵀZ + V⁻¹) + log det V, plus the deviance of the hyperprior

	// FlatVolume is log det(ZᵀZ) for the covariates and the columns with a flat prior alone. It depends on their units.
	FlatVolume float64

	// These two are not computed if the prior was held.
	Effective      float64 // the effective degrees of freedom of the modes
	NeedsMoreModes bool    // the upper half of the modes contributes so much that more modes would help
}

// Integrate returns the marginal likelihood of the readings. With holdPrior it keeps the hyperparameters of the prior,
// and otherwise it moves them to their posterior mode. A prior with no hyperparameters for these columns is learned
// either way.
func Integrate(ctx context.Context, src Source, prior Prior, holdPrior bool) (*Marginal, error) {
	sys, flat, err := evidenceSystems(ctx, src, prior.Modes, allModes)
	if err != nil {
		return nil, err
	}
	columns := sys.Columns.Width()
	m := &Marginal{PointEstimate: PointEstimate{Span: sys.Span}, Prior: prior, FlatVolume: flat.Factor.LogDet()}
	if flat.Len() == sys.Len() { // no mode is shrunk, so the fit is least squares
		m.Coef, m.RSS = sys.Factor.Coefficients(columns), sys.Factor.Path()[columns]
		m.Sum, m.Volume, m.Effective = m.RSS, m.FlatVolume, float64(columns)
		return m, nil
	}
	spec, n := sys.describeColumns(flat.Len()), sys.record.N
	var evidence shrink.Evidence
	if !prior.shape.Suits(spec) {
		if m.Prior.pivot, err = sys.learnPivot(ctx); err != nil {
			return nil, err
		}
	}
	spec.Pivot = spec.Excess[sys.Columns.Count(min(max(m.Prior.pivot, flat.Len()), sys.Len()-1))]
	switch {
	case !prior.shape.Suits(spec):
		evidence, err = shrink.Learn(ctx, parallel.Pool{Workers: sys.record.Workers}, sys.Factor, n, spec)
	case holdPrior:
		evidence, err = prior.shape.Evidence(ctx, sys.Factor, n, spec)
	default:
		evidence, err = prior.shape.MaxEvidence(ctx, sys.Factor, n, spec)
	}
	if err != nil {
		return nil, err
	}
	m.Coef, m.RSS, m.Prior.shape = evidence.Coef, sys.Factor.RSS(evidence.Coef), evidence.Shape
	m.Sum, m.Volume = evidence.Sum, evidence.Volume
	m.Effective, m.NeedsMoreModes = evidence.Effective, upperHalfMatters(evidence.Upper) && sys.Len() == prior.Modes
	return m, nil
}

// FlatVolume returns the Marginal.FlatVolume for a prior over the given number of modes. It factors only the flat
// columns.
func FlatVolume(ctx context.Context, src Source, modes int) (float64, error) {
	_, flat, err := evidenceSystems(ctx, src, modes, flatModesOnly)
	if err != nil {
		return 0, err
	}
	return flat.Factor.LogDet(), nil
}

// learnPivot finds how many modes of a factored system are usable, and then returns its pivot.
func (sys *System) learnPivot(ctx context.Context) (int, error) {
	if err := sys.setFactor(ctx, sys.Factor); err != nil {
		return 0, err
	}
	return sys.pivot(), nil
}

// An extent says which modes evidenceSystems factors.
type extent int

const (
	allModes extent = iota
	flatModesOnly
)

// evidenceSystems returns two factored systems: sys, of the given number of modes, and flat, of the leading modes that
// have a flat prior. The readings must identify the flat modes. With flatModesOnly, sys is flat too. The cutoff may
// split a cluster, so that the number of modes does not change with the operator.
func evidenceSystems(ctx context.Context, src Source, modes int, which extent) (sys, flat *System, err error) {
	if modes == 0 {
		if sys, err = noModes(ctx, src); err == nil {
			sys.padRSS()
		}
		return sys, sys, err
	}
	supply, err := src.Modes(ctx, modes)
	if err != nil {
		return nil, nil, err
	}
	if _, err := src.Record().visible(supply); err != nil {
		return nil, nil, err
	}
	sys = systemFromSupply(src, supply, supply.Count, modes)
	flat = systemFromSupply(src, supply, sys.firstCluster(), modes)
	if which == flatModesOnly {
		sys = flat
	}
	if err := sys.factorForEvidence(ctx); err != nil {
		return nil, nil, err
	}
	if err := flat.setFactor(ctx, sys.Factor.Head(flat.Columns.Width())); err != nil {
		return nil, nil, err
	}
	if flat.Usable < flat.Len() {
		return nil, nil, flat.RankError(flat.Len())
	}
	return sys, flat, sys.checkNoise(flat.Len())
}

// factorForEvidence factors the system, and pads its RSS. If the noise is so low that the prior would add less to an
// ill-conditioned Gram matrix than its rounding error, it asks the source for a factor with more digits.
func (sys *System) factorForEvidence(ctx context.Context) (err error) {
	const lowNoise = 1e-8 // the ratio of the RSS to UᵀU below which the noise is that low
	if sys.Factor, err = sys.source.Factor(ctx, sys.Span); err != nil {
		return err
	}
	f, u := sys.Factor, sys.Factor.Covariates()
	if !f.Independent && !f.Refined() && math.Pow(f.T.At(u, u), 2) < lowNoise*f.Total(u) {
		if f, err = sys.source.Refine(ctx, sys.Span, Accuracy); f != nil {
			sys.Factor = f
		}
	}
	sys.padRSS()
	return err
}

// padRSS adds to the RSS well over its rounding error, so that the deviance of exact readings has a smooth minimum.
func (sys *System) padRSS() {
	const margin = 1e4 // the padding, in units of rssFloor
	sys.Factor.AddSquare(sys.Factor.Covariates(), margin*sys.rssFloor())
}
