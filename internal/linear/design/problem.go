package design

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// MaxDense is the most columns for which a Gram matrix is formed: 512 MiB.
const MaxDense = 8192

// Problem is a sample and the columns to fit it with.
type Problem struct {
	Sample  *Sample
	Columns modal.Columns
	Pool    parallel.Pool

	// The modes have evolved for Scale·(t − Origin) at time t.
	Origin, Scale float64

	// Projection, if not nil, spares Stats its pass over the frames. It must be
	// that of the same sample, on modes that start with these.
	Projection *Projection

	// Table, if it has rows, is what Tabulate returned for the same places, times and columns.
	Table kernel.Mat

	filter *SiteErrors // that has whitened the frames of the sample, and must whiten the columns; may be nil
}

func (p *Problem) elapsed(t float64) float64 { return p.Scale * (t - p.Origin) }

// Stats computes the sufficient statistics, as an lsq.Source does.
func (p *Problem) Stats(ctx context.Context, centre []float64) (*lsq.Stats, error) {
	s := p.Sample
	if s.Errors != nil {
		if white, ok := p.whitenedFrames(); ok {
			return white.frameStats(ctx, centre)
		}
	}
	const manyCovariates = 16 // whose products are far quicker over blocks of rows than over small frames
	switch smallFrames := s.Places() < taskPlaces; {
	case s.Scattered, s.Offsets != nil, s.Errors != nil, smallFrames && (!s.separable() || len(s.Names) > manyCovariates):
		return p.rowStats(ctx, centre)
	case p.Columns.Evolve != nil, !s.separable():
		return p.snapshotStats(ctx, centre)
	}
	return p.frameStats(ctx, centre)
}

// separable reports whether the frames weigh their places alike, and are fitted as they are.
func (s *Sample) separable() bool {
	return !s.Scattered && s.Offsets == nil && s.Errors == nil && s.Precision.Rows <= 1
}

// Factor returns the factor of the statistics.
func (p *Problem) Factor(ctx context.Context) (*lsq.Factor, error) {
	var gram *lsq.Band // of the last pass
	defer func() { gram.Recycle() }()
	factor, err := lsq.Reduce(ctx, func(centre []float64) (*lsq.Stats, error) {
		stats, err := p.Stats(ctx, centre)
		if err == nil {
			gram = stats.Gram
			stats.AddPriors(p.Sample.Priors, centre) // before the factor, since without them the covariates may be dependent
		}
		return stats, err
	})
	if err == nil {
		p.Sample.addPriorRows(factor)
	}
	return factor, err
}

// Diagonal reports whether the Gram matrix is known to be diagonal, or in blocks
// of two, without forming it.
func (p *Problem) Diagonal() bool {
	if p.Sample.gaps.masked() || p.Sample.gaps.patched() || p.Sample.weighted() || !p.Sample.separable() {
		return false
	}
	if p.Columns.Evolve != nil && !p.Columns.Plain() { // a mode that travels meets the static ones
		return false
	}
	g, ok := newGrid(p.Sample, p.Columns.Modes, p.Pool)
	return ok && g.axisGrams().orthogonal
}

// Predict sets dst, a zero matrix in the shape of the values, to the sum of the
// columns times coef. Places outside the domain stay zero.
func (p *Problem) Predict(ctx context.Context, dst kernel.Mat, coef []float64) error {
	switch {
	case p.Sample.Scattered, p.Table.Rows > 0:
		return p.predictRows(ctx, dst.Data, coef)
	case p.Columns.Evolve != nil:
		return p.predictSnapshots(ctx, dst, coef)
	}
	return p.predictFrames(ctx, dst, coef)
}

func checkDense(columns int) error {
	if columns > MaxDense {
		return fault.New(fault.ErrTooLarge, "%d coefficients need a dense Gram matrix, and the limit is %d; "+
			"use fewer modes, or a complete uniform Grid, on which the modes are orthogonal", columns, MaxDense)
	}
	return nil
}
