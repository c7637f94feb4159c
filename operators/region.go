package operators

import (
	"math"

	"github.com/pestr/pestr/internal/base/fault"
)

// Region is a connected part of the plane. [Polygon], [Ellipse] and [Perforated]
// are regions, and any outline of smooth curves can be one.
type Region interface {
	// Outline returns the loop around the outside, and then one around each
	// hole. In a loop each edge starts where the last one ended. Loops may run
	// in either direction, and must not cross or touch.
	Outline() [][]Curve
}

// Curve is a smooth edge: it returns the point at s, for s from 0 to 1.
type Curve func(s float64) [2]float64

// Polygon is the region inside its vertices, which may run in either direction.
// Edge i leads from vertex i to the next. Vertices may be repeated or collinear,
// and the last may equal the first.
type Polygon struct{ Vertices [][2]float64 }

// Outline returns one edge for each vertex.
func (p Polygon) Outline() [][]Curve {
	edges := make([]Curve, len(p.Vertices))
	for i, a := range p.Vertices {
		b := p.Vertices[(i+1)%len(p.Vertices)]
		edges[i] = func(s float64) [2]float64 {
			if s == 1 {
				return b
			}
			return [2]float64{a[0] + s*(b[0]-a[0]), a[1] + s*(b[1]-a[1])}
		}
	}
	return [][]Curve{edges}
}

// Ellipse is the region inside an ellipse with semi-axes A along x and B along y.
type Ellipse struct {
	Center [2]float64
	A, B   float64
}

// Outline returns a single edge, or none unless both semi-axes are positive.
func (e Ellipse) Outline() [][]Curve {
	if !(e.A > 0 && e.B > 0) {
		return [][]Curve{nil}
	}
	return [][]Curve{{func(s float64) [2]float64 {
		sin, cos := math.Sincos(2 * math.Pi * s)
		return [2]float64{e.Center[0] + e.A*cos, e.Center[1] + e.B*sin}
	}}}
}

// Perforated is a region with holes cut out of it.
type Perforated struct {
	Outer Region
	Holes []Region
}

// Outline returns the loops of Outer, and then those of each hole.
func (p Perforated) Outline() (loops [][]Curve) {
	for _, r := range append([]Region{p.Outer}, p.Holes...) {
		if fault.IsNil(r) {
			loops = append(loops, nil)
		} else {
			loops = append(loops, r.Outline()...)
		}
	}
	return loops
}
