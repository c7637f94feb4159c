package rbf

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// A plan says where the trial functions go: the lattices, and the corners with their singular functions. A refinement
// of the plan divides every spacing by the same factor.
type plan struct {
	*Operator
	spacing  float64 // between the centres of level 0; each level halves it
	features []feature
	corners  []*corner // the singular corners, and the round ends of slots
}

// A feature is a place that needs the lattices down to a level finer than 0.
type feature struct {
	at    r2.Vec
	level int
}

// The proportions of the lattices, in spacings.
const (
	gaussianWidth = 1.25 // the standard deviation; wider is more accurate, until the ridge takes over
	featureReach  = 3.0  // the radius around a feature that each of its levels covers

	// phasePerSpacing is the phase, in radians, by which the fastest mode may advance from one centre to the next. The
	// Nyquist limit of a hexagonal lattice is 3.6.
	phasePerSpacing = 2.7
)

const (
	coarsestSpacing = 0.16 // six centres across the region, however few the modes
	maxLevel        = 14   // the finest level, with 1/16,384 of the spacing of level 0
	gapShare        = 0.4  // the spacing at a narrow gap, over its width, so that each side has its own centres
)

// newPlan returns a plan that resolves waves up to about mode k, and the small features of the region.
func (p *Operator) newPlan(ctx context.Context, k int, o *summary) (*plan, error) {
	// Weyl's law gives √λ. The wavenumber follows from the harmonic mean of D, and from the slope of the gain.
	frequency := medium.Frequency(k, o.scaledArea, o.scaledLength)
	wavenumber := math.Hypot(frequency*math.Sqrt(o.scaledArea/o.area), o.drift)
	pl := &plan{Operator: p, spacing: min(coarsestSpacing, phasePerSpacing/wavenumber)}

	// Waves are shorter where the diffusivity is well below its mean.
	const leeway = 1.25 // the factor by which the local phase per spacing may exceed its aim
	for i, at := range o.nodes {
		d := o.values[i].D
		pl.requireSpacing(at, leeway*phasePerSpacing/frequency*d.Mean()/math.Sqrt(d.Largest()))
	}
	if err := pl.addCorners(); err != nil {
		return nil, err
	}
	pl.addSlotEnds()
	for _, a := range p.Shape.Arcs {
		pl.followArc(ctx, a)
	}
	pl.limitTerms()
	return pl, ctx.Err()
}

// level returns the coarsest level whose spacing is at most about the given one.
func (p *plan) level(spacing float64) int {
	const leeway = 0.25 // a share of a level, which lets the spacing be a fifth too wide
	return min(max(int(math.Ceil(math.Log2(p.spacing/spacing)-leeway)), 0), maxLevel)
}

// spacingOf returns the spacing of a level, before any refinement.
func (p *plan) spacingOf(level int) float64 { return math.Ldexp(p.spacing, -level) }

// requireSpacing adds a feature with at most about the given spacing at a place, unless a feature nearby provides it.
func (p *plan) requireSpacing(at r2.Vec, spacing float64) {
	level := p.level(spacing)
	serves := func(f feature) bool { return f.level >= level && geo.Distance(f.at, at) < p.spacingOf(level) }
	if level > 0 && !slices.ContainsFunc(p.features, serves) {
		p.features = append(p.features, feature{at: at, level: level})
	}
}

// addCorners finds the singular corners, and requires a spacing at each. The lattice must take over where the corner's
// windows end, and must be finer for a stronger singularity.
func (p *plan) addCorners() error {
	const (
		perWidth      = 1.2  // the spacing, as a multiple of the corner's widest window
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
		spacing := perWidth * c.maxWidth
		for _, other := range joins { // from afar, two close corners look like one of another angle
			if d := geo.Distance(other.Out.From, c.at); d > geo.Coincident {
				spacing = min(spacing, d)
			}
		}
		p.corners = append(p.corners, c)
		p.requireSpacing(c.at, spacing/max(c.strength(), leastStrength))
	}
	return nil
}

// followArc steps along an arc, and requires the spacing that its curvature needs, or any narrow gap outside it.
func (p *plan) followArc(ctx context.Context, a *geo.Arc) {
	const (
		// The spacings at curved walls, in radii of curvature.
		concave = 0.6 // past a concave wall, a mode continues smoothly only as far as the centre of curvature
		convex  = 3   // past a convex wall, it continues much farther

		offCorner = 1e-3 // a share of the arc to skip, so that no ray starts on the previous arc
		leastStep = 1e-5 // the shortest step, as a length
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
			spacing = min(spacing, p.gapSpacing(x, gap, a, opposite))
		}
		p.requireSpacing(x, spacing)
		s += max(spacing, leastStep) / length
	}
}

// gapSpacing returns the spacing needed at x on arc a, where a narrow gap outside the region separates it from arc b.
// Gaussians must be narrower than the gap, unless it follows the branch cut of a corner on either edge. That corner's
// gapLength is then extended to x, so that its windows give each side functions of its own, and a wider spacing will
// do.
func (p *plan) gapSpacing(x r2.Vec, gap float64, a, b *geo.Arc) float64 {
	c := p.gapCorner(x, gap, a, b)
	if c == nil {
		return gapShare * gap
	}
	distance := geo.Length(c.toLocal(r2.Sub(x, c.at)))

	// This is the widest window at x that still vanishes where the cut enters the region again.
	width := c.maxWidth - (distance+gap)/support
	if width <= gapShare*gap || width < c.maxWidth/4 {
		return gapShare * gap
	}
	c.gapLength = max(c.gapLength, distance)
	return width
}

// gapCorner returns the nearest corner to x, on the edge of arc a or b, that could be the end of a slot, or nil. Of two
// whose distances differ by less than the gap, as at a square end, it takes the first.
func (p *plan) gapCorner(x r2.Vec, gap float64, a, b *geo.Arc) (nearest *corner) {
	const reentrant = 4 // the least interior angle, in radians: well over π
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

// limitTerms drops the singular functions of the highest powers if there are too many. Each corner keeps its lowest
// power.
func (p *plan) limitTerms() {
	const (
		budget = 300  // functions in all; each costs several times what a Gaussian does
		equal  = 1e-6 // powers this close are dropped together, so that equal corners keep equal terms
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
	const reach = featureReach + 2 // the spacings from a feature that its Gaussians reach, with their own width
	spacing := p.spacing
	for _, f := range p.features {
		spacing = min(spacing, max(p.spacingOf(f.level), geo.Distance(x, f.at)/reach))
	}
	return spacing
}
