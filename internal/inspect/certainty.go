package inspect

import (
	"math"

	"github.com/pestr/pestr/internal/indices"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/fitted"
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
	for _, x := range DomainPoints(m) {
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

// DomainPoints returns a few that cover the domain, or failing that, the readings.
func DomainPoints(m *fitted.Model) (points [][]float64) {
	const count = 14
	nodes := m.Span.Basis.Rule(1).Nodes
	if nodes.Rows == 0 {
		nodes = m.Probe
	}
	for n := range min(count, nodes.Rows) {
		points = append(points, nodes.Row(indices.Golden(n, nodes.Rows)))
	}
	// The first and last nodes are at the edge, where a fit is least sure.
	return append(points, nodes.Row(0), nodes.Row(nodes.Rows-1))
}
