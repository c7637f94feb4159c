package minimize

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
)

// Measure gives a minimum from Descend its last digits, and Axes from the curvature of the deviance itself. The model
// of a descent holds the nuisance parameters and takes the residuals for linear, and so promises too much. The Hessian
// of a Scorer is taken as it is.
func (p Problem) Measure(m *Minimum) (*Minimum, error) {
	const (
		maxRounds = 12 // one or two are usual; a deviance with noise of its own may never suit a frame
		retreat   = 0.2
		still     = 0.1 // a gain in deviance after which the curvature stands: a third of a standard error
	)
	if m.model == nil {
		return m, nil
	}
	d := p.newDescent(m.Point, m.Free)
	if d.model = m.model; m.model.scored != nil {
		d.model = &quadratic{gradient: m.model.gradient, hessian: m.model.scored, scored: m.model.scored}
		return d.minimum(), nil
	}
	for round, reach := 0, longestProbe; round < maxRounds; round++ {
		frame := d.frame(reach)
		model, suited, err := d.observe(frame)
		if err != nil {
			return nil, err
		}
		if model == nil { // a probe was impossible
			reach = retreat * floats.Norm(frame[0], 2)
			continue
		}
		before := d.at
		d.model, d.radius = model, firstRadius
		if _, err := d.advance(); err != nil {
			return nil, err
		}
		if suited && -d.rise(before, d.at) < still {
			break
		}
	}
	return d.minimum(), nil
}

// measuringRise is that over a step of a frame. It is well above the error of a search for the nuisance parameters.
const measuringRise = 0.4

// frame returns orthogonal steps, the longest first, that each raise the model by the same amount. That keeps
// differences accurate however the parameters are scaled or correlated. None is longer than the reach.
func (d *descent) frame(reach float64) [][]float64 {
	const across = 4 // a sum of two steps, to each side
	for i := range d.free {
		down, up := d.room(i)
		reach = min(reach, (up-down)/across)
	}
	steps, curvatures := d.model.principal()
	for n, step := range steps {
		floats.Scale(min(max(math.Sqrt(2*measuringRise/curvatures[n]), leastProbe), reach), step)
	}
	return steps
}

// inward returns the least shift of the present point that lets any two steps of a frame stay within the ranges.
func (d *descent) inward(frame [][]float64) []float64 {
	shift := make([]float64, len(d.free))
	for i := range shift {
		var longest, second float64
		for _, step := range frame {
			size := math.Abs(step[i])
			longest, second = max(longest, size), max(second, min(longest, size))
		}
		down, up := d.room(i)
		shift[i] = min(max(0, down+longest+second), up-longest-second)
	}
	return shift
}

// observe returns the model that central differences along a frame give, or nil if one of them is impossible.
// It also reports whether the steps were near enough to the right length to be trusted.
func (d *descent) observe(frame [][]float64) (_ *quadratic, suited bool, err error) {
	const tooLong, tooShort = 10, 16 // times the rise that a step should have
	n, centre := len(frame), d.inward(frame)
	gradient, hessian, err := d.centralDifferences(centre, frame)
	if err != nil || !fault.Finite(hessian.RawSymmetric().Data...) {
		return nil, false, err
	}
	suited = true
	dual := mat.NewDense(n, n, nil) // the coordinates in the frame, of a step on the natural scale
	for a, step := range frame {
		squared, rise := floats.Dot(step, step), math.Abs(hessian.At(a, a))/2
		floats.ScaleTo(dual.RawRowView(a), 1/squared, step)
		canShrink, canGrow := squared > 2*leastProbe*leastProbe, 2*squared < longestProbe*longestProbe
		expected := mat.Inner(mat.NewVecDense(n, step), d.model.hessian, mat.NewVecDense(n, step)) / 2
		if canShrink && rise > tooLong*measuringRise || canGrow && tooShort*rise < min(measuringRise, expected) {
			suited = false
		}
	}
	var natural mat.Dense
	natural.Product(dual.T(), hessian, dual)
	q := &quadratic{gradient: make([]float64, n), hessian: mat.NewSymDense(n, natural.RawMatrix().Data)}
	for a := range n { // carried from the centre back to the present point
		floats.AddScaled(q.gradient, gradient[a], dual.RawRowView(a))
		floats.AddScaled(q.gradient, -centre[a], natural.RawRowView(a))
	}
	return q, suited, nil
}

// centralDifferences returns the gradient and the Hessian of the rise at a shift from the present point, in units
// of the steps of a frame. Each element of the Hessian takes a pair of points.
func (d *descent) centralDifferences(centre []float64, frame [][]float64) ([]float64, *mat.SymDense, error) {
	n, shifts := len(frame), [][]float64{centre}
	for a := range n {
		for b := a; b >= 0; b-- {
			step := frame[a]
			if b != a {
				step = floats.AddTo(make([]float64, n), step, frame[b])
			}
			shifts = append(shifts,
				floats.AddTo(make([]float64, n), centre, step), floats.SubTo(make([]float64, n), centre, step))
		}
	}
	rises := make([]float64, len(shifts))
	err := d.each(len(shifts), func(i int) error {
		if floats.Norm(shifts[i], 1) == 0 {
			return nil
		}
		p, err := d.at.Move(d.shifted(d.at.X(), d.free, shifts[i]))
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
