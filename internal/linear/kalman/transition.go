package kalman

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A transition is what some time does to the state: x ← xT, plus a disturbance with the covariance Q.
//
// Under a Step, the amplitudes move by that map, while the forcing and the variance that it adds stay in their modes.
type transition struct {
	*System
	layout
	elapsed float64
	*modeSteps

	driftFade  float64 // the correlation of a drift over this time
	driftShare float64 // 1 − driftFade², which is the share of Local.Drift in Q
}

// modeSteps is the part of a transition that depends on only the Dynamics and the Memory.
type modeSteps struct {
	each           []modeStep
	step, stepBack Map       // of the amplitudes, and its transpose
	responses      []float64 // of each mode; nil if the forcing is white
}

// sameStep reports whether two lengths of time differ by only the rounding of the times of a long record.
func sameStep(a, b float64) bool {
	const rounding = 1e-11
	return math.Abs(a-b) <= rounding*a
}

// transition returns the transition over some time. It reuses last, which may be nil, if that is as long.
func (s *System) transition(last *transition, elapsed float64) (_ *transition, err error) {
	if last != nil && sameStep(elapsed, last.elapsed) {
		return last, nil
	}
	m := &modeSteps{each: make([]modeStep, s.Modes())}
	for k, rate := range s.Rates {
		if m.each[k] = m.each[max(k-1, 0)]; k == 0 || rate != s.Rates[k-1] {
			m.each[k] = newModeStep(rate, s.Memory, elapsed)
		}
		if s.Memory > 0 {
			m.responses = append(m.responses, m.each[k].response)
		}
	}
	if m.step, err = s.step(elapsed); err != nil {
		return nil, err
	}
	m.stepBack = m.step.T()
	return s.transitionWith(m, elapsed), nil
}

// transitionWith completes the steps of the modes over some time.
func (s *System) transitionWith(m *modeSteps, elapsed float64) *transition {
	t := &transition{System: s, layout: s.layout(), elapsed: elapsed, modeSteps: m}
	if s.Local.Drift.Rows > 0 {
		t.driftFade, t.driftShare = decay(elapsed/s.Local.Memory), -math.Expm1(-2*elapsed/s.Local.Memory)
	}
	return t
}

// forward overwrites some states x with xT.
func (t *transition) forward(x kernel.Mat) {
	t.modeSteps.step.Apply(x.ColRange(0, t.modes))
	for i := 0; i < x.Rows && t.hasMemory(); i++ {
		kernel.AddMul(x.Row(i)[:t.modes], x.Row(i)[t.forcing:], t.responses)
	}
	t.fadeColumns(x)
}

// backward overwrites some adjoints r with rTᵀ.
func (t *transition) backward(r kernel.Mat) {
	t.fadeColumns(r)
	for i := 0; i < r.Rows && t.hasMemory(); i++ {
		kernel.AddMul(r.Row(i)[t.forcing:t.drift], r.Row(i), t.responses)
	}
	t.stepBack.Apply(r.ColRange(0, t.modes))
}

// fadeColumns multiplies the columns of the forcing and of the drifts by their correlations over the time.
func (t *transition) fadeColumns(a kernel.Mat) {
	a.ColRange(t.forcing, t.drift).Scale(t.each[0].fade)
	a.ColRange(t.drift, t.constant).Scale(t.driftFade)
}

// fadeRows does the same to their rows.
func (t *transition) fadeRows(a kernel.Mat) {
	a.RowRange(t.forcing, t.drift).Scale(t.each[0].fade)
	a.RowRange(t.drift, t.constant).Scale(t.driftFade)
}

// predict overwrites a covariance P with TᵀPT + Q.
func (t *transition) predict(p kernel.Mat) {
	t.forward(p)
	t.modeSteps.step.applyToColumns(p.RowRange(0, t.modes))
	for k, response := range t.responses {
		kernel.Axpy(p.Row(k), response, p.Row(t.forcing+k))
	}
	t.fadeRows(p)
	for k, m := range t.each {
		t.addPair(p, k, pair{}.plus(t.Forcing[k], m.added))
	}
	for i := range t.Local.Drift.Rows {
		kernel.Axpy(p.Row(t.drift + i)[t.drift:t.constant], t.driftShare, t.Local.Drift.Row(i))
	}
}

