package kalman

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// diagonalEngine is the engine for a Separable system and a Uniform record. The modes then stay independent, so it runs
// a scalar or 2×2 Kalman filter for each, and a frame takes time linear in the modes. A Dynamics.Step may rotate modes
// into each other: those have equal variances, which a rotation leaves as they are.
type diagonalEngine struct {
	diagonalState            // after the last frame
	sums          *lsq.Stats // the cross products of the terms' whitened innovations
	logDet        float64    // Σ log det F
}

// A diagonalState is the mean and the covariance of the state in a diagonalEngine. The smoother uses the same type for
// the adjoint, with r in place of x and N in place of P.
type diagonalState struct {
	frames int         // how many frames have been taken in
	p      []modeBlock // the diagonal blocks of P, one for each mode

	// x holds the filtered mean for each term, as in filterState. The term of a mode's initial amplitude touches no other
	// mode, so all those terms share one row, and so do the terms of the static amplitudes. Those two rows leave out any
	// rotation.
	x kernel.Mat
}

// The rows of diagonalState.x.
const (
	initialRow = iota // the terms of the initial amplitudes
	staticRow         // the terms of the static amplitudes
	valueRows         // the first of the rows for the covariates and the readings
)

func (m diagonalState) clone() diagonalState {
	return diagonalState{m.frames, slices.Clone(m.p), m.x.Clone()}
}

// values returns the rows of x for the covariates and the readings.
func (m diagonalState) values() kernel.Mat { return m.x.RowRange(valueRows, m.x.Rows) }

// newDiagonalState returns a state of zeros.
func (s *System) newDiagonalState() diagonalState {
	return diagonalState{p: make([]modeBlock, s.Modes()), x: kernel.New(valueRows+s.Covariates+1, s.layout().width)}
}

// diagonalOrigin returns the state before any frame. The initial amplitudes start at −1, as filterState explains.
func (s *System) diagonalOrigin() diagonalState {
	m := s.newDiagonalState()
	floats.AddConst(-1, m.x.Row(initialRow)[:s.Modes()])
	m.p = s.originBlocks()
	return m
}

// newDiagonalEngine returns the engine of a filter before any frame.
func newDiagonalEngine(f *Filter) *diagonalEngine {
	band := 1 // of the Gram matrix: a mode's initial column overlaps only its own static column
	if f.Columns.Width() <= f.Modes() {
		band = 0
	}
	return &diagonalEngine{diagonalState: f.diagonalOrigin(), sums: lsq.NewStats(f.Columns.Width(), band, f.Covariates+1)}
}

// move applies a transition to x, where apply is its predictState or its stepBackAdjoint. Under a Step, the two rows
// that leave out the rotation are spared: the initial amplitudes only decay, and there are no static ones.
func (m diagonalState) move(t *transition, apply func(kernel.Mat)) {
	if t.Step == nil {
		apply(m.x)
		return
	}
	apply(m.values())
	for k, step := range t.perMode {
		m.x.Row(initialRow)[k] *= step.decay
	}
}

// predict is the prediction step: x ← xT, and P ← TᵀPT + Q.
func (m diagonalState) predict(t *transition) {
	for k, step := range t.perMode {
		m.p[k] = step.predict(m.p[k]).plus(t.Forcing[k], step.q)
	}
	m.move(t, t.predictState)
}

// inverseRotation returns the map that undoes the rotation of the modes from the origin to time t, but not their decay.
// It has zeros for the modes that have died out.
func (s *System) inverseRotation(t float64) (Map, error) {
	if s.Step == nil || t == 0 {
		return Decay(s.Rates, 0), nil
	}
	// The step is a decay times a rotation, so its transpose with the decay divided out is the inverse rotation.
	step, err := s.Step(t)
	if err != nil {
		return step, err
	}
	growth := Decay(s.Rates, t).Diagonal
	for k, decay := range growth {
		if decay > 0 {
			growth[k] = 1 / decay
		}
	}
	return step.T().thenScaled(growth), nil
}

// A diagonalGain is the gain of a frame with Ψ = scale·I, for which F and L are diagonal.
type diagonalGain struct {
	scale  float64
	whiten []float64 // the diagonal of L⁻¹
	w      []float64 // the elements of W = L⁻¹ZP for each mode's amplitude, and then for any forcing
}

