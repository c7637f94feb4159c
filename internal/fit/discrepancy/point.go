package discrepancy

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A point is the likelihood of some tiles at one x. It implements minimize.Point and minimize.Scorer.
type point struct {
	*stage
	tiles   []*tile
	present parts     // the random parts that the likelihood has
	x       []float64 // θ, and then the hyperparameters

	// These are valid only if err is nil.
	binding *binding
	kalman.Likelihood
	readings float64 // how many the tiles hold

	deviance float64 // at the best noise variance, with the penalty of the hyperpriors; +Inf if err is set
	err      error   // why x is impossible, or nil
}

func (p *point) X() []float64      { return p.x }
func (p *point) Deviance() float64 { return p.deviance }
func (p *point) Probe(ctx context.Context, x []float64) (minimize.Point, error) {
	return p.movedTo(ctx, x)
}
func (p *point) Residuals(context.Context) ([]float64, error) { return nil, nil }

// Move is like Probe, but records the passes of the filter, since a Score is likely to follow.
func (p *point) Move(ctx context.Context, x []float64) (minimize.Point, error) {
	moved := *p
	moved.x = x
	return moved.recorded(ctx)
}

// split returns θ and the hyperparameters in x. Both share its memory.
func (s *Search) split(x []float64) (theta []float64, h *hyperparameters) {
	return x[:len(s.Ranges)], (*hyperparameters)(x[len(s.Ranges):])
}

func (p *point) theta() []float64 { return slices.Clip(p.x[:len(p.Ranges)]) }

func (p *point) hyper() *hyperparameters { return (*hyperparameters)(p.x[len(p.Ranges):]) }

// free returns the indices in x that a descent varies: all of θ, and the hyperparameters of the parts present.
func (p *point) free() []int {
	present := p.present
	if p.binding != nil && !p.binding.allowsMemory() {
		present &^= memoryPart
	}
	return indices.Where(len(p.x), func(j int) bool {
		return j < len(p.Ranges) || hyperpriors[j-len(p.Ranges)].needs&^present == 0
	})
}

// movedTo returns the point at another x. A failure of the fit there makes that point impossible, and is not returned.
func (p point) movedTo(ctx context.Context, x []float64) (*point, error) {
	p.x = x
	return p.evaluated(ctx)
}

// evaluated returns a copy of the point with its likelihood computed anew.
func (p point) evaluated(ctx context.Context) (*point, error) { return &p, p.evaluate(ctx, nil) }

// recorded is like evaluated, but keeps the passes in the recorder for a Score, if the recorder is free.
func (p point) recorded(ctx context.Context) (*point, error) {
	if taken, _ := p.recorder.take(&p); !taken {
		return p.evaluated(ctx)
	}
	defer p.recorder.Unlock()
	p.recorder.point = &p
	return &p, p.evaluate(ctx, p.recorder.passes)
}

// evaluate sets the deviance, n·log(RSS) + log det V + the penalty. It records the pass through each tile, unless
// passes is nil. It returns an error only if the context has ended.
func (p *point) evaluate(ctx context.Context, passes []*kalman.Pass) error {
	p.Meter.Tick()
	if p.err = p.filter(ctx, passes); p.err == nil {
		if p.deviance = p.readings*math.Log(p.RSS) + p.LogDet + p.penalty(p.hyper()); !fault.Finite(p.deviance) {
			p.err = fault.New(fault.ErrNotFinite, "the likelihood overflows; rescale the readings")
		}
	}
	if p.err != nil {
		p.deviance = math.Inf(1)
	}
	return ctx.Err()
}

// penalty returns the penalty of the hyperpriors, plus a term for any offsets that the caller asked for. A rough field
// explains offsets about as well, and would leave them no variance and so no errors. The term gives their standard
// deviation a prior density that rises from zero.
func (p *point) penalty(h *hyperparameters) float64 {
	const plateau = 1e4 // the variance, over that of the noise, from which that density is flat
	if !p.Offsets {
		return h.penalty()
	}
	return h.penalty() + math.Log1p(plateau/h.ratio(constantVariance))
}

