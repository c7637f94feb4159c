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
	refinement float64            // divides every spacing
	mesh       *geo.Triangulation // the triangles of the quadrature
	points     int                // Gauss points in each direction of a triangle
	graded     []geo.Singularity  // the corners toward which the quadrature is graded
}

// layOut returns the trial functions at a refinement, with no quadrature yet. If there would be more than maxFunctions
// it stops early, and only the excessive size of the result has a meaning.
func (p *plan) layOut(refinement float64) *discretization {
	const finestSpacing = 5e-4 // below this, the lattice has millions of points, and is slow even to count
	d := &discretization{space: new(space), plan: p, refinement: refinement}
	if p.spacing/refinement < finestSpacing {
		d.gaussians = make([]gaussian, maxFunctions)
		return d
	}
	d.gaussians = d.placeGaussians()
	for _, c := range p.corners {
		d.singular = slices.Concat(d.singular, d.cornerWindows(c), d.gapWindows(c))
		d.graded = append(d.graded, geo.Singularity{At: c.at, Exponent: c.exponent})
	}
	return d
}

// discretize returns the trial functions at a refinement, with a quadrature of the given number of points in each
// direction of a triangle. It returns nil if there would be more than maxFunctions.
func (p *plan) discretize(ctx context.Context, refinement float64, points int) (*discretization, error) {
	const cellSize = 2.4 // the side of a triangle, in spacings, over which the rule integrates a product of Gaussians
	d := p.layOut(refinement)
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
	const (
		windowReach = 5 // the distance, in widths, at which a window still counts
		layerReach  = 3 // that distance for the windows of a Robin layer
	)
	h := d.plan.localSpacing(x) / d.refinement
	for _, c := range d.plan.corners {
		distance := geo.Distance(x, c.at)
		h = min(h, max(c.maxWidth/c.stretch, distance/windowReach))
		if c.hasLayer() {
			h = min(h, max(c.layerWidth(), distance/layerReach))
		}
	}
	return h
}

// cell returns the quadrature on triangle i, cut into about density² parts.
func (d *discretization) cell(i, density int) *geo.Cell {
	return d.mesh.Cell(i, d.points, density, d.graded)
}

// A site is a point of the hexagonal lattice of some level.
type site struct{ level, row, column int }

// rowHeight is the distance between the rows of a hexagonal lattice, in spacings.
var rowHeight = math.Sqrt(0.75)

// spacing returns the spacing of a level at this refinement.
func (d *discretization) spacing(level int) float64 {
	return math.Ldexp(d.plan.spacing/d.refinement, -level)
}

// position returns the point of a site.
func (d *discretization) position(s site) r2.Vec {
	// An arbitrary shift keeps the levels from sharing points, and from lining up
	// with the edges of a region.
	const (
		shiftX = 0.21 // in spacings
		shiftY = 0.37 // in rows
	)
	stagger := float64(s.row&1) / 2
	p := r2.Vec{X: float64(s.column) + stagger + shiftX, Y: (float64(s.row) + shiftY) * rowHeight}
	return r2.Scale(d.spacing(s.level), p)
}

// overhang returns how far outside the region the centres may lie, in spacings. The overhang limits the accuracy at the
// walls, so it grows with the refinement, and with each digit of the tolerance past six.
func (d *discretization) overhang() float64 {
	const (
		least = 2.4 // enough for six digits
		most  = 3.6 // farther out, a Gaussian adds only ill-conditioning
	)
	extraDigits := max(0, -math.Log10(d.plan.Tolerance)-6)
	return min(least+math.Log(d.refinement)+extraDigits/4, most)
}

// placeGaussians covers the region at level 0, and each feature at every level down to its own. It stops soon after
// there are more than maxFunctions.
func (d *discretization) placeGaussians() (gaussians []gaussian) {
	const regionRadius = 0.75 // of a disk around the unit square about the origin, which holds the region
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

// cover adds the sites of a level that lie in a disk, and within the overhang of the region.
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

// cornerWindows returns the singular functions of a corner. Each term gets one wide window. The low powers also get a
// narrow window where the lattice is much finer, and a sequence of narrower ones in a Robin layer.
func (d *discretization) cornerWindows(c *corner) (functions []singularFunction) {
	const (
		wide     = 2   // the width of the wide window, in spacings of level 0
		narrow   = 1.5 // the width of the narrow window, in spacings of the finest lattice at the corner
		distinct = 0.6 // a narrow window must be below this share of the wide one
		sharp    = 0.5 // only a corner stronger than this gets narrow windows
		steep    = 3   // only the powers below this get a narrow window
		steepest = 2   // only the powers below this get windows in a layer

		firstLayerStep = 3   // the width of the wide window, over that of a layer's first
		layerStep      = 2.5 // the ratio of successive widths in a layer
	)
	add := func(t singularFunction, width float64) {
		t.width = width
		functions = append(functions, t)
	}
	widest := min(c.maxWidth, wide*d.plan.spacing/d.refinement)
	local := narrow * d.plan.localSpacing(c.at) / d.refinement
	for _, t := range c.terms {
		add(t, widest)
		if local < distinct*widest && t.power < steep && c.strength() > sharp {
			add(t, local)
		}
	}
	for width := widest / firstLayerStep; c.hasLayer() && width > c.layerWidth(); width /= layerStep {
		for _, t := range c.terms {
			if t.power < steepest {
				add(t, width)
			}
		}
	}
	return functions
}

// gapWindows returns copies of a corner's leading term, in windows that are centred along its branch cut, four abreast,
// as far as its narrow gap reaches. The term jumps across the cut, which lets the two sides of the gap differ.
func (d *discretization) gapWindows(c *corner) (functions []singularFunction) {
	const narrowest = 8 // the widest window over the narrowest, so that the steps do not shrink for ever
	if c.gapLength == 0 {
		return nil
	}
	t := c.terms[0]
	for along := 0.0; along < c.gapLength+t.width; along += t.width / gaussianWidth {
		maxWidth := max(c.maxWidth-along/support, c.maxWidth/narrowest)
		t.width = min(gaussianWidth*d.plan.spacing, maxWidth) / d.refinement
		for _, aside := range []float64{-1.5, -0.5, 0.5, 1.5} { // spacings to the side of the cut
			t.centre = geo.Turned(r2.Vec{X: along, Y: aside * t.width / gaussianWidth}, geo.Heading(c.cut))
			functions = append(functions, t)
		}
	}
	return functions
}