func (s *System) newDiagonalGain() *diagonalGain {
	return &diagonalGain{whiten: make([]float64, s.Modes()), w: make([]float64, s.layout().width)}
}

// compute sets the gain from a design and the predicted covariance p. For each mode, F = 1 + scale²·p.aa.
func (g *diagonalGain) compute(design *Design, p []modeBlock) {
	g.scale = design.Scale
	for k, variance := range p {
		g.whiten[k] = 1 / math.Sqrt(1+g.scale*g.scale*variance.aa)
		g.w[k] = g.scale * g.whiten[k] * variance.aa
	}
	for k := range g.w[len(p):] {
		g.w[len(p)+k] = g.scale * g.whiten[k] * p[k].af
	}
}

// innovate implements gain: e = (y − xZᵀ)L⁻ᵀ.
func (g *diagonalGain) innovate(e, values, x kernel.Mat) {
	for i := range e.Rows {
		kernel.Axpy(values.Row(i), -g.scale, x.Row(i))
		kernel.Mul(e.Row(i), values.Row(i), g.whiten)
	}
}

// updateState implements gain: x ← x + eW.
func (g *diagonalGain) updateState(x, e kernel.Mat) {
	for i := range x.Rows {
		for block := 0; block < x.Cols; block += e.Cols {
			kernel.AddMul(x.Row(i)[block:][:e.Cols], e.Row(i), g.w[block:])
		}
	}
}

// smoothAdjoint implements gain: u = (e − rWᵀ)L⁻¹, and r ← r + uZ.
func (g *diagonalGain) smoothAdjoint(r, e kernel.Mat) {
	for i := range r.Rows {
		adjoint, u := r.Row(i), e.Row(i)
		for j, v := range adjoint {
			u[j%len(u)] -= v * g.w[j]
		}
		kernel.Mul(u, u, g.whiten)
		kernel.Axpy(adjoint[:len(u)], g.scale, u)
	}
}

// update is the update step for a frame. It returns the whitened innovations e, with a row for each row of x.
func (m *diagonalState) update(frame Frame, g *diagonalGain) kernel.Mat {
	const nothing = 1e-100 // keeps what is left of an initial amplitude clear of the slow subnormal numbers
	// The values of the terms are 0 for the initial amplitudes, Ψ for the static ones, and then the frame's own.
	e := kernel.New(m.x.Rows, len(m.p))
	floats.AddConst(g.scale, e.Row(staticRow))
	e.RowRange(valueRows, e.Rows).Copy(frame.Values)
	g.innovate(e, e, m.x)
	g.updateState(m.x, e)
	for j, left := range m.x.Row(initialRow) {
		if math.Abs(left) < nothing {
			m.x.Row(initialRow)[j] = 0
		}
	}
	// P ← P − WᵀW, in a form that cannot make a variance negative. The factor left is 1/F.
	for k, whiten := range g.whiten {
		p, left := &m.p[k], whiten*whiten
		p.aa, p.af, p.ff = p.aa*left, p.af*left, max(p.ff-p.af*p.af*g.scale*g.scale*left, 0)
	}
	m.frames++
	return e
}

// extend implements engine. It is the filter's loop: at each new frame, predict, compute the gain, and update.
func (d diagonalEngine) extend(ctx context.Context, f *Filter) (_ engine, err error) {
	d.diagonalState = d.clone()
	d.sums = &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}
	var t *transition
	g := f.newDiagonalGain()
	for _, frame := range f.Frames[d.frames:] {
		if t, err = f.transition(t, frame.Time-f.time(d.frames-1)); cmp.Or(err, ctx.Err()) != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		d.predict(t)
		g.compute(frame.Design, d.p)
		d.logDet -= 2 * logProduct(g.whiten)
		if err := d.accumulate(f, frame.Time, d.update(frame, g)); err != nil {
			return nil, err
		}
	}
	if !fault.Finite(d.logDet) {
		return nil, errOverflow
	}
	return &d, nil
}

