package geometry

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/indices"
)

// A Material is the coefficients at a point: the diffusivities Dxx, Dxy and Dyy, and then the decay c. It holds a NaN
// where they are not defined.
type Material [4]float64

// difference returns the largest relative change of a coefficient between two materials. A diffusivity is relative to
// the smaller trace of D, and the decay to that trace plus the sizes of both decays.
func (a Material) difference(b Material) (change float64) {
	size := min(a[0]+a[2], b[0]+b[2])
	for i := range a[:3] {
		change = max(change, math.Abs(a[i]-b[i])/size)
	}
	return max(change, math.Abs(a[3]-b[3])/(size+math.Abs(a[3])+math.Abs(b[3])))
}

// leastJump is the smallest difference of materials that counts as a jump.
const leastJump = 1e-5

// Fitted is a triangulation whose sides follow the jumps between materials.
type Fitted struct {
	*Triangulation
	Parents []int  // for each triangle, the triangle of the original triangulation that it was cut from
	OnJump  []bool // whether each vertex lies on a jump

	// Unresolved lists the triangles that still contain a jump, as at a corner of a material. It may have repeats.
	Unresolved []int

	material func(r2.Vec) Material
}

// Fit returns a copy of the triangulation with layers at its singular corners, whose sizes fall by a factor of minRatio
// or more gently. Unless material is nil, the sides of the copy also follow the jumps of the material.
func (m *Triangulation) Fit(minRatio float64, material func(r2.Vec) Material) *Fitted {
	f := &Fitted{
		Triangulation: m.clone(),
		Parents:       indices.Range(len(m.Triangles)),
		OnJump:        make([]bool, len(m.Vertices)),
		material:      material,
	}
	f.cutLayers(minRatio)
	if material == nil {
		return f
	}

	// Mark the vertices that are on a jump, move others onto a jump nearby, and split the sides that still cross one.
	around := f.trianglesByVertex()
	for v, triangles := range around {
		f.OnJump[v] = f.straddles(v, triangles)
	}
	for v, triangles := range around {
		f.snap(v, triangles)
	}
	f.splitCrossings()

	// Curve the sides that lie along a jump.
	for n := range f.Triangles {
		if !f.curveSides(n) {
			f.Unresolved = append(f.Unresolved, n)
		}
	}
	f.Unresolved = append(f.Unresolved, indices.Where(len(f.Triangles), f.containsJump)...)
	return f
}

// straddles reports whether the material jumps right at vertex v, by comparing points just inside each of its
// triangles.
func (f *Fitted) straddles(v int, triangles []int) bool {
	near := func(n int) Material { return f.material(Between(f.Vertices[v].At, f.Centre(n), inset)) }
	first := near(triangles[0])
	return slices.ContainsFunc(triangles[1:], func(n int) bool { return near(n).difference(first) > leastJump })
}

// inset is the share of a side, at each end, within which a jump counts as at the vertex.
const inset = 1e-7

// findJump returns the parameter, between from and to, at which the material jumps along a path. It bisects toward the
// larger change, and reports false once the change shrinks with the interval, as it does where the material is smooth.
func (f *Fitted) findJump(path func(s float64) r2.Vec, from, to float64) (s float64, found bool) {
	const (
		halvings = 44  // enough to locate a jump to 1e-13 of the length of the path
		smooth   = 0.6 // halving a short interval leaves less than this share of a smooth change
	)
	before, after := f.material(path(from)), f.material(path(to))
	change := before.difference(after)
	for range halvings {
		if !(change > leastJump) {
			return 0, false
		}
		s = (from + to) / 2
		middle := f.material(path(s))
		if before.difference(middle) > middle.difference(after) {
			to, after = s, middle
		} else {
			from, before = s, middle
		}
		if before.difference(after) < smooth*change && math.Abs(to-from) < 0.1 {
			return 0, false
		}
		change = before.difference(after)
	}
	return s, true
}

// crossing returns the share of the way along a side at which the material jumps, and whether it does. A side with an
// end on a jump counts as not crossing.
func (f *Fitted) crossing(s side) (float64, bool) {
	if f.OnJump[s.from] || f.OnJump[s.to] {
		return 0, false
	}
	return f.findJump(func(share float64) r2.Vec { return f.along(s, share) }, inset, 1-inset)
}

