package operatortest

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Each check in this file is of one optional interface, and passes if the basis does not implement it.

// checkBatcher checks that EvalBatch agrees with Eval, for all the modes and for the first alone.
func (c *checker) checkBatcher() error {
	b, ok := c.basis.(pestr.Batcher)
	if !ok {
		return nil
	}
	n := len(c.points)
	for _, k := range []int{len(c.eigenvalues), 1} {
		// dst is a view of a wider matrix, as it is in a fit, so its stride exceeds its width.
		dst := kernel.Wrap(slices.Repeat([]float64{math.NaN()}, k*(n+3)), k, n+3).ColRange(0, n).Dense()
		b.EvalBatch(dst, mat.NewDense(n, b.Dim(), slices.Concat(c.points...)))
		if err := c.compare("EvalBatch disagrees", func(i int) []float64 { return mat.Col(nil, i, dst) }); err != nil {
			return err
		}
	}
	return nil
}

// checkTensor checks that the dimensions and eigenvalues of the Factors sum to those of the basis, and that each
// mode is the product of its factors' modes.
func (c *checker) checkTensor() error {
	t, ok := c.basis.(pestr.Tensor)
	if !ok {
		return nil
	}
	factors, index := t.Factors()
	if factors == nil {
		return nil
	}
	sums, dim := make([]float64, len(c.eigenvalues)), 0
	for a, factor := range factors {
		lambda := factor.Eigenvalues()
		if len(index) != len(factors) || len(index[a]) != len(sums) ||
			slices.Min(index[a]) < 0 || slices.Max(index[a]) >= len(lambda) {
			return fmt.Errorf("for factor %d, Factors must give one of its modes for each of the %d modes", a, len(sums))
		}
		for j, i := range index[a] {
			sums[j] += lambda[i]
		}
		dim += factor.Dim()
	}
	if dim != t.Dim() || floats.Distance(sums, c.eigenvalues, math.Inf(1)) > 1e-12*floats.Norm(sums, math.Inf(1)) {
		return errors.New("the dimensions and eigenvalues of the Factors do not sum to those of the basis")
	}
	return c.compare("the product of the Factors disagrees", func(i int) []float64 {
		product, x := slices.Repeat([]float64{1}, len(sums)), c.points[i]
		for a, factor := range factors {
			psi := eval(factor, len(factor.Eigenvalues()), x[:factor.Dim()])
			x = x[factor.Dim():]
			for j, i := range index[a] {
				product[j] *= psi[i]
			}
		}
		return product
	})
}

// checkOrthonormal checks that the quadrature nodes lie in the domain, and that the Gram matrix Σᵢ wᵢψⱼ(xᵢ)ψₖ(xᵢ)
// is the identity to 1e-6. It forms only the lower triangle.
func (c *checker) checkOrthonormal() error {
	nodes, weights := quadrature(c.basis)
	if nodes == nil {
		return nil
	}
	if n, d := nodes.Dims(); n != len(weights) || d != c.basis.Dim() {
		return fmt.Errorf("the Quadrature has %d×%d nodes and %d weights, in %d dimensions",
			n, d, len(weights), c.basis.Dim())
	}
	k := len(c.eigenvalues)
	gram := kernel.New(k, k)
	for i, w := range weights {
		if !c.basis.Contains(nodes.RawRowView(i)) {
			return fmt.Errorf("at the Quadrature node %v, Contains is false", nodes.RawRowView(i))
		}
		psi := eval(c.basis, k, nodes.RawRowView(i))
		for j, v := range psi {
			kernel.Axpy(gram.Row(j)[:j+1], w*v, psi)
		}
	}
	for j := range k {
		gram.Row(j)[j]--
		for i, v := range gram.Row(j)[:j+1] {
			if !(math.Abs(v) <= 1e-6) {
				return fmt.Errorf("the modes are not orthonormal in the Quadrature: "+
					"the product of modes %d and %d is off by %.2g", i, j, v)
			}
		}
	}
	return nil
}

