package design

import (
	"math"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// The samples that this file's functions return must be surveyed before they are fitted.

// frames returns a view of the frames [f0, f1).
func (s *Sample) frames(f0, f1 int) *Sample {
	t := &Sample{Sites: s.Sites, Axes: s.Axes, T: s.T[f0:f1], Names: s.Names, Outside: s.Outside, Fields: s.Fields}
	for _, v := range s.Values {
		t.Values = append(t.Values, v.RowRange(f0, f1))
	}
	if t.Precision = s.Precision; s.Precision.Rows > 1 {
		t.Precision = s.Precision.RowRange(f0, f1)
	}
	return t
}

// Where returns a copy of the sample with only the readings whose time keep accepts.
func (s *Sample) Where(keep func(t float64) bool) *Sample {
	kept := indices.Where(len(s.T), func(i int) bool { return keep(s.T[i]) })
	if s.Scattered {
		return s.Part([]int{0}, kept)
	}
	t := s.Part(kept, indices.Range(s.Places()))
	if s.Axes != nil {
		t.Sites, t.Axes = kernel.Mat{}, s.Axes
	}
	return t
}

// Part returns the sample that has a copy of the listed rows and columns of each value matrix. The places of a grid
// become Sites. The result has no Exposure, Errors, Envelope or Priors.
func (s *Sample) Part(rows, cols []int) *Sample {
	t := &Sample{Scattered: s.Scattered, Sites: kernel.New(len(cols), s.Dim()), Names: s.Names, Fields: s.Fields}
	for n, c := range cols {
		s.Place(t.Sites.Row(n), c)
	}
	if s.Scattered {
		t.T = indices.Gather(s.T, cols)
	} else {
		t.T = indices.Gather(s.T, rows)
	}
	for _, v := range s.Values {
		t.Values = append(t.Values, gather(v, rows, cols))
	}
	switch {
	case s.Precision.Rows == 1:
		t.Precision = gather(s.Precision, []int{0}, cols)
	case s.Precision.Rows > 1:
		t.Precision = gather(s.Precision, rows, cols)
	}
	if s.Weights != nil {
		t.Weights = indices.Gather(s.Weights, cols)
	}
	if s.Outside != nil {
		t.Outside = indices.Gather(s.Outside, cols)
	}
	if s.Averages != nil {
		t.Averages = s.Averages.part(cols)
	}
	if s.Offsets != nil {
		offsets := *s.Offsets
		offsets.Site = indices.Gather(offsets.Site, cols)
		t.Offsets = &offsets
	}
	return t
}

// gather returns a copy of the listed rows and columns of m.
func gather(m kernel.Mat, rows, cols []int) kernel.Mat {
	part := kernel.New(len(rows), len(cols))
	for i, r := range rows {
		dst, src := part.Row(i), m.Row(r)
		for j, c := range cols {
			dst[j] = src[c]
		}
	}
	return part
}

// Without returns s with the listed readings missing.
func (s *Sample) Without(readings []int) *Sample {
	u := s.U().Clone()
	for _, i := range readings {
		u.Data[i] = math.NaN()
	}
	return s.WithU(u)
}
