package geometry

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
)

// Shape is a region of about unit size near the origin, so that the tolerances of
// this package can be absolute.
type Shape struct {
	Loops [][]*Arc // the outer loop anticlockwise, then each hole clockwise
	Arcs  []*Arc   // the arcs of all the loops, in order
	noise float64  // the rounding error of a coordinate
}

const (
	// maxArcs bounds the arcs of a shape, since the check for crossings takes quadratic time.
	maxArcs = 4000

	// Coincident is the distance within which two points count as the same.
	Coincident = 1e-12

	// Parallel is the angle, in radians, within which two directions count as the same.
	Parallel = 1e-6
)

// invalid returns an error of the kind ErrOperator.
func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// NewShape returns the shape of an outline: the outer loop, then a loop for each hole, each in either direction. It
// checks that the loops are closed, do not cross, and nest properly. noise is the rounding error of the coordinates.
func NewShape(outline [][]Curve, noise float64) (*Shape, error) {
	s, edge := &Shape{noise: noise}, 0
	for _, curves := range outline {
		var loop []*Arc
		for _, c := range curves {
			var err error
			if loop, err = s.approximate(loop, c, edge, 0, 1); err != nil {
				return nil, err
			}
			edge++
		}
		if err := s.addLoop(loop); err != nil {
			return nil, err
		}
	}
	if err := s.checkCrossings(); err != nil {
		return nil, err
	}

	// Each hole must be inside the outer loop, and outside every other hole.
	for h, hole := range s.Loops[1:] {
		for l, loop := range s.Loops {
			if l != h+1 && s.encloses(loop, hole[0].From) != (l == 0) {
				return nil, invalid("hole %d lies outside the region, or inside another hole", h)
			}
		}
	}
	return s, nil
}

// approximate appends to a loop the arcs of curve c between the parameters s0 and s1. It bisects until each part fits
// one arc. edge is the number of the curve.
func (s *Shape) approximate(loop []*Arc, c Curve, edge int, s0, s1 float64) ([]*Arc, error) {
	const shortest = 1e-7 // a fraction of an edge; a shorter part that is still not smooth has a kink
	a, resolved := FitArc(func(t float64) r2.Vec { return c(s0 + t*(s1-s0)) }, edge, s.noise)
	switch {
	case !fault.Finite(a.sag, Length(a.From), Length(a.To)):
		return nil, invalid("edge %d has a point that is not finite", edge)
	case len(s.Arcs)+len(loop) >= maxArcs:
		return nil, fault.New(fault.ErrTooLarge, "the outline needs more than %d pieces; simplify it", maxArcs)
	case resolved && a.Chord() > Coincident+4*s.noise:
		return append(loop, a), nil
	case resolved: // a repeated vertex
		return loop, nil
	case s1-s0 < shortest:
		return nil, invalid("edge %d is not smooth at s = %.6g; split it there into two edges", edge, s0)
	}
	loop, err := s.approximate(loop, c, edge, s0, (s0+s1)/2)
	if err != nil {
		return nil, err
	}
	return s.approximate(loop, c, edge, (s0+s1)/2, s1)
}

// addLoop checks that a loop is closed, orients it so that the region is to its left, and adds it to the shape.
func (s *Shape) addLoop(loop []*Arc) error {
	const (
		closed = 1e-9  // the widest gap between two arcs that still counts as closed
		noArea = 1e-14 // twice the area below which a loop is degenerate
	)
	area := 0.0 // twice the signed area of the polygon of the chords
	for i, a := range loop {
		next := loop[(i+1)%len(loop)]
		if Distance(a.To, next.From) > closed+8*s.noise {
			return invalid("edge %d does not end where edge %d starts; close the outline", a.Edge, next.Edge)
		}
		area += LeftOf(loop[0].From, a.From, a.To)
	}
	if outer := len(s.Loops) == 0; outer != (area > 0) {
		slices.Reverse(loop)
		for i, a := range loop {
			loop[i] = a.Part(1, 0)
		}
	}
	for i, a := range loop {
		a.To = loop[(i+1)%len(loop)].From // exactly, so that no ray slips between two arcs
	}
	s.Loops = append(s.Loops, loop)
	s.Arcs = append(s.Arcs, loop...)

	// A loop that crosses itself may have no net area. Leave that case to the clearer error of checkCrossings.
	if len(loop) < 3 || math.Abs(area) <= noArea && s.checkCrossings() == nil {
		return invalid("loop %d of the outline is degenerate: it encloses no area", len(s.Loops)-1)
	}
	return nil
}

