package shrink

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A hyperSearch looks for the posterior mode of the hyperparameters h, under one hyperprior.
type hyperSearch struct {
	Prior
	pool   parallel.Pool
	factor *lsq.Factor // the factor of the readings, less their fit to the first column alone
	stats  *lsq.Stats  // the cross products of factor
	dof    float64     // the number of readings, less the coefficients with a flat prior
	floor  float64     // the rounding error of a sum of squares

	hyperprior     hyperprior
	loosenedAt     []float64 // Shape.loosenedAt; usually nil
	logExcess      []float64 // log(Excess/Pivot) of each column
	firstLogExcess float64   // the logExcess of the first column that is shrunk
	set            []int     // the set of hyperparameters of each column

	// unitLevels holds, for each set, −log of the largest ‖Zⱼ‖² among the shrunk columns of its field. At that level the
	// prior and the data weigh about the same.
	unitLevels []float64
}

// manyColumns is the number of columns above which dense matrices are so large that the search runs serially, to hold
// as few of them as it can.
const manyColumns = 512

// newHyperSearch prepares a search for the factor f of n readings. It subtracts from U its fit to the first column
// alone, so that a large offset cancels exactly. offsetOf returns the coefficient to add back.
func newHyperSearch(f *lsq.Factor, n float64, prior Prior) hyperSearch {
	const (
		relativeFloor = 1e-29  // the rounding error of a sum of squares, as a share of UᵀU
		leastFloor    = 1e-280 // keeps the log of that sum finite if U is zero

		// leastInformation is the share of a flat column's ‖Zⱼ‖² that stands in if the shrunk columns are zero at the
		// readings.
		leastInformation = 1e-20
	)
	u := f.Covariates()
	s := hyperSearch{Prior: prior, factor: f.Clone(), dof: n - float64(u)}
	s.floor = max(relativeFloor*f.Total(u), leastFloor)
	s.factor.C.Set(u, 0, 0)
	s.stats = s.factor.Stats()
	information := make([]float64, prior.fields()) // the largest ‖Zⱼ‖² among the shrunk columns of each field
	for j, x := range s.Excess {
		field := prior.field(j)
		if s.set = append(s.set, field); s.Static[j] {
			s.set[j] += len(information)
		}
		s.logExcess = append(s.logExcess, math.Log(x/s.Pivot))
		if x == 0 {
			s.dof--
			information[field] = max(information[field], leastInformation*f.Norm2(j))
			continue
		}
		information[field] = max(information[field], f.Norm2(j))
		if s.Excess[j-1] == 0 {
			s.firstLogExcess = s.logExcess[j]
		}
	}
	for set := range prior.sets() {
		s.unitLevels = append(s.unitLevels, -math.Log(cmp.Or(information[set%len(information)], f.Norm2(0))))
	}
	return s
}

// A ridgeFit is the posterior of the coefficients for fixed hyperparameters.
type ridgeFit struct {
	h        []float64   // the hyperparameters
	logV     []float64   // log Vⱼ of each column
	jacobian kernel.Mat  // ∂ log Vⱼ/∂hₚ, hyperparameters×columns
	factor   *lsq.Factor // with L·Lᵀ = ZᵀZ + V⁻¹
	coef     []float64   // the posterior mean, α then β
	noise    float64     // the estimate of σ²: (RSS + αᵀV⁻¹α)/dof
	deviance float64     // −2 log of the marginal likelihood times the hyperprior
	volume   float64     // the deviance less its misfit term: the log determinants and the hyperprior

	// The rest are nil until addCovariance sets them.
	estimate   *lsq.Estimate
	covariance *lsq.Band // Σ = (ZᵀZ + V⁻¹)⁻¹, the covariance of α for a given β, over σ²
	effective  []float64 // 1 − var(αⱼ)/(σ²Vⱼ), the effective degrees of freedom of each column
}

// recycle hands the matrices of a fit back for reuse, after which nothing may refer to them. The fit may be nil.
func (fit *ridgeFit) recycle() {
	if fit == nil {
		return
	}
	fit.factor.L.Recycle()
	fit.covariance.Recycle()
	if fit.estimate != nil {
		fit.estimate.Root.Recycle()
	}
}

