package kalman

import (
	"context"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A filterState is the mean and the covariance of the state in the dense filter, given the frames so far.
type filterState struct {
	frames int        // how many frames have been taken in
	p      kernel.Mat // the covariance P, width×width

	// x has a row for each term: the mean that the filter finds if it takes that term for the readings. The terms are the
	// columns of X for the initial amplitudes, the static ones and the covariates, and then y.
	//
	// Unless Dynamics.Start is set, the initial amplitudes move by T. The term of each then gets zeros for its values, and
	// a mean that starts at −1 in its mode, which gives the same innovations.
	x kernel.Mat

	// dropped is how many leading terms x no longer has. See dropInitials.
	dropped int
}

func (f filterState) clone() filterState {
	f.p, f.x = f.p.Clone(), f.x.Clone()
	return f
}

// initials returns how many modes have an initial amplitude to fit: all, or none.
func (s *System) initials() int { return min(s.Columns.Width(), s.Modes()) }

// originState returns the state of the filter before any frame.
func (s *System) originState() filterState {
	f := filterState{p: s.originCovariance()}
	f.x = kernel.New(s.Size()+1, f.p.Cols)
	for j := 0; s.Start == nil && j < s.initials(); j++ {
		f.x.Set(j, j, -1)
	}
	return f
}

// terms returns the index in β of each term, in the order of filterState.x. The last term, y, has the index Size.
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

// A recursion runs the dense Kalman filter from frame to frame, and changes its filterState in place.
type recursion struct {
	*System
	Record
	filterState
	terms []int // the result of System.terms

	// These belong to the last frame that was taken in.
	transition *transition
	gain       *denseGain
	steady     bool // P is in its steady state: another such frame would leave it as it is

	workspace
	values, previous kernel.Buffer // the memory of termValues, and of the P before the last frame
}

// newRecursion returns a recursion that starts from a copy of a state.
func (s *System) newRecursion(r Record, from filterState) *recursion {
	return &recursion{System: s, Record: r, filterState: from.clone(), terms: s.terms()}
}

// filterCovariance predicts and updates P for the next frame, and sets r.transition and r.gain. A new gain is computed
// in the memory of spare. In the steady state, P and the last gain are kept instead.
func (r *recursion) filterCovariance(ctx context.Context, spare *denseGain) error {
	frame := r.Frames[r.frames]
	t, err := r.System.transition(r.transition, frame.Time-r.time(r.frames-1))
	if err != nil {
		return err
	}
	// P can converge only while T and Z repeat, and only if no part of the state is constant: a constant is learned ever
	// better.
	repeats := t == r.transition && frame.Design == r.gain.design && t.width == t.constant && t.forcing == t.modes
	if r.transition = t; repeats && r.steady {
		return ctx.Err()
	}
	var previous kernel.Mat
	if repeats {
		previous = copyTo(&r.previous, r.p)
	}

	// Predict, P ← TᵀPT + Q. Then compute the gain and update, P ← P − WᵀW.
	t.predictCovariance(r.p)
	if err := spare.compute(ctx, r.System, frame, r.p, &r.workspace); err != nil {
		return err
	}
	r.gain = spare
	r.gain.updateCovariance(r.p)
	r.steady = repeats && converged(previous, r.p)
	return nil
}

// converged reports whether two covariances agree to rounding.
func converged(a, b kernel.Mat) bool {
	const rounding = 1e-13 // relative to √(aᵢᵢaⱼⱼ)
	for i := range a.Rows {
		for j, v := range a.Row(i)[:i+1] {
			if d := v - b.At(i, j); d*d > rounding*rounding*a.At(i, i)*a.At(j, j) {
				return false
			}
		}
	}
	return true
}

// A frameResult is what the filter computed at one frame, which the smoother needs. The zero value is ready, and reuses
// its memory.
type frameResult struct {
	transition  *transition // from the frame before
	gain        *denseGain
	innovations kernel.Mat  // e, with a row for each term that had not been dropped
	before      filterState // at the frame before; only tape.recordStates sets it

	ownGain                denseGain     // the memory of gain, unless that is an earlier frame's steady gain
	eSpace, pSpace, xSpace kernel.Buffer // the memory of innovations and before
	rSpace, nSpace         kernel.Buffer // the memory of the smoother's r and N at the frame
}

// filterFrame runs one step of the Kalman filter, predict and update, for the next frame. It stores the result in st.
func (r *recursion) filterFrame(ctx context.Context, st *frameResult) error {
	if err := r.filterCovariance(ctx, &st.ownGain); err != nil {
		return err
	}
	values, err := r.termValues(r.Frames[r.frames])
	if err != nil {
		return err
	}
	st.transition, st.gain, st.innovations = r.transition, r.gain, st.eSpace.Mat(values.Rows, values.Cols)
	r.transition.predictState(r.x)               // x ← xT
	r.gain.innovate(st.innovations, values, r.x) // e = (y − xZᵀ)L⁻ᵀ
	r.gain.updateState(r.x, st.innovations)      // x ← x + eW
	r.frames++
	r.dropInitials()
	return nil
}

// termValues returns the values of the terms in a frame, one term to a row: the rows of Xᵀ, and then y.
func (r *recursion) termValues(frame Frame) (kernel.Mat, error) {
	values, design, initials := r.values.Zeros(r.x.Rows, frame.Design.Rows), r.gain.z, r.initials()
	// Initial amplitudes have values only if they do not move by T. Those are Ψ times the map from the origin.
	if r.Start != nil && initials > 0 {
		start, err := r.Start(frame.Time)
		if err != nil {
			return values, err
		}
		mapped := design.Clone()
		start.T().Apply(mapped)
		values.RowRange(0, initials).CopyTransposed(mapped)
	}
	// The values of a static amplitude are its mode's column of Ψ.
	width := r.Columns.Width()
	for term := initials; term < width; term++ {
		mode, row := r.Columns.Mode[r.terms[term]], values.Row(term-r.dropped)
		for i := range row {
			row[i] = design.At(i, mode)
		}
	}
	values.RowRange(width-r.dropped, values.Rows).Copy(frame.Values)
	return values, nil
}

// dropInitials drops the terms of the initial amplitudes from x, once the filter has forgotten them all. Their
// innovations are zero from then on.
func (r *recursion) dropInitials() {
	const (
		nothing = 1e-13 // a negligible mean, for terms that started at −1
		often   = 4     // frames between checks
	)
	initials := r.initials()
	if r.dropped > 0 || initials == 0 || r.Start != nil || r.frames%often != 0 {
		return
	}
	if kernel.MaxAbs(r.x.Row(0)) < nothing && kernel.MaxAbs(r.x.Data[:initials*r.x.Cols]) < nothing {
		r.x, r.dropped = r.x.RowRange(initials, r.x.Rows), initials
	}
}

// A tape holds the results of a run of frames, for a backward pass. The zero value is ready, and reuses its memory.
type tape struct {
	results []*frameResult // one for each frame of the run
	all     []*frameResult // every result that the tape has allocated
}

// resize gives the tape one result for each of the given number of frames.
func (t *tape) resize(steps int) {
	for len(t.all) < steps {
		t.all = append(t.all, new(frameResult))
	}
	t.results = t.all[:steps]
}

// recordGains runs a new recursion up to, but not including, frame end. It keeps only the transitions and the gains,
// and leaves the means behind.
func (t *tape) recordGains(ctx context.Context, r *recursion, end int) error {
	t.resize(end - r.frames)
	for _, st := range t.results {
		if err := r.filterCovariance(ctx, &st.ownGain); err != nil {
			return err
		}
		st.transition, st.gain = r.transition, r.gain
		r.frames++
	}
	return nil
}

// recordStates runs a new recursion up to, but not including, frame end. It keeps each whole result, with the state
// before the frame. Of that state's P it keeps only the given number of leading rows.
func (t *tape) recordStates(ctx context.Context, r *recursion, end, rows int) error {
	t.resize(end - r.frames)
	for _, st := range t.results {
		st.before = r.filterState
		st.before.p, st.before.x = copyTo(&st.pSpace, r.p.RowRange(0, rows)), copyTo(&st.xSpace, r.x)
		if err := r.filterFrame(ctx, st); err != nil {
			return err
		}
	}
	return nil
}

// frameFloats returns how many floats a tape holds for one frame with the given rows: P, x, N and r, and then W, L⁻¹
// and e.
func frameFloats(width, terms, rows float64) float64 {
	return 2*width*(width+terms) + rows*(width+rows+terms)
}
