package fit

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Under returns the problem of the same readings with errors of their sites. For nil it returns r.
func (r *Readings) Under(errors *design.SiteErrors) *Readings {
	if errors == nil {
		return r
	}
	return r.of(r.Data().WithErrors(errors))
}

// restateNoise gives a model that was fitted to whitened readings the RSS of its plain residuals, and so the noise
// level of a whole reading. Its covariance is in units of that level, and is rescaled to stay what it is.
func (r *Readings) restateNoise(ctx context.Context, m *fitted.Model) error {
	data := r.Data()
	misses, err := r.misses(ctx, m.Span, m.Estimate.Coef)
	if err != nil {
		return err
	}
	if offsets := m.OffsetsAt(data); offsets != nil {
		for row := range misses.Rows {
			floats.Sub(misses.Row(row), offsets)
		}
	}
	plain := *data
	plain.Errors, plain.Offsets = nil, nil
	residuals := plain.Weighed(misses)

	estimate, before := *m.Estimate, whitenedNoise(m, data)
	estimate.RSS, estimate.Root, estimate.Extra = kernel.Dot(residuals, residuals), estimate.Root.Clone(), estimate.Extra.Clone()
	m.Estimate = &estimate
	if ratio := before / m.Noise(); ratio > 0 && ratio < math.Inf(1) {
		floats.Scale(ratio, estimate.Root.Data)
		floats.Scale(ratio, estimate.Extra.Data)
	}
	return nil
}

// whitenedNoise returns the noise level of a new model in the least-squares problem that it solves.
func whitenedNoise(m *fitted.Model, data *design.Sample) float64 {
	if data.Errors == nil {
		return m.Noise()
	}
	return math.Sqrt(m.Estimate.RSS / max(data.Independent()-m.Estimate.DOF, 0))
}
