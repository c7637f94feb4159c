package sources

import (
	"math"
	"sort"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Cells gives each node of a quadrature on a line a cell: the interval that the node stands for. A function that
// jumps within a cell is averaged over the cell, so that the projection of a step function changes smoothly with the
// position of the step, as a calibration needs.
type Cells struct {
	nodes    []float64              // ascending
	weights  []float64              // of the quadrature, one for each node
	contains func(x []float64) bool // tests for the domain, which may have gaps, or be only the nodes
}

// NewCells returns the cells of a quadrature, or nil unless its nodes lie on a line in ascending order.
func NewCells(q modal.Quadrature, contains func(x []float64) bool) *Cells {
	if q.Nodes.Cols != 1 {
		return nil
	}
	nodes := q.Nodes.Clone().Data
	if !sort.Float64sAreSorted(nodes) {
		return nil
	}
	return &Cells{nodes: nodes, weights: q.Weights, contains: contains}
}

// inside reports whether x is in the domain.
func (c *Cells) inside(x float64) bool { return c.contains([]float64{x}) }

// edge returns the lower end of cell i, which divides the gap between nodes i−1 and i in the ratio of their weights.
// The outermost cells end at their nodes.
func (c *Cells) edge(i int) float64 {
	if i == 0 || i == len(c.nodes) {
		return c.nodes[max(i-1, 0)]
	}
	return c.nodes[i-1] + (c.nodes[i]-c.nodes[i-1])*c.weights[i-1]/(c.weights[i-1]+c.weights[i])
}

// jumps returns each index i for which the function may jump between values[i−1] and values[i], because that change
// is much larger than one of the changes beside it.
func jumps(values []float64) []int {
	const ratio = 8 // of a change to the smaller one beside it; a smooth function changes about evenly
	change := func(i int) float64 {
		if i < 1 || i >= len(values) {
			return 0
		}
		return math.Abs(values[i] - values[i-1])
	}
	return indices.Where(len(values), func(i int) bool { return change(i) > ratio*min(change(i-1), change(i+1)) })
}

// average corrects the values of f at the nodes: in a cell where f jumps, the value becomes the mean over the cell.
func (c *Cells) average(values []float64, f func(x float64) float64) {
	for _, i := range jumps(values) {
		left, right := c.nodes[i-1], c.nodes[i]
		place, jump := c.locateJump(f, left, right)

		// Add the jump times the share of the cell that lies across it from the node. A cell is taken to be symmetric about
		// its node.
		edge := c.edge(i)
		switch {
		case place < edge:
			values[i-1] += jump * (edge - place) / (2 * (edge - left))
		case place > edge:
			values[i] -= jump * (place - edge) / (2 * (right - edge))
		}
	}
}

// locateJump bisects [left, right] toward the largest change of f, and returns its place and the change that remains.
// That change is almost zero if f is continuous, and is zero across a gap in the domain.
func (c *Cells) locateJump(f func(x float64) float64, left, right float64) (place, jump float64) {
	const halvings = 32 // locate the jump to 2e-10 of the gap between the nodes
	before, after := f(left), f(right)
	for range halvings {
		middle := (left + right) / 2
		if !c.inside(middle) {
			return middle, 0
		}
		if value := f(middle); math.Abs(value-before) > math.Abs(after-value) {
			right, after = middle, value
		} else {
			left, before = middle, value
		}
	}
	return (left + right) / 2, after - before
}
