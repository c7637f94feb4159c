package minimize

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
)

// An Objective returns the deviance at theta, or +Inf where theta is infeasible. It returns an error only to stop the
// search.
type Objective func(theta []float64) (float64, error)

// Thorough is the number of sweeps for a thorough Scan: in the second sweep, each parameter is varied with the others
// already near their best.
const Thorough = 2

// Scan improves theta by a coordinate search: a sweep tries a grid of values for each parameter in turn, and keeps the
// best. It makes the given number of sweeps, but no more than there are parameters.
//
// quick, if not nil, is the same function as deviance, but returns NaN where an evaluation would take long. Those
// points are evaluated only if the other points of the grid do not bracket a minimum.
func (p Problem) Scan(ctx context.Context, theta []float64, sweeps int, deviance, quick Objective) ([]float64, error) {
	const leastGain = 1e-3 // in deviance, so that on a plateau the scan stays at the caller's start
	least, err := deviance(theta)
	if err != nil {
		return nil, err
	}
	for range min(len(p.Ranges), sweeps) {
		for j := range p.Ranges {
			points, values, err := p.scanLine(ctx, theta, j, quick, deviance)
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

// scanLine returns the points of the grid of parameter j through theta, and their deviances. Each objective in turn
// evaluates the points that are still NaN, until the values bracket a minimum.
func (p Problem) scanLine(
	ctx context.Context, theta []float64, j int, objectives ...Objective,
) (points [][]float64, values []float64, err error) {
	for _, v := range p.Ranges[j].grid(p.Costly) {
		point := slices.Clone(theta)
		point[j] = v
		points, values = append(points, point), append(values, math.NaN())
	}
	for _, f := range objectives {
		if f == nil || err != nil || bracketed(values) {
			continue
		}
		open := indices.Where(len(values), func(i int) bool { return math.IsNaN(values[i]) })
		err = p.inParallel(ctx, len(open), func(n int) (err error) {
			values[open[n]], err = f(points[open[n]])
			return err
		})
	}
	return points, values, err
}

// bracketed reports whether, on each side of the least value, the values rise clearly or come to an end before any NaN.
func bracketed(values []float64) bool {
	const clearly = 20            // a rise in deviance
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

// grid returns values across the range, ascending and about a factor of 2.5 apart, or 6 if coarse is set. A narrow
// range of both signs, as for a velocity, gets evenly spaced values too.
func (r Range) grid(coarse bool) (values []float64) {
	perUnit := 1.1 // values per unit of the natural scale: 1/log 2.5
	if coarse {
		perUnit /= 2
	}
	const (
		least    = 7   // the fewest values that are spaced on the natural scale
		most     = 64  // the most of them
		narrow   = 1e4 // the width, in Units, below which a range is narrow
		even     = 24  // the number of evenly spaced values
		nearZero = 50  // around zero, the logarithmic spacing reaches down to Unit/nearZero
	)
	if !r.logarithmic() {
		if r.Min < 0 && r.Max > 0 && r.Max-r.Min < narrow*r.Unit {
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
