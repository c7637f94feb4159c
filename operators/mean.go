package operators

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// AppendMean adds to a the reading u: the mean of the field over a region, and over the
// time from one instant to another, which may be the same. It adds a few hundred nodes at
// each of six times, which suits a field with up to about two waves across the region.
//
// As with append, a may share its storage with what it held before.
func AppendMean(a *pestr.Averages, region Region, from, to, u float64) error {
	const times = 6
	if a == nil || fault.IsNil(region) || !fault.Finite(from, to) || to < from {
		return fault.New(fault.ErrSetting,
			"AppendMean needs Averages, a Region and a time span; the span is %g to %g", from, to)
	}
	var rows []float64
	if !fault.IsNil(a.X) {
		x := kernel.View(a.X)
		if x.Cols != 2 || x.Rows != len(a.Weights) {
			return fault.New(fault.ErrShape, "AppendMean needs Averages that have two coordinates and a weight in each row")
		}
		if x.RowStep != x.Cols {
			x = x.Clone()
		}
		rows = x.Data[:2*x.Rows]
	}
	nodes, weights, err := meanRule(region)
	if err != nil {
		return err
	}
	instants := quadrature.Gauss(times)
	if from == to {
		instants = quadrature.Gauss(1)
	}
	for i, share := range instants.X {
		for j, node := range nodes {
			rows = append(rows, node.X, node.Y)
			a.T = append(a.T, from+share*(to-from))
			a.Weights = append(a.Weights, instants.W[i]*weights[j])
			a.Reading = append(a.Reading, len(a.U))
		}
	}
	a.X, a.U = mat.NewDense(len(rows)/2, 2, rows), append(a.U, u)
	return nil
}

// meanRule returns nodes in a region, and weights that sum to 1.
func meanRule(region Region) (nodes []r2.Vec, weights []float64, err error) {
	const size, wanted = 0.5, 250 // of a triangle, in that of the region; nodes
	outline := region.Outline()
	f, err := newFrame(outline, r2.Vec{X: 1}, r2.Vec{Y: 1})
	if err != nil {
		return nil, nil, err
	}
	shape, err := f.shape(outline)
	if err != nil {
		return nil, nil, err
	}
	mesh, err := shape.Triangulate(context.Background(), func(r2.Vec) float64 { return size })
	if err != nil {
		return nil, nil, err
	}
	points := max(int(math.Sqrt(wanted/float64(len(mesh.Triangles)))), 3)
	for n := range mesh.Triangles {
		cell := mesh.Cell(n, points, 1, nil)
		for _, node := range cell.Nodes {
			nodes = append(nodes, f.global(node))
		}
		weights = append(weights, cell.Weights...)
	}
	floats.Scale(1/floats.Sum(weights), weights)
	return nodes, weights, nil
}
