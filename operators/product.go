package operators

import (
	"container/heap"
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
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
			b, err := op.Eigenpairs(ctx, asked[a])
			if err != nil {
				return nil, err
			}
			if fault.IsNil(b) || len(b.Eigenvalues()) == 0 {
				return nil, invalid("factor %d of the Product returned no modes", a)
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
		if err := checkInner(fmt.Sprintf("factor %d of the Product", a), op); err != nil {
			return err
		}
		if _, binds := op.(Binding); binds {
			return invalid("factor %d of the Product is a Binding; put the Product inside the Binding instead", a)
		}
	}
	return nil
}

// checkInner reports an operator that cannot be a part of another.
func checkInner(name string, op pestr.Operator) error {
	if fault.IsNil(op) {
		return invalid("%s is nil", name)
	}
	switch op.(type) {
	case pestr.Equation, *pestr.Equation, pestr.Unsteady:
		return invalid("%s is an Equation or varies in time; put the operator that holds it inside an Equation instead", name)
	}
	return nil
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

// tensor is a basis of products.
type tensor struct {
	factors     []pestr.Basis
	index       [][]int
	eigenvalues []float64
	dim         int
}

// newTensor flattens factors that are products themselves, so that a grid sees
// one factor for each axis.
func newTensor(factors []pestr.Basis, eigenvalues []float64, index [][]int) pestr.Basis {
	t, evolves := &tensor{eigenvalues: eigenvalues}, false
	for a, factor := range factors {
		t.dim += factor.Dim()
		_, evolver := factor.(pestr.Evolver)
		evolves = evolves || evolver
		var parts []pestr.Basis
		var inner [][]int
		if nested, ok := factor.(pestr.Tensor); ok {
			parts, inner = nested.Factors()
		}
		if _, own := factor.(evolvingTensor); parts == nil || evolver && !own {
			t.factors = append(t.factors, factor)
			t.index = append(t.index, index[a])
			continue
		}
		for i, part := range parts {
			t.factors = append(t.factors, part)
			t.index = append(t.index, indices.Gather(inner[i], index[a]))
		}
	}
	if evolves {
		return evolvingTensor{t}
	}
	return t
}

func (t *tensor) Dim() int               { return t.dim }
func (t *tensor) Eigenvalues() []float64 { return slices.Clone(t.eigenvalues) }

func (t *tensor) Contains(x []float64) bool {
	if len(x) != t.dim {
		return false
	}
	for _, factor := range t.factors {
		d := factor.Dim()
		if !factor.Contains(x[:d]) {
			return false
		}
		x = x[d:]
	}
	return true
}

func (t *tensor) Eval(dst, x []float64) {
	if len(dst) == 0 {
		return
	}
	for j := range dst {
		dst[j] = 1
	}
	for a, factor := range t.factors {
		index := t.index[a][:len(dst)]
		psi := make([]float64, slices.Max(index)+1)
		factor.Eval(psi, x[:factor.Dim()])
		x = x[factor.Dim():]
		for j, i := range index {
			dst[j] *= psi[i]
		}
	}
}

func (t *tensor) Factors() ([]pestr.Basis, [][]int) {
	index := make([][]int, len(t.index))
	for a := range index {
		index[a] = slices.Clone(t.index[a])
	}
	return slices.Clone(t.factors), index
}

// maxNodes bounds a product of quadrature rules.
const maxNodes = 1 << 25

func (t *tensor) Quadrature(density int) (*mat.Dense, []float64) {
	nodes, weights := kernel.New(1, 0), []float64{1}
	for _, factor := range t.factors {
		x, w := quadratureOf(factor, density)
		if x == nil || len(w) > maxNodes/len(weights) {
			return nil, nil
		}
		next := kernel.New(len(weights)*len(w), nodes.Cols+factor.Dim())
		products := make([]float64, 0, next.Rows)
		for i, outer := range weights {
			for j, inner := range w {
				row := next.Row(len(products))
				copy(row[copy(row, nodes.Row(i)):], x.RawRowView(j))
				products = append(products, outer*inner)
			}
		}
		nodes, weights = next, products
	}
	return nodes.Dense(), weights
}

// evolvingTensor is a product in which some factor has its own evolution.
type evolvingTensor struct{ *tensor }

func (t evolvingTensor) Evolve(elapsed float64) (pestr.Basis, error) {
	later := *t.tensor
	later.factors = make([]pestr.Basis, len(t.factors))
	for a, factor := range t.factors {
		e, ok := factor.(pestr.Evolver)
		if !ok {
			later.factors[a] = decay(factor, elapsed)
			continue
		}
		var err error
		if later.factors[a], err = e.Evolve(elapsed); err != nil {
			return nil, err
		}
	}
	return &later, nil
}
