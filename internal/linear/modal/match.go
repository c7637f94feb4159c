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

// A Share is how much of a mode lies along another.
type Share struct {
	Mode   int
	Weight float64
}

// Match expresses each mode of a span by those of another, of a slightly different
// operator. An index does not identify a mode: as a parameter moves, modes change
// places, and those of a cluster turn into each other. Modes count within their spans,
// and the largest share comes first.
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

// matchLabels pairs the modes that have the same label.
func matchLabels(s, other *Span, label func(span *Span, j int) string) [][]Share {
	modes := map[string]int{}
	for j := range other.Len() {
		modes[label(other, j)] = j
	}
	match := make([][]Share, s.Len())
	for j := range match {
		if twin, ok := modes[label(s, j)]; ok {
			match[j] = []Share{{Mode: twin, Weight: 1}}
		}
	}
	return match
}

// overlaps returns the inner product of each mode with each of the other's, over the
// domain that they share. It reports false if there is no quadrature, or too large a one.
func (s *Span) overlaps(other *Span) (kernel.Mat, bool) {
	const maxNumbers = 1 << 25 // 256 MiB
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

// matchOverlaps gives a mode that has a clear twin only that, with its sign.
func matchOverlaps(overlaps kernel.Mat) [][]Share {
	const clear = 0.99 // of the length of its overlaps
	match := make([][]Share, overlaps.Rows)
	for j := range match {
		row := overlaps.Row(j)
		for mode, weight := range row {
			match[j] = append(match[j], Share{Mode: mode, Weight: weight})
		}
		slices.SortStableFunc(match[j], func(a, b Share) int { return cmp.Compare(math.Abs(b.Weight), math.Abs(a.Weight)) })
		if twin := match[j][0]; math.Abs(twin.Weight) > max(clear*floats.Norm(row, 2), 0.5) {
			match[j] = []Share{{Mode: twin.Mode, Weight: math.Copysign(1, twin.Weight)}}
		}
	}
	return match
}

// Twins returns as many modes of a spectrum as the span has: those most like its own,
// ascending. The spectrum must have that many among its first count.
func (s *Span) Twins(spectrum *Spectrum, count int) []int {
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
