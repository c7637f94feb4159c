// Package operatortest checks an implementation of [pestr.Operator].
package operatortest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

// Check tests the first k eigenpairs of op, and returns an error that describes
// each fault that it finds. It checks that
//
//   - the eigenvalues are finite and ascending, and the modes finite;
//   - a second call gives the same basis, and a call for fewer gives a prefix;
//   - evaluation gives the same values for any length of dst, and from many
//     goroutines at once (run it with -race to be sure of that);
//   - each optional capability agrees with the basic methods, and the modes are
//     orthonormal if there is a quadrature.
//
// It cannot tell whether the modes solve the equation that you have in mind.
// Without a quadrature, it searches for points of the domain at all scales
// around the origin, and at whole numbers.
//
// In a test:
//
//	if err := operatortest.Check(t.Context(), op, 20); err != nil {
//		t.Fatal(err)
//	}
func Check(ctx context.Context, op pestr.Operator, k int) (err error) {
	defer recoverInto(&err)
	if op == nil || k < 1 {
		return errors.New("operatortest: Check needs an operator and k ≥ 1")
	}
	c := &checker{ctx: ctx, op: op, k: k}
	if c.basis, err = c.eigenpairs(k); err != nil {
		return fmt.Errorf("operatortest: %w", err)
	}
	c.eigenvalues = slices.Clone(c.basis.Eigenvalues())
	if err := c.sample(); err != nil {
		return fmt.Errorf("operatortest: %w", err)
	}
	var faults []error
	for _, check := range []func() error{c.shortEval, c.repeat, c.prefix, c.concurrent,
		c.batch, c.tensor, c.orthonormal, c.evolve} {
		if err := errors.Join(ctx.Err(), check()); err != nil {
			faults = append(faults, fmt.Errorf("operatortest: %w", err))
		}
	}
	return errors.Join(faults...)
}

func recoverInto(err *error) {
	if v := recover(); v != nil {
		*err = fmt.Errorf("operatortest: the operator panicked: %v", v)
	}
}

type checker struct {
	ctx         context.Context
	op          pestr.Operator
	k           int
	basis       pestr.Basis
	eigenvalues []float64
	points      [][]float64
	values      [][]float64 // of the modes at each point
	size        float64     // the largest of them
}

func (c *checker) eigenpairs(k int) (pestr.Basis, error) {
	b, err := c.op.Eigenpairs(c.ctx, k)
	if err != nil {
		return nil, fmt.Errorf("Eigenpairs(%d) failed: %w", k, err)
	}
	if b == nil {
		return nil, fmt.Errorf("Eigenpairs(%d) returned neither a basis nor an error", k)
	}
	lambda := b.Eigenvalues()
	if len(lambda) == 0 || len(lambda) > k || b.Dim() < 1 {
		return nil, fmt.Errorf(
			"Eigenpairs(%d) returned %d eigenvalues in %d dimensions; return from 1 to k", k, len(lambda), b.Dim())
	}
	for j, v := range lambda {
		if !fault.Finite(v) {
			return nil, fmt.Errorf("eigenvalue %d is %g; it must be finite", j, v)
		}
		if j > 0 && v < lambda[j-1]-1e-14*math.Abs(v) {
			return nil, fmt.Errorf(
				"eigenvalue %d is %g, below the %g before it; sort them in ascending order", j, v, lambda[j-1])
		}
	}
	return b, nil
}

// eval returns n modes at x. It fills dst first, to expose what Eval leaves unset.
func eval(b pestr.Basis, n int, x []float64) []float64 {
	dst := slices.Repeat([]float64{math.NaN()}, n)
	b.Eval(dst, x)
	return dst
}

const samplePoints = 40

func (c *checker) sample() error {
	c.points = findPoints(c.basis)
	if c.points == nil {
		return errors.New("no point was found for which Contains is true; correct it, or give the basis a Quadrature")
	}
	for _, x := range c.points {
		arg := slices.Clone(x)
		psi := eval(c.basis, len(c.eigenvalues), arg)
		if !slices.Equal(arg, x) {
			return fmt.Errorf("the argument %v was changed by Eval; copy it first", x)
		}
		if j := slices.IndexFunc(psi, func(v float64) bool { return !fault.Finite(v) }); j >= 0 {
			return fmt.Errorf("mode %d is %g at %v; Eval must set every element of dst to a finite value", j, psi[j], x)
		}
		c.values = append(c.values, psi)
		c.size = max(c.size, floats.Norm(psi, math.Inf(1)))
	}
	return nil
}

// findPoints returns points of the domain, or nil.
func findPoints(b pestr.Basis) (points [][]float64) {
	rng := rand.New(rand.NewPCG(1, 2))
	if nodes, _ := quadrature(b); nodes != nil && nodes.RawMatrix().Cols == b.Dim() {
		for range samplePoints {
			points = append(points, slices.Clone(nodes.RawRowView(rng.IntN(nodes.RawMatrix().Rows))))
		}
		return points
	}
	// Try around the origin, mostly near unit size, and then around what was found.
	for try := 0; try < 2e6 && len(points) < samplePoints; try++ {
		x, spread := make([]float64, b.Dim()), min(float64(try)/100, 12)
		scale := math.Pow(10, spread*(2*rng.Float64()-1))
		for i := range x {
			if try%2 == 1 {
				scale = math.Pow(10, spread*(2*rng.Float64()-1))
			}
			x[i] = scale * (2*rng.Float64() - 1)
			if points != nil && try%3 == 0 {
				x[i] = points[len(points)-1][i] * (1 + rng.NormFloat64()*math.Pow(10, -4*rng.Float64()))
			}
		}
		if x = intoDomain(b, x, rng); x != nil {
			points = append(points, x)
		}
	}
	return points
}

