package choose

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Shrink's prior is stationary: it expects as much detail everywhere. That fails if the readings are most precise where
// the field is empty, as counts are, since the prior is then learned there, and flattens the peak. With an envelope s,
// the initial state is s(x)·g(x), and g has the stationary prior. If g has the coefficients γ, the initial state has
// α = Aγ, with Aᵢⱼ = ⟨ψᵢ, sψⱼ⟩.

// A modulation is the matrix A, columns×columns. The zero value stands for the identity.
type modulation struct{ kernel.Mat }

// modulation returns A for the envelope of the record. It is the identity on static columns and on the first flat
// modes. It is the zero value if there is no envelope or no quadrature, or if the integrals would cost too much.
func (sys *System) modulation(ctx context.Context, flat int) (modulation, error) {
	const (
		budget = 1e11 // the most operations for the integrals, nodes·modes²: some seconds
		block  = 512  // nodes at a time, which bounds the memory
	)
	if sys.record.Envelope == nil {
		return modulation{}, nil
	}
	q, k := sys.Basis.Rule(1), sys.Len()
	if q.Nodes.Rows == 0 || float64(q.Nodes.Rows)*float64(k)*float64(k) > budget {
		return modulation{}, nil
	}
	weights, err := sys.record.Envelope(ctx, q.Nodes)
	if err != nil {
		return modulation{}, err
	}

	// ⟨ψᵢ, sψⱼ⟩ is Σ w·s·ψᵢ·ψⱼ over the nodes of the quadrature, whose weights are w.
	floats.Mul(weights, q.Weights)
	products := kernel.New(k, k)
	for lo := 0; lo < q.Nodes.Rows && ctx.Err() == nil; lo += block {
		hi := min(lo+block, q.Nodes.Rows)
		psi := sys.Columns.Values(q.Nodes.RowRange(lo, hi))
		weighted := psi.Clone()
		weighted.ScaleColumns(weights[lo:hi])
		kernel.Lower(products, 1, weighted, psi.T())
	}
	products.Mirror()
	a, mode := kernel.Identity(sys.Columns.Width()), sys.Columns.Mode
	shrunk := indices.Where(a.Rows, func(j int) bool { return mode[j] >= flat && !sys.Columns.Static[j] })
	for _, i := range shrunk {
		for _, j := range shrunk {
			a.Set(i, j, products.At(mode[i], mode[j]))
		}
	}
	return modulation{a}, ctx.Err()
}

// factor takes the factor of the problem in α, and returns the factor of the problem in γ, whose design matrix is ZA.
// It comes from QR of the rows [LᵀA Cᵀ].
func (a modulation) factor(f *lsq.Factor) *lsq.Factor {
	if a.Rows == 0 {
		return f
	}
	g := lsq.NewFactor(a.Rows, a.Rows, f.C.Rows)
	g.T.Copy(f.T)
	g.AddRows(kernel.Product(a.T(), f.L.Head(a.Rows, a.Rows).Mat()), f.C.Clone())
	g.Floor = f.Floor
	return g
}

// estimate takes an estimate of γ, with covariance Σ, and returns the estimate of α = Aγ, with covariance AΣAᵀ.
func (a modulation) estimate(ctx context.Context, of *lsq.Estimate) (_ *lsq.Estimate, err error) {
	if a.Rows == 0 {
		return of, nil
	}
	n, e := a.Rows, *of
	e.Coef, e.Extra = slices.Clone(of.Coef), of.Extra.Clone()
	for _, rows := range []kernel.Mat{kernel.Wrap(e.Coef, 1, len(e.Coef)), e.Extra} {
		if rows.Rows > 0 { // the covariates that follow the columns stay as they are
			rows.ColRange(0, n).Copy(kernel.Product(rows.ColRange(0, n), a.T()))
		}
	}
	covariance := lsq.NewDense(n)
	kernel.Gram(covariance.Mat(), 1, kernel.Product(a.Mat, of.Root.Head(n, n).Mat().T()))
	e.Root, err = lsq.RootOf(ctx, covariance)
	return &e, err
}
