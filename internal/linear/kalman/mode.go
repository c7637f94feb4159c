package kalman

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A pair is a symmetric 2×2 matrix over the amplitude a of one mode and its forcing f.
type pair struct{ aa, af, ff float64 }

// A modeStep is what some time does to one mode under a forcing of unit strength:
//
//	a ← decay·a + response·f,   f ← fade·f,
//
// plus a disturbance with the covariance added. Under a white forcing there is no f, and its numbers are zero.
type modeStep struct {
	decay, response, fade float64
	added                 pair
}

// forward returns TᵀPT, the covariance after the step without its disturbance.
func (m modeStep) forward(p pair) pair {
	return pair{
		aa: m.decay*(m.decay*p.aa+2*m.response*p.af) + m.response*m.response*p.ff,
		af: m.fade * (m.decay*p.af + m.response*p.ff),
		ff: m.fade * m.fade * p.ff,
	}
}

// backward returns TNTᵀ, the variance of an adjoint before the step.
func (m modeStep) backward(n pair) pair {
	return pair{
		aa: m.decay * m.decay * n.aa,
		af: m.decay * (m.response*n.aa + m.fade*n.af),
		ff: m.response*(m.response*n.aa+2*m.fade*n.af) + m.fade*m.fade*n.ff,
	}
}

// plus returns p + alpha·q.
func (p pair) plus(alpha float64, q pair) pair {
	return pair{p.aa + alpha*q.aa, p.af + alpha*q.af, p.ff + alpha*q.ff}
}

// times returns the row (a, f) times p.
func (p pair) times(a, f float64) (float64, float64) { return a*p.aa + f*p.af, a*p.af + f*p.ff }

// Gained returns the variance that a forcing of unit strength adds to the amplitude of a mode in some time, from a
// known state. With no memory that is ∫e^(−2λs)ds.
func Gained(rate, memory, elapsed float64) float64 {
	return newModeStep(rate, memory, elapsed).added.aa
}

func newModeStep(rate, memory, elapsed float64) modeStep {
	if memory > 0 {
		return rememberingStep(rate, 1/memory, elapsed)
	}
	m := modeStep{decay: decay(rate * elapsed), added: pair{aa: elapsed}}
	if rate*elapsed != 0 {
		m.added.aa = -math.Expm1(-2*rate*elapsed) / (2 * rate)
	}
	return m
}

// rememberingStep solves a′ = −λa + f and f′ = −κf + κ·(white noise) by scaling and squaring: a Taylor series over a
// short time, which is then doubled. The closed forms cancel wherever λ is near κ, or the time is short.
func rememberingStep(lambda, kappa, elapsed float64) modeStep {
	const terms, short = 13, 8 // the series runs over 1/8 of the faster time, and so its last term is below rounding
	_, doublings := math.Frexp(short * elapsed * max(math.Abs(lambda), kappa))
	doublings = max(doublings, 0)
	h := math.Ldexp(elapsed, -doublings)

	// The terms follow g′ = −λg + φ, φ′ = −κφ for the response g, and Lyapunov's equation for the covariance.
	var m modeStep
	g, phi, q := h, -kappa*h, pair{ff: kappa * kappa * h}
	for n := 2.0; n < terms+2; n++ {
		m.response += g
		m.added = m.added.plus(1, q)
		dt := h / n
		g, phi = dt*(phi-lambda*g), -dt*kappa*phi
		q = pair{aa: 2 * dt * (q.af - lambda*q.aa), af: dt * (q.ff - (lambda+kappa)*q.af), ff: -2 * dt * kappa * q.ff}
	}
	m.decay, m.fade = decay(lambda*h), decay(kappa*h)
	for range doublings {
		m.added = m.forward(m.added).plus(1, m.added)
		m.response *= m.decay + m.fade
		h *= 2
		m.decay, m.fade = decay(lambda*h), decay(kappa*h) // squaring would double their errors each time
	}
	return m
}

// decay returns e^(−exponent), or zero where kernel.Decay does.
func decay(exponent float64) float64 {
	if exponent > kernel.Extinct {
		return 0
	}
	return math.Exp(-exponent)
}
