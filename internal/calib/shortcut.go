package calib

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/inspect"
	"github.com/pestr/pestr/internal/profile"
)

// A thorough scan takes most of a calibration, and often there is no need of it. If far fewer
// modes than there are sites explain a strong signal, and leave only white noise, then no other θ
// can do much better.

// shortcut descends from the start, and then from the best of one sweep. It reports whether
// either led to such a fit.
func (s *scanner) shortcut() (found location, ok bool, err error) {
	const (
		sitesPerMode = 2
		ceilings     = 4 // a wrong θ would raise the cutoff without end
	)
	modest, scope := *s.search, s.scope()
	if _, sites := s.data.SiteOrder(); !scope.None() {
		modest.limit = min(sites/sitesPerMode, ceilings*s.ceiling)
		if modest.limit == 0 || scope.Exact && scope.Most > modest.limit {
			return found, false, nil
		}
	}
	if !s.dear() || s.limit > 0 {
		return found, false, nil
	}
	if scope.Exact || scope.Most > 0 && scope.Most < modest.limit {
		modest.limit = 0
	}
	for _, sweeps := range []int{0, 1} {
		theta, err := s.sweep(s.ceiling, sweeps)
		if err != nil || sweeps > 0 && slices.Equal(theta, s.start) {
			return found, false, err
		}
		if found, ok = s.attempt(&modest, theta); ok {
			break
		}
	}
	if !ok {
		return found, false, s.ctx.Err()
	}
	if found, err = s.descend(found); err == nil {
		found, err = s.measure(found)
	}
	return found, err == nil && s.sharp(found.Minimum), s.ctx.Err()
}

// attempt descends from θ with a modest number of modes, and reports whether only noise is left.
func (s *scanner) attempt(modest *search, theta []float64) (location, bool) {
	best, err := s.score(theta, s.ceiling)
	if err != nil || math.IsInf(best.Value, 1) {
		return location{}, false
	}
	// Under a wrong θ, BIC keeps too few modes to show the way.
	modes := s.ceiling
	if modest.limit > 0 {
		modes = min(modes, modest.limit)
	}
	found, err := s.polish(candidate{theta: theta, modes: modes})
	if err != nil {
		return found, false
	}
	if found, err = modest.descend(found); err != nil {
		return found, false
	}
	return found, modest.from(found.nearby).leavesOnlyNoise(found)
}

func (s *search) leavesOnlyNoise(found location) bool {
	const strong = 4 // the variance of the readings, over that of the noise
	model, err := s.fit(found.Theta, choose.UpTo(found.Generous), fit.Trial)
	if err != nil || inspect.Variance(s.data) < strong*model.Estimate.RSS/model.N {
		return false
	}
	report, err := inspect.Residuals(s.ctx, model, s.data)
	return err == nil && report.White()
}

// sharp reports whether a minimum pins down every parameter, well inside its range.
func (s *search) sharp(m *profile.Minimum) bool {
	const (
		errors = 3
		most   = 0.1 // of the range, on the natural scale
	)
	for j, r := range s.ranges() {
		one := []profile.Range{r}
		reach := errors * math.Sqrt(m.Covariance(j, j))
		width := profile.Distance(one, []float64{m.Theta[j]}, []float64{m.Theta[j] + math.Copysign(reach, m.Theta[j])})
		inside := r.Min < m.Theta[j]-reach && m.Theta[j]+reach < r.Max
		if !(reach > 0 && inside && width < max(most*profile.Distance(one, []float64{r.Min}, []float64{r.Max}), farApart)) {
			return false
		}
	}
	return true
}
