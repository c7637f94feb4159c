// Package sturm solves eigenproblems on an interval: in closed form for
// constant coefficients, and by spectral elements for variable ones.
package sturm

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/num/root"
)

// Waves holds the lowest orthonormal solutions of −φ″ = μφ on [0, 1].
type Waves struct {
	slow  []slowMode // the modes with μ ≤ 1, unless harmonic
	waves []wave     // the rest

	harmonic bool // the wavenumbers are evenly spaced, and the phases equal
	periodic bool
	pinned   [2]bool // Dirichlet ends
}

// A wave is amplitude·cos(omega·s − phase).
type wave struct{ omega, phase, amplitude float64 }

// A slowMode is hyperbolic, linear or barely curved. It is held by its values at
// the ends, which is stable however steep it is.
type slowMode struct{ mu, lower, upper float64 }

// Periodic returns k modes in the order 1, cos 2πs, sin 2πs, cos 4πs, ….
func Periodic(k int) *Waves {
	w := &Waves{harmonic: true, periodic: true, waves: make([]wave, k)}
	for j := range w.waves {
		w.waves[j].omega = 2 * math.Pi * float64((j+1)/2)
	}
	return w
}

// Constant returns k modes for φ′(0) = aφ(0) and φ′(1) = −bφ(1), where +Inf
// means Dirichlet. Mode j has j zeros, and starts out positive.
func Constant(a, b float64, k int) *Waves {
	w := &Waves{pinned: [2]bool{math.IsInf(a, 1), math.IsInf(b, 1)}}
	w.harmonic = (a == 0 || w.pinned[0]) && (b == 0 || w.pinned[1])
	for j := range k {
		// The phase at the far end fixes the wavenumber. Above ω = 1 this is
		// increasing, so the mode with j zeros is one root in a known bracket.
		turns := float64(j) * math.Pi
		mismatch := func(omega float64) float64 { return omega - turns - math.Atan2(a, omega) - math.Atan2(b, omega) }
		var omega float64
		switch {
		case w.harmonic:
			omega = turns + math.Atan2(a, 1) + math.Atan2(b, 1)
		case mismatch(1) > 0:
			w.slow = append(w.slow, newSlowMode(a, b, j))
			continue
		default:
			omega = root.Find(mismatch, max(1, turns-4), turns+4)
		}
		phase, norm2 := math.Atan2(a, omega), 1.0
		if omega > 0 {
			norm2 = 0.5 + (math.Sin(2*phase)+math.Sin(2*math.Atan2(b, omega)))/(4*omega)
		}
		w.waves = append(w.waves, wave{omega, phase, 1 / math.Sqrt(norm2)})
	}
	return w
}

// ramp returns the solution of −φ″ = μφ with φ(0) = 0 and φ(1) = 1, for μ < π².
func ramp(mu, s float64) float64 {
	k := math.Sqrt(math.Abs(mu))
	switch {
	case k < 1e-9:
		return s
	case mu > 0:
		return math.Sin(k*s) / math.Sin(k)
	}
	return math.Exp(k*(s-1)) * math.Expm1(-2*k*s) / math.Expm1(-2*k)
}

// slopes returns the derivative of ramp at 0 and at 1.
func slopes(mu float64) (foot, top float64) {
	k := math.Sqrt(math.Abs(mu))
	switch {
	case k < 1e-9:
		return 1, 1
	case mu > 0:
		return k / math.Sin(k), k / math.Tan(k)
	}
	return k / math.Sinh(k), k / math.Tanh(k)
}

