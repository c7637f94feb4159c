package fem

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Region is an operator on a plane shape, which Solve meshes adaptively.
type Region struct {
	Physics
	Shape     *geo.Shape
	Varies    bool    // D or the decay is not constant, and so may jump
	Tolerance float64 // relative, on eigenvalues
	Pool      parallel.Pool
}

// The modes are computed at two orders, and the higher gives the result. The mesh is refined until the change between
// the orders is small. Where a mode is smooth, the error at the higher order is far below that change, and at a
// singular corner somewhat below.
const (
	orderStep   = 2   // the higher order minus the lower
	smoothShare = 0.1 // the error of a smooth mode, as a share of the change; a few hundredths are usual
)

// An adaptiveSolver holds the state of the loop that solves, estimates the errors, and refines the mesh.
type adaptiveSolver struct {
	*Region
	k     int                // the number of modes that are wanted
	order int                // the lower order p
	mesh  *geo.Triangulation // before it is fitted to corners and materials

	area       float64         // of the region
	scaledArea float64         // ∫1/D over the region, whose inverse is the scale of the lowest eigenvalues
	leastD     float64         // the least diffusivity that the first mesh samples
	frequency  float64         // about √λ of the last mode
	exponents  map[int]float64 // for the vertex of each singular corner, the ν with which the modes go as r^ν
	failure    error           // the first error from evaluating the coefficients
}

// spare is the number of extra modes that are computed, so that the last cluster of eigenvalues is not cut in two.
const spare = 4

// Solve returns up to k modes that meet the tolerance. If the mesh grows too large first, or the rounds run out, it
// returns the leading modes that do.
func (r *Region) Solve(ctx context.Context, k int) (*Modes, error) {
	const (
		maxRounds = 16      // one or two are usual, and more at the corner of a material
		maxKept   = 1 << 24 // float64s; larger modes are not kept against the small chance that a finer mesh does worse
	)
	a, err := r.newAdaptiveSolver(ctx, min(k, sparse.MaxModes-spare))
	if err != nil {
		return nil, err
	}
	var (
		best      *Modes
		converged int // how many of the best modes meet the tolerance
	)
	for range maxRounds {
		space, fitted, err := a.buildSpace(ctx)
		if errors.Is(err, fault.ErrTooLarge) && converged > 1 {
			break
		}
		if err != nil {
			return nil, err
		}
		if best != nil && len(best.coef.Data) > maxKept {
			best, converged = nil, 0
		}
		modes, indicators, err := a.solveOn(ctx, space, fitted)
		if err != nil {
			return nil, err
		}
		if count := a.converged(modes); count >= converged {
			best, converged = modes, count
		}
		if converged >= min(a.k, len(modes.Values)) {
			break
		}
		a.markForRefinement(fitted, indicators)
	}
	if converged < min(a.k, 2) { // a steady state is exact on any mesh
		return nil, fault.New(fault.ErrConvergence,
			"the Tolerance %g cannot be met; raise it, or smooth the coefficients", r.Tolerance)
	}
	a.finish(best, converged)
	return best, nil
}

// lowerOrder returns the lower order for a tolerance: one more for every two digits, from 2 to 6.
func lowerOrder(tolerance float64) int {
	return min(max(int(1.2-math.Log10(tolerance)/2), 2), maxOrder-orderStep)
}

