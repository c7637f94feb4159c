package transport

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/num/robust"
)

// sequences arranges the readings so that neighbours follow each other. There is one sequence through time for each
// place, or a single sequence along the line if the places average under two readings each.
func sequences(readings []record.Reading) []history {
	all := histories(readings)
	if 2*len(all) > len(readings) {
		return []history{slices.Concat(all...)}
	}
	return all
}

// leaveOutOutliers leaves out the readings that lie far from the fit while their neighbours do not. Wrong physics would
// move the neighbours too. It acts only if those readings matter to the RSS, and reports whether it did, which calls
// for a new fit.
func (f *Fit) leaveOutOutliers() bool {
	const (
		far     = 8     // an outlier's residual exceeds this many standard deviations
		alone   = 4     // it also exceeds this many times the residual of each neighbour
		bulk    = 0.9   // the quantile of the absolute residuals that gives the standard deviation
		normal  = 1.645 // that quantile for a standard normal variable
		matters = 0.02  // the share of the RSS that the outliers must exceed
	)
	if f.Keep || f.Robust || len(f.Readings) < leastHistory {
		return false
	}
	sizes := slices.Clone(f.Residuals)
	for i, residual := range sizes {
		sizes[i] = math.Abs(residual)
	}
	limit, junk, share := far*robust.Quantile(sizes, bulk)/normal, map[record.Reading]bool{}, 0.0
	for _, h := range sequences(f.residualReadings()) {
		for i, r := range h {
			beside := 0.0
			for _, neighbour := range slices.Concat(h[max(i-1, 0):i], h[i+1:min(i+2, len(h))]) {
				beside = max(beside, math.Abs(neighbour.U))
			}
			// A reading at the origin is kept, since a wrong initial state shows there too.
			if size := math.Abs(r.U); size > limit && size > alone*beside && r.T > f.origin && limit > 0 {
				r.U, share = 0, share+size*size // the key has U = 0, so that it matches the original reading
				junk[r] = true
			}
		}
	}
	if !(share > matters*floats.Dot(sizes, sizes)) {
		return false
	}
	f.reportJunk(f.leaveOut(func(r record.Reading) bool { r.U = 0; return junk[r] }))
	return true
}

// residualReadings returns a copy of the readings in which each value U is replaced by its residual.
func (f *Fit) residualReadings() []record.Reading {
	residuals := slices.Clone(f.Readings)
	for i, residual := range f.Residuals {
		residuals[i].U = residual
	}
	return residuals
}

// rms returns the root mean square of the residuals.
func (f *Fit) rms() float64 {
	return floats.Norm(f.Residuals, 2) / math.Sqrt(float64(len(f.Residuals)))
}

// correlation returns the lag-one autocorrelation of the residuals along their sequences, Σrᵢrᵢ₋₁/Σrᵢ².
func (f *Fit) correlation() float64 {
	products := 0.0
	for _, h := range sequences(f.residualReadings()) {
		for i := 1; i < len(h); i++ {
			products += h[i].U * h[i-1].U
		}
	}
	return products / floats.Dot(f.Residuals, f.Residuals)
}

// signal returns the pooled standard deviation of the readings, each about the mean of its own sequence.
func (f *Fit) signal() float64 {
	sum := 0.0
	for _, h := range sequences(f.Readings) {
		sum += stat.PopVariance(valuesOf(h), nil) * float64(len(h))
	}
	return math.Sqrt(sum / float64(len(f.Readings)))
}

// warnOfOutliers names the lines of the readings that lie far from the fit, if the library has warned of outliers.
func (f *Fit) warnOfOutliers() {
	const far = 7 // standard deviations, as in the library's test
	if !f.warns(pestr.WarnOutliers) {
		return
	}
	residuals := f.residualReadings()
	sizes := valuesOf(residuals)
	for i, size := range sizes {
		sizes[i] = math.Abs(size)
	}
	const normalMedian = 0.6745 // the median of |z| for a standard normal z
	limit := min(far*robust.Quantile(sizes, 0.5)/normalMedian, slices.Max(sizes))
	worst := where(residuals, func(r record.Reading) bool { return math.Abs(r.U) >= limit })
	f.warn("Some readings lie far from the fit, by up to %.2g: %s. If they are junk, remove them or pass -robust.",
		slices.Max(sizes), record.Lines(worst))
}
