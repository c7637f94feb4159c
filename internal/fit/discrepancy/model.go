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

// Model builds the model at the end of the search, and warns if it needed more modes than it could have.
func (f *Result) Model(ctx context.Context) (*fitted.Model, error) {
	p := f.last
	m, capped, err := p.model(ctx, p.x)
	if err != nil {
		return nil, err
	}
	if f.atLimit && (capped || f.gain > float64(p.k)) && 2*p.k < slices.Max(p.counts) {
		fate, remedy := "counts as noise", "That is as many as the operator, or the size of this record, allows."
		if m.Forced.Network != nil {
			fate = "follows no equation"
		}
		if p.k == p.maxModes() {
			remedy = "Raise MaxK to fit it."
		}
		m.Warn(fault.WarnCeiling, "The Discrepancy stopped at %d modes, and the field has finer detail, which %s. %s",
			m.Forced.Span.Len(), fate, remedy)
	}
	return m, measureFit(ctx, m, p.Data)
}

// Neighbour returns the model at another x, with the same modes and parts, from which intervals allow for the error of
// θ. It is nil if the last stage was not searched, or if the record is large: θ is then known far better than the
// forcing is, and each neighbour would double the work of every later call.
func (f *Result) Neighbour(ctx context.Context, x []float64) (*fitted.Model, error) {
	const (
		manyReadings = 1 << 12 // the most readings of a model that has neighbours
		farthest     = 1       // by Range.Distance; past this, a standard error misdescribes the likelihood
	)
	p := f.last
	if p.k != pointOf(f.minimum).k || p.Data.Rows > manyReadings {
		return nil, nil
	}
	x = slices.Clone(x)
	for j, r := range p.objective(0).Ranges {
		x[j] = r.Toward(p.x[j], x[j], farthest)
	}
	m, _, err := p.model(ctx, x)
	return m, err
}

// model returns the model of every reading at x, with the modes and the parts of the point. Its RSS is still that of
// the whitened problem, until measureFit. It also reports whether Shrink wanted more modes.
func (p *point) model(ctx context.Context, x []float64) (_ *fitted.Model, capped bool, err error) {
	p.Meter.Tick()
	theta, h := p.split(x)
	b, err := p.bindingAt(ctx, theta)
	if err != nil {
		return nil, false, err
	}

	// Filter the whole record, with the initial and the static amplitudes as coefficients.
	learned := forced.Learned{Step: b.step, Places: b.places}
	if learned.Network, err = p.network(ctx, b, h, p.present); err != nil {
		return nil, false, err
	}
	system := b.system(h, p.present)
	system.Columns, system.Local, system.Pool = b.columns, learned.Network.Terms(), p.Pool
	filter, err := system.Filter(ctx, b.Record)
	if err != nil {
		return nil, false, err
	}

	// Fit the coefficients to the whitened readings, and keep their prior for later updates.
	choice, err := b.shrink(ctx, filter)
	if err != nil {
		return nil, false, err
	}
	capped = slices.ContainsFunc(choice.Warnings, func(w fault.Warning) bool { return w.Kind == fault.WarnCeiling })
	choice.Selector, choice.Shrunk, choice.Warnings = "the likelihood of a discrepancy", true, nil
	learned.Precisions = make([]float64, system.Size())
	copy(learned.Precisions[:b.columns.Width()], choice.Precisions)
	learned.DOF = b.data.N - choice.Estimate.DOF
	learned.Noise = math.Sqrt(choice.Estimate.RSS / learned.DOF)

	// The smoother gets its own copy of the estimate, since measureFit changes the model's.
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
	return m, capped, setOffsets(ctx, m)
}

// sensorErrors returns the variances of the sensors' errors, in the units of the readings squared, or nil if the field
// has no such errors.
func sensorErrors(f *forced.Field) *design.ErrorSizes {
	n, unit := f.Network, f.Noise*f.Noise
	if n == nil || !n.SensorErrors || !fault.Positive(unit) {
		return nil
	}
	return &design.ErrorSizes{White: unit, Constant: unit * n.Constant.Own, Drift: unit * n.Drift.Own, Memory: n.Memory}
}

// setOffsets sets the value and the standard error of each offset of a model, if it has any.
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

// measureFit completes a new model from its residuals. It sets the plain RSS, the effective number of coefficients
// N − RSS/σ², and the share of the signal that the equation explains.
func measureFit(ctx context.Context, m *fitted.Model, data *design.Sample) error {
	residuals, err := m.Residuals(ctx, data)
	if err != nil {
		return err
	}
	// Sum the squares of the residuals, and of the readings about their mean by Welford's method.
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
	squares, err := f.ForcedSquares(ctx)
	if err != nil {
		return err
	}
	if f.Explained = 1; squares > 0 {
		f.Explained = 1 - min(squares/max(total-rss, 0), 1)
	}
	const leastLeft = 1 // degrees of freedom, so that there is still a noise level
	if left := rss / (f.Noise * f.Noise); left >= leastLeft && left <= m.N {
		m.Estimate.RSS, m.Estimate.DOF = rss, m.N-left
	}
	return nil
}
