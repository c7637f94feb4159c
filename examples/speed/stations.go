package main

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// stations learns a network of stations, and fills its gaps with intervals. The peer does so with a Gaussian process in
// space and time, and both simulate the readings from that process.
func stations(ctx context.Context) func() error {
	const (
		sites, times = 60, 250
		missing      = 0.2
		reach, rho   = 0.4, 0.7 // of the weather; its correlation from day to day
		level, noise = 0.5, 0.2 // the deviations of a site's constant and of a reading
	)
	places, weather := points(sites).X, mat.NewSymDense(sites, nil)
	for i := range sites {
		for j := range i + 1 {
			distance := math.Hypot(places.At(i, 0)-places.At(j, 0), places.At(i, 1)-places.At(j, 1))
			weather.SetSym(i, j, math.Exp(-distance/reach))
		}
	}
	var (
		factor mat.Cholesky
		news   mat.VecDense
	)
	factor.Factorize(weather)
	u, constants := mat.NewDense(times, sites, nil), fill(make([]float64, sites), rng.NormFloat64)
	field := mat.NewVecDense(sites, nil)
	for t := range times {
		news.MulVec(factor.RawU().T(), mat.NewVecDense(sites, fill(make([]float64, sites), rng.NormFloat64)))
		field.AddScaledVec(&news, rho, field)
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
