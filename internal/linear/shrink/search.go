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

// A search looks for the most probable hyperparameters under one belief.
type search struct {
	Prior
	ctx    context.Context
	pool   parallel.Pool
	factor *lsq.Factor
	stats  *lsq.Stats
	dof    float64 // readings less the coefficients with a flat prior
	floor  float64 // the rounding error of a sum of squares

	belief         belief
	before         []float64 // that of a Shape
	logExcess      []float64 // log(Excess/Pivot)
	firstLogExcess float64   // that of the first column that is shrunk
	set            []int     // of hyperparameters, that each column has
	neutral        []float64 // the level of each set at which prior and data weigh the same
}

// manyColumns have matrices so large that the search holds as few as it can.
const manyColumns = 512

// newSearch prepares a search on a factor from which the first column's own fit
// has been taken, which makes an offset vanish exactly.
func newSearch(ctx context.Context, f *lsq.Factor, n float64, prior Prior) search {
	const (
		relativeFloor, leastFloor = 1e-29, 1e-280
		leastInformation          = 1e-20 // of its field's first column's, for modes that no reading sees
	)
	u := f.Covariates()
	s := search{Prior: prior, ctx: ctx, factor: f.Clone(), dof: n - float64(u)}
	s.floor = max(relativeFloor*f.Total(u), leastFloor)
	s.factor.C.Set(u, 0, 0)
	s.stats = s.factor.Stats()
	information := make([]float64, prior.fields()) // the most that a shrunk column of each field has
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
		s.neutral = append(s.neutral, -math.Log(cmp.Or(information[set%len(information)], f.Norm2(0))))
	}
	return s
}

// A state is the posterior at one set of hyperparameters.
type state struct {
	h, logV  []float64
	jacobian kernel.Mat
	factor   *lsq.Factor
	coef     []float64
	noise    float64 // σ²
	deviance float64 // −2 log of marginal likelihood times hyperprior
	volume   float64 // the part of that which is not the misfit

	// complete sets these.
	estimate   *lsq.Estimate
	covariance *lsq.Band
	learned    []float64 // the share of each prior variance that the data removes
}

// recycle gives up the matrices of a state that is done with. It may be nil.
func (st *state) recycle() {
	if st == nil {
		return
	}
	st.factor.L.Recycle()
	st.covariance.Recycle()
	if st.estimate != nil {
		st.estimate.Root.Recycle()
	}
}

// at solves the ridge regression with prior variances V. Its deviance is
//
//	dof·log(RSS + αᵀV⁻¹α) + log det(ZᵀZ + V⁻¹) + log det V,
//
// plus that of the hyperprior.
func (s *search) at(h []float64) (*state, error) {
	st := &state{h: h}
	st.logV, st.jacobian = s.logVariances(h)
	if s.before != nil {
		s.loosen(st)
	}
	precision := make([]float64, len(s.Excess))
	for j, x := range s.Excess {
		if x > 0 {
			precision[j] = math.Exp(-st.logV[j])
			st.volume += st.logV[j]
		}
	}
	var err error
	if st.factor, err = s.penalize(precision); err != nil {
		return nil, err
	}
	st.coef = st.factor.Coefficients(len(s.Excess))
	sum := s.factor.RSS(st.coef) + s.floor
	for j, alpha := range st.coef[:len(precision)] {
		sum += alpha * alpha * precision[j]
	}
	r, constant := s.hyperprior(h)
	st.noise = sum / s.dof
	st.volume += st.factor.LogDet() + kernel.Dot(r, r) + constant
	st.deviance = s.dof*math.Log(sum) + st.volume
	return st, nil
}

// penalize returns the factor with a precision added to each column's square. If the
// factor has more digits than a Gram matrix, it keeps them.
func (s *search) penalize(precision []float64) (*lsq.Factor, error) {
	if s.factor.Refined() {
		prior := lsq.NewFactor(len(precision), 0, s.factor.C.Rows)
		for j, p := range precision {
			*prior.L.Diag(j) = math.Sqrt(p)
		}
		penalized := s.factor.Clone()
		penalized.Merge(prior)
		return penalized, s.ctx.Err()
	}
	penalized := *s.stats
	penalized.Gram = s.stats.Gram.Head(len(precision), 0)
	defer penalized.Gram.Recycle()
	for j, p := range precision {
		*penalized.Gram.Diag(j) += p
	}
	return penalized.Factor(s.ctx)
}

// complete adds the covariance, which costs more than the rest.
func (s *search) complete(st *state) (err error) {
	if st.estimate, err = st.factor.EstimateAll(s.ctx); err != nil {
		return err
	}
	st.covariance = st.estimate.Root.Square(lsq.LTL)
	st.learned = make([]float64, len(s.Excess))
	for j, v := range st.estimate.Variances()[:len(s.Excess)] {
		st.learned[j] = 1
		if s.Excess[j] > 0 {
			st.learned[j] = max(1-v*math.Exp(-st.logV[j]), 0)
		}
	}
	return nil
}

