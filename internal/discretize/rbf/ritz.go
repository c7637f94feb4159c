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

// ridge is the relative rise of the diagonal that outweighs rounding error.
const ridge = 1e-14

var errUnbounded = fault.New(fault.ErrConvergence, "the discrete operator has no lower bound; "+
	"check for a very negative Robin coefficient or a sliver in the region")

// A pencil is the eigenproblem on a space.
type pencil struct {
	mass, energy kernel.Mat // stored in full
	shift        float64
	factor       *lsq.Band // of energy + shift·mass, with the ridge
}

// ritz returns the k lowest eigenvalues on the space, and their vectors as rows.
func (d *discretization) ritz(ctx context.Context, k int, o *overview) ([]float64, kernel.Mat, error) {
	const margin, rounding = 1000, 1e-11 // the iteration settles well within the tolerance
	m, err := d.assemble(ctx, matrices, d.forms)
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
	return p.polish(ctx, vectors)
}

// newPencil adds the penalty to the energy, and shifts that below its spectrum. Too
// small a penalty lets a spurious mode in, so it finds one that makes the energy
// definite, and then uses four times as much, and twice the margin.
func newPencil(ctx context.Context, m []kernel.Mat, o *overview) (*pencil, error) {
	const (
		firstStrength = 100.0
		firstMargin   = 10 // over the capacity: about the first gap of the spectrum
		tries         = 12
		growth        = 3   // of both, from try to try
		ridgeGrowth   = 1.5 // in case rounding is what fails
	)
	p := &pencil{mass: m[mass], energy: m[energy]}
	eigen.Mirror(p.mass)
	strength, applied := firstStrength, 0.0
	margin := firstMargin/o.capacity + o.drift*o.drift*o.area/o.capacity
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

// polish returns the eigenpairs within the span of some vectors, without the
// ridge. Rounding leaves in them a trace of the nearly null combinations, which two
// steps of inverse iteration remove first.
func (p *pencil) polish(ctx context.Context, vectors kernel.Mat) ([]float64, kernel.Mat, error) {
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