// intoDomain returns x if it is in the domain, or else x with some coordinates rounded, since
// those may number nodes or fields. It returns nil if neither is.
func intoDomain(b pestr.Basis, x []float64, rng *rand.Rand) []float64 {
	if b.Contains(x) {
		return x
	}
	for i := range x {
		if len(x) == 1 || rng.IntN(2) == 0 {
			x[i] = math.Round(x[i]) + 0 // which is never −0
		}
	}
	if b.Contains(x) {
		return x
	}
	return nil
}

func quadrature(b pestr.Basis) (*mat.Dense, []float64) {
	if integrator, ok := b.(pestr.Integrator); ok {
		return integrator.Quadrature(1)
	}
	return nil, nil
}

// compare holds another way to evaluate the modes to the first.
func (c *checker) compare(what string, other func(i int) []float64) error {
	for i, want := range c.values {
		for j, v := range other(i) {
			if !(math.Abs(v-want[j]) <= 1e-7*c.size) {
				return fmt.Errorf("%s: mode %d at %v is %g, but Eval gave %g", what, j, c.points[i], v, want[j])
			}
		}
	}
	return nil
}

func (c *checker) shortEval() error {
	return c.compare("Eval depends on the length of dst, or on earlier calls", func(i int) []float64 {
		return eval(c.basis, 1+i*7%len(c.eigenvalues), c.points[i])
	})
}

func (c *checker) repeat() error {
	again, err := c.eigenpairs(c.k)
	if err != nil {
		return err
	}
	if !slices.EqualFunc(again.Eigenvalues(), c.eigenvalues,
		func(a, b float64) bool { return math.Abs(a-b) <= 1e-13*math.Abs(b) }) {
		return errors.New("a second call of Eigenpairs gave other eigenvalues; make it deterministic")
	}
	return c.compare("a second call of Eigenpairs gave other modes; make their signs and order deterministic",
		func(i int) []float64 {
			return eval(again, len(c.eigenvalues), c.points[i])
		})
}

func (c *checker) prefix() error {
	n := len(c.eigenvalues)
	for _, k := range slices.Compact([]int{(n + 1) / 2, max(n-1, 1)}) {
		fewer, err := c.eigenpairs(k)
		if err != nil {
			return err
		}
		for j, v := range fewer.Eigenvalues() {
			tolerance := 2e-4*math.Abs(v) + 1e-9*math.Abs(c.eigenvalues[n-1])
			for _, b := range []pestr.Basis{fewer, c.basis} {
				if approximate, ok := b.(operators.Approximate); ok {
					tolerance += 10 * approximate.EigenvalueErrors()[j]
				}
			}
			if math.Abs(v-c.eigenvalues[j]) > tolerance {
				return fmt.Errorf("eigenvalue %d is %g from Eigenpairs(%d) but %g from Eigenpairs(%d); "+
					"the fewer must be a prefix of the more", j, v, k, c.eigenvalues[j], c.k)
			}
		}
	}
	return nil
}

func (c *checker) concurrent() error {
	var wg sync.WaitGroup
	faults := make([]error, 8)
	// Cheap modes need many rounds to overlap.
	rounds := max(2, 20000/len(c.eigenvalues)/len(c.points))
	start := make(chan struct{})
	for g := range faults {
		wg.Go(func() {
			defer recoverInto(&faults[g])
			<-start
			for round := 0; round < rounds && faults[g] == nil; round++ {
				faults[g] = c.compare(
					"concurrent calls disturb each other; keep no scratch space in the basis", func(i int) []float64 {
						c.basis.Contains(c.points[i])
						return eval(c.basis, len(c.basis.Eigenvalues()), c.points[i])
					})
			}
		})
	}
	close(start)
	wg.Wait()
	if i := slices.IndexFunc(faults, func(err error) bool { return err != nil }); i >= 0 {
		return faults[i]
	}
	return nil
}

func (c *checker) batch() error {
	b, ok := c.basis.(pestr.Batcher)
	if !ok {
		return nil
	}
	n := len(c.points)
	for _, k := range []int{len(c.eigenvalues), 1} {
		// A view of a wider matrix, as a fit passes.
		dst := kernel.Wrap(slices.Repeat([]float64{math.NaN()}, k*(n+3)), k, n+3).ColRange(0, n).Dense()
		b.EvalBatch(dst, mat.NewDense(n, b.Dim(), slices.Concat(c.points...)))
		if err := c.compare("EvalBatch disagrees", func(i int) []float64 { return mat.Col(nil, i, dst) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) tensor() error {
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

func (c *checker) orthonormal() error {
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

func (c *checker) evolve() error {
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
		err = errors.Join(later.batch(), later.tensor(), c.relax(later.basis, elapsed))
	}
	if err != nil {
		return fmt.Errorf("after Evolve(%g): %w", elapsed, err)
	}
	return nil
}

// relax holds the factors of a Relaxer to its modes after the same time.
func (c *checker) relax(later pestr.Basis, elapsed float64) error {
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