// fitAt solves the ridge regression with the prior variances V that h gives. Its deviance is
//
//	dof·log(RSS + αᵀV⁻¹α) + log det(ZᵀZ + V⁻¹) + log det V,
//
// plus the deviance of the hyperprior. In the first determinant Z includes the covariates, whose V⁻¹ is zero.
func (s *hyperSearch) fitAt(ctx context.Context, h []float64) (*ridgeFit, error) {
	fit := &ridgeFit{h: h}
	fit.logV, fit.jacobian = s.logVariances(h)
	if s.loosenedAt != nil {
		s.loosen(fit)
	}
	precision := make([]float64, len(s.Excess))
	for j, x := range s.Excess {
		if x > 0 {
			precision[j] = math.Exp(-fit.logV[j])
			fit.volume += fit.logV[j]
		}
	}
	var err error
	if fit.factor, err = s.penalize(ctx, precision); err != nil {
		return nil, err
	}
	fit.coef = fit.factor.Coefficients(len(s.Excess))
	sum := s.factor.RSS(fit.coef) + s.floor
	for j, alpha := range fit.coef[:len(precision)] {
		sum += alpha * alpha * precision[j]
	}
	r, constant := s.hyperpriorResiduals(h)
	fit.noise = sum / s.dof
	fit.volume += fit.factor.LogDet() + kernel.Dot(r, r) + constant
	fit.deviance = s.dof*math.Log(sum) + fit.volume
	return fit, nil
}

// penalize returns the factor of the problem with ZᵀZ + diag(precision) for its Gram matrix. A factor from QR is
// updated by QR, to keep its digits.
func (s *hyperSearch) penalize(ctx context.Context, precision []float64) (*lsq.Factor, error) {
	if s.factor.Refined() {
		prior := lsq.NewFactor(len(precision), 0, s.factor.C.Rows)
		for j, p := range precision {
			*prior.L.Diag(j) = math.Sqrt(p)
		}
		penalized := s.factor.Clone()
		penalized.Merge(prior)
		return penalized, ctx.Err()
	}
	penalized := *s.stats
	penalized.Gram = s.stats.Gram.Head(len(precision), 0)
	defer penalized.Gram.Recycle()
	for j, p := range precision {
		*penalized.Gram.Diag(j) += p
	}
	return penalized.Factor(ctx)
}

// addCovariance sets the estimate, the covariance and the effective degrees of freedom of a fit. They cost more than
// fitAt does.
func (s *hyperSearch) addCovariance(ctx context.Context, fit *ridgeFit) (err error) {
	if fit.estimate, err = fit.factor.EstimateAll(ctx); err != nil {
		return err
	}
	fit.covariance = fit.estimate.Root.Square(lsq.LTL)
	fit.effective = make([]float64, len(s.Excess))
	for j, v := range fit.estimate.Variances()[:len(s.Excess)] {
		fit.effective[j] = 1
		if s.Excess[j] > 0 {
			fit.effective[j] = max(1-v*math.Exp(-fit.logV[j]), 0)
		}
	}
	return nil
}

// derivatives returns the gradient of the deviance by h, and the Cholesky factor of its expected Hessian.
func (s *hyperSearch) derivatives(ctx context.Context, fit *ridgeFit) ([]float64, *lsq.Band, error) {
	if err := s.addCovariance(ctx, fit); err != nil {
		return nil, nil, err
	}

	// The derivative by log Vⱼ is effectiveⱼ − αⱼ²/(σ²Vⱼ). The chain rule gives the gradient by h, to which the hyperprior
	// adds 2·jacobian·residuals.
	score := make([]float64, len(s.Excess))
	precision := make([]float64, len(s.Excess))
	for j, x := range s.Excess {
		if x > 0 {
			precision[j] = math.Exp(-fit.logV[j])
			score[j] = fit.effective[j] - fit.coef[j]*fit.coef[j]*precision[j]/fit.noise
		}
	}
	residuals, jacobian := s.hyperpriorJacobian(fit.h)
	gradient := make([]float64, len(fit.h))
	for p := range gradient {
		gradient[p] = kernel.Dot(score, fit.jacobian.Row(p)) + 2*kernel.Dot(residuals, jacobian.Row(p))
	}

	// The Hessian is J·I·Jᵀ, for the Jacobian J and the Fisher information I of log V, plus the Gauss–Newton term of
	// the hyperprior.
	const (
		ridge         = 0.01 // added to the diagonal, for a hyperparameter that changes nothing
		relativeRidge = 1e-9 // the share of the diagonal that is added too, against rounding error
	)
	hessian := lsq.NewDense(len(fit.h))
	kernel.Lower(hessian.Mat(), 1, fit.information(precision), fit.jacobian.T())
	kernel.Gram(hessian.Mat(), 2, jacobian)
	for p := range hessian.N {
		diagonal := hessian.Diag(p)
		*diagonal += ridge + relativeRidge**diagonal
	}
	definite, err := hessian.Cholesky(ctx)
	if err == nil && !definite {
		err = fault.New(fault.ErrConvergence, "Shrink could not learn its prior; rescale the readings, or use BIC")
	}
	return gradient, hessian, err
}

