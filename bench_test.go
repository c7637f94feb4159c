package pestr_test

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
)

func benchFit(b *testing.B, op pestr.Operator, selector pestr.Selector, data pestr.Data) {
	b.ReportAllocs()
	for b.Loop() {
		must(pestr.Regressor{Operator: op, Select: selector}.Fit(bg, data))
	}
}

func randomPoints(n int) pestr.Points {
	rng := testkit.Rand(1)
	return pestr.Points{X: mat.NewDense(n, 2, testkit.Fill(2*n, rng.Float64)),
		T: testkit.Fill(n, rng.Float64), U: testkit.Fill(n, rng.NormFloat64)}
}

func BenchmarkPoints(b *testing.B) {
	benchFit(b, laplacian(0.002, unit, unit), pestr.Fixed(200), randomPoints(1e6))
}

func BenchmarkSeries(b *testing.B) {
	const sites, times = 20000, 500
	benchFit(b, laplacian(0.002, unit, unit), pestr.Fixed(400), pestr.Series{
		Sites: randomPoints(sites).X, T: span(times, 0, 1), U: mat.NewDense(times, sites,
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
		m := fit(b, pestr.Regressor{Operator: op, Select: pestr.Fixed(380)}, g)
		for b.Loop() {
			must(m.PredictAll(bg, g))
		}
	})
	for i := range g.U {
		if i%(256*256)%97 == 0 || i%10007 == 0 {
			g.U[i] = nan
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
			must(pestr.Regressor{Operator: op}.CalibrateScale(bg, g))
		}
	})
}
