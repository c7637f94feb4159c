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

func (s *Sample) lastCoordinate(place int) float64 {
	if s.Axes == nil {
		return s.Sites.At(place, s.Sites.Cols-1)
	}
	axis := s.Axes[len(s.Axes)-1]
	return axis[place%len(axis)]
}

// Directions returns the number of coordinates of a place, but for one that numbers a field.
func (s *Sample) Directions() int { return max(s.Dim()-min(s.Fields, 1), 1) }

// Field returns the number of the field at a place, which is 0 if the sample has no Fields, or the place is in none.
func (s *Sample) Field(place int) int {
	if s.Fields == 0 {
		return 0
	}
	if last := s.lastCoordinate(place); last > 0 && last < float64(s.Fields) {
		return int(last)
	}
	return 0
}

// Levels returns the standard deviation that the weights give to each field, at its first reading. It is +Inf for
// one that is not read.
func (s *Sample) Levels() []float64 {
	levels := slices.Repeat([]float64{math.Inf(1)}, s.Fields)
	for r, c := range s.Readings() {
		if field := s.Field(c); math.IsInf(levels[field], 1) {
			levels[field] = 1 / math.Sqrt(s.precision(r, c))
		}
	}
	return levels
}

// WithLevels returns the sample in which the noise of each field has a standard deviation in proportion to its level.
func (s *Sample) WithLevels(levels []float64) *Sample {
	leveled := *s
	leveled.Fields, leveled.Precision = len(levels), kernel.New(1, s.Places())
	for i := range s.Places() {
		level := levels[leveled.Field(i)]
		leveled.Precision.Data[i] = 1 / (level * level)
	}
	return &leveled
}
