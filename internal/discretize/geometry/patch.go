package geometry

import (
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

// Patch is a triangle whose sides may be curved. A point in it has the barycentric coordinates (w₀, w₁, w₂), and its
// reference coordinates are (w₁, w₂).
type Patch struct {
	Vertices [3]r2.Vec
	Sides    [3]*Arc // side i leads from vertex i to the next; nil means a straight side
}

// verticesAndMidpoints holds the reference coordinates of a patch's vertices, and of the middle of each side.
var verticesAndMidpoints = []r2.Vec{{}, {X: 1}, {Y: 1}, {X: 0.5}, {Y: 0.5}, {X: 0.5, Y: 0.5}}

// Sag bounds the distance of the patch's sides from their chords.
func (p *Patch) Sag() (sag float64) {
	for _, a := range p.Sides {
		if a != nil {
			sag = max(sag, a.sag)
		}
	}
	return sag
}

// Map returns the point x with the reference coordinates b, and ∂x/∂w₁ and ∂x/∂w₂. The map is the affine one plus a
// blending term for each curved side. For the side from vertex i to j, with the bulge β(s), that term is
//
//	wᵢwⱼ·β(s)/(s(1 − s)),   s = (1 + wⱼ − wᵢ)/2,
//
// which is β on that side and vanishes on the other two.
func (p *Patch) Map(b r2.Vec) (x, first, second r2.Vec) {
	const inset = 1e-7 // keeps the quotient clear of 0/0 at a vertex
	w := [3]float64{1 - b.X - b.Y, b.X, b.Y}
	partial := p.Vertices // ∂x/∂wᵢ, as if the three w were independent
	for i, v := range p.Vertices {
		x = Along(x, w[i], v)
	}
	for i, a := range p.Sides {
		if a == nil || a.Straight() {
			continue
		}
		j := (i + 1) % 3
		s := min(max((1+w[j]-w[i])/2, inset), 1-inset)
		h := 1 / (s * (1 - s))
		bulge := r2.Scale(h, a.bulge.at(s))
		slope := r2.Scale(h*w[i]*w[j]/2, r2.Sub(a.slope.at(s), r2.Scale(1-2*s, bulge)))
		x = Along(x, w[i]*w[j], bulge)
		partial[i] = r2.Add(partial[i], r2.Sub(r2.Scale(w[j], bulge), slope))
		partial[j] = r2.Add(partial[j], r2.Add(r2.Scale(w[i], bulge), slope))
	}
	return x, r2.Sub(partial[1], partial[0]), r2.Sub(partial[2], partial[0])
}

// Folds reports whether a side of an anticlockwise patch bulges so far inward that its
// map is, or is nearly, not one to one.
func (p *Patch) Folds() bool {
	const least = 0.25 // the smallest Jacobian, as a fraction of the straight triangle's
	if p.Sag() == 0 {
		return false
	}

	// Test the Jacobian at the vertices and at the middle of each side.
	straight := LeftOf(p.Vertices[0], p.Vertices[1], p.Vertices[2])
	return slices.ContainsFunc(verticesAndMidpoints, func(b r2.Vec) bool {
		_, first, second := p.Map(b)
		return r2.Cross(first, second) < least*straight
	})
}