// snap moves an inner vertex along one of its sides onto the nearest jump, if that is close, and none of its triangles
// would then fold or become too small.
func (f *Fitted) snap(v int, triangles []int) {
	const (
		near      = 0.35 // the longest move, as a share of the side
		leastArea = 0.25 // the share of its area that each triangle must keep
	)
	if f.Vertices[v].edges != nil {
		return
	}
	was, target, nearest := f.Vertices[v].At, r2.Vec{}, near
	areas := make([]float64, len(triangles))
	for i, n := range triangles {
		areas[i] = f.Area(n)
		s := f.side(n, slices.Index(f.Triangles[n][:], v))
		if share, found := f.crossing(s); found && share < nearest {
			target, nearest = f.along(s, share), share
		}
	}
	if nearest == near {
		return
	}
	f.Vertices[v].At, f.OnJump[v] = target, true
	for i, n := range triangles {
		if patch := f.Patch(n); f.Area(n) < leastArea*areas[i] || patch.Folds() {
			f.Vertices[v].At, f.OnJump[v] = was, false
		}
	}
}

// splitCrossings splits each side that crosses a jump, at the jump.
func (f *Fitted) splitCrossings() {
	for pending := indices.Range(len(f.Triangles)); len(pending) > 0; pending = pending[1:] {
		n := pending[0]
		for i := range 3 {
			s := f.side(n, i)
			share, found := f.crossing(s)
			if !found {
				continue
			}
			parts := f.split(n, i, share)
			if parts == nil {
				continue
			}
			f.OnJump[len(f.OnJump)-1] = true
			pending = append(pending, parts...)
			break
		}
	}
}

// curveSides curves the inner sides of triangle n that lie along a jump, and reports whether it could.
func (f *Fitted) curveSides(n int) bool {
	const (
		reach = 0.5   // the width of the search for the jump at the middle of a side, as a share of the side's length
		noise = 1e-12 // the error of a point that findJump locates
	)
	for i := range 3 {
		// Treat each inner side once. It lies along a jump if both ends are on one, and its two triangles differ.
		s := f.side(n, i)
		neighbour := f.across(s)
		if neighbour < n || !f.OnJump[s.from] || !f.OnJump[s.to] {
			continue
		}
		from, to := f.Vertices[s.from].At, f.Vertices[s.to].At
		between := func(share float64) r2.Vec { return Between(f.Centre(n), f.Centre(neighbour), share) }
		if _, found := f.findJump(between, 0, 1); !found {
			continue
		}

		// Trace the jump by searching across the side, within a lens that narrows toward its ends.
		normal := r2.Scale(reach*Distance(from, to), Outward(r2.Sub(to, from)))
		lost := false
		arc, smooth := FitArc(func(share float64) r2.Vec {
			chord := Between(from, to, share)
			if share == 0 || share == 1 {
				return chord
			}
			across := func(offset float64) r2.Vec { return Along(chord, 4*share*(1-share)*offset, normal) }
			offset, found := f.findJump(across, -0.5, 0.5)
			lost = lost || !found
			return across(offset)
		}, none, noise+inset*Distance(from, to))
		if lost || !smooth || !f.setArc(s, arc) {
			return false
		}
	}
	return true
}

// setArc gives an inner side an arc, unless either of its triangles would fold. It reports whether it did.
func (f *Fitted) setArc(s side, arc *Arc) bool {
	f.arcs[s], f.arcs[s.reversed()] = arc, arc.Part(1, 0)
	if a, b := f.Patch(f.left[s]), f.Patch(f.across(s)); a.Folds() || b.Folds() {
		delete(f.arcs, s)
		delete(f.arcs, s.reversed())
	}
	return f.arcs[s] != nil
}

// containsJump reports whether the material jumps within triangle n, along any of six rays from its centre.
func (f *Fitted) containsJump(n int) bool {
	const far = 0.95 // the share of the way to each vertex, and to the middle of each side, that is searched
	patch, centre := f.Patch(n), r2.Vec{X: 1. / 3, Y: 1. / 3}
	return slices.ContainsFunc(verticesAndMidpoints, func(b r2.Vec) bool {
		_, found := f.findJump(func(s float64) r2.Vec {
			x, _, _ := patch.Map(Between(centre, b, s))
			return x
		}, 0, far)
		return found
	})
}