// checkEvolver checks that Evolve(0) leaves the modes as they are. It then evolves them for the lifetime of the
// fastest, 1/max|λ|, and checks that the result is a consistent basis with as many modes.
func (c *checker) checkEvolver() error {
	e, ok := c.basis.(pestr.Evolver)
	if !ok {
		return nil
	}
	k := len(c.eigenvalues)
	start, err := e.Evolve(0)
	if err != nil {
		return fmt.Errorf("Evolve(0) failed: %w", err)
	}
	if err := c.compare("Evolve(0) disagrees", func(i int) []float64 { return eval(start, k, c.points[i]) }); err != nil {
		return err
	}
	elapsed := 1.0
	if fastest := floats.Norm(c.eigenvalues, math.Inf(1)); fastest > 0 {
		elapsed /= fastest
	}
	later := &checker{eigenvalues: c.eigenvalues}
	later.basis, err = e.Evolve(elapsed)
	if err == nil {
		later.eigenvalues = later.basis.Eigenvalues()
		err = later.sample()
	}
	if err == nil && len(later.eigenvalues) != k {
		err = fmt.Errorf("it has %d modes of %d", len(later.eigenvalues), k)
	}
	if err == nil {
		err = errors.Join(later.checkBatcher(), later.checkTensor(), c.checkRelaxer(later.basis, elapsed))
	}
	if err != nil {
		return fmt.Errorf("after Evolve(%g): %w", elapsed, err)
	}
	return nil
}

// checkRelaxer checks that later, the basis from Evolve(elapsed), is the initial modes times the factors from Relax
// for the same time.
func (c *checker) checkRelaxer(later pestr.Basis, elapsed float64) error {
	r, ok := c.basis.(pestr.Relaxer)
	if !ok {
		return nil
	}
	factors := make([]float64, len(c.eigenvalues))
	r.Relax(factors, elapsed)
	return c.compare("Relax disagrees with Evolve", func(i int) []float64 {
		return floats.DivTo(make([]float64, len(factors)), eval(later, len(factors), c.points[i]), factors)
	})
}

// checkNodal checks that the Nodes lie in the domain, and are at least as many as the modes.
func (c *checker) checkNodal() error {
	nodes := listedNodes(c.basis)
	if nodes == nil {
		return nil
	}
	n, dim := nodes.Dims()
	if dim != c.basis.Dim() || n < len(c.eigenvalues) {
		return fmt.Errorf("there are %d×%d Nodes, for %d modes in %d dimensions", n, dim, len(c.eigenvalues), c.basis.Dim())
	}
	for i := range n {
		if !c.basis.Contains(nodes.RawRowView(i)) {
			return fmt.Errorf("at row %d of the Nodes, %v, Contains is false", i, nodes.RawRowView(i))
		}
	}
	return nil
}

// checkMultifield checks that Contains refuses a last coordinate that is not the number of a field, and that each
// mode is zero outside the field in which Fields says that it starts.
func (c *checker) checkMultifield() error {
	multifield, ok := c.basis.(pestr.Multifield)
	if !ok {
		return nil
	}
	count, ofMode := multifield.Fields()
	if ofMode != nil && len(ofMode) != len(c.eigenvalues) {
		return fmt.Errorf("the list from Fields has %d elements, for %d modes", len(ofMode), len(c.eigenvalues))
	}
	for i := 0; count > 0 && i < len(c.points); i++ {
		x := slices.Clone(c.points[i])
		field := x[len(x)-1]
		for _, x[len(x)-1] = range []float64{-1, field + 0.5, float64(count)} {
			if c.basis.Contains(x) {
				return fmt.Errorf("at %v, Contains is true, but the last coordinate must number one of %d fields", x, count)
			}
		}
		for j, own := range ofMode {
			if float64(own) != field && c.values[i][j] != 0 {
				return fmt.Errorf("mode %d is %g at %v, but Fields says that it starts in field %d",
					j, c.values[i][j], c.points[i], own)
			}
		}
	}
	return nil
}
