package fem

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/spatial/r3"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

// The point of a cube that is nearest to x is x with each coordinate clamped.
func TestTheNearestPointOfACube(t *testing.T) {
	for dim := 1; dim <= 3; dim++ {
		mesh := cube(dim, []int{1: 20, 2: 5, 3: 3}[dim])
		locator := newLocator(mesh)
		rapid.Check(t, func(t *rapid.T) {
			rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
			for range 10 {
				var x, clamped [3]float64
				for a := range x {
					if x[a] = 1.6*rng.Float64() - 0.3; a < dim {
						clamped[a] = min(max(x[a], 0), 1)
					}
				}
				at, want := r3.Vec{X: x[0], Y: x[1], Z: x[2]}, r3.Vec{X: clamped[0], Y: clamped[1], Z: clamped[2]}
				distance := r3.Norm(r3.Sub(at, want))

				h := locator.nearest(at, distance+1e-9)
				if !assert.GreaterOrEqual(t, h.cell, 0) {
					return
				}
				var got r3.Vec
				for i, v := range mesh.Cells[h.cell] {
					assert.GreaterOrEqual(t, h.point[i], 0.0)
					got = r3.Add(got, r3.Scale(h.point[i], mesh.Nodes[v]))
				}
				assert.InDelta(t, 0, r3.Norm(r3.Sub(got, want)), 1e-12)
				if distance > 0 {
					assert.Equal(t, -1, locator.nearest(at, 0.999*distance).cell)
				}
			}
		})
	}
}
