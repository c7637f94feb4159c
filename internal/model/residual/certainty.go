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

// WarnIfUncertain warns if the standard error of the initial state, somewhere in the domain, is more than the range of
// the readings. If the model has several fields, each is compared with its own range.
func WarnIfUncertain(m *fitted.Model, ranges Ranges) {
	if m.Warns(fault.WarnExtrapolation) || m.DOF() <= 0 || m.Span.Len() == 0 {
		return
	}
	points, basis := DomainPoints(m), m.Span.Basis
	allRanges, least := withUnreadFields(m, ranges, points), math.Inf(1)
	for _, r := range ranges {
		if r.Width() > 0 {
			least = min(least, r.Width())
		}
	}
	if math.IsInf(least, 1) {
		return
	}

	// Find the point at which the standard error is the largest share of its field's range.
	var (
		worst  float64 // that share
		stdErr float64 // the standard error there
		where  []float64
	)
	for _, x := range append(points, leastCertain(m, least)...) {
		gradient, err := m.Span.Row(x, 0)
		if err != nil {
			continue // and any prediction there will say why
		}
		gradient = append(gradient, make([]float64, len(m.Names))...)
		own := m.Noise() * math.Sqrt(m.Estimate.Variance(gradient))
		if share := own / allRanges[basis.Field(x)].Width(); share > worst {
			worst, stdErr, where = share, own, x
		}
	}
	if worst <= 1 {
		return
	}
	remedy := "Use Shrink, which stays near the readings where they say little."
	if m.Shrunk || m.Evolution.Reaction != nil {
		remedy = "Take readings there, or earlier."
	}
	field, spans := basis.Field(where), "they span"
	if ranges[field].Width() < 0 {
		spans = "the estimate of that unread field spans"
	}
	m.Warn(fault.WarnUncertain, "The readings do not pin down the field: at %.4g the initial state has a standard "+
		"error of %.2g, while %s only %.2g. Trust it only where Interval is narrow. %s",
		where, stdErr, spans, allRanges[field].Width(), remedy)
}

// withUnreadFields returns the ranges of the readings, completed for the fields that have none. Such a field gets the
// range of its estimate at the given points.
func withUnreadFields(m *fitted.Model, read Ranges, points [][]float64) Ranges {
	const times = 8 // at which each point is evaluated, spread over the record by the golden ratio
	all, e := read, m.Evolution
	for _, x := range points {
		field := m.Span.Basis.Field(x)
		for i := 0; read[field].Width() < 0 && i < times; i++ {
			_, share := math.Modf(float64(i) * math.Phi)
			if u, err := m.At(x, e.Origin+share*(e.End-e.Origin)); err == nil {
				all[field].Include(u)
			}
		}
	}
	return all
}

// leastCertain returns the two quadrature nodes at which a random draw of the initial state's error is lowest and
// highest. They find a small, badly determined piece of the domain that a few fixed points would miss. It returns nil
// for a product basis, whose modes are not local, or if no standard error can reach the limit.
func leastCertain(m *fitted.Model, limit float64) [][]float64 {
	const block = 256 // nodes at a time
	if m.Span.Basis.Factors != nil {
		return nil
	}
	// The modes are orthonormal in the weights w, so Σⱼ ψⱼ(x)² ≤ 1/w, and the variance is at most trace/w. The factor 2
	// allows for a mode with both an initial and a static column.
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

// DomainPoints returns a few points that are spread over a model's domain. If its basis gives no points, they are
// places of the readings instead.
func DomainPoints(m *fitted.Model) (points [][]float64) {
	const count = 14 // points, besides the two at the edge
	factors, total := factorNodes(m), 1
	for _, nodes := range factors {
		total *= nodes.Rows
	}
	// node returns point i of the product of the factors, with the last factor varying fastest.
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

// factorNodes returns the nodes of each factor of a model's domain, without forming their large product. If there are
// none or too many, it returns the model's Probe as the only factor.
func factorNodes(m *fitted.Model) []kernel.Mat {
	factors, total := m.Span.Basis.FactorPoints(), 1.0
	for _, nodes := range factors {
		total *= float64(nodes.Rows)
	}
	if total == 0 || total > math.MaxInt32 {
		return []kernel.Mat{m.Probe}
	}
	return factors
}
