// Package semilinear solves u′ + 𝓛u = N(u, x, t) by Galerkin's method in the modes
// of 𝓛, and descends toward the initial state that fits some readings. Package
// evolve holds its [Flow], and package fit steers its [Search].
package semilinear

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

const (
	stateTolerance      = 1e-7 // of a time step, far below any noise
	derivativeTolerance = 1e-4 // the derivatives only steer the search and size the intervals
	leastSteps          = 4    // over the record

	slopeStep = 1e-5 // relative, near the best for a central difference
	blownUp   = 1e6  // times the typical size

	tiny = 1e-300 // keeps a ratio of zeros from being NaN
)

// Equation is the problem for w = u − Offset, by the clock's time.
type Equation struct {
	Space    *sources.Space
	Rule     sources.Rule
	Clock    *sources.Clock
	Scale    float64 // multiplies 𝓛
	Reaction func(u float64, x []float64, t float64) float64
	Offset   *sources.Field // the response to the sources; may be nil
	Size     float64        // a typical size of u
}

// Reduction says where to evaluate the reaction, and how to project it.
type Reduction struct {
	Points    []int      // quadrature nodes
	Projector kernel.Mat // points×modes
}

// A sampler evaluates the reaction at some of the nodes.
type sampler struct {
	nodes          kernel.Mat
	modes, offsets kernel.Mat // at the nodes, a function to a row
	projector      kernel.Mat
}

// Flow is an Equation ready to integrate. It is immutable.
type Flow struct {
	Equation
	Reduction *Reduction // nil means the full quadrature

	rates         []float64
	full, reduced *sampler
	amplitude     float64 // that of a mode of the typical size
}

// NewFlow returns the flow with the full quadrature.
func NewFlow(e Equation) *Flow {
	modes := e.Space.Modes
	f := &Flow{Equation: e, rates: floats.ScaleTo(make([]float64, modes.Len()), e.Scale, modes.Rates)}
	f.full = f.sampler(e.Rule.Nodes, e.Rule.Weights)
	f.reduced = f.full
	f.amplitude = e.Size / floats.Norm(f.full.modes.Row(0), math.Inf(1))
	return f
}

func (f *Flow) sampler(nodes, projector kernel.Mat) *sampler {
	s := &sampler{nodes: nodes, modes: f.Space.Modes.Values(nodes), projector: projector}
	if f.Offset != nil {
		s.offsets = f.Offset.Modes.Values(nodes)
	}
	return s
}

// With returns the flow with a reduction, which holds up to the clock's horizon.
func (f *Flow) With(r *Reduction) *Flow {
	g := *f
	g.Reduction = r
	g.reduced = f.full
	if r != nil {
		nodes := kernel.New(len(r.Points), f.Rule.Nodes.Cols)
		for n, i := range r.Points {
			copy(nodes.Row(n), f.Rule.Nodes.Row(i))
		}
		g.reduced = f.sampler(nodes, r.Projector)
	}
	return &g
}

// Points returns the number of nodes at which the reaction is evaluated.
func (f *Flow) Points() int { return f.reduced.nodes.Rows }

// react returns the reaction at the sampler's nodes. a has the same number of rows
// for each time: the state, and then changes of it, for which it returns the
// change of the reaction.
func (f *Flow) react(s *sampler, a kernel.Mat, tau []float64) (kernel.Mat, error) {
	values, rows := kernel.Product(a, s.modes), a.Rows/len(tau)
	if f.Offset != nil {
		amplitudes, err := f.Offset.Amplitudes(context.Background(), tau)
		if err != nil {
			return values, err
		}
		states := values // the first row of each time
		states.Rows = len(tau)
		states.RowStep *= rows
		kernel.Gemm(states, 1, amplitudes, s.offsets)
	}
	var slopes []float64
	if rows > 1 {
		slopes = make([]float64, s.nodes.Rows)
	}
	for n := range tau {
		if err := f.reactOnce(values.Row(n*rows), slopes, s.nodes, tau[n]); err != nil {
			return values, err
		}
		for r := 1; r < rows; r++ {
			change := values.Row(n*rows + r)
			kernel.Mul(change, change, slopes)
		}
	}
	return values, nil
}

