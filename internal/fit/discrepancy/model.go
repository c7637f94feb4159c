package discrepancy

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
)

// Model returns the model that was found.
func (f *Found) Model() (*fitted.Model, error) {
	p := f.last
	m, capped, err := p.model(p.x)
	if err != nil {
		return nil, err
	}
	if f.crowded && (capped || f.gain > float64(p.k)) && 2*p.k < slices.Max(p.counts) {
		fate, remedy := "counts as noise", "That is as many as the operator, or the size of this record, allows."
		if m.Forced.Network != nil {
			fate = "follows no equation"
		}
		if p.k == p.most() {
			remedy = "Raise MaxK to fit it."
		}
		m.Warn(fault.WarnCeiling, "The Discrepancy stopped at %d modes, and the field has finer detail, which %s. %s",
			m.Forced.Span.Len(), fate, remedy)
	}
	return m, measure(p.ctx, m, p.Data)
}

// Neighbour returns the model at another θ and sizes, with the same modes and parts. It is nil for a large record: θ is
// then known far better than the forcing is, and each neighbour would double the work of every later call.
func (f *Found) Neighbour(x []float64) (*fitted.Model, error) {
	const (
		manyReadings = 1 << 12
		farthest     = 1 // on the natural scale, past which a standard error does not describe the likelihood
	)
	p := f.last
	if p.k != pointOf(f.minimum).k || p.Data.Rows > manyReadings {
		return nil, nil
	}
	x = slices.Clone(x)
	for j, r := range p.search(0).Ranges {
		x[j] = r.Toward(p.x[j], x[j], farthest)
	}
	m, _, err := p.model(x)
	return m, err
}

// model returns the model of every reading, with the modes and the parts of the point. Its RSS is still that of the
// whitened problem. It also reports whether Shrink wanted more modes.
func (p *point) model(x []float64) (_ *fitted.Model, capped bool, err error) {
	p.Meter.Tick()
	theta, h := p.split(x)
	b, err := p.at(theta)
	if err != nil {
		return nil, false, err
	}
	learned := forced.Learned{Step: b.step, Places: b.places}
	if learned.Network, err = p.network(b, h, p.present); err != nil {
		return nil, false, err
	}
	system := b.system(h, p.present)
	system.Columns, system.Local, system.Pool = b.columns, learned.Network.Terms(), p.Pool
	filter, err := system.Filter(p.ctx, b.Record)
	if err != nil {
		return nil, false, err
	}
	choice, err := b.shrink(p.ctx, filter)
	if err != nil {
		return nil, false, err
	}
	capped = slices.ContainsFunc(choice.Warnings, func(w fault.Warning) bool { return w.Kind == fault.WarnCeiling })
	choice.Selector, choice.Shrunk, choice.Warnings = "the likelihood of a discrepancy", true, nil
	learned.Precisions = make([]float64, system.Size())
	copy(learned.Precisions[:b.columns.Width()], choice.Precisions)
	learned.DOF = b.data.N - choice.Estimate.DOF
	learned.Noise = math.Sqrt(choice.Estimate.RSS / learned.DOF)

	estimate := *choice.Estimate
	field, err := forced.New(filter, &estimate, b.span, b.readings.Evolution, learned)
	if err != nil {
		return nil, false, err
	}
	m, err := fitted.New(choice, b.readings.Evolution, fitted.Provenance{
		Record:     b.readings.Record(),
		N:          b.data.N,
		OddWeights: b.data.OddWeights,
		Probe:      fitted.Probe(b.data),
		Pool:       p.Pool,
	})
	if err != nil {
		return nil, false, err
	}
	rows, cols := b.data.Shape()
	m.Forced, m.Elements, m.Errors = field, rows*cols, sensorErrors(field)
	for site := 0; p.Offsets && site < p.sites.Sites; site++ {
		m.Offsets = append(m.Offsets, fitted.NewOffset(b.data, slices.Index(p.sites.Site, site)))
	}
	return m, capped, setOffsets(p.ctx, m)
}

// sensorErrors returns the sizes of the errors that the sensors of a field have, or nil if they have none.
func sensorErrors(f *forced.Field) *design.ErrorSizes {
	n, unit := f.Network, f.Noise*f.Noise
	if n == nil || !n.SensorErrors || !fault.Positive(unit) {
		return nil
	}
	return &design.ErrorSizes{White: unit, Constant: unit * n.Constant.Own, Drift: unit * n.Drift.Own, Memory: n.Memory}
}

// setOffsets gives any offsets of a model their values and errors.
func setOffsets(ctx context.Context, m *fitted.Model) error {
	if m.Offsets == nil {
		return nil
	}
	values, stdErrs, err := m.Forced.Offsets(ctx)
	for site := range values {
		m.Offsets[site].Value, m.Offsets[site].StdErr = values[site], stdErrs[site]
	}
	return err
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
