package infer

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
)

// ISE returns the integrated squared error of the initial state against g. It
// doubles the density of the quadrature until the result settles.
func ISE(ctx context.Context, m *fitted.Model, g func(x []float64) float64) (float64, error) {
	const (
		settled    = 1e-9  // relative change
		rounding   = 1e-24 // of ‖g‖², for a fit that is exact
		maxNodes   = 1 << 20
		maxDensity = 1 << 14 // in case the basis ignores it
	)
	if err := m.Check(); err != nil {
		return 0, err
	}
	previous := math.Inf(1)
	for density := 1; ; density *= 2 {
		q, err := m.Span.Basis.Quadrature(density, "ISE")
		if err != nil {
			return 0, err
		}
		ise, norm, err := integrateError(ctx, m, g, q)
		if err != nil {
			return 0, err
		}
		nextNodes := q.Nodes.Rows << q.Nodes.Cols
		if math.Abs(ise-previous) <= settled*ise+rounding*norm || nextNodes > maxNodes || density >= maxDensity {
			return ise, nil
		}
		previous = ise
	}
}

// integrateError returns ‖ĝ − g‖² and ‖g‖².
func integrateError(
	ctx context.Context, m *fitted.Model, g func(x []float64) float64, q modal.Quadrature,
) (ise, norm float64, err error) {
	initial, err := m.Predict(ctx, &design.Sample{Sites: q.Nodes, T: []float64{m.Evolution.Origin}})
	if err != nil {
		return 0, 0, err
	}
	for i, w := range q.Weights {
		truth := g(q.Nodes.Row(i))
		if !fault.Finite(truth) {
			return 0, 0, fault.New(fault.ErrNotFinite, "the known initial state is %g at %v", truth, q.Nodes.Row(i))
		}
		miss := initial.Data[i] - truth
		ise += w * miss * miss
		norm += w * truth * truth
	}
	return ise, norm, nil
}
