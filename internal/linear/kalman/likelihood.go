package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Problem is a system with no Columns, and a record. The coefficients of its covariates are fitted by generalized
// least squares, and everything else is integrated out.
type Problem struct {
	*System
	Record
}

// Likelihood holds the two terms of a deviance, for readings y with the covariance σ²V. At the best σ², the deviance
// of n readings is n·log(RSS) + LogDet.
type Likelihood struct {
	RSS    float64 // (y − Xβ)ᵀV⁻¹(y − Xβ), at the best β
	LogDet float64 // log det V
}

// Likelihood returns the marginal likelihood of the problem, from one pass forward.
func (p Problem) Likelihood(ctx context.Context) (Likelihood, error) {
	pass := p.newForwardPass()
	r, st := p.newRecursion(p.Record, p.origin()), new(step)
	for frame := range p.Frames {
		if err := r.advance(ctx, st); err != nil {
			return Likelihood{}, err
		}
		pass.add(frame, st)
	}
	return pass.Likelihood, pass.regress(ctx)
}

// A forwardPass holds the whitened innovations of a whole problem, and their regression.
type forwardPass struct {
	Problem
	Likelihood
	offsets     []int      // of each frame among the rows of them all, and then of their end
	innovations kernel.Mat // of the covariates and U

	// These are set by regress.
	covariates *lsq.Band // the Cholesky factor of XᵀV⁻¹X
	weights    []float64 // of the values in the residual: −β, and 1
	residuals  []float64 // whitened
}

func (p Problem) newForwardPass() *forwardPass {
	f := &forwardPass{Problem: p, offsets: make([]int, len(p.Frames)+1)}
	for i, frame := range p.Frames {
		f.offsets[i+1] = f.offsets[i] + frame.Design.Rows
	}
	f.innovations = kernel.New(p.Covariates+1, f.offsets[len(p.Frames)])
	return f
}

// of returns the columns of a matrix that belong to one frame.
func (f *forwardPass) of(a kernel.Mat, frame int) kernel.Mat {
	return a.ColRange(f.offsets[frame], f.offsets[frame+1])
}

func (f *forwardPass) add(frame int, st *step) {
	f.of(f.innovations, frame).Copy(st.innovations)
	f.LogDet += st.gain.logDet
}

// regress fits the covariates. It sums the squares of the residuals themselves, since a difference of sums would cancel.
func (f *forwardPass) regress(ctx context.Context) error {
	sums, u := f.Rest.Clone(), f.Covariates
	kernel.Gram(sums, 1, f.innovations)
	factor, err := (&lsq.Stats{Gram: lsq.AsBand(sums.Slice(0, u, 0, u).Clone())}).Factor(ctx)
	if err != nil {
		return err
	}
	beta := slices.Clone(sums.Row(u)[:u])
	factor.L.Solve(beta)
	f.covariates, f.weights = factor.L, residualWeights(beta)
	f.residuals = f.product(asRow(f.weights), f.innovations).Data
	f.RSS = kernel.Dot(f.residuals, f.residuals) + max(restSquares(f.Rest, f.weights), 0)
	return nil
}

// restSquares returns the sum of squares of a combination of the values, outside the modes.
func restSquares(rest kernel.Mat, weights []float64) float64 {
	var sum [1]float64
	addQuadraticForms(sum[:], 1, asRow(weights), rest, nil)
	return sum[0]
}
