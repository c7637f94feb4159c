package design_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
)

// generalized is the slow twin of SiteErrors: it forms the covariance C of each site's readings, and sums
// [Z U]ᵀC⁻¹[Z U] and log det C, less that of the weights.
func generalized(points *design.Sample, places int, columns modal.Columns, e design.ErrorSizes) (*mat.Dense, float64) {
	k, logDet := columns.Width(), 0.0
	sum := mat.NewDense(k+1, k+1, nil)
	for place := range places {
		own := indices.Where(len(points.T), func(i int) bool { return i%places == place && points.Present(0, i) })
		if own == nil {
			continue
		}
		terms, covariance, weight := mat.NewDense(len(own), k+1, nil), mat.NewSymDense(len(own), nil), points.Weight(0, place)
		for a, i := range own {
			terms.SetRow(a, append(row(points, columns, i), points.U().At(0, i)))
			for b, j := range own {
				c := e.Constant + e.Drift*math.Exp(-math.Abs(points.T[i]-points.T[j])/e.Memory)
				if a == b {
					c += e.White
				}
				covariance.SetSym(a, b, c/weight)
			}
		}
		var (
			factor          mat.Cholesky
			solved, product mat.Dense
		)
		factor.Factorize(covariance)
		_ = factor.SolveTo(&solved, terms) // the covariance is far from singular
		product.Mul(terms.T(), &solved)
		sum.Add(sum, &product)
		logDet += factor.LogDet() + float64(len(own))*math.Log(weight)
	}
	return sum, logDet
}

func TestSiteErrorsAreGeneralizedLeastSquaresInEveryLayout(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		samples, modes := layouts(rt), square(2)
		if rapid.Bool().Draw(rt, "evolving") {
			modes = evolving(modes)
		}
		size := rapid.SampledFrom([]float64{0, 0.3, 20})
		sizes := design.ErrorSizes{White: 0.7, Constant: size.Draw(rt, "constant"), Drift: size.Draw(rt, "drift"), Memory: 0.4}
		places, points := samples[0].Places(), samples[2]
		if rapid.Bool().Draw(rt, "weighted") {
			precision := testkit.Fill(places, testkit.Rand(1).ExpFloat64)
			floats.AddConst(0.1, precision)
			samples[1].Precision = kernel.Wrap(precision, 1, places)
			points.Precision = kernel.Wrap(slices.Repeat(precision, len(samples[1].T)), 1, len(points.T))
			samples = samples[1:] // a grid has no weights
		}
		columns := modal.NewColumns(modes, func(mode int) bool { return mode > 2 })
		k := columns.Width()
		want, logDet := generalized(points, places, columns, sizes)
		for _, s := range samples {
			errors := &design.SiteErrors{ErrorSizes: sizes, Histories: s.Histories()}
			p := design.LeastSquares{Sample: s.WithErrors(errors), Columns: columns, Scale: 1}
			for _, stats := range []*lsq.Stats{testkit.Must(p.Stats(t.Context(), nil)), testkit.Must(p.QR(t.Context())).Stats()} {
				require.InDeltaSlice(rt, want.RawRowView(k)[:k], stats.Cross.Row(0), 1e-9)
				require.InDelta(rt, want.At(k, k), stats.Values.At(0, 0), 1e-9)
				for n := range k * k {
					require.InDelta(rt, want.At(n/k, n%k), stats.Gram.At(n/k, n%k), 1e-9)
				}
			}
			innovations := errors.Whiten(s.U())
			require.InDelta(rt, want.At(k, k), floats.Dot(innovations, innovations), 1e-9)
			require.InDelta(rt, logDet, errors.LogDet(), 1e-9)
		}
	})
}