// newAdaptiveSolver makes a coarse mesh, estimates the frequency of the last mode on it by Weyl's law, and requests
// small triangles at singular corners and at outflows.
func (r *Region) newAdaptiveSolver(ctx context.Context, k int) (*adaptiveSolver, error) {
	const coarseSize = 0.2 // a length of side that gives some dozens of triangles
	a := &adaptiveSolver{Region: r, k: k, order: lowerOrder(r.Tolerance), leastD: math.Inf(1)}
	var err error
	if a.mesh, err = r.Shape.Triangulate(ctx, nil); err != nil {
		return nil, err
	}
	if err := a.mesh.Refine(ctx, func(r2.Vec) float64 { return coarseSize }); err != nil {
		return nil, err
	}
	scaledLength := 0.0 // ∫1/√D along Dirichlet walls
	for n := range a.mesh.Triangles {
		d := a.coefficients(a.mesh.Centre(n)).D.Mean()
		a.area += a.mesh.Area(n)
		a.scaledArea += a.mesh.Area(n) / d
		a.leastD = min(a.leastD, d)
		for i, arc := range a.mesh.Patch(n).Sides {
			if a.mesh.Outer(n, i) && r.Wall(arc.Edge).Dirichlet {
				scaledLength += arc.Chord() / math.Sqrt(d)
			}
		}
	}
	a.frequency = medium.Frequency(k+spare, a.scaledArea, scaledLength)
	a.gradeCorners()
	if r.Drifts {
		a.gradeOutflows()
	}
	return a, a.failure
}

// coefficients returns the coefficients at x. If they are bad, it records the error in a.failure and returns D = 1.
func (a *adaptiveSolver) coefficients(x r2.Vec) medium.Coefficients {
	c, err := a.Coefficients(x)
	if err != nil {
		a.failure = cmp.Or(a.failure, err)
		return medium.Coefficients{D: medium.Tensor{XX: 1, YY: 1}}
	}
	return c
}

// size returns the longest side h at x that resolves the last mode: it solves
// smoothShare·dispersion(p)·(κh)^(2p) = Tolerance, for the local wavenumber κ in the direction of least diffusivity.
func (a *adaptiveSolver) size(x r2.Vec) float64 {
	const (
		margin         = 1.25 // a factor on h, since a triangle is seldom as long as it may be
		maxVaryingSize = 0.06 // the longest side if the coefficients vary, so that a small inclusion is sampled
	)
	c := a.coefficients(x)
	least := c.D.Mean() * c.D.Mean() / c.D.Largest()
	phase := margin * math.Pow(a.Tolerance/smoothShare/dispersion(a.order), 0.5/float64(a.order))
	size := phase * math.Sqrt(least) / a.frequency
	if a.Varies {
		size = min(size, maxVaryingSize)
	}
	return size
}

// gradeCorners finds the singular corners, and estimates how small a triangle each needs. At a corner of angle α the
// modes go as r^ν, with ν = π/α, or half of that if just one of the walls is Dirichlet. Within a length ℓ of the corner
// a mode has about ℓ²/area of its energy, and a triangle of size h misses (h/ℓp²)^(2ν) of that part. The corners share
// the tolerance equally.
func (a *adaptiveSolver) gradeCorners() {
	const (
		whole   = 1e-3 // an exponent this near a whole number is not singular
		typical = 12   // the constant factor in the energy, found by trial
	)
	vertices := map[r2.Vec]int{}
	for v, vertex := range a.mesh.Vertices {
		vertices[vertex.At] = v
	}
	a.exponents = map[int]float64{}
	corners := a.Shape.Corners()
	for _, c := range corners {
		nu := math.Pi / c.Angle()
		if a.Wall(c.In.Edge).Dirichlet != a.Wall(c.Out.Edge).Dirichlet {
			nu /= 2
		}
		v, found := vertices[c.Out.From]
		strength := math.Abs(nu - math.Round(nu))
		if !found || strength < whole || nu > float64(a.order) {
			continue
		}
		a.exponents[v] = nu
		length := min(c.In.Chord(), c.Out.Chord(), math.Sqrt(a.area/a.scaledArea)/a.frequency)
		energy := typical * strength * strength * length * length / a.area
		budget := a.Tolerance / float64(len(corners))
		a.mesh.Vertices[v].TipSize = length * float64(a.order*a.order) * math.Pow(budget/energy, 0.5/nu)
	}
}

