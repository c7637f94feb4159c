package geometry

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"
)

// Length is r2.Norm without its guard against overflow, which a region of unit
// size does not need.
func Length(a r2.Vec) float64 { return math.Sqrt(r2.Norm2(a)) }

// Distance returns |a − b|.
func Distance(a, b r2.Vec) float64 { return Length(r2.Sub(a, b)) }

// Along returns a + s·step.
func Along(a r2.Vec, s float64, step r2.Vec) r2.Vec { return r2.Add(a, r2.Scale(s, step)) }

// Between returns the point that is the share s of the way from a to b.
func Between(a, b r2.Vec, s float64) r2.Vec { return Along(a, s, r2.Sub(b, a)) }

// Midpoint returns (a + b)/2.
func Midpoint(a, b r2.Vec) r2.Vec { return r2.Scale(0.5, r2.Add(a, b)) }

// Bearing returns the angle of a from the x axis, from −π to π.
func Bearing(a r2.Vec) float64 { return math.Atan2(a.Y, a.X) }

// Heading returns the unit vector with the given bearing.
func Heading(bearing float64) r2.Vec {
	sin, cos := math.Sincos(bearing)
	return r2.Vec{X: cos, Y: sin}
}

// Turned returns the product of a and by as complex numbers: a rotated through the bearing of by, and scaled by its
// length.
func Turned(a, by r2.Vec) r2.Vec { return r2.Vec{X: a.X*by.X - a.Y*by.Y, Y: a.X*by.Y + a.Y*by.X} }

// Angle returns the anticlockwise angle from one vector to another, from −π to π.
func Angle(from, to r2.Vec) float64 { return math.Atan2(r2.Cross(from, to), r2.Dot(from, to)) }

// Outward returns the unit normal to the right of a tangent.
func Outward(tangent r2.Vec) r2.Vec {
	return r2.Scale(1/Length(tangent), r2.Vec{X: tangent.Y, Y: -tangent.X})
}

// LeftOf returns twice the signed area of the triangle abp, which is positive if
// p lies to the left of ab.
func LeftOf(a, b, p r2.Vec) float64 { return r2.Cross(r2.Sub(b, a), r2.Sub(p, a)) }

// AngleAt returns the angle of the triangle abc at its vertex a, from 0 to π.
func AngleAt(a, b, c r2.Vec) float64 { return math.Abs(Angle(r2.Sub(b, a), r2.Sub(c, a))) }

// segmentDistance returns the distance from p to the segment ab.
func segmentDistance(p, a, b r2.Vec) float64 {
	offset, chord := r2.Sub(p, a), r2.Sub(b, a)
	s := clamp(r2.Dot(offset, chord) / r2.Norm2(chord))
	return Distance(offset, r2.Scale(s, chord))
}

// clamp limits s to [0, 1].
func clamp(s float64) float64 { return min(max(s, 0), 1) }

// collinear is the distance from a line within which rounding decides the side.
const collinear = 1e-13

// segmentGap returns the distance between the segments ab and cd, which is 0 if they cross.
func segmentGap(a, b, c, d r2.Vec) float64 {
	// separates reports whether r and s lie clearly on opposite sides of the line pq.
	separates := func(p, q, r, s r2.Vec) bool {
		u := LeftOf(p, q, r)
		v := LeftOf(p, q, s)
		slack := collinear * Distance(p, q)
		return u > slack && v < -slack || u < -slack && v > slack
	}
	if separates(a, b, c, d) && separates(c, d, a, b) {
		return 0
	}
	return min(segmentDistance(a, c, d), segmentDistance(b, c, d), segmentDistance(c, a, b), segmentDistance(d, a, b))
}
