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
	scalars
	sums   *lsq.Stats
	logDet float64
}

// scalars is the belief of that engine.
type scalars struct {
	frames int
	p      []float64

	// The filter leaves these shares of each mode's initial amplitude, as the equation
	// carries it along, and of a static one.
	initial, static []float64

	values kernel.Mat // as the rows of belief.b
}

func (s scalars) clone() scalars {
	return scalars{s.frames, slices.Clone(s.p), slices.Clone(s.initial), slices.Clone(s.static), s.values.Clone()}
}

func firstScalars(f *Filter) scalars {
	k := f.Modes()
	ones := slices.Repeat([]float64{1}, k)
	return scalars{p: make([]float64, k), initial: ones, static: slices.Clone(ones), values: kernel.New(f.Covariates+1, k)}
}

func newDiagonal(f *Filter) *diagonal {
	band := 1 // each mode meets only its static twin
	if f.Columns.Width() <= f.Modes() {
		band = 0
	}
	return &diagonal{scalars: firstScalars(f), sums: lsq.NewStats(f.Columns.Width(), band, f.Covariates+1)}
}

// advance moves the belief to the time of the next frame, or any before it.
func (s *scalars) advance(f *Filter, st *stride) {
	decay := st.Diagonal
	if decay == nil {
		decay = Decay(f.Rates, st.elapsed).Diagonal
	}
	for k, d := range decay {
		s.p[k] = d*d*s.p[k] + st.gained[k]
		s.static[k] = 1 - d*(1-s.static[k])
	}
	st.Apply(s.values)
}

// A diagonalGain holds the diagonals of L⁻¹, H and W.
type diagonalGain struct{ whiten, h, w []float64 }

func newDiagonalGain(modes int) diagonalGain {
	return diagonalGain{make([]float64, modes), make([]float64, modes), make([]float64, modes)}
}

// set makes g the gain of a sensor, after a prediction with the variances p.
func (g diagonalGain) set(sensor *Sensor, p []float64) {
	for k, variance := range p {
		g.whiten[k] = 1 / math.Sqrt(1+sensor.Scale*sensor.Scale*variance)
		g.h[k] = sensor.Scale * g.whiten[k]
		g.w[k] = g.h[k] * variance
	}
}

// takeIn updates the belief by a frame, and returns the innovations of the values.
func (s *scalars) takeIn(frame Frame, g diagonalGain) kernel.Mat {
	e := kernel.New(s.values.Rows, s.values.Cols)
	for v := range e.Rows {
		row, b := e.Row(v), s.values.Row(v)
		kernel.Mul(row, frame.Values.Row(v), g.whiten)
		kernel.AddMul(row, b, g.h)
		for k, innovation := range row {
			b[k] -= innovation * g.w[k]
		}
	}
	for k, whiten := range g.whiten {
		const nothing = 1e-100 // keeps a share clear of the slow subnormal numbers
		left := whiten * whiten
		s.p[k] *= left
		s.static[k] *= left
		if s.initial[k] *= left; s.initial[k] < nothing {
			s.initial[k] = 0
		}
	}
	s.frames++
	return e
}

