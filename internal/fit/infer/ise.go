package infer

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
)

// ISE returns the integrated squared error ‖ĝ − g‖² of the estimated initial state ĝ, against the true one g. It
// doubles the density of the quadrature until the result settles, or the nodes reach their limit.
func ISE(ctx context.Context, m *fitted.Model, g func(x []float64) float64) (float64, error) {
	const (
		settled    = 1e-9    // the relative change that ends the doubling
		rounding   = 1e-24   // a change, as a share of ‖g‖², that is mere rounding, as in an exact fit
		maxNodes   = 1 << 20 // of a quadrature, which bounds the time and the memory
		maxDensity = 1 << 14 // ends the doubling even if the basis ignores the density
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

// integrateError returns ‖ĝ − g‖² and ‖g‖², by a quadrature.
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
