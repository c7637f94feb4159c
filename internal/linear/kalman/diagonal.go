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

// diagonal is the engine for frames that see each mode alone and alike, in O(K) for each.
// Modes that turn into each other have the same variance, which a turn leaves as it is.
type diagonal struct {
	modewise
	sums   *lsq.Stats
	logDet float64
}

// A modewise is what that engine knows after some frames. It also serves as its adjoint, with N in place of P.
type modewise struct {
	frames int
	p      []pair

	// x is as in filtered. The initial amplitude of a mode touches no other mode, and nor does its static one, so one row
	// holds each of those sets. Those two rows leave out any turn.
	x kernel.Mat
}

// The rows of modewise.x.
const (
	initialRow = iota
	staticRow
	valueRows // the first of the covariates and U
)

func (m modewise) clone() modewise { return modewise{m.frames, slices.Clone(m.p), m.x.Clone()} }

func (m modewise) values() kernel.Mat { return m.x.RowRange(valueRows, m.x.Rows) }

func (s *System) newModewise() modewise {
	return modewise{p: make([]pair, s.Modes()), x: kernel.New(valueRows+s.Covariates+1, s.layout().width)}
}

// modewiseOrigin returns what the engine knows before any frame.
func (s *System) modewiseOrigin() modewise {
	m := s.newModewise()
	floats.AddConst(-1, m.x.Row(initialRow)[:s.Modes()])
	m.p = s.originPairs()
	return m
}

func newDiagonal(f *Filter) *diagonal {
	band := 1 // each mode meets only its static twin
	if f.Columns.Width() <= f.Modes() {
		band = 0
	}
	return &diagonal{modewise: f.modewiseOrigin(), sums: lsq.NewStats(f.Columns.Width(), band, f.Covariates+1)}
}

// move applies a transition to x, forward or backward. The rows without a turn only decay, either way.
func (m modewise) move(t *transition, apply func(kernel.Mat)) {
	if t.Step == nil {
		apply(m.x)
		return
	}
	apply(m.values())
	for k, step := range t.each {
		m.x.Row(initialRow)[k] *= step.decay
	}
}

// predict moves the filter on by a transition.
func (m modewise) predict(t *transition) {
	for k, step := range t.each {
		m.p[k] = step.forward(m.p[k]).plus(t.Forcing[k], step.added)
	}
	m.move(t, t.forward)
}

// unturn returns the map that undoes the turn of the modes since the origin, and leaves their size. It has zeros for
// the modes that have died out.
func (s *System) unturn(t float64) (Map, error) {
	if s.Step == nil || t == 0 {
		return Decay(s.Rates, 0), nil
	}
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

// A diagonalGain holds the diagonals of L⁻¹ and W, for the design R = scale·I.
type diagonalGain struct {
	scale  float64
	whiten []float64
	w      []float64 // for the amplitudes, and then for any forcing
}

func (s *System) newDiagonalGain() *diagonalGain {
	return &diagonalGain{whiten: make([]float64, s.Modes()), w: make([]float64, s.layout().width)}
}

// set makes g the gain of a design, after a prediction with the covariances p.
func (g *diagonalGain) set(design *Design, p []pair) {
	g.scale = design.Scale
	for k, variance := range p {
		g.whiten[k] = 1 / math.Sqrt(1+g.scale*g.scale*variance.aa)
		g.w[k] = g.scale * g.whiten[k] * variance.aa
	}
	for k := range g.w[len(p):] {
		g.w[len(p)+k] = g.scale * g.whiten[k] * p[k].af
	}
}

func (g *diagonalGain) innovate(e, values, x kernel.Mat) {
	for i := range e.Rows {
		kernel.Axpy(values.Row(i), -g.scale, x.Row(i))
		kernel.Mul(e.Row(i), values.Row(i), g.whiten)
	}
}

func (g *diagonalGain) update(x, e kernel.Mat) {
	for i := range x.Rows {
		for block := 0; block < x.Cols; block += e.Cols {
			kernel.AddMul(x.Row(i)[block:][:e.Cols], e.Row(i), g.w[block:])
		}
	}
}

func (g *diagonalGain) smooth(r, e kernel.Mat) {
	for i := range r.Rows {
		adjoint, u := r.Row(i), e.Row(i)
		for j, v := range adjoint {
			u[j%len(u)] -= v * g.w[j]
		}
		kernel.Mul(u, u, g.whiten)
		kernel.Axpy(adjoint[:len(u)], g.scale, u)
	}
}

// update takes in a frame, and returns the whitened innovations of the rows of x.
func (m *modewise) update(frame Frame, g *diagonalGain) kernel.Mat {
	const nothing = 1e-100 // keeps what is left of an initial amplitude clear of the slow subnormal numbers
	e := kernel.New(m.x.Rows, len(m.p))
	floats.AddConst(g.scale, e.Row(staticRow))
	e.RowRange(valueRows, e.Rows).Copy(frame.Values)
	g.innovate(e, e, m.x)
	g.update(m.x, e)
	for j, left := range m.x.Row(initialRow) {
		if math.Abs(left) < nothing {
			m.x.Row(initialRow)[j] = 0
		}
	}
	for k, whiten := range g.whiten {
		p, left := &m.p[k], whiten*whiten
		p.aa, p.af, p.ff = p.aa*left, p.af*left, max(p.ff-p.af*p.af*g.scale*g.scale*left, 0)
	}
	m.frames++
	return e
}

func (d diagonal) extend(ctx context.Context, f *Filter) (_ engine, err error) {
	d.modewise = d.clone()
	d.sums = &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}
	var t *transition
	g := f.newDiagonalGain()
	for _, frame := range f.Frames[d.frames:] {
		if t, err = f.transition(t, frame.Time-f.time(d.frames-1)); cmp.Or(err, ctx.Err()) != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		d.predict(t)
		g.set(frame.Design, d.p)
		d.logDet -= 2 * logProduct(g.whiten)
		if err := d.add(f, frame.Time, d.update(frame, g)); err != nil {
			return nil, err
		}
	}
	if !fault.Finite(d.logDet) {
		return nil, errOverflow
	}
	return &d, nil
}

