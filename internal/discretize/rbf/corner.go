package rbf

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// A corner is a point at which the modes are not smooth, with the singular functions that they need there. Its local
// coordinates have the polar form (r, θ).
type corner struct {
	at    r2.Vec
	edges [2]int // the edge that arrives, and the edge that leaves

	// The map from an offset (x, y) to the local coordinates x·ex + y·ey makes the diffusivity isotropic here, and turns
	// the leaving edge to θ = 0. It shortens no length by more than the factor stretch.
	ex, ey  r2.Vec
	stretch float64

	angle     float64            // the interior angle, in local coordinates
	cut       float64            // the θ of the branch cut, a ray out of the region across which θ jumps by 2π
	maxWidth  float64            // the widest window that vanishes before the cut enters the region again
	gapLength float64            // the length of a narrow gap that starts here, or 0
	layer     float64            // the thickness 1/H of the layer at a Robin wall with a large H, or 0
	terms     []singularFunction // the leading power first; their windows are not yet set
	exponent  float64            // the leading power of r
}

// toLocal maps an offset from the corner to local coordinates.
func (c *corner) toLocal(p r2.Vec) r2.Vec { return r2.Add(r2.Scale(p.X, c.ex), r2.Scale(p.Y, c.ey)) }

// fromLocal inverts toLocal, whose determinant is 1.
func (c *corner) fromLocal(z r2.Vec) r2.Vec {
	return r2.Vec{X: r2.Cross(z, c.ey), Y: r2.Cross(c.ex, z)}
}

// pullBack converts a gradient in local coordinates to a gradient in the plane.
func (c *corner) pullBack(g r2.Vec) r2.Vec { return r2.Vec{X: r2.Dot(c.ex, g), Y: r2.Dot(c.ey, g)} }

// newCorner returns the corner at a join of two edges, or nil if the modes are smooth there.
func (p *Operator) newCorner(join geo.Corner) (*corner, error) {
	at, leaving := join.Out.At(0)
	_, arriving := join.In.At(1)
	local, err := p.Coefficients(at)
	if err != nil {
		return nil, err
	}
	c := &corner{at: at, edges: [2]int{join.In.Edge, join.Out.Edge}}
	c.orient(local.D, arriving, leaving)

	first, second := p.Walls[join.Out.Edge], p.Walls[join.In.Edge] // at θ = 0 and at θ = angle
	straight := join.In.Straight() && join.Out.Straight()
	if first == second && straight && math.Abs(c.angle-math.Pi) < geo.Parallel {
		return nil, nil
	}
	c.placeCut(p.Shape, straight)
	general := !straight || p.Varies || first.H != 0 || second.H != 0
	c.expand(wedge{firstDirichlet: first.Dirichlet, secondDirichlet: second.Dirichlet, general: general})

	// Farther than 1/H from the corner, a Robin wall acts as a Dirichlet one, so add the terms of that case too.
	const lossy = 10 // the H above which 1/H is less than a spacing of the coarsest lattice
	firstLoss := p.robin(join.Out.Edge, geo.Outward(leaving))
	secondLoss := p.robin(join.In.Edge, geo.Outward(arriving))
	if loss := max(firstLoss, secondLoss); loss > lossy {
		c.expand(wedge{
			firstDirichlet:  first.Dirichlet || firstLoss > lossy,
			secondDirichlet: second.Dirichlet || secondLoss > lossy,
			general:         general,
		})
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

// orient sets the local coordinates and the interior angle in them, from the diffusivity and the tangents of the edges.
func (c *corner) orient(d medium.Tensor, arriving, leaving r2.Vec) {
	c.ex, c.ey = d.Whitening()
	back := geo.Heading(-geo.Bearing(c.toLocal(leaving)))
	c.ex, c.ey = geo.Turned(c.ex, back), geo.Turned(c.ey, back)
	c.stretch = math.Sqrt(d.Largest() / d.Mean())
	c.angle = math.Pi + geo.Bearing(c.toLocal(arriving))
}

// placeCut sets the branch cut to the ray that stays outside the region longest, and maxWidth to suit its length. It
// prefers the middle of the exterior angle, unless another ray is clearly longer. straight means that neither edge is
// curved.
func (c *corner) placeCut(shape *geo.Shape, straight bool) {
	const (
		clearly = 1.1  // the factor by which a later ray must be longer
		grazing = 1e-4 // the share of the exterior angle between a wall and a ray that runs along it
	)
	shares := []float64{0.5, 0.3, 0.7, 0.1, 0.9} // of the exterior angle
	if straight {                                // a ray along a wall can leave through a slot
		shares = append(shares, grazing, 1-grazing)
	}
	for _, share := range shares {
		cut := c.angle + share*(2*math.Pi-c.angle)
		distance, _ := shape.Reentry(c.at, c.fromLocal(geo.Heading(cut)))
		if width := distance / support; width > clearly*c.maxWidth {
			c.cut, c.maxWidth = cut, width
		}
	}
}

// A wedge describes the two walls at a corner, as far as they decide its singular functions.
type wedge struct {
	firstDirichlet  bool // u = 0 on the wall at θ = 0; otherwise that wall counts as Neumann
	secondDirichlet bool // u = 0 on the wall at θ = angle
	general         bool // an edge is curved, a wall is Robin, or the coefficients vary
}

// expand adds the terms of the expansion of a mode in a wedge. They are r^(ν+2m)·sin νθ if the first wall is Dirichlet,
// and otherwise have the cosine. Here ν = jπ/angle between like walls, and (j − ½)π/angle between unlike ones. A
// general wedge also has the powers ν + 1, and a logarithm where ν is a whole number.
func (c *corner) expand(w wedge) {
	const (
		highest     = 6.5  // Gaussians resolve any higher power by themselves
		highestLog  = 2.5  // only a whole ν below this gets a logarithm
		highestOdd  = 1.5  // only a ν below this gets the power ν + 1
		whole       = 1e-6 // a power this near a whole number is a polynomial
		nearlyWhole = 0.02 // ε, where r^(n+ε) stands in for a logarithm: r^(n+ε) − rⁿ ≈ ε·rⁿ·log r

		cosine = 0           // the phase of cos νθ
		sine   = math.Pi / 2 // the phase of sin νθ
	)
	step, offset, phase := math.Pi/c.angle, 0.0, float64(cosine)
	if w.firstDirichlet != w.secondDirichlet {
		offset = 0.5
	}
	if w.firstDirichlet {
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
			if w.general && nu < highestLog { // a whole power may bring a logarithm
				add(nu+nearlyWhole, nu+nearlyWhole, cosine, sine)
			}
			continue
		}
		for power := nu; power < highest; power += 2 {
			add(power, nu, phase)
		}
		if w.general && nu < highestOdd {
			add(nu+1, nu+1, cosine, sine)
			add(nu+1, nu-1, cosine, sine)
		}
	}
}

// strength rates the singularity, from 0 for a straight wall to 1 for a sharp corner. It is low for an exponent within
// a third of a whole number, and falls as the cube of a high exponent.
func (c *corner) strength() float64 {
	nu := c.exponent
	return min(1, 3*math.Abs(nu-math.Round(nu))) / max(1, nu*nu*nu/2)
}

// hasLayer reports whether the modes have a steep Robin layer at the corner.
func (c *corner) hasLayer() bool { return c.layer > 0 && c.exponent < 1 }

// layerWidth returns the width of the narrowest window that the Robin layer calls for.
func (c *corner) layerWidth() float64 {
	const least = 1e-3 // a thinner layer holds too little of any mode to matter
	return max(c.layer/2, least)
}
