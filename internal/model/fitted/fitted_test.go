package fitted

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

const d = 0.1

// model returns one of the rod with a static field, from n readings that start after the lag.
func model(t *testing.T, n, lag float64) *Model {
	op := rod.Operator(d)
	span := testkit.Must(modal.NewSpectrum(t.Context(), op, 2, true)).Head(2)
	choice := &choose.Choice{Span: span, Estimate: &lsq.Estimate{Coef: []float64{1, 2, 3, 4}, RSS: 24, DOF: 4}}
	evolution := testkit.Must(evolve.New(t.Context(), evolve.Equation{Operator: op}, 10, 11))
	record := choose.Record{N: n, Lag: lag, Covariates: []string{"humidity"}}
	return testkit.Must(New(choice, evolution, Provenance{Record: record, N: n}))
}

func TestPredictionsSumTheModesTheStaticFieldAndTheCovariates(t *testing.T) {
	const x = 0.2
	m := model(t, 10, 0)
	want := rod.Field(d, 1, 2)(x, 0.5) + 3*rod.Cosine(1, x)
	assert.InDelta(t, want, testkit.Must(m.At([]float64{x}, 10.5)), 1e-14)
	assert.InDelta(t, 3*rod.Cosine(1, x), testkit.Must(m.Static([]float64{x})), 1e-14)
	assert.Equal(t, []float64{1, 2}, m.Coefficients())
	assert.Equal(t, 2.0, m.Noise())

	at := &design.Sample{Sites: kernel.Wrap([]float64{x, 7}, 2, 1), T: []float64{10.5}}
	at = at.WithU(kernel.Wrap([]float64{0, math.NaN()}, 1, 2)).WithCovariate(
		"humidity", kernel.Wrap([]float64{5, 5}, 1, 2))
	assert.InDeltaSlice(t, []float64{-want - 4*5, math.NaN()}, testkit.Must(m.Residuals(t.Context(), at)).Data, 1e-14)
}

func TestWarningsNeedCause(t *testing.T) {
	kinds := func(m *Model) (kinds []string) {
		for _, w := range m.Warnings {
			kinds = append(kinds, w.Kind)
		}
		return kinds
	}
	thousandth := math.Log(1000) / (d * math.Pi * math.Pi)
	assert.Empty(t, kinds(model(t, 10, 0.99*thousandth)))
	assert.Equal(t, []string{fault.WarnExtrapolation}, kinds(model(t, 10, 1.01*thousandth)))
	assert.Equal(t, []string{fault.WarnSaturated}, kinds(model(t, 4, 0)))
}
