package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// With the adjoint r at a frame, its variance N, and the filtered covariance P and the smoothed state x at the frame
// before, the deviance has these derivatives by the covariance Q and the matrix T of the transition between them:
//
//	∂/∂Q = N − rᵀr/σ²,   ∂/∂T = 2(PTN − xᵀr/σ²).
//
// The first also holds for P₀, with the adjoint at the origin.

// A gradient holds the derivatives of the deviance by the numbers of one transition. It sums the frames that share that.
type gradient struct {
	modes                 []modeStep // with added for the whole of Q, and its af for both of those elements
	driftFade, driftShare float64
}

// A differentiation is the state of the pass backward.
type differentiation struct {
	*scorer
	layout
	n      kernel.Mat
	shared []*gradient // for each frame
	drift  kernel.Mat  // the derivatives by Local.Drift

	block kernel.Buffer
}

// differentiate sets the Changes of a score that are not Whole.
func (s *scorer) differentiate(ctx context.Context, variants []*variant, score *Score) error {
	l := s.layout()
	d := &differentiation{scorer: s, layout: l, n: kernel.New(l.width, l.width), shared: make([]*gradient, len(s.steps))}
	d.drift = kernel.New(s.Local.Drift.Rows, s.Local.Drift.Cols)
	var space workspace
	err := s.eachStep(ctx, backward, func(frame int, st *step) {
		st.gain.smoothVariance(d.n, &space)
		d.addFrame(frame, st)
		st.transition.retrodict(d.n)
	})
	if err != nil {
		return err
	}
	origin := d.byCovariance(-1, 0, l.width)
	d.drift.Add(origin.Slice(l.drift, l.constant, l.drift, l.constant))
	for i, v := range variants {
		if !score.Whole[i] {
			score.Changes[i] = d.changeOfSteps(v) + d.changeOfOrigin(v, origin) + d.changeOfValues(v)
		}
	}
	return nil
}

// byCovariance returns a block on the diagonal of ∂/∂Q at a frame. It is valid until the next call.
func (d *differentiation) byCovariance(frame, lo, hi int) kernel.Mat {
	r := d.adjoints.Row(frame + 1)[lo:hi]
	block := copyTo(&d.block, d.n.Slice(lo, hi, lo, hi))
	for i, v := range r {
		kernel.Axpy(block.Row(i), -d.precision*v, r)
	}
	return block
}

// addFrame adds the derivatives at a frame to the gradient of its transition.
func (d *differentiation) addFrame(frame int, st *step) {
	if frame+1 < len(d.steps) && d.steps[frame] == d.steps[frame+1] {
		d.shared[frame] = d.shared[frame+1]
	} else {
		d.shared[frame] = &gradient{modes: make([]modeStep, d.modes)}
	}
	g, r, x := d.shared[frame], d.adjoints.Row(frame+1), d.states.Row(frame)
	pt := st.before.p // which no other pass reads
	st.transition.forward(pt)
	byT := func(from, to int) float64 {
		return 2 * (kernel.Dot(pt.Row(from), d.n.Row(to)) - d.precision*x[from]*r[to])
	}
	byQ := func(i, j int) float64 { return d.n.At(i, j) - d.precision*r[i]*r[j] }
	for a := range g.modes {
		m, f := &g.modes[a], d.forcing+a
		m.decay += byT(a, a)
		m.added.aa += byQ(a, a)
		if d.hasMemory() {
			m.response += byT(f, a)
			m.fade += byT(f, f)
			m.added.af += 2 * byQ(a, f)
			m.added.ff += byQ(f, f)
		}
	}
	for i := d.layout.drift; i < d.constant; i++ {
		g.driftFade += byT(i, i)
	}
	block := d.byCovariance(frame, d.layout.drift, d.constant)
	g.driftShare += kernel.Dot(block.Data, d.Local.Drift.Data)
	kernel.Axpy(d.drift.Data, st.transition.driftShare, block.Data)
}

// changeOfSteps returns the change of the deviance that the transitions of a variant make.
func (d *differentiation) changeOfSteps(v *variant) (change float64) {
	for frame, g := range d.shared {
		if frame > 0 && g == d.shared[frame-1] {
			continue
		}
		from, to := d.steps[frame], v.steps[frame]
		change += g.driftFade*(to.driftFade-from.driftFade) + g.driftShare*(to.driftShare-from.driftShare)
		for k, m := range g.modes {
			a, b := from.each[k], to.each[k]
			q := pair{}.plus(v.Forcing[k], b.added).plus(-d.Forcing[k], a.added)
			change += m.decay*(b.decay-a.decay) + m.response*(b.response-a.response) + m.fade*(b.fade-a.fade) +
				m.added.aa*q.aa + m.added.af*q.af + m.added.ff*q.ff
		}
	}
	return change + dotChange(d.drift, d.Local.Drift, v.Local.Drift)
}

// changeOfOrigin returns the change that the rest of P₀ makes, given the derivatives by P₀.
func (d *differentiation) changeOfOrigin(v *variant, origin kernel.Mat) (change float64) {
	own, ownPairs := d.priorVariances(), d.originPairs()
	for i, variance := range v.priorVariances() {
		change += origin.At(i, i) * (variance - own[i])
	}
	for a, c := range v.originPairs() {
		c = c.plus(-1, ownPairs[a])
		change += origin.At(a, a) * c.aa
		if f := d.forcing + a; d.hasMemory() {
			change += 2*origin.At(a, f)*c.af + origin.At(f, f)*c.ff
		}
	}
	return change + dotChange(origin.Slice(d.constant, d.width, d.constant, d.width), d.Local.Constant, v.Local.Constant)
}

// changeOfValues returns the change that the values of a variant make. The coefficients are at their best, so they
// can be held.
func (d *differentiation) changeOfValues(v *variant) (change float64) {
	for i, frame := range v.Frames {
		own, noise := d.Frames[i].Values, d.of(d.noise, i)
		if slices.Equal(own.Data, frame.Values.Data) {
			continue
		}
		for row, weight := range d.weights {
			change += 2 * weight * dotChange(noise, own.RowRange(row, row+1), frame.Values.RowRange(row, row+1))
		}
	}
	return d.precision * (change + restSquares(v.Rest, d.weights) - restSquares(d.Rest, d.weights))
}

// dotChange returns the sum of the elements of derivatives∘(to − from).
func dotChange(derivatives, from, to kernel.Mat) (sum float64) {
	for i := range from.Rows {
		a, b := from.Row(i), to.Row(i)
		for j, derivative := range derivatives.Row(i) {
			sum += derivative * (b[j] - a[j])
		}
	}
	return sum
}
