package expint

import (
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Ladder holds e^(Aδ2ⁱ) − I, which keeps the digits of slow modes, for as many i as have
// been needed. It is safe for concurrent use.
type Ladder struct {
	generator kernel.Mat
	step      float64 // δ

	mu    sync.Mutex
	rungs []kernel.Mat
}

// With ‖A‖δ at most this, so many terms of Taylor's series reach rounding error.
const (
	firstNorm = 1. / 32
	terms     = 8
)

// NewLadder returns the ladder of a generator, which it keeps.
func NewLadder(generator kernel.Mat) *Ladder {
	norm := math.SmallestNonzeroFloat64 * 0x1p100
	for i := range generator.Rows {
		norm = max(norm, floats.Norm(generator.Row(i), 1))
	}
	return &Ladder{generator: generator, step: math.Ldexp(1, math.Ilogb(firstNorm/norm))}
}

// Generator returns A for a′ + Λa = aΩ, times a scale. Ω may be empty.
func Generator(rates []float64, coupling kernel.Mat, scale float64) kernel.Mat {
	a := kernel.New(len(rates), len(rates))
	for j, rate := range rates {
		if coupling.Rows > 0 {
			kernel.Axpy(a.Row(j), scale, coupling.Row(j))
		}
		a.Row(j)[j] -= scale * rate
	}
	return a
}

// DecayRates returns −Re μ for the eigenvalues μ of A, ascending, or nil if they cannot be found.
func (l *Ladder) DecayRates() (rates []float64) {
	var eigen mat.Eigen
	if !eigen.Factorize(l.generator.Dense(), mat.EigenNone) {
		return nil
	}
	for _, mu := range eigen.Values(nil) {
		rates = append(rates, -real(mu))
	}
	slices.Sort(rates)
	return rates
}

// Step returns δ, below which a time takes no rung.
func (l *Ladder) Step() float64 { return l.step }

// Advance overwrites the rows of a with a·e^(At), for t ≥ 0.
func (l *Ladder) Advance(a kernel.Mat, t float64) { l.apply(a, t, false) }

// AdvanceTransposed is Advance for the transpose of A.
func (l *Ladder) AdvanceTransposed(a kernel.Mat, t float64) { l.apply(a, t, true) }

func (l *Ladder) apply(a kernel.Mat, t float64, transposed bool) {
	term, next := kernel.New(a.Rows, a.Cols), kernel.New(a.Rows, a.Cols)
	for t >= l.step {
		i := math.Ilogb(t) - math.Ilogb(l.step)
		multiply(term, a, l.rung(i), transposed)
		a.Add(term)
		t -= math.Ldexp(l.step, i)
	}
	term.Zero()
	term.Add(a)
	const negligible = 1e-15 // of a term, which each power of what is left of t shrinks
	for n, size := 1.0, firstNorm*t/l.step; size > negligible && n <= terms; n++ {
		multiply(next, term, l.generator, transposed)
		floats.ScaleTo(term.Data, t/n, next.Data)
		a.Add(term)
		size = kernel.MaxAbs(term.Data) / kernel.MaxAbs(a.Data[:a.Cols]) * firstNorm / (n + 1)
	}
}

// multiply sets dst to a·m, or a·mᵀ.
func multiply(dst, a, m kernel.Mat, transposed bool) {
	if transposed {
		m = m.T()
	}
	if dst.Zero(); !kernel.GemmThin(dst, 1, a, m) {
		kernel.Gemm(dst, 1, a, m)
	}
}

// rung returns e^(Aδ2ⁱ) − I.
func (l *Ladder) rung(i int) kernel.Mat {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rungs == nil {
		l.rungs = []kernel.Mat{l.series()}
	}
	for len(l.rungs) <= i {
		last := l.rungs[len(l.rungs)-1]
		square := kernel.Product(last, last)
		kernel.Axpy(square.Data, 2, last.Data)
		if slices.Equal(square.Data, last.Data) || math.IsNaN(square.Data[0]) { // all has decayed, or overflowed
			square = last
		}
		l.rungs = append(l.rungs, square)
	}
	return l.rungs[i]
}

// series returns the first rung, by Horner's rule.
func (l *Ladder) series() kernel.Mat {
	sum := kernel.New(l.generator.Rows, l.generator.Cols)
	for n := float64(terms); n > 0; n-- {
		next := kernel.New(sum.Rows, sum.Cols)
		kernel.Axpy(next.Data, l.step/n, l.generator.Data)
		if n < terms {
			kernel.Gemm(next, l.step/n, l.generator, sum)
		}
		sum = next
	}
	return sum
}
