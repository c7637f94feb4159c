package geometry

import (
	"context"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/spatial/r2"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A figure is a loop, with the area inside it and its corners.
type figure struct {
	loop    []Curve
	area    float64
	corners []Singularity
}

// star returns a polygon whose vertices lie at one of four radii, in either direction.
func star(rng *rand.Rand, centre r2.Vec, n int, least, most float64) (f figure) {
	turn := float64(1 - 2*rng.IntN(2))
	vertices := make([]r2.Vec, n)
	for i := range vertices {
		radius := least + (most-least)*float64(rng.IntN(4))/3
		vertices[i] = Along(centre, radius, Heading(turn*2*math.Pi*float64(i)/float64(n)))
		f.corners = append(f.corners, Singularity{At: vertices[i], Exponent: 0.6})
	}
	for i, a := range vertices {
		b := vertices[(i+1)%n]
		f.loop = append(f.loop, func(s float64) r2.Vec { return Between(a, b, s) })
		f.area += turn * r2.Cross(a, b) / 2
	}
	return f
}

func ellipse(centre r2.Vec, a, b float64) Curve {
	return func(s float64) r2.Vec {
		unit := Heading(2 * math.Pi * s)
		return r2.Add(centre, r2.Vec{X: a * unit.X, Y: b * unit.Y})
	}
}

// The area has a closed form, and by Gauss's theorem is also ½∮x·n.
func TestQuadratureOfStarsWithHoles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
		outer := star(rng, r2.Vec{}, rapid.IntRange(8, 30).Draw(t, "vertices"), 0.35, 0.5)
		outline := [][]Curve{outer.loop}
		area := outer.area
		singular := outer.corners
		for i := range rapid.IntRange(0, 4).Draw(t, "holes") {
			centre := r2.Scale(0.2, Heading(float64(i)*math.Pi/2))
			a, b := 0.02+0.1*rng.Float64(), 0.02+0.1*rng.Float64()
			hole := star(rng, centre, 3+rng.IntN(5), a/2, a)
			if rng.IntN(2) == 0 {
				hole.loop, hole.area = []Curve{ellipse(centre, a, b)}, math.Pi*a*b
			}
			outline = append(outline, hole.loop)
			singular = append(singular, hole.corners...)
			area -= hole.area
		}
		shape, err := NewShape(outline, 2e-15)
		require.NoError(t, err)
		size := rapid.SampledFrom([]float64{0.07, 0.4}).Draw(t, "size")
		mesh, err := shape.Triangulate(context.Background(), func(r2.Vec) float64 { return size })
		require.NoError(t, err)
		var inner, edge float64
		for i := range mesh.Triangles {
			cell := mesh.Cell(i, 8, 1, singular)
			for q, w := range cell.Weights {
				inner += w
				if q%7 == 0 && (w <= 0 || !shape.Contains(cell.Nodes[q])) {
					t.Fatalf("node %v, of weight %g, is not inside", cell.Nodes[q], w)
				}
			}
			for q, s := range cell.Sides {
				edge += s.Weight * r2.Dot(s.At, s.Normal) / 2
				if q == 9 {
					require.True(t, shape.Contains(s.At))
					require.True(t, shape.Contains(Along(s.At, -1e-8, s.Normal)))
					require.False(t, shape.Contains(Along(s.At, 1e-8, s.Normal)))
				}
			}
		}
		require.InEpsilonSlice(t, []float64{area, area}, []float64{inner, edge}, 1e-9)
	})
}
