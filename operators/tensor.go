package operators

import (
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A tensor is a basis of products, as in [pestr.Tensor]: mode j is the product of mode index[a][j] of each
// factors[a].
type tensor struct {
	factors     []pestr.Basis
	index       [][]int
	eigenvalues []float64
	dim         int // the sum of the factors' dimensions
}

// newTensor returns the basis of products, which is an Evolver if any factor is. It flattens factors that are
// products themselves, so that a grid sees one factor for each axis.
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
		// Keep the factor whole if it is no product, or if it evolves in some other way than factor by factor.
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

// Capacity returns the product of the capacities of the factors.
func (t *tensor) Capacity(x []float64) float64 {
	capacity := 1.0
	for _, factor := range t.factors {
		capacity *= capacityOf(factor, x[:factor.Dim()])
		x = x[factor.Dim():]
	}
	return capacity
}

func (t *tensor) Factors() ([]pestr.Basis, [][]int) {
	index := make([][]int, len(t.index))
	for a := range index {
		index[a] = slices.Clone(t.index[a])
	}
	return slices.Clone(t.factors), index
}

// doubled returns the basis whose functions 2j and 2j + 1 are both function j of t, with the given eigenvalues.
func (t tensor) doubled(rates []float64) *tensor {
	twice := make([]int, len(rates))
	for j := range twice {
		twice[j] = j / 2
	}
	t.eigenvalues, t.index = rates, slices.Clone(t.index)
	for a, index := range t.index {
		t.index[a] = indices.Gather(index, twice)
	}
	return &t
}

// DecayRates returns, in ascending order, the sum of the factors' rates of decay for each mode.
func (t *tensor) DecayRates() []float64 {
	sums := make([]float64, len(t.eigenvalues))
	for a, factor := range t.factors {
		v := viewOf(factor)
		floats.Add(sums, indices.Gather(v.DecayRates(), t.index[a]))
	}
	slices.Sort(sums)
	return sums
}

// maxNodes is the most nodes in a product of quadrature rules, whose weights alone then take 256 MiB.
const maxNodes = 1 << 25

// Quadrature returns the product of the factors' rules. It returns nil if a factor has none, or if the product
// would have over maxNodes nodes.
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

// An evolvingTensor is a product in which some factor is an Evolver. It evolves factor by factor, and the other
// factors just decay.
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
