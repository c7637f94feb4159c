package residual

import (
	"math"

	"github.com/pestr/pestr/internal/linear/design"
)

// Range is the least and the greatest of some values.
type Range struct{ Min, Max float64 }

// NoRange returns that of no values.
func NoRange() Range { return Range{Min: math.Inf(1), Max: math.Inf(-1)} }

// RangeOf returns that of the readings.
func RangeOf(data *design.Sample) Range {
	all := NoRange()
	for r, c := range data.Readings() {
		all.Include(data.U().At(r, c))
	}
	return all
}

// Include widens the range to take in a value.
func (r *Range) Include(v float64) {
	if v < r.Min || v > r.Max {
		r.Min, r.Max = min(r.Min, v), max(r.Max, v)
	}
}

// Width returns the length of the range.
func (r Range) Width() float64 { return r.Max - r.Min }
