package pestr

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Theory gives the asymptotic results of Li and Yao for the least-squares
// estimator. Make one with [NewTheory].
//
// The paper proves orders of magnitude. Unless its comment says otherwise, a
// value here holds only up to an unknown constant factor: compare it across n
// or K, and not with a measured error. An n or K below 1 counts as 1.
type Theory struct {
	r, s float64 // the exponents of assumptions A2 and A3
}

// NewTheory returns the theory for the exponents of the paper's assumptions, or
// an error if they are not admissible:
//
//	A1  the second moment of ‖Z_K‖² grows at most as K^c, c ≥ 0;
//	A2  the least eigenvalue of E(Z_K Z_Kᵀ) falls at most as K^(−r), r ≥ 1 − c/2;
//	A3  the coefficients fall as k^(−s), s > (r + c)/2.
//
// Z_K is the vector of e^(−λₖt)ψₖ(x), for k ≤ K, at the place and time of a random reading.
// [WeylExponent] and [MomentExponent] give r and c in the usual case.
func NewTheory(r, s, c float64) (Theory, error) {
	switch {
	case !fault.Finite(r, s, c):
		return Theory{}, fault.New(ErrSetting, "the exponents r = %g, s = %g and c = %g must be finite", r, s, c)
	case c < 0:
		return Theory{}, fault.New(ErrSetting, "A1 needs c ≥ 0, but c = %g", c)
	case r < max(1-c/2, 0):
		return Theory{}, fault.New(ErrSetting, "A2 needs r ≥ %g, but r = %g", max(1-c/2, 0), r)
	case s <= (r+c)/2:
		return Theory{}, fault.New(ErrSetting,
			"A3 needs s > (r + c)/2 = %g, but s = %g: the initial state is too rough", (r+c)/2, s)
	}
	return Theory{r, s}, nil
}

// WeylExponent returns r = m/d, the exponent with which the eigenvalues of an
// elliptic operator of order m grow in d dimensions. Diffusion has order 2.
func WeylExponent(order float64, dim int) (float64, error) {
	if !fault.Positive(order) || dim < 1 {
		return 0, fault.New(ErrSetting, "the order %g and the dimension %d must be positive", order, dim)
	}
	return order / float64(dim), nil
}

// MomentExponent returns the c of assumption A1 for uniformly bounded modes:
// 2 − r below r = 2, and 0 above. At r = 2 any c > 0 will do, and it returns
// their infimum, 0.
func MomentExponent(r float64) float64 { return max(2-r, 0) }

// Exponent returns (2s − 1)/(r + 2s), the power of 1/n with which the ISE falls
// by Theorem 1. It is exact.
func (t Theory) Exponent() float64 { return (2*t.s - 1) / (t.r + 2*t.s) }

// power returns n^exponent, where an n below 1 counts as 1.
func power(n int, exponent float64) float64 { return math.Pow(float64(max(n, 1)), exponent) }

// Rate returns n^(−Exponent), the order of the ISE at the optimal cutoff.
func (t Theory) Rate(n int) float64 { return power(n, -t.Exponent()) }

// MinimaxRate returns the order of the lower bound of Theorem 2 on the ISE of
// any estimator. It equals Rate, which makes the estimator optimal.
func (t Theory) MinimaxRate(n int) float64 { return t.Rate(n) }

// ClassicalRate returns n^(−2r/(2r + 1)), the order of the error when all
// readings are of the initial state itself. Compare it with Rate at s = r + ½.
func (t Theory) ClassicalRate(n int) float64 { return power(n, -2*t.r/(2*t.r+1)) }

// Cutoff returns n^(1/(r + 2s)), the order of the optimal number of modes.
func (t Theory) Cutoff(n int) float64 { return power(n, 1/(t.r+2*t.s)) }

// Bias returns K^(−(2s − 1)), the order of the ISE due to the modes left out.
func (t Theory) Bias(k int) float64 { return power(k, 1-2*t.s) }

