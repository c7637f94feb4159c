package transport

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/operators"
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
	limit, junk, share := far*raster.Quantile(sizes, bulk)/normal, map[record.Reading]bool{}, 0.0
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

// roughness returns the standard deviation of the part of the residuals that changes from each
// reading to the next, which is the noise.
func (f *Fit) roughness() float64 {
	var sum, count float64
	for _, h := range chains(f.misses()) {
		for i := 2; i < len(h); i++ {
			sum, count = sum+math.Pow(h[i].U-2*h[i-1].U+h[i-2].U, 2), count+1
		}
	}
	return math.Sqrt(sum / count / 6)
}

// signal returns the standard deviation of the readings along their chains.
func (f *Fit) signal() float64 {
	sum := 0.0
	for _, h := range chains(f.Readings) {
		sum += stat.PopVariance(valuesOf(h), nil) * float64(len(h))
	}
	return math.Sqrt(sum / float64(len(f.Readings)))
}

// A rival is a statement with one thing changed.
type rival struct {
	Statement
	cause, flags string
}

// rivals returns the likely errors of a statement along a line.
func (e *Experiment) rivals() (rivals []rival) {
	propose := func(cause, flags string, change func(*Statement)) {
		r := rival{Statement: e.Statement, cause: cause, flags: flags}
		change(&r.Statement)
		rivals = append(rivals, r)
	}
	fitted, held := Quantity{Stated: true, Fit: true}, End{Condition: Value, Level: Quantity{Stated: true, Fit: true}}
	if e.Dim != 1 {
		return nil
	}
	var walls []int
	for side, end := range e.Ends {
		flag := "-" + sides[side]
		switch {
		case end.Measured() || end.Level.Fit || e.Wall == operators.Periodic():
		case end.Level.Stated:
			propose("another level at the "+sides[side]+" end", fmt.Sprintf("%s %s:fit", flag, end.Condition),
				func(s *Statement) { s.Ends[side].Level = fitted })
		default:
			propose("the "+sides[side]+" end held at some level", flag+" value:G, or value:fit if the level G is unknown",
				func(s *Statement) { s.Ends[side] = held })
			if walls = append(walls, side); end.Condition != Open {
				propose("a medium that goes on past the "+sides[side]+" end", flag+" open",
					func(s *Statement) { s.Ends[side] = End{Condition: Open} })
			}
		}
	}
	if len(walls) == 2 {
		propose("both ends held at some level", "-lower value:fit -upper value:fit",
			func(s *Statement) { s.Ends = [2]End{held, held} })
	}
	if !e.Velocity.Fit {
		propose("a flow along the line", "-v fit", func(s *Statement) { s.Velocity = fitted })
	}
	if !e.Decay.Fit {
		propose("a decay, or a loss to the side", "-decay fit", func(s *Statement) { s.Decay = fitted })
	}
	if e.Initial != nil {
		propose("another start", "it without -initial, or check -origin", func(s *Statement) { s.Initial = nil })
	}
	return rivals
}

// doubtful reports whether a fit shows any sign of the wrong physics.
func (f *Fit) doubtful() bool {
	const smooth = 1.25 // the residuals, over their noise
	lacksFit := func(w pestr.Warning) bool { return w.Kind == pestr.WarnLackOfFit }
	return math.IsNaN(f.D) || f.Model.Noise() > smooth*f.roughness() || f.Model.K() > 2*len(histories(f.Readings)) ||
		slices.ContainsFunc(f.Model.Warnings(), lacksFit)
}

// challenge sets Misfit if a rival fits far better with another D, or if the fit misses much of
// the signal. Real media never fit exactly, so anything less is only a warning.
func (f *Fit) challenge(ctx context.Context) {
	const (
		decisive      = 20       // in BIC
		better, moved = 0.4, 0.1 // of the RSS; of D
		white, fewer  = 1.25, 2  // a rival's residuals over their noise; the modes that it saves
		gross, share  = 3, 0.35  // the residuals, over their noise and over the signal
	)
	if !f.doubtful() {
		return
	}
	own, best, winner := f.bestRival(ctx)
	if best != nil && best.bic() < own.bic()-decisive {
		explains := best.Model.Noise() < white*best.roughness() || best.Model.K()+fewer < own.Model.K() &&
			best.Model.RSS() < own.Model.RSS()
		wins := best.Model.RSS() < better*own.Model.RSS() || explains
		advice := fmt.Sprintf("%s fits them better, with residuals of %.2g and %d modes against %.2g and %d. Try %s",
			winner.cause, best.Model.Noise(), best.Model.K(), own.Model.Noise(), own.Model.K(), winner.flags)
		switch change := math.Abs(best.D/own.D - 1); {
		case wins && !(change < moved), math.IsNaN(f.D):
			f.Misfit = "the stated physics does not fit the readings: " + advice
			return
		case change > f.StdErr.D/f.D:
			f.warn("The readings depart from the stated physics: %s, which changes D by %.0f%%.", advice, 100*change)
		}
	}
	if noise := f.Model.Noise(); noise > gross*f.roughness() && noise > share*f.signal() {
		worst := slices.MaxFunc(histories(f.misses()), func(a, b history) int {
			return int(math.Copysign(1, floats.Norm(valuesOf(a), 2)-floats.Norm(valuesOf(b), 2)))
		})
		f.Misfit = fmt.Sprintf("the stated physics does not fit the readings: it misses them by %.2g, where they vary by "+
			"%.2g, and most of all in %s. Check the columns, their places and the times; then try -domain, -lower and "+
			"-upper, -v fit, or -discrepancy", noise, f.signal(), worst[0].Column())
	}
}

// bestRival returns the one with the least BIC that gives a D, and the fit to compare it with.
// A long record is cut to its start, for both.
func (f *Fit) bestRival(ctx context.Context) (own, best *Fit, winner rival) {
	const mostTimes = 2000
	e, own := *f.Experiment, f
	e.Progress = nil
	if longest := slices.MaxFunc(histories(e.Readings),
		func(a, b history) int { return len(a) - len(b) }); len(longest) > mostTimes {
		early := func(r record.Reading) bool { return r.T < longest[mostTimes].T }
		e.Readings = where(e.Readings, early)
		e.restarts = slices.DeleteFunc(slices.Clone(e.restarts), func(g gap) bool {
			return g.to > longest[mostTimes-leastHistory].T
		})
		var err error
		if own, err = e.fit(ctx, f.offsets); err != nil {
			return f, nil, winner
		}
	}
	for _, r := range e.rivals() {
		other := e
		other.Statement = r.Statement
		if fit, err := other.fit(ctx, f.offsets); err == nil && !math.IsNaN(fit.D) &&
			(best == nil || fit.bic() < best.bic()) {
			best, winner = fit, r
		}
	}
	return own, best, winner
}
