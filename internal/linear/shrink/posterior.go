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

// A peak is the most probable prior under one belief, and the fit under it.
type peak struct {
	search   *search
	mode     *state
	hessian  *lsq.Band
	deviance float64 // −2 log of the belief's evidence, by Laplace's method
}

// Posterior is a fit with its prior learned.
type Posterior struct {
	peak           // the better one
	peaks  []peak  // those that matter
	offset float64 // taken from the first coefficient before the fit
	n      float64
}

// Fit learns the prior for a factored problem of n readings. The first column
// must have a flat prior, and some other must not. The search starts from the
// priors of previous, if that is not nil.
func Fit(
	ctx context.Context, pool parallel.Pool, f *lsq.Factor, n float64, prior Prior, previous *Posterior,
) (*Posterior, error) {
	starts := []start{{belief: kinked}, {belief: smooth}}
	if previous != nil {
		prior.Pivot = previous.search.Pivot
		starts = previous.starts()
	}
	p := &Posterior{offset: offsetOf(f), n: n}
	s := newSearch(ctx, f, n, prior)
	if s.pool = pool; f.L.N > manyColumns && f.L.IsDense() {
		s.pool = parallel.Serial
	}
	p.peaks = make([]peak, len(starts))
	err := parallel.Each(ctx, s.pool, len(starts), func(i int) (err error) {
		p.peaks[i], err = s.climb(starts[i])
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, peak := range p.peaks {
		if p.mode == nil || peak.deviance < p.deviance {
			p.peak = peak
		}
	}

	// With modes to spare, more of them would not revive a belief that has lost.
	const spare, lost = 2, 15 // effective coefficients; deviance, for odds of 1,800 to 1
	if p.Upper().DOF < spare {
		p.peaks = slices.DeleteFunc(p.peaks, func(other peak) bool { return other.deviance > p.deviance+lost })
	}
	return p, nil
}

// offsetOf returns the coefficient of the first column, in a fit to that alone.
func offsetOf(f *lsq.Factor) float64 { return f.C.At(f.Covariates(), 0) / *f.L.Diag(0) }

// A start is where to look for a peak.
type start struct {
	belief belief
	h      []float64 // nil if no guess is at hand
}

func (p *Posterior) starts() (starts []start) {
	for _, peak := range p.peaks {
		starts = append(starts, start{belief: peak.search.belief, h: peak.mode.h})
	}
	return starts
}

// climb finds the peak of a belief.
func (s search) climb(from start) (p peak, err error) {
	s.belief = from.belief
	p.search = &s
	if from.h == nil {
		p.mode, err = s.start()
	} else {
		p.mode, err = s.at(from.h)
	}
	if err != nil {
		return p, err
	}
	if p.mode, p.hessian, err = s.mode(p.mode); err != nil {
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

// Precisions returns σ² over the variance of each column under the most probable prior, which
// is 0 where that is flat.
func (p *Posterior) Precisions() []float64 {
	precisions := make([]float64, len(p.mode.logV))
	for j, logV := range p.mode.logV {
		if p.search.Excess[j] > 0 {
			precisions[j] = math.Exp(-logV)
		}
	}
	return precisions
}

// Share describes some of the columns.
type Share struct {
	DOF        float64 // the effective coefficients that they hold
	OfDOF      float64 // their share of all those
	OfVariance float64 // their share of the posterior variance
}

// Upper describes the upper half of the columns.
func (p *Posterior) Upper() Share { return p.mode.upper() }

func (st *state) upper() Share {
	learned := st.learned
	variances := st.estimate.Variances()[:len(learned)]
	half := len(learned) / 2
	dof := floats.Sum(learned[half:])
	return Share{
		DOF:        dof,
		OfDOF:      dof / floats.Sum(learned),
		OfVariance: floats.Sum(variances[half:]) / floats.Sum(variances),
	}
}

// sample visits states with their weights, by importance sampling around a peak,
// in antithetic pairs. The weights sum to about the evidence, relative to the
// deviance least.
func (p peak) sample(least float64, visit func(st *state, weight float64)) error {
	const (
		budget                = 2e7 // operations, as pairs times the cube of the columns
		leastPairs, mostPairs = 4, 32
		leastEvidence         = 0.01
		spread                = 1.15 // a proposal a little wider than the peak keeps the weights bounded
	)
	k := float64(len(p.search.Excess))
	pairs := int(min(mostPairs, budget/(k*k*k)))
	evidence := math.Exp((least - p.deviance) / 2)

	// In a large problem each state is dear, and the prior is well determined.
	if pairs < leastPairs || evidence < leastEvidence {
		visit(p.mode, evidence)
		return nil
	}
	share := evidence * math.Pow(spread, float64(len(p.mode.h))) / float64(2*pairs)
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
			kernel.Axpy(h, sign*spread*math.Sqrt2, z) // the covariance is twice the inverse Hessian
			proposals = append(proposals, proposal{h: p.search.clamp(h), deviance: deviance})
		}
	}
	err := parallel.Each(p.search.ctx, p.search.pool, len(proposals), func(i int) error { return p.weigh(&proposals[i]) })
	for i := 0; err == nil && i < len(proposals); i++ {
		if proposals[i].weight > 0 {
			visit(proposals[i].state, share*proposals[i].weight)
		}
		proposals[i].state.recycle()
	}
	return err
}

// A proposal is a draw of the hyperparameters.
type proposal struct {
	h        []float64
	deviance float64 // of the draw

	state  *state
	weight float64 // 0 if it is negligible
}

// weigh sets the state and the weight of a proposal.
func (p peak) weigh(draw *proposal) (err error) {
	// A state with a log weight below this range is not worth completing, and
	// one above it would swamp the rest.
	const leastLogWeight, mostLogWeight = -6, 2
	if draw.state, err = p.search.at(draw.h); err != nil {
		return err
	}
	logWeight := (draw.deviance + p.mode.deviance - draw.state.deviance) / 2
	if !(logWeight > leastLogWeight) {
		return nil
	}
	draw.weight = math.Exp(min(logWeight, mostLogWeight))
	err = p.search.complete(draw.state)
	draw.state.factor.L.Recycle()
	if err == nil {
		draw.state.estimate.Root.Recycle()
	}
	return err
}

// A member is what the average keeps of one state.
type member struct {
	weight, noise float64
	coef          []float64
	extra         kernel.Mat
}

// Estimate returns the posterior mean and covariance, averaged over the prior.
func (p *Posterior) Estimate() (*lsq.Estimate, error) {
	mode := p.mode.estimate
	e := &lsq.Estimate{Coef: make([]float64, len(mode.Coef)), Root: mode.Root, Extra: mode.Extra}
	within := lsq.NewBand(mode.Root.N, mode.Root.Width) // the mean of the covariances
	var members []member
	total := 0.0
	visit := func(st *state, weight float64) {
		covariates := float64(len(st.coef) - len(st.learned))
		within.Add(weight*st.noise/p.mode.noise, st.covariance)
		kernel.Axpy(e.Coef, weight, st.coef)
		e.DOF += weight * (floats.Sum(st.learned) + covariates)
		total += weight
		members = append(members, member{weight: weight, noise: st.noise, coef: st.coef, extra: st.estimate.Extra})
	}
	for _, peak := range p.peaks {
		if err := peak.sample(p.deviance, visit); err != nil {
			return nil, err
		}
	}
	floats.Scale(1/total, e.Coef)
	e.DOF = min(e.DOF/total, p.n-0.5) // so that there is a noise level
	e.RSS = p.search.factor.RSS(e.Coef)
	if len(members) > 1 {
		// An Estimate's covariance is in units of its own noise variance.
		noise := max(e.RSS, p.search.floor) / (p.n - e.DOF)
		floats.Scale(p.mode.noise/noise/total, within.Data)
		var err error
		if e.Root, err = lsq.RootOf(p.search.ctx, within); err != nil {
			return nil, err
		}
		e.Extra = scatter(members, e.Coef, total, noise)
	}
	e.Coef[0] += p.offset
	return e, nil
}

// scatter returns the root of the covariance between the members, and of what
// their covariates add. It overwrites them.
func scatter(members []member, mean []float64, total, noise float64) kernel.Mat {
	var rows []float64
	for _, m := range members {
		scale := math.Sqrt(m.weight / total / noise)
		floats.Sub(m.coef, mean)
		floats.Scale(scale, m.coef)
		floats.Scale(scale*math.Sqrt(m.noise), m.extra.Data)
		rows = append(rows, m.coef...)
		rows = append(rows, m.extra.Data...)
	}
	return kernel.Wrap(rows, len(rows)/len(mean), len(mean))
}