// logProduct returns the sum of the logs of factors between about 1e-30 and 1, with one call of math.Log for several.
func logProduct(factors []float64) (sum float64) {
	const perLog = 8 // factors, whose product cannot underflow
	for chunk := range slices.Chunk(factors, perLog) {
		sum += math.Log(floats.Prod(chunk))
	}
	return sum
}

// rowOf returns the row of diagonalState.x that holds the term of column j.
func (s *System) rowOf(j int) int {
	if s.Columns.Static[j] {
		return staticRow
	}
	return initialRow
}

// accumulate adds to the sums the cross products of the whitened innovations e of the frame at time t.
func (d *diagonalEngine) accumulate(f *Filter, t float64, e kernel.Mat) error {
	values := e.RowRange(valueRows, e.Rows)
	// Centre the readings.
	for j := 0; f.Centre != nil && j < f.Columns.Count(1); j++ {
		values.Row(f.Covariates)[0] -= f.Centre[j] * e.At(f.rowOf(j), 0)
	}
	f.multiply(d.sums.Values, 1, values, values.T(), full)
	// The rows of the amplitudes leave out the rotation, so take it out of the values too before crossing the two.
	if f.Step != nil {
		inverse, err := f.inverseRotation(t)
		if err != nil {
			return err
		}
		inverse.Apply(values)
	}
	// The innovation of column j is zero but in its own mode.
	for j, mode := range f.Columns.Mode {
		own := e.At(f.rowOf(j), mode)
		_, row := d.sums.Gram.Row(j)
		if row[len(row)-1] += own * own; f.Columns.Static[j] {
			row[0] += own * e.At(initialRow, mode)
		}
		for v := range values.Rows {
			d.sums.Cross.Data[v*d.sums.Cross.RowStep+j] += own * values.At(v, mode)
		}
	}
	return nil
}

// whitened implements engine.
func (d *diagonalEngine) whitened(*Filter) (*lsq.Stats, float64) {
	return &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}, d.logDet
}

// segments implements engine. The whole record is one segment, since its gains are small.
func (d *diagonalEngine) segments() []int { return []int{0, d.frames} }

// stateAt implements engine. It combines the states of the terms into that of the residual y − βXᵀ. The record is one
// segment, so the state is either at the origin or after the last frame.
func (d *diagonalEngine) stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error) {
	known := d.diagonalState
	if segment == 0 {
		known = f.diagonalOrigin()
	}
	inverse, err := f.inverseRotation(f.time(known.frames - 1))
	if err != nil {
		return kernel.Mat{}, err
	}
	initial, static := f.split(asRow(coef))
	inverse.T().Apply(initial)
	x := f.product(asRow(residualWeights(coef[f.Columns.Width():])), known.values())
	for j := range x.Data {
		mode := j % f.Modes()
		x.Data[j] -= initial.Data[mode]*known.x.At(initialRow, j) + static.Data[mode]*known.x.At(staticRow, j)
	}
	return x, nil
}

// A diagonalFrameResult is what the filter computed at one frame, which the smoother needs.
type diagonalFrameResult struct {
	before      diagonalState // filtered, at the frame before
	transition  *transition   // from the frame before
	gain        *diagonalGain
	innovations kernel.Mat // e, with a row for each row of x
}

// replay filters the record again from the origin, and visits the result of each frame.
func (d *diagonalEngine) replay(ctx context.Context, f *Filter, visit func(diagonalFrameResult)) (err error) {
	var t *transition
	m := f.diagonalOrigin()
	for i, frame := range f.Frames {
		if t, err = f.transition(t, frame.Time-f.time(i-1)); cmp.Or(err, ctx.Err()) != nil {
			return cmp.Or(err, ctx.Err())
		}
		before, g := m.clone(), f.newDiagonalGain()
		m.predict(t)
		g.compute(frame.Design, m.p)
		visit(diagonalFrameResult{before, t, g, m.update(frame, g)})
	}
	return nil
}

// gains implements engine.
func (d *diagonalEngine) gains(f *Filter) gainReplay {
	return func(ctx context.Context, _ int) (gains []gain, transitions []*transition, err error) {
		err = d.replay(ctx, f, func(st diagonalFrameResult) {
			gains, transitions = append(gains, st.gain), append(transitions, st.transition)
		})
		return gains, transitions, err
	}
}
