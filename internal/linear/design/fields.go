package design

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// MayNumberFields reports whether the last coordinate of every place could be the number of a field.
func (s *Sample) MayNumberFields() bool {
	if s.Dim() < 2 {
		return false
	}
	for i := range s.Places() {
		if last := s.lastCoordinate(i); last != math.Trunc(last) || last < 0 || last >= modal.MaxFields {
			return false
		}
	}
	return true
}

// lastCoordinate returns the last coordinate of a place.
func (s *Sample) lastCoordinate(place int) float64 {
	if s.Axes == nil {
		return s.Sites.At(place, s.Sites.Cols-1)
	}
	axis := s.Axes[len(s.Axes)-1]
	return axis[place%len(axis)]
}

// Directions returns the number of spatial coordinates of a place, which leaves out any that numbers a field.
func (s *Sample) Directions() int { return max(s.Dim()-min(s.Fields, 1), 1) }

// Field returns the number of the field at a place. It is 0 if the sample has no Fields, or the number is out of range.
func (s *Sample) Field(place int) int {
	if s.Fields == 0 {
		return 0
	}
	if last := s.lastCoordinate(place); last > 0 && last < float64(s.Fields) {
		return int(last)
	}
	return 0
}

// Levels returns the noise level of each field: the standard deviation, up to a common factor, that Precision gives to
// the field's first reading. It is +Inf for a field with no readings.
func (s *Sample) Levels() []float64 {
	levels := slices.Repeat([]float64{math.Inf(1)}, s.Fields)
	for r, c := range s.Readings() {
		if field := s.Field(c); math.IsInf(levels[field], 1) {
			levels[field] = 1 / math.Sqrt(s.precision(r, c))
		}
	}
	return levels
}

// WithLevels returns a copy of s in which the noise of each field has a standard deviation in proportion to its level.
// That replaces any Precision.
func (s *Sample) WithLevels(levels []float64) *Sample {
	leveled := *s
	leveled.Fields, leveled.Precision = len(levels), kernel.New(1, s.Places())
	for i := range s.Places() {
		level := levels[leveled.Field(i)]
		leveled.Precision.Data[i] = 1 / (level * level)
	}
	return &leveled
}
