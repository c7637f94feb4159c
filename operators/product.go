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
// Its modes are the products of theirs. Modes with equal eigenvalues are in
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
			// Exponentials multiply when operators add, and other laws of fading do not.
			if v := viewOf(b); v.binds() {
				return nil, errRelaxingFactor(a)
			} else if v.fields > 0 {
				return nil, errSeveralFields(factorName(a))
			}
			factors[a], spectra[a] = b, b.Eigenvalues()
		}
		// The order is certain as long as no factor's last mode is reached.
		eigenvalues, index, short := lowestSums(spectra, k)
		if len(eigenvalues) == k && short < 0 || len(spectra[short]) < asked[short] || asked[short] >= k {
			return newTensor(factors, eigenvalues, index), nil
		}
		factors[short], asked[short] = nil, min(2*asked[short], k+1, maxModes)
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

func (p Product) check() error {
	if len(p) == 0 || len(p) > maxFactors {
		return invalid("there are %d factors or axes; give from 1 to %d", len(p), maxFactors)
	}
	for a, op := range p {
		if err := checkInner(factorName(a), op); err != nil {
			return err
		}
		if _, binds := op.(Binding); binds {
			return errRelaxingFactor(a)
		}
	}
	return nil
}

func errRelaxingFactor(a int) error {
	return invalid("%s is a Binding, or its modes relax; put the Product inside the Binding instead", factorName(a))
}

// Reduce makes a Product of one factor as [pestr.Reducible] as that is.
func (p Product) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	if only, ok := p[0].(pestr.Reducible); ok && len(p) == 1 {
		return only.Reduce(ctx, n, loads)
	}
	return nil, nil
}

const maxFactors = 8

type combination struct {
	sum   float64
	index [maxFactors]int32
}

type frontier []combination

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].sum < f[j].sum }
func (f frontier) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(any)          {} // the caller has appended it, which saves boxing
func (f *frontier) Pop() any          { *f = (*f)[:len(*f)-1]; return nil }

// lowestSums returns up to k of the lowest sums of one value from each spectrum.
// It stops after a cluster that uses the last value of a spectrum, and returns
// that spectrum as short, or else −1.
func lowestSums(spectra [][]float64, k int) (sums []float64, index [][]int, short int) {
	var queue frontier
	push := func(c combination) {
		c.sum = 0
		for a, s := range spectra {
			c.sum += s[c.index[a]]
		}
		queue = append(queue, c)
		heap.Push(&queue, nil)
	}
	push(combination{})
	size := 0.0
	for _, s := range spectra {
		size += math.Abs(s[0])
	}
	index, short = make([][]int, len(spectra)), -1
	var cluster []combination
	for len(sums) < k && short < 0 {
		// Sums that differ only by rounding must come in the same order in any units.
		sum := queue[0].sum
		for cluster = cluster[:0]; len(queue) > 0 && queue[0].sum-sum <= 4e-15*(size+math.Abs(sum)); {
			c := queue[0]
			heap.Pop(&queue)
			cluster = append(cluster, c)
			for a, s := range spectra {
				if int(c.index[a]) == len(s)-1 {
					short = a
				}
			}
			for a, s := range spectra { // reach each combination by one route only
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
	return sums, index, short
}
