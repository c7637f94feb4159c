// Package rbf finds the lowest modes of an elliptic operator on a plane region
// by the Rayleigh–Ritz method, for operators.RBF.
//
// The trial functions are Gaussians on hexagonal lattices, finer near small
// features, and singular functions at corners. They satisfy no boundary
// condition: Robin walls are natural, and Nitsche's terms impose Dirichlet ones.
// The functions are nearly dependent. A ridge at the level of rounding error
// makes up for that, and since it only raises the energy, it cannot bring in a
// spurious mode.
package rbf

import (
	"context"
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// Problem is an operator on a shape.
type Problem struct {
	Shape        *geo.Shape
	Coefficients func(r2.Vec) (medium.Coefficients, error)
	Walls        []medium.Wall // by edge
	Varies       bool          // D is not constant, or there is drift

	// Stretch returns the factor by which the map from the caller's coordinates
	// scales derivatives along a unit normal. H is in the caller's units.
	Stretch func(normal r2.Vec) float64

	Tolerance float64 // relative, on eigenvalues
	Pool      parallel.Pool
}

// loss returns the H of an edge in the units of the shape, where it has the given normal.
func (p *Problem) loss(edge int, normal r2.Vec) float64 { return p.Walls[edge].H / p.Stretch(normal) }

// An overview is a first look at the coefficients, on a coarse mesh.
type overview struct {
	nodes  []r2.Vec
	values []medium.Coefficients

	area, capacity float64 // ∫1 and ∫1/D
	pinnedLength   float64 // ∫1/√D along Dirichlet walls
	drift          float64 // the largest slope of log 𝓜
	leastDecay     float64
	mean           medium.Tensor
	steady         bool // the constant, or 𝓜², is a mode with λ = 0
}

func (p *Problem) overview(ctx context.Context) (*overview, error) {
	const size, points = 0.1, 3 // about a thousand nodes
	mesh, err := p.Shape.Triangulate(ctx, func(r2.Vec) float64 { return size })
	if err != nil {
		return nil, err
	}
	o := &overview{leastDecay: math.Inf(1), steady: true}
	for i := range mesh.Triangles {
		cell := mesh.Cell(i, points, 1, nil)
		for q, x := range cell.Nodes {
			c, err := p.Coefficients(x)
			if err != nil {
				return nil, err
			}
			o.addNode(x, cell.Weights[q], c)
		}
		for _, node := range cell.Sides {
			c, err := p.Coefficients(node.At)
			if err != nil {
				return nil, err
			}
			const asGoodAsPinned = 30 // a loss that the low modes cannot tell from a Dirichlet wall
			wall := p.Walls[node.Edge]
			o.steady = o.steady && !wall.Dirichlet && wall.H == 0
			if wall.Dirichlet || p.loss(node.Edge, node.Normal) > asGoodAsPinned {
				o.pinnedLength += node.Weight / math.Sqrt(c.D.Mean())
			}
		}
	}
	return o, nil
}

func (o *overview) addNode(x r2.Vec, weight float64, c medium.Coefficients) {
	o.nodes = append(o.nodes, x)
	o.values = append(o.values, c)
	o.area += weight
	o.drift = max(o.drift, geo.Length(c.LogGainSlope()))
	o.leastDecay = min(o.leastDecay, c.C)
	o.steady = o.steady && c.C == 0

	weight /= c.D.Mean()
	o.capacity += weight
	o.mean.XX += weight * c.D.XX
	o.mean.XY += weight * c.D.XY
	o.mean.YY += weight * c.D.YY
}

// MeanDiffusivity returns the average shape of D, up to a factor.
func (p *Problem) MeanDiffusivity(ctx context.Context) (medium.Tensor, error) {
	o, err := p.overview(ctx)
	if err != nil {
		return medium.Tensor{}, err
	}
	return o.mean, nil
}
