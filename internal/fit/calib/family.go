package calib

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Parameter is an unknown of the equation, and where to look for it.
type Parameter struct {
	Name  string
	Start float64
	Range minimize.Range

	// statuses translates the verdicts AtMin and AtMax. It is nil if the range is not the caller's.
	statuses map[minimize.Verdict]string
}

// NewParameter checks the fields of a pestr.Parameter, and gives it a finite range. Bounds that are both zero mean no
// bounds.
func NewParameter(name string, start, lowest, highest float64) (Parameter, error) {
	const (
		unitsInRange = 100 // the length of the range in typical sizes, if a Start of 0 gives no size
		infinity     = 1e6 // the typical sizes that stand in for an infinite bound
	)
	if lowest == 0 && highest == 0 {
		lowest, highest = math.Inf(-1), math.Inf(1)
	}
	if !fault.Finite(start) || !(lowest < highest && lowest <= start && start <= highest) {
		return Parameter{}, fault.New(fault.ErrSetting, "%s has Start %g, Min %g and Max %g; "+
			"Min must be below Max, with Start between them", name, start, lowest, highest)
	}
	r := minimize.Range{Min: lowest, Max: highest, Unit: math.Abs(start)}
	if r.Unit == 0 {
		r.Unit = (highest - lowest) / unitsInRange
	}
	if !fault.Finite(r.Unit) {
		return Parameter{}, fault.New(fault.ErrSetting, "%s has Start 0 and an infinite range, "+
			"so its scale is unknown; give finite bounds or a typical Start", name)
	}
	if math.IsInf(r.Min, -1) {
		r.Min = -infinity * r.Unit
	}
	if math.IsInf(r.Max, 1) {
		r.Max = infinity * r.Unit
	}
	statuses := map[minimize.Verdict]string{minimize.AtMin: fitted.AtMin, minimize.AtMax: fitted.AtMax}
	return Parameter{Name: name, Start: start, Range: r, statuses: statuses}, nil
}

// Starts returns the Start of each parameter.
func Starts(parameters []Parameter) []float64 {
	starts := make([]float64, len(parameters))
	for j, p := range parameters {
		starts[j] = p.Start
	}
	return starts
}

// status translates the verdict of a profile to a status of package fitted. A minimum on a bound that the caller did
// not set means only that the parameter is not identified.
func (p Parameter) status(verdict minimize.Verdict) string {
	if status, ok := p.statuses[verdict]; ok {
		return status
	}
	if verdict == minimize.Estimated {
		return fitted.Estimated
	}
	return fitted.Unidentified
}

// A Family gives an equation for any parameters. It and its equations are safe for concurrent use.
type Family func(theta []float64) (evolve.Equation, error)

// Parameters estimates the parameters of a family of equations.
func Parameters(ctx context.Context, t fit.Task, family Family, parameters []Parameter) (*Result, error) {
	ctx = memo.With(ctx)
	first, _ := family(Starts(parameters)) // an error makes only the start infeasible
	return calibrate(ctx, t, func(s *calibration) error {
		s.parameters, s.family, s.reacts = parameters, family, first.Reaction != nil
		s.problem = func(theta []float64) (*fit.Problem, error) {
			eq, err := family(theta)
			if err != nil {
				return nil, err
			}
			return s.Bind(ctx, eq, s.Data)
		}
		return nil
	})
}

// Scale estimates the factor on the operator of an equation. Its modes do not
// change, so all the fits share them, and share a projection of the frames.
func Scale(ctx context.Context, t fit.Task, eq evolve.Equation) (*Result, error) {
	if eq.Unsteady {
		return nil, fault.New(fault.ErrOperator, "CalibrateScale needs an operator that is constant in time; use Calibrate")
	}
	var modes *modal.Spectrum
	result, err := calibrate(ctx, t, func(s *calibration) error {
		base, err := s.Bind(ctx, eq, s.Data)
		if err != nil {
			return err
		}
		k := s.expectedModes()
		if t.Discrepancy { // such a fit projects the frames by itself, so these modes only set the range
			k = min(k, smallModels[0])
		}
		if modes, err = base.Project(ctx, k); err != nil {
			return err
		}
		if modes.Basis.Derived {
			return fault.New(fault.ErrOperator, "CalibrateScale is not supported for readings of a flux, since its factor "+
				"on time would not multiply that; use Calibrate")
		}
		r := scaleRange(base, modes)
		s.parameters = []Parameter{{Name: "scale", Start: r.Clamp(1), Range: r}}
		s.reacts = eq.Reaction != nil
		s.problem = func(theta []float64) (*fit.Problem, error) { return base.Scaled(ctx, theta[0]) }
		return nil
	})
	if result != nil && !modes.ScalesWithTime(result.Model.Probe) {
		result.Model.Warn(fault.WarnParameter, "The scale is a factor on time. These modes do not fade as one function "+
			"of λt, so it also changes any other rate, such as that of binding, and is no factor on the diffusivity alone. "+
			"Use Calibrate for that.")
	}
	return result, err
}

// record describes the readings, as far as that does not depend on θ.
func (s *calibration) record() choose.Record {
	return choose.Record{Rows: s.Data.Rows, N: s.Data.N - s.Data.Absorbed, Dim: s.Data.Dim(), Ceiling: s.Ceiling}
}

// expectedModes returns about the most modes that the search will use.
func (s *calibration) expectedModes() int {
	const spare = 8 // modes, for a cluster of equal eigenvalues at the cutoff
	if scope := s.Selector.Scope(); scope.Exact && !scope.None() {
		return s.record().CapModes(scope.Most)
	}
	return 2*s.record().FirstCeiling() + spare
}

// scaleRange returns the range of every scale that the data could show: from where no mode decays during the record, to
// where all have decayed by its second time.
func scaleRange(p *fit.Problem, spectrum *modal.Spectrum) minimize.Range {
	const (
		leastDecay   = 1e-3 // the exponent λt of the fastest mode over the whole record, at the least scale
		mostDecay    = 30   // the exponent of the slowest mode over the first step, at the greatest scale
		drivenMargin = 100  // widens both ends, since under forcing the slightest diffusion or lag shows
	)
	data := p.Data()
	duration := data.Last - p.Evolution.Start()
	step := duration
	for _, t := range data.T {
		if t > data.First {
			step = min(step, t-data.First)
		}
	}
	slowest, fastest := math.Inf(1), 0.0
	for j, lambda := range spectrum.Eigenvalues() {
		if !spectrum.Stationary(j) {
			slowest = min(slowest, math.Abs(lambda))
			fastest = max(fastest, math.Abs(lambda))
		}
	}
	r := minimize.Range{Min: leastDecay / (fastest * duration), Max: mostDecay / (slowest * step)}
	if p.Evolution.Driven() {
		r.Min /= drivenMargin
		r.Max *= drivenMargin
	}
	if !fault.Positive(r.Min) || !fault.Positive(r.Max) {
		return minimize.Range{Min: 0.5, Max: 2} // nothing depends on the scale, as the search will find
	}
	return r
}
