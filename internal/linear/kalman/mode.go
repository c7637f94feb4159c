package kalman

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A modeBlock is the symmetric 2×2 block of P, Q or N for the amplitude a of one mode and its forcing f.
type modeBlock struct{ aa, af, ff float64 }

// A modeTransition is T and Q for one mode over a length of time, under a forcing of unit strength:
//
//	a ← decay·a + response·f,   f ← forcingDecay·f,
//
// plus a disturbance with the covariance q. Under a white forcing there is no f, and every element for f is zero.
type modeTransition struct {
	decay, response, forcingDecay float64
	q                             modeBlock
}

// predict returns TᵀPT, the predicted covariance without the disturbance.
func (m modeTransition) predict(p modeBlock) modeBlock {
	return modeBlock{
		aa: m.decay*(m.decay*p.aa+2*m.response*p.af) + m.response*m.response*p.ff,
		af: m.forcingDecay * (m.decay*p.af + m.response*p.ff),
		ff: m.forcingDecay * m.forcingDecay * p.ff,
	}
}

// stepBack returns TNTᵀ, the variance of an adjoint at the start of the transition.
func (m modeTransition) stepBack(n modeBlock) modeBlock {
	return modeBlock{
		aa: m.decay * m.decay * n.aa,
		af: m.decay * (m.response*n.aa + m.forcingDecay*n.af),
		ff: m.response*(m.response*n.aa+2*m.forcingDecay*n.af) + m.forcingDecay*m.forcingDecay*n.ff,
	}
}

// plus returns p + alpha·q.
func (p modeBlock) plus(alpha float64, q modeBlock) modeBlock {
	return modeBlock{p.aa + alpha*q.aa, p.af + alpha*q.af, p.ff + alpha*q.ff}
}

// times returns the row (a, f) times p.
func (p modeBlock) times(a, f float64) (float64, float64) { return a*p.aa + f*p.af, a*p.af + f*p.ff }

// AddedVariance returns the variance that a forcing of unit strength adds to the amplitude of a mode in some time, from
// a known state. With no memory that is ∫e^(−2λs)ds.
func AddedVariance(rate, memory, elapsed float64) float64 {
	return newModeTransition(rate, memory, elapsed).q.aa
}

// newModeTransition returns the exact transition of a mode with a decay rate λ, under a forcing with the given memory.
// For a white forcing, q.aa = (1 − e^(−2λt))/2λ, or t if λ = 0.
func newModeTransition(rate, memory, elapsed float64) modeTransition {
	if memory > 0 {
		return colouredTransition(rate, 1/memory, elapsed)
	}
	m := modeTransition{decay: decay(rate * elapsed), q: modeBlock{aa: elapsed}}
	if rate*elapsed != 0 {
		m.q.aa = -math.Expm1(-2*rate*elapsed) / (2 * rate)
	}
	return m
}

// colouredTransition discretizes a′ = −λa + f and f′ = −κf + κ·(white noise) by scaling and squaring: a Taylor series
// over a short time h, which is then doubled. The closed forms cancel wherever λ is near κ, or the time is short.
func colouredTransition(lambda, kappa, elapsed float64) modeTransition {
	const (
		terms = 13 // of the series, after which they are below rounding
		short = 8  // h is at most 1/short of the faster of the times 1/λ and 1/κ
	)
	_, doublings := math.Frexp(short * elapsed * max(math.Abs(lambda), kappa))
	doublings = max(doublings, 0)
	h := math.Ldexp(elapsed, -doublings)

	// The terms follow g′ = −λg + φ, φ′ = −κφ for the response g, and Lyapunov's equation for the covariance.
	var m modeTransition
	g, phi, q := h, -kappa*h, modeBlock{ff: kappa * kappa * h}
	for n := 2.0; n < terms+2; n++ {
		m.response += g
		m.q = m.q.plus(1, q)
		dt := h / n
		g, phi = dt*(phi-lambda*g), -dt*kappa*phi
		q = modeBlock{aa: 2 * dt * (q.af - lambda*q.aa), af: dt * (q.ff - (lambda+kappa)*q.af), ff: -2 * dt * kappa * q.ff}
	}
	m.decay, m.forcingDecay = decay(lambda*h), decay(kappa*h)
	// Two transitions in a row have Q ← TᵀQT + Q and T ← T².
	for range doublings {
		m.q = m.predict(m.q).plus(1, m.q)
		m.response *= m.decay + m.forcingDecay
		h *= 2
		m.decay, m.forcingDecay = decay(lambda*h), decay(kappa*h) // squaring would double their errors each time
	}
	return m
}

// decay returns e^(−exponent), or zero past kernel.Extinct, as kernel.Decay does.
func decay(exponent float64) float64 {
	if exponent > kernel.Extinct {
		return 0
	}
	return math.Exp(-exponent)
}
