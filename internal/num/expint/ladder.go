package expint

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Ladder is the matrix exponential by scaling and squaring, for many times. Its rungs are e^(Aδ2ⁱ) − I, which keeps
// the digits of slow modes, for as many i as have been needed. It is safe for concurrent use.
//
// The generator A is square, or a batch: n independent systems of m unknowns each, stored as m rows of m·n.
// Unknown f of system j is then element f·n + j of a state, and A[f, g·n + j] is how it feeds unknown g of that system.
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
	sums := make([]float64, generator.Cols/generator.Rows) // of a row of each system
	for i := range generator.Rows {
		clear(sums)
		for part := range slices.Chunk(generator.Row(i), len(sums)) {
			for j, v := range part {
				sums[j] += math.Abs(v)
			}
		}
		norm = max(norm, slices.Max(sums))
	}
	return &Ladder{generator: generator, step: math.Ldexp(1, math.Ilogb(firstNorm/norm))}
}

// Generator returns A for a′ + Λa = aΩ, times a scale. Ω may be empty, or a batch, and A then is one too.
func Generator(rates []float64, coupling kernel.Mat, scale float64) kernel.Mat {
	a := kernel.New(cmp.Or(coupling.Rows, len(rates)), len(rates))
	for i := range coupling.Rows {
		kernel.Axpy(a.Row(i), scale, coupling.Row(i))
	}
	for j, rate := range rates {
		a.Row(j / (a.Cols / a.Rows))[j] -= scale * rate
	}
	return a
}

// DecayRates returns −Re μ for the eigenvalues μ of A, ascending, or nil if they cannot be found.
func (l *Ladder) DecayRates() (rates []float64) {
	a := l.generator
	n := a.Cols / a.Rows
	for j := range n {
		system := kernel.Mat{Data: a.Data[j:], Rows: a.Rows, Cols: a.Rows, RowStep: a.RowStep, ColStep: n}
		var eigen mat.Eigen
		if !eigen.Factorize(system.Clone().Dense(), mat.EigenNone) {
			return nil
		}
		for _, mu := range eigen.Values(nil) {
			rates = append(rates, 0-real(mu))
		}
	}
	slices.Sort(rates)
	return rates
}

// Generator returns A, which the caller must not change.
func (l *Ladder) Generator() kernel.Mat { return l.generator }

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

// multiply sets dst to a·m, or a·mᵀ, where m is square or a batch.
func multiply(dst, a, m kernel.Mat, transposed bool) {
	dst.Zero()
	if m.Rows < m.Cols {
		addBatchProduct(dst, a, m, transposed)
		return
	}
	if transposed {
		m = m.T()
	}
	if !kernel.GemmThin(dst, 1, a, m) {
		kernel.Gemm(dst, 1, a, m)
	}
}

// addBatchProduct works on all the systems of a batch at once, one pair of their unknowns at a time.
func addBatchProduct(dst, a, batch kernel.Mat, transposed bool) {
	n := batch.Cols / batch.Rows
	for f := range batch.Rows {
		for g := range batch.Rows {
			from, to, factors := f*n, g*n, batch.Row(f)[g*n:][:n]
			if transposed {
				from, to = to, from
			}
			if !slices.ContainsFunc(factors, func(v float64) bool { return v != 0 }) {
				continue
			}
			for i := range a.Rows {
				kernel.AddMul(dst.Row(i)[to:][:n], a.Row(i)[from:][:n], factors)
			}
		}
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
		square := kernel.New(last.Rows, last.Cols)
		multiply(square, last, last, false)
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
		if n < terms {
			multiply(next, l.generator, sum, false)
		}
		next.Add(l.generator)
		next.Scale(l.step / n)
		sum = next
	}
	return sum
}
