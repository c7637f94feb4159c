package kalman

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A transition is the state equation over a length of time: x ← xT, plus a disturbance with the covariance Q. Neither
// matrix is formed. T has a 2×2 block for each mode and its forcing, a factor for the drifts, and 1 for the rest.
//
// Under a Dynamics.Step, the amplitudes move by that map, while the forcing and the variance that it adds stay in their
// modes.
type transition struct {
	*System
	layout
	elapsed float64
	*modeTransitions

	driftDecay float64 // T for the drifts: e^(−elapsed/Local.Memory)
	driftShare float64 // 1 − driftDecay²; Q for the drifts is this times Local.Drift
}

// modeTransitions is the part of a transition that depends only on the Dynamics and the Memory, and not on any
// variance.
type modeTransitions struct {
	perMode                     []modeTransition // T and Q of each mode, under a forcing of unit strength
	amplitudeMap, amplitudeMapT Map              // the block of T for the amplitudes, and its transpose
	responses                   []float64        // the response of each mode; nil if the forcing is white
}

// sameStep reports whether two lengths of time differ by only the rounding of the times of a long record.
func sameStep(a, b float64) bool {
	const rounding = 1e-11 // relative
	return math.Abs(a-b) <= rounding*a
}

// transition returns the transition over a length of time. It reuses last, which may be nil, if the length is the same
// to rounding.
func (s *System) transition(last *transition, elapsed float64) (_ *transition, err error) {
	if last != nil && sameStep(elapsed, last.elapsed) {
		return last, nil
	}
	m := &modeTransitions{perMode: make([]modeTransition, s.Modes())}
	for k, rate := range s.Rates {
		if m.perMode[k] = m.perMode[max(k-1, 0)]; k == 0 || rate != s.Rates[k-1] {
			m.perMode[k] = newModeTransition(rate, s.Memory, elapsed)
		}
		if s.Memory > 0 {
			m.responses = append(m.responses, m.perMode[k].response)
		}
	}
	if m.amplitudeMap, err = s.step(elapsed); err != nil {
		return nil, err
	}
	m.amplitudeMapT = m.amplitudeMap.T()
	return s.transitionWith(m, elapsed), nil
}

// transitionWith returns the transition that has m for the modes, and this system's drifts and variances.
func (s *System) transitionWith(m *modeTransitions, elapsed float64) *transition {
	t := &transition{System: s, layout: s.layout(), elapsed: elapsed, modeTransitions: m}
	if s.Local.Drift.Rows > 0 {
		t.driftDecay, t.driftShare = decay(elapsed/s.Local.Memory), -math.Expm1(-2*elapsed/s.Local.Memory)
	}
	return t
}

// predictState is the prediction step for means: x ← xT, for each row x.
func (t *transition) predictState(x kernel.Mat) {
	t.modeTransitions.amplitudeMap.Apply(x.ColRange(0, t.modes))
	for i := 0; i < x.Rows && t.hasMemory(); i++ {
		kernel.AddMul(x.Row(i)[:t.modes], x.Row(i)[t.forcing:], t.responses)
	}
	t.decayColumns(x)
}

// stepBackAdjoint moves adjoints to the start of the transition: r ← rTᵀ, for each row r.
func (t *transition) stepBackAdjoint(r kernel.Mat) {
	t.decayColumns(r)
	for i := 0; i < r.Rows && t.hasMemory(); i++ {
		kernel.AddMul(r.Row(i)[t.forcing:t.drift], r.Row(i), t.responses)
	}
	t.amplitudeMapT.Apply(r.ColRange(0, t.modes))
}

// decayColumns multiplies the columns for the forcing and for the drifts by their diagonal elements of T.
func (t *transition) decayColumns(a kernel.Mat) {
	a.ColRange(t.forcing, t.drift).Scale(t.perMode[0].forcingDecay)
	a.ColRange(t.drift, t.constant).Scale(t.driftDecay)
}

// decayRows multiplies the rows for the forcing and for the drifts by their diagonal elements of T.
func (t *transition) decayRows(a kernel.Mat) {
	a.RowRange(t.forcing, t.drift).Scale(t.perMode[0].forcingDecay)
	a.RowRange(t.drift, t.constant).Scale(t.driftDecay)
}

// predictCovariance is the prediction step for the covariance: P ← TᵀPT + Q.
func (t *transition) predictCovariance(p kernel.Mat) {
	// PT, and then Tᵀ times that.
	t.predictState(p)
	t.modeTransitions.amplitudeMap.applyToColumns(p.RowRange(0, t.modes))
	for k, response := range t.responses {
		kernel.Axpy(p.Row(k), response, p.Row(t.forcing+k))
	}
	t.decayRows(p)

	// Add Q, for the modes and then for the drifts.
	for k, m := range t.perMode {
		t.addBlock(p, k, modeBlock{}.plus(t.Forcing[k], m.q))
	}
	for i := range t.Local.Drift.Rows {
		kernel.Axpy(p.Row(t.drift + i)[t.drift:t.constant], t.driftShare, t.Local.Drift.Row(i))
	}
}

