package operators

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
)

// Reuse returns an operator that serves the leading modes of a computed basis,
// so that repeated fits need not solve the same eigenproblem again.
func Reuse(b pestr.Basis) pestr.Operator { return reused{b} }

type reused struct{ basis pestr.Basis }

func (r reused) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	if fault.IsNil(r.basis) {
		return nil, invalid("the basis given to Reuse is nil")
	}
	return head(r.basis, k), nil
}

// head returns the first k modes of b, with all its capabilities.
func head(b pestr.Basis, k int) pestr.Basis {
	if k >= len(b.Eigenvalues()) {
		return b
	}
	p := prefix{b, k}
	_, evolves := b.(pestr.Evolver)
	_, approximate := b.(Approximate)
	switch {
	case evolves && approximate:
		return approximateEvolvingPrefix{evolvingPrefix{p}}
	case evolves:
		return evolvingPrefix{p}
	case approximate:
		return approximatePrefix{p}
	}
	return p
}

type prefix struct {
	pestr.Basis
	k int
}

func (p prefix) Eigenvalues() []float64      { return p.Basis.Eigenvalues()[:p.k:p.k] }
func (p prefix) EvalBatch(dst, x *mat.Dense) { evalBatch(p.Basis, dst, x) }

func (p prefix) Quadrature(density int) (*mat.Dense, []float64) {
	return quadratureOf(p.Basis, density)
}

func (p prefix) Factors() ([]pestr.Basis, [][]int) {
	t, ok := p.Basis.(pestr.Tensor)
	if !ok {
		return nil, nil
	}
	factors, all := t.Factors()
	var index [][]int
	for _, i := range all {
		index = append(index, i[:p.k:p.k])
	}
	return factors, index
}

type evolvingPrefix struct{ prefix }

func (p evolvingPrefix) Evolve(elapsed float64) (pestr.Basis, error) {
	later, err := p.Basis.(pestr.Evolver).Evolve(elapsed)
	if err != nil {
		return nil, err
	}
	return head(later, p.k), nil
}

type approximatePrefix struct{ prefix }

func (p approximatePrefix) EigenvalueErrors() []float64 { return p.errors() }

type approximateEvolvingPrefix struct{ evolvingPrefix }

func (p approximateEvolvingPrefix) EigenvalueErrors() []float64 { return p.errors() }

func (p prefix) errors() []float64 { return p.Basis.(Approximate).EigenvalueErrors()[:p.k:p.k] }

// decayed is a basis with each mode scaled.
type decayed struct {
	pestr.Basis
	gain []float64
}

// decay returns the modes of b times e^(−λ·elapsed).
func decay(b pestr.Basis, elapsed float64) decayed {
	eigenvalues := b.Eigenvalues()
	gain := make([]float64, len(eigenvalues))
	for j, lambda := range eigenvalues {
		if lambda*elapsed < 200 { // keep products clear of the slow subnormal numbers
			gain[j] = math.Exp(-lambda * elapsed)
		}
	}
	return decayed{b, gain}
}

func (d decayed) Eval(dst, x []float64) {
	d.Basis.Eval(dst, x)
	floats.Mul(dst, d.gain[:len(dst)])
}

func (d decayed) EvalBatch(dst, x *mat.Dense) {
	evalBatch(d.Basis, dst, x)
	for j := range dst.RawMatrix().Rows {
		floats.Scale(d.gain[j], dst.RawRowView(j))
	}
}

func evalBatch(b pestr.Basis, dst, x *mat.Dense) {
	if batcher, ok := b.(pestr.Batcher); ok {
		batcher.EvalBatch(dst, x)
		return
	}
	k, n := dst.Dims()
	psi := make([]float64, k)
	for i := range n {
		b.Eval(psi, x.RawRowView(i))
		dst.SetCol(i, psi)
	}
}

func quadratureOf(b pestr.Basis, density int) (*mat.Dense, []float64) {
	if integrator, ok := b.(pestr.Integrator); ok {
		return integrator.Quadrature(density)
	}
	return nil, nil
}
