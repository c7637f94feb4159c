package rbf

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// A plan says where the functions go. Refining it shrinks every spacing alike.
type plan struct {
	*Problem
	spacing  float64 // of level 0; each level halves it
	features []feature
	corners  []*corner
}

// A feature is a place that needs the lattice of some finer level.
type feature struct {
	at    r2.Vec
	level int
}

// The proportions of the lattices, in spacings.
const (
	gaussianWidth = 1.25 // wider is more accurate, until the ridge takes over
	featureReach  = 3.0  // how far from a feature its level reaches

	// phasePerSpacing is how far the fastest mode may advance from one centre to
	// the next. The Nyquist limit of a hexagonal lattice is 3.6.
	phasePerSpacing = 2.7
)

const (
	coarsestSpacing = 0.16 // six centres across the region, however few the modes
	maxLevel        = 14
	gapShare        = 0.4 // a spacing over the width of a gap, so that each bank has its own centres
)

// newPlan resolves waves up to about the k-th mode, and the region's small features.
func (p *Problem) newPlan(ctx context.Context, k int, o *overview) (*plan, error) {
	frequency := medium.Frequency(k, o.capacity, o.pinnedLength)
	wavenumber := math.Hypot(frequency*math.Sqrt(o.capacity/o.area), o.drift)
	pl := &plan{Problem: p, spacing: min(coarsestSpacing, phasePerSpacing/wavenumber)}

	// Waves are shorter where the diffusivity is well below its mean.
	const leeway = 1.25
	for i, at := range o.nodes {
		d := o.values[i].D
		pl.need(at, leeway*phasePerSpacing/frequency*d.Mean()/math.Sqrt(d.Largest()))
	}
	if err := pl.addCorners(); err != nil {
		return nil, err
	}
	pl.addSlotEnds()
	for _, a := range p.Shape.Arcs {
		pl.followArc(ctx, a)
	}
	pl.budgetTerms()
	return pl, ctx.Err()
}

// level returns the coarsest that gives about the spacing.
func (p *plan) level(spacing float64) int {
	const leeway = 0.25 // of a level, or a fifth of the spacing
	return min(max(int(math.Ceil(math.Log2(p.spacing/spacing)-leeway)), 0), maxLevel)
}

// spacingOf returns that of a level, before refining.
func (p *plan) spacingOf(level int) float64 { return math.Ldexp(p.spacing, -level) }

// need asks for at most the given spacing at a place.
func (p *plan) need(at r2.Vec, spacing float64) {
	level := p.level(spacing)
	serves := func(f feature) bool { return f.level >= level && geo.Distance(f.at, at) < p.spacingOf(level) }
	if level > 0 && !slices.ContainsFunc(p.features, serves) {
		p.features = append(p.features, feature{at: at, level: level})
	}
}

// addCorners finds the corners. The lattice at each must take over where its
// windows end, and the more so the stronger it is.
func (p *plan) addCorners() error {
	const (
		perRoom       = 1.2  // spacings, about the width of a Gaussian
		leastStrength = 1e-3 // keeps the quotient finite
	)
	joins := p.Shape.Corners()
	for _, join := range joins {
		c, err := p.newCorner(join)
		if err != nil {
			return err
		}
		if c == nil {
			continue
		}
		spacing := perRoom * c.room
		for _, other := range joins { // from afar, two close corners look like one of another angle
			if d := geo.Distance(other.Out.From, c.at); d > geo.Coincident {
				spacing = min(spacing, d)
			}
		}
		p.corners = append(p.corners, c)
		p.need(c.at, spacing/max(c.strength(), leastStrength))
	}
	return nil
}

// followArc walks along an arc, and asks for what its curvature needs, and any
// narrow gap outside it.
func (p *plan) followArc(ctx context.Context, a *geo.Arc) {
	const (
		// Spacings in radii of curvature. Past a concave wall a mode continues
		// only as far as the centre, and past a convex one it goes on smoothly.
		concave, convex = 0.6, 3

		offCorner = 1e-3 // of the arc, so that a ray from it does not start on the last one
		leastStep = 1e-5
	)
	length, curved := a.Chord(), p.spacing
	switch turn := a.Turn(); {
	case turn < 0:
		curved = min(curved, concave*length/-turn)
	case turn > 0:
		curved = min(curved, convex*length/turn)
	}
	for s := 0.0; s < 1 && len(p.features) <= maxFunctions && ctx.Err() == nil; {
		x, tangent := a.At(min(s+offCorner, 1))
		spacing := curved
		gap, opposite := p.Shape.Reentry(x, geo.Outward(tangent))
		if gap < p.spacing/gapShare {
			spacing = min(spacing, p.bridgeGap(x, gap, a, opposite))
		}
		p.need(x, spacing)
		s += max(spacing, leastStep) / length
	}
}

// bridgeGap returns the spacing that a narrow gap between two arcs needs at x. If
// the gap follows the ray of a corner on either, that corner's windows march
// along it, and give each bank functions of its own.
func (p *plan) bridgeGap(x r2.Vec, gap float64, a, b *geo.Arc) float64 {
	c := p.gapCorner(x, gap, a, b)
	if c == nil {
		return gapShare * gap
	}
	distance := geo.Length(c.flatten(r2.Sub(x, c.at)))
	width := c.room - (distance+gap)/support // of a window that still vanishes where the ray comes back
	if width <= gapShare*gap || width < c.room/4 {
		return gapShare * gap
	}
	c.reach = max(c.reach, distance)
	return width
}

// gapCorner returns the nearest corner on either arc's edge that could be the end
// of a slot, or nil. Of two that are level, as at a square end, it takes the first.
func (p *plan) gapCorner(x r2.Vec, gap float64, a, b *geo.Arc) (nearest *corner) {
	const reentrant = 4 // radians, well over π
	for _, c := range p.corners {
		onEither := slices.Contains(c.edges[:], a.Edge) || slices.Contains(c.edges[:], b.Edge)
		if c.angle <= reentrant || !onEither {
			continue
		}
		if nearest == nil || geo.Distance(x, c.at) < geo.Distance(x, nearest.at)-gap {
			nearest = c
		}
	}
	return nearest
}

// budgetTerms keeps only the lowest powers if there are many corners.
func (p *plan) budgetTerms() {
	const (
		budget = 300  // a singular function costs several times what a Gaussian does
		equal  = 1e-6 // like corners keep like terms
	)
	var powers []float64
	for _, c := range p.corners {
		for _, t := range c.terms {
			powers = append(powers, t.power)
		}
	}
	if len(powers) <= budget {
		return
	}
	slices.Sort(powers)
	for _, c := range p.corners {
		c.terms = slices.DeleteFunc(c.terms, func(t singularFunction) bool {
			return t.power >= powers[budget]-equal && t.power > c.exponent
		})
	}
}

// localSpacing returns about the spacing of the finest lattice at x, before refining.
func (p *plan) localSpacing(x r2.Vec) float64 {
	const felt = featureReach + 2 // spacings from a feature, with the width of its outer Gaussians
	spacing := p.spacing
	for _, f := range p.features {
		spacing = min(spacing, max(p.spacingOf(f.level), geo.Distance(x, f.at)/felt))
	}
	return spacing
}
