package expint

import (
	"math"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Nodes is the number of Chebyshev points, both ends included, at which a step samples g.
const Nodes = 8

// moments sets mu[j] = ∫₀¹ e^(−z(1−s))·sʲ ds, and returns e^(−z). Integration by parts gives z·mu[j] = 1 − j·mu[j−1].
// For a large |z| that recurrence is stable upward. Otherwise it is run downward, from the Taylor series of the last
// moment.
func moments(mu []float64, z float64) float64 {
	const (
		large      = 4     // the |z| above which the recurrence runs upward
		negligible = 1e-18 // a term below this ends the Taylor series
	)
	last := len(mu) - 1
	if math.Abs(z) > large {
		decay := 0.0
		if z < kernel.Extinct {
			decay = math.Exp(-z)
		}
		mu[0] = (1 - decay) / z
		for j := 1; j <= last; j++ {
			mu[j] = (1 - float64(j)*mu[j-1]) / z
		}
		return decay
	}
	sum, term := 0.0, reciprocals[last+1]
	for n := last + 2; math.Abs(term) > negligible; n++ {
		sum += term
		term *= -z * reciprocals[n]
	}
	mu[last] = sum
	for j := last; j > 0; j-- {
		mu[j-1] = (1 - z*mu[j]) * reciprocals[j]
	}
	return 1 - z*mu[0]
}

// reciprocals holds 1/n for every n that the Taylor series in moments can reach.
var reciprocals = func() (r [64]float64) {
	for n := 1; n < len(r); n++ {
		r[n] = 1 / float64(n)
	}
	return r
}()

// toPowers maps the values of a polynomial at the nodes to its coefficients in the powers sʲ, and toChebyshev maps
// them to its coefficients in the Chebyshev polynomials. Both are Nodes×Nodes.
var toPowers, toChebyshev = func() (kernel.Mat, kernel.Mat) {
	vandermonde := mat.NewDense(Nodes, Nodes, nil)
	chebyshev := mat.NewDense(Nodes, Nodes, nil)
	for i := range Nodes {
		unit := make([]float64, Nodes)
		unit[i] = 1
		chebyshev.SetCol(i, cheb.Fit(unit))
		for j := range Nodes {
			vandermonde.Set(i, j, math.Pow(cheb.Node(i, Nodes-1), float64(j)))
		}
	}
	_ = vandermonde.Inverse(vandermonde) // its condition number is about 1e5
	return kernel.View(vandermonde), kernel.View(chebyshev)
}()

// System is the equation a′ + Λa = g(a, t) for a state a that is a matrix with one column for each mode. The first
// row is the solution itself. Any other rows, such as its derivatives by parameters, have their own tolerance.
type System struct {
	Rates []float64 // the diagonal of Λ

	// Force sets g at each of the times t. Row i of g, and of a, is the whole state at t[i], flattened by rows.
	Force func(g, a kernel.Mat, t []float64) error

	// Explicit says that Force does not read a.
	Explicit bool

	// Tolerance bounds the error of a step in the first row, relative to the largest element that the row has had.
	Tolerance float64

	// OtherRowsTolerance bounds the absolute error of a step in the other rows.
	OtherRowsTolerance float64

	// TimeRounding is the rounding error of the times that Force sees.
	TimeRounding float64
}

// Panel is the solution over one step.
type Panel struct {
	T0, H  float64    // the start of the step, and its length
	rates  []float64  // the diagonal of Λ
	start  kernel.Mat // the state at T0
	powers kernel.Mat // row j is the coefficient of ((t − T0)/H)ʲ in g, flattened by rows
}

// Size returns how many numbers the panel holds.
func (p *Panel) Size() int { return (Nodes + 1) * p.powers.Cols }

// weights returns the weights of Duhamel's integral at the time T0 + s, with a column for each rate λ. Row j < Nodes
// is ∫₀ˢ e^(−λ(s − σ))·(σ/H)ʲ dσ, and the last row is e^(−λs).
func (p *Panel) weights(s float64) kernel.Mat {
	n := len(p.rates)
	w := kernel.New(Nodes+1, n)
	var mu, scale [Nodes]float64
	scale[0] = s
	for j := 1; j < Nodes; j++ {
		scale[j] = scale[j-1] * s / p.H
	}
	for m, rate := range p.rates {
		w.Data[Nodes*n+m] = moments(mu[:], rate*s)
		for j, v := range mu {
			w.Data[j*n+m] = scale[j] * v
		}
	}
	return w
}

// combine sets dst to the flattened state at the time whose weights are w: the decayed start, plus each coefficient
// of g times its weight.
func (p *Panel) combine(dst []float64, w kernel.Mat) {
	n := len(p.rates)
	for r := range p.start.Rows {
		row := dst[r*n:][:n]
		kernel.Mul(row, w.Data[Nodes*n:], p.start.Row(r))
		for j := range Nodes {
			kernel.AddMul(row, w.Data[j*n:], p.powers.Data[j*p.powers.Cols+r*n:])
		}
	}
}

// At returns the solution at a time within the step.
func (p *Panel) At(t float64) kernel.Mat {
	a := kernel.New(p.start.Rows, p.start.Cols)
	p.combine(a.Data, p.weights(t-p.T0))
	return a
}

// A collocation is the workspace of one step.
type collocation struct {
	*System
	panel *Panel
	size  float64 // the largest element that the first row has had

	t    []float64    // the times of the nodes
	w    []kernel.Mat // the weights at each node; for an Explicit system, only at the last
	a, g kernel.Mat   // the state and the force, flattened, with a row for each node
	next []float64    // scratch space for one flattened state
}

// stepBuffers recycles the scratch space of Step.
var stepBuffers = sync.Pool{New: func() any { return new(kernel.Buffer) }}

// Step solves from the state start at t0 over a step of length h, by fixed-point iteration. It returns the solution,
// and its estimated error as a multiple of the tolerance. If the iteration fails, those are nil and +Inf. size is the
// largest element that the first row has had.
func (s *System) Step(start kernel.Mat, t0, h, size float64) (*Panel, float64, error) {
	all := start.Rows * start.Cols
	p := &Panel{T0: t0, H: h, rates: s.Rates, start: start, powers: kernel.New(Nodes, all)}
	buffer := stepBuffers.Get().(*kernel.Buffer)
	defer stepBuffers.Put(buffer)
	scratch := buffer.Zeros(2*Nodes+1, all)
	c := collocation{System: s, panel: p, size: size, t: make([]float64, Nodes), w: make([]kernel.Mat, Nodes)}
	c.a = scratch.RowRange(0, Nodes)
	c.g = scratch.RowRange(Nodes, 2*Nodes)
	c.next = scratch.Row(2 * Nodes)
	c.a.Data, c.g.Data = c.a.Data[:Nodes*all], c.g.Data[:Nodes*all]

	// The first guess at the nodes is the decay of the start, with no force.
	for i := range c.t {
		c.t[i] = t0 + h*cheb.Node(i, Nodes-1)
		if !s.Explicit || i == Nodes-1 {
			c.w[i] = p.weights(c.t[i] - t0)
			p.combine(c.a.Row(i), c.w[i])
		}
	}
	converged, err := c.iterate()
	if err != nil {
		return nil, 0, err
	}
	if !converged {
		return nil, math.Inf(1), nil
	}
	return p, c.truncation(), nil
}

// errorRatio returns the size of a change of the flattened state, as a multiple of the tolerance.
func (c *collocation) errorRatio(change []float64) float64 {
	const tiny = 1e-300 // avoids 0/0 for a solution that is still zero
	n := len(c.Rates)
	errorRatio := kernel.MaxAbs(change[:n]) / (c.Tolerance*c.size + tiny)
	if len(change) > n {
		errorRatio = max(errorRatio, kernel.MaxAbs(change[n:])/c.OtherRowsTolerance)
	}
	return errorRatio
}

// iterate evaluates the force from the state and the state from the force, in turn, until the state stops changing.
func (c *collocation) iterate() (converged bool, err error) {
	const (
		convergedRatio  = 0.3   // a change below this share of the tolerance ends the iteration
		contraction     = 0.7   // if the change shrinks by less than this factor, a shorter step is cheaper
		graceIterations = 2     // the contraction is only tested after this iteration
		maxIterations   = 30    // the step fails after this many
		overflow        = 1e250 // a squared norm of the state above this means that the iteration diverges
	)
	before := math.Inf(1)
	for iteration := 0; ; iteration++ {
		if err := c.Force(c.g, c.a, c.t); err != nil {
			return false, err
		}
		change := c.update()
		switch {
		case !(kernel.Dot(c.next, c.next) < overflow):
			return false, nil
		case c.Explicit || change <= convergedRatio:
			return true, nil
		case iteration > graceIterations && change > contraction*before || iteration == maxIterations:
			return false, nil
		}
		before = change
	}
}

// update interpolates the force, and sets the state at the nodes by Duhamel's integral. It returns the largest change
// of the state, as a multiple of the tolerance.
func (c *collocation) update() (change float64) {
	c.panel.powers.Zero()
	kernel.Gemm(c.panel.powers, 1, toPowers, c.g)
	for i := Nodes - 1; i > 0 && c.w[i].Data != nil; i-- {
		a := c.a.Row(i)
		c.panel.combine(c.next, c.w[i])
		c.size = max(c.size, kernel.MaxAbs(c.next[:len(c.Rates)]))
		kernel.Axpy(a, -1, c.next)
		change = max(change, c.errorRatio(a))
		copy(a, c.next)
	}
	return change
}

// truncation estimates the error of replacing g by a polynomial, as a multiple of the tolerance. It takes the first
// omitted Chebyshev coefficient to be a quarter of the last plus a sixteenth of the one before, less what the
// rounding of the times explains. That error in g acts on a mode for the length of the step or for the mode's
// lifetime 1/|λ|, whichever is shorter.
func (c *collocation) truncation() float64 {
	h, n := c.panel.H, len(c.Rates)
	series := kernel.Product(toChebyshev, c.g)
	slope := series.Row(1)
	before := series.Row(Nodes - 2)
	last := series.Row(Nodes - 1)
	for m, rate := range c.Rates {
		duration := min(h, 1/math.Abs(rate))
		for i := m; i < len(c.next); i += n {
			tail := (math.Abs(last[i])+math.Abs(before[i])/4)/4 - Nodes*c.TimeRounding/h*math.Abs(slope[i])
			c.next[i] = max(tail, 0) * duration
		}
	}
	return c.errorRatio(c.next)
}

// StepFactor returns the factor by which to multiply the length of a step whose error was the given multiple of the
// tolerance. It takes the error to grow as the length to the power Nodes − 1.
func StepFactor(errorRatio float64) float64 {
	const (
		safety = 0.8 // aims below the tolerance, so that few steps are rejected
		least  = 0.3 // the smallest factor
		most   = 2.5 // the largest factor
	)
	return min(max(safety*math.Pow(errorRatio, -1./(Nodes-1)), least), most)
}
