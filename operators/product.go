package operators

import (
	"container/heap"
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr"
)

// Product is the sum of operators that each act on their own coordinates, on the
// product of their domains. A cylinder is a [Disk] and a one-axis [Laplacian].
//
// Its modes are the products of the factors' modes. Modes with equal eigenvalues are in
// order of their index in the first factor, then the second, and so on.
type Product []pestr.Operator

// Eigenpairs returns the k lowest eigenpairs. If a factor runs out of modes, it
// returns only those products that are certain to be the lowest.
func (p Product) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	if err := p.check(); err != nil {
		return nil, err
	}
	if len(p) == 1 {
		return p[0].Eigenpairs(ctx, k)
	}
	factors := make([]pestr.Basis, len(p))
	spectra := make([][]float64, len(p))

	// Ask each of the d factors for a little over k^(1/d) modes. While a factor's modes run out before k sums are
	// found, ask that factor for twice as many.
	asked := slices.Repeat([]int{min(k+1, int(1.4*math.Pow(float64(k), 1/float64(len(p))))+3)}, len(p))
	for {
		for a, op := range p {
			if factors[a] != nil {
				continue
			}
			b, err := innerModes(ctx, factorName(a), op, asked[a])
			if err != nil {
				return nil, err
			}
			// A product of modes evolves as the product of their evolutions only if those are exponentials of the
			// operators, which with a bound pool they are not.
			if v := viewOf(b); v.hasBoundPool() {
				return nil, errRelaxingFactor(a)
			} else if v.fields > 0 {
				return nil, errSeveralFields(factorName(a))
			}
			factors[a], spectra[a] = b, b.Eigenvalues()
		}
		// The order is certain as long as no factor's last mode is reached. Stop too if the exhausted factor has no
		// more modes to give, or has been asked for k already.
		eigenvalues, index, exhausted := lowestSums(spectra, k)
		if len(eigenvalues) == k && exhausted < 0 || len(spectra[exhausted]) < asked[exhausted] || asked[exhausted] >= k {
			return newTensor(factors, eigenvalues, index), nil
		}
		factors[exhausted], asked[exhausted] = nil, min(2*asked[exhausted], k+1, maxModes)
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

// check returns an error unless there are from 1 to maxFactors factors, each of which can be part of a product.
func (p Product) check() error {
	if len(p) == 0 || len(p) > maxFactors {
		return invalid("there are %d factors or axes; give from 1 to %d", len(p), maxFactors)
	}
	for a, op := range p {
		if err := checkInner(factorName(a), op); err != nil {
			return err
		}
		if _, hasBoundPool := op.(Binding); hasBoundPool {
			return errRelaxingFactor(a)
		}
	}
	return nil
}

// errRelaxingFactor returns the error for factor a if it has a bound pool.
func errRelaxingFactor(a int) error {
	return invalid("%s is a Binding, or its modes relax; put the Product inside the Binding instead", factorName(a))
}

// Reduce makes a Product of one factor [pestr.Reducible], if that factor is. For any other Product it returns nil.
func (p Product) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	if only, ok := p[0].(pestr.Reducible); ok && len(p) == 1 {
		return only.Reduce(ctx, n, loads)
	}
	return nil, nil
}

// maxFactors is the most factors in a Product. It lets a combination be an array, which needs no allocation.
const maxFactors = 8

// A combination is a choice of one mode from each factor.
type combination struct {
	sum   float64           // of their eigenvalues
	index [maxFactors]int32 // of the mode in each factor
}

// A combinationHeap is a min-heap by sum, for package heap. To avoid boxing, no value passes through Push or Pop:
// the caller appends before a Push, and reads element 0 before a Pop.
type combinationHeap []combination

func (f combinationHeap) Len() int           { return len(f) }
func (f combinationHeap) Less(i, j int) bool { return f[i].sum < f[j].sum }
func (f combinationHeap) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *combinationHeap) Push(any)          {}
func (f *combinationHeap) Pop() any          { *f = (*f)[:len(*f)-1]; return nil }

// lowestSums returns, in ascending order, up to k of the lowest sums of one value from each ascending spectrum. Sum
// j takes value index[a][j] of spectrum a. It is a best-first search from the combination of all the lowest values.
//
// Sums that are equal but for rounding form a cluster, and get the same value. The search stops after a cluster
// that uses the last value of a spectrum, since a later value could come before the next sum. exhausted is the
// index of that spectrum, or else −1.
func lowestSums(spectra [][]float64, k int) (sums []float64, index [][]int, exhausted int) {
	var queue combinationHeap
	push := func(c combination) {
		c.sum = 0
		for a, s := range spectra {
			c.sum += s[c.index[a]]
		}
		queue = append(queue, c)
		heap.Push(&queue, nil)
	}
	push(combination{})
	size := 0.0 // the scale of the rounding error in a sum near 0
	for _, s := range spectra {
		size += math.Abs(s[0])
	}
	index, exhausted = make([][]int, len(spectra)), -1
	var cluster []combination
	for len(sums) < k && exhausted < 0 {
		// Pop the next cluster whole, and sort it by index, so that its order is the same in any units.
		sum := queue[0].sum
		for cluster = cluster[:0]; len(queue) > 0 && queue[0].sum-sum <= 4e-15*(size+math.Abs(sum)); {
			c := queue[0]
			heap.Pop(&queue)
			cluster = append(cluster, c)
			for a, s := range spectra {
				if int(c.index[a]) == len(s)-1 {
					exhausted = a
				}
			}
			// Push the successors. Raising only the indices up to the first nonzero one reaches each combination by
			// exactly one route.
			for a, s := range spectra {
				if next := c; int(c.index[a]) < len(s)-1 {
					next.index[a]++
					push(next)
				}
				if c.index[a] > 0 {
					break
				}
			}
		}
		slices.SortFunc(cluster, func(p, q combination) int { return slices.Compare(p.index[:], q.index[:]) })
		for _, c := range cluster[:min(len(cluster), k-len(sums))] {
			sums = append(sums, sum)
			for a := range index {
				index[a] = append(index[a], int(c.index[a]))
			}
		}
	}
	return sums, index, exhausted
}
