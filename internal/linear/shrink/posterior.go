package shrink

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A laplace is Laplace's approximation to the posterior of the hyperparameters, under one hyperprior.
type laplace struct {
	search   *hyperSearch
	mode     *ridgeFit // the fit at the most probable hyperparameters
	hessian  *lsq.Band // the Cholesky factor of the expected Hessian H of the deviance there
	deviance float64   // −2 log of the hyperprior's evidence: mode.deviance + log det H
}

// Posterior is a fit with its prior learned.
type Posterior struct {
	laplace              // the candidate with the least deviance
	candidates []laplace // one for each hyperprior that has not been ruled out
	offset     float64   // taken from the first coefficient before the fit; see offsetOf
	n          float64   // the number of readings
}

// Fit learns the prior for the factor f of n readings. The first column must have a flat prior, and at least one column
// must not. If previous, a fit with fewer modes, is not nil, the search starts from its hyperparameters and keeps its
// pivot.
func Fit(
	ctx context.Context, pool parallel.Pool, f *lsq.Factor, n float64, prior Prior, previous *Posterior,
) (*Posterior, error) {
	starts := []initialGuess{{hyperprior: kinkedField}, {hyperprior: smoothField}}
	if previous != nil {
		prior.Pivot = previous.search.Pivot
		starts = previous.starts()
	}
	p := &Posterior{offset: offsetOf(f), n: n}
	s := newHyperSearch(f, n, prior)
	if s.pool = pool; f.L.N > manyColumns && f.L.IsDense() {
		s.pool = parallel.Serial
	}
	p.candidates = make([]laplace, len(starts))
	err := parallel.Each(ctx, s.pool, len(starts), func(i int) (err error) {
		p.candidates[i], err = s.approximate(ctx, starts[i])
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, candidate := range p.candidates {
		if p.mode == nil || candidate.deviance < p.deviance {
			p.laplace = candidate
		}
	}

	// If the upper half of the columns hardly matters, more modes would not change which hyperprior wins. So drop one
	// that has lost decisively.
	const (
		fewDOF   = 2  // the effective degrees of freedom below which the upper half hardly matters
		decisive = 15 // a difference in deviance, for odds of 1,800 to 1
	)
	if p.Upper().DOF < fewDOF {
		p.candidates = slices.DeleteFunc(p.candidates, func(other laplace) bool {
			return other.deviance > p.deviance+decisive
		})
	}
	return p, nil
}

// offsetOf returns the coefficient of the first column, in a fit to that alone.
func offsetOf(f *lsq.Factor) float64 { return f.C.At(f.Covariates(), 0) / *f.L.Diag(0) }

// An initialGuess is where the search under one hyperprior starts.
type initialGuess struct {
	hyperprior hyperprior
	h          []float64 // nil means that scanLevel finds a start
}

// starts returns the mode of each candidate, as the initial guesses for a fit with more modes.
func (p *Posterior) starts() (starts []initialGuess) {
	for _, candidate := range p.candidates {
		starts = append(starts, initialGuess{hyperprior: candidate.search.hyperprior, h: candidate.mode.h})
	}
	return starts
}

// approximate finds the posterior mode of h under the hyperprior of the guess, and returns Laplace's approximation
// there. It works on its own copy of s.
func (s hyperSearch) approximate(ctx context.Context, from initialGuess) (p laplace, err error) {
	s.hyperprior = from.hyperprior
	p.search = &s
	if from.h == nil {
		p.mode, err = s.scanLevel(ctx)
	} else {
		p.mode, err = s.fitAt(ctx, from.h)
	}
	if err != nil {
		return p, err
	}
	if p.mode, p.hessian, err = s.findMode(ctx, p.mode); err != nil {
		return p, err
	}
	p.deviance = p.mode.deviance
	for i := range p.hessian.N {
		p.deviance += 2 * math.Log(*p.hessian.Diag(i))
	}
	return p, nil
}

// Deviance returns −2 log of the evidence, up to a constant that depends only on the number of readings.
func (p *Posterior) Deviance() float64 { return p.deviance }

// Precisions returns 1/Vⱼ for each column, at the most probable hyperparameters. It is 0 where the prior is flat.
func (p *Posterior) Precisions() []float64 {
	precisions := make([]float64, len(p.mode.logV))
	for j, logV := range p.mode.logV {
		if p.search.Excess[j] > 0 {
			precisions[j] = math.Exp(-logV)
		}
	}
	return precisions
}

// Share says how much a subset of the columns contributes to a fit.
type Share struct {
	DOF        float64 // the effective degrees of freedom of the subset
	OfDOF      float64 // DOF, as a share of the effective degrees of freedom of all the columns
	OfVariance float64 // the subset's share of the summed posterior variances of α
}

// Upper returns what the upper half of the columns contributes, at the most probable hyperparameters.
func (p *Posterior) Upper() Share { return p.mode.upper() }

// upper returns what the upper half of the columns contributes to a fit. addCovariance must have been called.
func (fit *ridgeFit) upper() Share {
	effective := fit.effective
	variances := fit.estimate.Variances()[:len(effective)]
	half := len(effective) / 2
	dof := floats.Sum(effective[half:])
	return Share{
		DOF:        dof,
		OfDOF:      dof / floats.Sum(effective),
		OfVariance: floats.Sum(variances[half:]) / floats.Sum(variances),
	}
}

// sample calls visit with fits at draws of h and their weights, by importance sampling. The proposal is Laplace's
// approximation, a little widened, and is drawn in antithetic pairs. least is the least deviance of any candidate, and
// the weights sum to about the relative evidence, e^((least − p.deviance)/2).
func (p laplace) sample(ctx context.Context, least float64, visit func(fit *ridgeFit, weight float64)) error {
	const (
		budget        = 2e7  // operations, counted as the pairs times the cube of the number of columns
		leastPairs    = 4    // if the budget allows fewer, the mode alone is used
		mostPairs     = 32   // enough for a posterior that is nearly Gaussian
		leastEvidence = 0.01 // a candidate with less relative evidence is not worth sampling
		inflation     = 1.15 // multiplies the proposal's standard deviation, to keep the weights bounded
	)
	k := float64(len(p.search.Excess))
	pairs := int(min(mostPairs, budget/(k*k*k)))
	evidence := math.Exp((least - p.deviance) / 2)

	// In a large problem each fit is costly, and h is well determined, so the mode stands for all the draws.
	if pairs < leastPairs || evidence < leastEvidence {
		visit(p.mode, evidence)
		return nil
	}

	// share is the weight of a draw at the mode. The power of the inflation normalizes the wider proposal.
	share := evidence * math.Pow(inflation, float64(len(p.mode.h))) / float64(2*pairs)
	visit(p.mode, share)
	rng := rand.New(rand.NewPCG(1, 2))
	var proposals []proposal
	for range pairs {
		z := make([]float64, len(p.mode.h))
		for i := range z {
			z[i] = rng.NormFloat64()
		}
		deviance := kernel.Dot(z, z)
		p.hessian.Backward(z)
		for _, sign := range []float64{1, -1} {
			h := slices.Clone(p.mode.h)
			kernel.Axpy(h, sign*inflation*math.Sqrt2, z) // the covariance is twice the inverse Hessian
			proposals = append(proposals, proposal{h: p.search.clamp(h), deviance: deviance})
		}
	}
	err := parallel.Each(ctx, p.search.pool, len(proposals), func(i int) error {
		return p.setWeight(ctx, &proposals[i])
	})
	for i := 0; err == nil && i < len(proposals); i++ {
		if proposals[i].weight > 0 {
			visit(proposals[i].fit, share*proposals[i].weight)
		}
		proposals[i].fit.recycle()
	}
	return err
}

// A proposal is a draw of the hyperparameters.
type proposal struct {
	h        []float64
	deviance float64 // −2 log of the proposal's density at h, relative to its density at the mode

	fit    *ridgeFit // the fit at h
	weight float64   // the importance weight, relative to a draw at the mode; 0 if it is negligible
}

// setWeight sets the fit of a draw, and its weight: the posterior density over the proposal's, each relative to the
// mode.
func (p laplace) setWeight(ctx context.Context, draw *proposal) (err error) {
	const (
		leastLogWeight = -6 // a draw with a lower log weight is not worth the cost of its covariance
		mostLogWeight  = 2  // a higher log weight is cut to this, so that one draw cannot swamp the rest
	)
	if draw.fit, err = p.search.fitAt(ctx, draw.h); err != nil {
		return err
	}
	logWeight := (draw.deviance + p.mode.deviance - draw.fit.deviance) / 2
	if !(logWeight > leastLogWeight) {
		return nil
	}
	draw.weight = math.Exp(min(logWeight, mostLogWeight))
	err = p.search.addCovariance(ctx, draw.fit)
	draw.fit.factor.L.Recycle()
	if err == nil {
		draw.fit.estimate.Root.Recycle()
	}
	return err
}

// A component is what the mixture over h keeps of one fit.
type component struct {
	weight float64    // the importance weight
	noise  float64    // the fit's estimate of σ²
	coef   []float64  // the fit's posterior mean
	extra  kernel.Mat // the fit's lsq.Estimate.Extra
}

// Estimate returns the posterior mean and covariance of the coefficients, averaged over the hyperparameters. The
// covariance is the weighted mean of the covariances of the fits, plus the covariance between their means.
func (p *Posterior) Estimate(ctx context.Context) (*lsq.Estimate, error) {
	mode := p.mode.estimate
	e := &lsq.Estimate{Coef: make([]float64, len(mode.Coef)), Root: mode.Root, Extra: mode.Extra}
	within := lsq.NewBand(mode.Root.N, mode.Root.Width) // the weighted sum of the fits' covariances
	var components []component
	total := 0.0
	visit := func(fit *ridgeFit, weight float64) {
		covariates := float64(len(fit.coef) - len(fit.effective))
		within.Add(weight*fit.noise/p.mode.noise, fit.covariance)
		kernel.Axpy(e.Coef, weight, fit.coef)
		e.DOF += weight * (floats.Sum(fit.effective) + covariates)
		total += weight
		components = append(components,
			component{weight: weight, noise: fit.noise, coef: fit.coef, extra: fit.estimate.Extra})
	}
	for _, candidate := range p.candidates {
		if err := candidate.sample(ctx, p.deviance, visit); err != nil {
			return nil, err
		}
	}
	floats.Scale(1/total, e.Coef)
	e.DOF = min(e.DOF/total, p.n-0.5) // leaves some freedom to estimate the noise
	e.RSS = p.search.factor.RSS(e.Coef)
	if len(components) > 1 {
		// An Estimate's covariance is in units of its own noise variance.
		noise := max(e.RSS, p.search.floor) / (p.n - e.DOF)
		floats.Scale(p.mode.noise/noise/total, within.Data)
		var err error
		if e.Root, err = lsq.RootOf(ctx, within); err != nil {
			return nil, err
		}
		e.Extra = extraRoot(components, e.Coef, total, noise)
	}
	e.Coef[0] += p.offset
	return e, nil
}

// extraRoot returns the lsq.Estimate.Extra of the mixture, in units of the variance noise. Each component gives a row
// for its deviation from mean, and its own rows for the covariates. total is the sum of the weights. It overwrites the
// components.
func extraRoot(components []component, mean []float64, total, noise float64) kernel.Mat {
	var rows []float64
	for _, m := range components {
		scale := math.Sqrt(m.weight / total / noise)
		floats.Sub(m.coef, mean)
		floats.Scale(scale, m.coef)
		floats.Scale(scale*math.Sqrt(m.noise), m.extra.Data)
		rows = append(rows, m.coef...)
		rows = append(rows, m.extra.Data...)
	}
	return kernel.Wrap(rows, len(rows)/len(mean), len(mean))
}
