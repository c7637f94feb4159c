package noise

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
)

// Leveled is a law under which each of several coupled fields has a noise level of its own, since each has its own
// units. The levels are those of restricted maximum likelihood, by fixed-point iteration: the variance of a field is
// Σr²/(n − Σh) over its n readings, with the residuals r and the leverages h.
type Leveled struct {
	Law
	Levels []float64 // each field's standard deviation, over that of the first field that is read
}

// Weigh implements Law. It sets Levels.
func (l *Leveled) Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error) {
	const (
		maxRounds = 8    // two to four are usual
		settled   = 0.05 // the change in the log of a level that ends the iteration; so small an error is harmless
	)
	spreads := fieldSpreads(data)
	read := indices.Where(data.Fields, func(f int) bool { return spreads[f] > 0 })
	if len(read) < 2 {
		return l.Law.Weigh(ctx, data, pilot)
	}
	deviations := slices.Clone(spreads) // a start that is independent of the units of each field
	for round := 1; ; round++ {
		l.Levels = slices.Repeat([]float64{1}, data.Fields)
		for _, f := range read {
			l.Levels[f] = deviations[f] / deviations[read[0]]
		}
		leveled := data.WithLevels(l.Levels)
		weighed, err := l.Law.Weigh(ctx, leveled, pilot)
		if err != nil || round == maxRounds {
			return weighed, err
		}
		m, err := pilot.Fit(weighed, pilot.Selector)
		if err != nil {
			return nil, err
		}
		if m.DOF() < 1 { // nothing is left to measure any noise
			return weighed, nil
		}
		if deviations, err = l.noiseDeviations(ctx, m, leveled, weighed); err != nil {
			return nil, err
		}
		floorDeviations(deviations, spreads)
		moved := func(f int) bool { return math.Abs(math.Log(deviations[f]/deviations[read[0]]/l.Levels[f])) > settled }
		if !slices.ContainsFunc(read, moved) {
			return weighed, nil
		}
	}
}

// fieldSpreads returns a robust standard deviation of each field's readings about their median. For a constant field it
// returns the absolute value, or 1 if that is zero. It returns 0 only for a field that has no readings.
func fieldSpreads(data *design.Sample) []float64 {
	values := make([][]float64, data.Fields)
	for r, c := range data.Readings() {
		values[data.Field(c)] = append(values[data.Field(c)], data.U().At(r, c))
	}
	spreads := make([]float64, data.Fields)
	for f, own := range values {
		if own != nil {
			median := robust.Median(own)
			floats.AddConst(-median, own)
			spreads[f] = cmp.Or(robust.Scale(own), kernel.MaxAbs(own), math.Abs(median), 1)
		}
	}
	return spreads
}

// noiseDeviations returns the standard deviation of each field's noise, from the residuals of m. data is the sample
// with the current Levels, and weighed is what the inner law made of it, to which m was fitted.
func (l *Leveled) noiseDeviations(
	ctx context.Context, m *fitted.Model, data, weighed *design.Sample,
) ([]float64, error) {
	residuals, err := residual.Standardized(ctx, m, data)
	if err != nil {
		return nil, err
	}
	variances, err := m.Variances(ctx, data)
	if err != nil {
		return nil, err
	}
	byField, dof := make([][]float64, data.Fields), make([]float64, data.Fields)
	for r, c := range data.Readings() {
		f := data.Field(c)
		byField[f] = append(byField[f], residuals.At(r, c))
		if dof[f]++; weighed.Present(r, c) {
			dof[f] -= min(data.InverseVariance(r, c)*variances.At(r, c), 1) // the leverage
		}
	}
	deviations := make([]float64, data.Fields)
	for f, own := range byField {
		if own == nil {
			continue
		}
		squares := kernel.Dot(own, own)
		// The discounted readings count too, or a level that is too low would confirm itself.
		if l.Law == (Robust{}) {
			squares = float64(len(own)) * math.Pow(robust.Scale(own), 2)
		}
		// Take a weighted geometric mean of the field's own estimate and the pooled one. A field that the fit all but
		// interpolates has no degrees of freedom, says nothing of its noise, and so keeps its level.
		trust := dof[f] / (dof[f] + 1)
		deviations[f] = l.Levels[f] * math.Pow(squares/dof[f], trust/2) * math.Pow(m.Noise(), 1-trust)
	}
	return deviations, nil
}

// floorDeviations raises the noise deviation of any field that is fitted almost exactly. Its weights would otherwise be
// so large that the other fields were lost to rounding.
func floorDeviations(deviations, spreads []float64) {
	const widest = 1e5 // the most by which the fields' signal-to-noise ratios may differ
	noisiest := 0.0
	for f, spread := range spreads {
		if spread > 0 {
			noisiest = max(noisiest, deviations[f]/spread)
		}
	}
	for f, spread := range spreads {
		deviations[f] = max(deviations[f], spread*cmp.Or(noisiest, 1)/widest)
	}
}

// Finish implements Law.
func (l *Leveled) Finish(ctx context.Context, m *fitted.Model, data, weighed *design.Sample) (*fitted.Model, error) {
	m.Levels = l.Levels
	return l.Law.Finish(ctx, m, data, weighed)
}

// Reweigh implements Law.
func (l *Leveled) Reweigh(ctx context.Context, m *fitted.Model, data *design.Sample) (*design.Sample, error) {
	return l.Law.Reweigh(ctx, m, m.ApplyLevels(data))
}
