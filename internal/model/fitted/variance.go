package fitted

import (
	"context"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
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
	return m.variance(gradient, []design.Node{{X: x, T: t, Weight: 1}}, x)
}

// ReadingVariance is the same for the prediction of the reading in row r and column c of a sample.
func (m *Model) ReadingVariance(s *design.Sample, r, c int) (float64, error) {
	gradient, err := m.ReadingGradient(s, r, c)
	if err != nil {
		return 0, err
	}
	return m.variance(gradient, s.Nodes(r, c), s.Footprint(c))
}

// variance returns the variance of a sum over some nodes, which has the given gradient and footprint. With a
// discrepancy they are of one time.
func (m *Model) variance(gradient []float64, nodes []design.Node, footprint []float64) (float64, error) {
	if m.Forced == nil {
		return m.Estimate.Variance(gradient), nil
	}
	tau, err := m.elapsed(context.Background(), nodes[0].T)
	if err != nil {
		return 0, err
	}
	modes := make([]float64, m.Forced.Span.Len())
	for _, node := range nodes {
		kernel.Axpy(modes, node.Weight, m.Forced.Modes(node.X))
	}
	return m.Forced.Variance(tau, append(modes, gradient[m.Span.Columns.Width():]...), footprint)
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
	return variances, m.Forced.Variances(ctx, variances, *p, terms)
}

// SensorDrift returns the variance, in noise variances, that the drift of its sensor adds to a new reading. It is zero
// unless a discrepancy has left that out of both the field and the noise.
func (m *Model) SensorDrift() float64 {
	if m.Forced == nil || m.Forced.Network == nil || !m.Forced.Network.SensorErrors {
		return 0
	}
	return m.Forced.Network.Drift.Own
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
