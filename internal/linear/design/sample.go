package design

import (
	"context"
	"iter"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Sample holds places and times, and usually the readings there.
type Sample struct {
	// Scattered readings each have their own place and time. Otherwise every
	// place is read at every time, and the readings at one time are a frame.
	Scattered bool

	Sites   kernel.Mat  // the places, one to a row, unless Axes is set
	Axes    [][]float64 // the places as a grid, last axis fastest
	T       []float64   // the time of each frame, or of each scattered reading
	Weights []float64   // the weight of each scattered reading, or nil for 1; above 1 it counts as repeats

	// Fields is the number of quantities in a coupled system. The last coordinate of a place then says which is read, from
	// 0. Fields is 0 if the last coordinate is an ordinary one.
	Fields int

	// Precision is the inverse variance of each reading, up to a common factor. Unlike a weight, it never counts as
	// repeats. It is a value matrix, or one row that serves for every frame, or empty for 1.
	Precision kernel.Mat

	// Exposure is a value matrix that multiplies the mean of each Poisson count. It may be empty, for 1.
	Exposure kernel.Mat

	Offsets  *Offsets    // an unknown constant at each site, or nil
	Errors   *SiteErrors // errors that are correlated in time at each site, or nil
	Averages *Averages   // makes each reading a weighted sum of the field, or is nil

	// Envelope, if not nil, returns how large the detail of the initial state should be at each row of nodes, up to a
	// common factor. A noise model sets it if the precision of a reading depends on the field, as for counts.
	Envelope func(ctx context.Context, nodes kernel.Mat) ([]float64, error)

	// Absorbed is the degrees of freedom that the noise model takes from N, apart from one for each of the Offsets.
	Absorbed float64

	// Values holds the covariates and then U, unless there are no readings. Each
	// is times×places, or one row if Scattered. NaN in U marks a missing reading.
	Values []kernel.Mat
	Names  []string // the name of each covariate

	// Priors holds, for each covariate, the noise variance over the prior variance of its coefficient. An element is 0, or
	// left out, where the prior is flat.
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

// userWeight returns the element of Weights for column c of a value matrix, or 1 if there are none.
func (s *Sample) userWeight(c int) float64 {
	if s.Weights == nil {
		return 1
	}
	return s.Weights[c]
}

// precision returns the Precision of the reading in row r and column c, or 1 if there is none.
func (s *Sample) precision(r, c int) float64 {
	if s.Precision.Rows == 0 {
		return 1
	}
	return s.Precision.At(min(r, s.Precision.Rows-1), c)
}

// weighted reports whether any Weight may differ from 1.
func (s *Sample) weighted() bool { return s.Weights != nil || s.Precision.Rows > 0 }

// Weight returns the weight in a sum of squares of the reading in row r and column c.
func (s *Sample) Weight(r, c int) float64 { return s.userWeight(c) * s.precision(r, c) }

// InverseVariance returns the inverse variance of one reading in row r and column c, up to a common factor. That is its
// Weight, without the repeats that a weight above 1 stands for.
func (s *Sample) InverseVariance(r, c int) float64 {
	return min(s.userWeight(c), 1) * s.precision(r, c)
}

// ExposureAt returns the Exposure of the reading in row r and column c, or 1 if there is none.
func (s *Sample) ExposureAt(r, c int) float64 {
	if s.Exposure.Rows == 0 {
		return 1
	}
	return s.Exposure.At(r, c)
}

// Present reports whether the reading in row r and column c is not NaN, and has a positive weight.
func (s *Sample) Present(r, c int) bool { return !math.IsNaN(s.U().At(r, c)) && s.userWeight(c) > 0 }

// Readings yields the row and the column of each reading that is present.
func (s *Sample) Readings() iter.Seq2[int, int] {
	return func(yield func(r, c int) bool) {
		u := s.U()
		for r := range u.Rows {
			for c, value := range u.Row(r) {
				if !math.IsNaN(value) && s.userWeight(c) > 0 && !yield(r, c) {
					return
				}
			}
		}
	}
}

// DegreesOfFreedom returns the degrees of freedom that are left to fit the field and estimate the noise, and at least
// 1.
// That is N, less Absorbed and one for each free offset of a site, plus one for each row of SensorPriors.
func (s *Sample) DegreesOfFreedom() float64 {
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

// PriorRows returns how many covariates have a prior in Priors, and the sum of the logs of their precisions.
func (s *Sample) PriorRows() (count int, logDet float64) {
	for _, precision := range s.Priors {
		if precision > 0 {
			count, logDet = count+1, logDet+math.Log(precision)
		}
	}
	return count, logDet
}

// Largest returns the largest absolute value of a reading.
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

// LargestStandardized returns the largest absolute value of a reading times the root of its InverseVariance.
func (s *Sample) LargestStandardized() (largest float64) {
	if !s.weighted() {
		return s.Largest()
	}
	for r, c := range s.Readings() {
		largest = max(largest, math.Abs(s.U().At(r, c))*math.Sqrt(s.InverseVariance(r, c)))
	}
	return largest
}

// WithU returns a copy of s with other readings. It keeps the survey of s, which holds if the same readings are
// missing.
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

// Probe returns a small sample with no readings: up to the given number of places inside the domain, as frames at the
// given number of times. Both are spread evenly through s, and the times include the last.
func (s *Sample) Probe(places, times int) *Sample {
	probe := &Sample{T: []float64{s.Last}}
	for i := 1; i < times; i++ {
		t := s.T[indices.Golden(i, len(s.T))]
		probe.T = append(probe.T, min(max(t, s.First), s.Last)) // times outside this span have no readings
	}
	slices.Sort(probe.T)

	// If this many tries for each place find too few, most places are outside the domain. Then go through them all in
	// turn.
	const triesPerPlace = 1000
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
