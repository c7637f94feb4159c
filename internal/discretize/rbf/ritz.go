package rbf

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// ridge is the fraction by which the diagonal of a matrix is raised, to outweigh rounding error in its Cholesky factor.
const ridge = 1e-14

// errUnbounded is the error for an energy that no penalty or shift makes positive definite.
var errUnbounded = fault.New(fault.ErrConvergence, "the discrete operator has no lower bound; "+
	"check for a very negative Robin coefficient or a sliver in the region")

// A pencil is the eigenproblem K·x = λM·x on a space, for the energy K and the mass M.
type pencil struct {
	mass, energy kernel.Mat // stored in full
	shift        float64    // σ, which makes K + σM positive definite
	factor       *lsq.Band  // the Cholesky factor of K + σM, with the ridge
}

// ritz returns the k lowest eigenvalues on the space, and their vectors as rows.
func (d *discretization) ritz(ctx context.Context, k int, o *summary) ([]float64, kernel.Mat, error) {
	const (
		margin   = 1000  // the iteration converges to the tolerance divided by this
		rounding = 1e-11 // the tightest relative tolerance of the iteration
	)
	m, err := d.assemble(ctx, matrices, d.integrateCell)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	p, err := newPencil(ctx, m, o)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	_, vectors, err := eigen.Lowest(ctx, p.factor, p.mass, k, max(d.plan.Tolerance/margin, rounding))
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	return p.rayleighRitz(ctx, vectors)
}

// newPencil adds γ times the penalty to the energy, and factors K + σM with σ = margin − leastDecay. Too small a γ lets
// in a spurious mode. So it raises γ and the margin until that matrix is positive definite, and then uses four times
// that γ and twice that margin. It overwrites the matrices m.
func newPencil(ctx context.Context, m []kernel.Mat, o *summary) (*pencil, error) {
	const (
		firstStrength = 100.0 // the first γ
		firstMargin   = 10    // in units of 1/scaledArea: about the first gap of the spectrum
		tries         = 12    // before the operator counts as unbounded
		growth        = 3     // the factor on γ and the margin, from one try to the next
		ridgeGrowth   = 1.5   // the factor on the ridge, in case rounding is what fails
	)
	p := &pencil{mass: m[mass], energy: m[energy]}
	eigen.Mirror(p.mass)
	strength, applied := firstStrength, 0.0
	margin := firstMargin/o.scaledArea + o.drift*o.drift*o.area/o.scaledArea

	// factor sets γ and σ, and leaves p.factor nil if K + σM is not positive definite.
	factor := func(strength, margin, ridge float64) (err error) {
		kernel.Axpy(p.energy.Data, strength-applied, m[penalty].Data)
		applied = strength
		p.shift = margin - o.leastDecay
		p.factor, err = eigen.Shifted(ctx, p.energy, p.mass, p.shift, ridge)
		return err
	}
	for try := range tries {
		rise := ridge * math.Pow(ridgeGrowth, float64(try))
		err := factor(strength, margin, rise)
		if p.factor != nil {
			err = factor(4*strength, 2*margin, rise)
		}
		if err != nil || p.factor != nil {
			eigen.Mirror(p.energy)
			return p, err
		}
		strength *= growth
		margin *= growth
	}
	return nil, errUnbounded
}

// rayleighRitz returns the eigenpairs within the span of the rows of vectors, without the bias of the ridge. Rounding
// leaves in the vectors a trace of the nearly null combinations, which two steps of inverse iteration remove first.
func (p *pencil) rayleighRitz(ctx context.Context, vectors kernel.Mat) ([]float64, kernel.Mat, error) {
	for range 2 {
		vectors = kernel.Product(vectors, p.mass)
		for j := range vectors.Rows {
			p.factor.Solve(vectors.Row(j))
		}
	}
	project := func(a kernel.Mat) kernel.Mat { return kernel.Product(kernel.Product(vectors, a), vectors.T()) }
	mass := project(p.mass)
	factor, err := eigen.Shifted(ctx, project(p.energy), mass, p.shift, 0)
	if factor == nil {
		return nil, kernel.Mat{}, cmp.Or(err, errUnbounded)
	}
	values, mix, err := eigen.Lowest(ctx, factor, mass, vectors.Rows, 0)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	floats.AddConst(-p.shift, values)
	return values, kernel.Product(mix, vectors), nil
}
