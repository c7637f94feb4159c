package minimize

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
)

// An Objective returns a deviance, which is +Inf where it is not defined, and an error only to stop.
type Objective func(theta []float64) (float64, error)

// Thorough is the sweeps of a scan in which the last sees the other parameters near their best.
const Thorough = 2

// Scan improves theta by trying a grid of values for each parameter in turn, so many times
// over.
//
// Unless it is nil, quick is the deviance, or NaN where that would take long. Such values are tried
// only if the rest do not enclose a minimum.
func (p Problem) Scan(theta []float64, sweeps int, deviance, quick Objective) ([]float64, error) {
	const leastGain = 1e-3 // on a plateau, stay at the caller's start
	least, err := deviance(theta)
	if err != nil {
		return nil, err
	}
	for range min(len(p.Ranges), sweeps) {
		for j := range p.Ranges {
			points, values, err := p.scanLine(theta, j, quick, deviance)
			if err != nil {
				return nil, err
			}
			for i, value := range values {
				if value < least-leastGain {
					theta, least = points[i], value
				}
			}
		}
	}
	return theta, nil
}

// scanLine tries the grid of parameter j under each objective in turn, until the values enclose a minimum.
func (p Problem) scanLine(theta []float64, j int, in ...Objective) (points [][]float64, values []float64, err error) {
	for _, v := range p.Ranges[j].grid(p.Costly) {
		point := slices.Clone(theta)
		point[j] = v
		points, values = append(points, point), append(values, math.NaN())
	}
	for _, f := range in {
		if f == nil || err != nil || enclosed(values) {
			continue
		}
		open := indices.Where(len(values), func(i int) bool { return math.IsNaN(values[i]) })
		err = p.each(len(open), func(n int) (err error) {
			values[open[n]], err = f(points[open[n]])
			return err
		})
	}
	return points, values, err
}

// enclosed reports whether some values rise clearly on each side of their least, or end, before a NaN.
func enclosed(values []float64) bool {
	const clearly = 20
	best := floats.MinIdx(values) // which passes over NaN
	for _, step := range []int{-1, 1} {
		for i := best; i >= 0 && i < len(values) && !(values[i] > values[best]+clearly); i += step {
			if math.IsNaN(values[i]) {
				return false
			}
		}
	}
	return true
}

// grid returns values across the range, ascending and about a factor of 2.5 apart, or 6 if it is coarse. A modest
// range of both signs, as for a drift, gets evenly spaced ones too.
func (r Range) grid(coarse bool) (values []float64) {
	perUnit := 1.1 // values on the natural scale, for that factor
	if coarse {
		perUnit /= 2
	}
	const (
		least, most = 7, 64
		modest      = 1e4 // Units
		even        = 24  // values
		nearZero    = 50  // the factors reach down to Unit over this
	)
	if !r.logarithmic() {
		if r.Min < 0 && r.Max > 0 && r.Max-r.Min < modest*r.Unit {
			values = floats.Span(make([]float64, even), r.Min, r.Max)
		}
		r.Unit /= nearZero
	}
	mid, half := r.extent()
	n := min(max(int(2*perUnit*half), least), most)
	for _, u := range floats.Span(make([]float64, n), mid-half, mid+half) {
		values = append(values, r.fromScale(u))
	}
	slices.Sort(values)
	return values
}