// retrodict overwrites the variance N of an adjoint with TNTᵀ.
func (t *transition) retrodict(n kernel.Mat) {
	t.backward(n)
	t.fadeRows(n)
	for k, response := range t.responses {
		kernel.Axpy(n.Row(t.forcing+k), response, n.Row(k))
	}
	t.stepBack.applyToColumns(n.RowRange(0, t.modes))
}

// addDisturbance adds rQ to some states. That is the mean of the disturbance, if r is the adjoint at its end.
func (t *transition) addDisturbance(x, r kernel.Mat) {
	t.addForced(x, r)
	t.multiply(x.ColRange(t.drift, t.constant), t.driftShare, r.ColRange(t.drift, t.constant), t.Local.Drift, full)
}

// addForced is addDisturbance for the modes alone.
func (t *transition) addForced(x, r kernel.Mat) {
	for i := range x.Rows {
		state, adjoint := x.Row(i), r.Row(i)
		for k, m := range t.each {
			t.addTimesPair(state, adjoint, k, pair{}.plus(t.Forcing[k], m.added))
		}
	}
}

// priorVariances returns the variances of a Prior, for the state up to the forcing.
func (s *System) priorVariances() []float64 {
	l := s.layout()
	variances := make([]float64, l.forcing)
	copy(variances[l.static-l.modes:], s.Prior.Initial)
	copy(variances[l.static:], s.Prior.Static)
	return variances
}

// originPairs returns the covariance of each mode's forced amplitude and forcing at the origin. The forcing starts from
// its stationary law, and the amplitude from zero unless there is a Past.
func (s *System) originPairs() []pair {
	var atRest, grown pair
	if s.Memory > 0 {
		atRest.ff = 1 / (2 * s.Memory)
	}
	pairs := make([]pair, s.Modes())
	for k, rate := range s.Rates {
		if k >= s.Past.First && s.Past.Share > 0 && (k == s.Past.First || rate != s.Rates[k-1]) {
			past := newModeStep(max(rate, 0), s.Memory, s.Past.Length)
			grown = past.forward(atRest).plus(1, past.added)
			grown.ff = 0 // which is stationary
		}
		pairs[k] = pair{}.plus(s.Forcing[k], atRest.plus(s.Past.Share, grown))
	}
	return pairs
}

// addPair adds a covariance of the amplitude and the forcing of mode k to P.
func (l layout) addPair(p kernel.Mat, k int, c pair) {
	p.Row(k)[k] += c.aa
	if f := l.forcing + k; l.hasMemory() {
		p.Row(k)[f] += c.af
		p.Row(f)[k] += c.af
		p.Row(f)[f] += c.ff
	}
}

// addTimesPair adds to a state the product of an adjoint with such a covariance.
func (l layout) addTimesPair(state, adjoint []float64, k int, c pair) {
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
	for k, c := range s.originPairs() {
		l.addPair(p, k, c)
	}
	p.Slice(l.drift, l.constant, l.drift, l.constant).Copy(s.Local.Drift)
	p.Slice(l.constant, l.width, l.constant, l.width).Copy(s.Local.Constant)
	return p
}

// originStates returns rP₀: the mean of the state at the origin, for each adjoint r there.
func (s *System) originStates(r kernel.Mat) kernel.Mat {
	l, x := s.layout(), kernel.New(r.Rows, r.Cols)
	x.ColRange(0, l.forcing).Copy(r.ColRange(0, l.forcing))
	x.ColRange(0, l.forcing).ScaleColumns(s.priorVariances())
	for k, c := range s.originPairs() {
		for i := range r.Rows {
			l.addTimesPair(x.Row(i), r.Row(i), k, c)
		}
	}
	s.multiply(x.ColRange(l.drift, l.constant), 1, r.ColRange(l.drift, l.constant), s.Local.Drift, full)
	s.multiply(x.ColRange(l.constant, l.width), 1, r.ColRange(l.constant, l.width), s.Local.Constant, full)
	return x
}
