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

// chains returns some readings so that neighbours follow each other: through time at each place,
// or along the line if the places have one reading each.
func chains(readings []record.Reading) []history {
	all := histories(readings)
	if 2*len(all) > len(readings) {
		return []history{slices.Concat(all...)}
	}
	return all
}

// leaveOutOutliers leaves out the readings that lie far from the fit while their neighbours do
// not, as they would if the physics were wrong. It reports whether that calls for a new fit.
func (f *Fit) leaveOutOutliers() bool {
	const (
		far, alone   = 8, 4       // standard deviations; times the miss of each neighbour
		bulk, normal = 0.9, 1.645 // a quantile of the misses, and its standard deviations
		matters      = 0.02       // of the RSS
	)
	if f.Keep || f.Robust || len(f.Readings) < leastHistory {
		return false
	}
	sizes := slices.Clone(f.Residuals)
	for i, residual := range sizes {
		sizes[i] = math.Abs(residual)
	}
	limit, junk, share := far*robust.Quantile(sizes, bulk)/normal, map[record.Reading]bool{}, 0.0
	for _, h := range chains(f.misses()) {
		for i, r := range h {
			beside := 0.0
			for _, neighbour := range slices.Concat(h[max(i-1, 0):i], h[i+1:min(i+2, len(h))]) {
				beside = max(beside, math.Abs(neighbour.U))
			}
			// The first is also where a wrong start shows.
			if miss := math.Abs(r.U); miss > limit && miss > alone*beside && r.T > f.origin && limit > 0 {
				r.U, share = 0, share+miss*miss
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

// misses returns the readings with their residuals for values.
func (f *Fit) misses() []record.Reading {
	misses := slices.Clone(f.Readings)
	for i, residual := range f.Residuals {
		misses[i].U = residual
	}
	return misses
}

// rms returns the root mean square of the residuals.
func (f *Fit) rms() float64 {
	return floats.Norm(f.Residuals, 2) / math.Sqrt(float64(len(f.Residuals)))
}

// correlation returns that of neighbouring residuals.
func (f *Fit) correlation() float64 {
	products := 0.0
	for _, h := range chains(f.misses()) {
		for i := 1; i < len(h); i++ {
			products += h[i].U * h[i-1].U
		}
	}
	return products / floats.Dot(f.Residuals, f.Residuals)
}

// signal returns the standard deviation of the readings along their chains.
func (f *Fit) signal() float64 {
	sum := 0.0
	for _, h := range chains(f.Readings) {
		sum += stat.PopVariance(valuesOf(h), nil) * float64(len(h))
	}
	return math.Sqrt(sum / float64(len(f.Readings)))
}

// warnOfMisses names the lines of the readings that the library finds far from the fit.
func (f *Fit) warnOfMisses() {
	const far = 7 // standard deviations, as there
	if !f.warns(pestr.WarnOutliers) {
		return
	}
	misses := f.misses()
	sizes := valuesOf(misses)
	for i, miss := range sizes {
		sizes[i] = math.Abs(miss)
	}
	const normalMedian = 0.6745
	limit := min(far*robust.Quantile(sizes, 0.5)/normalMedian, slices.Max(sizes))
	worst := where(misses, func(r record.Reading) bool { return math.Abs(r.U) >= limit })
	f.warn("Some readings lie far from the fit, by up to %.2g: %s. If they are junk, remove them or pass -robust.",
		slices.Max(sizes), record.Lines(worst))
}
