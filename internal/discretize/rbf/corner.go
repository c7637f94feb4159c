package rbf

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// A corner is a point of the boundary at which the modes are not smooth.
type corner struct {
	at    r2.Vec
	edges [2]int

	// The map p ↦ ex·x + ey·y makes the diffusivity isotropic here, and turns
	// the outgoing edge to angle 0. It shortens no length by more than stretch.
	ex, ey  r2.Vec
	stretch float64

	angle, cut float64 // the interior angle, and that of the ray along which θ jumps
	room       float64 // the widest window that vanishes before the ray comes back
	reach      float64 // the length of a narrow gap that starts here
	layer      float64 // the thickness of the layer at a lossy Robin wall, or 0
	terms      []singularFunction
	exponent   float64 // the least power
}

// flatten maps an offset from the corner to its own coordinates.
func (c *corner) flatten(p r2.Vec) r2.Vec { return r2.Add(r2.Scale(p.X, c.ex), r2.Scale(p.Y, c.ey)) }

// unflatten undoes flatten, whose determinant is 1.
func (c *corner) unflatten(z r2.Vec) r2.Vec {
	return r2.Vec{X: r2.Cross(z, c.ey), Y: r2.Cross(c.ex, z)}
}

// pullBack maps a gradient from the flattened coordinates.
func (c *corner) pullBack(g r2.Vec) r2.Vec { return r2.Vec{X: r2.Dot(c.ex, g), Y: r2.Dot(c.ey, g)} }

// newCorner returns nil where the modes are smooth.
func (p *Problem) newCorner(join geo.Corner) (*corner, error) {
	at, leaving := join.Out.At(0)
	_, arriving := join.In.At(1)
	local, err := p.Coefficients(at)
	if err != nil {
		return nil, err
	}
	c := &corner{at: at, edges: [2]int{join.In.Edge, join.Out.Edge}}
	c.orient(local.D, arriving, leaving)

	first, second := p.Walls[join.Out.Edge], p.Walls[join.In.Edge]
	straight := join.In.Straight() && join.Out.Straight()
	if first == second && straight && math.Abs(c.angle-math.Pi) < geo.Parallel {
		return nil, nil
	}
	c.placeCut(p.Shape, straight)
	general := !straight || p.Varies || first.H != 0 || second.H != 0
	c.expand(first.Dirichlet, second.Dirichlet, general)

	// Farther than 1/H from the corner, a Robin wall acts as a Dirichlet one. That
	// matters if the distance is below a spacing of the coarsest lattice.
	const lossy = 10
	firstLoss := p.loss(join.Out.Edge, geo.Outward(leaving))
	secondLoss := p.loss(join.In.Edge, geo.Outward(arriving))
	if loss := max(firstLoss, secondLoss); loss > lossy {
		c.expand(first.Dirichlet || firstLoss > lossy, second.Dirichlet || secondLoss > lossy, general)
		c.layer = 1 / loss
	}
	if c.terms == nil {
		return nil, nil
	}
	slices.SortStableFunc(c.terms, func(f, g singularFunction) int { return cmp.Compare(f.power, g.power) })
	c.terms = slices.Compact(c.terms)
	c.exponent = c.terms[0].power
	return c, nil
}

// orient sets the corner's coordinates, and its angle in them.
func (c *corner) orient(d medium.Tensor, arriving, leaving r2.Vec) {
	c.ex, c.ey = d.Whitening()
	back := geo.Heading(-geo.Bearing(c.flatten(leaving)))
	c.ex, c.ey = geo.Turned(c.ex, back), geo.Turned(c.ey, back)
	c.stretch = math.Sqrt(d.Largest() / d.Mean())
	c.angle = math.Pi + geo.Bearing(c.flatten(arriving))
}

// placeCut picks the ray that stays outside the region longest. It prefers the
// middle of the exterior angle, unless another ray is clearly longer.
func (c *corner) placeCut(shape *geo.Shape, straight bool) {
	const clearly, hugging = 1.1, 1e-4
	shares := []float64{0.5, 0.3, 0.7, 0.1, 0.9} // of the exterior angle
	if straight {                                // hugging a wall, the ray can leave through a slot
		shares = append(shares, hugging, 1-hugging)
	}
	for _, share := range shares {
		cut := c.angle + share*(2*math.Pi-c.angle)
		distance, _ := shape.Reentry(c.at, c.unflatten(geo.Heading(cut)))
		if room := distance / support; room > clearly*c.room {
			c.cut, c.room = cut, room
		}
	}
}

// expand adds the terms of a mode between two walls that are Dirichlet or not.
// They are r^(ν+2m)·sin νθ, or the cosine, where ν is a multiple of π/angle, or
// between unlike walls, halfway between two. In general, which is to say with curved
// edges, Robin walls or varying coefficients, the odd steps come in too.
func (c *corner) expand(firstPinned, secondPinned, general bool) {
	const (
		highest     = 6.5  // Gaussians resolve any higher power by themselves
		highestLog  = 2.5  // the same for the rarer terms: with a logarithm,
		highestOdd  = 1.5  // and after an odd step
		whole       = 1e-6 // a power this near a whole number is a polynomial
		nearlyWhole = 0.02 // r^(n+ε) − rⁿ is about ε·rⁿ·log r

		cosine, sine = 0, math.Pi / 2
	)
	step, offset, phase := math.Pi/c.angle, 0.0, float64(cosine)
	if firstPinned != secondPinned {
		offset = 0.5
	}
	if firstPinned {
		phase = sine
	}
	add := func(power, order float64, phases ...float64) {
		for _, phase := range phases {
			c.terms = append(c.terms, singularFunction{corner: c, power: power, order: order, phase: phase})
		}
	}
	for j := 1.0; (j-offset)*step < highest; j++ {
		nu := (j - offset) * step
		if math.Abs(nu-math.Round(nu)) < whole {
			if general && nu < highestLog { // a whole power may bring a logarithm
				add(nu+nearlyWhole, nu+nearlyWhole, cosine, sine)
			}
			continue
		}
		for power := nu; power < highest; power += 2 {
			add(power, nu, phase)
		}
		if general && nu < highestOdd {
			add(nu+1, nu+1, cosine, sine)
			add(nu+1, nu-1, cosine, sine)
		}
	}
}

// strength is from 0 for a straight wall to 1 for a sharp corner. It is low for an
// exponent within a third of a whole number, and falls as the cube of a high one.
func (c *corner) strength() float64 {
	nu := c.exponent
	return min(1, 3*math.Abs(nu-math.Round(nu))) / max(1, nu*nu*nu/2)
}

// hasLayer reports whether the modes have a steep Robin layer at the corner.
func (c *corner) hasLayer() bool { return c.layer > 0 && c.exponent < 1 }

// finest returns the narrowest function that the layer calls for.
func (c *corner) finest() float64 {
	const least = 1e-3 // a thinner layer holds too little of any mode to matter
	return max(c.layer/2, least)
}
