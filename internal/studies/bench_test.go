package studies_test

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func benchFit(b *testing.B, op pestr.Operator, selector pestr.Selector, data pestr.Data) {
	b.ReportAllocs()
	for b.Loop() {
		Must(pestr.Regressor{Operator: op, Select: selector}.Fit(Ctx, data))
	}
}

func BenchmarkPoints(b *testing.B) {
	benchFit(b, Laplacian(0.002, Unit, Unit), pestr.Fixed(200), RandomPoints(1e6))
}

func BenchmarkSeries(b *testing.B) {
	const sites, times = 20000, 500
	benchFit(b, Laplacian(0.002, Unit, Unit), pestr.Fixed(400), pestr.Series{
		Sites: RandomPoints(sites).X, T: Span(times, 0, 1), U: mat.NewDense(times, sites,
			testkit.Fill(times*sites, testkit.Rand(2).NormFloat64))})
}

func BenchmarkGrid(b *testing.B) {
	op := paper.Experiment.Operator()
	g := paper.Experiment.Sample(testkit.Rand(1))
	b.Run("Fixed380", func(b *testing.B) { benchFit(b, op, pestr.Fixed(380), g) })
	b.Run("BIC400", func(b *testing.B) { benchFit(b, op, pestr.BIC{MaxK: 400}, g) })
	b.Run("BIC", func(b *testing.B) { benchFit(b, op, nil, g) })
	b.Run("Fixed10000", func(b *testing.B) {
		slow := op
		slow.Diffusivity /= 10 // or the last modes would be gone by the first frame
		benchFit(b, slow, pestr.Fixed(10000), g)
	})
	b.Run("Predict", func(b *testing.B) {
		m := Fit(b, pestr.Regressor{Operator: op, Select: pestr.Fixed(380)}, g)
		for b.Loop() {
			Must(m.PredictAll(Ctx, g))
		}
	})
	for i := range g.U {
		if i%(256*256)%97 == 0 || i%10007 == 0 {
			g.U[i] = NaN
		}
	}
	b.Run("Masked", func(b *testing.B) { benchFit(b, op, pestr.Fixed(380), g) })
}

func BenchmarkCalibrateScale(b *testing.B) {
	op := paper.Experiment.Operator()
	g := paper.Experiment.Sample(testkit.Rand(1))
	b.Run("Fit", func(b *testing.B) { benchFit(b, op, nil, g) })
	op.Diffusivity *= 30
	b.Run("Calibrate", func(b *testing.B) {
		for b.Loop() {
			Must(pestr.Regressor{Operator: op}.CalibrateScale(Ctx, g))
		}
	})
}