// newSlowMode returns mode j, 0 or 1. The end values of a mode are a null vector
// of the matrix [top+a, −foot; −foot, top+b]. Its eigenvalues fall as μ rises,
// so each crosses zero exactly once, and no mode can be missed.
func newSlowMode(a, b float64, j int) slowMode {
	eigenvalue := func(mu float64) float64 {
		foot, top := slopes(mu)
		if math.IsInf(a+b, 1) {
			return top + min(a, b)
		}
		mean, radius := top+(a+b)/2, math.Hypot((a-b)/2, foot)
		if j == 0 {
			radius = -radius
		}
		if mean*radius < 0 && math.Abs(mu) <= 2 { // divide the determinant, rather than cancel
			return (a*b + (a+b)*top - mu) / (mean - radius)
		}
		return mean + radius
	}
	steepest := 2 - min(a, b, 0)
	m := slowMode{lower: 1, upper: 1}
	if at0 := eigenvalue(0); at0 < 0 {
		m.mu = root.Find(eigenvalue, -steepest*steepest, 0)
	} else if at0 > 0 {
		m.mu = root.Find(eigenvalue, 0, 2)
	}
	foot, top := slopes(m.mu)
	ratio := 1.0 // of the smaller end value to the larger
	if a != b {
		ratio = foot / (math.Abs(a-b)/2 + math.Hypot((a-b)/2, foot))
	}
	if (a > b) == (j == 0) {
		m.lower = ratio
	} else {
		m.upper = ratio
	}
	if j == 1 {
		m.upper = -m.upper
	}
	var norm2 float64
	if m.mu < -1 {
		norm2 = ((m.lower*m.lower+m.upper*m.upper)*(top-foot*foot)/2 + m.lower*m.upper*foot*(top-1)) / -m.mu
	} else {
		rule := quadrature.Gauss(12)
		for i, s := range rule.X {
			norm2 += rule.W[i] * m.at(s) * m.at(s)
		}
	}
	m.lower, m.upper = m.lower/math.Sqrt(norm2), m.upper/math.Sqrt(norm2)
	return m
}

func (m slowMode) at(s float64) float64 { return m.lower*ramp(m.mu, 1-s) + m.upper*ramp(m.mu, s) }

// Eigenvalues returns each μ.
func (w *Waves) Eigenvalues() []float64 {
	mu := make([]float64, 0, len(w.slow)+len(w.waves))
	for _, m := range w.slow {
		mu = append(mu, m.mu)
	}
	for _, m := range w.waves {
		mu = append(mu, m.omega*m.omega)
	}
	return mu
}

// Wavenumber returns the fastest rate at which a mode turns or grows.
func (w *Waves) Wavenumber() float64 {
	mu := w.Eigenvalues()
	return math.Sqrt(max(-mu[0], mu[len(mu)-1]))
}

// Eval sets dst[j, i] to gain[i]·φⱼ(s[i]). It may overwrite gain.
func (w *Waves) Eval(dst kernel.Mat, s, gain []float64) {
	for i, v := range s {
		if v >= 1 && w.pinned[1] || v <= 0 && w.pinned[0] {
			gain[i] = 0 // and not a rounding error that a fit could mistake for a signal
		}
	}
	if w.harmonic {
		w.rotate(dst, s, gain)
		return
	}
	for j := range dst.Rows {
		row := dst.Row(j)
		for i, v := range s {
			if j < len(w.slow) {
				row[i] = gain[i] * w.slow[j].at(v)
			} else {
				m := &w.waves[j-len(w.slow)]
				row[i] = gain[i] * m.amplitude * math.Cos(m.omega*v-m.phase)
			}
		}
	}
}

// rotate evaluates harmonic modes by turning (cos ωs, sin ωs) one step at a time.
// The error grows as j·ε, no faster than that of rounding ω·s itself.
func (w *Waves) rotate(dst kernel.Mat, s, gain []float64) {
	step := math.Pi
	if w.periodic {
		step *= 2
	}
	for lo := 0; lo < len(s) && dst.Rows > 0; lo += 32 {
		var cos, sin, stepCos, stepSin [32]float64
		n := min(len(cos), len(s)-lo)
		for i := range n {
			sine, cosine := math.Sincos(step / 2 * s[lo+i])
			stepCos[i], stepSin[i] = (cosine-sine)*(cosine+sine), 2*sine*cosine
			switch {
			case w.pinned[0] && w.pinned[1]:
				cosine, sine = stepCos[i], stepSin[i]
			case !w.pinned[0] && !w.pinned[1]:
				cosine, sine = 1, 0
			}
			cos[i] = math.Sqrt2 * gain[lo+i] * cosine
			sin[i] = math.Sqrt2 * gain[lo+i] * sine
		}
		for j := range dst.Rows {
			second := w.periodic && j%2 == 0
			if j > 0 && !second {
				kernel.Rotate(cos[:n], sin[:], stepCos[:], stepSin[:])
			}
			switch row := dst.Row(j)[lo : lo+n]; {
			case j == 0 && w.waves[0].omega == 0:
				copy(row, gain[lo:])
			case second || w.pinned[0]:
				copy(row, sin[:])
			default:
				copy(row, cos[:])
			}
		}
	}
}
