package lsq

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Stats holds the cross products of Z and the values V = [F U].
type Stats struct {
	Gram   *Band      // ZᵀZ, k×k
	Cross  kernel.Mat // VᵀZ, m×k
	Values kernel.Mat // VᵀV, m×m; only the lower triangle is used
}

// NewStats returns zero statistics for k columns and m values. The Gram matrix has the given Band.Width.
func NewStats(k, width, m int) *Stats {
	return &Stats{NewBand(k, width), kernel.New(m, k), kernel.New(m, m)}
}

// Add adds o, the statistics of further rows of the same problem, to s.
func (s *Stats) Add(o *Stats) {
	if o.Gram.Width > s.Gram.Width {
		s.Gram = s.Gram.Head(s.Gram.N, o.Gram.Width)
	}
	s.Gram.Add(1, o.Gram)
	s.Cross.Add(o.Cross)
	s.Values.Add(o.Values)
}

// AddPriors gives covariate j a Gaussian prior of mean 0, by adding the row √precisions[j]·βⱼ = 0. The statistics are
// those that a Source returned for the given centre, which may be nil. So the new row's U is its residual from that
// centre.
func (s *Stats) AddPriors(precisions, centre []float64) {
	u := s.Values.Rows - 1
	for j, precision := range precisions {
		s.Values.Row(j)[j] += precision
		if centre != nil {
			beta := centre[s.Gram.N+j]
			s.Values.Row(u)[j] -= precision * beta
			s.Values.Row(u)[u] += precision * beta * beta
		}
	}
}

// Factor is the triangular factor of the statistics:
//
//	[Z V]ᵀ[Z V] = M·Mᵀ,  M = ⎡L 0⎤
//	                         ⎣C T⎦
type Factor struct {
	L    *Band      // k×k, with L·Lᵀ = ZᵀZ
	C, T kernel.Mat // C is m×k; T is m×m and lower triangular, and its last pivot squared is the RSS

	// Floor is the error of L·Lᵀ relative to its diagonal. It is near the
	// machine epsilon for a factor of a Gram matrix, and far smaller for QR.
	Floor float64

	// Independent, if set, says that the columns of Z are so far from dependent
	// that Rank would find them all identifiable.
	Independent bool
}

const (
	// gramFloor is the Floor of a Cholesky factor: some dozens of rounding errors.
	gramFloor = 1e-14

	// qrFloor is the Floor of a factor from QR: the square of some thousands of rounding errors.
	qrFloor = 1e-24

	// clearlyIndependent is the least eigenvalue, of the Gram matrix scaled to a unit diagonal, above which a factor is
	// Independent. It is 100,000 times what Rank needs, which leaves room for a poor estimate of the eigenvalue.
	clearlyIndependent = 1e-6
)

// NewFactor returns the zero factor, of a problem with k columns, m values and no rows yet. L has the given Band.Width.
func NewFactor(k, width, m int) *Factor {
	return &Factor{L: NewBand(k, width), C: kernel.New(m, k), T: kernel.New(m, m), Floor: qrFloor}
}

// Clone returns a copy of f, with Independent unset.
func (f *Factor) Clone() *Factor {
	return &Factor{L: f.L.Clone(), C: f.C.Clone(), T: f.T.Clone(), Floor: f.Floor}
}

// Refined reports whether f has more digits than the factor of a Gram matrix.
func (f *Factor) Refined() bool { return f.Floor < gramFloor }

// Covariates returns the number of covariates.
func (f *Factor) Covariates() int { return f.C.Rows - 1 }

// A Source computes the statistics with U replaced by its residual from centre,
// which holds a coefficient for each column and then for each covariate. A nil
// centre is zero.
type Source func(centre []float64) (*Stats, error)

// Reduce returns the Cholesky factor of the statistics of src.
//
// The RSS is a difference of sums of squares, which cancels when the noise is tiny or U has a large offset. Reduce then
// asks src again, for the statistics of the residuals from the fit so far. That is iterative refinement.
func Reduce(ctx context.Context, src Source) (*Factor, error) {
	const (
		cancellation = 1e-6 // an RSS below this share of UᵀU has under ten digits left
		maxPasses    = 4    // calls of src; each gains up to twelve digits
	)
	var centre []float64
	for pass := 1; ; pass++ {
		s, err := src(centre)
		if err != nil {
			return nil, err
		}
		f, err := s.Factor(ctx)
		if err != nil {
			return nil, err
		}
		k, p := f.L.N, f.Covariates()
		total, rss := s.Values.At(p, p), f.T.At(p, p)*f.T.At(p, p)

		// With fewer rows than columns, the RSS of all the columns is truly zero, and no pass would raise it. So judge the
		// cancellation by the RSS of the identifiable columns.
		var path []float64
		if rss < cancellation*total {
			rank, err := f.Rank(ctx, k)
			if err != nil {
				return nil, err
			}
			path = f.Path()
			rss = path[rank.Identifiable]
		}
		if rss >= cancellation*total || pass == maxPasses {
			f.Uncentre(centre)
			return f, nil
		}

		// Add the fit of the residuals to the centre.
		use := centringColumns(path, rss, total)
		step := f.Coefficients(use)
		if centre == nil {
			centre = make([]float64, k+p)
		}
		kernel.Axpy(centre[:use], 1, step)
		kernel.Axpy(centre[k:], 1, step[use:])
	}
}

