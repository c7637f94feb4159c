package calib

import (
	"fmt"
	"math"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// The least RSS may be an artefact. As diffusion slows, the modes stop moving, and
// enough of them can then mimic whatever a few sensors read: their offsets, a wrong
// wall, or just their noise. Each check here finds a rival minimum without that
// freedom, and sees whether θ survives.

const (
	// farApart is a distance on the natural scale: a factor of 1.5. An artefact is
	// usually off by 10 or more.
	farApart = 0.4

	// decisive is a difference in BIC that chance does not give, even as the best
	// of a whole scan.
	decisive = 20

	// mostSites is more than modes can follow one by one.
	mostSites = 64
)

// vet returns the minimum to report, and why it is an artefact, if it is.
func (s *search) vet(found location) (_ location, artefact string, err error) {
	if s.selector.Scope().None() {
		return found, "", nil
	}
	if s.Static {
		artefact, err = s.faintBesideStatic(found)
		if artefact != "" || err != nil {
			return found, artefact, err
		}
	}
	if !s.data.Scattered && s.data.Places() > mostSites {
		return found, "", nil
	}
	_, sites := s.data.SiteOrder()
	own, err := s.from(found.nearby).fit(found.Theta, choose.UpTo(found.Sparing), fit.Trial)
	if err != nil || sites > mostSites {
		return found, "", err
	}
	if own.Span.Len() > sites && s.wild(own) {
		return s.tame(found, own, sites)
	}
	artefact, err = s.absorbedOffsets(found, own, sites)
	return found, artefact, err
}

// wild reports whether a field swings far beyond the readings, on both sides, once the
// record is under way. Diffusion makes no such swings: they hide between the sensors.
func (s *search) wild(m *fitted.Model) bool {
	const underWay = 0.1 // of the record, by when a true hot spot has spread
	t := s.data.First + underWay*(s.data.Last-s.data.First)
	driven := m.With(make([]float64, len(m.Estimate.Coef))) // what the sources alone would do
	usual, fitted := residual.RangeOf(s.data), residual.NoRange()
	for _, x := range residual.DomainPoints(m) {
		if u, err := m.At(x, t); err == nil {
			fitted.Include(u)
		}
		if u, err := driven.At(x, t); err == nil && u != 0 {
			usual.Include(u)
		}
	}
	return fitted.Min < usual.Min-usual.Width() && fitted.Max > usual.Max+usual.Width()
}

// tame searches again with fewer and fewer modes, until their field is not wild.
func (s *search) tame(found location, own *fitted.Model, sites int) (location, string, error) {
	fewer := *s
	for fewer.limit = own.Span.Len() * 2 / 3; fewer.limit > 0; fewer.limit = fewer.limit * 2 / 3 {
		rival, model, err := fewer.rival()
		switch {
		case err != nil:
			return found, "", s.ctx.Err()
		case model.Span.Len() > sites && s.wild(model):
			continue
		case minimize.Distance(s.ranges(), found.Theta, rival.Theta) < farApart:
			return found, "", nil
		case bic(model)-bic(own) < decisive && !s.selector.Scope().Exact:
			return rival, "", nil
		}
		break
	}
	return found, fmt.Sprintf("the best fit, at %.3g, needs %d modes for %d sites, and swings wildly between them; "+
		"that mimics a wrong wall or a missing source, so check those, and give Equation.Initial if the start is known",
		found.Theta, own.Span.Len(), sites), nil
}

// absorbedOffsets returns a cause if lasting modes stand in for the sites' offsets.
func (s *search) absorbedOffsets(found location, own *fitted.Model, sites int) (string, error) {
	const collapsed = 1.1 // a factor of 3 in θ; slow noise alone moves it by less
	canHaveOffsets := s.data.Offsets == nil && !s.Static && own.Evolution.Reaction == nil
	if !canHaveOffsets || 2*s.lastingModes(own) < sites {
		return "", nil
	}
	report, err := residual.Inspect(s.ctx, own, s.data)
	if err != nil || !report.Dependent() { // frozen modes leave the true change in the residuals
		return "", err
	}
	withOffsets, err := noise.WithOffsets(s.data)
	if err != nil {
		return "", nil // the design cannot tell
	}
	other, err := s.on(withOffsets)
	if err != nil {
		return "", err
	}
	rival, model, err := other.rival()
	if err != nil {
		return "", s.ctx.Err()
	}
	if bic(own)-bic(model) < decisive || minimize.Distance(s.ranges(), found.Theta, rival.Theta) < collapsed {
		return "", nil
	}
	return fmt.Sprintf("the best fit, at %.3g, has modes that hardly move, and stand in for a constant error at each "+
		"site; set Regressor.Offsets, which fits far better, at %.3g", found.Theta, rival.Theta), nil
}

// faintBesideStatic returns a cause if too little of the field moves to be told from a
// static one. The static field may need many modes. The moving twin of each then fits
// noise, a little differently at each θ, and together they dent the profile.
func (s *search) faintBesideStatic(found location) (string, error) {
	const (
		clear  = 5   // the deviance that the moving part explains, for each mode; noise gives 1
		dent   = 5   // times the root of the modes: 2.5 standard deviations of the dents
		slower = 0.1 // a scale at which they are unrelated
	)
	problem, err := s.problem(found.Theta)
	if err != nil || problem.Evolution.Driven() || problem.Evolution.Unsteady {
		return "", err
	}
	moving, err := problem.With(fit.Trial).Linear(s.ctx)
	if err != nil {
		return "", err
	}
	span, err := choose.LowestClusters(s.ctx, moving, found.Generous)
	if err != nil {
		return "", err
	}
	static := moving.Design(span)
	static.Columns = modal.NewColumns(span.Columns.Frozen(), nil)
	factor, err := static.Factor(s.ctx)
	if err != nil {
		return "", err
	}
	modes := float64(span.Len())
	deviance := func(rss float64) float64 { return (rss/found.RSS - 1) * s.objective(span.Len(), fit.Trial).DOF }
	if deviance(factor.Path()[span.Len()]) > clear*modes {
		return "", nil
	}
	if problem, err = problem.With(fit.Trial).Scaled(s.ctx, slower); err != nil {
		return "", err
	}
	if moving, err = problem.Linear(s.ctx); err != nil {
		return "", err
	}
	rss, err := choose.RSS(s.ctx, moving, found.Generous)
	if err != nil || deviance(rss) > minimize.Significant+dent*math.Sqrt(modes) {
		return "", s.ctx.Err()
	}
	return "too little of the field moves to tell slow change from the Static field. " +
		"Record for longer, or divide out the fixed pattern and leave Static out", nil
}

// lastingModes counts those of a model that last through the record.
func (s *search) lastingModes(m *fitted.Model) (count int) {
	const lasts = 3 // an exponent that leaves 5%
	duration, err := m.Evolution.Elapsed(s.ctx, s.data.Last)
	for _, lambda := range m.Span.Columns.Rates {
		if err == nil && m.Evolution.Scale*lambda*duration < lasts {
			count++
		}
	}
	return count
}

// rival searches from scratch, and fits the modes that surely hold signal.
func (s *search) rival() (location, *fitted.Model, error) {
	found, err := s.locate()
	if err != nil {
		return found, nil, err
	}
	model, err := s.from(found.nearby).fit(found.Theta, choose.UpTo(found.Sparing), fit.Trial)
	return found, model, err
}

func bic(m *fitted.Model) float64 { return choose.BIC(m.N, m.N-m.DOF(), m.Estimate.RSS) }
