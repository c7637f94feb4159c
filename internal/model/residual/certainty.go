package residual

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// WarnIfUncertain warns if the standard error of the initial state, somewhere in
// the domain, is more than the range of the readings.
func WarnIfUncertain(m *fitted.Model, spread float64) {
	if m.Warns(fault.WarnExtrapolation) || m.DOF() <= 0 || m.Span.Len() == 0 || !(spread > 0) {
		return
	}
	var (
		worst float64
		where []float64
	)
	for _, x := range append(DomainPoints(m), leastCertain(m, spread)...) {
		gradient, err := m.Span.Row(x, 0)
		if err != nil {
			continue // and any prediction there will say why
		}
		gradient = append(gradient, make([]float64, len(m.Names))...)
		if stdErr := m.Noise() * math.Sqrt(m.Estimate.Variance(gradient)); stdErr > worst {
			worst, where = stdErr, x
		}
	}
	if worst <= spread {
		return
	}
	remedy := "Use Shrink, which stays near the readings where they say little."
	if m.Shrunk || m.Evolution.Reaction != nil {
		remedy = "Take readings there, or earlier."
	}
	m.Warn(fault.WarnUncertain, "The readings do not pin down the field: at %.4g the initial state has a standard "+
		"error of %.2g, while they span only %.2g. Trust it only where Interval is narrow. %s", where, worst, spread, remedy)
}

// leastCertain returns the node at which a draw of the error of the initial state is largest, since that
// may be a small piece of the domain that a few points would miss. It returns none for a product, whose modes
// are not local, or if no standard error can reach the limit.
func leastCertain(m *fitted.Model, limit float64) [][]float64 {
	const block = 256 // nodes at a time
	if m.Span.Basis.Factors != nil {
		return nil
	}
	// The modes are orthonormal in the weights w, so Σⱼ ψⱼ(x)² ≤ 1/w, and the variance is at most trace/w.
	q, columns := m.Span.Basis.Rule(1), m.Span.Columns
	trace := floats.Sum(m.Estimate.Variances()[:columns.Width()])
	if q.Nodes.Rows == 0 || m.Noise()*math.Sqrt(2*trace/slices.Min(q.Weights)) <= limit {
		return nil
	}
	amplitudes := kernel.New(1, columns.Len())
	for j, deviation := range m.Estimate.Deviation(rand.New(rand.NewPCG(1, 2)).NormFloat64)[:columns.Width()] {
		amplitudes.Data[columns.Mode[j]] += deviation
	}
	var field []float64
	for lo := 0; lo < q.Nodes.Rows; lo += block {
		nodes := q.Nodes.RowRange(lo, min(lo+block, q.Nodes.Rows))
		field = append(field, kernel.Product(amplitudes, columns.Values(nodes)).Data...)
	}
	return [][]float64{q.Nodes.Row(floats.MinIdx(field)), q.Nodes.Row(floats.MaxIdx(field))}
}

// DomainPoints returns a few that cover the domain, or failing that, the readings.
func DomainPoints(m *fitted.Model) (points [][]float64) {
	const count = 14
	factors, total := nodesOf(m), 1
	for _, nodes := range factors {
		total *= nodes.Rows
	}
	node := func(i int) (x []float64) {
		for _, nodes := range slices.Backward(factors) {
			x = slices.Concat(nodes.Row(i%nodes.Rows), x)
			i /= nodes.Rows
		}
		return x
	}
	for n := range min(count, total) {
		points = append(points, node(indices.Golden(n, total)))
	}
	// The first and last nodes are at the edge, where a fit is least sure.
	return append(points, node(0), node(total-1))
}

// nodesOf returns those of each factor of a model's domain, whose product would be large.
func nodesOf(m *fitted.Model) (factors []kernel.Mat) {
	rules, total := m.Span.Basis.FactorRules, 1.0
	if rules == nil {
		rules = append(rules, m.Span.Basis.Rule)
	}
	for _, rule := range rules {
		factors = append(factors, rule(1).Nodes)
		total *= float64(factors[len(factors)-1].Rows)
	}
	if total == 0 || total > math.MaxInt32 {
		return []kernel.Mat{m.Probe}
	}
	return factors
}
