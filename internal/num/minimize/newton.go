package minimize

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
)

// Problem is a residual sum of squares and the ranges of its parameters. The
// deviance is its rise in units of the noise variance.
type Problem struct {
	RSS       Objective
	Residuals Residuals // of the same sum; may be nil
	Ranges    []Range
	DOF       float64 // RSS/DOF estimates the noise variance

	// Workers is how many goroutines may call RSS at once. It counts as 1 if it is less.
	Workers int

	// Dear says that there are many parameters, and that each sum takes long. A profile then
	// trusts the quadratic model where that is short, and elsewhere only approaches.
	Dear bool

	// Held lists parameters that a profile leaves as they are.
	Held []int
}

// Minimum is a local minimum.
type Minimum struct {
	Theta []float64
	RSS   float64

	// Axes holds independent changes of Theta, each of one standard error, to
	// first order.
	Axes [][]float64

	jacobian *jacobian // from near there; may be nil
}

// each shares out some sums among the workers.
func (p Problem) each(n int, sum func(i int) error) error {
	return parallel.Each(context.Background(), parallel.Pool{Workers: max(p.Workers, 1)}, n, sum)
}

// Covariance returns that of parameters i and j.
func (m *Minimum) Covariance(i, j int) (sum float64) {
	for _, axis := range m.Axes {
		sum += axis[i] * axis[j]
	}
	return sum
}

// Minimize descends from theta, where the sum must be defined, holding the
// parameters that free does not list.
func (p Problem) Minimize(theta []float64, free []int) (*Minimum, error) {
	m, err := p.Descend(theta, free)
	if err != nil {
		return nil, err
	}
	return p.Measure(m, free)
}

// Measure gives a minimum from Descend its Axes, and its last digits. They come from the
// curvature of the sum itself. The residuals alone would promise too much, since modes that fit
// only noise turn them too.
func (p Problem) Measure(m *Minimum, free []int) (*Minimum, error) {
	if m.jacobian == nil { // Newton's method found it
		return m, nil
	}
	s := p.newNewton(m.Theta, free)
	s.turnTo(m.jacobian)
	measured, err := s.minimize()
	if err == nil {
		measured.jacobian = m.jacobian
	}
	return measured, err
}

func (s *newton) minimize() (*Minimum, error) {
	const (
		maxIterations = 200
		patience      = 12 // a sum with noise of its own may never suit the frame
	)
	var axes [][]float64
	converged := len(s.free) == 0 || math.IsInf(s.rss, 1)
	for iteration := 0; !converged && s.err == nil; iteration++ {
		if iteration == maxIterations {
			return nil, fault.New(fault.ErrConvergence, "the search for the parameters did not settle, "+
				"and was last at %v; narrow their ranges, or fit fewer at once", s.point(s.w))
		}
		before := s.rss
		axes, converged = s.iterate()
		if iteration > patience && s.rss == before {
			break
		}
	}
	if s.err != nil {
		return nil, s.err
	}
	m := &Minimum{Theta: s.point(s.w), RSS: s.rss}
	for _, axis := range axes {
		m.Axes = append(m.Axes, s.change(axis))
	}
	return m, nil
}

// newton is Newton's method by finite differences. It works in a frame of steps
// that each change the deviance by about the same small amount, which keeps the
// differences accurate however the parameters are scaled or correlated.
type newton struct {
	Problem
	theta []float64 // holds the parameters that are not free
	free  []int
	w     []float64 // the free ones, unfolded
	rss   float64
	frame [][]float64
	err   error // the first from RSS, after which nothing more is evaluated
}

// settledGain is that of a step of a seventh of a standard error, which ends a descent.
const settledGain = 0.02

// The steps of the frame.
const (
	probeRise = 0.2 // of the deviance: within the parabola, and far above rounding

	// Their lengths, on the natural scale.
	firstProbe   = 0.02
	longestProbe = 0.25
	leastProbe   = 1e-7
)

func (p Problem) newNewton(theta []float64, free []int) *newton {
	s := &newton{Problem: p, theta: theta, free: free}
	for i, j := range free {
		step := make([]float64, len(free))
		step[i] = firstProbe
		s.frame = append(s.frame, step)
		s.w = append(s.w, p.Ranges[j].unfold(theta[j]))
	}
	s.rss, s.err = p.RSS(s.point(s.w))
	return s
}

// turnTo sets the frame to the axes that a Jacobian suggests.
func (s *newton) turnTo(d *jacobian) {
	hessian := d.hessian(s.free, s.DOF/s.rss)
	slope := func(i int) float64 { // of the natural scale, against w
		_, half := s.Ranges[s.free[i]].extent()
		return math.Cos(s.w[i] / half)
	}
	for i := range s.free {
		for j := range i + 1 {
			hessian.SetSym(i, j, hessian.At(i, j)*slope(i)*slope(j))
		}
	}
	var eigen mat.EigenSym
	if !fault.Finite(hessian.RawSymmetric().Data...) || !eigen.Factorize(hessian, true) {
		return
	}
	var vectors mat.Dense
	eigen.VectorsTo(&vectors)
	for i, curvature := range eigen.RawValues() {
		length := min(max(math.Sqrt(2*probeRise/math.Abs(curvature)), leastProbe), longestProbe)
		floats.ScaleTo(s.frame[i], length, mat.Col(nil, i, &vectors))
	}
}

// point returns the parameters at w.
func (s *newton) point(w []float64) []float64 {
	theta := slices.Clone(s.theta)
	for i, j := range s.free {
		theta[j] = s.Ranges[j].fold(w[i])
	}
	return theta
}