// filter sets the binding, the Likelihood and the number of readings, as sums over the tiles. A diagonal filter is
// cheap, and takes the whole record instead.
func (p *point) filter(ctx context.Context, passes []*kalman.Pass) (err error) {
	if p.binding, err = p.bindingAt(ctx, p.theta()); err != nil {
		return err
	}
	if p.binding.diagonal() {
		p.Likelihood, err = p.diagonalLikelihood(ctx)
		p.readings = p.Data.N
		return err
	}
	p.Likelihood, p.readings = kalman.Likelihood{}, 0
	type result struct {
		kalman.Likelihood
		*tileRecord
	}
	return parallel.Run(ctx, p.Pool, len(p.tiles), func(r *result, i int) error {
		marginal, c, err := p.marginal(p.binding, p.tiles[i], p.hyper())
		switch r.tileRecord = c; {
		case err != nil:
		case passes == nil:
			r.Likelihood, err = marginal.Likelihood(ctx)
		default:
			err = passes[i].Forward(ctx, marginal)
			r.Likelihood = passes[i].Likelihood
		}
		return err
	}, func(r *result, _ int) {
		p.RSS += r.RSS + leastRSS(r.squares)
		p.LogDet += r.LogDet
		p.readings += r.readings
	})
}

// prior returns the prior variances of the initial and the static amplitudes. Each is nil if its part is absent.
func (p *point) prior(b *binding, h *hyperparameters) (prior kalman.Prior) {
	if p.present.has(initialPart) {
		prior.Initial = b.variances(h.initialLaw(), h.ratio(initialLevel))
	}
	if p.present.has(staticPart) {
		prior.Static = b.variances(h.staticLaw(), h.ratio(staticLevel))
	}
	return prior
}

// past returns what the forcing did before the origin. Without it, a field that a lasting forcing holds up at the first
// reading would seem not to decay, and a diffusivity would come out low. The lowest modes have a flat prior, and need
// no past.
func (p *point) past(b *binding, h *hyperparameters) kalman.Past {
	if hyperpriors[pastShare].needs&^p.present != 0 {
		return kalman.Past{}
	}
	return kalman.Past{Length: p.steps() * b.step, Share: h[pastShare], First: b.flatModes()}
}

// marginal returns the state-space model of a tile, and the tile's record. The binding and the hyperparameters may
// differ from the point's own.
func (p *point) marginal(b *binding, t *tile, h *hyperparameters) (kalman.Marginal, *tileRecord, error) {
	c, err := b.tileWithFlatColumns(t, p.sites.count())
	if err != nil {
		return kalman.Marginal{}, nil, err
	}
	system := b.system(h, p.present)
	system.Prior, system.Covariates, system.Pool = p.prior(b, h), c.Rest.Rows-1, p.Pool
	system.Past = p.past(b, h)
	if len(p.tiles) > 1 { // the tiles themselves run in parallel
		system.Pool = parallel.Serial
	}
	if p.sites != nil { // the constants of the sites take in the static amplitudes
		system.Local, system.Prior.Static = p.local(b, t, h, p.present), nil
	}
	return kalman.Marginal{System: &system, Record: c.Record}, c, nil
}

// diagonalLikelihood returns the likelihood of the whole record, if each mode is filtered alone. The initial and the
// static amplitudes are coefficients here, and are integrated out by ridge regression after the filter.
func (p *point) diagonalLikelihood(ctx context.Context) (kalman.Likelihood, error) {
	const mostPrecision = 1e100 // stands for a prior variance of zero
	b, record := p.binding, p.binding.Record
	record.Frames = slices.Clone(record.Frames)
	for i := range record.Frames {
		record.Frames[i].Time -= b.origin()
	}
	system, prior := b.system(p.hyper(), p.present), p.prior(b, p.hyper())
	system.Columns, system.Past = b.columns, p.past(b, p.hyper())
	filter, err := system.Filter(ctx, record)
	if err != nil {
		return kalman.Likelihood{}, err
	}
	precisions := make([]float64, b.columns.Width())
	for j := b.flatColumns(); j < len(precisions); j++ {
		variances := prior.Initial
		if b.columns.Static[j] {
			variances = prior.Static
		}
		if precisions[j] = mostPrecision; variances != nil {
			precisions[j] = min(1/variances[b.columns.Mode[j]], mostPrecision)
		}
	}
	factor, logDet, err := penalized(ctx, filter, precisions)
	if err != nil {
		return kalman.Likelihood{}, err
	}
	// Integrating out a coefficient adds the log of its posterior precision over its prior precision.
	for j := b.flatColumns(); j < len(precisions); j++ {
		logDet += 2*math.Log(*factor.L.Diag(j)) - math.Log(precisions[j])
	}
	return kalman.Likelihood{RSS: penalizedRSS(factor), LogDet: logDet}, nil
}