// checkCrossings returns an error if two neighbouring arcs meet in a cusp, or any other two touch.
func (s *Shape) checkCrossings() error {
	later := s.Arcs
	for _, loop := range s.Loops {
		for i, a := range loop {
			previous := loop[(i+len(loop)-1)%len(loop)]
			next := loop[(i+1)%len(loop)]
			if angle := interiorAngle(a, next); angle < Parallel || angle > 2*math.Pi-Parallel {
				return invalid("the outline is degenerate: edge %d doubles back along edge %d", next.Edge, a.Edge)
			}
			later = later[1:]
			for _, b := range later {
				if b != previous && b != next && touch(a, b, Coincident+2*s.noise) {
					return invalid("edges %d and %d cross or touch; the outline must not cross itself, "+
						"and holes must lie apart and inside the region", a.Edge, b.Edge)
				}
			}
		}
	}
	return nil
}

// encloses reports whether p is inside some closed loops of arcs, or on them, by the even–odd rule. It counts the
// chords that a ray from p along x crosses, and the arcs for which p lies between the arc and its chord. Both counts
// use the same test of which side of a chord p is on, so that rounding cannot make them disagree.
func (s *Shape) encloses(arcs []*Arc, p r2.Vec) bool {
	const (
		onBoundary = 1e-11 // the distance within which p is on an arc
		onChord    = 1e-14 // the distance from a curved arc's chord within which the side of p is uncertain
	)
	inside, tolerance := false, onBoundary+4*s.noise
	for _, a := range arcs {
		y0, y1, reach := a.From.Y, a.To.Y, a.sag+tolerance
		if p.Y < min(y0, y1)-reach || p.Y > max(y0, y1)+reach {
			continue
		}
		on, between := a.classify(p, tolerance)
		if on {
			return true
		}
		if !a.Straight() && segmentDistance(p, a.From, a.To) < onChord { // test a point just beside p instead
			nudge := r2.Vec{X: 7e-13, Y: 3e-13}
			return s.encloses(arcs, r2.Add(p, nudge))
		}
		straddles := (y0 > p.Y) != (y1 > p.Y)
		crosses := straddles && (LeftOf(a.From, a.To, p) >= 0) == (y1 > y0)
		if between != crosses {
			inside = !inside
		}
	}
	return inside
}

// Contains reports whether p is in the region or on its boundary.
func (s *Shape) Contains(p r2.Vec) bool {
	const farAway = 1e3 // rejects NaN too, and points whose products would overflow
	return Length(p) < farAway && s.encloses(s.Arcs, p)
}

// Near reports whether p is in the region or within about reach of it.
func (s *Shape) Near(p r2.Vec, reach float64) bool {
	near := func(a *Arc) bool { return segmentDistance(p, a.From, a.To) <= reach+a.sag/2 }
	return slices.ContainsFunc(s.Arcs, near) || s.Contains(p)
}

// Reentry follows a ray that leaves the region at p. It returns about how far the ray travels before it enters the
// region again, in multiples of direction, and the arc that it hits. It returns +Inf and nil if there is none.
func (s *Shape) Reentry(p, direction r2.Vec) (distance float64, hit *Arc) {
	const slack = 1e-9 // so that the ray neither slips between two arcs nor hits its own start
	distance = math.Inf(1)
	for _, a := range s.Arcs {
		// Solve p + travelled·direction = From + along·chord, for the chords that the ray meets from outside.
		chord, offset := r2.Sub(a.To, a.From), r2.Sub(p, a.From)
		facing := r2.Cross(chord, direction)
		if facing <= 0 {
			continue
		}
		along := r2.Cross(offset, direction) / facing
		travelled := r2.Cross(offset, chord) / facing
		if along >= -slack && along <= 1+slack && travelled > slack && travelled < distance {
			distance, hit = travelled, a
		}
	}
	if hit != nil { // the arc may bulge toward the ray
		distance = max(distance-hit.sag, distance/4)
	}
	return distance, hit
}

// Corner is a point where two edges meet, given by the arc that arrives and the arc that leaves.
type Corner struct{ In, Out *Arc }

// Angle returns the interior angle of the region at the corner, from 0 to 2π.
func (c Corner) Angle() float64 { return interiorAngle(c.In, c.Out) }

// Corners returns every join of two edges, even a smooth one, and any kink where a closed edge meets itself.
func (s *Shape) Corners() (corners []Corner) {
	const kink = 1e-3 // the least turn, in radians, that makes a corner within one edge
	for _, loop := range s.Loops {
		for i, in := range loop {
			out := loop[(i+1)%len(loop)]
			if in.Edge != out.Edge || math.Abs(interiorAngle(in, out)-math.Pi) > kink {
				corners = append(corners, Corner{In: in, Out: out})
			}
		}
	}
	return corners
}
