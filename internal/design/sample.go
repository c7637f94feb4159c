// Package design is the stage that turns readings into sufficient statistics,
// and coefficients into predictions, without ever holding the design matrix. It
// takes the columns from package modal, and hands the statistics to package lsq.
//
// Scattered readings go through blocks of rows. Readings that repeat the same
// sites at each time use that the Gram matrix is the elementwise product of a
// spatial and a temporal one, and on a grid the spatial part separates again by
// axis.
package design

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/kernel"
)

// Sample holds places and times, and usually readings. Those are numbered by the
// flat index of a value matrix.
type Sample struct {
	// Scattered readings each have their own place and time. Otherwise every
	// place is read at every time, and the readings at one time are a frame.
	Scattered bool

	Sites   kernel.Mat  // the places, one to a row, unless Axes is set
	Axes    [][]float64 // the places as a grid, last axis fastest
	T       []float64
	Weights []float64 // of scattered readings; nil means 1

	// Values holds the covariates and then U, unless there are no readings. Each
	// is times×places, or one row if Scattered. NaN in U marks a missing reading.
	Values []kernel.Mat
	Names  []string // of the covariates

	// Outside marks the places that lie outside the domain, and may be nil.
	// All their readings are missing. Locate sets it.
	Outside []bool

	// Survey sets the rest.
	Census
	gaps gaps
}

// Places returns the number of places.
func (s *Sample) Places() int {
	if s.Axes == nil {
		return s.Sites.Rows
	}
	n := 1
	for _, axis := range s.Axes {
		n *= len(axis)
	}
	return n
}

// Dim returns the number of coordinates of a place.
func (s *Sample) Dim() int { return max(len(s.Axes), s.Sites.Cols) }

// Shape returns the shape of a value matrix.
func (s *Sample) Shape() (rows, cols int) {
	if s.Scattered {
		return 1, s.Places()
	}
	return len(s.T), s.Places()
}

// Place copies the coordinates of place i to dst.
func (s *Sample) Place(dst []float64, i int) {
	if s.Axes == nil {
		copy(dst, s.Sites.Row(i))
	}
	for a := len(s.Axes) - 1; a >= 0; a-- {
		dst[a] = s.Axes[a][i%len(s.Axes[a])]
		i /= len(s.Axes[a])
	}
}

// Inside reports whether place i is in the domain.
func (s *Sample) Inside(i int) bool { return s.Outside == nil || !s.Outside[i] }

// HasU reports whether there are readings, and not just places and times.
func (s *Sample) HasU() bool { return len(s.Values) > len(s.Names) }

// U returns the readings.
func (s *Sample) U() kernel.Mat { return s.Values[len(s.Names)] }

// Covariates returns the values other than U.
func (s *Sample) Covariates() []kernel.Mat { return s.Values[:len(s.Names)] }

// Time returns the time of the reading in row r and column c of a value matrix.
func (s *Sample) Time(r, c int) float64 {
	if s.Scattered {
		return s.T[c]
	}
	return s.T[r]
}

// Weight returns the weight of the readings in column c.
func (s *Sample) Weight(c int) float64 {
	if s.Weights == nil {
		return 1
	}
	return s.Weights[c]
}

// Present reports whether the reading in row r and column c counts.
func (s *Sample) Present(r, c int) bool { return !math.IsNaN(s.U().At(r, c)) && s.Weight(c) > 0 }

// Largest returns the size of the largest reading.
func (s *Sample) Largest() float64 {
	largest := 0.0
	for r := range s.U().Rows {
		for _, u := range s.U().Row(r) {
			if math.Abs(u) > largest { // unlike max, this passes over NaN
				largest = math.Abs(u)
			}
		}
	}
	return largest
}

// WithU returns s with other readings, which must be missing in the same places.
func (s *Sample) WithU(u kernel.Mat) *Sample {
	t := *s
	t.Values = append(slices.Clone(s.Covariates()), u)
	return &t
}

// WithCovariate returns s with one more covariate, after the others.
func (s *Sample) WithCovariate(name string, values kernel.Mat) *Sample {
	t := *s
	t.Values = slices.Insert(slices.Clone(s.Values), len(s.Names), values)
	t.Names = append(slices.Clone(s.Names), name)
	return &t
}

// WithoutCovariates returns s with only its readings.
func (s *Sample) WithoutCovariates() *Sample {
	t := *s
	t.Values, t.Names = s.Values[len(s.Names):], nil
	return &t
}

// frames returns the frames [f0, f1), not yet surveyed.
func (s *Sample) frames(f0, f1 int) *Sample {
	t := &Sample{Sites: s.Sites, Axes: s.Axes, T: s.T[f0:f1], Names: s.Names, Outside: s.Outside}
	for _, v := range s.Values {
		t.Values = append(t.Values, v.RowRange(f0, f1))
	}
	return t
}

// Where returns a copy of the readings whose time keep accepts, not yet surveyed.
func (s *Sample) Where(keep func(t float64) bool) *Sample {
	kept := indices.Where(len(s.T), func(i int) bool { return keep(s.T[i]) })
	t := &Sample{Scattered: s.Scattered, T: indices.Gather(s.T, kept), Names: s.Names}
	if !s.Scattered {
		t.Sites, t.Axes, t.Outside = s.Sites, s.Axes, s.Outside
		for _, v := range s.Values {
			t.Values = append(t.Values, gatherRows(v, kept))
		}
		return t
	}
	t.Sites = gatherRows(s.Sites, kept)
	for _, v := range s.Values {
		t.Values = append(t.Values, kernel.Wrap(indices.Gather(v.Row(0), kept), 1, len(kept)))
	}
	if s.Weights != nil {
		t.Weights = indices.Gather(s.Weights, kept)
	}
	if s.Outside != nil {
		t.Outside = indices.Gather(s.Outside, kept)
	}
	return t
}

func gatherRows(m kernel.Mat, list []int) kernel.Mat {
	rows := kernel.New(len(list), m.Cols)
	for n, i := range list {
		copy(rows.Row(n), m.Row(i))
	}
	return rows
}

// Probe returns some of the places in the domain, as frames at some of the
// times. Both are spread evenly through the sample, and the last time is one.
func (s *Sample) Probe(places, times int) *Sample {
	probe := &Sample{T: []float64{s.Last}}
	for i := 1; i < times; i++ {
		t := s.T[goldenStep(i, len(s.T))]
		probe.T = append(probe.T, min(max(t, s.First), s.Last)) // other times have no readings
	}
	slices.Sort(probe.T)

	const triesPerPlace = 1000 // after so many misses, few places are inside: look at them all
	tries := triesPerPlace * places
	sites, found := kernel.New(places, s.Dim()), 0
	for i := 0; found < places && i < tries+s.Places(); i++ {
		place := i - tries
		if place < 0 {
			place = goldenStep(i, s.Places())
		}
		if s.Inside(place) {
			s.Place(sites.Row(found), place)
			found++
		}
	}
	probe.Sites = sites.RowRange(0, found)
	return probe
}

// goldenStep returns term i of a sequence of indices below n, any start of which
// is evenly spread: the multiples of the golden ratio, modulo 1.
func goldenStep(i, n int) int {
	_, fraction := math.Modf(float64(i+1) * math.Phi)
	return int(fraction * float64(n))
}
