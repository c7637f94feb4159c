// Package expint integrates a′ + Λa = g(a, t), for a diagonal Λ, by exponential
// collocation: g is a polynomial over each step, and Duhamel's integral of it is
// exact. The steps follow g alone, however stiff Λ is.
package expint

import (
	"math"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Nodes is how many times a step samples g.
const Nodes = 8

// moments sets mu[j] = ∫₀¹ e^(−z(1−s))·sʲ ds, and returns e^(−z). By parts,
// z·mu[j] = 1 − j·mu[j−1]. That is stable upward for a large z, and otherwise
// downward from the Taylor series of the last.
func moments(mu []float64, z float64) float64 {
	const large, negligible = 4, 1e-18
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

// reciprocals holds 1/n for every term that the series takes.
var reciprocals = func() (r [64]float64) {
	for n := 1; n < len(r); n++ {
		r[n] = 1 / float64(n)
	}
	return r
}()

// toPowers maps values at the nodes to coefficients of powers, and toChebyshev
// to those of Chebyshev polynomials.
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

// System is an equation for a matrix whose rows each hold one value per mode.
type System struct {
	Rates []float64

	// Force sets g at each of the times t. Row i of g and of a is the whole
	// matrix at t[i].
	Force func(g, a kernel.Mat, t []float64) error

	// Explicit says that Force does not read a.
	Explicit bool

	// Tolerance bounds the error of a step in the first row, relative to the
	// largest that the row has been. Others does so for the rest, absolutely.
	Tolerance, Others float64

	// Grain is the rounding error of the times that Force sees.
	Grain float64
}

// Panel is the solution over one step.
type Panel struct {
	T0, H  float64
	rates  []float64
	start  kernel.Mat
	powers kernel.Mat // of g in (t − T0)/H, one whole matrix to a row
}

// Size returns how many numbers the panel holds.
func (p *Panel) Size() int { return (Nodes + 1) * p.powers.Cols }

// weights returns in row j the integral of power j from T0 to T0 + s, for each
// mode, and in the last row the decay.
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

// combine sets dst to the solution at the time of some weights.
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

// A collocation is the work of one step.
type collocation struct {
	*System
	panel *Panel
	size  float64 // the largest that the first row has been

	t    []float64    // the nodes
	w    []kernel.Mat // the weights of each; empty where Force does not need a
	a, g kernel.Mat   // one whole matrix to a row, for each node
	next []float64
}

var stepBuffers = sync.Pool{New: func() any { return new(kernel.Buffer) }}

// Step solves from start at t0 over h, by fixed-point iteration. It returns the
// error as a multiple of what is allowed, which is +Inf if the iteration fails.
// size is the largest that the first row has been.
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

// excess measures a change of the solution, as a multiple of what is allowed.
func (c *collocation) excess(change []float64) float64 {
	const tiny = 1e-300 // for a solution that is still zero
	n := len(c.Rates)
	excess := kernel.MaxAbs(change[:n]) / (c.Tolerance*c.size + tiny)
	if len(change) > n {
		excess = max(excess, kernel.MaxAbs(change[n:])/c.Others)
	}
	return excess
}

// iterate alternates between the force and the solution until they agree.
func (c *collocation) iterate() (converged bool, err error) {
	const (
		settled       = 0.3 // of the error that is allowed
		contraction   = 0.7 // a slower iteration is better served by a shorter step
		graceful      = 2   // iterations before that is judged
		maxIterations = 30
		overflowing   = 1e250
	)
	before := math.Inf(1)
	for iteration := 0; ; iteration++ {
		if err := c.Force(c.g, c.a, c.t); err != nil {
			return false, err
		}
		change := c.update()
		switch {
		case !(kernel.Dot(c.next, c.next) < overflowing):
			return false, nil
		case c.Explicit || change <= settled:
			return true, nil
		case iteration > graceful && change > contraction*before || iteration == maxIterations:
			return false, nil
		}
		before = change
	}
}

// update sets the solution at the nodes from the force, and returns its change.
func (c *collocation) update() (change float64) {
	c.panel.powers.Zero()
	kernel.Gemm(c.panel.powers, 1, toPowers, c.g)
	for i := Nodes - 1; i > 0 && c.w[i].Data != nil; i-- {
		a := c.a.Row(i)
		c.panel.combine(c.next, c.w[i])
		c.size = max(c.size, kernel.MaxAbs(c.next[:len(c.Rates)]))
		kernel.Axpy(a, -1, c.next)
		change = max(change, c.excess(a))
		copy(a, c.next)
	}
	return change
}

// truncation estimates the error of taking g for a polynomial. The next Chebyshev
// coefficient is put at a quarter of the last, and a sixteenth of the one before.
// What the rounding of the times explains does not count. A mode feels the error
// over the step or over its own lifetime, whichever is shorter.
func (c *collocation) truncation() float64 {
	h, n := c.panel.H, len(c.Rates)
	series := kernel.Product(toChebyshev, c.g)
	slope := series.Row(1)
	before := series.Row(Nodes - 2)
	last := series.Row(Nodes - 1)
	for m, rate := range c.Rates {
		felt := min(h, 1/math.Abs(rate))
		for i := m; i < len(c.next); i += n {
			tail := (math.Abs(last[i])+math.Abs(before[i])/4)/4 - Nodes*c.Grain/h*math.Abs(slope[i])
			c.next[i] = max(tail, 0) * felt
		}
	}
	return c.excess(c.next)
}

// Grow returns the factor by which to change a step that had the given error.
func Grow(excess float64) float64 {
	const safety, least, most = 0.8, 0.3, 2.5
	return min(max(safety*math.Pow(excess, -1./(Nodes-1)), least), most)
}
