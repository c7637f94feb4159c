package rbf

import (
	"context"
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// Operator is an operator on a shape.
type Operator struct {
	Shape        *geo.Shape
	Coefficients func(r2.Vec) (medium.Coefficients, error)
	Walls        []medium.Wall // the condition on each edge of the shape
	Varies       bool          // D is not a constant scalar, or there is drift

	// Stretch returns the factor by which the map from the caller's coordinates
	// scales derivatives along a unit normal. H is in the caller's units.
	Stretch func(normal r2.Vec) float64

	Tolerance float64 // relative, on eigenvalues
	Pool      parallel.Pool
}

// robin returns the Robin coefficient H of an edge in the units of the shape, where the edge has the given normal.
func (p *Operator) robin(edge int, normal r2.Vec) float64 { return p.Walls[edge].H / p.Stretch(normal) }

// A summary describes the coefficients, from samples on a coarse mesh. A scalar D here means √det D.
type summary struct {
	nodes  []r2.Vec              // the sample points
	values []medium.Coefficients // the coefficients at each

	area         float64       // of the region
	scaledArea   float64       // ∫1/D over the region, whose inverse is the scale of the lowest eigenvalues
	scaledLength float64       // ∫1/√D along the walls that are Dirichlet, or nearly so
	drift        float64       // the largest |∇ log 𝓜|
	leastDecay   float64       // the least C
	mean         medium.Tensor // the integral of the tensor D scaled to determinant 1
	steady       bool          // no wall is Dirichlet or Robin and C = 0, so that a mode may have λ = 0
}

// summarize samples the coefficients over the region and along its walls.
func (p *Operator) summarize(ctx context.Context) (*summary, error) {
	const (
		size   = 0.1 // the side of a triangle, which gives about a thousand nodes in all
		points = 3   // Gauss points in each direction of a triangle
	)
	mesh, err := p.Shape.Triangulate(ctx, func(r2.Vec) float64 { return size })
	if err != nil {
		return nil, err
	}
	o := &summary{leastDecay: math.Inf(1), steady: true}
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
			const nearlyDirichlet = 30 // an H above which the low modes cannot tell a wall from a Dirichlet one
			wall := p.Walls[node.Edge]
			o.steady = o.steady && !wall.Dirichlet && wall.H == 0
			if wall.Dirichlet || p.robin(node.Edge, node.Normal) > nearlyDirichlet {
				o.scaledLength += node.Weight / math.Sqrt(c.D.Mean())
			}
		}
	}
	return o, nil
}

// addNode adds the coefficients at one quadrature node to the summary.
func (o *summary) addNode(x r2.Vec, weight float64, c medium.Coefficients) {
	o.nodes = append(o.nodes, x)
	o.values = append(o.values, c)
	o.area += weight
	o.drift = max(o.drift, geo.Length(c.LogGainSlope()))
	o.leastDecay = min(o.leastDecay, c.C)
	o.steady = o.steady && c.C == 0

	weight /= c.D.Mean()
	o.scaledArea += weight
	o.mean.XX += weight * c.D.XX
	o.mean.XY += weight * c.D.XY
	o.mean.YY += weight * c.D.YY
}

// MeanDiffusivity returns the average anisotropy of D: the integral of D/√det D over the region.
func (p *Operator) MeanDiffusivity(ctx context.Context) (medium.Tensor, error) {
	o, err := p.summarize(ctx)
	if err != nil {
		return medium.Tensor{}, err
	}
	return o.mean, nil
}
