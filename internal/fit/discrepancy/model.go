package discrepancy

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Model returns the one that was found.
func (f *Found) Model() (*fitted.Model, error) {
	s := f.last
	m, err := s.model()
	if err != nil {
		return nil, err
	}
	if f.crowded {
		remedy := "That is as many as the operator, or the size of this record, allows."
		if s.k == s.most() {
			remedy = "Raise MaxK to fit it."
		}
		m.Warn(fault.WarnCeiling, "The Discrepancy stopped at %d modes, and the field has finer detail, "+
			"which counts as noise. %s", m.Forced.Span.Len(), remedy)
	}
	return m, measure(s.ctx, m, s.Data)
}

// model returns that of a stage after refit. Its RSS is still that of the whitened problem.
func (s *stage) model() (*fitted.Model, error) {
	b, data, choice := s.binding, s.binding.data, *s.choice
	_, h := s.split(s.x)
	estimate := choice.Estimate
	learned := forced.Learned{Step: b.step, Places: b.places, Precisions: b.precisions(s.prior, h)}
	learned.DOF = data.N + float64(s.filter.Sites) - estimate.DOF
	learned.Noise = math.Sqrt(estimate.RSS / learned.DOF)
	field, err := forced.New(s.filter, estimate, b.span, b.readings.Evolution, learned)
	if err != nil {
		return nil, err
	}
	choice.Selector, choice.Shrunk, choice.Warnings = "the likelihood of a discrepancy", true, nil
	choice.Estimate = withoutOffsets(field, data.N-learned.DOF, estimate.RSS)
	m, err := fitted.New(&choice, b.readings.Evolution, fitted.Provenance{
		Record:     b.readings.Record(),
		N:          data.N,
		OddWeights: data.OddWeights,
		Probe:      fitted.Probe(data),
		Pool:       s.Pool,
	})
	if err != nil {
		return nil, err
	}
	m.Forced = field
	for site := range s.filter.Sites {
		m.Offsets = append(m.Offsets, fitted.NewOffset(data, slices.Index(data.Offsets.Site, site)))
	}
	setOffsets(m)
	return m, nil
}

// withoutOffsets returns the estimate of a field's other coefficients.
func withoutOffsets(f *forced.Field, dof, rss float64) *lsq.Estimate {
	e := *f.Estimate
	e.Coef, e.DOF, e.RSS = e.Coef[:f.Size()-f.Sites], dof, rss
	if e.Extra.Rows > 0 {
		e.Extra = e.Extra.ColRange(0, len(e.Coef)).Clone()
	}
	return &e
}

// setOffsets gives those of a model their values and errors.
func setOffsets(m *fitted.Model) {
	f := m.Forced
	variances := f.Estimate.Variances()
	for site := range m.Offsets {
		j := f.Size() - f.Sites + site
		m.Offsets[site].Value, m.Offsets[site].StdErr = f.Estimate.Coef[j], f.Noise*math.Sqrt(variances[j])
	}
}

// measure gives a new model its true RSS, the effective coefficients that this and its noise
// imply, and the share of the signal that its equation explains.
func measure(ctx context.Context, m *fitted.Model, data *design.Sample) error {
	residuals, err := m.Residuals(ctx, data)
	if err != nil {
		return err
	}
	var rss, weights, mean, total float64
	for r, c := range data.Readings() {
		weight, u := data.Weight(r, c), data.U().At(r, c)
		rss += weight * math.Pow(residuals.At(r, c), 2)
		weights += weight
		deviation := u - mean
		mean += weight / weights * deviation
		total += weight * deviation * (u - mean)
	}
	f := m.Forced
	squares, err := f.Squares(ctx)
	if err != nil {
		return err
	}
	if f.Explained = 1; squares > 0 {
		f.Explained = 1 - min(squares/max(total-rss, 0), 1)
	}
	const leastLeft = 1 // so that there is still a noise level
	if left := rss / (f.Noise * f.Noise); left >= leastLeft && left <= m.N {
		m.Estimate.RSS, m.Estimate.DOF = rss, m.N-left
	}
	return nil
}
