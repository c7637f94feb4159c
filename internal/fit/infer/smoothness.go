package infer

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/model/fitted"
)

// Smoothness estimates the exponent s of |αₖ| ∝ k^(−s), and its standard error. It uses the coefficients from the
// second to the last that stands clear of the noise.
func Smoothness(m *fitted.Model) (s, stdErr float64, err error) {
	const (
		clear      = 2 // the standard errors by which a coefficient must differ from zero
		leastModes = 4 // the first, and three for a line and its error
	)
	alpha, errs := m.Coefficients(), StdErrs(m)
	n := len(alpha)
	for n > 0 && !(math.Abs(alpha[n-1]) > clear*errs[n-1]) {
		n--
	}
	if n < leastModes {
		return 0, 0, fault.New(fault.ErrNoData, "only %d modes stand clear of the noise, and smoothness needs %d; "+
			"add readings near Origin", n, leastModes)
	}
	var logK []float64
	for _, mode := range m.Span.Picked[1:n] {
		logK = append(logK, math.Log(float64(mode+1)))
	}
	s, stdErr = fitPowerLaw(logK, alpha[1:n], errs[1:n])
	if !fault.Finite(s, stdErr) {
		return 0, 0, fault.New(fault.ErrConvergence, "the coefficients follow no power law")
	}
	return s, stdErr, nil
}

// fitPowerLaw takes each coefficient αₖ as normal, with mean zero and the variance τk^(−2s) + errsₖ². It maximizes the
// likelihood of τ and s by damped Fisher scoring, in which each step is a weighted regression of the log variance on
// log k.
func fitPowerLaw(logK, alpha, errs []float64) (s, stdErr float64) {
	const (
		steps      = 500 // each costs little, so there is no test of convergence
		stepLength = 0.3 // of a full scoring step, which may overshoot
	)
	centre := stat.Mean(logK, nil)
	logTau := 2 * math.Log(floats.Norm(alpha, 2)) // the log of the signal's variance at the centre
	weights := make([]float64, len(alpha))
	targets := make([]float64, len(alpha))
	for range steps {
		for j, a := range alpha {
			signal := math.Exp(logTau - 2*s*(logK[j]-centre))
			total := signal + errs[j]*errs[j]
			weights[j] = signal * signal / (total * total)
			step := stepLength * (a*a - total) / signal
			targets[j] = math.Log(signal) + min(max(step, -1), 1)
		}
		intercept, slope := stat.LinearRegression(logK, targets, weights, false)
		logTau = intercept + slope*centre
		s = -slope / 2
	}
	// The Fisher information of s is 2Σ w·(log k − its weighted mean)².
	information := stat.MomentAbout(2, logK, stat.Mean(logK, weights), weights) * floats.Sum(weights)
	return s, 1 / math.Sqrt(2*information)
}