// Variance returns K^(1 + r)/n, the order of the ISE due to noise.
func (t Theory) Variance(k, n int) float64 { return power(k, 1+t.r) * power(n, -1) }

// SampleSize returns how many readings divide the ISE of n readings by factor.
// The unknown constant cancels, but the result is still asymptotic.
func (t Theory) SampleSize(n int, factor float64) (float64, error) {
	if !fault.Positive(factor) {
		return 0, fault.New(ErrSetting, "the factor is %g; it must be positive", factor)
	}
	return power(n, 1) * math.Pow(factor, 1/t.Exponent()), nil
}

// ErrorBound returns the bound of Proposition 1 on ‖û − u‖ after the elapsed
// time, given that norm at Origin (the square root of the ISE) and the lowest
// eigenvalue. It is exact: there is no unknown constant.
func ErrorBound(initialError, lowest, elapsed float64) float64 {
	return initialError * math.Exp(-lowest*elapsed)
}

// Plan says what a set of places and times can reveal, before any reading is
// taken. Element K−1 of each slice is for the cutoff K, as far as the design can
// identify. The basis is taken to be orthonormal. Z is the design matrix, which has a
// row Z_K, as in [NewTheory], for each of the n readings.
type Plan struct {
	// MinEigenvalue is ν_K of the paper's assumption A2: the least eigenvalue
	// of ZᵀZ/n.
	MinEigenvalue []float64

	// Moment is the moment in assumption A1: the mean of ‖Z_K‖⁴ over the readings.
	Moment []float64

	// Variance is tr (ZᵀZ)⁻¹. Times the noise variance, it is exactly what noise
	// adds to the expected ISE of least squares.
	Variance []float64

	// Exponent is the r of ν_K ∝ K^(−r), fitted to the upper two thirds of the
	// cutoffs, and counting only modes that decay. It is 0 with under three of
	// those. If it is well above [WeylExponent], there are too few early
	// readings for so many modes.
	Exponent float64
}

// maxPlanModes is the most modes in a Plan. It bounds the work, which is an eigenproblem for each cutoff.
const maxPlanModes = 512

// Plan evaluates the places and times of at for up to k ≤ 512 modes. U may be
// nil; if it is not, only which of its values are missing matters.
func (r Regressor) Plan(ctx context.Context, at Data, k int) (*Plan, error) {
	if err := cmp.Or(r.checkOnePass("a Plan"), modal.CheckCutoff("k", k, 1)); err != nil {
		return nil, err
	}
	if k > maxPlanModes {
		return nil, fault.New(ErrTooLarge, "k is %d, and the limit for a Plan is %d modes", k, maxPlanModes)
	}
	r.Select = nil // a plan covers every cutoff
	task, equation, err := r.prepare(at)
	if err != nil {
		return nil, err
	}
	plan, err := infer.NewPlan(ctx, task.Settings, equation, task.Data, k)
	return (*Plan)(plan), exportError(err)
}

// Recoverable returns the most modes for which noise of the given standard
// deviation leaves an error of at most tolerance in the initial state, measured
// as the root of the expected ISE.
func (p *Plan) Recoverable(noise, tolerance float64) int {
	if p == nil {
		return 0
	}
	for k, variance := range p.Variance {
		if !(math.Abs(noise)*math.Sqrt(variance) <= tolerance) {
			return k
		}
	}
	return len(p.Variance)
}

// Smoothness estimates the s of the paper's assumption A3, |αₖ| ∝ k^(−s), with its
// standard error. It takes the coefficients from the second to the last that
// stands clear of the noise, and needs at least three.
//
// Treat it as a rough guide. It describes only the modes that the data resolves,
// and not the tail that A3 is about. A smooth field has no power law, and its s
// grows with the data. Keeping the coefficients that stand out biases it low.
func (m *Model) Smoothness() (s, stdErr float64, err error) { return infer.Smoothness(m.fitted()) }
