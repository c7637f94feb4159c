package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Offsets says that the readings of each site share an unknown constant, its offset. Least squares needs no column for
// each: by the Frisch–Waugh–Lovell theorem, it is enough to subtract from every term its mean over the site.
//
// That also removes any term that is steady in time, such as the constant mode between insulated walls. The readings
// cannot tell its coefficient from the offsets. So a constraint row sets it, to the value that leaves the offsets the
// least sum of squares.
type Offsets struct {
	Site  []int // the site of each place, or −1 if that site has no readings
	Sites int   // the number of sites

	// Sensors lists the sensors that measure boundary data. Each has an offset too, which is the coefficient of a
	// covariate.
	Sensors []Sensor
}

// A Sensor measures boundary data, with an unknown offset.
type Sensor struct {
	Covariate int // the covariate whose coefficient is that offset

	// Reach is the largest effect on the field of an offset of 1. It puts the offset in the units of the readings.
	Reach float64
}

// freeOffsets reports whether least squares fits a constant for each site, with no prior.
func (s *Sample) freeOffsets() bool { return s.Offsets != nil && s.Errors == nil }

// SiteMeans holds the weighted mean of each term at each site. The terms are the values and then the columns.
type SiteMeans struct {
	kernel.Mat           // terms×sites
	Weight     []float64 // the total weight of each site's readings
	Steady     []Steady  // the terms that need a constraint row
}

// Steady is a term that does not change in time at any site, and so cannot be told from the offsets.
type Steady struct {
	Term int // its row in SiteMeans

	// SensorWeight is the weight of the term's squared coefficient in the offsets' sum of squares. It is Reach² if that
	// coefficient is the offset of a Sensor, and otherwise 0.
	SensorWeight float64
}

// SiteMeans returns the site means of the problem, whose sample must have Offsets.
func (p *LeastSquares) SiteMeans(ctx context.Context) (*SiteMeans, error) {
	const maxNumbers = 1 << 27 // the most means, terms×sites: 1 GiB
	s, r := p.Sample, p.rawRows()
	terms := r.values + p.Columns.Width()
	if float64(terms)*float64(s.Offsets.Sites) > maxNumbers {
		return nil, fault.New(fault.ErrTooLarge, "Offsets for %d sites and %d coefficients would take over 1 GiB; "+
			"use Static for the fixed pattern of an image", s.Offsets.Sites, terms)
	}
	m := &SiteMeans{Mat: kernel.New(terms, s.Offsets.Sites), Weight: make([]float64, s.Offsets.Sites)}
	if s.Errors != nil {
		return m, p.siteConstants(ctx, m)
	}

	// Welford's running mean, whose sum of squared deviations does not cancel.
	within := make([]float64, terms)
	update := func(z kernel.Mat, readings []int) {
		for n, i := range readings {
			row, col := s.cell(i, s.Places())
			site, weight := s.Offsets.Site[col], s.Weight(row, col)
			m.Weight[site] += weight
			share := weight / m.Weight[site]
			for j := range terms {
				deviation := z.At(j, n) - m.At(j, site)
				m.Set(j, site, m.At(j, site)+share*deviation)
				within[j] += weight * (1 - share) * deviation * deviation
			}
		}
	}
	var b rowScratch
	for task := range r.tasks() {
		if err := r.forEachBlock(ctx, &b, task, update); err != nil {
			return nil, err
		}
	}
	m.findSteady(within, r.values, s.Offsets.Sensors)
	return m, nil
}

// rawRows returns an iterator over all the terms of the readings that are present, with no weighting or centring.
func (p *LeastSquares) rawRows() *rowIterator {
	r := p.columnRows(nil)
	r.values = len(p.Sample.Values)
	r.extinctionTime = math.Inf(1) // a mode that has died out still has a mean
	return r
}

