package lsq

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/num/kernel"
)

// dropColumns drops the columns of Z one at a time, from the last, until least remain. It returns the block T of the
// factor with that many columns. If visit is not nil, it is called with T for each number k of columns, from all of
// them down to least. Dropping a column adds c·cᵀ to T·Tᵀ, where c is its column of C.
func (f *Factor) dropColumns(least int, visit func(k int, t kernel.Mat)) kernel.Mat {
	t, x := f.T.Clone(), make([]float64, f.T.Rows)
	for k := f.L.N; ; k-- {
		if visit != nil {
			visit(k, t)
		}
		if k == least {
			return t
		}
		for i := range x {
			x[i] = f.C.At(i, k-1)
		}
		givensUpdate(t, x)
	}
}

// Path returns the residual sum of squares of the fit to the first k columns,
// for k = 0 to all of them.
func (f *Factor) Path() []float64 {
	p, rss := f.Covariates(), make([]float64, f.L.N+1)
	f.dropColumns(0, func(k int, t kernel.Mat) { rss[k] = t.At(p, p) * t.At(p, p) })
	return rss
}

// Rank says how many leading columns a factor supports.
type Rank struct {
	Accurate     int // with this many columns, the coefficients have about ten digits
	Identifiable int // with this many, they have about five

	// Confounded is the covariate that limits Identifiable, or −1.
	Confounded int

	inverse *Band // L⁻¹, for at least the identifiable columns
}

// Rank measures the conditioning of the first limit columns. The measure for column i is the variance inflation that it
// brings: Σⱼ Wᵢⱼ²‖Zⱼ‖², for W = L⁻¹. That is the squared length of row i of W, had the columns been scaled to unit
// length.
func (f *Factor) Rank(ctx context.Context, limit int) (Rank, error) {
	// The relative error of the coefficients is at worst the inflation times the Floor, and usually far less.
	const (
		accurateError     = 1e-8 // the largest such bound for Accurate
		identifiableError = 1e-3 // the largest for Identifiable
	)
	accurate := accurateError / f.Floor
	identifiable := identifiableError / f.Floor
	norm2, squares := make([]float64, 0, limit), make([]float64, limit)
	r := Rank{Confounded: -1}
	var err error
	r.inverse, err = f.L.Inverse(ctx, func(first int, row []float64) bool {
		i := len(norm2)
		if i == limit {
			return false
		}
		norm2 = append(norm2, f.Norm2(i))
		kernel.Mul(squares[:len(row)], row, row)
		inflation := kernel.Dot(squares[:len(row)], norm2[first:])
		if inflation <= accurate && r.Accurate == i {
			r.Accurate++
		}
		return inflation <= identifiable
	})
	if err != nil {
		return r, err
	}
	r.Identifiable = r.inverse.N

	// The inflation of a covariate is its sum of squares over its squared pivot in T. It rises with the number of columns,
	// and so may limit that number too.
	totals := make([]float64, f.Covariates())
	if len(totals) == 0 {
		return r, nil
	}
	for j := range totals {
		totals[j] = f.Total(j)
	}
	f.dropColumns(min(1, f.L.N), func(k int, t kernel.Mat) {
		for j, total := range totals {
			pivot2 := t.At(j, j) * t.At(j, j)
			if !(pivot2*accurate > total) {
				r.Accurate = min(r.Accurate, k-1)
			}
			if !(pivot2*identifiable > total) && k <= r.Identifiable {
				r.Identifiable, r.Confounded = k-1, j
			}
		}
	})
	return r, nil
}

// Coefficients returns the least-squares α of the first k columns, then β.
func (f *Factor) Coefficients(k int) []float64 {
	coef, _ := f.solve(k)
	return coef
}

// solve returns the least-squares α of the first k columns, then β. It also returns the block T of that fit's factor.
func (f *Factor) solve(k int) (coef []float64, t *Band) {
	p := f.Covariates()
	t = AsBand(f.dropColumns(k, nil))
	coef = make([]float64, k+p)
	copy(coef, f.C.Row(p)[:k])
	copy(coef[k:], t.Mat().Row(p))

	// Back substitution in Mᵀ gives β from T, and then α from L.
	t.Backward(coef[k:])
	for j, beta := range coef[k:] {
		kernel.Axpy(coef[:k], -beta, f.C.Row(j))
	}
	f.L.Backward(coef[:k])
	return coef, t
}

// RSS returns ‖U − Zα − Fβ‖² for any coefficients: α for all the columns, then β. That is ‖Mᵀ(α, β, −1)‖².
func (f *Factor) RSS(coef []float64) float64 {
	k, p := f.L.N, f.Covariates()
	r, t := f.L.MulVecT(coef[:k]), make([]float64, p+1)
	for j := range p + 1 {
		weight := -1.0
		if j < p {
			weight = coef[k+j]
		}
		kernel.Axpy(r, weight, f.C.Row(j))
		kernel.Axpy(t, weight, f.T.Row(j))
	}
	return kernel.Dot(r, r) + kernel.Dot(t, t)
}

