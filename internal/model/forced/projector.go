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

// A projector finds what modes with their own evolution become, as combinations of
// themselves. It takes a product factor by factor, and keeps its results.
type projector struct {
	modes *modal.Modes
	duals []dual // of each factor, or one of the whole
	rough bool   // it has only some places for a quadrature

	mu      sync.Mutex
	maps    map[float64]kalman.Map
	numbers int
}

// A dual gives the coefficients of a function from its values at some nodes.
type dual struct{ nodes, weights kernel.Mat }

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
	if p.rough = lacking(rules[0]); p.rough {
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

// newDual returns that of least squares under a rule, whether or not the modes are orthonormal in it.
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

// after returns the map over some time.
func (p *projector) after(elapsed float64) (kalman.Map, error) {
	const mostNumbers = 1 << 24 // 128 MiB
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
	const perEntry = 3
	if p.numbers += perEntry*len(m.Entries) + len(m.Dense.Data); p.numbers > mostNumbers {
		p.numbers = 0
		clear(p.maps)
	}
	p.maps[elapsed] = m
	return m, nil
}

// productMap returns the map of the products of functions, from that of each factor.
func productMap(factors []kernel.Mat, index [][]int) kalman.Map {
	const sparse = 16 // entries to a mode: a turn along each of four axes
	k := len(index[0])
	mode := map[int]int{} // by its place in the box of all products
	for j := range k {
		place := 0
		for a, factor := range factors {
			place = place*factor.Cols + index[a][j]
		}
		mode[place] = j
	}
	m := kalman.Map{Entries: []kalman.Entry{}}
	var expand func(from, a, place int, value float64)
	expand = func(from, a, place int, value float64) {
		if a == len(factors) {
			if to, kept := mode[place]; kept {
				m.Entries = append(m.Entries, kalman.Entry{From: from, To: to, Value: value})
			}
			return
		}
		const rounding = 1e-11 // of a quadrature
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
