package main

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/app/spline"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A method is an estimator of a rod's initial state. Its function ise fits the data, and returns the estimate's ISE.
type method struct {
	name string
	ise  func(ctx context.Context, data pestr.Points) (float64, error)
}

// selected returns the method that fits the rod's modes under the selector s.
func selected(name string, rod paper.Rod, s pestr.Selector) method {
	return method{name, func(ctx context.Context, data pestr.Points) (float64, error) {
		m, err := pestr.Regressor{Operator: rod.Operator(), Select: s}.Fit(ctx, data)
		if err != nil {
			return 0, err
		}
		return paper.ISE(m.Coefficients()), nil
	}}
}

// bestCutoff returns the oracle method that takes the number of modes, up to maxK, with the least ISE. It passes over
// the numbers that the data cannot identify.
func bestCutoff(rod paper.Rod, maxK int) method {
	return method{"cutoff", func(ctx context.Context, data pestr.Points) (float64, error) {
		a, err := pestr.Regressor{Operator: rod.Operator()}.NewAccumulator(ctx, maxK)
		if err == nil {
			err = a.Add(ctx, data)
		}
		least := math.Inf(1)
		for k := 1; k <= maxK && err == nil; k++ {
			var m *pestr.Model
			m, err = a.Fit(ctx, pestr.Fixed(k))
			if err == nil {
				least = min(least, paper.ISE(m.Coefficients()))
			}
		}
		if rank := new(pestr.RankError); errors.As(err, &rank) && rank.Identifiable > 0 {
			err = nil
		}
		return least, err
	}}
}

// A tuning is the criterion that the weights of the splines' penalties minimise.
type tuning int

const (
	byGCV tuning = iota // generalised cross-validation, which sees only the data
	byISE               // the true error, which only an oracle knows
)

// splines returns the method of penalised splines, with the authors' basis of 9×9 splines in time and space.
func splines(name string, rod paper.Rod, criterion tuning) method {
	axis := spline.Axis{Max: 1, Size: 9, Velocity: 2 * rod.Drift}
	if rod.Drift != 0 {
		axis.Wall = spline.Dirichlet
	}
	space := spline.NewSpace(1, spline.Axis{Max: 1, Size: 9}, axis)

	// The ISE is ∫ (truth − estimate)²·exp(−2·Drift·x) dx at t = 0, by quadrature.
	var rule quadrature.Rule
	rule.Append(0, 1, 12, 12)
	truth := make([]float64, len(rule.X))
	for i, x := range rule.X {
		truth[i], rule.W[i] = rod.At(x, 0), rule.W[i]*math.Exp(-2*rod.Drift*x) // the paper's norm
	}
	// Only the first three splines in time reach back to t = 0.
	initial := make([][]float64, 3*axis.Size)
	for j := range initial {
		unit := make([]float64, space.Size())
		unit[j] = 1
		initial[j] = space.OnGrid(unit, [][]float64{rule.X}, []float64{0})
	}
	ise := func(coef []float64) float64 {
		residual := slices.Clone(truth)
		for j, values := range initial {
			floats.AddScaled(residual, -coef[j], values)
		}
		floats.Mul(residual, residual)
		return floats.Dot(residual, rule.W)
	}
	var loss func([]float64) float64
	if criterion == byISE {
		loss = ise
	}
	return method{name, func(ctx context.Context, data pestr.Points) (float64, error) {
		fit, err := space.Points(data).Tune(ctx, loss)
		if err != nil {
			return 0, err
		} else if !fit.Interior {
			return 0, errors.New("the comparator's best weights lie beyond its grid")
		}
		return ise(fit.Coef), nil
	}}
}

// A study compares methods on the same simulated samples.
type study struct {
	title        string
	rod          paper.Rod
	noise        float64 // the standard deviation of a reading
	sizes        []int   // the numbers of readings, n
	replications int     // the samples at each size
	methods      []method

	ise [][][]float64 // the results of run, by method, size and replication
}

// run sets s.ise, by applying every method to every sample. Each sample is seeded by its size and its replication, so
// the results do not depend on the order of the parallel tasks.
func (s *study) run(ctx context.Context, progress func(done, total int)) error {
	s.ise = make([][][]float64, len(s.methods))
	for m := range s.ise {
		for range s.sizes {
			s.ise[m] = append(s.ise[m], make([]float64, s.replications))
		}
	}
	return parallel.Each(ctx, parallel.Pool{Progress: progress}, len(s.sizes)*s.replications, func(task int) (err error) {
		size, replication := task%len(s.sizes), task/len(s.sizes)
		data := s.rod.Sample(rand.New(rand.NewPCG(uint64(s.sizes[size]), uint64(replication))), s.sizes[size], s.noise)
		for m := 0; m < len(s.methods) && err == nil; m++ {
			s.ise[m][size][replication], err = s.methods[m].ise(ctx, data)
		}
		return err
	})
}

// slope returns the least-squares slope of log(mean ISE) against log n, for the method with the index m.
func (s *study) slope(m int) float64 {
	var x, y []float64
	for i, n := range s.sizes {
		x = append(x, math.Log(float64(n)))
		y = append(y, math.Log(stat.Mean(s.ise[m][i], nil)))
	}
	_, slope := stat.LinearRegression(x, y, nil, false)
	return slope
}

// winner names the method with the least mean ISE at s.sizes[size]. It adds any method that is within two standard
// errors of it, by their paired differences.
func (s *study) winner(size int) string {
	best := 0
	for m := range s.methods {
		if stat.Mean(s.ise[m][size], nil) < stat.Mean(s.ise[best][size], nil) {
			best = m
		}
	}
	verdict := s.methods[best].name
	for m, other := range s.methods {
		mean, sd := stat.MeanStdDev(floats.SubTo(make([]float64, s.replications), s.ise[m][size], s.ise[best][size]), nil)
		if m != best && mean < 2*stat.StdErr(sd, float64(s.replications)) {
			verdict += ", not clear of " + other.name
		}
	}
	return verdict
}
