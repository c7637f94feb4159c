package kalman

import (
	"context"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A filtered is what a dense filter knows after some frames.
type filtered struct {
	frames int
	p      kernel.Mat // the covariance of the state

	// The filter takes each term of the least-squares problem as if it were the readings, and x has the state that it
	// finds for each. The terms are the initial amplitudes, the static ones, the covariates and U. An initial amplitude
	// that the transitions carry along has no values of its own: its state starts at −1 instead.
	x     kernel.Mat
	faded int // the leading terms that x no longer has: the initial amplitudes, once no trace of them is left
}

func (f filtered) clone() filtered {
	f.p, f.x = f.p.Clone(), f.x.Clone()
	return f
}

// initials returns how many modes have an initial amplitude to fit: all, or none.
func (s *System) initials() int { return min(s.Columns.Width(), s.Modes()) }

// origin returns what a filter knows before any frame.
func (s *System) origin() filtered {
	f := filtered{p: s.originCovariance()}
	f.x = kernel.New(s.Size()+1, f.p.Cols)
	for j := 0; s.Start == nil && j < s.initials(); j++ {
		f.x.Set(j, j, -1)
	}
	return f
}

// terms returns the coefficient of each term, with U as one more.
func (s *System) terms() (terms []int) {
	for _, static := range []bool{false, true} {
		for j := range s.Columns.Width() {
			if s.Columns.Static[j] == static {
				terms = append(terms, j)
			}
		}
	}
	for j := s.Columns.Width(); j <= s.Size(); j++ {
		terms = append(terms, j)
	}
	return terms
}

// A recursion carries a dense filter from frame to frame.
type recursion struct {
	*System
	Record
	filtered
	terms []int

	// Of the last frame.
	transition *transition
	gain       *denseGain
	steady     bool // another just like it would leave p as it is

	workspace
	values, previous kernel.Buffer
}

func (s *System) newRecursion(r Record, from filtered) *recursion {
	return &recursion{System: s, Record: r, filtered: from.clone(), terms: s.terms()}
}

// advanceCovariance brings p through the next frame. It sets the gain of that, in the memory of spare unless the last
// gain still holds.
func (r *recursion) advanceCovariance(ctx context.Context, spare *denseGain) error {
	frame := r.Frames[r.frames]
	t, err := r.System.transition(r.transition, frame.Time-r.time(r.frames-1))
	if err != nil {
		return err
	}
	// Constants are learned ever better, so p settles only without them.
	repeats := t == r.transition && frame.Design == r.gain.design && t.width == t.constant && t.forcing == t.modes
	if r.transition = t; repeats && r.steady {
		return ctx.Err()
	}
	var previous kernel.Mat
	if repeats {
		previous = copyTo(&r.previous, r.p)
	}
	t.predict(r.p)
	if err := spare.set(ctx, r.System, frame, r.p, &r.workspace); err != nil {
		return err
	}
	r.gain = spare
	r.gain.updateCovariance(r.p)
	r.steady = repeats && settled(previous, r.p)
	return nil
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

// A step is what a recursion found at one frame. The zero value is ready, and reuses its memory.
type step struct {
	transition  *transition
	gain        *denseGain
	innovations kernel.Mat // whitened, of each term that had not faded
	before      filtered   // set only on a tape of states

	ownGain                denseGain
	eSpace, pSpace, xSpace kernel.Buffer
	rSpace, nSpace         kernel.Buffer // for the adjoint at the frame
}

// advance takes in the next frame, and sets a step.
func (r *recursion) advance(ctx context.Context, st *step) error {
	if err := r.advanceCovariance(ctx, &st.ownGain); err != nil {
		return err
	}
	values, err := r.termValues(r.Frames[r.frames])
	if err != nil {
		return err
	}
	st.transition, st.gain, st.innovations = r.transition, r.gain, st.eSpace.Mat(values.Rows, values.Cols)
	r.transition.forward(r.x)
	r.gain.innovate(st.innovations, values, r.x)
	r.gain.update(r.x, st.innovations)
	r.frames++
	r.fade()
	return nil
}

// termValues returns the values of the terms in a frame, one term to a row.
func (r *recursion) termValues(frame Frame) (kernel.Mat, error) {
	values, design, initials := r.values.Zeros(r.x.Rows, frame.Design.Rows), r.gain.r, r.initials()
	if r.Start != nil && initials > 0 {
		start, err := r.Start(frame.Time)
		if err != nil {
			return values, err
		}
		seen := design.Clone()
		start.T().Apply(seen)
		values.RowRange(0, initials).CopyTransposed(seen)
	}
	width := r.Columns.Width()
	for term := initials; term < width; term++ {
		mode, row := r.Columns.Mode[r.terms[term]], values.Row(term-r.faded)
		for i := range row {
			row[i] = design.At(i, mode)
		}
	}
	values.RowRange(width-r.faded, values.Rows).Copy(frame.Values)
	return values, nil
}

// fade drops the initial amplitudes once nothing is left of them.
func (r *recursion) fade() {
	const nothing, often = 1e-13, 4 // of the 1 that each started as; frames between looks
	initials := r.initials()
	if r.faded > 0 || initials == 0 || r.Start != nil || r.frames%often != 0 {
		return
	}
	if kernel.MaxAbs(r.x.Row(0)) < nothing && kernel.MaxAbs(r.x.Data[:initials*r.x.Cols]) < nothing {
		r.x, r.faded = r.x.RowRange(initials, r.x.Rows), initials
	}
}

// A tape holds the steps of a run of frames, for a pass backward. The zero value is ready, and reuses its memory.
type tape struct {
	steps []*step
	all   []*step // that it has ever had
}

func (t *tape) resize(steps int) {
	for len(t.all) < steps {
		t.all = append(t.all, new(step))
	}
	t.steps = t.all[:steps]
}

// recordGains runs a new recursion up to a frame, and keeps only the transitions and the gains.
func (t *tape) recordGains(ctx context.Context, r *recursion, end int) error {
	t.resize(end - r.frames)
	for _, st := range t.steps {
		if err := r.advanceCovariance(ctx, &st.ownGain); err != nil {
			return err
		}
		st.transition, st.gain = r.transition, r.gain
		r.frames++
	}
	return nil
}

// recordStates runs a new recursion up to a frame, and keeps everything but the rows of P past some number.
func (t *tape) recordStates(ctx context.Context, r *recursion, end, rows int) error {
	t.resize(end - r.frames)
	for _, st := range t.steps {
		st.before = r.filtered
		st.before.p, st.before.x = copyTo(&st.pSpace, r.p.RowRange(0, rows)), copyTo(&st.xSpace, r.x)
		if err := r.advance(ctx, st); err != nil {
			return err
		}
	}
	return nil
}

// stepNumbers returns how many numbers a tape of states and adjoints holds for a frame, with a state of some width.
func stepNumbers(width, terms, rows float64) float64 {
	return 2*width*(width+terms) + rows*(width+rows+terms)
}