// stepBackVariance moves the variance of an adjoint to the start of the transition: N ← TNTᵀ.
func (t *transition) stepBackVariance(n kernel.Mat) {
	t.stepBackAdjoint(n)
	t.decayRows(n)
	for k, response := range t.responses {
		kernel.Axpy(n.Row(t.forcing+k), response, n.Row(k))
	}
	t.amplitudeMapT.applyToColumns(n.RowRange(0, t.modes))
}

// addDisturbance adds rQ to the states x. That is the smoothed disturbance, if r is the adjoint at the end of the
// transition.
func (t *transition) addDisturbance(x, r kernel.Mat) {
	t.addModeDisturbance(x, r)
	t.multiply(x.ColRange(t.drift, t.constant), t.driftShare, r.ColRange(t.drift, t.constant), t.Local.Drift, full)
}

// addModeDisturbance adds the part of rQ for the amplitudes and their forcing to the states x.
func (t *transition) addModeDisturbance(x, r kernel.Mat) {
	for i := range x.Rows {
		state, adjoint := x.Row(i), r.Row(i)
		for k, m := range t.perMode {
			t.addTimesBlock(state, adjoint, k, modeBlock{}.plus(t.Forcing[k], m.q))
		}
	}
}

// priorVariances returns what the Prior adds to the diagonal of P₀, for all the blocks of amplitudes.
func (s *System) priorVariances() []float64 {
	l := s.layout()
	variances := make([]float64, l.forcing)
	copy(variances[l.static-l.modes:], s.Prior.Initial)
	copy(variances[l.static:], s.Prior.Static)
	return variances
}

// originBlocks returns the block of P₀ for each mode's forced amplitude and forcing. The forcing starts from its
// stationary distribution, with the variance Forcing/2τ, and the amplitude from zero unless there is a Past.
func (s *System) originBlocks() []modeBlock {
	var atRest, grown modeBlock
	if s.Memory > 0 {
		atRest.ff = 1 / (2 * s.Memory)
	}
	pairs := make([]modeBlock, s.Modes())
	for k, rate := range s.Rates {
		if k >= s.Past.First && s.Past.Share > 0 && (k == s.Past.First || rate != s.Rates[k-1]) {
			past := newModeTransition(max(rate, 0), s.Memory, s.Past.Length)
			grown = past.predict(atRest).plus(1, past.q)
			grown.ff = 0 // the variance of the forcing is stationary, and atRest has it
		}
		pairs[k] = modeBlock{}.plus(s.Forcing[k], atRest.plus(s.Past.Share, grown))
	}
	return pairs
}

// addBlock adds the block c of mode k to the covariance p.
func (l layout) addBlock(p kernel.Mat, k int, c modeBlock) {
	p.Row(k)[k] += c.aa
	if f := l.forcing + k; l.hasMemory() {
		p.Row(k)[f] += c.af
		p.Row(f)[k] += c.af
		p.Row(f)[f] += c.ff
	}
}

// addTimesBlock adds adjoint·c to a state, where c is the block of mode k in a covariance.
func (l layout) addTimesBlock(state, adjoint []float64, k int, c modeBlock) {
	if !l.hasMemory() {
		state[k] += c.aa * adjoint[k]
		return
	}
	a, f := c.times(adjoint[k], adjoint[l.forcing+k])
	state[k] += a
	state[l.forcing+k] += f
}

// originCovariance returns the covariance P₀ of the state at the origin.
func (s *System) originCovariance() kernel.Mat {
	l := s.layout()
	p := kernel.New(l.width, l.width)
	p.AddDiagonal(s.priorVariances())
	for k, c := range s.originBlocks() {
		l.addBlock(p, k, c)
	}
	p.Slice(l.drift, l.constant, l.drift, l.constant).Copy(s.Local.Drift)
	p.Slice(l.constant, l.width, l.constant, l.width).Copy(s.Local.Constant)
	return p
}

// smoothedOrigin returns rP₀, the smoothed state at the origin, for each row r of adjoints there.
func (s *System) smoothedOrigin(r kernel.Mat) kernel.Mat {
	l, x := s.layout(), kernel.New(r.Rows, r.Cols)
	x.ColRange(0, l.forcing).Copy(r.ColRange(0, l.forcing))
	x.ColRange(0, l.forcing).ScaleColumns(s.priorVariances())
	for k, c := range s.originBlocks() {
		for i := range r.Rows {
			l.addTimesBlock(x.Row(i), r.Row(i), k, c)
		}
	}
	s.multiply(x.ColRange(l.drift, l.constant), 1, r.ColRange(l.drift, l.constant), s.Local.Drift, full)
	s.multiply(x.ColRange(l.constant, l.width), 1, r.ColRange(l.constant, l.width), s.Local.Constant, full)
	return x
}