// derivatives returns the gradient of the deviance, and the Cholesky factor of
// its expected Hessian.
func (s *search) derivatives(st *state) ([]float64, *lsq.Band, error) {
	if err := s.complete(st); err != nil {
		return nil, nil, err
	}
	// The derivative by log Vⱼ is what the data has learned of column j, less the
	// share of its prior variance that its coefficient takes.
	score := make([]float64, len(s.Excess))
	precision := make([]float64, len(s.Excess))
	for j, x := range s.Excess {
		if x > 0 {
			precision[j] = math.Exp(-st.logV[j])
			score[j] = st.learned[j] - st.coef[j]*st.coef[j]*precision[j]/st.noise
		}
	}
	residuals, slopes := s.hyperpriorSlopes(st.h)
	gradient := make([]float64, len(st.h))
	for p := range gradient {
		gradient[p] = kernel.Dot(score, st.jacobian.Row(p)) + 2*kernel.Dot(residuals, slopes.Row(p))
	}

	const ridge, relativeRidge = 0.01, 1e-9 // for a hyperparameter that changes nothing
	hessian := lsq.NewDense(len(st.h))
	kernel.Lower(hessian.Mat(), 1, st.information(precision), st.jacobian.T())
	kernel.Gram(hessian.Mat(), 2, slopes)
	for p := range hessian.N {
		diagonal := hessian.Diag(p)
		*diagonal += ridge + relativeRidge**diagonal
	}
	definite, err := hessian.Cholesky(s.ctx)
	if err == nil && !definite {
		err = fault.New(fault.ErrConvergence, "Shrink could not learn its prior; rescale the readings, or use BIC")
	}
	return gradient, hessian, err
}

// information returns the Jacobian times the Fisher information of the log
// variances. For the covariance Σ, that has the elements (δᵢⱼ − Σᵢⱼ/√(VᵢVⱼ))².
func (st *state) information(precision []float64) kernel.Mat {
	image := kernel.New(len(st.h), len(precision))
	squares, scaled := make([]float64, len(precision)), make([]float64, len(precision))
	for j := range precision {
		first, row := st.covariance.Row(j)
		kernel.Mul(squares[:len(row)], row, precision[first:])
		kernel.Mul(squares[:len(row)], squares, floats.ScaleTo(scaled[:len(row)], precision[j], row))
		squares[j-first] = st.learned[j] * st.learned[j]
		for p := range image.Rows { // only the lower triangle is stored, so each element acts twice
			image.Row(p)[j] += kernel.Dot(squares[:len(row)], st.jacobian.Row(p)[first:])
			kernel.Axpy(image.Row(p)[first:j], st.jacobian.At(p, j), squares)
		}
	}
	return image
}

// hyperpriorSlopes returns the residuals of the hyperprior, and their derivatives
// by each hyperparameter, one to a row.
func (s *search) hyperpriorSlopes(h []float64) ([]float64, kernel.Mat) {
	const step = 1e-6
	residuals, _ := s.hyperprior(h)
	slopes := kernel.New(len(h), len(residuals))
	for p := range h {
		next := slices.Clone(h)
		next[p] += step
		moved, _ := s.hyperprior(next)
		kernel.Axpy(slopes.Row(p), 1/step, moved)
		kernel.Axpy(slopes.Row(p), -1/step, residuals)
	}
	return residuals, slopes
}

// start scans the level, with the shape at the centre of the hyperprior.
func (s *search) start() (best *state, err error) {
	const (
		firstRise = -2.0 // above neutral, where the data shows nothing
		stride    = 4    // the longest step that mode takes
		pastBest  = 10   // a rise in deviance that ends the scan
	)
	for rise := firstRise; rise < highestLevel; rise += stride {
		h := s.centre()
		for set := 0; set < len(h); set += perSet {
			h[set+level] += rise
		}
		st, err := s.at(h)
		switch {
		case err != nil:
			return nil, err
		case best == nil || st.deviance < best.deviance:
			best, st = st, best
		case st.deviance > best.deviance+pastBest && s.bound(st) > best.deviance:
			return best, nil
		}
		st.recycle()
	}
	return best, nil
}

// bound returns about the least deviance of any higher level. The volume only grows,
// and the misfit is at best that of least squares, less what that took from the noise.
// Under a strong drift, a signal upstream shows only at a far higher level.
func (s *search) bound(st *state) float64 {
	const fittedNoise = 1.5 // deviance for each column, a little over its mean
	columns := len(s.Excess)
	return s.dof*math.Log(s.factor.Path()[columns]+s.floor) + fittedNoise*float64(columns) + st.volume
}
