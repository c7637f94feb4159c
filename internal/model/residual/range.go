package residual

import (
	"math"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Range is the least and the greatest of some values.
type Range struct{ Min, Max float64 }

// Ranges holds a Range for each field of a model. A field with no values has a negative Width.
type Ranges [modal.MaxFields]Range

// NoRanges returns empty ranges, ready for Include.
func NoRanges() (ranges Ranges) {
	for f := range ranges {
		ranges[f] = Range{Min: math.Inf(1), Max: math.Inf(-1)}
	}
	return ranges
}

// RangesOf returns the range of a sample's readings in each field.
func RangesOf(data *design.Sample) Ranges {
	ranges := NoRanges()
	for r, c := range data.Readings() {
		ranges[data.Field(c)].Include(data.U().At(r, c))
	}
	return ranges
}

// Include widens the range to take in a value.
func (r *Range) Include(v float64) {
	if v < r.Min || v > r.Max {
		r.Min, r.Max = min(r.Min, v), max(r.Max, v)
	}
}

// Width returns the length of the range.
func (r Range) Width() float64 { return r.Max - r.Min }
