package design

import (
	"math"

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
