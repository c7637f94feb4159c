package operators

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// Means returns readings of the mean of the field from axis.Min to axis.Max, as in a curve of uptake: u[i] at time
// t[i]. The mean is by volume, in a slab, a cylinder or a sphere as radial is 0, 1 or 2: see
// [SturmLiouville.Radial]. The breaks are the joins between any layers. For a prediction, u may be nil.
//
// Its nodes crowd toward each wall and break, so it keeps eight digits from Dt/L² = 1e-6 on.
func Means(axis Axis, radial int, t, u []float64, breaks ...float64) (pestr.Averages, error) {
	const maxRows = 1 << 25 // rows of the result, which take 1 GiB
	body := SturmLiouville{Axis: Axis{Min: axis.Min, Max: axis.Max}, Radial: radial, Breaks: breaks}
	if err := cmp.Or(body.Axis.check(), body.checkRadial(), body.checkBreaks()); err != nil {
		return pestr.Averages{}, err
	}
	rule := body.meanRule()
	switch {
	case len(t) == 0 || u != nil && len(u) != len(t):
		return pestr.Averages{}, fault.New(fault.ErrShape, "Means has %d times and %d readings; give a reading for each "+
			"time, and at least one time", len(t), len(u))
	case len(t) > maxRows/len(rule.X):
		return pestr.Averages{}, fault.New(fault.ErrTooLarge, "Means has %d times, and the limit is %d; thin them",
			len(t), maxRows/len(rule.X))
	}
	a := pestr.Averages{
		X:       mat.NewDense(len(t)*len(rule.X), 1, slices.Repeat(rule.X, len(t))),
		Weights: slices.Repeat(rule.W, len(t)),
		U:       slices.Clone(u),
	}
	for i, time := range t {
		for range rule.X {
			a.T, a.Reading = append(a.T, time), append(a.Reading, i)
		}
	}
	return a, nil
}

// meanRule returns a quadrature for the mean by volume over the axis: its weights have the factor x^Radial, and sum
// to 1. The panels shrink toward both ends of each layer, where the field is steep at early times.
func (o SturmLiouville) meanRule() (rule quadrature.Rule) {
	const points = 10 // of Gauss's rule on each panel
	// graded holds the ends of the panels in half of a layer, as shares of its thickness.
	graded := []float64{0, 1. / 512, 1. / 128, 1. / 32, 1. / 8, 1. / 4, 3. / 8, 1. / 2}
	joints := slices.Compact(slices.Sorted(slices.Values(append([]float64{o.Axis.Min, o.Axis.Max}, o.Breaks...))))
	for i := 1; i < len(joints); i++ {
		lo, hi := joints[i-1], joints[i]
		for p := 1; p < len(graded); p++ {
			from, to := graded[p-1]*(hi-lo), graded[p]*(hi-lo)
			rule.Append(lo+from, lo+to, 1, points)
			rule.Append(hi-to, hi-from, 1, points)
		}
	}
	for i, x := range rule.X {
		rule.W[i] *= math.Pow(x, float64(o.Radial))
	}
	floats.Scale(1/floats.Sum(rule.W), rule.W)
	return rule
}

// AppendMean adds to a the reading u: the mean of the field over a region, and over the
// time from one instant to another, which may be the same. It adds a few hundred nodes at
// each of six times, which suits a field with up to about two waves across the region.
//
// As with append, a may share its storage with what it held before.
func AppendMean(a *pestr.Averages, region Region, from, to, u float64) error {
	const times = 6 // points of Gauss's rule over the period
	if a == nil || fault.IsNil(region) || !fault.Finite(from, to) || to < from {
		return fault.New(fault.ErrSetting,
			"AppendMean needs Averages, a Region and a time span; the span is %g to %g", from, to)
	}
	var rows []float64 // the coordinates in a.X, row by row, to append to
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
	nodes, weights, err := regionMeanRule(region)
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

// regionMeanRule returns a quadrature for the mean over a region, whose weights sum to 1. It puts a product of
// Gauss's rules on each triangle of a coarse mesh.
func regionMeanRule(region Region) (nodes []r2.Vec, weights []float64, err error) {
	const (
		size   = 0.5 // of a triangle, as a share of the region's size
		wanted = 250 // nodes in all, unless the outline needs many triangles
	)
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
	points := max(int(math.Sqrt(wanted/float64(len(mesh.Triangles)))), 3) // along each direction of a triangle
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