// centringColumns returns the fewest leading columns whose RSS, in path, is near the least RSS, rss. The total is UᵀU.
// Later columns are poorly determined, and are better left out of a centre.
func centringColumns(path []float64, rss, total float64) int {
	const (
		slack      = 100   // the RSS may be this many times the least, which leaves fourteen digits
		resolution = 1e-12 // the share of the total below which path is rounding error
	)
	use := 0
	for path[use] > max(slack*rss, resolution*total) {
		use++
	}
	return use
}

// Uncentre turns the factor for the residuals U − Zα − Fβ into the factor for U. The centre is α then β, or nil for
// zero. Only the last row of M changes.
func (f *Factor) Uncentre(centre []float64) {
	if centre == nil {
		return
	}
	k, p := f.L.N, f.Covariates()
	kernel.Axpy(f.C.Row(p), 1, f.L.MulVecT(centre[:k]))
	for j, beta := range centre[k:] {
		kernel.Axpy(f.C.Row(p), beta, f.C.Row(j))
		kernel.Axpy(f.T.Row(p), beta, f.T.Row(j))
	}
}

// Factor returns the Cholesky factor of s. If the Gram matrix, scaled to a unit diagonal, is singular to working
// precision, Factor adds to that diagonal the least power of ten that makes it definite, and records the shift as the
// Floor.
func (s *Stats) Factor(ctx context.Context) (*Factor, error) {
	if err := s.checkFinite(); err != nil {
		return nil, err
	}
	f := NewFactor(s.Gram.N, s.Gram.Width, s.Cross.Rows)
	if err := f.factorGram(ctx, s.Gram); err != nil {
		return nil, err
	}
	f.factorValues(s)
	return f, nil
}

// checkFinite returns an error if the sum of squares of any column or value is NaN or infinite.
func (s *Stats) checkFinite() error {
	for i := range s.Gram.N {
		if !fault.Finite(*s.Gram.Diag(i)) {
			return fault.New(fault.ErrOperator,
				"a mode is NaN or overflows at the data; check the basis with operatortest.Check")
		}
	}
	for j := range s.Values.Rows {
		if !fault.Finite(s.Values.At(j, j)) {
			return fault.New(fault.ErrNotFinite, "the sum of the squared readings overflows; rescale them")
		}
	}
	return nil
}

// factorGram sets L to the Cholesky factor of gram, and sets Floor and Independent.
func (f *Factor) factorGram(ctx context.Context, gram *Band) error {
	norm, inverse := make([]float64, gram.N), make([]float64, gram.N)
	for i := range norm {
		if g := *gram.Diag(i); g > 0 {
			norm[i] = math.Sqrt(g)
			inverse[i] = 1 / norm[i]
		}
	}

	// Factor D⁻¹·gram·D⁻¹ + shift·I, where D holds the norms of the columns. Raise the shift until that succeeds.
	for shift := 0.0; ; shift = 10 * max(shift, gramFloor) {
		if shift > 1 {
			return fault.New(fault.ErrOperator,
				"the Gram matrix is indefinite; check the basis with operatortest.Check")
		}
		for i := range gram.N {
			first, row := f.L.Row(i)
			_, src := gram.Row(i)
			kernel.Mul(row, floats.ScaleTo(row, inverse[i], src), inverse[first:])
			row[i-first] = 1 + shift
		}
		definite, err := f.L.Cholesky(ctx)
		if err != nil {
			return err
		}
		if !definite {
			continue
		}
		if least := f.L.leastEigenvalue(); shift > 0 || least > 10*gramFloor {
			f.Floor = max(shift, gramFloor)
			f.Independent = least > clearlyIndependent
			break
		}
	}

	// Undo the scaling: L ← D·L.
	for i := range gram.N {
		_, row := f.L.Row(i)
		floats.Scale(norm[i], row)
	}
	return nil
}

