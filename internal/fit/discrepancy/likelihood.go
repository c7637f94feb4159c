package discrepancy

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A binding is the problem at one θ, with some modes, ready for any forcing.
type binding struct {
	readings *fit.Readings
	span     *modal.Span   // of the forced modes
	columns  modal.Columns // of the equation's own part, which has none if the start is known
	dynamics kalman.Dynamics
	places   kernel.Mat
	step     float64 // a typical one between frames
	*record
}

// A record is the frames of a sample. It serves every θ at which the modes keep their shapes.
type record struct {
	kalman.Record
	data  *design.Sample
	probe []float64 // the modes at a few places

	information float64 // what the readings of a typical step say of a low mode
	weight      float64 // of a typical reading
}

// bind returns the binding of a problem. It takes up an earlier record, which may be nil, if it can.
func (s *stage) bind(problem *fit.Problem, earlier *record) (_ *binding, err error) {
	if problem.Evolution.Reaction != nil {
		return nil, errReaction
	}
	b := new(binding)
	if b.readings, b.span, err = s.modes(problem, s.k); err != nil {
		return nil, err
	}
	b.columns = b.span.Columns
	if s.Selector.Scope().None() {
		b.columns = b.span.Head(0).Columns
	}
	if err := b.readings.Record().CheckGrowth(b.span.Spectrum); err != nil {
		return nil, err
	}
	data, e := b.readings.Data(), b.readings.Evolution
	const readingsPerStep = 8 // scattered ones each have a time, but it takes several to see a mode
	steps := max(min(float64(len(s.counts)-1), float64(data.Rows)/readingsPerStep), 1)
	b.step = (data.Last - data.First) / steps
	if !(b.step > 0) {
		return nil, errOneTime
	}
	if b.span.Basis.Evolve != nil {
		b.places = somePlaces(data, b.span.Len())
	}
	if b.dynamics, err = forced.Dynamics(s.ctx, b.span, e, b.step, b.places); err != nil {
		return nil, err
	}
	probe := b.span.Columns.Values(fitted.Probe(data)).Data
	if earlier != nil && !e.Driven() && slices.Equal(probe, earlier.probe) && slices.Equal(data.T, earlier.data.T) {
		b.record = earlier
		return b, nil
	}
	b.record = &record{data: data, probe: probe, weight: meanWeight(data)}
	if b.Record, err = design.Epochs(s.ctx, s.Pool, data, b.span.Columns.Modes, e.Start()); err != nil {
		return nil, err
	}
	few := min(pivotMode+1, b.span.Len())
	b.information = b.Information(few, b.span.Len()) / float64(few) / steps
	if !fault.Positive(b.information) {
		return nil, fault.New(fault.ErrNoData, "no reading sees the lowest modes, or one of those is not finite; "+
			"take readings inside the domain, and check the basis with operatortest.Check")
	}
	return b, nil
}

// modes returns the linear problem, and its whole clusters up to k modes.
func (s *Search) modes(problem *fit.Problem, k int) (*fit.Readings, *modal.Span, error) {
	spectrum, err := modal.NewSpectrum(s.ctx, problem.Evolution.Operator, k, problem.Static)
	if err != nil {
		return nil, nil, err
	}
	if err := problem.Use(spectrum); err != nil {
		return nil, nil, err
	}
	readings, err := problem.Linear(s.ctx)
	return readings, spectrum.Head(spectrum.WholeClusters(spectrum.Available(k))), err
}

// somePlaces returns enough distinct places of a located sample to tell k modes apart, or all. They are
// picked in the order of their coordinates, so that they do not depend on the layout.
func somePlaces(data *design.Sample, k int) kernel.Mat {
	const perMode, mostSorted = 4, 1 << 16
	if data.Places() > mostSorted {
		return data.Probe(perMode*k, 1).Sites
	}
	points, inside := data.Points(), indices.Where(data.Places(), data.Inside)
	slices.SortFunc(inside, func(i, j int) int { return slices.Compare(points.Row(i), points.Row(j)) })
	distinct := slices.CompactFunc(inside, func(i, j int) bool { return slices.Equal(points.Row(i), points.Row(j)) })
	if len(distinct) <= perMode*k {
		return points.Gather(distinct)
	}
	picked := make([]int, perMode*k)
	for i := range picked {
		picked[i] = distinct[indices.Golden(i, len(distinct))]
	}
	return points.Gather(picked)
}

func meanWeight(data *design.Sample) (mean float64) {
	if data.Offsets == nil { // which alone need it
		return 1
	}
	for r, c := range data.Readings() {
		mean += data.Sureness(r, c) / float64(data.Rows)
	}
	return mean
}

