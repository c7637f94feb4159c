package residual

import (
	"cmp"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
)

// windowReadings is the size of a window: enough readings to show a correlation of 0.05, and few enough to take a
// fraction of a millisecond.
const windowReadings = 1 << 13

// window returns a small sample as it is, and of a large one a part with about windowReadings. The part keeps readings
// next to their neighbours, so it is runs of places. Of frames it takes the earliest, when fine detail has yet to
// decay.
func window(data *design.Sample) *design.Sample {
	const leastFrames = 16 // so that a correlation in time can show
	frames, places := data.Shape()
	switch {
	case frames*places <= windowReadings:
		return data
	case data.Scattered:
		return data.Part([]int{0}, runs(places, windowReadings, func(c int) bool { return data.Present(0, c) }))
	}
	order := indices.Where(frames, func(r int) bool { return data.First <= data.T[r] && data.T[r] <= data.Last })
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(data.T[i], data.T[j]) })
	order = order[:min(len(order), max(leastFrames, windowReadings/places))]
	read := func(c int) bool { return slices.ContainsFunc(order, func(r int) bool { return data.Present(r, c) }) }
	return data.Part(order, runs(places, windowReadings/len(order), read))
}

// runs returns about count of the indices below n that keep accepts, in a few runs of consecutive indices that are
// spread evenly.
func runs(n, count int, keep func(i int) bool) (picked []int) {
	const pieces = 8 // equal parts of [0, n), each of which gives one run
	for piece := range pieces {
		want := len(picked) + count/pieces + 1
		from, to := piece*n/pieces, (piece+1)*n/pieces
		if count >= n {
			want = n
		}
		// Start part of the way in, or on an image each run would begin at its edge.
		start := from + indices.Golden(piece, max(to-from-count/pieces, 0))
		for step := 0; step < to-from && len(picked) < want; step++ {
			if i := from + (start-from+step)%(to-from); keep(i) {
				picked = append(picked, i)
			}
		}
	}
	return picked
}
