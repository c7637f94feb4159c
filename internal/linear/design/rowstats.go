package design

import (
	"context"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// gram returns the cross products of the terms, summed over the iterator's rows. Only the lower triangle is set.
func (r *rowIterator) gram(ctx context.Context) (kernel.Mat, error) {
	if err := checkDense(r.Columns.Width()); err != nil {
		return kernel.Mat{}, err
	}
	n := r.values + r.Columns.Width()
	work := func(b *rowScratch, task int) error {
		if b.sum.Data == nil {
			b.sum = kernel.New(n, n)
		} else {
			b.sum.Zero()
		}
		return r.forEachBlock(ctx, b, task, func(z kernel.Mat, _ []int) {
			kernel.Gram(b.sum.Slice(0, z.Rows, 0, z.Rows), 1, z)
		})
	}
	var total kernel.Mat
	merge := func(b *rowScratch, task int) {
		if task == 0 {
			total, b.sum = b.sum, kernel.Mat{}
		} else {
			total.Add(b.sum)
		}
	}
	err := parallel.Run(ctx, r.Pool, max(r.tasks(), 1), work, merge)
	return total, err
}

// rowStats computes the statistics row by row, which suits any layout.
func (p *LeastSquares) rowStats(ctx context.Context, centre []float64) (*lsq.Stats, error) {
	k, m := p.Columns.Width(), len(p.Sample.Values)
	r, err := p.leastSquaresRows(ctx, centre)
	if err != nil {
		return nil, err
	}
	g, err := r.gram(ctx)
	if err != nil {
		return nil, err
	}
	return &lsq.Stats{
		Gram:   lsq.AsBand(g.Slice(m, m+k, m, m+k).Clone()),
		Cross:  g.Slice(m, m+k, 0, m).T().Clone(),
		Values: g.Slice(0, m, 0, m).Clone(),
	}, nil
}

// QR returns the factor of the problem, by Householder reflections of its rows. For n readings and K columns it takes
// O(nK²) time in every layout, and keeps the digits that a Gram matrix loses.
func (p *LeastSquares) QR(ctx context.Context) (*lsq.Factor, error) {
	k, m := p.Columns.Width(), len(p.Sample.Values)
	if err := checkDense(k); err != nil {
		return nil, err
	}
	r, err := p.leastSquaresRows(ctx, nil)
	if err != nil {
		return nil, err
	}
	work := func(b *rowScratch, task int) error {
		b.factor = lsq.NewFactor(k, k, m)
		return r.forEachBlock(ctx, b, task, func(z kernel.Mat, _ []int) {
			// The block may leave out columns that have decayed to zero. Reflections fill those in, so restore them.
			nonzero := z.Rows
			z.Rows = m + k
			z.RowRange(nonzero, z.Rows).Zero()
			b.factor.AddRows(z.RowRange(m, m+k), z.RowRange(0, m))
		})
	}
	var total *lsq.Factor
	merge := func(b *rowScratch, task int) {
		if task == 0 {
			total = b.factor
		} else {
			total.Merge(b.factor)
		}
	}
	if err := parallel.Run(ctx, p.Pool, r.tasks(), work, merge); err != nil {
		return nil, err
	}
	for j, precision := range p.Sample.Priors {
		total.AddSquare(j, precision)
	}
	p.Sample.addPriorRows(total)
	return total, nil
}

// predictRows sets dst[i] to row i of Z times coef, for each reading i at a place inside the domain.
func (p *LeastSquares) predictRows(ctx context.Context, dst, coef []float64) error {
	r := p.columnRows(nil)
	return parallel.Run(ctx, p.Pool, r.tasks(), func(b *rowScratch, task int) error {
		return r.forEachBlock(ctx, b, task, func(z kernel.Mat, readings []int) {
			sum := b.scale.Zeros(1, z.Cols).Data
			for j := range z.Rows {
				kernel.Axpy(sum, coef[j], z.Row(j))
			}
			for n, i := range readings {
				dst[i] = sum[n]
			}
		})
	}, nil)
}

// Moments returns, at index k − 1, the sum of ‖z‖⁴ over the rows z of the first k columns of the weighted design. Over
// n, that is the moment in assumption A1 of Li and Yao.
func (p *LeastSquares) Moments(ctx context.Context) ([]float64, error) {
	r, err := p.leastSquaresRows(ctx, nil)
	if err != nil {
		return nil, err
	}
	total := make([]float64, p.Columns.Width())
	work := func(b *rowScratch, task int) error {
		b.sum = kernel.New(1, len(total))
		return r.forEachBlock(ctx, b, task, func(z kernel.Mat, readings []int) {
			for n, i := range readings {
				repeats := 1.0
				if p.Sample.Scattered { // a weight above 1 repeats the row, and does not lengthen it
					repeats = max(p.Sample.userWeight(i), 1)
				}
				length2 := 0.0
				for j := range total {
					if r.values+j < z.Rows {
						length2 += z.At(r.values+j, n) * z.At(r.values+j, n)
					}
					b.sum.Data[j] += length2 * length2 / repeats
				}
			}
		})
	}
	err = parallel.Run(ctx, p.Pool, r.tasks(), work, func(b *rowScratch, _ int) { kernel.Axpy(total, 1, b.sum.Data) })
	return total, err
}

// Tabulate returns the value of each column at each reading, columns×readings. It returns no rows if the table would be
// large, or if the columns are about as quick to compute as to look up.
func (p *LeastSquares) Tabulate(ctx context.Context) (kernel.Mat, error) {
	const mostNumbers = 1 << 21 // 16 MiB
	r := p.columnRows(nil)
	if p.Columns.Evolve == nil && p.Sample.Averages == nil || r.count > mostNumbers/max(p.Columns.Width(), 1) {
		return kernel.Mat{}, nil
	}
	table := kernel.New(p.Columns.Width(), r.count)
	return table, parallel.Run(ctx, p.Pool, r.tasks(), func(b *rowScratch, task int) error {
		return r.forEachBlock(ctx, b, task, func(z kernel.Mat, readings []int) {
			for j := range z.Rows {
				for n, i := range readings {
					table.Set(j, i, z.At(j, n))
				}
			}
		})
	}, nil)
}
