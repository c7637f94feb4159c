package forced

import (
	"context"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A projector gives the map of the amplitudes for modes that do more than decay, such as modes that travel. It evolves
// each mode, and projects the result back on the modes by least squares. It takes modes that are products factor by
// factor, and caches its maps. It is safe for concurrent use.
type projector struct {
	modes        *modal.Modes
	duals        []dual // one for each factor, or a single one for the whole modes
	noQuadrature bool   // the basis has no quadrature, so some places with equal weights stand in for one

	mu   sync.Mutex
	maps map[float64]kalman.Map // by the elapsed time
	held int                    // about how many floats the maps hold
}

// A dual is the dual basis of some modes. A function's values at the nodes, as a row, times the weights (nodes×modes)
// are its least-squares coefficients in the modes.
type dual struct{ nodes, weights kernel.Mat }

// newProjector returns the projector of a span's modes. It uses the places only if the basis has no quadrature.
func newProjector(ctx context.Context, span *modal.Span, places kernel.Mat) (*projector, error) {
	p := &projector{modes: span.Columns.Modes, maps: map[float64]kalman.Map{}}
	parts, rules := p.modes.Factors, []modal.Quadrature(nil)
	for _, rule := range span.Basis.FactorRules {
		rules = append(rules, rule(1))
	}
	later, err := p.modes.Evolve(0)
	if err != nil {
		return nil, err
	}
	lacking := func(q modal.Quadrature) bool { return q.Nodes.Rows == 0 }
	if parts == nil || len(later.Factors) != len(parts) || slices.ContainsFunc(rules, lacking) {
		parts, rules = []*modal.Modes{p.modes}, []modal.Quadrature{span.Basis.Rule(1)}
	}
	if p.noQuadrature = lacking(rules[0]); p.noQuadrature {
		rules[0] = modal.Quadrature{Nodes: places, Weights: slices.Repeat([]float64{1}, places.Rows)}
	}
	for a, part := range parts {
		d, err := newDual(ctx, part, rules[a])
		if err != nil {
			return nil, err
		}
		p.duals = append(p.duals, d)
	}
	return p, nil
}

// newDual returns the dual basis WΨᵀ(ΨWΨᵀ)⁻¹, for the values Ψ of the modes at a rule's nodes and the rule's weights W.
// The modes need not be orthonormal under the rule.
func newDual(ctx context.Context, modes *modal.Modes, rule modal.Quadrature) (dual, error) {
	values := modes.Values(rule.Nodes)
	weighted := values.Clone()
	weighted.ScaleColumns(rule.Weights)
	f, err := (&lsq.Stats{Gram: lsq.AsBand(kernel.Product(weighted, values.T()))}).Factor(ctx)
	if err != nil {
		return dual{}, err
	}
	d := dual{nodes: rule.Nodes, weights: weighted.T().Clone()}
	for i := range d.weights.Rows {
		f.L.Solve(d.weights.Row(i))
	}
	return d, nil
}

// after returns the map of the amplitudes over a length of time.
func (p *projector) after(elapsed float64) (kalman.Map, error) {
	const mostFloats = 1 << 24 // in the cache, which is emptied when it is full: 128 MiB
	p.mu.Lock()
	m, known := p.maps[elapsed]
	p.mu.Unlock()
	if known {
		return m, nil
	}
	later, err := p.modes.Evolve(elapsed)
	if err != nil {
		return m, err
	}
	parts, index := later.Factors, p.modes.Index
	if len(p.duals) == 1 {
		parts, index = []*modal.Modes{later}, [][]int{indices.Range(later.Len())}
	}
	var factors []kernel.Mat
	for a, d := range p.duals {
		factors = append(factors, kernel.Product(parts[a].Values(d.nodes), d.weights))
	}
	m = productMap(factors, index)

	p.mu.Lock()
	defer p.mu.Unlock()
	const perEntry = 3 // words in a kalman.Entry
	if p.held += perEntry*len(m.Entries) + len(m.Dense.Data); p.held > mostFloats {
		p.held = 0
		clear(p.maps)
	}
	p.maps[elapsed] = m
	return m, nil
}

// productMap returns the map of modes that are products, given the map of each factor: their Kronecker product,
// restricted to the modes that are kept. Mode j is the product of function index[a][j] of each factor a.
func productMap(factors []kernel.Mat, index [][]int) kalman.Map {
	const sparse = 16 // the most entries for each mode in a sparse map: enough for a rotation along each of four axes
	k := len(index[0])
	mode := map[int]int{} // by its row-major index among all the products
	for j := range k {
		place := 0
		for a, factor := range factors {
			place = place*factor.Cols + index[a][j]
		}
		mode[place] = j
	}
	m := kalman.Map{Entries: []kalman.Entry{}}
	// expand adds the entries of row from. It has chosen a column in each factor before a: place is their row-major index,
	// and value the product of their elements.
	var expand func(from, a, place int, value float64)
	expand = func(from, a, place int, value float64) {
		if a == len(factors) {
			if to, kept := mode[place]; kept {
				m.Entries = append(m.Entries, kalman.Entry{From: from, To: to, Value: value})
			}
			return
		}
		const rounding = 1e-11 // the relative error of a quadrature, below which an element counts as zero
		row := factors[a].Row(index[a][from])
		least := rounding * kernel.MaxAbs(row)
		for i, v := range row {
			if math.Abs(v) > least {
				expand(from, a+1, place*len(row)+i, value*v)
			}
		}
	}
	for j := range k {
		expand(j, 0, 0, 1)
	}
	if len(m.Entries) <= sparse*k {
		return m
	}
	dense := kernel.New(k, k)
	for _, e := range m.Entries {
		dense.Set(e.From, e.To, e.Value)
	}
	return kalman.Map{Dense: dense}
}
