package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Marginal defines a marginal likelihood: a record, and a system with no Columns. The coefficients of the covariates
// are fitted by generalized least squares, and the state is integrated out.
type Marginal struct {
	*System
	Record
}

// Likelihood holds the two terms of a deviance, for readings y with the covariance σ²V. At the best σ², the deviance
// of n readings is n·log(RSS) + LogDet.
type Likelihood struct {
	RSS    float64 // (y − βXᵀ)V⁻¹(y − βXᵀ)ᵀ, at the best β
	LogDet float64 // log det V
}

// Likelihood runs the filter once, and returns the likelihood by the prediction error decomposition: RSS = Σ eeᵀ for
// the residuals, and LogDet = Σ log det F.
func (p Marginal) Likelihood(ctx context.Context) (Likelihood, error) {
	pass := p.newForwardPass()
	r, st := p.newRecursion(p.Record, p.originState()), new(frameResult)
	for frame := range p.Frames {
		if err := r.filterFrame(ctx, st); err != nil {
			return Likelihood{}, err
		}
		pass.add(frame, st)
	}
	return pass.Likelihood, pass.regress(ctx)
}

// A forwardPass holds the whitened innovations of a whole record, and the regression of the readings' innovations on
// those of the covariates.
type forwardPass struct {
	Marginal
	Likelihood
	offsets     []int      // the first column of each frame in innovations, and then the number of columns
	innovations kernel.Mat // e, with a row for each covariate and then one for the readings

	// These are set by regress.
	covariates *lsq.Band // the Cholesky factor of XᵀV⁻¹X
	weights    []float64 // (−β, 1), which combine the rows of innovations into the residuals
	residuals  []float64 // the whitened innovations of y − βXᵀ
}

// newForwardPass returns a pass with room for the innovations of every frame.
func (p Marginal) newForwardPass() *forwardPass {
	f := &forwardPass{Marginal: p, offsets: make([]int, len(p.Frames)+1)}
	for i, frame := range p.Frames {
		f.offsets[i+1] = f.offsets[i] + frame.Design.Rows
	}
	f.innovations = kernel.New(p.Covariates+1, f.offsets[len(p.Frames)])
	return f
}

// frameColumns returns the columns that belong to one frame, of a matrix that is laid out like innovations.
func (f *forwardPass) frameColumns(a kernel.Mat, frame int) kernel.Mat {
	return a.ColRange(f.offsets[frame], f.offsets[frame+1])
}

// add records the innovations and log det F of a frame.
func (f *forwardPass) add(frame int, st *frameResult) {
	f.frameColumns(f.innovations, frame).Copy(st.innovations)
	f.LogDet += st.gain.logDet
}

// regress fits β by the normal equations, and sets the RSS. It sums the squares of the residuals themselves, since a
// difference of sums would cancel.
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

// restSquares returns w·rest·wᵀ for the weights w: the part of the RSS that is in Record.Rest.
func restSquares(rest kernel.Mat, weights []float64) float64 {
	var sum [1]float64
	addQuadraticForms(sum[:], 1, asRow(weights), rest, nil)
	return sum[0]
}
