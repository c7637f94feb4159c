package operators

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/fem"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A chart maps the caller's coordinates to those of a mesh, which has about unit size.
type chart struct {
	dim      int                            // the number of the caller's coordinates
	jacobian float64                        // the mesh's length, area or volume for each unit of the caller's
	contains func(x []float64) bool         // reports whether the caller's point x is in the domain
	local    func(x []float64) r3.Vec       // maps the caller's point x to the mesh
	global   func(dst []float64, at r3.Vec) // sets dst to the caller's coordinates of a point of the mesh
}

// meshModes holds finite-element modes, and the chart of their mesh.
type meshModes struct {
	*fem.Modes
	chart chart
}

// meshFunctions is finite-element functions as a basis in the caller's coordinates. They are multiplied by
// √jacobian, which keeps their norms.
type meshFunctions struct {
	functions fem.Functions
	chart
	rates []float64 // of decay, one for each function
}

func (b meshFunctions) Dim() int                  { return b.dim }
func (b meshFunctions) Eigenvalues() []float64    { return slices.Clone(b.rates) }
func (b meshFunctions) Contains(x []float64) bool { return len(x) == b.dim && b.contains(x) }
func (b meshFunctions) Eval(dst, x []float64)     { evalOne(b, dst, x) }

func (b meshFunctions) EvalBatch(dst, x *mat.Dense) {
	points := make([]r3.Vec, x.RawMatrix().Rows)
	for i := range points {
		points[i] = b.local(x.RawRowView(i))
	}
	b.functions.Eval(kernel.View(dst), points, math.Sqrt(b.jacobian))
}

// A meshBasis is the modes on a mesh, with their errors and a quadrature.
type meshBasis struct {
	meshFunctions
	errors      []float64                      // of the eigenvalues
	defaultRule func() (kernel.Mat, []float64) // the quadrature at density 1, cached since every fit uses it
}

// basis returns the modes as a pestr.Basis.
func (m *meshModes) basis() pestr.Basis {
	b := &meshBasis{meshFunctions: meshFunctions{m.Functions, m.chart, m.Values}, errors: m.Errors}
	b.defaultRule = sync.OnceValues(func() (kernel.Mat, []float64) { return b.rule(1) })
	return b
}

func (b *meshBasis) EigenvalueErrors() []float64 { return slices.Clone(b.errors) }

func (b *meshBasis) Quadrature(density int) (*mat.Dense, []float64) {
	if density > 1 {
		nodes, weights := b.rule(density)
		return nodes.Dense(), weights
	}
	nodes, weights := b.defaultRule()
	return mat.NewDense(nodes.Rows, nodes.Cols, slices.Clone(nodes.Data)), slices.Clone(weights)
}

// rule computes the quadrature of the mesh at a density, in the caller's coordinates.
func (b *meshBasis) rule(density int) (kernel.Mat, []float64) {
	points, weights := b.functions.Quadrature(density)
	nodes := kernel.New(len(points), b.dim)
	for i, p := range points {
		b.global(nodes.Row(i), p)
		weights[i] /= b.jacobian
	}
	return nodes, weights
}

// reduce returns a reduction for the loads of the operator u.scale·𝓛 + u.shift, where m holds the modes of 𝓛.
func (m *meshModes) reduce(ctx context.Context, loads []pestr.Load, u affine) (*pestr.Reduction, error) {
	adapted := make([]fem.Load, len(loads))
	for i, l := range loads {
		var err error
		if adapted[i], err = m.load(l); err != nil {
			return nil, err
		}
	}
	r, err := m.Reduce(ctx, adapted, 0)
	if err != nil {
		return nil, err
	}
	reduction := &pestr.Reduction{Basis: meshFunctions{r.Functions, m.chart, r.Rates}}
	if r.Coupling.Rows > 0 {
		reduction.Coupling = r.Coupling.Dense()
	}
	reduction.Project = func(l pestr.Load) ([]float64, error) {
		load, err := m.load(l)
		if err != nil {
			return nil, err
		}
		g, err := r.Project(load)
		floats.Scale(1/math.Sqrt(m.chart.jacobian), g)
		return g, err
	}
	return u.reduction(reduction), nil
}

// load converts a load to the coordinates and the edges of the mesh, where the edge −1 means the whole boundary.
// The result's Shape reuses a buffer, and so is not safe for concurrent use.
func (m *meshModes) load(l pestr.Load) (fem.Load, error) {
	x := make([]float64, m.chart.dim)
	load := fem.Load{Boundary: l.On != pestr.Side{}, Edge: -1, Nodes: l.Nodes, Shape: func(at r3.Vec) float64 {
		m.chart.global(x, at)
		return l.Shape(x)
	}}
	if edge, ok := l.On.Edge(); ok && edge >= 0 {
		load.Edge = edge
	} else if load.Boundary && l.On != pestr.AllEdges() {
		return load, fault.New(fault.ErrSetting,
			"boundary data on a region or a mesh must be on AllEdges, or on an Edge of 0 or more")
	}
	return load, nil
}
