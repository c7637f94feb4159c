package expint

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

func TestALadderIsTheExponential(t *testing.T) {
	const n = 12
	a := kernel.Wrap(testkit.Fill(n*n, testkit.Rand(1).NormFloat64), n, n)
	a.Set(0, 0, -1e3)
	ladder := NewExponential(a)
	for _, time := range []float64{0, 1e-9, 0.0371, 1.9} {
		var want, scaled mat.Dense
		scaled.Scale(time, a.Dense())
		want.Exp(&scaled)
		for _, rows := range []int{1, n} {
			got, transposed := kernel.Identity(n).RowRange(0, rows), kernel.Identity(n).RowRange(0, rows)
			ladder.Advance(got, time)
			ladder.AdvanceTransposed(transposed, time)
			assert.True(t, mat.EqualApprox(want.Slice(0, rows, 0, n), got.Dense(), 1e-9))
			assert.True(t, mat.EqualApprox(want.Slice(0, n, 0, rows).T(), transposed.Dense(), 1e-9))
		}
	}
}

func TestSlowModesKeepTheirDigitsBesideStiffOnes(t *testing.T) {
	a := kernel.Wrap([]float64{1, 1}, 1, 2)
	NewExponential(Generator([]float64{1, 1e13}, kernel.Mat{}, 1)).Advance(a, 0.7)
	assert.InDeltaSlice(t, []float64{math.Exp(-0.7), 0}, a.Data, 1e-14)
}
