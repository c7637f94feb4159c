package calib

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// The fit changes by 1 along one axis and by x along the other, and the residuals of block g of time are the line
// a[g] + b[g]·x. Every frame has the same sites, so without one block the least-squares move is the mean of (a, b)
// over the others, weighted by their precisions.
func TestLeavingABlockOutGivesTheMeanOfTheRest(t *testing.T) {
	const sites, times, blocks = 20, 12, 4
	a, b, precision := []float64{1, -2, 4, 0.5}, []float64{3, 0, -1, 7}, []float64{1, 2, 0.5, 4}
	g := grouping{count: blocks, of: func(r, _ int) int { return r * blocks / times }}
	l := linearization{data: rod.Read(rod.Field(0), sites, times, 0), changes: make([][]float64, 2)}
	for r := range times {
		for c, x := range l.data.Sites.Data {
			block := g.of(r, c)
			root := math.Sqrt(precision[block])
			l.changes[0], l.changes[1] = append(l.changes[0], root), append(l.changes[1], root*x)
			l.residuals = append(l.residuals, root*(a[block]+b[block]*x))
		}
		l.data.U().Set(r, 7, math.NaN()) // a dead sensor
	}
	moves := testkit.Must(leaveOut(t.Context(), l.groupStats(g)))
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