// factorValues carries Cholesky's method on through the values: it sets C = VᵀZ·L⁻ᵀ, and T so that T·Tᵀ = VᵀV − C·Cᵀ. A
// covariate that depends on the earlier terms, to rounding error, gets a zero pivot.
func (f *Factor) factorValues(s *Stats) {
	for i := range f.C.Rows {
		c, t := f.C.Row(i), f.T.Row(i)
		copy(c, s.Cross.Row(i))
		f.L.Forward(c)
		for j := range i + 1 {
			remainder := s.Values.At(i, j) - kernel.Dot(c, f.C.Row(j)) - kernel.Dot(t[:j], f.T.Row(j))
			switch {
			case j < i:
				t[j] = divide(remainder, f.T.At(j, j))
			case i == f.Covariates() || remainder > gramFloor*s.Values.At(i, i):
				t[j] = math.Sqrt(max(remainder, 0))
			}
		}
	}
}

// leastEigenvalue returns an upper bound on the least eigenvalue of L·Lᵀ, which has a unit diagonal, from one step of
// inverse iteration. The pivots of L alone can hide a small eigenvalue.
func (b *Band) leastEigenvalue() float64 {
	if b.Width == 0 {
		return 1 // L·Lᵀ is the identity
	}
	x := make([]float64, b.N)
	for i := range x {
		x[i] = float64(i*7919%13) - 6.5 // any vector without structure will do
	}
	b.Forward(x)
	before := kernel.Dot(x, x)
	b.Backward(x)
	return before / kernel.Dot(x, x)
}

// Norm2 returns the squared length of column i of Z.
func (f *Factor) Norm2(i int) float64 {
	_, row := f.L.Row(i)
	return kernel.Dot(row, row)
}

// Total returns the sum of squares of value j. For j = Covariates() that is UᵀU.
func (f *Factor) Total(j int) float64 {
	return kernel.Dot(f.C.Row(j), f.C.Row(j)) + kernel.Dot(f.T.Row(j), f.T.Row(j))
}

// Underflows reports whether U is not zero, but so small that its sums of squares may underflow.
func (f *Factor) Underflows() bool {
	const leastTotal = 1e-270 // the least UᵀU that leaves room below it for the RSS of an exact fit
	u := f.Covariates()
	return f.Total(u) < leastTotal && floats.Norm(f.C.Row(u), math.Inf(1)) > 0
}

// Stats returns the cross products that f is the factor of.
func (f *Factor) Stats() *Stats { return f.crossProducts(f.L.Square(LLT), f.C, f.T) }

// crossProducts returns the statistics of the factor with the blocks f.L, c and t. The caller supplies gram = L·Lᵀ.
func (f *Factor) crossProducts(gram *Band, c, t kernel.Mat) *Stats {
	s := &Stats{gram, kernel.New(c.Rows, c.Cols), kernel.Product(t, t.T())}
	for i := range c.Rows {
		copy(s.Cross.Row(i), f.L.MulVec(c.Row(i)))
		for j := range i + 1 {
			s.Values.Row(i)[j] += kernel.Dot(c.Row(i), c.Row(j))
		}
	}
	return s
}

// Subset returns the Source of the problem restricted to the listed columns, in that order. If L is block diagonal, the
// columns of one block must be listed together and ascending. gram is f.L.Square(LLT), which subsets can share.
func (f *Factor) Subset(gram *Band, columns []int) Source {
	picked := NewBand(len(columns), gram.Width)
	for i, column := range columns {
		first, row := picked.Row(i)
		for j := range row {
			row[j] = gram.At(column, columns[first+j])
		}
	}
	return func(centre []float64) (*Stats, error) {
		g := &Factor{L: f.L, C: f.C.Clone(), T: f.T.Clone(), Floor: f.Floor}

		// Uncentring by the negated centre subtracts the centre's fit from U.
		if centre != nil {
			full := make([]float64, f.L.N+f.Covariates())
			for i, column := range columns {
				full[column] = -centre[i]
			}
			kernel.Axpy(full[f.L.N:], -1, centre[len(columns):])
			g.Uncentre(full)
		}
		all := f.crossProducts(gram, g.C, g.T)
		s := &Stats{picked, kernel.New(f.C.Rows, len(columns)), all.Values}
		for i := range s.Cross.Rows {
			for j, column := range columns {
				s.Cross.Set(i, j, all.Cross.At(i, column))
			}
		}
		return s, nil
	}
}