// logProduct returns the sum of the logs of factors between about 1e-30 and 1.
func logProduct(factors []float64) (sum float64) {
	const perLog = 8
	for chunk := range slices.Chunk(factors, perLog) {
		sum += math.Log(floats.Prod(chunk))
	}
	return sum
}

// rowOf returns the row of modewise.x that holds column j.
func (s *System) rowOf(j int) int {
	if s.Columns.Static[j] {
		return staticRow
	}
	return initialRow
}

// add sums the cross products of the innovations e at some time.
func (d *diagonal) add(f *Filter, t float64, e kernel.Mat) error {
	values := e.RowRange(valueRows, e.Rows)
	for j := 0; f.Centre != nil && j < f.Columns.Count(1); j++ {
		values.Row(f.Covariates)[0] -= f.Centre[j] * e.At(f.rowOf(j), 0)
	}
	f.multiply(d.sums.Values, 1, values, values.T(), full)
	if f.Step != nil {
		unturn, err := f.unturn(t)
		if err != nil {
			return err
		}
		unturn.Apply(values)
	}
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

func (d *diagonal) whitened(*Filter) (*lsq.Stats, float64) {
	return &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}, d.logDet
}

func (d *diagonal) segments() []int { return []int{0, d.frames} }

func (d *diagonal) stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error) {
	known := d.modewise
	if segment == 0 {
		known = f.modewiseOrigin()
	}
	unturn, err := f.unturn(f.time(known.frames - 1))
	if err != nil {
		return kernel.Mat{}, err
	}
	initial, static := f.split(asRow(coef))
	unturn.T().Apply(initial)
	x := f.product(asRow(residualWeights(coef[f.Columns.Width():])), known.values())
	for j := range x.Data {
		mode := j % f.Modes()
		x.Data[j] -= initial.Data[mode]*known.x.At(initialRow, j) + static.Data[mode]*known.x.At(staticRow, j)
	}
	return x, nil
}

// A diagonalStep is what the engine found at one frame.
type diagonalStep struct {
	before      modewise
	transition  *transition
	gain        *diagonalGain
	innovations kernel.Mat
}

// replay visits the step of each frame.
func (d *diagonal) replay(ctx context.Context, f *Filter, visit func(diagonalStep)) (err error) {
	var t *transition
	m := f.modewiseOrigin()
	for i, frame := range f.Frames {
		if t, err = f.transition(t, frame.Time-f.time(i-1)); cmp.Or(err, ctx.Err()) != nil {
			return cmp.Or(err, ctx.Err())
		}
		before, g := m.clone(), f.newDiagonalGain()
		m.predict(t)
		g.set(frame.Design, m.p)
		visit(diagonalStep{before, t, g, m.update(frame, g)})
	}
	return nil
}

func (d *diagonal) gains(f *Filter) gainReplay {
	return func(ctx context.Context, _ int) (gains []gain, transitions []*transition, err error) {
		err = d.replay(ctx, f, func(st diagonalStep) {
			gains, transitions = append(gains, st.gain), append(transitions, st.transition)
		})
		return gains, transitions, err
	}
}
