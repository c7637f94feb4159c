package modal

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Share is the component of one mode along a mode of another span.
type Share struct {
	Mode   int     // the position of the mode in the other span
	Weight float64 // the inner product of the two modes, or ±1 if they count as the same mode
}

// Match expresses each mode of s in the modes of other, a span of a slightly different operator. Element j lists the
// components of the j-th mode of s, the largest first, and is empty if nothing matches that mode.
//
// An index does not identify a mode: as a parameter moves, modes change places, and the modes of a cluster rotate into
// each other. So tensor products are matched by their index in each factor, and other modes by their inner products.
// The index is used only within one basis, or if there is no quadrature.
func (s *Span) Match(other *Span) [][]Share {
	switch {
	case s.Len() == 0 || other.Len() == 0:
		return make([][]Share, s.Len())
	case s.Basis == other.Basis:
		return matchLabels(s, other, func(span *Span, j int) string { return fmt.Sprint(span.Picked[j]) })
	case len(s.Basis.Factors) > 1 && len(s.Basis.Factors) == len(other.Basis.Factors):
		return matchLabels(s, other, func(span *Span, j int) (label string) {
			for _, index := range span.Columns.Index {
				label += fmt.Sprint(index[j], " ")
			}
			return label
		})
	}
	if overlaps, ok := s.overlaps(other); ok {
		return matchOverlaps(overlaps)
	}
	return matchLabels(s, other, func(span *Span, j int) string { return fmt.Sprint(span.Picked[j]) })
}

// matchLabels pairs each mode of s with the mode of other that has the same label, if there is one.
func matchLabels(s, other *Span, label func(span *Span, j int) string) [][]Share {
	modes := map[string]int{}
	for j := range other.Len() {
		modes[label(other, j)] = j
	}
	match := make([][]Share, s.Len())
	for j := range match {
		if same, ok := modes[label(s, j)]; ok {
			match[j] = []Share{{Mode: same, Weight: 1}}
		}
	}
	return match
}

// overlaps returns the inner products of the modes of s (rows) with the modes of other (columns), over the domain that
// they share. It reports false if s has no quadrature there, or too large a one.
func (s *Span) overlaps(other *Span) (kernel.Mat, bool) {
	const maxNumbers = 1 << 25 // values of the modes at the nodes: 256 MiB
	q := s.Basis.Rule(1)
	shared := indices.Where(q.Nodes.Rows, func(i int) bool { return other.Basis.CheckPoint(q.Nodes.Row(i)) == nil })
	if len(shared) == 0 || float64(len(shared))*float64(s.Len()+other.Len()) > maxNumbers {
		return kernel.Mat{}, false
	}
	nodes, weights := q.Nodes.Gather(shared), indices.Gather(q.Weights, shared)
	own := s.Columns.Values(nodes)
	own.ScaleColumns(weights)
	return kernel.Product(own, other.Columns.Values(nodes).T()), true
}

// matchOverlaps turns each row of inner products into shares, the largest first. If one share dominates, the two modes
// count as the same, and the row gets only that share, with the weight ±1.
func matchOverlaps(overlaps kernel.Mat) [][]Share {
	const dominant = 0.99 // the least ratio of such a share to the length of its row; it must also exceed ½
	match := make([][]Share, overlaps.Rows)
	for j := range match {
		row := overlaps.Row(j)
		for mode, weight := range row {
			match[j] = append(match[j], Share{Mode: mode, Weight: weight})
		}
		slices.SortStableFunc(match[j], func(a, b Share) int {
			return cmp.Compare(math.Abs(b.Weight), math.Abs(a.Weight))
		})
		if best := match[j][0]; math.Abs(best.Weight) > max(dominant*floats.Norm(row, 2), 0.5) {
			match[j] = []Share{{Mode: best.Mode, Weight: math.Copysign(1, best.Weight)}}
		}
	}
	return match
}

// ClosestModes returns the indices, ascending, of the s.Len() modes of another spectrum that are most like the modes of
// s. It chooses among the first count ≥ s.Len(). A mode with no match is replaced by the lowest mode not yet taken.
func (s *Span) ClosestModes(spectrum *Spectrum, count int) []int {
	taken := make([]bool, count)
	missing := 0
	for _, shares := range s.Match(spectrum.Head(count)) {
		if at := slices.IndexFunc(shares, func(share Share) bool { return !taken[share.Mode] }); at >= 0 {
			taken[shares[at].Mode] = true
		} else {
			missing++
		}
	}
	for ; missing > 0; missing-- {
		taken[slices.Index(taken, false)] = true
	}
	return indices.Where(count, func(mode int) bool { return taken[mode] })
}