// reactOnce replaces the state at the nodes by its reaction, per unit of τ. It
// sets slopes, unless that is nil, to ∂N/∂u.
func (f *Flow) reactOnce(state, slopes []float64, nodes kernel.Mat, tau float64) error {
	t, rate, err := f.Clock.Time(tau)
	if err != nil {
		return err
	}
	for i, u := range state {
		if math.Abs(u) > blownUp*f.Size {
			return blowUp(t)
		}
		x, slope := nodes.Row(i), 0.0
		state[i] = f.Reaction(u, x, t) / rate
		if slopes != nil {
			h := slopeStep * (math.Abs(u) + f.Size)
			slope = (f.Reaction(u+h, x, t) - f.Reaction(u-h, x, t)) / (2 * h * rate)
			slopes[i] = slope
		}
		if !fault.Finite(state[i], slope) {
			return fault.New(fault.ErrNotFinite, "Reaction is not finite at or near u = %g, x = %v, t = %g; "+
				"define it for every u, since a fit may overshoot", u, x, t)
		}
	}
	return nil
}

func blowUp(t float64) error {
	return fault.New(fault.ErrConvergence, "the solution blows up, or changes too fast to follow, near time %g; "+
		"check the sign, size and smoothness of Reaction", t)
}

// force sets the g of a′ + Λa = g.
func (f *Flow) force(g, a kernel.Mat, tau []float64) error {
	n := len(f.rates)
	g = kernel.Wrap(g.Data, len(g.Data)/n, n)
	a = kernel.Wrap(a.Data, len(a.Data)/n, n)
	s := f.reduced
	if tau[1] > f.Clock.Horizon { // the step lies past the record; its first node may be on the end
		s = f.full
	}
	values, err := f.react(s, a, tau)
	if err != nil {
		return err
	}
	g.Zero()
	kernel.Gemm(g, 1, values, s.projector)
	f.Space.AddSpin(g, f.Scale, a)
	return nil
}

// Run returns the solution from the initial amplitudes alpha. Its first row is
// the state, and the next k are the derivatives of that by the first k amplitudes.
// It is computed as far as it is read.
func (f *Flow) Run(alpha []float64, k int) *sources.Field {
	start := kernel.New(1+k, len(f.rates))
	copy(start.Row(0), alpha)
	for j := range k {
		start.Set(1+j, j, 1)
	}
	trajectory := &expint.Trajectory{
		System: expint.System{
			Rates:     f.rates,
			Force:     f.force,
			Tolerance: stateTolerance,
			Others:    derivativeTolerance,
			Grain:     f.Clock.Grain(),
		},
		Start:   start,
		Horizon: f.Clock.Horizon,
		Steps:   leastSteps,
		Stops:   f.Clock.Stops,
		Size:    f.amplitude,
		Stuck: func(tau float64) error {
			t, _, _ := f.Clock.Time(tau) // the steps have got this far, so the clock has too
			return blowUp(t)
		},
	}
	return &sources.Field{Modes: f.Space.Modes, Trajectory: trajectory}
}

// Tangent returns the derivatives of the solution from alpha by its first k
// amplitudes, as modes with their own evolution.
func (f *Flow) Tangent(ctx context.Context, alpha []float64, k int) *modal.Modes {
	run := f.Run(alpha, k)
	m := f.Space.Modes.Pick(indices.Range(k))
	m.Evolve = func(elapsed float64) (*modal.Modes, error) {
		state, err := run.Trajectory.At(ctx, elapsed/f.Scale)
		if err != nil {
			return nil, err
		}
		eval := func(dst, x kernel.Mat) {
			dst.Zero()
			kernel.Gemm(dst, 1, state.RowRange(1, 1+dst.Rows), f.Space.Modes.Values(x))
		}
		return &modal.Modes{Dim: m.Dim, Rates: m.Rates, Eval: eval}, nil
	}
	return m
}

// Tail returns the largest share of a run, up to the horizon, that lies in the
// last quarter of the modes.
func (f *Flow) Tail(ctx context.Context, run *sources.Field) (float64, error) {
	a, err := run.Amplitudes(ctx, checkTimes(f.Clock.Horizon))
	if err != nil {
		return 0, err
	}
	tail, whole := 0.0, tiny
	for i := range a.Rows {
		tail = max(tail, floats.Norm(a.Row(i)[a.Cols*3/4:], 2))
		whole = max(whole, floats.Norm(a.Row(i), 2))
	}
	return tail / whole, nil
}