// system returns that of some hyperparameters.
func (b *binding) system(h []float64) kalman.System {
	s := kalman.System{Dynamics: b.dynamics, Forcing: b.forcing(h), Columns: b.columns, Covariates: len(b.data.Names)}
	if b.data.Offsets != nil {
		s.Sites = b.data.Offsets.Sites
	}
	return s
}

// penalized returns the factor of a filter's statistics, with a row of the prior for each
// coefficient, and the log of the determinant of the covariance of the readings.
func penalized(ctx context.Context, f *kalman.Filter, precisions []float64) (*lsq.Factor, float64, error) {
	// Exact readings would take the RSS below zero. Its floor is a share of their plain sum of
	// squares: a larger forcing lowers the whitened one, and would pass for a better fit.
	const rounding = 1e-14
	stats, logDet := f.Whitened()
	width, u := stats.Gram.N, stats.Values.Rows-1
	for j, precision := range precisions {
		if j < width {
			*stats.Gram.Diag(j) += precision
		} else {
			stats.Values.Row(j - width)[j-width] += precision
		}
	}
	factor, err := stats.Factor(ctx)
	if err != nil {
		return nil, 0, err
	}
	factor.T.Set(u, u, math.Sqrt(max(math.Pow(factor.T.At(u, u), 2), rounding*f.Squares, leastRSS)))
	factor.Uncentre(f.Centre)
	return factor, logDet, nil
}

// leastRSS keeps the logarithm finite for readings that are all the same.
const leastRSS = 1e-280

// A score is a likelihood.
type score struct {
	rss    float64 // generalized, and with the misfit of the prior
	volume float64 // the log of the determinant of the covariance of the readings
}

// deviance returns −2 log of the likelihood of n readings, at the best noise, but for a constant.
func (s score) deviance(n float64) float64 { return n*math.Log(s.rss) + s.volume }

// likelihood integrates out the coefficients that have a prior, and maximizes over the rest.
func likelihood(ctx context.Context, f *kalman.Filter, precisions []float64) (score, error) {
	factor, logDet, err := penalized(ctx, f, precisions)
	if err != nil {
		return score{}, err
	}
	width, u := factor.L.N, factor.Covariates()
	s := score{rss: math.Pow(factor.T.At(u, u), 2), volume: logDet}
	for j, precision := range precisions {
		switch {
		case precision == 0:
		case j < width:
			s.volume += 2*math.Log(*factor.L.Diag(j)) - math.Log(precision)
		default:
			s.volume += 2*math.Log(factor.T.At(j-width, j-width)) - math.Log(precision)
		}
	}
	return s, nil
}

// whitened is the choose.Source of a binding under one forcing.
type whitened struct {
	*binding
	factor *lsq.Factor
	sites  int
}

// Record implements choose.Source. The prior of each offset counts as a reading of it.
func (w whitened) Record() choose.Record {
	r := w.readings.Record()
	r.N = w.data.N + float64(w.sites)
	r.Covariates = slices.Concat(r.Covariates, slices.Repeat([]string{"an offset"}, w.sites))
	return r
}

// Modes implements choose.Source.
func (w whitened) Modes(context.Context, int) (choose.Supply, error) {
	return choose.Supply{Spectrum: w.span.Spectrum, Count: w.span.Len()}, nil
}

// Factor implements choose.Source.
func (w whitened) Factor(context.Context, *modal.Span) (*lsq.Factor, error) { return w.factor, nil }

// Refine implements choose.Source.
func (whitened) Refine(context.Context, *modal.Span, choose.Need) (*lsq.Factor, error) {
	return nil, nil
}

// Cheap implements choose.Source.
func (whitened) Cheap(context.Context, int) (bool, error) { return false, nil }

// shrink fits the coefficients of a filter, and learns the prior of those of the modes.
func (b *binding) shrink(ctx context.Context, f *kalman.Filter, h []float64) (*choose.Choice, error) {
	precisions := b.precisions(prior{}, h)
	clear(precisions[:b.columns.Width()])
	factor, _, err := penalized(ctx, f, precisions)
	if err != nil {
		return nil, err
	}
	if b.columns.Width() > 0 {
		return choose.Shrink{MaxK: b.span.Len()}.Choose(ctx, whitened{binding: b, factor: factor, sites: f.Sites})
	}
	// The plain fit makes the checks, which the forcing does not change.
	choice, err := choose.None{}.Choose(ctx, b.readings)
	if err != nil {
		return nil, err
	}
	choice.Span = b.span.Head(0)
	choice.Estimate, err = factor.EstimateAll(ctx)
	return choice, err
}
