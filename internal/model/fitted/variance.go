package fitted

import (
	"context"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Forcing returns the estimated forcing of a discrepancy at one place and time, or zero if the model has none.
func (m *Model) Forcing(x []float64, t float64) (float64, error) {
	tau, err := m.checkPoint(x, t)
	if err != nil || m.Forced == nil {
		return 0, err
	}
	forcing, err := m.Forced.Forcing(x, tau)
	if rate := m.Evolution.Rate; rate != nil { // convert from the clock's time to real time
		forcing *= rate(t)
	}
	return forcing, err
}

// Variance returns the variance of At, in units of the noise variance. It takes any calibrated parameters as known.
func (m *Model) Variance(x []float64, t float64) (float64, error) {
	gradient, err := m.Gradient(x, t)
	if err != nil {
		return 0, err
	}
	return m.variance(gradient, []design.Node{{X: x, T: t, Weight: 1}}, x)
}

// ReadingVariance returns the variance of the prediction of the reading in row r and column c of a sample, in the units
// of Variance.
func (m *Model) ReadingVariance(s *design.Sample, r, c int) (float64, error) {
	gradient, err := m.ReadingGradient(s, r, c)
	if err != nil {
		return 0, err
	}
	return m.variance(gradient, s.Nodes(r, c), s.Footprint(c))
}

// variance returns the variance of a weighted sum of the field over some nodes, given the sum's gradient by the
// coefficients and its footprint. With a discrepancy, the nodes must all have the same time.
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

// Variances returns the variance of each prediction on a sample, in units of the noise variance and before any
// exposure. It is zero outside the domain.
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

// SensorDrift returns the variance that the drift of a sensor adds to a new reading, in units of the noise variance. It
// is zero unless a discrepancy counts that drift as neither field nor white noise.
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

// Draws visits n random models, from the normal distribution whose mean is At and whose variance is Noise²·Variance.
func (m *Model) Draws(ctx context.Context, n int, rng *rand.Rand, visit func(*Model) error) error {
	if m.Forced != nil {
		return m.Forced.Draws(ctx, n, m.Noise(), rng.Uint64(), func(d *kalman.Draw) error {
			drawn := m.WithCoefficients(d.Coef[:len(m.Estimate.Coef)])
			drawn.Forced = m.Forced.Drawn(d)
			return visit(drawn)
		})
	}
	for range n {
		coef := m.Estimate.Deviation(rng.NormFloat64)
		floats.Scale(m.Noise(), coef)
		floats.Add(coef, m.Estimate.Coef)
		if err := visit(m.WithCoefficients(coef)); err != nil {
			return err
		}
	}
	return nil
}
