package design

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// MaxDense is the most columns for which a dense Gram matrix is formed. It then takes 512 MiB.
const MaxDense = 8192

// LeastSquares is a least-squares problem: a sample, and the columns to fit it with.
type LeastSquares struct {
	Sample  *Sample
	Columns modal.Columns
	Pool    parallel.Pool

	// The modes have evolved for Scale·(t − Origin) at time t.
	Origin, Scale float64

	// Projection, if not nil, spares Stats its pass over the frames. It must come from the same sample. It may have more
	// modes than Columns, as long as it starts with the same ones.
	Projection *Projection

	// Table, if it has rows, is what Tabulate returned for the same places, times and columns.
	Table kernel.Mat

	// columnFilter, if not nil, has already whitened the frames of the sample, and must whiten the columns to match.
	columnFilter *SiteErrors
}

// elapsed returns how long the modes have evolved at time t.
func (p *LeastSquares) elapsed(t float64) float64 { return p.Scale * (t - p.Origin) }

// Stats computes the sufficient statistics, as an lsq.Source does. It takes the fastest way that suits the sample.
func (p *LeastSquares) Stats(ctx context.Context, centre []float64) (*lsq.Stats, error) {
	s := p.Sample
	if s.Errors != nil {
		if white, ok := p.whitenedFrames(); ok {
			return white.frameStats(ctx, centre)
		}
	}

	// With more covariates than this, their products are far quicker over blocks of rows than over small frames.
	const manyCovariates = 16
	switch smallFrames := s.Places() < taskPlaces; {
	case s.Scattered, s.Offsets != nil, s.Errors != nil,
		smallFrames && (!s.separable() || len(s.Names) > manyCovariates):
		return p.rowStats(ctx, centre)
	case p.Columns.Evolve != nil, !s.separable():
		return p.snapshotStats(ctx, centre)
	}
	return p.frameStats(ctx, centre)
}

// separable reports whether the readings are frames that all weight their places alike, with no Offsets or Errors. Only
// then do the statistics separate into space and time.
func (s *Sample) separable() bool {
	return !s.Scattered && s.Offsets == nil && s.Errors == nil && s.Precision.Rows <= 1
}

// Factor returns the Cholesky factor of the statistics, with the rows of any priors.
func (p *LeastSquares) Factor(ctx context.Context) (*lsq.Factor, error) {
	var gram *lsq.Band // the Gram matrix of the last pass
	defer func() { gram.Recycle() }()
	factor, err := lsq.Reduce(ctx, func(centre []float64) (*lsq.Stats, error) {
		stats, err := p.Stats(ctx, centre)
		if err == nil {
			gram = stats.Gram

			// The priors go in before factoring, since without them the covariates may be dependent.
			stats.AddPriors(p.Sample.Priors, centre)
		}
		return stats, err
	})
	if err == nil {
		p.Sample.addPriorRows(factor)
	}
	return factor, err
}

// Diagonal reports, without forming the Gram matrix, whether it is known to be diagonal. Blocks of two, for the
// evolving and the static column of one mode, count as diagonal.
func (p *LeastSquares) Diagonal() bool {
	if p.Sample.gaps.masked() || p.Sample.gaps.irregular() || p.Sample.weighted() || !p.Sample.separable() {
		return false
	}
	if p.Columns.Evolve != nil && !p.Columns.Plain() { // a travelling mode is not orthogonal to the static columns
		return false
	}
	g, ok := newGridTransform(p.Sample, p.Columns.Modes, p.Pool)
	return ok && g.axisGrams().orthogonal
}

// Predict sets dst, a value matrix of zeros, to Z·coef. Places outside the domain stay zero.
func (p *LeastSquares) Predict(ctx context.Context, dst kernel.Mat, coef []float64) error {
	switch {
	case p.Sample.Scattered, p.Table.Rows > 0:
		return p.predictRows(ctx, dst.Data, coef)
	case p.Columns.Evolve != nil:
		return p.predictSnapshots(ctx, dst, coef)
	}
	return p.predictFrames(ctx, dst, coef)
}

// checkDense returns an error if a dense Gram matrix would have more than MaxDense columns.
func checkDense(columns int) error {
	if columns > MaxDense {
		return fault.New(fault.ErrTooLarge, "%d coefficients need a dense Gram matrix, and the limit is %d; "+
			"use fewer modes, or a complete uniform Grid, on which the modes are orthogonal", columns, MaxDense)
	}
	return nil
}
