package operators

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/geometry"
)

// A frame is the affine map p = A(x − centre) from the caller's plane to one in which a region fits the unit square
// about the origin. The solvers work there, so that their tolerances do not depend on the caller's units.
type frame struct {
	centre   r2.Vec  // in the caller's coordinates
	ex, ey   r2.Vec  // the columns of A
	rounding float64 // the rounding error of a mapped point
}

// newFrame returns the frame of an outline. Its A is a multiple of the matrix with the columns ex and ey.
func newFrame(outline [][]Curve, ex, ey r2.Vec) (frame, error) {
	const (
		ownError        = 2e-15 // the error from the several roundings in the map itself
		coordinateError = 2e-16 // the relative error of one of the caller's coordinates
	)
	isNil := func(c Curve) bool { return c == nil }
	isEmpty := func(loop []Curve) bool { return len(loop) == 0 || slices.ContainsFunc(loop, isNil) }
	if len(outline) == 0 || slices.ContainsFunc(outline, isEmpty) {
		return frame{}, invalid("the region or one of its holes is empty; " +
			"give a polygon three or more vertices, and an ellipse positive semi-axes")
	}

	// Measure the outer loop in a provisional frame, centred on its first point. Then centre and scale its box.
	start := outline[0][0](0)
	f := frame{centre: r2.Vec{X: start[0], Y: start[1]}, ex: ex, ey: ey}
	box := f.bounds(outline[0])
	size := max(box.Size().X, box.Size().Y)
	if !fault.Positive(size) {
		return f, invalid("the region is degenerate: its size is %g; give distinct, finite coordinates", size)
	}
	f.centre = f.global(box.Center())
	f.ex, f.ey = r2.Scale(1/size, ex), r2.Scale(1/size, ey)
	f.rounding = ownError + coordinateError*geometry.Length(f.centre)*max(geometry.Length(f.ex), geometry.Length(f.ey))
	return f, nil
}

// bounds returns the bounding box of a loop in the frame, roughly, from samples of its edges. The box always
// includes the origin, so the loop must pass through the frame's centre.
func (f frame) bounds(loop []Curve) (box r2.Box) {
	const total = 256 // samples to share among the edges, each of which gets two more
	samples := 2 + total/len(loop)
	for _, edge := range loop {
		for i := range samples {
			x := edge(float64(i) / float64(samples))
			p := f.local(x[:])
			box.Min = r2.Vec{X: min(box.Min.X, p.X), Y: min(box.Min.Y, p.Y)}
			box.Max = r2.Vec{X: max(box.Max.X, p.X), Y: max(box.Max.Y, p.Y)}
		}
	}
	return box
}

// linear returns Ap.
func (f frame) linear(p r2.Vec) r2.Vec { return r2.Add(r2.Scale(p.X, f.ex), r2.Scale(p.Y, f.ey)) }

// determinant returns det A, the factor by which the map scales areas.
func (f frame) determinant() float64 { return r2.Cross(f.ex, f.ey) }

// local maps the caller's point x into the frame.
func (f frame) local(x []float64) r2.Vec { return f.linear(r2.Sub(r2.Vec{X: x[0], Y: x[1]}, f.centre)) }

// global maps a point of the frame to the caller's coordinates, by Cramer's rule.
func (f frame) global(p r2.Vec) r2.Vec {
	return r2.Add(f.centre, r2.Vec{X: r2.Cross(p, f.ey) / f.determinant(), Y: r2.Cross(f.ex, p) / f.determinant()})
}

// stretch returns |Aᵀn|, the factor by which the map scales derivatives along the frame's unit normal n.
func (f frame) stretch(normal r2.Vec) float64 {
	return math.Hypot(r2.Dot(f.ex, normal), r2.Dot(f.ey, normal))
}

// shape maps an outline into the frame, and checks that it bounds a region.
func (f frame) shape(outline [][]Curve) (*geometry.Shape, error) {
	loops := make([][]geometry.Curve, len(outline))
	for l, loop := range outline {
		for _, edge := range loop {
			loops[l] = append(loops[l], func(s float64) r2.Vec {
				x := edge(s)
				return f.local(x[:])
			})
		}
	}
	return geometry.NewShape(loops, f.rounding)
}
