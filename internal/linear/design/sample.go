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
	"context"
	"iter"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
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

	// Fields is how many quantities the last coordinate numbers, or 0 if it is an ordinary one.
	Fields int

	// Precision is the inverse variance of each reading, up to a common factor, and
	// never counts as more readings. It may be empty, or one row that serves for all.
	Precision kernel.Mat

	// Exposure multiplies the mean of each count, and may be empty.
	Exposure kernel.Mat

	// These may be nil.
	Offsets  *Offsets
	Errors   *SiteErrors
	Averages *Averages

	// Envelope, if not nil, returns how large the detail of the initial state should be at each
	// row of nodes, up to a factor. The noise sets it, if the precision goes with the field.
	Envelope func(ctx context.Context, nodes kernel.Mat) ([]float64, error)

	// Absorbed is how many fewer readings than N measure the noise, Offsets aside.
	Absorbed float64

	// Values holds the covariates and then U, unless there are no readings. Each
	// is times×places, or one row if Scattered. NaN in U marks a missing reading.
	Values []kernel.Mat
	Names  []string // of the covariates

	// Priors holds the variance of the noise over the prior variance of the coefficient of each covariate. It is 0,
	// or left out, where the prior is flat.
	Priors []float64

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

// Cell returns the row and the column of a reading in a value matrix.
func (s *Sample) Cell(reading int) (r, c int) { return s.cell(reading, s.Places()) }

// given returns the caller's weight of the readings in column c.
func (s *Sample) given(c int) float64 {
	if s.Weights == nil {
		return 1
	}
	return s.Weights[c]
}

func (s *Sample) precision(r, c int) float64 {
	if s.Precision.Rows == 0 {
		return 1
	}
	return s.Precision.At(min(r, s.Precision.Rows-1), c)
}

// weighted reports whether any Weight may differ from 1.
func (s *Sample) weighted() bool { return s.Weights != nil || s.Precision.Rows > 0 }

// Weight returns that of the reading in row r and column c, in a sum of squares.
func (s *Sample) Weight(r, c int) float64 { return s.given(c) * s.precision(r, c) }

// Sureness returns the inverse variance of that reading: its Weight, but for repeats.
func (s *Sample) Sureness(r, c int) float64 { return min(s.given(c), 1) * s.precision(r, c) }

// Exposed returns its exposure.
func (s *Sample) Exposed(r, c int) float64 {
	if s.Exposure.Rows == 0 {
		return 1
	}
	return s.Exposure.At(r, c)
}

// Present reports whether it counts.
func (s *Sample) Present(r, c int) bool { return !math.IsNaN(s.U().At(r, c)) && s.given(c) > 0 }

// Readings yields the row and the column of each reading that is present.
func (s *Sample) Readings() iter.Seq2[int, int] {
	return func(yield func(r, c int) bool) {
		u := s.U()
		for r := range u.Rows {
			for c, value := range u.Row(r) {
				if !math.IsNaN(value) && s.given(c) > 0 && !yield(r, c) {
					return
				}
			}
		}
	}
}

// Independent returns how many readings are left to fit the field and measure the noise.
func (s *Sample) Independent() float64 {
	n := s.N - s.Absorbed
	priors, _ := s.SensorPriors()
	n += float64(len(priors))
	if s.freeOffsets() {
		read := make([]bool, s.Offsets.Sites)
		for _, c := range s.Readings() {
			if site := s.Offsets.Site[c]; !read[site] {
				read[site] = true
				n--
			}
		}
	}
	return max(n, 1)
}

// PriorRows returns how many covariates have a prior in Priors, and the log of the determinant of its precision.
func (s *Sample) PriorRows() (count int, logDet float64) {
	for _, precision := range s.Priors {
		if precision > 0 {
			count, logDet = count+1, logDet+math.Log(precision)
		}
	}
	return count, logDet
}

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

// LargestStandardized returns the size of the largest reading, in the units of a reading of weight 1.
func (s *Sample) LargestStandardized() (largest float64) {
	if !s.weighted() {
		return s.Largest()
	}
	for r, c := range s.Readings() {
		largest = max(largest, math.Abs(s.U().At(r, c))*math.Sqrt(s.Sureness(r, c)))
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
	t.Values, t.Names, t.Priors = s.Values[len(s.Names):], nil, nil
	return &t
}

// Probe returns some of the places in the domain, as frames at some of the
// times. Both are spread evenly through the sample, and the last time is one.
func (s *Sample) Probe(places, times int) *Sample {
	probe := &Sample{T: []float64{s.Last}}
	for i := 1; i < times; i++ {
		t := s.T[indices.Golden(i, len(s.T))]
		probe.T = append(probe.T, min(max(t, s.First), s.Last)) // other times have no readings
	}
	slices.Sort(probe.T)

	const triesPerPlace = 1000 // after so many misses, few places are inside: look at them all
	tries := triesPerPlace * places
	sites, found := kernel.New(places, s.Dim()), 0
	for i := 0; found < places && i < tries+s.Places(); i++ {
		place := i - tries
		if place < 0 {
			place = indices.Golden(i, s.Places())
		}
		if s.Inside(place) {
			s.Place(sites.Row(found), place)
			found++
		}
	}
	probe.Sites = sites.RowRange(0, found)
	return probe
}
