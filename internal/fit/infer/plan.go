package infer

import (
	"context"
	"math"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Plan is a pestr.Plan.
type Plan struct {
	MinEigenvalue, Moment, Variance []float64
	Exponent                        float64
}

// NewPlan evaluates the places and times of a sample for up to k modes.
func NewPlan(ctx context.Context, settings fit.Settings, eq evolve.Equation, at *design.Sample, k int) (*Plan, error) {
	readings, err := plannedReadings(ctx, settings, eq, at)
	if err != nil {
		return nil, err
	}
	sys, err := choose.Lowest(ctx, readings, k)
	if err != nil {
		return nil, err
	}
	if sys.Usable == 0 {
		return nil, sys.RankError(k)
	}
	moments, err := readings.Design(sys.Span).Moments(ctx)
	if err != nil {
		return nil, err
	}
	p, n := new(Plan), readings.Record().N
	var decaying []float64 // MinEigenvalue at the cutoffs whose last mode decays
	for k := 1; k <= sys.Usable; k++ {
		covariance := modeCovariance(sys.Estimate(k).Covariance(), sys.Columns, k)
		p.Variance = append(p.Variance, covariance.Dense().Trace())
		largest, _, err := eigen.Largest(ctx, covariance, 1)
		if err != nil {
			return nil, err
		}
		p.MinEigenvalue = append(p.MinEigenvalue, 1/(n*largest[0]))
		p.Moment = append(p.Moment, moments[sys.Columns.Count(k)-1]/n)
		if !sys.Stationary(k - 1) {
			decaying = append(decaying, p.MinEigenvalue[k-1])
		}
	}
	p.Exponent = fallExponent(decaying)
	return p, nil
}

func plannedReadings(
	ctx context.Context, settings fit.Settings, eq evolve.Equation, at *design.Sample,
) (*fit.Readings, error) {
	if eq.Reaction != nil {
		return nil, fault.New(fault.ErrOperator,
			"with a Reaction, what the readings reveal depends on the field; plan without it")
	}
	if !at.HasU() { // any readings will do, since a linear design does not depend on them
		at = at.WithU(kernel.New(at.Shape()))
	}
	if err := settings.Survey(ctx, at); err != nil {
		return nil, err
	}
	problem, err := settings.Bind(ctx, eq, at)
	if err != nil {
		return nil, err
	}
	return problem.Linear(ctx)
}

// fallExponent fits v[k−1] ∝ k^(−r) to the upper two thirds of v, and returns r.
// It is 0 for under three values.
func fallExponent(v []float64) float64 {
	if len(v) < 3 {
		return 0
	}
	var logK, logV []float64
	for i := len(v) / 3; i < len(v); i++ {
		logK = append(logK, math.Log(float64(i+1)))
		logV = append(logV, math.Log(v[i]))
	}
	_, slope := stat.LinearRegression(logK, logV, nil, false)
	return -slope
}
