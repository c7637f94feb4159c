package sparse

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// An Elimination is the plan for factoring any matrix of one pattern.
type Elimination struct {
	order      []int   // the original index of each unknown, in the order of elimination
	fronts     []front // in postorder
	roots, top []int   // the roots of the subtrees that run in parallel, and the fronts above them
}

// Plan returns the elimination for some matrices with one pattern, and copies of the matrices that are permuted into
// its order. If the pattern has cliques, every unknown must be in one.
func Plan(matrices ...*Matrix) (*Elimination, []*Matrix, error) {
	const maxEntries = 1 << 29 // of the factor: 4 GiB
	e := new(Elimination)
	if p := matrices[0].pattern; len(p.cliques) > 0 {
		e.order, e.fronts = dissect(p)
	} else {
		e.order, e.fronts = minimumDegree(p)
	}
	ordered := Restrict(e.order, matrices...)
	if findBoundaries(ordered[0].pattern, e.fronts) > maxEntries {
		return nil, nil, fault.New(fault.ErrTooLarge,
			"solving for these %d unknowns would take over 4 GiB; use a coarser mesh, larger pixels or a smaller graph",
			len(e.order))
	}
	e.roots, e.top = split(e.fronts)
	return e, ordered, nil
}

// Factor is a matrix in the form L·U, by the multifrontal method. For a symmetric matrix, U is Lᵀ.
type Factor struct {
	*Elimination
	pool parallel.Pool

	// For a front with s unknowns and a boundary of b, forward is the (s+b)×s matrix of its step of L⁻¹, and backward is
	// the s×(s+b) matrix of its step of U⁻¹. Each step of a solve is then one matrix product.
	forward, backward []kernel.Mat
}

// ErrIndefinite is the error for a matrix that has no Cholesky factor, or that is singular in LU.
var ErrIndefinite = fault.New(fault.ErrConvergence,
	"the operator's matrix cannot be factored; check that its coefficients and cells are of a sensible size")

// Cholesky factors a symmetric matrix that is in the order of the elimination.
func (e *Elimination) Cholesky(ctx context.Context, pool parallel.Pool, a *Matrix) (*Factor, error) {
	return e.factor(ctx, pool, a, a, eliminateSymmetric)
}

// LU factors a general matrix that is in the order of the elimination. It pivots only within a front, which is enough
// for diffusion with drift.
func (e *Elimination) LU(ctx context.Context, pool parallel.Pool, a *Matrix) (*Factor, error) {
	return e.factor(ctx, pool, a, a.Transposed(), eliminateGeneral)
}

// An eliminator eliminates the first s unknowns of a frontal matrix m = [A₁₁ A₁₂; A₂₁ A₂₂]. It overwrites A₂₂ with
// the Schur complement A₂₂ − A₂₁·A₁₁⁻¹·A₁₂, and returns the front's forward and backward matrices.
type eliminator func(ctx context.Context, m kernel.Mat, s int) (forward, backward kernel.Mat, err error)

// factor runs the multifrontal method: it assembles each front from a and from the Schur complements of its children,
// and eliminates the front's unknowns. The subtrees run in parallel, and then the fronts above them.
func (e *Elimination) factor(
	ctx context.Context, pool parallel.Pool, a, transposed *Matrix, eliminate eliminator,
) (*Factor, error) {
	count := len(e.fronts)
	f := &Factor{Elimination: e, pool: pool, forward: make([]kernel.Mat, count), backward: make([]kernel.Mat, count)}
	complements := make([]kernel.Mat, count)
	step := func(n int) (err error) {
		front := &e.fronts[n]
		m := front.assemble(a, transposed)
		for _, child := range front.children {
			front.extend(m, e.fronts[child].boundary, complements[child])
			complements[child] = kernel.Mat{}
		}
		complements[n] = m.Slice(front.size(), m.Rows, front.size(), m.Rows)
		if front.size() > 0 {
			f.forward[n], f.backward[n], err = eliminate(ctx, m, front.size())
		}
		return err
	}
	err := parallel.Each(ctx, pool, len(e.roots), func(task int) (err error) {
		for n := e.fronts[e.roots[task]].first; n <= e.roots[task] && err == nil; n++ {
			err = step(n)
		}
		return err
	})
	for i := 0; i < len(e.top) && err == nil; i++ {
		err = step(e.top[i])
	}
	return f, err
}

