package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// This file finds the gradient of the deviance from the smoother's output. With the adjoint r at a frame, its variance
// N, and the filtered covariance P and the smoothed state x at the frame before, the derivatives by the covariance Q
// and the matrix T of the transition between the two frames are
//
//	∂/∂Q = N − rᵀr/σ²,   ∂/∂T = 2(PTN − xᵀr/σ²).
//
// The first also holds for P₀, with the adjoint at the origin.

// A transitionGradient holds the derivatives of the deviance by the elements of one transition, summed over the
// successive frames that share that transition.
type transitionGradient struct {
	// Each field holds the derivative by the field of that name, but q is by the mode's block of Q with the strength of
	// the forcing included, and q.af counts both elements off the diagonal.
	modes                  []modeTransition
	driftDecay, driftShare float64
}

// A gradientPass is the backward pass that accumulates the derivatives.
type gradientPass struct {
	*scorer
	layout
	n      kernel.Mat            // N, the variance of the adjoint
	shared []*transitionGradient // for each frame, the gradient of the transition to it
	drift  kernel.Mat            // the derivatives by Local.Drift

	block kernel.Buffer // the memory of byCovariance
}

// differentiate sets the Changes of a score that are not Differenced. Each is the gradient times the change in every
// element of T, Q, P₀ and the values.
func (s *scorer) differentiate(ctx context.Context, perturbations []*perturbation, score *Score) error {
	l := s.layout()
	d := &gradientPass{scorer: s, layout: l, n: kernel.New(l.width, l.width)}
	d.shared = make([]*transitionGradient, len(s.transitions))
	d.drift = kernel.New(s.Local.Drift.Rows, s.Local.Drift.Cols)
	var space workspace
	err := s.eachFrame(ctx, backward, func(frame int, st *frameResult) {
		st.gain.smoothVariance(d.n, &space)
		d.addFrame(frame, st)
		st.transition.stepBackVariance(d.n)
	})
	if err != nil {
		return err
	}
	origin := d.byCovariance(-1, 0, l.width)
	d.drift.Add(origin.Slice(l.drift, l.constant, l.drift, l.constant))
	for i, v := range perturbations {
		if !score.Differenced[i] {
			score.Changes[i] = d.changeOfTransitions(v) + d.changeOfOrigin(v, origin) + d.changeOfValues(v)
		}
	}
	return nil
}

// byCovariance returns the rows and columns [lo, hi) of ∂/∂Q at a frame, or of ∂/∂P₀ for frame −1. The result is valid
// until the next call.
func (d *gradientPass) byCovariance(frame, lo, hi int) kernel.Mat {
	r := d.adjoints.Row(frame + 1)[lo:hi]
	block := copyTo(&d.block, d.n.Slice(lo, hi, lo, hi))
	for i, v := range r {
		kernel.Axpy(block.Row(i), -d.precision*v, r)
	}
	return block
}

// addFrame adds the derivatives at a frame to the gradient of its transition.
func (d *gradientPass) addFrame(frame int, st *frameResult) {
	if frame+1 < len(d.transitions) && d.transitions[frame] == d.transitions[frame+1] {
		d.shared[frame] = d.shared[frame+1]
	} else {
		d.shared[frame] = &transitionGradient{modes: make([]modeTransition, d.modes)}
	}
	g, r, x := d.shared[frame], d.adjoints.Row(frame+1), d.states.Row(frame)
	pt := st.before.p // becomes PT in place, since no other pass reads it
	st.transition.predictState(pt)
	byT := func(from, to int) float64 {
		return 2 * (kernel.Dot(pt.Row(from), d.n.Row(to)) - d.precision*x[from]*r[to])
	}
	byQ := func(i, j int) float64 { return d.n.At(i, j) - d.precision*r[i]*r[j] }
	for a := range g.modes {
		m, f := &g.modes[a], d.forcing+a
		m.decay += byT(a, a)
		m.q.aa += byQ(a, a)
		if d.hasMemory() {
			m.response += byT(f, a)
			m.forcingDecay += byT(f, f)
			m.q.af += 2 * byQ(a, f)
			m.q.ff += byQ(f, f)
		}
	}
	for i := d.layout.drift; i < d.constant; i++ {
		g.driftDecay += byT(i, i)
	}
	block := d.byCovariance(frame, d.layout.drift, d.constant)
	g.driftShare += kernel.Dot(block.Data, d.Local.Drift.Data)
	kernel.Axpy(d.drift.Data, st.transition.driftShare, block.Data)
}

// changeOfTransitions returns the change of the deviance that is due to a perturbation's T and Q, and to its
// Local.Drift, which is in P₀ too.
func (d *gradientPass) changeOfTransitions(v *perturbation) (change float64) {
	for frame, g := range d.shared {
		if frame > 0 && g == d.shared[frame-1] {
			continue
		}
		from, to := d.transitions[frame], v.transitions[frame]
		change += g.driftDecay*(to.driftDecay-from.driftDecay) + g.driftShare*(to.driftShare-from.driftShare)
		for k, m := range g.modes {
			a, b := from.perMode[k], to.perMode[k]
			q := modeBlock{}.plus(v.Forcing[k], b.q).plus(-d.Forcing[k], a.q)
			change += m.decay*(b.decay-a.decay) + m.response*(b.response-a.response) +
				m.forcingDecay*(b.forcingDecay-a.forcingDecay) + m.q.aa*q.aa + m.q.af*q.af + m.q.ff*q.ff
		}
	}
	return change + dotChange(d.drift, d.Local.Drift, v.Local.Drift)
}

// changeOfOrigin returns the change of the deviance that is due to a perturbation's P₀, but for the drifts. The matrix
// origin is ∂/∂P₀.
func (d *gradientPass) changeOfOrigin(v *perturbation, origin kernel.Mat) (change float64) {
	own, ownBlocks := d.priorVariances(), d.originBlocks()
	for i, variance := range v.priorVariances() {
		change += origin.At(i, i) * (variance - own[i])
	}
	for a, c := range v.originBlocks() {
		c = c.plus(-1, ownBlocks[a])
		change += origin.At(a, a) * c.aa
		if f := d.forcing + a; d.hasMemory() {
			change += 2*origin.At(a, f)*c.af + origin.At(f, f)*c.ff
		}
	}
	return change + dotChange(origin.Slice(d.constant, d.width, d.constant, d.width), d.Local.Constant, v.Local.Constant)
}

// changeOfValues returns the change of the deviance that is due to a perturbation's covariates and readings:
// 2u·Δ(y − βXᵀ)/σ², plus the change in Rest. β minimizes the deviance, so to first order it can be held.
func (d *gradientPass) changeOfValues(v *perturbation) (change float64) {
	for i, frame := range v.Frames {
		own, noise := d.Frames[i].Values, d.frameColumns(d.noise, i)
		if slices.Equal(own.Data, frame.Values.Data) {
			continue
		}
		for row, weight := range d.weights {
			change += 2 * weight * dotChange(noise, own.RowRange(row, row+1), frame.Values.RowRange(row, row+1))
		}
	}
	return d.precision * (change + restSquares(v.Rest, d.weights) - restSquares(d.Rest, d.weights))
}

// dotChange returns Σᵢⱼ derivativesᵢⱼ·(toᵢⱼ − fromᵢⱼ).
func dotChange(derivatives, from, to kernel.Mat) (sum float64) {
	for i := range from.Rows {
		a, b := from.Row(i), to.Row(i)
		for j, derivative := range derivatives.Row(i) {
			sum += derivative * (b[j] - a[j])
		}
	}
	return sum
}
