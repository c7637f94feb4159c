package choose

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/shrink"
)

// A Prior is Shrink's, over the lowest modes. With only Modes set, it is yet to be learned.
type Prior struct {
	Modes int

	pivot int // the mode whose eigenvalue is the unit of the shape, so that the shape holds for any factor on the operator
	shape *shrink.Shape
}

// WithFreeStatic returns the prior that leaves it to the readings alone to tell the static field from the evolving one.
func (p Prior) WithFreeStatic() Prior {
	if p.shape != nil {
		p.shape = p.shape.Loosened()
	}
	return p
}

// A Marginal is the likelihood of the readings with the coefficients integrated out, under a Prior for the modes
// and a flat one for the rest. Its deviance is about N·log(Sum) + Volume.
type Marginal struct {
	Sketch // the posterior mean
	Prior  Prior

	Sum    float64 // the RSS, and the penalty of the prior
	Volume float64

	// FlatVolume is the Volume with only the columns that have a flat prior. It depends on their units.
	FlatVolume float64

	// These are zero if the prior was held.
	Effective float64 // the coefficients of modes that the readings determine
	Crowded   bool    // the upper half of the modes holds enough of them for more modes to help
}

// Integrate returns the marginal likelihood. Unless it holds the prior, it goes on to the most probable one.
func Integrate(ctx context.Context, src Source, prior Prior, holds bool) (*Marginal, error) {
	sys, flat, err := integrable(ctx, src, prior.Modes, false)
	if err != nil {
		return nil, err
	}
	columns := sys.Columns.Width()
	m := &Marginal{Sketch: Sketch{Span: sys.Span}, Prior: prior, FlatVolume: flat.Factor.LogDet()}
	if flat.Len() == sys.Len() {
		m.Coef, m.RSS = sys.Factor.Coefficients(columns), sys.Factor.Path()[columns]
		m.Sum, m.Volume, m.Effective = m.RSS, m.FlatVolume, float64(columns)
		return m, nil
	}
	law, n := sys.law(flat.Len()), sys.record.N
	var evidence shrink.Evidence
	if !prior.shape.Suits(law) {
		if m.Prior.pivot, err = sys.learnPivot(ctx); err != nil {
			return nil, err
		}
	}
	law.Pivot = law.Excess[sys.Columns.Count(min(max(m.Prior.pivot, flat.Len()), sys.Len()-1))]
	switch {
	case !prior.shape.Suits(law):
		evidence, err = shrink.Learn(ctx, parallel.Pool{Workers: sys.record.Workers}, sys.Factor, n, law)
	case holds:
		evidence, err = prior.shape.Evidence(ctx, sys.Factor, n, law)
	default:
		evidence, err = prior.shape.MaxEvidence(ctx, sys.Factor, n, law)
	}
	if err != nil {
		return nil, err
	}
	m.Coef, m.RSS, m.Prior.shape = evidence.Coef, sys.Factor.RSS(evidence.Coef), evidence.Shape
	m.Sum, m.Volume = evidence.Sum, evidence.Volume
	m.Effective, m.Crowded = evidence.Effective, crowded(evidence.Upper) && sys.Len() == prior.Modes
	return m, nil
}

// FlatVolume returns the FlatVolume of Integrate with so many modes, from a factor of the flat columns alone.
func FlatVolume(ctx context.Context, src Source, modes int) (float64, error) {
	_, flat, err := integrable(ctx, src, modes, true)
	if err != nil {
		return 0, err
	}
	return flat.Factor.LogDet(), nil
}

// learnPivot measures the rank of a system, and returns its pivot.
func (sys *System) learnPivot(ctx context.Context) (int, error) {
	if err := sys.adopt(ctx, sys.Factor); err != nil {
		return 0, err
	}
	return sys.pivot(), nil
}

// integrable returns the factored system of so many modes, and that of those with a flat prior, which the readings
// must identify. The cutoff may split a cluster, so that the number of modes does not change with the operator.
func integrable(ctx context.Context, src Source, modes int, onlyFlat bool) (sys, flat *System, err error) {
	if modes == 0 {
		if sys, err = noModes(ctx, src); err == nil {
			sys.smooth()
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
	sys = supplied(src, supply, supply.Count, modes)
	flat = supplied(src, supply, sys.firstCluster(), modes)
	if onlyFlat {
		sys = flat
	}
	if err := sys.factorForEvidence(ctx); err != nil {
		return nil, nil, err
	}
	if err := flat.adopt(ctx, sys.Factor.Head(flat.Columns.Width())); err != nil {
		return nil, nil, err
	}
	if flat.Usable < flat.Len() {
		return nil, nil, flat.RankError(flat.Len())
	}
	return sys, flat, sys.checkNoise(flat.Len())
}

// factorForEvidence factors the system. With noise so faint that the prior would add less to the Gram matrix than its
// rounding error, it gets more digits.
func (sys *System) factorForEvidence(ctx context.Context) (err error) {
	const faint = 1e-8 // the RSS, over the sum of squares
	if sys.Factor, err = sys.source.Factor(ctx, sys.Span); err != nil {
		return err
	}
	f, u := sys.Factor, sys.Factor.Covariates()
	if !f.Independent && !f.Refined() && math.Pow(f.T.At(u, u), 2) < faint*f.Total(u) {
		if f, err = sys.source.Refine(ctx, sys.Span, Accuracy); f != nil {
			sys.Factor = f
		}
	}
	sys.smooth()
	return err
}

// smooth adds to the RSS a little more than its rounding error, so that exact readings have a smooth minimum.
func (sys *System) smooth() {
	const margin = 1e4 // floors
	sys.Factor.AddSquare(sys.Factor.Covariates(), margin*sys.floor())
}
