package calib

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// Past 2¹⁸ readings, the moves come from one pass. Here the fit changes by 1 along one axis and by x along the
// other, and the residuals of block g of time are the line a[g] + b[g]·x. Every frame has the same sites, so
// without one block the least-squares move is the mean of (a, b) over the others, weighted by their precisions.
func TestLeavingABlockOutOfManyReadingsGivesTheMeanOfTheRest(t *testing.T) {
	const sites, times, blocks = 520, 512, 4
	a, b, precision := []float64{1, -2, 4, 0.5}, []float64{3, 0, -1, 7}, []float64{1, 2, 0.5, 4}
	g := grouping{count: blocks, of: func(r, _ int) int { return r * blocks / times }}

	data := rod.Read(rod.Field(0), sites, times, 0)
	data.Precision = kernel.New(times, sites)
	level, slope := kernel.New(times, sites), kernel.New(times, sites)
	for r := range times {
		for c, x := range data.Sites.Data {
			block := g.of(r, c)
			level.Set(r, c, 1)
			slope.Set(r, c, x)
			data.U().Set(r, c, a[block]+b[block]*x)
			data.Precision.Set(r, c, precision[block])
		}
		data.U().Set(r, 7, math.NaN()) // a dead sensor
	}
	data = data.WithCovariate("a parameter", level).WithCovariate("a parameter", slope)
	require.NoError(t, data.Survey(t.Context(), parallel.Serial))

	moves := testkit.Must((&linearization{residuals: data, axes: 2}).leaveOut(t.Context(), g))
	for out := range blocks {
		var sumA, sumB, weight float64
		for block, w := range precision {
			if block != out {
				sumA, sumB, weight = sumA+w*a[block], sumB+w*b[block], weight+w
			}
		}
		assert.InDeltaSlice(t, []float64{sumA / weight, sumB / weight}, moves.RawRowView(out), 1e-9, "block %d", out)
	}
}