// gradeOutflows asks for small triangles where the drift runs into a Dirichlet or a no-flux wall, and forms a boundary
// layer of thickness D/(v·n).
func (a *adaptiveSolver) gradeOutflows() {
	const (
		maxCellPeclet = 12   // the largest Péclet number of a cell that a high order resolves
		finest        = 0.01 // the least size; a thinner layer is left unresolved, and oscillates
	)
	a.mesh.CapSizes()
	for n, t := range a.mesh.Triangles {
		for i, arc := range a.mesh.Patch(n).Sides {
			if !a.mesh.Outer(n, i) || !a.Wall(arc.Edge).Dirichlet && !a.Wall(arc.Edge).NoFlux {
				continue
			}
			at, tangent := arc.At(0.5)
			c := a.coefficients(geo.Between(at, a.mesh.Centre(n), 1e-9))
			if outflow := r2.Dot(c.V, geo.Outward(tangent)); outflow > 0 {
				size := max(maxCellPeclet*c.D.Mean()/outflow, finest)
				for _, v := range []int{t[i], t[(i+1)%3]} {
					a.mesh.Vertices[v].Size = min(a.mesh.Vertices[v].Size, size)
				}
			}
		}
	}
}

// fitMesh refines the mesh, and fits it to the corners and to the jumps of the coefficients. It halves the triangles
// that still contain a jump, until their total area is too small to matter.
func (a *adaptiveSolver) fitMesh(ctx context.Context) (*geo.Fitted, error) {
	const (
		maxRounds = 20  // of halving
		share     = 0.5 // the share of the region that may stay unresolved, as a multiple of the tolerance
	)
	var material func(r2.Vec) geo.Material
	if a.Varies {
		material = func(x r2.Vec) geo.Material {
			c, err := a.Coefficients(x)
			if err != nil { // x may be just outside the region
				return geo.Material{math.NaN()}
			}
			return geo.Material{c.D.XX, c.D.XY, c.D.YY, c.C}
		}
	}
	minRatio := 0.1 * float64(max(a.order-1, 2)) // the ratio of successive layers; more digits need gentler ones
	for round := 0; ; round++ {
		if err := cmp.Or(a.mesh.Refine(ctx, a.size), a.failure); err != nil {
			return nil, err
		}
		fitted, unresolved := a.mesh.Fit(minRatio, material), 0.0
		for _, n := range fitted.Unresolved {
			unresolved += fitted.Area(n)
		}
		if unresolved <= share*a.Tolerance*a.area || round == maxRounds {
			return fitted, nil
		}
		a.mesh.CapSizes()
		for _, n := range fitted.Unresolved {
			a.mesh.Shrink(fitted.Parents[n], a.mesh.Longest(fitted.Parents[n])/2)
		}
	}
}

// newMesh converts a triangulation to a Mesh.
func newMesh(t *geo.Triangulation) *Mesh {
	m := &Mesh{Patches: make([]*geo.Patch, len(t.Triangles))}
	for _, v := range t.Vertices {
		m.Nodes = append(m.Nodes, toSpace(v.At))
	}
	for n, triangle := range t.Triangles {
		cell := slices.Sorted(slices.Values(triangle[:]))
		m.Cells = append(m.Cells, cell)

		// Sorting the vertices may reverse the triangle, so find where each side goes, and reverse its arc if need be.
		var patch geo.Patch
		for i, arc := range t.Patch(n).Sides {
			from, to := slices.Index(cell, triangle[i]), slices.Index(cell, triangle[(i+1)%3])
			patch.Vertices[from] = t.Vertices[triangle[i]].At
			if t.Outer(n, i) {
				m.Facets = append(m.Facets, Facet{Cell: n, Opposite: 3 - from - to, Edge: arc.Edge})
			}
			switch {
			case arc == nil || arc.Straight():
			case to == (from+1)%3:
				patch.Sides[from] = arc
			default:
				patch.Sides[to] = arc.Part(1, 0)
			}
		}
		if patch.Sag() > 0 {
			m.Patches[n] = &patch
		}
	}
	return m
}
