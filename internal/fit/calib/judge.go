package calib

import (
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A finding is the profile of a parameter, and what it shows.
type finding struct {
	curve  []minimize.Point
	status string
	cause  string // why it is not identified, if there is more to say than a flat profile
}

// judge returns the finding of each parameter.
func (s *search) judge(bars errorBars, cutoffs choose.Cutoffs) ([]finding, error) {
	const flanks = 2 // of a profile, which take a worker each
	findings := make([]finding, len(s.parameters))
	pool := parallel.Pool{Workers: min(max(s.workers/flanks, 1), len(findings))}
	return findings, parallel.Each(s.ctx, pool, len(findings), func(j int) (err error) {
		own := *s
		own.workers, own.failures = s.workers/pool.Workers, new(failures)
		findings[j], err = own.finding(bars, cutoffs, j)
		return err
	})
}

func (s *search) finding(bars errorBars, cutoffs choose.Cutoffs, j int) (finding, error) {
	curve, verdict, err := s.trace(bars, cutoffs.Generous, j)
	f := finding{curve: curve, status: fitted.Unidentified}
	if err != nil {
		return f, err
	}
	if verdict == minimize.Unidentified {
		if failure := s.failures.nearest(s.ranges(), bars.Theta); failure != nil {
			f.cause = fmt.Sprintf("the search ended at %.4g, next to values that cannot be fitted (%v)",
				bars.Theta[j], failure)
		}
		return f, nil
	}
	matters, err := s.matters(curve, cutoffs)
	if matters {
		f.status = s.parameters[j].status(verdict)
	}
	return f, err
}

// trace returns the profile of parameter j, with k modes. Its deviance is scaled down
// as much as its variance was widened, so that the two agree.
func (s *search) trace(bars errorBars, k, j int) ([]minimize.Point, minimize.Verdict, error) {
	objective := s.objective(k, fit.Trial)
	widened := objective
	widened.DOF /= bars.inflation(j)
	curve, verdict, err := widened.Curve(bars.Minimum, j)
	if err != nil || verdict != minimize.Unidentified || bars.inflation(j) == 1 {
		return curve, verdict, err
	}
	// A misfit widens the errors too, as when a bound holds θ far from its best. That
	// flattens the profile, but does not mean that other values fit as well.
	_, verdict, err = objective.Curve(bars.noiseOnly, j)
	return curve, verdict, err
}

// matters reports whether the modes that hold the signal depend on the parameter of a
// profile too. With many modes, noise alone can dent a profile.
func (s *search) matters(curve []minimize.Point, cutoffs choose.Cutoffs) (bool, error) {
	const leastDeviance = 1 // a standard error
	objective := s.objective(cutoffs.Sparing, fit.Trial)
	var sums []float64
	for _, i := range []int{0, len(curve) - 1, len(curve) / 2} {
		rss, err := objective.RSS(curve[i].Theta)
		if err != nil {
			return false, err
		}
		sums = append(sums, rss)
		if deviance := (slices.Max(sums)/slices.Min(sums) - 1) * objective.DOF; !(deviance < leastDeviance) {
			return true, nil
		}
	}
	return false, nil
}

// holdBounds descends again with any parameter that is on a bound held there. One
// that is not identified stays free, or the rest would look too sure.
func (s *search) holdBounds(bars errorBars, findings []finding, cutoffs choose.Cutoffs) (errorBars, error) {
	free := indices.Where(len(findings), func(j int) bool {
		return findings[j].status == fitted.Estimated || findings[j].status == fitted.Unidentified
	})
	if !slices.ContainsFunc(findings, func(f finding) bool { return f.status != fitted.Estimated }) {
		return bars, nil
	}
	minimum, err := s.objective(cutoffs.Generous, fit.Trial).Minimize(bars.Theta, free)
	if err != nil {
		return bars, err
	}
	return s.errorBars(minimum, cutoffs.Generous)
}

// testFit warns if the data does not obey the equation at the minimum. The test takes
// several fits, so a large sample has it only if its residuals show a pattern.
func (s *search) testFit(model *fitted.Model, pattern residual.Pattern) error {
	const (
		manyReadings = 1 << 16

		// A wrong equation makes residuals correlate too, and would excuse itself.
		mostInflation = 10
	)
	if s.data.Rows > manyReadings && !pattern.Dependent() {
		return nil
	}
	return infer.WarnOfLackOfFit(s.ctx, model, s.data, min(pattern.Inflation(), mostInflation))
}
