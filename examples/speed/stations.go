package main

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// stations returns the task of calibrating a model of a network of weather stations, and predicting every reading with
// an interval. The peer does so with a Gaussian process in space and time. Both simulate the readings from that
// process: weather that is autoregressive in time, plus a constant for each site, plus noise.
func stations(ctx context.Context) func() error {
	const (
		sites   = 60  // the number of stations
		times   = 250 // the number of days
		missing = 0.2 // the share of the readings that are missing
		reach   = 0.4 // the distance over which the weather's correlation falls by a factor of e
		rho     = 0.7 // the weather's correlation from one day to the next
		level   = 0.5 // the standard deviation of a site's constant
		noise   = 0.2 // the standard deviation of a reading's noise
	)
	places, covariance := points(sites).X, mat.NewSymDense(sites, nil)
	for i := range sites {
		for j := range i + 1 {
			distance := math.Hypot(places.At(i, 0)-places.At(j, 0), places.At(i, 1)-places.At(j, 1))
			covariance.SetSym(i, j, math.Exp(-distance/reach))
		}
	}
	var (
		factor     mat.Cholesky
		innovation mat.VecDense
	)
	factor.Factorize(covariance)
	u, constants := mat.NewDense(times, sites, nil), fill(make([]float64, sites), rng.NormFloat64)
	field := mat.NewVecDense(sites, nil)
	for t := range times {
		// The weather is field = rho·field + innovation, where the innovation has the covariance in space.
		innovation.MulVec(factor.RawU().T(), mat.NewVecDense(sites, fill(make([]float64, sites), rng.NormFloat64)))
		field.AddScaledVec(&innovation, rho, field)
		for i := range sites {
			if u.Set(t, i, field.AtVec(i)+level*constants[i]+noise*rng.NormFloat64()); rng.Float64() < missing {
				u.Set(t, i, math.NaN())
			}
		}
	}
	data, wall := pestr.Series{Sites: places, T: span(times, 0, times-1), U: u}, operators.Axis{Min: -0.25, Max: 1.25}
	air := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{wall, wall}, Diffusivity: theta[0], Decay: theta[1]}
	}
	return func() error {
		c, err := pestr.Regressor{Discrepancy: true, Static: true}.Calibrate(ctx, data, air,
			pestr.Parameter{Start: 1e-3, Min: 1e-7, Max: 1}, pestr.Parameter{Start: 0.1, Min: 1e-4, Max: 10})
		if c == nil { // nothing diffuses in that process, so D is not identified
			return err
		}
		_, _, err = c.Model.PredictionIntervalAll(ctx, data, 0.95)
		return err
	}
}
