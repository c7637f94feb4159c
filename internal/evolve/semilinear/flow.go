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
	stateTolerance      = 1e-7 // the relative error allowed in a time step, far below any noise
	derivativeTolerance = 1e-4 // the error allowed in the derivatives, which only steer the search and size intervals
	leastSteps          = 4    // the fewest time steps over the record

	slopeStep   = 1e-5 // the relative step in u for ∂N/∂u, near the best for a central difference
	blowUpRatio = 1e6  // a solution has blown up once |u| exceeds this many times its typical size

	tiny = 1e-300 // keeps a ratio of zeros from being NaN
)

// Equation is the Galerkin problem for w = u − Offset, in the clock's time τ.
type Equation struct {
	Space    *sources.Space // the modes in which w is expanded
	Rule     sources.Rule   // the full quadrature, which projects on those modes
	Clock    *sources.Clock
	Scale    float64 // multiplies 𝓛
	Reaction func(u float64, x []float64, t float64) float64
	Offset   *sources.Field // the response to the sources; may be nil
	Size     float64        // a typical size of u
}

// Reduction is a DEIM approximation of the projection: the reaction at the Points, times Projector, gives its
// amplitudes.
type Reduction struct {
	Points    []int      // indices of nodes of the full quadrature
	Projector kernel.Mat // points×modes
}

// A sampler holds what it takes to evaluate the reaction at a set of nodes, and to project it.
type sampler struct {
	nodes          kernel.Mat // one to a row
	modes, offsets kernel.Mat // modes×nodes: the values of the modes of w, and of the modes of Offset
	projector      kernel.Mat // nodes×modes
}

// Flow is an Equation ready to integrate. It is immutable.
type Flow struct {
	Equation
	Reduction *Reduction // nil means the full quadrature

	rates         []float64 // the diagonal of Λ, times Scale
	full, reduced *sampler  // at all the nodes, and at the Points; the same if Reduction is nil
	amplitude     float64   // the amplitude at which the first mode has the typical Size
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

// sampler tabulates the modes at the nodes.
func (f *Flow) sampler(nodes, projector kernel.Mat) *sampler {
	s := &sampler{nodes: nodes, modes: f.Space.Modes.Values(nodes), projector: projector}
	if f.Offset != nil {
		s.offsets = f.Offset.Modes.Values(nodes)
	}
	return s
}

// With returns a copy of the flow that uses the reduction r up to the clock's horizon, and the full quadrature after
// that. A nil r means the full quadrature throughout.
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

// reactionValues returns the reaction at the sampler's nodes, with one row for each row of a. The rows of a are
// amplitudes, in an equal group for each τ. The first row of a group is the state, and gives N. Each other row is a
// perturbation δu of that state, and gives (∂N/∂u)·δu.
func (f *Flow) reactionValues(s *sampler, a kernel.Mat, tau []float64) (kernel.Mat, error) {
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
		if err := f.reactionAt(values.Row(n*rows), slopes, s.nodes, tau[n]); err != nil {
			return values, err
		}
		for r := 1; r < rows; r++ {
			change := values.Row(n*rows + r)
			kernel.Mul(change, change, slopes)
		}
	}
	return values, nil
}

// reactionAt overwrites the state u at the nodes with N(u, x, t) divided by the clock's rate, which is the reaction
// per unit of τ. If slopes is not nil, it sets slopes to the derivative of that by u, by central differences.
func (f *Flow) reactionAt(state, slopes []float64, nodes kernel.Mat, tau float64) error {
	t, rate, err := f.Clock.Time(tau)
	if err != nil {
		return err
	}
	for i, u := range state {
		if math.Abs(u) > blowUpRatio*f.Size {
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

// blowUp returns the error for a solution that cannot be followed past time t.
func blowUp(t float64) error {
	return fault.New(fault.ErrConvergence, "the solution blows up, or changes too fast to follow, near time %g; "+
		"check the sign, size and smoothness of Reaction", t)
}

// force sets the g of a′ + Λa = g at each τ: the projected reaction plus any coupling of the modes, for the state and
// for each of its derivatives.
func (f *Flow) force(g, a kernel.Mat, tau []float64) error {
	n := len(f.rates)
	g = kernel.Wrap(g.Data, len(g.Data)/n, n)
	a = kernel.Wrap(a.Data, len(a.Data)/n, n)
	s := f.reduced
	if tau[1] > f.Clock.Horizon { // the step lies past the record; its first node may be on the end
		s = f.full
	}
	values, err := f.reactionValues(s, a, tau)
	if err != nil {
		return err
	}
	g.Zero()
	kernel.Gemm(g, 1, values, s.projector)
	f.Space.AddCoupling(g, f.Scale, a)
	return nil
}

// Run returns the solution from the initial amplitudes alpha. In its Trajectory, the first row is the state, and the
// next k rows are the derivatives of the state by the first k initial amplitudes. It is computed as far as it is
// read.
func (f *Flow) Run(alpha []float64, k int) *sources.Field {
	start := kernel.New(1+k, len(f.rates))
	copy(start.Row(0), alpha)
	for j := range k {
		start.Set(1+j, j, 1)
	}
	trajectory := &expint.Trajectory{
		System: expint.System{
			Rates:              f.rates,
			Force:              f.force,
			Tolerance:          stateTolerance,
			OtherRowsTolerance: derivativeTolerance,
			TimeRounding:       f.Clock.TimeRounding(),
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

// Tail returns the largest norm of the last quarter of a run's amplitudes up to the horizon, over the largest norm of
// all its amplitudes. It is small if the Galerkin system has enough modes.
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
