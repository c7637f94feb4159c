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
	dim      int
	density  float64 // of the mesh's measure, in the caller's
	contains func(x []float64) bool
	local    func(x []float64) r3.Vec
	global   func(dst []float64, at r3.Vec)
}

// elementModes is the modes on a mesh.
type elementModes struct {
	*fem.Modes
	chart chart
}

// elementFunctions is a basis of functions on a mesh.
type elementFunctions struct {
	functions fem.Functions
	chart
	rates []float64
}

func (b elementFunctions) Dim() int                  { return b.dim }
func (b elementFunctions) Eigenvalues() []float64    { return slices.Clone(b.rates) }
func (b elementFunctions) Contains(x []float64) bool { return len(x) == b.dim && b.contains(x) }
func (b elementFunctions) Eval(dst, x []float64)     { evalOne(b, dst, x) }

func (b elementFunctions) EvalBatch(dst, x *mat.Dense) {
	points := make([]r3.Vec, x.RawMatrix().Rows)
	for i := range points {
		points[i] = b.local(x.RawRowView(i))
	}
	b.functions.Eval(kernel.View(dst), points, math.Sqrt(b.density))
}

type meshBasis struct {
	elementFunctions
	errors []float64
	own    func() (kernel.Mat, []float64) // the quadrature at density 1, which every fit looks at
}

func (m *elementModes) basis() pestr.Basis {
	b := &meshBasis{elementFunctions: elementFunctions{m.Functions, m.chart, m.Values}, errors: m.Errors}
	b.own = sync.OnceValues(func() (kernel.Mat, []float64) { return b.rule(1) })
	return b
}

func (b *meshBasis) EigenvalueErrors() []float64 { return slices.Clone(b.errors) }

func (b *meshBasis) Quadrature(density int) (*mat.Dense, []float64) {
	if density > 1 {
		nodes, weights := b.rule(density)
		return nodes.Dense(), weights
	}
	nodes, weights := b.own()
	return mat.NewDense(nodes.Rows, nodes.Cols, slices.Clone(nodes.Data)), slices.Clone(weights)
}

func (b *meshBasis) rule(density int) (kernel.Mat, []float64) {
	points, weights := b.functions.Quadrature(density)
	nodes := kernel.New(len(points), b.dim)
	for i, p := range points {
		b.global(nodes.Row(i), p)
		weights[i] /= b.density
	}
	return nodes, weights
}

// reduce returns the reduction of the operator in some units.
func (m *elementModes) reduce(ctx context.Context, loads []pestr.Load, u units) (*pestr.Reduction, error) {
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
	reduction := &pestr.Reduction{Basis: elementFunctions{r.Functions, m.chart, r.Rates}}
	if r.Coupling.Rows > 0 {
		reduction.Coupling = r.Coupling.Dense()
	}
	reduction.Project = func(l pestr.Load) ([]float64, error) {
		load, err := m.load(l)
		if err != nil {
			return nil, err
		}
		g, err := r.Project(load)
		floats.Scale(1/math.Sqrt(m.chart.density), g)
		return g, err
	}
	return u.reduction(reduction), nil
}

// load adapts one, which is then not safe for concurrent use.
func (m *elementModes) load(l pestr.Load) (fem.Load, error) {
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
