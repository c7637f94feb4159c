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

// Plan has the fields of a pestr.Plan, which documents them. Element K − 1 of each list is for a cutoff of K modes.
type Plan struct {
	MinEigenvalue []float64 // the least eigenvalue of ZᵀZ/n, for n readings
	Moment        []float64 // the mean fourth power of the length of a row of Z
	Variance      []float64 // tr (ZᵀZ)⁻¹
	Exponent      float64   // the r of MinEigenvalue ∝ K^(−r)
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
		// The covariance is (ZᵀZ)⁻¹, so its largest eigenvalue is the reciprocal of the least of ZᵀZ.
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
	p.Exponent = decayExponent(decaying)
	return p, nil
}

// plannedReadings returns the linear problem of the places and times of a sample, which need have no readings.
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

// decayExponent fits v[k−1] ∝ k^(−r) to the last two thirds of v, by regression of the logarithms, and returns r. It is
// 0 for under three values.
func decayExponent(v []float64) float64 {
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
