package geometry

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/indices"
)

// A Material is the coefficients at a point. It is NaN where they are not defined.
type Material [4]float64

// differs returns the largest change between two materials. The diffusivities, of which
// the first and the third are positive, count relative to those, and so does the decay.
func (a Material) differs(b Material) (change float64) {
	size := min(a[0]+a[2], b[0]+b[2])
	for i := range a[:3] {
		change = max(change, math.Abs(a[i]-b[i])/size)
	}
	return max(change, math.Abs(a[3]-b[3])/(size+math.Abs(a[3])+math.Abs(b[3])))
}

// leastJump is a change of material that is worth a side of its own.
const leastJump = 1e-5

// Fitted is a triangulation whose sides follow the jumps between materials.
type Fitted struct {
	*Triangulation
	Parents []int  // of each triangle, in the triangulation that it was cut from
	OnJump  []bool // for each vertex

	// Rough lists the triangles that still hold a jump, as at a corner of a material.
	Rough []int

	material func(r2.Vec) Material
}

// Fit returns a copy with layers at its corners, which follows the jumps of a material, if that is not nil. A vertex
// near a jump moves onto it, other sides that cross it are split there, and the sides
// along it are curved.
func (m *Triangulation) Fit(thinnest float64, material func(r2.Vec) Material) *Fitted {
	f := &Fitted{
		Triangulation: m.clone(),
		Parents:       indices.Range(len(m.Triangles)),
		OnJump:        make([]bool, len(m.Vertices)),
		material:      material,
	}
	f.layer(thinnest)
	if material == nil {
		return f
	}
	around := f.around()
	for v, triangles := range around {
		f.OnJump[v] = f.straddles(v, triangles)
	}
	for v, triangles := range around {
		f.snap(v, triangles)
	}
	f.cut()
	for n := range f.Triangles {
		if !f.bend(n) {
			f.Rough = append(f.Rough, n)
		}
	}
	f.Rough = append(f.Rough, indices.Where(len(f.Triangles), f.mixed)...)
	return f
}

// straddles reports whether the material jumps right at a vertex.
func (f *Fitted) straddles(v int, triangles []int) bool {
	near := func(n int) Material { return f.material(Between(f.Vertices[v].At, f.Centre(n), inset)) }
	first := near(triangles[0])
	return slices.ContainsFunc(triangles[1:], func(n int) bool { return near(n).differs(first) > leastJump })
}

// inset is the share of a side, at each end, within which a jump counts as at the vertex.
const inset = 1e-7

// jump bisects a path toward the largest change of material. It reports false once the
// change falls as that of a smooth function does.
func (f *Fitted) jump(path func(s float64) r2.Vec, from, to float64) (s float64, found bool) {
	const halvings, smooth = 44, 0.6
	before, after := f.material(path(from)), f.material(path(to))
	change := before.differs(after)
	for range halvings {
		if !(change > leastJump) {
			return 0, false
		}
		s = (from + to) / 2
		middle := f.material(path(s))
		if before.differs(middle) > middle.differs(after) {
			to, after = s, middle
		} else {
			from, before = s, middle
		}
		if before.differs(after) < smooth*change && math.Abs(to-from) < 0.1 {
			return 0, false
		}
		change = before.differs(after)
	}
	return s, true
}

// crossing returns the share of the way along a side at which the material jumps.
func (f *Fitted) crossing(s side) (float64, bool) {
	if f.OnJump[s.from] || f.OnJump[s.to] {
		return 0, false
	}
	return f.jump(func(share float64) r2.Vec { return f.along(s, share) }, inset, 1-inset)
}

// snap moves an inner vertex onto a jump that is near, unless that spoils a triangle.
func (f *Fitted) snap(v int, triangles []int) {
	const near, leastArea = 0.35, 0.25 // shares of a side, and of a triangle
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

// cut splits each side that still crosses a jump.
func (f *Fitted) cut() {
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

// bend curves the sides of triangle n that lie along a jump, and reports whether it could.
func (f *Fitted) bend(n int) bool {
	const (
		reach = 0.5   // of the length, to each side, at the middle
		noise = 1e-12 // of the bisection
	)
	for i := range 3 {
		s := f.side(n, i)
		neighbour := f.across(s)
		if neighbour < n || !f.OnJump[s.from] || !f.OnJump[s.to] {
			continue
		}
		from, to := f.Vertices[s.from].At, f.Vertices[s.to].At
		between := func(share float64) r2.Vec { return Between(f.Centre(n), f.Centre(neighbour), share) }
		if _, found := f.jump(between, 0, 1); !found {
			continue
		}
		normal := r2.Scale(reach*Distance(from, to), Outward(r2.Sub(to, from)))
		lost := false
		arc, smooth := FitArc(func(share float64) r2.Vec {
			chord := Between(from, to, share)
			if share == 0 || share == 1 {
				return chord
			}
			across := func(offset float64) r2.Vec { return Along(chord, 4*share*(1-share)*offset, normal) }
			offset, found := f.jump(across, -0.5, 0.5)
			lost = lost || !found
			return across(offset)
		}, none, noise+inset*Distance(from, to))
		if lost || !smooth || !f.curve(s, arc) {
			return false
		}
	}
	return true
}

// curve gives an inner side an arc, unless either of its triangles would fold.
func (f *Fitted) curve(s side, arc *Arc) bool {
	f.arcs[s], f.arcs[s.reversed()] = arc, arc.Part(1, 0)
	if a, b := f.Patch(f.left[s]), f.Patch(f.across(s)); a.Folds() || b.Folds() {
		delete(f.arcs, s)
		delete(f.arcs, s.reversed())
	}
	return f.arcs[s] != nil
}

// mixed reports whether the material jumps within triangle n.
func (f *Fitted) mixed(n int) bool {
	const far = 0.95 // of the way from the centre to each vertex, and to the middle of each side
	patch, centre := f.Patch(n), r2.Vec{X: 1. / 3, Y: 1. / 3}
	return slices.ContainsFunc([]r2.Vec{{}, {X: 1}, {Y: 1}, {X: 0.5}, {Y: 0.5}, {X: 0.5, Y: 0.5}}, func(b r2.Vec) bool {
		_, found := f.jump(func(s float64) r2.Vec {
			x, _, _ := patch.Map(Between(centre, b, s))
			return x
		}, 0, far)
		return found
	})
}
