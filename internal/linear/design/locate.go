package design

import (
	"fmt"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
)

// CheckOrigin returns an error if any time of the sample is before the origin.
func (s *Sample) CheckOrigin(origin float64) error {
	for i, t := range s.Times() {
		if t < origin {
			return fault.Data(fault.ErrOrigin, "T", i, t,
				"is %g, before Origin = %g; set Origin to the first time or earlier", t, origin)
		}
	}
	return nil
}

// Locate returns s with the places outside the domain of a basis marked. Such a
// place is an error unless all its readings are missing.
func (s *Sample) Locate(b *modal.Basis) (*Sample, error) {
	if s.Dim() != b.Dim {
		return nil, fault.New(fault.ErrShape,
			"the places have %d coordinates, but the operator's domain has %d%s", s.Dim(), b.Dim, b.FieldHint())
	}
	located := *s
	located.Outside = nil
	if s.Averages != nil {
		_, err := s.Averages.Nodes.Locate(b)
		return &located, err
	}
	if s.axesInside(b) {
		return &located, nil
	}
	x := make([]float64, s.Dim())
	for i := range s.Places() {
		s.Place(x, i)
		if b.Contains(x) {
			continue
		}
		if !s.Unread(i) {
			return nil, fault.Data(fault.ErrOutside, s.placesField(), i, x[0],
				"is %v; check the units, enlarge the domain, or set U to NaN there", x)
		}
		if located.Outside == nil {
			located.Outside = make([]bool, s.Places())
		}
		located.Outside[i] = true
	}
	return &located, nil
}

// axesInside reports whether the places are a grid whose every axis lies in the domain of the matching factor of b.
// That shows that all the places are inside, without visiting each.
func (s *Sample) axesInside(b *modal.Basis) bool {
	if s.Axes == nil || len(b.FactorContains) != len(s.Axes) {
		return false
	}
	for a, axis := range s.Axes {
		for i := range axis {
			if !b.FactorContains[a](axis[i : i+1]) {
				return false
			}
		}
	}
	return true
}

// Unread reports whether every reading of place i is marked as missing.
func (s *Sample) Unread(i int) bool {
	if !s.HasU() {
		return false
	}
	for f := range s.U().Rows {
		if s.Present(f, i) {
			return false
		}
	}
	return true
}

// placesField returns the name by which the caller's layout knows the places, for a message.
func (s *Sample) placesField() string {
	switch {
	case s.Scattered:
		return "X"
	case s.Axes != nil:
		return "the grid of Axes"
	}
	return "Sites"
}

// callerRow returns the row by which the caller's layout knows the reading in row r and column c of a value matrix. For
// frames at Sites, it also returns a clause that names the site.
func (s *Sample) callerRow(r, c int) (row int, site string) {
	if s.Scattered || s.Axes != nil {
		return r*s.Places() + c, ""
	}
	return r, fmt.Sprintf(" at site %d", c)
}

// ReadingName names the reading in row r and column c, for a message.
func (s *Sample) ReadingName(r, c int) string {
	row, site := s.callerRow(r, c)
	return fmt.Sprintf("row %d%s", row, site)
}

// ReadingError returns an error of the given kind, which names the reading in row r and column c, its value and the
// remedy.
func (s *Sample) ReadingError(kind error, r, c int, remedy string) error {
	row, site := s.callerRow(r, c)
	return fault.Data(kind, "U", row, s.U().At(r, c), "is %g%s; %s", s.U().At(r, c), site, remedy)
}
