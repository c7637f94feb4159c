package rbf

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
)

// Gaussians reach across a narrow gap, and tie its two sides, the banks, together. At a slot with a sharp end, the
// singular functions of that corner jump across the gap and separate the banks. A slot with a round end, as in a
// horseshoe, has no corner. It gets a branch point at the centre of that end instead, outside the region.

// addSlotEnds adds a branch point for each run of sharply concave arcs that is the round end of a slot.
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
	const radius = 0.06 // the largest radius of curvature; Gaussians resolve a wider slot by themselves
	return a.Chord() < -a.Turn()*radius
}

// slotEnd returns the branch point for the arcs of an end, between the banks before and after it. It returns nil if the
// arcs do not make about a half turn, or the slot is short.
func (p *plan) slotEnd(before *geo.Arc, end []*geo.Arc, after *geo.Arc) *corner {
	const (
		slack = 0.5 // radians by which the turn may differ from a half turn
		long  = 3   // the least length of a slot, in its widths
	)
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

	// Treat the point as the tip of a crack, with an angle of 2π. The cut runs out along the slot, which is the x axis of
	// the local coordinates.
	back := geo.Heading(-geo.Bearing(out))
	c := &corner{at: centre, edges: [2]int{before.Edge, after.Edge}, ex: back, ey: geo.Turned(r2.Vec{Y: 1}, back)}
	c.stretch, c.angle, c.cut, c.maxWidth, c.exponent = 1, 2*math.Pi, 2*math.Pi, length/support, 0.5
	for _, power := range []float64{0.5, -0.5, 1.5} {
		c.terms = append(c.terms, singularFunction{corner: c, power: power, order: math.Abs(power)})
	}
	return c
}
