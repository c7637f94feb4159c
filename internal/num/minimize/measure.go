package minimize

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
)

// Measure refines a minimum from Descend by Newton steps, and gives it Axes from the Hessian of the deviance itself, by
// central differences. The model of a descent holds the nuisance parameters and takes the residuals as linear, so it
// overstates the precision. The Hessian of a Scorer is taken as it is.
func (p Problem) Measure(ctx context.Context, m *Minimum) (*Minimum, error) {
	const (
		maxRounds = 12  // one or two are usual; a deviance with numerical noise may never give well scaled steps
		retreat   = 0.2 // the factor on the longest step, after a point of the stencil was infeasible
		smallGain = 0.1 // a gain too small to call for a new Hessian: a step of a third of a standard error
	)
	if m.model == nil {
		return m, nil
	}
	d := p.newTrustRegion(m.Point, m.Free)
	if d.model = m.model; m.model.scorerHessian != nil {
		d.model = &quadratic{gradient: m.model.gradient, hessian: m.model.scorerHessian, scorerHessian: m.model.scorerHessian}
		return d.minimum(), nil
	}
	for round, reach := 0, maxProbe; round < maxRounds; round++ {
		stencil := d.stencil(reach)
		model, wellScaled, err := d.stencilModel(ctx, stencil)
		if err != nil {
			return nil, err
		}
		if model == nil { // a point of the stencil was infeasible
			reach = retreat * floats.Norm(stencil[0], 2)
			continue
		}
		before := d.at
		d.model, d.radius = model, initialRadius
		if _, err := d.takeStep(ctx); err != nil {
			return nil, err
		}
		if wellScaled && -d.rise(before, d.at) < smallGain {
			break
		}
	}
	return d.minimum(), nil
}

// stencilRise is the rise that each step of a stencil aims for. It is well above the error left by the optimization of
// the nuisance parameters.
const stencilRise = 0.4

// stencil returns the steps for central differences: one along each principal axis of the model, of the length that
// raises the model by stencilRise. That keeps the differences accurate however the parameters are scaled or correlated.
// No step is longer than reach, and the first is the longest if the Hessian is positive definite.
func (d *trustRegion) stencil(reach float64) [][]float64 {
	const across = 4 // the steps that must fit in a range: a sum of two, to each side
	for i := range d.free {
		down, up := d.stepBounds(i)
		reach = min(reach, (up-down)/across)
	}
	steps, curvatures := d.model.principalAxes()
	for n, step := range steps {
		floats.Scale(min(max(math.Sqrt(2*stencilRise/curvatures[n]), minProbe), reach), step)
	}
	return steps
}

// inwardShift returns the least shift of the iterate, away from the bounds, after which a sum of any two steps of a
// stencil stays within the ranges.
func (d *trustRegion) inwardShift(stencil [][]float64) []float64 {
	shift := make([]float64, len(d.free))
	for i := range shift {
		var longest, second float64
		for _, step := range stencil {
			size := math.Abs(step[i])
			longest, second = max(longest, size), max(second, min(longest, size))
		}
		down, up := d.stepBounds(i)
		shift[i] = min(max(0, down+longest+second), up-longest-second)
	}
	return shift
}

// stencilModel returns the quadratic model from central differences on a stencil, or nil if one of its points is
// infeasible. It also reports whether the steps were near enough to the right length to be trusted.
func (d *trustRegion) stencilModel(
	ctx context.Context, stencil [][]float64,
) (_ *quadratic, wellScaled bool, err error) {
	const (
		tooLong  = 10 // a step is too long if its rise is over this many times stencilRise
		tooShort = 16 // and too short if its rise is this many times less than was aimed for
	)
	n, centre := len(stencil), d.inwardShift(stencil)
	gradient, hessian, err := d.centralDifferences(ctx, centre, stencil)
	if err != nil || !fault.Finite(hessian.RawSymmetric().Data...) {
		return nil, false, err
	}
	wellScaled = true
	// The matrix D maps a step on the natural scale to its coordinates in the stencil. The steps s of the stencil are
	// orthogonal, so the rows of D are s/‖s‖².
	dual := mat.NewDense(n, n, nil)
	for a, step := range stencil {
		squared, rise := floats.Dot(step, step), math.Abs(hessian.At(a, a))/2
		floats.ScaleTo(dual.RawRowView(a), 1/squared, step)
		canShrink, canGrow := squared > 2*minProbe*minProbe, 2*squared < maxProbe*maxProbe
		expected := mat.Inner(mat.NewVecDense(n, step), d.model.hessian, mat.NewVecDense(n, step)) / 2
		if canShrink && rise > tooLong*stencilRise || canGrow && tooShort*rise < min(stencilRise, expected) {
			wellScaled = false
		}
	}
	// On the natural scale the Hessian is DᵀHD, and the gradient at the iterate is Dᵀg − DᵀHD·centre.
	var natural mat.Dense
	natural.Product(dual.T(), hessian, dual)
	q := &quadratic{gradient: make([]float64, n), hessian: mat.NewSymDense(n, natural.RawMatrix().Data)}
	for a := range n {
		floats.AddScaled(q.gradient, gradient[a], dual.RawRowView(a))
		floats.AddScaled(q.gradient, -centre[a], natural.RawRowView(a))
	}
	return q, wellScaled, nil
}

// centralDifferences returns the gradient and the Hessian of the rise f, in units of the steps of a stencil, at the
// iterate shifted by centre. With δ(s) = f(s) + f(−s) − 2f(0) about that centre, and a and b two steps:
//
//	gₐ = (f(a) − f(−a))/2,  Hₐₐ = δ(a),  H(a, b) = (δ(a + b) − δ(a) − δ(b))/2.
func (d *trustRegion) centralDifferences(
	ctx context.Context, centre []float64, stencil [][]float64,
) ([]float64, *mat.SymDense, error) {
	n, shifts := len(stencil), [][]float64{centre}
	for a := range n {
		for b := a; b >= 0; b-- {
			step := stencil[a]
			if b != a {
				step = floats.AddTo(make([]float64, n), step, stencil[b])
			}
			shifts = append(shifts,
				floats.AddTo(make([]float64, n), centre, step), floats.SubTo(make([]float64, n), centre, step))
		}
	}
	rises := make([]float64, len(shifts))
	err := d.inParallel(ctx, len(shifts), func(i int) error {
		if floats.Norm(shifts[i], 1) == 0 {
			return nil
		}
		p, err := d.at.Move(ctx, d.shifted(d.at.X(), d.free, shifts[i]))
		if err == nil {
			rises[i] = d.rise(d.at, p)
		}
		return err
	})
	gradient, hessian, pairs := make([]float64, n), mat.NewSymDense(n, nil), rises[1:]
	for a := range n {
		for b := a; b >= 0; b, pairs = b-1, pairs[2:] {
			curvature := pairs[0] + pairs[1] - 2*rises[0]
			if b == a {
				gradient[a] = (pairs[0] - pairs[1]) / 2
				hessian.SetSym(a, a, curvature)
			} else {
				hessian.SetSym(a, b, (curvature-hessian.At(a, a)-hessian.At(b, b))/2)
			}
		}
	}
	return gradient, hessian, err
}
