package geometry

import (
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

// Patch is a triangle whose sides may be curved. Its points are named by the last
// two of their barycentric coordinates.
type Patch struct {
	Vertices [3]r2.Vec
	Sides    [3]*Arc // from vertex i to the next; nil is straight, and inside the region
}

// Sag bounds how far the patch reaches past its triangle.
func (p *Patch) Sag() (sag float64) {
	for _, a := range p.Sides {
		if a != nil {
			sag = max(sag, a.sag)
		}
	}
	return sag
}

// Map returns a point, and its derivatives by each of its two names. It blends the
// bulge b(s) of the side from vertex i to j into the triangle as wᵢwⱼ·b(s)/(s(1 − s)),
// with s = (1 + wⱼ − wᵢ)/2, which vanishes on the other two sides.
func (p *Patch) Map(b r2.Vec) (x, first, second r2.Vec) {
	const inset = 1e-7 // keeps the quotient clear of 0/0 at a vertex
	w := [3]float64{1 - b.X - b.Y, b.X, b.Y}
	partial := p.Vertices // of the point, by each w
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
	const least = 0.25 // of the Jacobian of the triangle
	if p.Sag() == 0 {
		return false
	}
	straight := LeftOf(p.Vertices[0], p.Vertices[1], p.Vertices[2])
	return slices.ContainsFunc([]r2.Vec{{}, {X: 1}, {Y: 1}, {X: 0.5}, {Y: 0.5}, {X: 0.5, Y: 0.5}}, func(b r2.Vec) bool {
		_, first, second := p.Map(b)
		return r2.Cross(first, second) < least*straight
	})
}
