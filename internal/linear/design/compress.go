package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// lowRank is a matrix in the form weights·basis.
type lowRank struct{ weights, basis kernel.Mat }

// factorLowRank factors a, with each row right to rounding error, by Gram–Schmidt
// with pivoting. It reports false if that takes more than the given rank.
func factorLowRank(a kernel.Mat, most int) (lowRank, bool) {
	const tolerance = 4e-15 // a few rounding errors of an exponential
	rest := kernel.Reuse(a.Rows, a.Cols)
	defer kernel.Recycle(rest.Data)
	rest.Copy(a)
	weights, basis := kernel.New(a.Rows, most), kernel.New(most, a.Cols)
	norm2 := make([]float64, a.Rows)
	for j := range norm2 {
		norm2[j] = kernel.Dot(a.Row(j), a.Row(j))
	}
	lefts := slices.Clone(norm2)
	for rank := 0; ; rank++ {
		// The pivot is the row of which the largest share is left.
		pivot, share := -1, tolerance*tolerance
		for j, left := range lefts {
			if left > share*norm2[j] {
				pivot, share = j, left/norm2[j]
			}
		}
		if pivot < 0 {
			return lowRank{weights.ColRange(0, rank), basis.RowRange(0, rank)}, rank > 0
		}
		if rank == most {
			return lowRank{}, false
		}
		q := basis.Row(rank)
		kernel.Axpy(q, 1/math.Sqrt(share*norm2[pivot]), rest.Row(pivot))
		for j, left := range lefts {
			if row := rest.Row(j); left > tolerance*tolerance*norm2[j] {
				weights.Set(j, rank, kernel.Dot(q, row))
				kernel.Axpy(row, -weights.At(j, rank), q)
				lefts[j] = kernel.Dot(row, row)
			}
		}
	}
}

// compress factors the decay of the columns, if that pays. Decaying exponentials
// are so alike that a few dozen combinations of the frames hold all that the
// modes can see, and only those need to be projected.
func (s series) compress(decay kernel.Mat) (lowRank, bool) {
	const (
		maxRank       = 64  // exponentials that need more are not alike
		placesPerRank = 128 // so that the search for the rank costs little beside the projection
	)
	// At this rank, combining and projecting take half the work of projecting alone.
	k, frames := s.modes.Len(), decay.Cols
	halfTheWork := k * frames / (k + frames) / 2
	return factorLowRank(decay, min(halfTheWork, s.Places()/placesPerRank, maxRank))
}

// analyseCombinations is analyse for the combinations, one to a row, of the
// frames from f0 on. The sums of squares are those of the frames themselves.
func (s series) analyseCombinations(ctx context.Context, f0 int, mix kernel.Mat, wantGram bool) (*Projection, error) {
	const step = 32 // frames at a time, so that the sum of squares leaves them in cache
	places := s.Places()
	combined := &Sample{Sites: s.Sites, Axes: s.Axes, Names: s.Names, Outside: s.Outside}
	combined.gaps.place = s.gaps.place
	for range s.Values {
		values := kernel.Reuse(mix.Rows, places)
		defer kernel.Recycle(values.Data)
		combined.Values = append(combined.Values, values)
	}
	sums := kernel.New(len(s.Values), len(s.Values))
	work := func(w *seriesScratch, task int) error {
		i0, i1 := task*taskPlaces, min((task+1)*taskPlaces, places)
		w.sums = kernel.New(sums.Rows, sums.Cols)
		for lo := 0; lo < mix.Cols; lo += step {
			hi := min(lo+step, mix.Cols)
			for v, values := range w.load(s.Sample, tile{f0 + lo, f0 + hi, i0, i1}, centre{}, nil, w.sums) {
				kernel.Gemm(combined.Values[v].ColRange(i0, i1), 1, mix.ColRange(lo, hi), values)
			}
		}
		return nil
	}
	merge := func(w *seriesScratch, _ int) { sums.Add(w.sums) }
	if err := parallel.Run(ctx, s.pool, parallel.Blocks(places, taskPlaces), work, merge); err != nil {
		return nil, err
	}
	projection, err := series{combined, s.modes, s.pool}.analyse(ctx, 0, mix.Rows, centre{}, wantGram)
	if err != nil {
		return nil, err
	}
	projection.values = sums
	return projection, nil
}
