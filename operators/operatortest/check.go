// Package operatortest checks an implementation of [pestr.Operator].
//
// [Check] evaluates the operator's modes with Eval at some points of the domain. It then compares those
// reference values with every other way to the same modes: a second solve, concurrent calls, and each
// optional interface of the basis.
package operatortest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/operators"
)

// Check tests the first k eigenpairs of op, and returns an error that describes
// each fault that it finds. It checks that
//
//   - the eigenvalues are finite and ascending, and the modes finite;
//   - a second call gives the same basis, and a call for fewer gives the first of its eigenvalues;
//   - evaluation gives the same values for any length of dst, and from many
//     goroutines at once (run it with -race to be sure of that);
//   - each optional capability agrees with the basic methods, and the modes are
//     orthonormal if there is a quadrature.
//
// It cannot tell whether the modes solve the equation that you have in mind.
// Unless the basis has a quadrature or is [pestr.Nodal], it searches for points of
// the domain at all scales around the origin, and at whole numbers.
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
	c := &checker{op: op, k: k}
	if c.basis, err = c.eigenpairs(ctx, k); err != nil {
		return fmt.Errorf("operatortest: %w", err)
	}
	c.eigenvalues = slices.Clone(c.basis.Eigenvalues())
	if err := c.sample(); err != nil {
		return fmt.Errorf("operatortest: %w", err)
	}
	var faults []error
	for _, check := range []func() error{
		c.checkShortEval,
		func() error { return c.checkRepeatable(ctx) },
		func() error { return c.checkPrefix(ctx) },
		c.checkConcurrent,
		c.checkBatcher,
		c.checkTensor,
		c.checkOrthonormal,
		c.checkEvolver,
		c.checkNodal,
		c.checkMultifield,
	} {
		if err := errors.Join(ctx.Err(), check()); err != nil {
			faults = append(faults, fmt.Errorf("operatortest: %w", err))
		}
	}
	return errors.Join(faults...)
}

// recoverInto, when deferred, turns a panic of the operator into an error in *err.
func recoverInto(err *error) {
	if v := recover(); v != nil {
		*err = fmt.Errorf("operatortest: the operator panicked: %v", v)
	}
}

// A checker holds the basis under test, and the reference values of its modes.
type checker struct {
	op          pestr.Operator
	k           int // the number of eigenpairs asked for
	basis       pestr.Basis
	eigenvalues []float64   // of the basis, which may have fewer than k
	points      [][]float64 // sample points of the domain
	values      [][]float64 // values[i][j] is mode j at points[i], by Eval
	maxValue    float64     // the largest absolute value in values, which scales the tolerance
}

// eigenpairs asks the operator for k eigenpairs, and checks that the basis has from 1 to k eigenvalues, finite and
// ascending.
func (c *checker) eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	b, err := c.op.Eigenpairs(ctx, k)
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

// eval returns the first n modes of b at x. It fills dst with NaN first, to expose any element that Eval leaves
// unset.
func eval(b pestr.Basis, n int, x []float64) []float64 {
	dst := slices.Repeat([]float64{math.NaN()}, n)
	b.Eval(dst, x)
	return dst
}

// samplePoints is the number of points of the domain at which the modes are compared.
const samplePoints = 40

// sample picks the points, and records the reference values of the modes there. It checks that they are finite, and
// that Eval leaves its argument unchanged.
func (c *checker) sample() error {
	c.points = findPoints(c.basis)
	if c.points == nil {
		return errors.New(
			"no point was found for which Contains is true; correct it, or give the basis a Quadrature or Nodes")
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
		c.maxValue = max(c.maxValue, floats.Norm(psi, math.Inf(1)))
	}
	return nil
}

// compare checks that other(i), the leading modes at point i by some other route, matches the reference values at
// every point, to 1e-7 of the largest. what describes a mismatch in the error.
func (c *checker) compare(what string, other func(i int) []float64) error {
	for i, want := range c.values {
		for j, v := range other(i) {
			if !(math.Abs(v-want[j]) <= 1e-7*c.maxValue) {
				return fmt.Errorf("%s: mode %d at %v is %g, but Eval gave %g", what, j, c.points[i], v, want[j])
			}
		}
	}
	return nil
}

// checkShortEval checks that Eval gives the same values when dst has room for only some of the modes.
func (c *checker) checkShortEval() error {
	return c.compare("Eval depends on the length of dst, or on earlier calls", func(i int) []float64 {
		const stride = 7 // spreads the lengths that a few points try over all the modes
		return eval(c.basis, 1+i*stride%len(c.eigenvalues), c.points[i])
	})
}

// checkRepeatable checks that a second call of Eigenpairs gives the same eigenvalues and modes.
func (c *checker) checkRepeatable(ctx context.Context) error {
	again, err := c.eigenpairs(ctx, c.k)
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

// checkPrefix checks that asking for half of the eigenpairs, or for all but one, gives the same leading
// eigenvalues. The tolerance is loose, since a numerical operator may discretize differently for each k, and it
// grows with any error that an Approximate basis declares.
func (c *checker) checkPrefix(ctx context.Context) error {
	n := len(c.eigenvalues)
	for _, k := range slices.Compact([]int{(n + 1) / 2, max(n-1, 1)}) {
		fewer, err := c.eigenpairs(ctx, k)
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

// checkConcurrent checks that eight goroutines that use the basis at once all get the reference values.
func (c *checker) checkConcurrent() error {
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