// information returns J·I, the Jacobian of log V times the Fisher information of log V. For the posterior covariance Σ,
// Iᵢⱼ = (δᵢⱼ − Σᵢⱼ/√(VᵢVⱼ))². precision holds 1/Vⱼ.
func (fit *ridgeFit) information(precision []float64) kernel.Mat {
	image := kernel.New(len(fit.h), len(precision))
	squares, scaled := make([]float64, len(precision)), make([]float64, len(precision))
	for j := range precision {
		first, row := fit.covariance.Row(j)
		kernel.Mul(squares[:len(row)], row, precision[first:])
		kernel.Mul(squares[:len(row)], squares, floats.ScaleTo(scaled[:len(row)], precision[j], row))
		squares[j-first] = fit.effective[j] * fit.effective[j]
		for p := range image.Rows { // only the lower triangle is stored, so each element acts twice
			image.Row(p)[j] += kernel.Dot(squares[:len(row)], fit.jacobian.Row(p)[first:])
			kernel.Axpy(image.Row(p)[first:j], fit.jacobian.At(p, j), squares)
		}
	}
	return image
}

// hyperpriorJacobian returns the residuals of the hyperprior at h, and their Jacobian, hyperparameters×residuals, by
// forward differences.
func (s *hyperSearch) hyperpriorJacobian(h []float64) ([]float64, kernel.Mat) {
	const step = 1e-6 // the step in h; hyperparameters are logs, and so of order 1
	residuals, _ := s.hyperpriorResiduals(h)
	jacobian := kernel.New(len(h), len(residuals))
	for p := range h {
		next := slices.Clone(h)
		next[p] += step
		moved, _ := s.hyperpriorResiduals(next)
		kernel.Axpy(jacobian.Row(p), 1/step, moved)
		kernel.Axpy(jacobian.Row(p), -1/step, residuals)
	}
	return residuals, jacobian
}

// scanLevel returns a fit from which findMode can start. It raises the levels of all the sets together, with the other
// hyperparameters at the centre of the hyperprior, and keeps the fit of least deviance.
func (s *hyperSearch) scanLevel(ctx context.Context) (best *ridgeFit, err error) {
	const (
		firstRise = -2.0 // the first level, relative to the unit level; so low that the prior outweighs the data
		stride    = 4    // the step in level, which is the longest that findMode takes
		pastBest  = 10   // a deviance this far above the best ends the scan, unless a higher level could win
	)
	for rise := firstRise; rise < maxRise; rise += stride {
		h := s.centre()
		for set := 0; set < len(h); set += perSet {
			h[set+level] += rise
		}
		fit, err := s.fitAt(ctx, h)
		switch {
		case err != nil:
			return nil, err
		case best == nil || fit.deviance < best.deviance:
			best, fit = fit, best
		case fit.deviance > best.deviance+pastBest && s.devianceBound(fit) > best.deviance:
			return best, nil
		}
		fit.recycle()
	}
	return best, nil
}

// devianceBound returns an approximate lower bound on the deviance at any level above the level of fit. The volume only
// grows with the level. The misfit is at best the misfit of least squares, plus the noise that least squares absorbs.
// The scan needs the bound because under a strong drift, a signal upstream shows only at a far higher level.
func (s *hyperSearch) devianceBound(fit *ridgeFit) float64 {
	const fittedNoise = 1.5 // the deviance that a column gains by fitting noise: a little over its mean of 1
	columns := len(s.Excess)
	return s.dof*math.Log(s.factor.Path()[columns]+s.floor) + fittedNoise*float64(columns) + fit.volume
}
