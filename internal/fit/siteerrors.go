package fit

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// WithSiteErrors returns the generalized least-squares problem in which the sites have the given errors. For nil it
// returns r.
func (r *Readings) WithSiteErrors(errors *design.SiteErrors) *Readings {
	if errors == nil {
		return r
	}
	return r.withData(r.Data().WithErrors(errors))
}

// restateNoise replaces the RSS of a model that was fitted to whitened readings by the RSS of its plain residuals. Its
// noise level is then the scatter of a whole reading. The covariance of an estimate is stored in units of the noise
// variance, so its square roots are rescaled to leave the standard errors unchanged.
func (r *Readings) restateNoise(ctx context.Context, m *fitted.Model) error {
	data := r.Data()
	rawResiduals, err := r.rawResiduals(ctx, m.Span, m.Estimate.Coef)
	if err != nil {
		return err
	}
	if offsets := m.OffsetsAt(data); offsets != nil {
		for row := range rawResiduals.Rows {
			floats.Sub(rawResiduals.Row(row), offsets)
		}
	}
	plain := *data
	plain.Errors, plain.Offsets = nil, nil
	residuals := plain.Whitened(rawResiduals)

	estimate, before := *m.Estimate, whitenedNoise(m, data)
	estimate.RSS = kernel.Dot(residuals, residuals)
	estimate.Root, estimate.Extra = estimate.Root.Clone(), estimate.Extra.Clone()
	m.Estimate = &estimate
	if ratio := before / m.Noise(); ratio > 0 && ratio < math.Inf(1) {
		floats.Scale(ratio, estimate.Root.Data)
		floats.Scale(ratio, estimate.Extra.Data)
	}
	return nil
}

// whitenedNoise returns the noise level of the least-squares problem that a model solves, which is whitened if the
// sites have errors. The model must not yet have been through restateNoise.
func whitenedNoise(m *fitted.Model, data *design.Sample) float64 {
	if data.Errors == nil {
		return m.Noise()
	}
	return math.Sqrt(m.Estimate.RSS / max(data.DegreesOfFreedom()-m.Estimate.DOF, 0))
}
