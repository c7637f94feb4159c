package operators

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/fem"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// FEM is transport on any plane region,
//
//	𝓛u = −∇·(D∇u) + v·∇u + cu,
//
// solved with curved finite elements of order 4 to 8. It meshes the region by itself,
// and refines the mesh until the eigenvalues meet the tolerance, for about 2,000 modes
// at most. It takes what [RBF] does, and real outlines too: a shore, a staircase of
// pixels, many holes. It takes boundary data on [pestr.Edge] and [pestr.AllEdges].
//
// D and c may jump between materials, which the mesh finds and follows, unless one is
// under about a fiftieth of the region across. The functions must be safe for
// concurrent use.
type FEM struct {
	Region   Region
	Boundary Boundary

	// Diffusivity is a constant D. Tolerance bounds the relative error of the
	// eigenvalues: 0 means 1e-4, and the least is 1e-10.
	Diffusivity, Tolerance float64

	// Edges overrides Boundary on some edges, as in RBF.
	Edges map[int]Boundary

	// DiffusivityAt, in place of Diffusivity, is a tensor D, as in RBF.
	DiffusivityAt func(x, y float64) (xx, xy, yy float64)

	// Velocity may be nil, or any field. If it has curl, or a Péclet number over 20,
	// it has no real modes to speak of. Those of the diffusion are then a basis for the
	// initial state, which a Galerkin system of a few hundred functions carries along:
	// the basis is a [pestr.Evolver], with up to 256 modes.
	Velocity func(x, y float64) (vx, vy float64)

	// Decay may be nil.
	Decay func(x, y float64) float64
}

// Eigenpairs returns the k lowest eigenpairs, or as many as meet the tolerance. The
// basis is [Approximate].
func (o FEM) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), RBF(o).check()); err != nil {
		return nil, err
	}
	b, units, err := inUnits(ctx, RBF(o), k, meshedBasis)
	if err != nil {
		return nil, err
	}
	return units.basis(b), nil
}

// Reduce makes the operator [pestr.Reducible].
func (o FEM) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := cmp.Or(checkRequest(ctx, n), RBF(o).check()); err != nil {
		return nil, err
	}
	if o.Velocity != nil { // a front takes more modes
		n *= 2
	}
	modes, units, err := inUnits(ctx, RBF(o), n, meshRegion)
	if err != nil {
		return nil, err
	}
	return modes.reduce(ctx, loads, units)
}

// meshRegion returns the modes of the symmetric part of an operator.
func meshRegion(o RBF, ctx context.Context, k int) (*elementModes, error) {
	p, f, err := o.framed(ctx)
	if err != nil {
		return nil, err
	}
	region := fem.Region{
		Physics: fem.Physics{
			Coefficients: p.Coefficients,
			Wall:         func(edge int) medium.Wall { return p.Walls[edge] },
			Drifts:       o.Velocity != nil,
			Plain:        pestr.WantsPlainModes(ctx),
			Stretch:      p.Stretch,
		},
		Shape:     p.Shape,
		Varies:    o.DiffusivityAt != nil || o.Decay != nil,
		Tolerance: p.Tolerance,
		Pool:      parallel.Pool{Workers: pestr.Workers(ctx)},
	}
	modes, err := region.Solve(ctx, k)
	if err != nil {
		return nil, err
	}
	for j, lambda := range modes.Values {
		modes.Errors[j] = max(modes.Errors[j], f.noise*math.Abs(lambda))
	}
	return &elementModes{modes, chart{
		dim:      2,
		density:  f.determinant(),
		contains: func(x []float64) bool { return p.Shape.Contains(f.local(x)) },
		local: func(x []float64) r3.Vec {
			at := f.local(x)
			return r3.Vec{X: at.X, Y: at.Y}
		},
		global: func(dst []float64, at r3.Vec) {
			x := f.global(r2.Vec{X: at.X, Y: at.Y})
			dst[0], dst[1] = x.X, x.Y
		},
	}}, nil
}

// meshedBasis returns the basis of an operator, with any drift that its modes leave out.
func meshedBasis(o RBF, ctx context.Context, k int) (pestr.Basis, error) {
	const (
		mostModes      = 256
		perMode, spare = 2, 160 // functions in the Galerkin system
	)
	modes, err := meshRegion(o, ctx, k)
	if err != nil {
		return nil, err
	}
	if !modes.HasDrift() {
		return modes.basis(), nil
	}
	k = min(k, mostModes)
	// for the last of them, which leaves the first k as good
	o.Tolerance = math.Sqrt(cmp.Or(o.Tolerance, defaultTolerance)) / 10
	if modes, err = meshRegion(o, ctx, perMode*k+spare); err != nil {
		return nil, err
	}
	k = min(k, len(modes.Values))
	r, err := modes.Reduce(ctx, nil, k)
	if err != nil {
		return nil, err
	}
	s := newSystem(elementFunctions{r.Functions, modes.chart, r.Rates}, r.Coupling.Dense(), r.Start.RowRange(0, k))
	return viewOf(head(modes.basis(), k)).carried(func() (*system, error) { return s, nil }).basis(), nil
}
