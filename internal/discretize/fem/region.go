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

// Region is an operator on a plane shape, to be meshed.
type Region struct {
	Physics
	Shape     *geo.Shape
	Varies    bool    // D or the decay is not constant, and so may jump
	Tolerance float64 // relative, on eigenvalues
	Pool      parallel.Pool
}

// A mesh is refined until the step from a lower order to a higher one is small. The
// higher one is the result. Where a mode is smooth, it is far better than the step, and
// at a singular corner somewhat.
const (
	orderStep   = 2
	smoothShare = 0.1 // of the step, that is left as error; a few hundredths are usual
)

// An adaptation is the search for a mesh.
type adaptation struct {
	*Region
	k, order int // the lower one
	mesh     *geo.Triangulation

	area, capacity float64 // ∫1 and ∫1/D
	leastD         float64
	frequency      float64         // about √λ of the last mode
	exponents      map[int]float64 // by the vertex of each corner: the modes go as r to this power
	failure        error           // the first of the coefficients
}

// spare modes are computed too, so that the last cluster is seen whole.
const spare = 4

// Solve returns up to k modes that meet the tolerance.
func (r *Region) Solve(ctx context.Context, k int) (*Modes, error) {
	const (
		maxRounds  = 16      // one or two are usual, and more at the corner of a material
		dearToKeep = 1 << 24 // numbers, against the small chance that a finer mesh does worse
	)
	a, err := r.newAdaptation(ctx, min(k, sparse.MaxModes-spare))
	if err != nil {
		return nil, err
	}
	var (
		best *Modes
		met  int
	)
	for range maxRounds {
		space, fitted, err := a.space(ctx)
		if errors.Is(err, fault.ErrTooLarge) && met > 1 {
			break
		}
		if err != nil {
			return nil, err
		}
		if best != nil && len(best.coef.Data) > dearToKeep {
			best, met = nil, 0
		}
		modes, shares, err := a.round(ctx, space, fitted)
		if err != nil {
			return nil, err
		}
		if count := a.met(modes); count >= met {
			best, met = modes, count
		}
		if met >= min(a.k, len(modes.Values)) {
			break
		}
		a.tighten(fitted, shares)
	}
	if met < min(a.k, 2) { // a steady state is exact on any mesh
		return nil, fault.New(fault.ErrConvergence,
			"the Tolerance %g cannot be met; raise it, or smooth the coefficients", r.Tolerance)
	}
	a.finish(best, met)
	return best, nil
}

// lowerOrder is higher for more digits.
func lowerOrder(tolerance float64) int {
	return min(max(int(1.2-math.Log10(tolerance)/2), 2), maxOrder-orderStep)
}

func (r *Region) newAdaptation(ctx context.Context, k int) (*adaptation, error) {
	const firstLook = 0.2 // a size that gives some dozens of triangles
	a := &adaptation{Region: r, k: k, order: lowerOrder(r.Tolerance), leastD: math.Inf(1)}
	var err error
	if a.mesh, err = r.Shape.Triangulate(ctx, nil); err != nil {
		return nil, err
	}
	if err := a.mesh.Refine(ctx, func(r2.Vec) float64 { return firstLook }); err != nil {
		return nil, err
	}
	pinned := 0.0 // ∫1/√D along Dirichlet walls
	for n := range a.mesh.Triangles {
		d := a.coefficients(a.mesh.Centre(n)).D.Mean()
		a.area += a.mesh.Area(n)
		a.capacity += a.mesh.Area(n) / d
		a.leastD = min(a.leastD, d)
		for i, arc := range a.mesh.Patch(n).Sides {
			if a.mesh.Outer(n, i) && r.Wall(arc.Edge).Dirichlet {
				pinned += arc.Chord() / math.Sqrt(d)
			}
		}
	}
	a.frequency = medium.Frequency(k+spare, a.capacity, pinned)
	a.gradeCorners()
	if r.Drifts {
		a.gradeOutflows()
	}
	return a, a.failure
}

// coefficients returns those at a point. If they are bad, it notes the error.
func (a *adaptation) coefficients(x r2.Vec) medium.Coefficients {
	c, err := a.Coefficients(x)
	if err != nil {
		a.failure = cmp.Or(a.failure, err)
		return medium.Coefficients{D: medium.Tensor{XX: 1, YY: 1}}
	}
	return c
}