// Estimate is a vector of coefficients, α then β, with its covariance in units
// of the noise variance: RootᵀRoot, padded with zeros for β, plus ExtraᵀExtra.
type Estimate struct {
	Coef  []float64
	Root  *Band      // lower triangular, with a row and a column for each element of α
	Extra kernel.Mat // any number of rows, each as long as Coef
	RSS   float64    // the residual sum of squares of Coef
	DOF   float64    // the effective number of parameters
}

// Estimate returns the least-squares fit to the first k ≤ r.Identifiable columns. r is the Rank of f.
func (f *Factor) Estimate(r Rank, k int) *Estimate {
	p := f.Covariates()
	coef, t := f.solve(k)
	residual := *t.Diag(p)
	e := &Estimate{
		Coef:  coef,
		Root:  r.inverse.Head(k, 0),
		Extra: kernel.New(p, k+p),
		RSS:   residual * residual,
		DOF:   float64(k + p),
	}
	// Extra holds the rows of M⁻¹ that belong to the covariates.
	for j := range p {
		row := e.Extra.Row(j)
		row[k+j] = 1
		t.Backward(row[k:])
		for i, beta := range row[k:] {
			kernel.Axpy(row[:k], -beta, f.C.Row(i))
		}
		f.L.Backward(row[:k])
	}
	return e
}

// Variance returns the variance of gᵀ·Coef, in units of the noise variance.
func (e *Estimate) Variance(g []float64) float64 {
	w := e.Whiten(g)
	return kernel.Dot(w, w)
}

// Whiten returns R·g, where R is Root stacked on Extra. The error of Coef is Rᵀz for a vector z of independent errors
// of unit variance, so R·g is the gradient of gᵀ·Coef by z.
func (e *Estimate) Whiten(g []float64) []float64 {
	w := e.Root.MulVec(g[:e.Root.N])
	for j := range e.Extra.Rows {
		w = append(w, kernel.Dot(g, e.Extra.Row(j)))
	}
	return w
}

// Unwhiten returns Rᵀz, the error of Coef that the independent errors z cause. R is Root stacked on Extra.
func (e *Estimate) Unwhiten(z []float64) []float64 {
	d := make([]float64, len(e.Coef))
	copy(d, e.Root.MulVecT(z[:e.Root.N]))
	for j, v := range z[e.Root.N:] {
		kernel.Axpy(d, v, e.Extra.Row(j))
	}
	return d
}

// Variances returns the diagonal of the covariance.
func (e *Estimate) Variances() []float64 {
	v := make([]float64, len(e.Coef))
	add := func(first int, row []float64) { kernel.AddMul(v[first:][:len(row)], row, row) }
	for i := range e.Root.N {
		add(e.Root.Row(i))
	}
	for j := range e.Extra.Rows {
		add(0, e.Extra.Row(j))
	}
	return v
}

// Covariance returns the covariance as a dense matrix.
func (e *Estimate) Covariance() *Band {
	c := NewDense(len(e.Coef))
	c.Add(1, e.Root.Square(LTL))
	kernel.Gram(c.Mat(), 1, e.Extra.T())
	return c
}

// Deviation returns a draw of the error of Coef, for noise of unit variance. normal draws standard normal numbers.
func (e *Estimate) Deviation(normal func() float64) []float64 {
	z := make([]float64, e.Root.N+e.Extra.Rows)
	for i := range z {
		z[i] = normal()
	}
	return e.Unwhiten(z)
}

// EstimateAll returns the fit to all the columns, however ill-conditioned.
func (f *Factor) EstimateAll(ctx context.Context) (*Estimate, error) {
	inverse, err := f.L.Inverse(ctx, nil)
	if err != nil {
		return nil, err
	}
	defer inverse.Recycle()
	return f.Estimate(Rank{inverse: inverse}, f.L.N), nil
}

// LogDet returns the log of the determinant of [Z F]ᵀ[Z F].
func (f *Factor) LogDet() (sum float64) {
	for i := range f.L.N {
		sum += 2 * math.Log(*f.L.Diag(i))
	}
	for j := range f.Covariates() {
		sum += 2 * math.Log(f.T.At(j, j))
	}
	return sum
}

// Head returns the factor of the problem with only the first k columns.
func (f *Factor) Head(k int) *Factor {
	return &Factor{L: f.L.Head(k, 0), C: f.C.ColRange(0, k).Clone(), T: f.dropColumns(k, nil), Floor: f.Floor}
}

// RootOf returns the lower triangular W for which WᵀW is the given covariance.
func RootOf(ctx context.Context, covariance *Band) (*Band, error) {
	// W is the Cholesky factor of the covariance with its rows and columns in reverse order, transposed and reversed
	// again.
	flip := func(b *Band) *Band {
		flipped := NewBand(b.N, b.Width)
		for i := range b.N {
			first, row := flipped.Row(i)
			for j := range row {
				row[j] = b.At(b.N-1-i, b.N-1-first-j)
			}
		}
		return flipped
	}
	f, err := (&Stats{Gram: flip(covariance)}).Factor(ctx)
	if err != nil {
		return nil, err
	}
	return flip(f.L), nil
}
