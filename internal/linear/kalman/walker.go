package kalman

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A walker carries a belief from frame to frame.
type walker struct {
	*Filter
	belief
	terms []int
	keep  bool // each gain gets storage of its own

	// Of the last frame.
	stride *stride
	sensor *Sensor
	gain   *denseGain
	steady bool // another just like it would leave p as it is

	r, rp, s, h, w, e, previous kernel.Buffer
}

func (d *dense) walk(f *Filter, from belief) *walker {
	return &walker{Filter: f, belief: from.clone(), terms: d.terms}
}

// next takes in a frame, and returns the innovations of the terms that had not faded, one to
// a row. They are valid until the next call.
func (w *walker) next(ctx context.Context) (kernel.Mat, error) {
	if err := w.learn(ctx); err != nil {
		return kernel.Mat{}, err
	}
	w.stride.Apply(w.b)
	e, err := w.innovations(w.Frames[w.frames])
	if err != nil {
		return e, err
	}
	w.multiply(w.b, -1, e, w.gain.w, full)
	w.frames++
	w.fade()
	return e, nil
}

// learn brings the covariance through the next frame, and sets its gain.
func (w *walker) learn(ctx context.Context) error {
	frame := w.Frames[w.frames]
	stride, err := w.System.stride(w.stride, frame.Time-w.time(w.frames-1))
	if err != nil {
		return err
	}
	repeats := stride == w.stride && frame.Sensor == w.sensor
	w.stride, w.sensor = stride, frame.Sensor
	if repeats && w.steady {
		return ctx.Err()
	}
	var previous kernel.Mat
	if repeats {
		previous = w.previous.Mat(w.p.Rows, w.p.Cols)
		previous.Copy(w.p)
	}
	stride.sandwich(w.p, false)
	w.p.AddDiagonal(stride.gained)
	if err := w.findGain(ctx); err != nil {
		return err
	}
	w.narrow()
	w.steady = repeats && settled(previous, w.p)
	return nil
}

// findGain sets that of the sensor, from the covariance of the prediction.
func (w *walker) findGain(ctx context.Context) error {
	r, form := w.sensor.matrix(&w.r, w.Modes()), full
	if w.sensor.Triangular || w.sensor.Scale > 0 {
		form = upperLeft
	}
	rp := w.rp.Zeros(r.Rows, r.Cols)
	w.multiply(rp, 1, r, w.p, form)

	s := lsq.AsBand(w.s.Zeros(r.Rows, r.Rows))
	for i := range s.N {
		*s.Diag(i) = 1
	}
	w.multiply(s.Mat(), 1, r, rp.T(), form|symmetric)
	if definite, err := s.Cholesky(ctx); !definite {
		return cmp.Or(err, errOverflow)
	}
	inverse, err := s.Inverse(ctx, nil)
	if err != nil {
		return err
	}
	if w.keep {
		w.h, w.w = kernel.Buffer{}, kernel.Buffer{}
	}
	g := &denseGain{system: &w.System, whiten: inverse.Mat(), h: w.h.Zeros(r.Rows, r.Cols), w: w.w.Zeros(r.Rows, r.Cols)}
	w.multiply(g.h, 1, g.whiten, r, lowerLeft)
	w.multiply(g.w, 1, g.whiten, rp, lowerLeft)
	for i := range s.N {
		g.logDet += 2 * math.Log(*s.Diag(i))
	}
	w.gain = g
	if !fault.Finite(g.logDet) {
		return errOverflow
	}
	return nil
}

// narrow takes WᵀW from the covariance. Each element is then off by a few roundings of
// √(PᵢᵢPⱼⱼ), so a little more than that is left on the diagonal, and it stays positive definite.
func (w *walker) narrow() {
	guard := 1 + 0x1p-51*float64(w.Modes())
	for k := range w.p.Rows {
		w.p.Data[k*w.p.RowStep+k] *= guard
	}
	gain := w.gain.w
	if !kernel.GemmThin(w.p, -1, gain.T(), gain) {
		w.multiply(w.p, -1, gain.T(), gain, symmetric)
		w.p.Mirror()
	}
}

// settled reports whether two covariances agree to rounding.
func settled(a, b kernel.Mat) bool {
	const rounding = 1e-13
	for i := range a.Rows {
		for j, v := range a.Row(i)[:i+1] {
			if d := v - b.At(i, j); d*d > rounding*rounding*a.At(i, i)*a.At(j, j) {
				return false
			}
		}
	}
	return true
}

// innovations returns those of the terms in a frame.
func (w *walker) innovations(frame Frame) (kernel.Mat, error) {
	g := w.gain
	e := w.e.Zeros(w.b.Rows, frame.Sensor.Rows)
	w.multiply(e, 1, w.b, g.h.T(), full)
	if initials := w.initials(); w.Start != nil && initials > 0 {
		start, err := w.Start(frame.Time)
		if err != nil {
			return e, err
		}
		seen := g.h.Clone()
		start.applyBack(seen)
		e.RowRange(0, initials).Add(seen.T().Clone())
	}
	width := w.Columns.Width()
	for term := w.initials(); term < width; term++ {
		mode, row := w.Columns.Mode[w.terms[term]], e.Row(term-w.faded)
		for i := range row {
			row[i] += g.h.Data[i*g.h.RowStep+mode]
		}
	}
	values := e.RowRange(width-w.faded, e.Rows)
	for v := range frame.Values.Rows {
		row := values.Row(w.valueIndex(v))
		for i := range row {
			row[i] += kernel.Dot(g.whiten.Row(i)[:i+1], frame.Values.Row(v))
		}
	}
	for i, site := range frame.Sensor.Sites {
		row := values.Row(w.Covariates + site)
		for j := i; j < len(row); j++ {
			row[j] += frame.Sensor.Roots[i] * g.whiten.At(j, i)
		}
	}
	return e, nil
}

// fade drops the initial amplitudes once nothing is left of them.
func (w *walker) fade() {
	const nothing, often = 1e-13, 4 // of the 1 that each started as; frames between looks
	initials := w.initials()
	if w.faded > 0 || initials == 0 || w.Start != nil || w.frames%often != 0 {
		return
	}
	if kernel.MaxAbs(w.b.Row(0)) < nothing && kernel.MaxAbs(w.b.Data[:initials*w.b.Cols]) < nothing {
		w.b, w.faded = w.b.RowRange(initials, w.b.Rows), initials
	}
}

// denseGain is the gain of any frame.
type denseGain struct {
	system       *System
	whiten, h, w kernel.Mat // whiten is L⁻¹
	logDet       float64    // of LLᵀ
}

func (g *denseGain) innovate(values, amplitudes kernel.Mat) kernel.Mat {
	e := g.system.product(values, g.whiten.T())
	g.system.multiply(e, -1, amplitudes, g.h.T(), full)
	return e
}

func (g *denseGain) correct(amplitudes, innovations kernel.Mat) {
	g.system.multiply(amplitudes, 1, innovations, g.w, full)
}

func (g *denseGain) recede(r, innovations kernel.Mat) {
	left := innovations.Clone()
	g.system.multiply(left, -1, r, g.w.T(), full)
	g.system.multiply(r, 1, left, g.h, full)
}
