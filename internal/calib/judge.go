package calib

import (
	"slices"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fitted"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/profile"
)

// A finding is the profile of a parameter, and what it shows.
type finding struct {
	curve  []profile.Point
	status string
}

// judge traces the profile of each parameter.
func (s *search) judge(minimum *profile.Minimum, cutoffs choose.Cutoffs) ([]finding, error) {
	objective := s.objective(cutoffs.Generous, fit.Trial)
	findings := make([]finding, len(s.parameters))
	for j, p := range s.parameters {
		curve, verdict, err := objective.Curve(minimum, j)
		if err != nil {
			return nil, err
		}
		findings[j] = finding{curve: curve, status: fitted.Unidentified}
		if verdict == profile.Unidentified {
			continue
		}
		matters, err := s.matters(curve, cutoffs.Sparing)
		if err != nil {
			return nil, err
		}
		if matters {
			findings[j].status = p.status(verdict)
		}
	}
	return findings, nil
}

// matters reports whether the first k modes, which hold the signal, depend on the
// parameter of a profile too. With many modes, noise alone can dent a profile.
func (s *search) matters(curve []profile.Point, k int) (bool, error) {
	const leastDeviance = 1 // a standard error
	objective := s.objective(k, fit.Trial)
	var sums []float64
	for _, i := range []int{0, len(curve) / 2, len(curve) - 1} {
		rss, err := objective.RSS(curve[i].Theta)
		if err != nil {
			return false, err
		}
		sums = append(sums, rss)
	}
	deviance := (slices.Max(sums)/slices.Min(sums) - 1) * objective.DOF
	return !(deviance < leastDeviance), nil
}

// holdBounds descends again with any parameter that is on a bound held there. One
// that is not identified stays free, or the rest would look too sure.
func (s *search) holdBounds(
	minimum *profile.Minimum, findings []finding, cutoffs choose.Cutoffs,
) (*profile.Minimum, error) {
	free := indices.Where(len(findings), func(j int) bool {
		return findings[j].status == fitted.Estimated || findings[j].status == fitted.Unidentified
	})
	if !slices.ContainsFunc(findings, func(f finding) bool { return f.status != fitted.Estimated }) {
		return minimum, nil
	}
	return s.objective(cutoffs.Generous, fit.Trial).Minimize(minimum.Theta, free)
}
