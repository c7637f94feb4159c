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
	// it has no real modes to speak of. The modes of the diffusion are then a basis for the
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
	b, u, err := solveNormalized(ctx, RBF(o), k, finiteElementBasis)
	if err != nil {
		return nil, err
	}
	return u.basis(b), nil
}

// Reduce makes the operator [pestr.Reducible].
func (o FEM) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := cmp.Or(checkRequest(ctx, n), RBF(o).check()); err != nil {
		return nil, err
	}
	if o.Velocity != nil { // a drift makes fronts, which take more modes
		n *= 2
	}
	modes, u, err := solveNormalized(ctx, RBF(o), n, solveOnMesh)
	if err != nil {
		return nil, err
	}
	return modes.reduce(ctx, loads, u)
}

// solveOnMesh meshes the region of o, and returns up to k modes of the symmetric part of the operator. FEM has the
// same fields as RBF, so o is a converted FEM. It comes first as the receiver of RBF.solve does, since
// solveNormalized takes either function.
func solveOnMesh(o RBF, ctx context.Context, k int) (*meshModes, error) {
	p, f, err := o.framedProblem(ctx)
	if err != nil {
		return nil, err
	}
	region := fem.Region{
		Physics: fem.Physics{
			Coefficients: p.Coefficients,
			Wall:         func(edge int) medium.Wall { return p.Walls[edge] },
			Drifts:       o.Velocity != nil,
			Unweighted:   pestr.WantsPlainModes(ctx),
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

	// No eigenvalue is more accurate than the coordinates of the outline.
	for j, lambda := range modes.Values {
		modes.Errors[j] = max(modes.Errors[j], f.rounding*math.Abs(lambda))
	}
	return &meshModes{modes, chart{
		dim:      2,
		jacobian: f.determinant(),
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

// finiteElementBasis returns up to k modes of o by finite elements. If they cannot symmetrise all of the drift,
// they are carried by a Galerkin system in a larger set of modes.
func finiteElementBasis(o RBF, ctx context.Context, k int) (pestr.Basis, error) {
	const (
		mostModes = 256 // carried modes at most, since their Galerkin system is dense
		perMode   = 2   // functions in that system for each mode
		spare     = 160 // further functions in it
	)
	modes, err := solveOnMesh(o, ctx, k)
	if err != nil {
		return nil, err
	}
	if !modes.HasDrift() {
		return modes.basis(), nil
	}
	k = min(k, mostModes)

	// Solve again for the functions of the system. The tolerance applies to the last of them, so a looser one leaves
	// the first k as accurate as before.
	o.Tolerance = math.Sqrt(cmp.Or(o.Tolerance, defaultTolerance)) / 10
	if modes, err = solveOnMesh(o, ctx, perMode*k+spare); err != nil {
		return nil, err
	}
	k = min(k, len(modes.Values))
	r, err := modes.Reduce(ctx, nil, k)
	if err != nil {
		return nil, err
	}
	s := newGalerkinSystem(meshFunctions{r.Functions, modes.chart, r.Rates}, r.Coupling.Dense(), r.Start.RowRange(0, k))
	start := viewOf(firstModes(modes.basis(), k))
	return start.carriedBy(func() (*galerkinSystem, error) { return s, nil }).basis(), nil
}