// findSteady sets Steady. within holds each term's sum of squared deviations from its site means, and the first terms
// are the given number of values. Only a column, or the covariate of a sensor, is listed.
func (m *SiteMeans) findSteady(within []float64, values int, sensors []Sensor) {
	// A term is steady if its sum of squares within sites is below this share of its sum between them. That is the square
	// of the numerical error of a computed response.
	const steady = 1e-14
	for j := range m.Rows {
		between := 0.0
		for site, mean := range m.Row(j) {
			between += m.Weight[site] * mean * mean
		}
		sensor := slices.IndexFunc(sensors, func(s Sensor) bool { return s.Covariate == j })
		switch {
		case !(within[j] < steady*between): // the term varies in time
		case j >= values:
			m.Steady = append(m.Steady, Steady{Term: j})
		case sensor >= 0:
			m.Steady = append(m.Steady, Steady{Term: j, SensorWeight: sensors[sensor].Reach * sensors[sensor].Reach})
		}
	}
}

// constraintRows returns a block with a row of the problem for each steady term: it is terms×len(Steady). With φₛ the
// term's value at site s, and oₛ the offset there, the row says that Σ φₛoₛ = SensorWeight·coefficient. That is the
// condition for Σ oₛ² + SensorWeight·coefficient² to be least. Each row is scaled to the variance of a reading of
// weight 1.
func (m *SiteMeans) constraintRows() kernel.Mat {
	z := kernel.New(m.Rows, len(m.Steady))
	for n, steady := range m.Steady {
		shape := m.Row(steady.Term)
		variance := 0.0 // the variance of Σ φₛoₛ, in units of the noise variance
		for site, weight := range m.Weight {
			if weight > 0 {
				variance += shape[site] * shape[site] / weight
			}
		}
		for j := range m.Rows {
			sum := kernel.Dot(shape, m.Row(j))
			if j == steady.Term {
				sum += steady.SensorWeight
			}
			z.Set(j, n, sum/math.Sqrt(variance))
		}
	}
	return z
}

// subtractMeans subtracts from the terms of each reading in a block their means at its site, if the iterator has means.
func (r *rowIterator) subtractMeans(z kernel.Mat, readings []int) {
	if r.means == nil {
		return
	}
	s, places := r.Sample, r.Sample.Places()
	for n, i := range readings {
		_, col := s.cell(i, places)
		for j := range z.Rows {
			z.Set(j, n, z.At(j, n)-r.means.At(j, s.Offsets.Site[col]))
		}
	}
}

// visitConstraints calls visit with the block of constraint rows, if there are any, and with nil readings.
func (r *rowIterator) visitConstraints(visit func(z kernel.Mat, readings []int)) {
	if r.means != nil && r.means.Steady != nil {
		z := r.means.constraintRows()
		r.subtractCentre(z)
		visit(z, nil)
	}
}

// Whitened transforms a value matrix as least squares transforms U, and returns it flat. With Errors it is whitened.
// Otherwise each element is multiplied by the root of its weight, after the mean of its site is subtracted if there are
// Offsets. The result is zero where a reading is missing.
func (s *Sample) Whitened(values kernel.Mat) []float64 {
	switch {
	case s.Errors != nil:
		return s.Errors.Whiten(values)
	case s.Offsets == nil:
		return s.weighed(values, nil)
	}
	means, weights := make([]float64, s.Offsets.Sites), make([]float64, s.Offsets.Sites)
	for r, c := range s.Readings() {
		site := s.Offsets.Site[c]
		weights[site] += s.Weight(r, c)
		means[site] += (values.At(r, c) - means[site]) * s.Weight(r, c) / weights[site]
	}
	return s.weighed(values, means)
}

// weighed returns each value, less any mean of its site, times the root of its weight.
func (s *Sample) weighed(values kernel.Mat, means []float64) []float64 {
	weighed, weighted := make([]float64, values.Rows*values.Cols), s.weighted()
	for r, c := range s.Readings() {
		v := values.At(r, c)
		if means != nil {
			v -= means[s.Offsets.Site[c]]
		}
		if weighted {
			v *= math.Sqrt(s.Weight(r, c))
		}
		weighed[r*values.Cols+c] = v
	}
	return weighed
}
