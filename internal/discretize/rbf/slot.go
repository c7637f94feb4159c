package rbf

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
)

// Gaussians reach across a narrow gap, and tie its two banks together. At a slot with a
// sharp end, that corner's functions part them. One with a round end, as in a horseshoe,
// has no corner, so it gets a branch point at the centre of that end, outside the region.

// addSlotEnds finds those ends.
func (p *plan) addSlotEnds() {
	for _, loop := range p.Shape.Loops {
		for first, arc := range loop {
			before := loop[(first+len(loop)-1)%len(loop)]
			if !sharplyConcave(arc) || sharplyConcave(before) {
				continue
			}
			end := []*geo.Arc{arc}
			for sharplyConcave(loop[(first+len(end))%len(loop)]) {
				end = append(end, loop[(first+len(end))%len(loop)])
			}
			if c := p.slotEnd(before, end, loop[(first+len(end))%len(loop)]); c != nil {
				p.corners = append(p.corners, c)
			}
		}
	}
}

// sharplyConcave reports whether an arc could be part of the end of a narrow slot.
func sharplyConcave(a *geo.Arc) bool {
	const radius = 0.06 // of the region's size: a wider slot is no trouble
	return a.Chord() < -a.Turn()*radius
}

// slotEnd returns the branch point of some arcs between two banks, or nil if they do not
// make about a half turn, or the slot is short.
func (p *plan) slotEnd(before *geo.Arc, end []*geo.Arc, after *geo.Arc) *corner {
	const slack, long = 0.5, 3 // radians; widths of the slot
	turn := 0.0
	for _, a := range end {
		turn += a.Turn()
	}
	from, to := end[0].From, end[len(end)-1].To
	centre, across := geo.Midpoint(from, to), r2.Sub(to, from)
	out := geo.Outward(across)
	length, _ := p.Shape.Reentry(centre, out)
	banks := min(before.Chord(), after.Chord())
	if math.Abs(turn+math.Pi) > slack || min(length, banks) < long*geo.Length(across) {
		return nil
	}
	// The cut lies along the x axis of the corner's coordinates.
	back := geo.Heading(-geo.Bearing(out))
	c := &corner{at: centre, edges: [2]int{before.Edge, after.Edge}, ex: back, ey: geo.Turned(r2.Vec{Y: 1}, back)}
	c.stretch, c.angle, c.cut, c.room, c.exponent = 1, 2*math.Pi, 2*math.Pi, length/support, 0.5
	for _, power := range []float64{0.5, -0.5, 1.5} {
		c.terms = append(c.terms, singularFunction{corner: c, power: power, order: math.Abs(power)})
	}
	return c
}
