package operators

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/discretize/rbf"
	"github.com/pestr/pestr/internal/num/kernel"
)

// RBF is transport on any plane region,
//
//	𝓛u = −∇·(D∇u) + v·∇u + cu,
//
// solved with radial basis functions and singular functions at the corners. It
// chooses and refines them by itself, for up to 600 modes. That takes seconds:
// see [Reuse] for repeated fits.
//
// It suits a smooth region with few corners; [FEM] takes any.
// The coefficients must be smooth, and their functions safe for concurrent use.
type RBF struct {
	Region   Region
	Boundary Boundary

	// Diffusivity is a constant D. Tolerance bounds the relative error of the
	// eigenvalues: 0 means 1e-4, and the least is 1e-10.
	Diffusivity, Tolerance float64

	// Edges overrides Boundary on some edges. They are counted from 0, through
	// all the loops of the region's outline.
	Edges map[int]Boundary

	// DiffusivityAt, in place of Diffusivity, returns the elements of a tensor
	// D. A scalar d is (d, 0, d). In a boundary condition, ∂u/∂n then means
	// n·D∇u / n·Dn.
	DiffusivityAt func(x, y float64) (xx, xy, yy float64)

	// Velocity may be nil. It must have a potential, v = D∇V, as a constant
	// drift with a constant D does; any other drift has no real modes. The range
	// of V, the Péclet number, may be at most 20.
	Velocity func(x, y float64) (vx, vy float64)

	// Decay may be nil.
	Decay func(x, y float64) float64
}

// defaultTolerance is the relative error of the eigenvalues if Tolerance is 0. It is far below the error that noise
// leaves in a fit.
const defaultTolerance = 1e-4

// Eigenpairs returns the k lowest eigenpairs, or as many as meet the tolerance.
// The basis is [Approximate].
func (o RBF) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), o.check()); err != nil {
		return nil, err
	}
	if !memo.Active(ctx) || memo.Restoring(ctx) { // only a calibration in progress reuses modes
		return o.solve(ctx, k)
	}
	b, u, err := solveNormalized(ctx, o, k, RBF.solve)
	if err != nil {
		return nil, err
	}
	return u.basis(b), nil
}

// framedProblem returns the eigenproblem of o in a frame where the region has unit size and the mean diffusivity is
// isotropic, and that frame.
func (o RBF) framedProblem(ctx context.Context) (*rbf.Operator, frame, error) {
	outline := o.Region.Outline()
	p, f, err := o.problemInFrame(outline, r2.Vec{X: 1}, r2.Vec{Y: 1})
	if err == nil && o.DiffusivityAt != nil {
		// Round Gaussians and well-shaped triangles suit isotropic diffusion, so whiten the mean tensor.
		var mean medium.Tensor
		mean, err = p.MeanDiffusivity(ctx)
		if err == nil {
			ex, ey := mean.Whitening()
			p, f, err = o.problemInFrame(outline, ex, ey)
		}
	}
	if err == nil && f.rounding > p.Tolerance {
		err = fault.New(fault.ErrConvergence, "the region is so far from the origin that its coordinates are good "+
			"to only %.1g of its size; move it closer, or raise Tolerance", f.rounding)
	}
	return p, f, err
}

// solve computes up to k eigenpairs by radial basis functions.
func (o RBF) solve(ctx context.Context, k int) (pestr.Basis, error) {
	p, f, err := o.framedProblem(ctx)
	if err != nil {
		return nil, err
	}
	p.Pool = parallel.Pool{Workers: pestr.Workers(ctx)}
	modes, err := p.Solve(ctx, k)
	if err != nil {
		return nil, err
	}

	// No eigenvalue is more accurate than the coordinates of the outline.
	for j, lambda := range modes.Values {
		modes.Errors[j] = max(modes.Errors[j], f.rounding*math.Abs(lambda))
	}
	return &rbfBasis{f, p.Shape, modes}, nil
}

// check returns an error unless o has a region, a feasible tolerance, and exactly one kind of diffusivity.
func (o RBF) check() error {
	switch {
	case fault.IsNil(o.Region):
		return invalid("Region is nil; give a Polygon, an Ellipse or another region")
	case !(o.Tolerance >= 0 && o.Tolerance < 1):
		return invalid("Tolerance is %g; give a relative error, such as 1e-6, or 0 for the default", o.Tolerance)
	case o.Tolerance > 0 && o.Tolerance < 1e-10:
		return fault.New(fault.ErrConvergence,
			"the Tolerance %g cannot be met in double precision; use 1e-10 or more", o.Tolerance)
	case o.DiffusivityAt == nil:
		return checkDiffusivity(o.Diffusivity)
	case o.Diffusivity != 0:
		return invalid("both Diffusivity and DiffusivityAt are set; keep one")
	}
	return nil
}

