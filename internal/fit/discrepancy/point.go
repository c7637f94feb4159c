package discrepancy

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A point is the likelihood of some tiles at some θ and sizes. It implements minimize.Point and minimize.Scorer.
type point struct {
	*stage
	tiles   []*tile
	present parts
	x       []float64 // θ, and then the sizes

	// These are set only if the point is possible.
	binding *binding
	kalman.Likelihood
	readings float64 // in the tiles

	deviance float64 // at the best noise, and with the hyperpriors
	err      error   // why it is impossible
}

func (p *point) X() []float64                              { return p.x }
func (p *point) Deviance() float64                         { return p.deviance }
func (p *point) Probe(x []float64) (minimize.Point, error) { return p.movedTo(x) }
func (p *point) Residuals() ([]float64, error)             { return nil, nil }

// Move is Probe, but records its passes for a Score.
func (p *point) Move(x []float64) (minimize.Point, error) {
	moved := *p
	moved.x = x
	return moved.recorded()
}

func (s *Search) split(x []float64) (theta []float64, h *sizes) {
	return x[:len(s.Ranges)], (*sizes)(x[len(s.Ranges):])
}

func (p *point) theta() []float64 { return slices.Clip(p.x[:len(p.Ranges)]) }

func (p *point) sizes() *sizes { return (*sizes)(p.x[len(p.Ranges):]) }

// free lists the elements of x that matter.
func (p *point) free() []int {
	present := p.present
	if p.binding != nil && !p.binding.remembers() {
		present &^= memoryPart
	}
	return indices.Where(len(p.x), func(j int) bool {
		return j < len(p.Ranges) || hyperpriors[j-len(p.Ranges)].of&^present == 0
	})
}

// movedTo returns the point at another x. An error of the fit only makes that impossible.
func (p point) movedTo(x []float64) (*point, error) {
	p.x = x
	return p.evaluated()
}

// evaluated returns the point with its likelihood found anew.
func (p point) evaluated() (*point, error) { return &p, p.evaluate(nil) }

// recorded is evaluated for a point whose score may come next.
func (p point) recorded() (*point, error) {
	if taken, _ := p.recorder.take(&p); !taken {
		return p.evaluated()
	}
	defer p.recorder.Unlock()
	p.recorder.point = &p
	return &p, p.evaluate(p.recorder.passes)
}

// evaluate sets the deviance. It records the pass through each tile, unless passes is nil.
func (p *point) evaluate(passes []*kalman.Pass) error {
	p.Meter.Tick()
	if p.err = p.filter(passes); p.err == nil {
		if p.deviance = p.readings*math.Log(p.RSS) + p.LogDet + p.penalty(p.sizes()); !fault.Finite(p.deviance) {
			p.err = fault.New(fault.ErrNotFinite, "the likelihood overflows; rescale the readings")
		}
	}
	if p.err != nil {
		p.deviance = math.Inf(1)
	}
	return p.ctx.Err()
}

// penalty adds to the hyperpriors one for offsets that the caller asked for. A rough field explains those about as well,
// and would leave them no size and so no errors. So their standard deviation has a density that rises from zero.
func (p *point) penalty(h *sizes) float64 {
	const plateau = 1e4 // the variance from which it is flat
	if !p.Offsets {
		return h.penalty()
	}
	return h.penalty() + math.Log1p(plateau/h.ratio(constant))
}

// filter sets the binding and the Likelihood.
func (p *point) filter(passes []*kalman.Pass) (err error) {
	if p.binding, err = p.at(p.theta()); err != nil {
		return err
	}
	if p.binding.diagonal() {
		p.Likelihood, err = p.diagonalLikelihood()
		p.readings = p.Data.N
		return err
	}
	p.Likelihood, p.readings = kalman.Likelihood{}, 0
	type result struct {
		kalman.Likelihood
		*cut
	}
	return parallel.Run(p.ctx, p.Pool, len(p.tiles), func(r *result, i int) error {
		problem, c, err := p.problem(p.binding, p.tiles[i], p.sizes())
		switch r.cut = c; {
		case err != nil:
		case passes == nil:
			r.Likelihood, err = problem.Likelihood(p.ctx)
		default:
			err = passes[i].Forward(p.ctx, problem)
			r.Likelihood = passes[i].Likelihood
		}
		return err
	}, func(r *result, _ int) {
		p.RSS += r.RSS + floorOf(r.squares)
		p.LogDet += r.LogDet
		p.readings += r.readings
	})
}

// prior returns the variances of the initial and the static amplitudes. Each is nil if the part is absent.
func (p *point) prior(b *binding, h *sizes) (prior kalman.Prior) {
	if p.present.has(initialPart) {
		prior.Initial = b.variances(h.initialLaw(), h.ratio(initialLevel))
	}
	if p.present.has(staticPart) {
		prior.Static = b.variances(h.staticLaw(), h.ratio(staticLevel))
	}
	return prior
}

// past returns what the forcing did before the origin. Without it, a field that a lasting forcing holds up at the first
// reading would seem not to decay, and D would come out low. The lowest modes start freely in any case.
func (p *point) past(b *binding, h *sizes) kalman.Past {
	if hyperpriors[past].of&^p.present != 0 {
		return kalman.Past{}
	}
	return kalman.Past{Length: p.steps() * b.step, Share: h[past], First: b.flat()}
}

// problem returns the problem of a tile, for a binding and sizes that may differ from those of the point.
func (p *point) problem(b *binding, t *tile, h *sizes) (kalman.Problem, *cut, error) {
	c, err := b.cutWithFlatColumns(t, p.sites.count())
	if err != nil {
		return kalman.Problem{}, nil, err
	}
	system := b.system(h, p.present)
	system.Prior, system.Covariates, system.Pool = p.prior(b, h), c.Rest.Rows-1, p.Pool
	system.Past = p.past(b, h)
	if len(p.tiles) > 1 {
		system.Pool = parallel.Serial
	}
	if p.sites != nil {
		system.Local, system.Prior.Static = p.local(b, t, h, p.present), nil
	}
	return kalman.Problem{System: &system, Record: c.Record}, c, nil
}

// diagonalLikelihood returns the likelihood of the whole record, if each mode is filtered alone.
func (p *point) diagonalLikelihood() (kalman.Likelihood, error) {
	const mostPrecision = 1e100 // for a variance of zero
	b, record := p.binding, p.binding.Record
	record.Frames = slices.Clone(record.Frames)
	for i := range record.Frames {
		record.Frames[i].Time -= b.origin()
	}
	system, prior := b.system(p.sizes(), p.present), p.prior(b, p.sizes())
	system.Columns, system.Past = b.columns, p.past(b, p.sizes())
	filter, err := system.Filter(p.ctx, record)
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
	factor, logDet, err := penalized(p.ctx, filter, precisions)
	if err != nil {
		return kalman.Likelihood{}, err
	}
	for j := b.flatColumns(); j < len(precisions); j++ {
		logDet += 2*math.Log(*factor.L.Diag(j)) - math.Log(precisions[j])
	}
	return kalman.Likelihood{RSS: penalizedRSS(factor), LogDet: logDet}, nil
}
