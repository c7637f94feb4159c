package design

import (
	"context"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// axisGrams holds the Gram matrix of each factor's functions, over the points of its axis.
type axisGrams struct {
	grams      []*lsq.Band
	orthogonal bool // all of them are diagonal
}

// axisGrams computes the Gram matrix along each axis. Those are diagonal only on a suitable grid, such as a uniform one
// for cosines, and below the Nyquist limit.
func (g *gridTransform) axisGrams() axisGrams {
	all := axisGrams{orthogonal: true}
	for _, table := range g.tables {
		gram := lsq.NewDense(table.Cols)
		kernel.Gram(gram.Mat(), 1, table.T())
		all.grams = append(all.grams, gram)
		all.orthogonal = all.orthogonal && gram.Diagonal() != nil
	}
	return all
}

// gram returns the Gram matrix of the modes over the places of the rectangle. If those are all the places, and have no
// weights, each element is a product of one element from the Gram matrix of each axis.
func (g *gridTransform) gram(ctx context.Context) (*lsq.Band, error) {
	if g.gaps.masked() || g.weighted() {
		return g.maskedGram(ctx)
	}
	k := g.modes.Len()
	axes, width := g.axisGrams(), 0
	if !axes.orthogonal {
		if err := checkDense(k); err != nil {
			return nil, err
		}
		width = k
	}
	gram := lsq.NewBand(k, width)
	for i := range k {
		first, row := gram.Row(i)
		for j := range row {
			row[j] = 1
			for a, index := range g.modes.Index {
				row[j] *= axes.grams[a].At(index[i], index[first+j])
			}
		}
	}
	return gram, nil
}

// pairIndex returns the index of the unordered pair {i, j} in a packed lower triangle. Among n functions there are
// pairIndex(n, 0) pairs.
func pairIndex(i, j int) int { return max(i, j)*(max(i, j)+1)/2 + min(i, j) }

// pairs returns a transform whose functions along each axis are the products of two of g's, in the order of pairIndex.
// It is good only for contract. pairs reports false if it would be too large.
func (g *gridTransform) pairs() (*gridTransform, bool) {
	const maxNumbers = 1 << 25 // 256 MiB, for a table or for the box
	box := 1.0
	for _, table := range g.tables {
		n := pairIndex(table.Cols, 0)
		box *= float64(n)
		if box > maxNumbers || n > maxNumbers/table.Rows {
			return nil, false
		}
	}
	pairs := *g
	pairs.tables = nil
	for _, table := range g.tables {
		products := kernel.New(table.Rows, pairIndex(table.Cols, 0))
		for p := range table.Rows {
			for i, v := range table.Row(p) {
				kernel.Axpy(products.Row(p)[pairIndex(i, 0):][:i+1], v, table.Row(p))
			}
		}
		pairs.tables = append(pairs.tables, products)
	}
	return &pairs, true
}

// maskedGram returns the Gram matrix Σ w(x)ψᵢ(x)ψⱼ(x), where w is the weight of a place, and 0 outside the rectangle.
// The product ψᵢψⱼ separates by axis too, so one contraction of w with the pairs of functions gives every element. If
// there are too many pairs, it falls back on denseTransform.
func (g *gridTransform) maskedGram(ctx context.Context) (*lsq.Band, error) {
	k := g.modes.Len()
	if err := checkDense(k); err != nil {
		return nil, err
	}
	pairs, ok := g.pairs()
	if !ok {
		noFrames, err := denseTransform{g.Sample, g.modes, g.pool}.analyse(ctx, 0, 0, centre{}, withGram)
		if err != nil {
			return nil, err
		}
		return noFrames.gram, nil
	}
	box, err := pairs.contractMask(ctx)
	if err != nil {
		return nil, err
	}
	gram := lsq.NewDense(k)
	for i := range k {
		_, row := gram.Row(i)
		for j := range row {
			at := 0
			for a, index := range g.modes.Index {
				at = at*pairs.tables[a].Cols + pairIndex(index[i], index[j])
			}
			row[j] = box[at]
		}
	}
	return gram, nil
}

// contractMask returns the box of sums of the places' weights times each product of functions, over the rectangle's
// places.
func (g *gridTransform) contractMask(ctx context.Context) ([]float64, error) {
	work := func(w *gridScratch, n int) error {
		s := g.slabAt(n)
		sums := w.contract(g.placeWeights(&w.box, s.i0, s.i1), s.tables)
		w.sums = kernel.Wrap(sums, 1, len(sums))
		return nil
	}
	var box []float64
	merge := func(w *gridScratch, n int) {
		if n == 0 {
			box = make([]float64, w.sums.Cols)
		}
		kernel.Axpy(box, 1, w.sums.Data)
	}
	err := parallel.Run(ctx, g.pool, g.slabs, work, merge)
	return box, err
}