// problemInFrame returns the eigenproblem of o in the frame from newFrame(outline, ex, ey), and that frame.
func (o RBF) problemInFrame(outline [][]Curve, ex, ey r2.Vec) (*rbf.Operator, frame, error) {
	f, err := newFrame(outline, ex, ey)
	if err != nil {
		return nil, f, err
	}
	p := &rbf.Operator{
		Tolerance:    cmp.Or(o.Tolerance, defaultTolerance),
		Varies:       o.DiffusivityAt != nil || o.Velocity != nil,
		Coefficients: func(at r2.Vec) (medium.Coefficients, error) { return o.coefficients(f, at) },
		Stretch:      f.stretch,
	}
	if p.Walls, err = o.walls(len(slices.Concat(outline...))); err != nil {
		return nil, f, err
	}
	p.Shape, err = f.shape(outline)
	return p, f, err
}

// walls checks and returns the boundary condition of each edge, for an outline with the given number of edges.
func (o RBF) walls(edges int) ([]medium.Wall, error) {
	for i := range o.Edges {
		if i < 0 || i >= edges {
			return nil, invalid("Edges names edge %d, but the outline has edges 0 to %d", i, edges-1)
		}
	}
	walls := make([]medium.Wall, edges)
	for i := range walls {
		b, ok := o.Edges[i]
		if !ok {
			b = o.Boundary
		}
		if err := b.checkWall(); err != nil {
			return nil, err
		}
		walls[i] = b.wall()
	}
	return walls, nil
}

// coefficients checks D, v and c at a point of the frame, and returns them transformed to the frame's coordinates.
func (o RBF) coefficients(f frame, at r2.Vec) (c medium.Coefficients, err error) {
	p := f.global(at)
	d := medium.Tensor{XX: o.Diffusivity, YY: o.Diffusivity}
	if o.DiffusivityAt != nil {
		d.XX, d.XY, d.YY = o.DiffusivityAt(p.X, p.Y)
	}
	if !fault.Positive(d.XX) || !fault.Positive(d.YY-d.XY/d.XX*d.XY) {
		return c, invalid("the diffusivity is (%g, %g, %g) at (%g, %g); "+
			"it must be positive definite in the whole region", d.XX, d.XY, d.YY, p.X, p.Y)
	}
	var v r2.Vec
	if o.Velocity != nil {
		v.X, v.Y = o.Velocity(p.X, p.Y)
	}
	if o.Decay != nil {
		c.C = o.Decay(p.X, p.Y)
	}
	if !fault.Finite(v.X, v.Y, c.C) {
		return c, invalid("Velocity is (%g, %g) and Decay is %g at (%g, %g); "+
			"both must be finite in the whole region", v.X, v.Y, c.C, p.X, p.Y)
	}

	// The frame's matrix A, whose rows are top and bottom, takes D to A·D·Aᵀ and v to A·v.
	top := r2.Vec{X: f.ex.X, Y: f.ey.X}
	bottom := r2.Vec{X: f.ex.Y, Y: f.ey.Y}
	c.D = medium.Tensor{XX: r2.Dot(top, d.Apply(top)), XY: r2.Dot(top, d.Apply(bottom)),
		YY: r2.Dot(bottom, d.Apply(bottom))}
	c.V = f.linear(v)
	return c, nil
}

// An rbfBasis holds the modes of an RBF. The shape and the modes are in the frame's coordinates.
type rbfBasis struct {
	frame frame
	shape *geo.Shape
	modes *rbf.Modes
}

func (b *rbfBasis) Dim() int                    { return 2 }
func (b *rbfBasis) Eigenvalues() []float64      { return slices.Clone(b.modes.Values) }
func (b *rbfBasis) EigenvalueErrors() []float64 { return slices.Clone(b.modes.Errors) }

func (b *rbfBasis) Contains(x []float64) bool {
	return len(x) == 2 && b.shape.Contains(b.frame.local(x))
}

func (b *rbfBasis) Eval(dst, x []float64) {
	b.eval(kernel.Wrap(dst, len(dst), 1), kernel.Wrap(x, 1, 2))
}

func (b *rbfBasis) EvalBatch(dst, x *mat.Dense) { b.eval(kernel.View(dst), kernel.View(x)) }

// eval sets dst[j, i] to mode j at row i of x. The factor √det A keeps the modes orthonormal in the caller's
// coordinates.
func (b *rbfBasis) eval(dst, x kernel.Mat) {
	points := make([]r2.Vec, x.Rows)
	for i := range points {
		points[i] = b.frame.local(x.Row(i))
	}
	b.modes.Eval(dst, points, math.Sqrt(b.frame.determinant()))
}

func (b *rbfBasis) Quadrature(density int) (*mat.Dense, []float64) {
	points, weights := b.modes.Quadrature(max(density, 1))
	nodes := kernel.New(len(points), 2)
	for i, p := range points {
		x := b.frame.global(p)
		copy(nodes.Row(i), []float64{x.X, x.Y})
		weights[i] /= b.frame.determinant()
	}
	return nodes.Dense(), weights
}
