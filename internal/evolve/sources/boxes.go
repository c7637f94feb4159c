package sources

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// boxes is the Cells of each axis of a product rule, so that each node stands for a box. A small source, such as a
// well, covers only a few nodes, and their count would be a poor measure of its area.
type boxes []*Cells

// average replaces the value of f at each node near a jump by the mean of f over the node's box. The values are in
// the order of the nodes, with the last axis varying fastest.
func (b boxes) average(values []float64, f func(x []float64) float64) {
	const (
		work        = 4    // the budget of further evaluations of f, for each node of the rule
		mostSamples = 4096 // the most evaluations in one box
	)
	rough := b.nearJumps(values)
	if rough == nil {
		return
	}
	samples := min(work*len(values)/len(rough), mostSamples)
	perAxis := int(math.Pow(float64(samples), 1/float64(len(b))))
	for _, node := range rough {
		if perAxis > 1 {
			values[node] = b.mean(node, perAxis, f, values[node])
		}
	}
}

// nearJumps returns the nodes on each side of a jump, and also their neighbours, whose boxes a corner of the jump may
// reach.
func (b boxes) nearJumps(values []float64) []int {
	const slight = 1e-3 // a change below this share of the largest value is no jump

	// A jump must also exceed this share of both changes beside it. Next to a smooth crest, a change is much larger than
	// the change across the top, but only about half of the next change down.
	const crest = 0.75
	least := slight * kernel.MaxAbs(values)
	marks := make([]float64, len(values))

	// Mark the two nodes of each jump.
	b.eachLine(func(first, stride int, line []float64) {
		for i := range line {
			line[i] = values[first+i*stride]
		}
		change := func(i int) float64 { return math.Abs(line[i] - line[i-1]) }
		for _, i := range jumps(line) {
			interior := i > 1 && i+1 < len(line)
			if interior && change(i) > max(least, crest*change(i-1), crest*change(i+1)) {
				marks[first+(i-1)*stride], marks[first+i*stride] = 1, 1
			}
		}
	})

	// Widen the marks by one node along each axis.
	b.eachLine(func(first, stride int, line []float64) {
		for i := range line {
			line[i] = marks[first+i*stride]
		}
		for i := 1; i+1 < len(line); i++ {
			marks[first+i*stride] = max(line[i-1], line[i], line[i+1])
		}
	})
	return indices.Where(len(marks), func(i int) bool { return marks[i] > 0 })
}

// eachLine calls visit for every line of nodes along each axis. Node i of the line has the index first + i·stride,
// and line is scratch space of the line's length.
func (b boxes) eachLine(visit func(first, stride int, line []float64)) {
	total := 1
	for _, cells := range b {
		total *= len(cells.nodes)
	}
	stride := 1
	for _, cells := range slices.Backward(b) {
		line := make([]float64, len(cells.nodes))
		for block := 0; block < total; block += stride * len(line) {
			for offset := range stride {
				visit(block+offset, stride, line)
			}
		}
		stride *= len(line)
	}
}

// mean averages f over the box of a node, by the midpoint rule with perAxis points along each axis. If the box leaves
// the domain, it returns atNode, the value at the node.
func (b boxes) mean(node, perAxis int, f func(x []float64) float64, atNode float64) float64 {
	lo, width, samples := make([]float64, len(b)), make([]float64, len(b)), 1
	for a, cells := range slices.Backward(b) {
		i := node % len(cells.nodes)
		lo[a], width[a] = cells.edge(i), cells.edge(i+1)-cells.edge(i)
		node /= len(cells.nodes)
		samples *= perAxis
	}
	sum, x := 0.0, make([]float64, len(b))
	for sample := range samples {
		for a := range x {
			x[a] = lo[a] + width[a]*(float64(sample%perAxis)+0.5)/float64(perAxis)
			sample /= perAxis
			if !b[a].contains(x[a : a+1]) {
				return atNode
			}
		}
		sum += f(x)
	}
	return sum / float64(samples)
}