// size returns the longest side that the waves of the last mode allow at x.
func (a *adaptation) size(x r2.Vec) float64 {
	const (
		margin    = 1.25 // a triangle is seldom as long as it may be
		searching = 0.06 // a size at which a small material is seen
	)
	c := a.coefficients(x)
	least := c.D.Mean() * c.D.Mean() / c.D.Largest()
	phase := margin * math.Pow(a.Tolerance/smoothShare/dispersion(a.order), 0.5/float64(a.order))
	size := phase * math.Sqrt(least) / a.frequency
	if a.Varies {
		size = min(size, searching)
	}
	return size
}

// gradeCorners finds the singular corners, and guesses how small a triangle each needs.
// Within a length ℓ of one, a mode has about ℓ²/area of its energy, and a triangle of
// size h misses (h/ℓp²)^(2ν) of that.
func (a *adaptation) gradeCorners() {
	const whole, typical = 1e-3, 12 // an exponent this near a whole number is one; by trial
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
		length := min(c.In.Chord(), c.Out.Chord(), math.Sqrt(a.area/a.capacity)/a.frequency)
		energy := typical * strength * strength * length * length / a.area
		budget := a.Tolerance / float64(len(corners))
		a.mesh.Vertices[v].Tip = length * float64(a.order*a.order) * math.Pow(budget/energy, 0.5/nu)
	}
}

// gradeOutflows asks for small triangles where a drift runs into a wall, and piles up in a layer.
func (a *adaptation) gradeOutflows() {
	const (
		bearable = 12   // a cell's Péclet number, at a high order
		finest   = 0.01 // a thinner layer is left to ring
	)
	a.mesh.Hold()
	for n, t := range a.mesh.Triangles {
		for i, arc := range a.mesh.Patch(n).Sides {
			if !a.mesh.Outer(n, i) || !a.Wall(arc.Edge).Dirichlet && !a.Wall(arc.Edge).NoFlux {
				continue
			}
			at, tangent := arc.At(0.5)
			c := a.coefficients(geo.Between(at, a.mesh.Centre(n), 1e-9))
			if outflow := r2.Dot(c.V, geo.Outward(tangent)); outflow > 0 {
				for _, v := range []int{t[i], t[(i+1)%3]} {
					a.mesh.Vertices[v].Size = min(a.mesh.Vertices[v].Size, max(bearable*c.D.Mean()/outflow, finest))
				}
			}
		}
	}
}

// fit refines the mesh, and fits it to the materials. Where it cannot, it goes on until
// the triangles that hold a jump are too small to matter.
func (a *adaptation) fit(ctx context.Context) (*geo.Fitted, error) {
	const maxRounds, share = 20, 0.5 // of the tolerance
	var material func(r2.Vec) geo.Material
	if a.Varies {
		material = func(x r2.Vec) geo.Material {
			c, err := a.Coefficients(x)
			if err != nil { // it may be just outside
				return geo.Material{math.NaN()}
			}
			return geo.Material{c.D.XX, c.D.XY, c.D.YY, c.C}
		}
	}
	thinnest := 0.1 * float64(max(a.order-1, 2)) // more digits take gentler layers
	for round := 0; ; round++ {
		if err := cmp.Or(a.mesh.Refine(ctx, a.size), a.failure); err != nil {
			return nil, err
		}
		fitted, rough := a.mesh.Fit(thinnest, material), 0.0
		for _, n := range fitted.Rough {
			rough += fitted.Area(n)
		}
		if rough <= share*a.Tolerance*a.area || round == maxRounds {
			return fitted, nil
		}
		a.mesh.Hold()
		for _, n := range fitted.Rough {
			a.mesh.Shrink(fitted.Parents[n], a.mesh.Longest(fitted.Parents[n])/2)
		}
	}
}

// cells returns the mesh of a triangulation.
func cells(t *geo.Triangulation) *Mesh {
	m := &Mesh{Patches: make([]*geo.Patch, len(t.Triangles))}
	for _, v := range t.Vertices {
		m.Nodes = append(m.Nodes, plane(v.At))
	}
	for n, triangle := range t.Triangles {
		cell := slices.Sorted(slices.Values(triangle[:]))
		m.Cells = append(m.Cells, cell)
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
