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

// Leveled is a law under which the readings of each field have a level of noise of their own, since they have their
// own units. The levels are those of restricted maximum likelihood, by the usual fixed point: each variance is the
// field's sum of squares, over its readings less their leverages.
type Leveled struct {
	Law
	Levels []float64 // each field's standard deviation, over that of the first field that is read
}

// Weigh implements Law. It sets Levels.
func (l *Leveled) Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error) {
	const (
		maxRounds = 8
		settled   = 0.05 // in the log of a level; an error of that size costs θ no precision to speak of
	)
	spreads := fieldSpreads(data)
	read := indices.Where(data.Fields, func(f int) bool { return spreads[f] > 0 })
	if len(read) < 2 {
		return l.Law.Weigh(ctx, data, pilot)
	}
	deviations := slices.Clone(spreads) // so that a change of units changes nothing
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
		if deviations, err = l.measure(ctx, m, leveled, weighed); err != nil {
			return nil, err
		}
		keepComparable(deviations, spreads)
		moved := func(f int) bool { return math.Abs(math.Log(deviations[f]/deviations[read[0]]/l.Levels[f])) > settled }
		if !slices.ContainsFunc(read, moved) {
			return weighed, nil
		}
	}
}

// fieldSpreads returns the typical distance of each field's readings from their median. It is the size of a field that
// does not vary, and 0 for one that is not read.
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

// measure returns the standard deviation of each field's noise, about a model of the weighed readings.
func (l *Leveled) measure(ctx context.Context, m *fitted.Model, data, weighed *design.Sample) ([]float64, error) {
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
			dof[f] -= min(data.Sureness(r, c)*variances.At(r, c), 1) // the leverage
		}
	}
	deviations := make([]float64, data.Fields)
	for f, own := range byField {
		if own == nil {
			continue
		}
		squares := kernel.Dot(own, own)
		if l.Law == (Robust{}) { // the discounted readings count too, or a level that is too low would confirm itself
			squares = float64(len(own)) * math.Pow(robust.Scale(own), 2)
		}
		// A field that the fit all but interpolates says nothing of its noise, and keeps its level.
		trust := dof[f] / (dof[f] + 1)
		deviations[f] = l.Levels[f] * math.Pow(squares/dof[f], trust/2) * math.Pow(m.Noise(), 1-trust)
	}
	return deviations, nil
}

// keepComparable raises the deviations of fields that are fitted exactly, whose weights would leave the rest no digits.
func keepComparable(deviations, spreads []float64) {
	const widest = 1e5 // ratio between the fields' ratios of signal to noise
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
	return l.Law.Reweigh(ctx, m, m.Leveled(data))
}
