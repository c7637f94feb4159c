package sturm

import (
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/num/root"
)

// Waves holds the lowest orthonormal solutions of −φ″ = μφ on [0, 1].
type Waves struct {
	slow  []slowMode // the modes with μ ≤ 1, which come first; none if harmonic
	waves []wave     // the other modes

	harmonic  bool    // the wavenumbers are evenly spaced, and the phases equal
	periodic  bool    // the ends are joined, so the modes come as pairs of a cosine and a sine
	dirichlet [2]bool // whether φ = 0 at each end
}

// A wave is the mode amplitude·cos(omega·s − phase), whose eigenvalue is omega².
type wave struct{ omega, phase, amplitude float64 }

// A slowMode is a mode with an eigenvalue mu ≤ 1, which is hyperbolic, linear or barely curved. It is stored by its
// values at the lower and the upper end, a form that is stable however steep the mode is.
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
	w := &Waves{dirichlet: [2]bool{math.IsInf(a, 1), math.IsInf(b, 1)}}
	w.harmonic = (a == 0 || w.dirichlet[0]) && (b == 0 || w.dirichlet[1])
	for j := range k {
		// The mode cos(ωs − θ) meets both conditions if θ = atan(a/ω) and ω = jπ + θ + atan(b/ω). The mismatch in the last
		// equation increases above ω = 1, so mode j is the only root in a known bracket.
		turns := float64(j) * math.Pi
		mismatch := func(omega float64) float64 { return omega - turns - math.Atan2(a, omega) - math.Atan2(b, omega) }
		var omega float64
		switch {
		case w.harmonic: // each arctangent is 0 or π/2, whatever ω is
			omega = turns + math.Atan2(a, 1) + math.Atan2(b, 1)
		case mismatch(1) > 0: // there is no root above ω = 1
			w.slow = append(w.slow, newSlowMode(a, b, j))
			continue
		default:
			omega = root.Find(mismatch, max(1, turns-4), turns+4)
		}
		phase, norm2 := math.Atan2(a, omega), 1.0 // norm2 is ∫cos²(ωs − θ)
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

// rampSlopes returns the derivative of ramp at s = 0, its foot, and at s = 1, its top.
func rampSlopes(mu float64) (foot, top float64) {
	k := math.Sqrt(math.Abs(mu))
	switch {
	case k < 1e-9:
		return 1, 1
	case mu > 0:
		return k / math.Sin(k), k / math.Tan(k)
	}
	return k / math.Sinh(k), k / math.Tanh(k)
}

// newSlowMode returns mode j, 0 or 1, for the conditions of [Constant].
//
// The mode is lower·ramp(1 − s) + upper·ramp(s), so the conditions say that (lower, upper) is a null vector of
//
//	[top + a, −foot; −foot, top + b].
//
// The eigenvalues of this matrix fall as μ rises, so each crosses zero exactly once, and no mode can be missed.
func newSlowMode(a, b float64, j int) slowMode {
	// eigenvalue returns eigenvalue j of the matrix. A Dirichlet end leaves a 1×1 matrix.
	eigenvalue := func(mu float64) float64 {
		foot, top := rampSlopes(mu)
		if math.IsInf(a+b, 1) {
			return top + min(a, b)
		}
		mean, radius := top+(a+b)/2, math.Hypot((a-b)/2, foot)
		if j == 0 {
			radius = -radius
		}

		// Where the sum would cancel, divide the determinant by the other eigenvalue.
		if mean*radius < 0 && math.Abs(mu) <= 2 {
			return (a*b + (a+b)*top - mu) / (mean - radius)
		}
		return mean + radius
	}

	// Find the root μ. It is at least −steepest².
	steepest := 2 - min(a, b, 0)
	m := slowMode{lower: 1, upper: 1}
	if at0 := eigenvalue(0); at0 < 0 {
		m.mu = root.Find(eigenvalue, -steepest*steepest, 0)
	} else if at0 > 0 {
		m.mu = root.Find(eigenvalue, 0, 2)
	}

	// Find the null vector. Mode 1 changes sign between the ends.
	foot, top := rampSlopes(m.mu)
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

	// Normalize. The closed form of ∫φ² cancels near μ = 0, where a quadrature is accurate.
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

// at returns the mode's value at s.
func (m slowMode) at(s float64) float64 { return m.lower*ramp(m.mu, 1-s) + m.upper*ramp(m.mu, s) }

// Eigenvalues returns the μ of each mode, ascending.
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

// Wavenumber returns the largest √|μ|: the fastest rate at which a mode oscillates or grows along s.
func (w *Waves) Wavenumber() float64 {
	mu := w.Eigenvalues()
	return math.Sqrt(max(-mu[0], mu[len(mu)-1]))
}

// Eval sets dst[j, i] to gain[i]·φⱼ(s[i]). It may overwrite gain.
func (w *Waves) Eval(dst kernel.Mat, s, gain []float64) {
	for i, v := range s {
		if v >= 1 && w.dirichlet[1] || v <= 0 && w.dirichlet[0] {
			gain[i] = 0 // exactly, since a fit could mistake a rounding error for a signal
		}
	}
	if w.harmonic {
		w.evalHarmonic(dst, s, gain)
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

// evalHarmonic is Eval for harmonic modes. It rotates (cos ωs, sin ωs) from each wavenumber to the next, so it needs
// one sine for each point. The error in mode j grows as j·ε, no faster than the error of rounding ω·s itself.
func (w *Waves) evalHarmonic(dst kernel.Mat, s, gain []float64) {
	step := math.Pi // between one wavenumber and the next
	if w.periodic {
		step *= 2
	}
	for lo := 0; lo < len(s) && dst.Rows > 0; lo += 32 {
		var cos, sin, stepCos, stepSin [32]float64
		n := min(len(cos), len(s)-lo)
		for i := range n {
			sine, cosine := math.Sincos(step / 2 * s[lo+i])
			stepCos[i], stepSin[i] = (cosine-sine)*(cosine+sine), 2*sine*cosine

			// The first wavenumber is π with two Dirichlet ends, π/2 with one, and 0 with none.
			switch {
			case w.dirichlet[0] && w.dirichlet[1]:
				cosine, sine = stepCos[i], stepSin[i]
			case !w.dirichlet[0] && !w.dirichlet[1]:
				cosine, sine = 1, 0
			}
			cos[i] = math.Sqrt2 * gain[lo+i] * cosine
			sin[i] = math.Sqrt2 * gain[lo+i] * sine
		}
		for j := range dst.Rows {
			second := w.periodic && j%2 == 0 // the sine of a periodic pair, which shares the wavenumber of its cosine
			if j > 0 && !second {
				kernel.Rotate(cos[:n], sin[:], stepCos[:], stepSin[:])
			}
			switch row := dst.Row(j)[lo : lo+n]; {
			case j == 0 && w.waves[0].omega == 0:
				copy(row, gain[lo:])
			case second || w.dirichlet[0]:
				copy(row, sin[:])
			default:
				copy(row, cos[:])
			}
		}
	}
}