func (d diagonal) extend(ctx context.Context, f *Filter) (_ engine, err error) {
	d.scalars = d.clone()
	d.sums = &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}
	var st *stride
	g, initial, static := newDiagonalGain(f.Modes()), make([]float64, f.Modes()), make([]float64, f.Modes())
	for _, frame := range f.Frames[d.frames:] {
		if st, err = f.stride(st, frame.Time-f.time(d.frames-1)); cmp.Or(err, ctx.Err()) != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		d.advance(f, st)
		g.set(frame.Sensor, d.p)
		d.logDet -= 2 * logProduct(g.whiten)
		kernel.Mul(initial, d.initial, g.h)
		kernel.Mul(static, d.static, g.h)
		if err := d.add(f, frame.Time, initial, static, d.takeIn(frame, g)); err != nil {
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

// add sums the cross products of the innovations at some time. Those of a mode's initial
// amplitude are a factor times what the equation has made of it.
func (d *diagonal) add(f *Filter, t float64, initial, static []float64, values kernel.Mat) error {
	columns, decay := f.Columns, Decay(f.Rates, t).Diagonal
	own := func(j int) float64 { // the size of the innovation of column j
		mode := columns.Mode[j]
		if columns.Static[j] {
			return static[mode]
		}
		return initial[mode] * decay[mode]
	}
	for j := 0; f.Centre != nil && j < columns.Count(1); j++ {
		values.Row(f.Covariates)[0] -= f.Centre[j] * own(j)
	}
	f.multiply(d.sums.Values, 1, values, values.T(), full)
	start, err := Map{Diagonal: decay}, error(nil)
	if f.Step != nil {
		if start, err = f.step(t); err != nil {
			return err
		}
	}
	atOrigin := values.Clone()
	start.applyBack(atOrigin)
	for j, mode := range columns.Mode {
		_, row := d.sums.Gram.Row(j)
		row[len(row)-1] += own(j) * own(j)
		factor, source := initial[mode], atOrigin
		if columns.Static[j] {
			row[0] += own(j) * own(j-1)
			factor, source = static[mode], values
		}
		for v := range values.Rows {
			d.sums.Cross.Data[v*d.sums.Cross.RowStep+j] += factor * source.Data[v*source.RowStep+mode]
		}
	}
	return nil
}

func (d *diagonal) whitened(*Filter) (*lsq.Stats, float64) {
	return &lsq.Stats{Gram: d.sums.Gram.Clone(), Cross: d.sums.Cross.Clone(), Values: d.sums.Values.Clone()}, d.logDet
}

func (d *diagonal) latest(f *Filter, coef []float64) ([]float64, error) {
	start, err := f.step(f.Last())
	if err != nil {
		return nil, err
	}
	amplitudes, static := f.split(asRow(coef))
	kernel.Mul(amplitudes.Data, amplitudes.Data, d.initial)
	start.Apply(amplitudes)
	for k, share := range d.static {
		amplitudes.Data[k] += (share - 1) * static.Data[k]
	}
	weights := append(slices.Clone(coef[f.Columns.Width():]), -1)
	f.multiply(amplitudes, 1, asRow(weights), d.values, full)
	return amplitudes.Data, nil
}

func (*diagonal) segments() []int { return []int{0} }

// replay visits each frame with the belief before it, the stride to it, its gain, and the
// innovations of the values.
func (d *diagonal) replay(
	ctx context.Context, f *Filter, visit func(before scalars, st *stride, g diagonalGain, e kernel.Mat),
) (err error) {
	var st *stride
	s := firstScalars(f)
	for i, frame := range f.Frames {
		if st, err = f.stride(st, frame.Time-f.time(i-1)); cmp.Or(err, ctx.Err()) != nil {
			return cmp.Or(err, ctx.Err())
		}
		before, g := s.clone(), newDiagonalGain(f.Modes())
		s.advance(f, st)
		g.set(frame.Sensor, s.p)
		visit(before, st, g, s.takeIn(frame, g))
	}
	return nil
}

func (d *diagonal) gains(ctx context.Context, f *Filter, _ int) (gains []gain, err error) {
	err = d.replay(ctx, f, func(_ scalars, _ *stride, g diagonalGain, _ kernel.Mat) { gains = append(gains, g) })
	return gains, err
}

func (g diagonalGain) innovate(values, amplitudes kernel.Mat) kernel.Mat {
	e := kernel.New(values.Rows, values.Cols)
	for i := range e.Rows {
		kernel.Mul(e.Row(i), amplitudes.Row(i), g.h)
		floats.Scale(-1, e.Row(i))
		kernel.AddMul(e.Row(i), values.Row(i), g.whiten)
	}
	return e
}

func (g diagonalGain) correct(amplitudes, innovations kernel.Mat) {
	for i := range amplitudes.Rows {
		kernel.AddMul(amplitudes.Row(i), innovations.Row(i), g.w)
	}
}

func (g diagonalGain) recede(r, innovations kernel.Mat) {
	for i := range r.Rows {
		row := r.Row(i)
		for k, e := range innovations.Row(i) {
			row[k] += (e - row[k]*g.w[k]) * g.h[k]
		}
	}
}
