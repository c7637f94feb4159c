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

// Footprint returns what the readings of place i share with all others of the same site: its
// coordinates, or for an average, all the places that it takes in and their weights.
func (s *Sample) Footprint(i int) []float64 {
	if s.Averages != nil {
		return s.Averages.footprint(i)
	}
	x := make([]float64, s.Dim())
	s.Place(x, i)
	return x
}

// SiteOrder numbers the distinct footprints, and returns the number of each place.
// Sites with near numbers are mostly near each other: the order is Morton's, which
// halves the bounding box along each axis in turn.
func (s *Sample) SiteOrder() (site []int, sites int) {
	points := s.Points()
	keys, footprint := mortonKeys(points), points.Row
	if s.Averages != nil {
		footprints := make([][]float64, points.Rows)
		points = points.Clone()
		for i := range footprints { // its first place stands for it, since the nearest to its centre is often a tie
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

// NumberSites numbers the sites as they first appear. Readings with the same footprint are of one site, and a site with
// no readings gets −1.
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

// TimeOrder numbers the distinct times in ascending order, and returns the number
// of each of T.
func (s *Sample) TimeOrder() (time []int, times int) {
	return rank(len(s.T), func(i, j int) int { return cmp.Compare(s.T[i], s.T[j]) })
}

// rank numbers n items in order. Equal ones share a number.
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

// mortonKeys interleaves the leading bits of each point's coordinates.
func mortonKeys(points kernel.Mat) []uint64 {
	const keyBits, axisBits = 64, 12 // 4,096 cells along an axis; within one the order is plain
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