// locate returns the row of unknown i in the frontal matrix, which has the front's own unknowns and then its
// boundary.
func (f *front) locate(i int) int {
	if i < f.hi {
		return i - f.lo
	}
	at, _ := slices.BinarySearch(f.boundary, i)
	return f.size() + at
}

// assemble returns a new frontal matrix, with the elements of a in the rows and columns of the front's own unknowns.
func (f *front) assemble(a, transposed *Matrix) kernel.Mat {
	m := kernel.New(f.size()+len(f.boundary), f.size()+len(f.boundary))
	for i := f.lo; i < f.hi; i++ {
		columns, row := a.Row(i)
		_, column := transposed.Row(i)
		for at, j := range columns {
			if int(j) >= i {
				other := f.locate(int(j))
				m.Set(i-f.lo, other, row[at])
				m.Set(other, i-f.lo, column[at])
			}
		}
	}
	return m
}

// extend is the extend-add operation: it adds a child's Schur complement, on the given unknowns, to the frontal
// matrix m.
func (f *front) extend(m kernel.Mat, unknowns []int, complement kernel.Mat) {
	places := make([]int, len(unknowns))
	for at, i := range unknowns {
		places[at] = f.locate(i)
	}
	for a, i := range places {
		row := m.Row(i)
		for b, v := range complement.Row(a) {
			row[places[b]] += v
		}
	}
}

// eliminateSymmetric is the eliminator of Cholesky. With A₁₁ = LLᵀ, forward is [L⁻¹; −A₂₁·A₁₁⁻¹], and backward is its
// transpose. It uses only the lower triangle of m.
func eliminateSymmetric(ctx context.Context, m kernel.Mat, s int) (forward, backward kernel.Mat, err error) {
	pivot := lsq.AsBand(m.Slice(0, s, 0, s).Clone())
	if definite, err := pivot.Cholesky(ctx); !definite {
		return forward, backward, cmp.Or(err, ErrIndefinite)
	}
	inverse, err := pivot.Inverse(ctx, nil)
	if err != nil {
		return forward, backward, err
	}
	below := kernel.Product(m.Slice(s, m.Rows, 0, s), inverse.Mat().T())
	kernel.Gram(m.Slice(s, m.Rows, s, m.Rows), -1, below)
	forward = kernel.New(m.Rows, s)
	copy(forward.Data, inverse.Data)
	kernel.Gemm(forward.RowRange(s, m.Rows), -1, below, inverse.Mat())
	return forward, forward.T(), nil
}

// eliminateGeneral is the eliminator of LU. forward is [A₁₁⁻¹; −A₂₁·A₁₁⁻¹], and backward is [I, −A₁₁⁻¹·A₁₂].
func eliminateGeneral(ctx context.Context, m kernel.Mat, s int) (forward, backward kernel.Mat, err error) {
	forward, backward = kernel.New(m.Rows, s), kernel.New(s, m.Rows)
	inverse, right := forward.RowRange(0, s), m.Slice(0, s, s, m.Rows)
	var illConditioned mat.Condition // is no error if finite: on a graded mesh it is only a matter of scale
	err = inverse.Dense().Inverse(m.Slice(0, s, 0, s).Dense())
	if err != nil && (!errors.As(err, &illConditioned) || math.IsInf(float64(illConditioned), 1)) {
		return forward, backward, ErrIndefinite
	}
	kernel.Gemm(forward.RowRange(s, m.Rows), -1, m.Slice(s, m.Rows, 0, s), inverse)
	kernel.Gemm(m.Slice(s, m.Rows, s, m.Rows), 1, forward.RowRange(s, m.Rows), right)
	kernel.Gemm(backward.ColRange(s, m.Rows), -1, inverse, right)
	for i := range s {
		backward.Set(i, i, 1)
	}
	return forward, backward, ctx.Err()
}
