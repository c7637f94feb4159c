package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Offsets says that the readings of each site share an unknown constant. Least
// squares then needs no column for each: it is that of the rows less their site's mean.
//
// That removes whatever is steady, such as the constant mode between insulated
// walls. The readings cannot tell its coefficient from the offsets, so one more row
// sets it, to the value that leaves the offsets the least sum of squares.
type Offsets struct {
	Site  []int // of each place, or −1 if it has no readings
	Sites int

	// Sensors lists the covariates whose coefficients are offsets too: those of the
	// sensors that give boundary data.
	Sensors []Sensor
}

// A Sensor is one that gives boundary data.
type Sensor struct {
	Covariate int

	// Reach is the largest effect on the field of an offset of 1. It puts the offset in the units of the readings.
	Reach float64
}

// freeOffsets reports whether least squares fits a constant for each site, with no prior.
func (s *Sample) freeOffsets() bool { return s.Offsets != nil && s.Errors == nil }

// SiteMeans is the weighted means, at each site, of the values and then of the
// columns. Those are the terms of a row.
type SiteMeans struct {
	kernel.Mat           // terms×sites
	Weight     []float64 // of each site's readings together
	Steady     []Steady
}

// Steady is a term that does not change in time.
type Steady struct {
	Term int

	// Own is the weight of its coefficient among the offsets, if that is a
	// sensor's: the square of its Reach.
	Own float64
}

// SiteMeans returns those of a sample with Offsets.
func (p *Problem) SiteMeans(ctx context.Context) (*SiteMeans, error) {
	const maxNumbers = 1 << 27 // 1 GiB
	s, r := p.Sample, p.plainRows()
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
	var b block
	for task := range r.tasks() {
		if err := r.walk(ctx, &b, task, update); err != nil {
			return nil, err
		}
	}
	m.findSteady(within, r.values, s.Offsets.Sensors)
	return m, nil
}

// plainRows returns the walk over every term of the readings that are present, as it is.
func (p *Problem) plainRows() *rows {
	r := p.bareRows(nil)
	r.values = len(p.Sample.Values)
	r.extinction = math.Inf(1) // a mode that has died out still has a mean
	return r
}

func (m *SiteMeans) findSteady(within []float64, values int, sensors []Sensor) {
	const steady = 1e-14 // of the sum of squares: the error of a response, squared
	for j := range m.Rows {
		between := 0.0
		for site, mean := range m.Row(j) {
			between += m.Weight[site] * mean * mean
		}
		sensor := slices.IndexFunc(sensors, func(s Sensor) bool { return s.Covariate == j })
		switch {
		case !(within[j] < steady*between):
		case j >= values:
			m.Steady = append(m.Steady, Steady{Term: j})
		case sensor >= 0:
			m.Steady = append(m.Steady, Steady{Term: j, Own: sensors[sensor].Reach * sensors[sensor].Reach})
		}
	}
}

// anchors returns the row that sets each steady term, one to a column. With φ the
// term at the sites and o the offsets, it says that Σ φₛoₛ = Own·coefficient.
func (m *SiteMeans) anchors() kernel.Mat {
	z := kernel.New(m.Rows, len(m.Steady))
	for n, steady := range m.Steady {
		shape := m.Row(steady.Term)
		variance := 0.0 // of the sum, in noise variances
		for site, weight := range m.Weight {
			if weight > 0 {
				variance += shape[site] * shape[site] / weight
			}
		}
		for j := range m.Rows {
			sum := kernel.Dot(shape, m.Row(j))
			if j == steady.Term {
				sum += steady.Own
			}
			z.Set(j, n, sum/math.Sqrt(variance))
		}
	}
	return z
}

// subtractMeans takes from each row of a block the mean of its site.
func (r *rows) subtractMeans(z kernel.Mat, readings []int) {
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

// visitAnchors calls visit with their block, if there are any.
func (r *rows) visitAnchors(visit func(z kernel.Mat, readings []int)) {
	if r.means != nil && r.means.Steady != nil {
		z := r.means.anchors()
		r.subtractCentre(z)
		visit(z, nil)
	}
}

// Weighed returns a value for each reading as least squares sees it: whitened if there are Errors, or else less the
// mean of its site if there are Offsets, and times the root of its weight. It is zero if the reading is missing.
func (s *Sample) Weighed(values kernel.Mat) []float64 {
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
