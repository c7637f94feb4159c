package fitted

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Forcing returns the estimate of a discrepancy's at one place and time, or zero without one.
func (m *Model) Forcing(x []float64, t float64) (float64, error) {
	tau, err := m.point(x, t)
	if err != nil || m.Forced == nil {
		return 0, err
	}
	forcing, err := m.Forced.Forcing(x, tau)
	if rate := m.Evolution.Rate; rate != nil {
		forcing *= rate(t)
	}
	return forcing, err
}

// Variance returns that of At, in noise variances, for known parameters.
func (m *Model) Variance(x []float64, t float64) (float64, error) {
	gradient, err := m.Gradient(x, t)
	if err != nil {
		return 0, err
	}
	return m.variance(gradient, []design.Node{{X: x, T: t, Weight: 1}})
}

// ReadingVariance is the same for the prediction of the reading in row r and column c of a sample.
func (m *Model) ReadingVariance(s *design.Sample, r, c int) (float64, error) {
	gradient, err := m.ReadingGradient(s, r, c)
	if err != nil {
		return 0, err
	}
	return m.variance(gradient, s.Nodes(r, c))
}

// variance returns that of a sum over some nodes, which has the given gradient. With a
// discrepancy they are of one time.
func (m *Model) variance(gradient []float64, nodes []design.Node) (float64, error) {
	if m.Forced == nil {
		return m.Estimate.Variance(gradient), nil
	}
	tau, err := m.elapsed(context.Background(), nodes[0].T)
	if err != nil {
		return 0, err
	}
	spread, err := m.Forced.Spread(context.Background(), tau)
	if err != nil {
		return 0, err
	}
	modes := make([]float64, m.Forced.Span.Len())
	for _, node := range nodes {
		kernel.Axpy(modes, node.Weight, m.Forced.Modes(node.X))
	}
	return spread.Of(append(modes, gradient[m.Span.Columns.Width():]...)), nil
}

// Variances returns that of each prediction on a sample, before any exposure. It is zero outside the domain.
func (m *Model) Variances(ctx context.Context, at *design.Sample) (kernel.Mat, error) {
	located, err := m.Locate(ctx, at)
	if err != nil {
		return kernel.Mat{}, err
	}
	p, terms, err := m.solution.Gradients(ctx, m.Pool, located)
	if err != nil {
		return kernel.Mat{}, err
	}
	copy(terms, at.Covariates())
	variances := kernel.New(at.Shape())
	if m.Forced == nil {
		return variances, p.Variances(ctx, variances, m.Estimate, terms)
	}

	// A discrepancy has a covariance for each time.
	byTime := map[float64][]int{}
	for i := range variances.Data {
		r, c := located.Cell(i)
		t := located.Time(r, c)
		if located.Averages != nil {
			nodes := located.Nodes(r, c)
			if t = nodes[0].T; slices.ContainsFunc(nodes, func(n design.Node) bool { return n.T != t }) {
				return variances, fault.New(fault.ErrSetting,
					"reading %d is a mean over a period, which has no interval with a Discrepancy; use Draws", i)
			}
		}
		if located.Inside(c) {
			byTime[t] = append(byTime[t], i)
		}
	}
	p.Columns = modal.NewColumns(m.Forced.Span.Columns.Frozen(), nil)
	for _, t := range slices.Sorted(maps.Keys(byTime)) {
		spread, err := m.Forced.Spread(ctx, t-p.Origin)
		if err == nil {
			err = p.Forms(ctx, variances, byTime[t], terms, spread.OfEach)
		}
		if err != nil {
			return variances, err
		}
	}
	return variances, nil
}

// NoiseDOF returns the degrees of freedom of Noise.
func (m *Model) NoiseDOF() float64 {
	if m.Forced != nil {
		return m.Forced.DOF
	}
	return m.DOF()
}

// Draws visits n models from the normal distribution behind Variance.
func (m *Model) Draws(ctx context.Context, n int, rng *rand.Rand, visit func(*Model) error) error {
	if m.Forced != nil {
		return m.Forced.Draws(ctx, n, m.Noise(), rng.Uint64(), func(d *kalman.Draw) error {
			drawn := m.With(d.Coef[:len(m.Estimate.Coef)])
			drawn.Forced = m.Forced.Drawn(d)
			return visit(drawn)
		})
	}
	for range n {
		coef := m.Estimate.Deviation(rng.NormFloat64)
		floats.Scale(m.Noise(), coef)
		floats.Add(coef, m.Estimate.Coef)
		if err := visit(m.With(coef)); err != nil {
			return err
		}
	}
	return nil
}
