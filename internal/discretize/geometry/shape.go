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
	Loops [][]*Arc // the outside anticlockwise, then each hole clockwise
	Arcs  []*Arc
	noise float64
}

const (
	maxArcs = 4000 // checking them takes time as their square

	// Coincident is the distance within which two points are one.
	Coincident = 1e-12

	// Parallel is the angle within which two directions are one.
	Parallel = 1e-6
)

func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// NewShape checks an outline: the loop around the outside, then one for each
// hole, in either direction. Noise is the rounding error of its coordinates.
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
	for h, hole := range s.Loops[1:] {
		for l, loop := range s.Loops {
			if l != h+1 && s.encloses(loop, hole[0].From) != (l == 0) {
				return nil, invalid("hole %d lies outside the region, or inside another hole", h)
			}
		}
	}
	return s, nil
}

// approximate appends to a loop the arcs of a curve from s0 to s1, by bisection.
func (s *Shape) approximate(loop []*Arc, c Curve, edge int, s0, s1 float64) ([]*Arc, error) {
	const shortest = 1e-7 // share of an edge: what is still not smooth is a kink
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

// addLoop closes a loop, and turns it so that the region is to its left.
func (s *Shape) addLoop(loop []*Arc) error {
	const closed, noArea = 1e-9, 1e-14
	area := 0.0 // twice that of the chords, signed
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

	// A loop that crosses itself may have no net area, and has its own message.
	if len(loop) < 3 || math.Abs(area) <= noArea && s.checkCrossings() == nil {
		return invalid("loop %d of the outline is degenerate: it encloses no area", len(s.Loops)-1)
	}
	return nil
}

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

// encloses counts the chords that a ray from p crosses, and the bulges that p is
// in. Both use the same test of side, so that rounding cannot set them at odds.
func (s *Shape) encloses(arcs []*Arc, p r2.Vec) bool {
	const onBoundary, onChord = 1e-11, 1e-14
	inside, tolerance := false, onBoundary+4*s.noise
	for _, a := range arcs {
		y0, y1, reach := a.From.Y, a.To.Y, a.sag+tolerance
		if p.Y < min(y0, y1)-reach || p.Y > max(y0, y1)+reach {
			continue
		}
		on, between := a.side(p, tolerance)
		if on {
			return true
		}
		if !a.Straight() && segmentDistance(p, a.From, a.To) < onChord { // too close to call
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
	const farAway = 1e3 // and so for NaN, and where products would overflow
	return Length(p) < farAway && s.encloses(s.Arcs, p)
}

// Near reports whether p is in the region or within about reach of it.
func (s *Shape) Near(p r2.Vec, reach float64) bool {
	near := func(a *Arc) bool { return segmentDistance(p, a.From, a.To) <= reach+a.sag/2 }
	return slices.ContainsFunc(s.Arcs, near) || s.Contains(p)
}

// Reentry returns about how far a ray that leaves the region at p travels before
// it meets the boundary again, and where. It returns +Inf and nil if it never does.
func (s *Shape) Reentry(p, direction r2.Vec) (distance float64, hit *Arc) {
	const slack = 1e-9 // so that the ray neither slips between two arcs nor hits its own start
	distance = math.Inf(1)
	for _, a := range s.Arcs {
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

// Corner is where two edges meet.
type Corner struct{ In, Out *Arc }

// Angle returns that of the region at the corner.
func (c Corner) Angle() float64 { return interiorAngle(c.In, c.Out) }

// Corners returns the corners, smooth joins included.
func (s *Shape) Corners() (corners []Corner) {
	const kink = 1e-3 // radians, as where a closed edge meets itself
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