// change returns that of the parameters along a step in w, to first order.
func (s *newton) change(step []float64) []float64 {
	const length = 1e-5 // of the central difference
	h := length / floats.Norm(step, 2)
	ahead := s.point(floats.AddScaledTo(make([]float64, len(step)), s.w, h, step))
	behind := s.point(floats.AddScaledTo(make([]float64, len(step)), s.w, -h, step))
	floats.Sub(ahead, behind)
	floats.Scale(1/(2*h), ahead)
	return ahead
}

// offset returns w plus a combination of the frame's steps.
func (s *newton) offset(coef []float64) []float64 {
	w := slices.Clone(s.w)
	for i, c := range coef {
		floats.AddScaled(w, c, s.frame[i])
	}
	return w
}

// rise returns the change in deviance over a combination of the frame's steps.
func (s *newton) rise(coef []float64) float64 { return s.rises([][]float64{coef})[0] }

// rises returns the same for several.
func (s *newton) rises(coefs [][]float64) []float64 {
	rises := make([]float64, len(coefs))
	if s.err != nil {
		return rises
	}
	s.err = s.each(len(coefs), func(i int) error {
		rss, err := s.RSS(s.point(s.offset(coefs[i])))
		rises[i] = (rss - s.rss) / s.rss * s.DOF
		return err
	})
	return rises
}

// derivatives returns those of the deviance, in the frame. It reports false if it
// met a point where the sum is not defined.
func (s *newton) derivatives() (gradient []float64, hessian *mat.SymDense, ok bool) {
	n := len(s.free)
	var probes [][]float64
	for i := range n {
		for j := i; j >= 0; j-- {
			up, down := s.along(i, 1), s.along(i, -1)
			up[j], down[j] = 1, -1
			probes = append(probes, up, down)
		}
	}
	rises := s.rises(probes)
	gradient, hessian = make([]float64, n), mat.NewSymDense(n, nil)
	for i := range n {
		for j := i; j >= 0; j-- {
			up, down := rises[0], rises[1]
			rises = rises[2:]
			if i == j {
				gradient[i] = (up - down) / 2
				hessian.SetSym(i, i, up+down)
			} else {
				hessian.SetSym(i, j, (up+down-hessian.At(i, i)-hessian.At(j, j))/2)
			}
		}
	}
	return gradient, hessian, fault.Finite(hessian.RawSymmetric().Data...)
}

// iterate takes one step, turns the frame to the axes of the quadratic model, and
// returns those, each of one standard error.
func (s *newton) iterate() (axes [][]float64, converged bool) {
	const (
		retreat        = 0.2   // of the frame, from where the sum is not defined
		leastCurvature = 1e-12 // a plateau gets a long axis, and not an infinite one
		leastSlope     = 1e-4  // less is rounding error
	)
	gradient, hessian, ok := s.derivatives()
	var eigen mat.EigenSym
	if !ok || !eigen.Factorize(hessian, true) {
		for _, step := range s.frame {
			floats.Scale(retreat, step)
		}
		return nil, floats.Norm(s.frame[0], 2) < leastProbe
	}
	var vectors mat.Dense
	eigen.VectorsTo(&vectors)
	n := len(s.free)
	step, frame := make([]float64, n), make([][]float64, n)
	suited := true
	for i, curvature := range eigen.RawValues() {
		curvature = max(math.Abs(curvature), leastCurvature) // go downhill even where it is negative
		v := mat.Col(nil, i, &vectors)
		direction := floats.SubTo(make([]float64, n), s.offset(v), s.w)
		length := floats.Norm(direction, 2)
		if slope := floats.Dot(v, gradient); math.Abs(slope) > leastSlope {
			distance := min(math.Abs(slope)/curvature, 1/length) // at most a large change
			floats.AddScaled(step, -math.Copysign(distance, slope), v)
		}
		axes = append(axes, floats.ScaleTo(make([]float64, n), math.Sqrt(2/curvature), direction))
		stretch, wasSuited := probeStretch(curvature, length)
		frame[i] = floats.ScaleTo(direction, stretch, direction)
		suited = suited && wasSuited
	}
	gain := s.backtrack(step, gradient)
	s.frame = frame
	return axes, gain < settledGain && suited
}

// probeStretch returns the factor that gives a step of the frame its proper rise,
// and whether the step was near enough to that for its differences to be trusted.
func probeStretch(curvature, length float64) (stretch float64, suited bool) {
	const mostStretch, leastSuited, mostSuited = 30, 0.1, 4
	stretch = min(math.Sqrt(2*probeRise/curvature), mostStretch)
	stretch = min(max(stretch, leastProbe/length), longestProbe/length)
	return stretch, stretch > leastSuited && stretch < mostSuited
}

// backtrack moves by as much of the step as lowers the deviance, and returns the gain.
func (s *newton) backtrack(step, gradient []float64) float64 {
	const (
		tries, shortening = 6, 0.3
		worthTrying       = 2e-3 // the gain that the slope promises
	)
	for try := 0; try < tries && -floats.Dot(step, gradient) > worthTrying; try++ {
		gain := -s.rise(step)
		if !(gain > 0) {
			floats.Scale(shortening, step)
			continue
		}
		s.w = s.offset(step)
		if gain > s.DOF/2 { // most of the sum is gone, and the difference may have lost its digits
			s.rss, s.err = s.RSS(s.point(s.w))
		} else {
			s.rss *= 1 - gain/s.DOF
		}
		return gain
	}
	return 0
}
