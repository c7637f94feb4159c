package calib

import (
	"cmp"
	"math"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A thorough scan takes most of a calibration, and often there is no need of it. If far fewer
// modes than there are sites explain a strong signal, and leave only white noise, then no other θ
// can do much better.

// shortcut descends from the start, and then from the best of one sweep. It reports whether
// either led to such a fit.
func (s *scanner) shortcut() (found location, ok bool, err error) {
	modest := s.modest()
	if modest == nil {
		return found, false, nil
	}
	if found, ok = s.attempt(modest, s.start, true); !ok {
		theta, err := s.sweep(s.ceiling, 1)
		if err != nil {
			return found, false, err
		}
		found, ok = s.attempt(modest, theta, false)
	}
	if !ok {
		return found, false, s.ctx.Err()
	}
	if modest.limit > 0 && 2*found.Generous > modest.limit { // which may have held it back
		found, err = s.descend(found)
	}
	if err == nil {
		found, err = s.measure(found)
	}
	return found, err == nil && s.sharp(found.Minimum), s.ctx.Err()
}

// modest returns the search with far fewer modes than sites, or nil if there is no shortcut.
func (s *scanner) modest() *search {
	const (
		sitesPerMode = 2
		ceilings     = 4 // a wrong θ would raise the cutoff without end
	)
	modest, scope := *s.search, s.scope()
	if !s.dear() || s.limit > 0 {
		return nil
	}
	_, sites := s.data.SiteOrder()
	limit := min(sites/sitesPerMode, ceilings*s.ceiling)
	switch {
	case scope.None(), scope.Most > 0 && scope.Most <= limit:
	case scope.Exact, limit == 0:
		return nil
	default:
		modest.limit = limit
	}
	return &modest
}

// attempt descends from θ with a modest number of modes, and reports whether only noise is left.
func (s *scanner) attempt(modest *search, theta []float64, maySkip bool) (location, bool) {
	const strong = 2 // the variance of the readings, over that of the noise
	if !s.reacts {   // whose first fit is that of polish
		if seen, err := s.look(theta, maySkip); err != nil || seen.path == nil {
			return location{}, false
		}
	}
	// Under a wrong θ, BIC keeps too few modes to show the way.
	found, err := s.polish(candidate{theta: theta, modes: min(s.ceiling, cmp.Or(modest.limit, s.ceiling))})
	if err != nil || !(strong*found.RSS < s.data.N*residual.Variance(s.data)) {
		return found, false
	}
	if found, err = modest.descend(startingAt(found.Theta, found.nearby)); err != nil {
		return found, false
	}
	model, err := s.from(found.nearby).fit(found.Theta, choose.UpTo(found.Generous), fit.Trial)
	if err != nil {
		return found, false
	}
	report, err := residual.Inspect(s.ctx, model, s.data)
	return found, err == nil && report.White()
}

// sharp reports whether a minimum pins down every parameter, well inside its range.
func (s *search) sharp(m *minimize.Minimum) bool {
	const (
		errors = 3
		most   = 0.1 // of the range, on the natural scale
	)
	for j, r := range s.ranges() {
		one := []minimize.Range{r}
		reach := errors * math.Sqrt(m.Covariance(j, j))
		width := minimize.Distance(one, []float64{m.Theta[j]}, []float64{m.Theta[j] + math.Copysign(reach, m.Theta[j])})
		inside := r.Min < m.Theta[j]-reach && m.Theta[j]+reach < r.Max
		if !(reach > 0 && inside && width < max(most*minimize.Distance(one, []float64{r.Min}, []float64{r.Max}), farApart)) {
			return false
		}
	}
	return true
}
