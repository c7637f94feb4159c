package transport

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A sketch is a rough fit by least squares, with no errors. It takes a few dozen fits at fixed coefficients, where a
// calibration takes hundreds, and serves to compare statements and to find where a calibration should start.

// estimates holds the values of the parameters of a family, by their names.
type estimates map[string]float64

// A sketcher makes the sketches of one experiment.
type sketcher struct {
	*family
	ctx       context.Context
	regressor pestr.Regressor
	layout    layout
	problem   minimize.Problem
}

// newSketcher returns one that fits up to so many modes.
func (e *Experiment) newSketcher(ctx context.Context, modes int) (*sketcher, error) {
	const coarse, roughly = 24, 0.005 // polynomials; a share of the RSS that is not worth another step
	s := &sketcher{family: e.newFamily(coarse), ctx: ctx, regressor: e.regressor()}
	s.regressor.Correlated, s.regressor.Noise, s.regressor.Progress, s.regressor.Workers = false, nil, nil, 1
	if e.Initial == nil {
		s.regressor.Select = pestr.BIC{MaxK: max(modes, 1)}
	}
	s.problem = minimize.Problem{DOF: float64(len(e.Readings)), Tolerance: roughly * float64(len(e.Readings))}
	for _, p := range s.parameters {
		s.problem.Ranges = append(s.problem.Ranges, minimize.Range{Min: p.Min, Max: p.Max, Unit: 1})
	}
	var err error
	s.layout, err = e.arrange()
	return s, err
}

// fitAt returns the fit at some parameters.
func (s *sketcher) fitAt(theta []float64) (f *Fit, err error) {
	f = &Fit{Experiment: s.Experiment, Coefficients: s.at(theta), layout: s.layout, theta: s.named(theta)}
	r := s.regressor
	r.Operator = s.equation(f.Coefficients)
	if f.Model, err = r.Fit(s.ctx, s.layout.Data); err != nil {
		return nil, err
	}
	return f, f.findResiduals(s.ctx)
}

func (f *family) named(theta []float64) estimates {
	named := estimates{}
	for j, p := range f.parameters {
		named[p.Name] = theta[j]
	}
	return named
}

// deviance is a minimize.Function.
func (s *sketcher) deviance(theta []float64) (float64, []float64, error) {
	f, err := s.fitAt(theta)
	if err != nil {
		return math.Inf(1), nil, s.ctx.Err()
	}
	return s.problem.DOF * math.Log(floats.Dot(f.Residuals, f.Residuals)), f.Residuals, nil
}

// descend returns the sketch that is nearest to some estimates. It first tries several values of each parameter that
// they lack, in order.
func (s *sketcher) descend(known estimates) (*Fit, error) {
	theta, lacking := make([]float64, len(s.parameters)), []int{}
	for j, p := range s.parameters {
		if value, ok := known[p.Name]; ok && !math.IsNaN(value) {
			theta[j] = s.problem.Ranges[j].Clamp(value)
		} else {
			theta[j], lacking = p.Start, append(lacking, j)
		}
	}
	best, err := minimize.Function(s.deviance).At(theta)
	for _, j := range lacking {
		from := best
		for _, value := range s.trials(s.parameters[j]) {
			if err != nil {
				return nil, err
			}
			x := slices.Clone(from.X())
			x[j] = s.problem.Ranges[j].Clamp(value)
			var trial minimize.Point
			if trial, err = from.Move(x); trial.Deviance() < best.Deviance() {
				best = trial
			}
		}
	}
	if err != nil {
		return nil, err
	}
	found, err := s.problem.Descend(best, indices.Range(len(theta)))
	if err != nil {
		return nil, err
	}
	return s.fitAt(found.X())
}

// trials returns values of a parameter besides its Start, if the RSS is too flat there for a descent.
func (s *sketcher) trials(p pestr.Parameter) (values []float64) {
	for _, factor := range map[string][]float64{
		speed:     {1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 3, 10, 30, 100, 1e3},
		release:   {0.2, 5},
		retention: {0.15, 6},
	}[p.Name] {
		values = append(values, factor*p.Start)
	}
	return values
}
