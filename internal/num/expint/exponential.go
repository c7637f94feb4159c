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

// Exponential applies the matrix exponential e^(At) for many times t, by scaling and squaring. It caches the levels
// Eᵢ = e^(Aδ2ⁱ) − I, for as many i as have been needed. Leaving out the I keeps the digits of slow modes. A time is
// split into its binary digits in units of δ, each of which takes one level, and a remainder below δ, which takes a
// Taylor series. It is safe for concurrent use.
//
// The generator A is square, or a batch: n independent systems of m unknowns each, stored as m rows of m·n. Unknown f
// of system j is then element f·n + j of a state, and A[f, g·n + j] is how it feeds unknown g of that system.
type Exponential struct {
	generator kernel.Mat // A
	step      float64    // δ, a power of two

	mu     sync.Mutex
	levels []kernel.Mat // Eᵢ
}

const (
	firstNorm = 1. / 32 // the bound on ‖A‖δ, in the norm of the largest absolute row sum
	terms     = 8       // the terms of the Taylor series that then reach rounding error
)

// NewExponential returns the exponential of a generator, which it keeps.
func NewExponential(generator kernel.Mat) *Exponential {
	norm := math.SmallestNonzeroFloat64 * 0x1p100          // a floor that keeps δ finite if A is zero
	sums := make([]float64, generator.Cols/generator.Rows) // the absolute sum of the present row, in each system
	for i := range generator.Rows {
		clear(sums)
		for part := range slices.Chunk(generator.Row(i), len(sums)) {
			for j, v := range part {
				sums[j] += math.Abs(v)
			}
		}
		norm = max(norm, slices.Max(sums))
	}
	return &Exponential{generator: generator, step: math.Ldexp(1, math.Ilogb(firstNorm/norm))}
}

// Generator returns A = scale·(Ω − Λ), the generator of a′ + Λa = aΩ, for the rates Λ and the coupling Ω. Ω may be
// empty. If Ω is a batch, so is A.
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
func (l *Exponential) DecayRates() (rates []float64) {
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
func (l *Exponential) Generator() kernel.Mat { return l.generator }

// Step returns δ, the time of the first level.
func (l *Exponential) Step() float64 { return l.step }

// Advance overwrites the rows of a with a·e^(At), for t ≥ 0.
func (l *Exponential) Advance(a kernel.Mat, t float64) { l.apply(a, t, plain) }

// AdvanceTransposed overwrites the rows of a with a·e^(Aᵀt), for t ≥ 0.
func (l *Exponential) AdvanceTransposed(a kernel.Mat, t float64) { l.apply(a, t, transposed) }

// An orientation says whether a product takes a matrix or its transpose.
type orientation int

const (
	plain orientation = iota
	transposed
)

// apply overwrites the rows of a with a·e^(At), or with a·e^(Aᵀt).
func (l *Exponential) apply(a kernel.Mat, t float64, o orientation) {
	term, next := kernel.New(a.Rows, a.Cols), kernel.New(a.Rows, a.Cols)

	// For each binary digit of t/δ, a ← a + a·Eᵢ.
	for t >= l.step {
		i := math.Ilogb(t) - math.Ilogb(l.step)
		multiply(term, a, l.level(i), o)
		a.Add(term)
		t -= math.Ldexp(l.step, i)
	}

	// For the remainder, sum the Taylor series a·Σ (At)ⁿ/n!.
	term.Zero()
	term.Add(a)
	const negligible = 1e-15 // the series ends once the next term is estimated at less than this share of a's first row
	for n, size := 1.0, firstNorm*t/l.step; size > negligible && n <= terms; n++ {
		multiply(next, term, l.generator, o)
		floats.ScaleTo(term.Data, t/n, next.Data)
		a.Add(term)
		size = kernel.MaxAbs(term.Data) / kernel.MaxAbs(a.Data[:a.Cols]) * firstNorm / (n + 1)
	}
}

// multiply sets dst to a·m, or a·mᵀ, where m is square or a batch.
func multiply(dst, a, m kernel.Mat, o orientation) {
	dst.Zero()
	if m.Rows < m.Cols {
		addBatchProduct(dst, a, m, o)
		return
	}
	if o == transposed {
		m = m.T()
	}
	if !kernel.GemmThin(dst, 1, a, m) {
		kernel.Gemm(dst, 1, a, m)
	}
}

// addBatchProduct adds a·batch, or a·batchᵀ, to dst. It works on all the systems at once, one pair of their unknowns
// at a time.
func addBatchProduct(dst, a, batch kernel.Mat, o orientation) {
	n := batch.Cols / batch.Rows
	for f := range batch.Rows {
		for g := range batch.Rows {
			from, to, factors := f*n, g*n, batch.Row(f)[g*n:][:n]
			if o == transposed {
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

// level returns Eᵢ = e^(Aδ2ⁱ) − I, by the squaring Eᵢ₊₁ = Eᵢ² + 2Eᵢ.
func (l *Exponential) level(i int) kernel.Mat {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.levels == nil {
		l.levels = []kernel.Mat{l.series()}
	}
	for len(l.levels) <= i {
		last := l.levels[len(l.levels)-1]
		square := kernel.New(last.Rows, last.Cols)
		multiply(square, last, last, plain)
		kernel.Axpy(square.Data, 2, last.Data)
		if slices.Equal(square.Data, last.Data) || math.IsNaN(square.Data[0]) { // decayed, or overflowed
			square = last
		}
		l.levels = append(l.levels, square)
	}
	return l.levels[i]
}

// series returns E₀ = e^(Aδ) − I, by Horner's rule on its Taylor series.
func (l *Exponential) series() kernel.Mat {
	sum := kernel.New(l.generator.Rows, l.generator.Cols)
	for n := float64(terms); n > 0; n-- {
		next := kernel.New(sum.Rows, sum.Cols)
		if n < terms {
			multiply(next, l.generator, sum, plain)
		}
		next.Add(l.generator)
		next.Scale(l.step / n)
		sum = next
	}
	return sum
}
