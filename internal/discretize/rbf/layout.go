package rbf

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
)

// A discretization is a plan at one refinement: a space, and a quadrature that suits it.
type discretization struct {
	*space
	plan       *plan
	refinement float64 // divides every spacing
	mesh       *geo.Triangulation
	points     int // along each side of a cell's rule
	graded     []geo.Singularity
}

// lay returns the space at a refinement, with no quadrature yet. It is cut short soon
// after it has too many functions.
func (p *plan) lay(refinement float64) *discretization {
	const finestSpacing = 5e-4 // a lattice of millions of points would take long even to count
	d := &discretization{space: new(space), plan: p, refinement: refinement}
	if p.spacing/refinement < finestSpacing {
		d.gaussians = make([]gaussian, maxFunctions)
		return d
	}
	d.gaussians = d.layGaussians()
	for _, c := range p.corners {
		d.singular = slices.Concat(d.singular, d.cornerWindows(c), d.gapWindows(c))
		d.graded = append(d.graded, geo.Singularity{At: c.at, Exponent: c.exponent})
	}
	return d
}

// discretize returns nil if the space would be too large.
func (p *plan) discretize(ctx context.Context, refinement float64, points int) (*discretization, error) {
	const cellSize = 2.4 // spacings, over which the rule integrates a product of Gaussians
	d := p.lay(refinement)
	if d.size() > maxFunctions {
		return nil, nil
	}
	d.points = points
	var err error
	d.mesh, err = p.Shape.Triangulate(ctx, func(x r2.Vec) float64 { return cellSize * d.resolution(x) })
	return d, err
}

// resolution returns the length over which the sharpest function at x varies.
func (d *discretization) resolution(x r2.Vec) float64 {
	// Away from a corner, only the windows that are wide enough to reach x count.
	const windowReach, layerReach = 5, 3 // widths
	h := d.plan.localSpacing(x) / d.refinement
	for _, c := range d.plan.corners {
		distance := geo.Distance(x, c.at)
		h = min(h, max(c.room/c.stretch, distance/windowReach))
		if c.hasLayer() {
			h = min(h, max(c.finest(), distance/layerReach))
		}
	}
	return h
}

func (d *discretization) cell(i, density int) *geo.Cell {
	return d.mesh.Cell(i, d.points, density, d.graded)
}

// A site is a point of the hexagonal lattice of some level.
type site struct{ level, row, column int }

// rowHeight is that of a hexagonal lattice, in spacings.
var rowHeight = math.Sqrt(0.75)

// spacing returns that of a level.
func (d *discretization) spacing(level int) float64 {
	return math.Ldexp(d.plan.spacing/d.refinement, -level)
}

func (d *discretization) position(s site) r2.Vec {
	// An arbitrary shift keeps the levels from sharing points, and from lining up
	// with the edges of a region.
	const shiftX, shiftY = 0.21, 0.37
	stagger := float64(s.row&1) / 2
	p := r2.Vec{X: float64(s.column) + stagger + shiftX, Y: (float64(s.row) + shiftY) * rowHeight}
	return r2.Scale(d.spacing(s.level), p)
}

// overhang returns how far outside the region centres lie, in spacings. That limits
// the accuracy, so it grows with the refinement, and with each digit past six.
func (d *discretization) overhang() float64 {
	const (
		least = 2.4
		most  = 3.6 // farther out, a Gaussian adds only ill-conditioning
	)
	extraDigits := max(0, -math.Log10(d.plan.Tolerance)-6)
	return min(least+math.Log(d.refinement)+extraDigits/4, most)
}

// layGaussians covers the region at level 0, and each feature at every level down
// to its own. It stops soon after there are too many.
func (d *discretization) layGaussians() (gaussians []gaussian) {
	const regionRadius = 0.75 // of the unit square about the origin, with a margin
	sites := map[site]bool{}
	d.cover(sites, 0, r2.Vec{}, regionRadius+d.overhang()*d.plan.spacing)
	for _, f := range d.plan.features {
		for level := 1; level <= f.level; level++ {
			d.cover(sites, level, f.at, featureReach*d.plan.spacingOf(level))
		}
	}
	inOrder := func(a, b site) int { return cmp.Or(a.level-b.level, a.row-b.row, a.column-b.column) }
	for _, s := range slices.SortedFunc(maps.Keys(sites), inOrder) {
		gaussians = append(gaussians, gaussian{centre: d.position(s), width: gaussianWidth * d.spacing(s.level)})
	}
	return gaussians
}

// cover adds the sites of a level that lie in a disk, and near enough to the region.
func (d *discretization) cover(sites map[site]bool, level int, centre r2.Vec, radius float64) {
	h := d.spacing(level)
	rowStep, reach := h*rowHeight, d.overhang()*h

	// These start a little early, to allow for the shift and the stagger.
	firstRow := int((centre.Y-radius)/rowStep) - 1
	firstColumn := int((centre.X-radius)/h) - 2
	for row := firstRow; float64(row)*rowStep <= centre.Y+radius && len(sites) <= maxFunctions; row++ {
		for column := firstColumn; float64(column)*h <= centre.X+radius; column++ {
			s := site{level: level, row: row, column: column}
			x := d.position(s)
			if geo.Distance(x, centre) <= radius && !sites[s] && d.plan.Shape.Near(x, reach) {
				sites[s] = true
			}
		}
	}
}

// cornerWindows returns the terms of a corner, each in windows of the widths that it needs.
func (d *discretization) cornerWindows(c *corner) (functions []singularFunction) {
	const (
		wide, narrow = 2, 1.5 // spacings of the coarsest lattice, and of the finest at the corner
		distinct     = 0.6    // a ratio of widths that is worth another copy
		sharp        = 0.5    // the strength of a corner that is worth one
		steep        = 3      // the powers below this get a narrow copy,
		steepest     = 2      // and those below this get copies in a layer

		firstLayerStep, layerStep = 3, 2.5
	)
	add := func(t singularFunction, width float64) {
		t.width = width
		functions = append(functions, t)
	}
	widest := min(c.room, wide*d.plan.spacing/d.refinement)
	local := narrow * d.plan.localSpacing(c.at) / d.refinement
	for _, t := range c.terms {
		add(t, widest)
		if local < distinct*widest && t.power < steep && c.strength() > sharp {
			add(t, local) // it follows what the finer lattices resolve
		}
	}
	for width := widest / firstLayerStep; c.hasLayer() && width > c.finest(); width /= layerStep {
		for _, t := range c.terms {
			if t.power < steepest {
				add(t, width)
			}
		}
	}
	return functions
}

// gapWindows returns the leading term of a corner in windows along its ray, four
// abreast, as far as a narrow gap reaches. The term jumps across the ray, which
// parts the two banks.
func (d *discretization) gapWindows(c *corner) (functions []singularFunction) {
	const narrowest = 8 // the room over the least width, which ends the march
	if c.reach == 0 {
		return nil
	}
	t := c.terms[0]
	for along := 0.0; along < c.reach+t.width; along += t.width / gaussianWidth {
		room := max(c.room-along/support, c.room/narrowest)
		t.width = min(gaussianWidth*d.plan.spacing, room) / d.refinement
		for _, aside := range []float64{-1.5, -0.5, 0.5, 1.5} { // spacings
			t.centre = geo.Turned(r2.Vec{X: along, Y: aside * t.width / gaussianWidth}, geo.Heading(c.cut))
			functions = append(functions, t)
		}
	}
	return functions
}
