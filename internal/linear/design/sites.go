package design

import (
	"cmp"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Points returns the places, one to a row.
func (s *Sample) Points() kernel.Mat {
	if s.Axes == nil {
		return s.Sites
	}
	points := kernel.New(s.Places(), s.Dim())
	for i := range points.Rows {
		s.Place(points.Row(i), i)
	}
	return points
}

// Footprint returns a key that is equal for places of the same site. It is the coordinates of place i, or for an
// average, all the points that the average covers, with their shares of its weight.
func (s *Sample) Footprint(i int) []float64 {
	if s.Averages != nil {
		return s.Averages.footprint(i)
	}
	x := make([]float64, s.Dim())
	s.Place(x, i)
	return x
}

// SiteOrder numbers the sites, which are the distinct footprints. It returns the site of each place, and the number of
// sites. They are in Morton's order, the Z-order curve, so sites with close numbers are mostly close in space.
func (s *Sample) SiteOrder() (site []int, sites int) {
	points := s.Points()
	keys, footprint := mortonKeys(points), points.Row
	if s.Averages != nil {
		footprints := make([][]float64, points.Rows)
		points = points.Clone()

		// An average is ordered by the first point of its footprint. The point nearest to its centre is often a tie.
		for i := range footprints {
			footprints[i] = s.Footprint(i)
			copy(points.Row(i), footprints[i])
		}
		keys, footprint = mortonKeys(points), func(i int) []float64 { return footprints[i] }
	}
	compare := func(i, j int) int {
		if order := cmp.Compare(keys[i], keys[j]); order != 0 {
			return order
		}
		return slices.Compare(footprint(i), footprint(j))
	}
	return rank(points.Rows, compare)
}

// NumberSites returns Offsets whose sites are numbered in the order in which they first appear among the places. Places
// with the same footprint share a site, and a site with no readings gets −1.
func (s *Sample) NumberSites() *Offsets {
	order, sites := s.SiteOrder()
	read := make([]bool, sites)
	for _, place := range s.Readings() {
		read[order[place]] = true
	}
	offsets := &Offsets{Site: make([]int, len(order))}
	numbers := slices.Repeat([]int{-1}, sites)
	for place, rank := range order {
		if numbers[rank] < 0 && read[rank] {
			numbers[rank] = offsets.Sites
			offsets.Sites++
		}
		offsets.Site[place] = numbers[rank]
	}
	return offsets
}

// TimeOrder numbers the distinct times in ascending order. It returns the number of each element of T, and how many
// distinct times there are.
func (s *Sample) TimeOrder() (time []int, times int) {
	return rank(len(s.T), func(i, j int) int { return cmp.Compare(s.T[i], s.T[j]) })
}

// rank returns the dense rank of each of n items, from 0: equal items share a rank, and no rank is skipped. It also
// returns the number of distinct ranks.
func rank(n int, compare func(i, j int) int) (ranks []int, distinct int) {
	order := indices.Range(n)
	slices.SortFunc(order, compare)
	ranks = make([]int, n)
	for at, i := range order {
		if at == 0 || compare(order[at-1], i) != 0 {
			distinct++
		}
		ranks[i] = distinct - 1
	}
	return ranks, distinct
}

// mortonKeys returns the position of each point on the Z-order curve through their bounding box. It interleaves the
// leading bits of the scaled coordinates. In one dimension all the keys are 0, since the coordinate itself gives that
// order.
func mortonKeys(points kernel.Mat) []uint64 {
	const (
		keyBits  = 64 // the size of a key
		axisBits = 12 // for 4,096 cells along an axis; SiteOrder sorts the points of one cell by their coordinates
	)
	keys := make([]uint64, points.Rows)
	if points.Cols == 1 {
		return keys
	}
	bits := min(axisBits, keyBits/points.Cols)
	for a := range points.Cols {
		lowest, highest := math.Inf(1), math.Inf(-1)
		for i := range keys {
			lowest, highest = min(lowest, points.At(i, a)), max(highest, points.At(i, a))
		}
		for i := 0; i < len(keys) && highest > lowest; i++ {
			cell := uint64((points.At(i, a) - lowest) / (highest - lowest) * float64(int(1)<<bits-1))
			for b := range bits {
				keys[i] |= (cell >> b & 1) << (b*points.Cols + a)
			}
		}
	}
	return keys
}
