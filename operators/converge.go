package operators

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// errNotConverged says that no two successive Galerkin systems agree on the evolution of even the first mode.
var errNotConverged = errors.New("operators: the evolution does not settle")

// doublings returns the sizes of system to try. They start at first, or at most/2 if that is less, double while
// they stay within ¾ of most, and end with most.
func doublings(first, most int) (sizes []int) {
	for size := min(first, most/2); 4*size <= 3*most; size *= 2 {
		sizes = append(sizes, size)
	}
	return append(sizes, most)
}

// carriedToConvergence is carriedBy for a system whose size is not known beforehand. It builds a system of each
// size in turn, until two successive ones agree on the evolution of every mode. If none do, it keeps only the
// leading modes, as many as the best pair agree on.
func (v view) carriedToConvergence(
	ctx context.Context, sizes []int, build func(size int) (*galerkinSystem, error),
) (view, error) {
	var coarse, best *galerkinSystem
	modes := 0
	for i := 0; i < len(sizes) && modes < len(v.eigenvalues); i++ {
		fine, err := build(sizes[i])
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return v, err
		}
		if coarse != nil {
			if agreed := v.agreeingModes(coarse, fine); agreed > modes {
				best, modes = fine, agreed
			}
		}
		coarse = fine
	}
	if best == nil {
		return v, errNotConverged
	}
	best.start = best.start.RowRange(0, modes)
	converged := viewOf(firstModes(v.basis(), modes))
	return converged.carriedBy(func() (*galerkinSystem, error) { return best, nil }), nil
}

// agreeingModes returns how many leading modes evolve alike in two systems. It compares their values at some
// places, at times that rise by factors of 4, from when the fastest mode has begun to change until the slowest has
// faded.
func (v view) agreeingModes(coarse, fine *galerkinSystem) int {
	const (
		tolerance = 1e-6 // the difference allowed, relative to the mode's largest value at the start or at that time
		places    = 128  // the number of points at which to compare
		lifetimes = 16   // the last time, in units of 1/slowest: e^(−16) is below the tolerance
		runaway   = 1e8  // a growth of the first mode that ends the test, since no later readings could be fitted
	)

	// Spread the places evenly over the quadrature nodes, or over the nodes of a finite domain.
	all, _ := quadratureOf(v.functions, 1)
	if all == nil {
		all = v.Nodes()
	}
	picks := make([]int, places)
	for i := range picks {
		picks[i] = indices.Golden(i, all.RawMatrix().Rows)
	}
	x := kernel.View(all).Gather(picks).Dense()
	start, modes := evalAll(v.functions, x), len(v.eigenvalues)
	slowest, fastest := v.timeScales(fine)
	for t := math.Ldexp(1, -math.Ilogb(fastest)); modes > 0; t *= 4 {
		a, b := evalAll(coarse.after(v.functions, t), x), evalAll(fine.after(v.functions, t), x)
		for j := range modes {
			size := max(kernel.MaxAbs(start.Row(j)), kernel.MaxAbs(b.Row(j)))
			floats.Sub(a.Row(j), b.Row(j))
			if !(kernel.MaxAbs(a.Row(j)) <= tolerance*size && fault.Finite(size)) {
				modes = j
				break
			}
		}
		if t*slowest > lifetimes || kernel.MaxAbs(b.Row(0)) > runaway*kernel.MaxAbs(start.Row(0)) {
			break
		}
	}
	return modes
}

// timeScales returns two rates, in 1/time. slowest is the gap between the two lowest distinct eigenvalues, or
// fastest if there is no gap. fastest is the largest eigenvalue in modulus, or the highest rate at which the system
// turns one mode into another if that is greater.
func (v view) timeScales(s *galerkinSystem) (slowest, fastest float64) {
	// changes is the generator A projected on the modes. Its skew part is the rate at which a drift turns one mode
	// into another.
	changes := kernel.Product(kernel.Product(s.start, s.ladder.Generator()), s.start.T())
	for i := range changes.Rows {
		for j := range i {
			norm := floats.Norm(s.start.Row(i), 2) * floats.Norm(s.start.Row(j), 2)
			fastest = max(fastest, math.Abs(changes.At(i, j)-changes.At(j, i))/2/norm)
		}
	}
	fastest = cmp.Or(max(fastest, kernel.MaxAbs(v.eigenvalues)), 1/s.ladder.Step())
	if distinct := slices.Compact(slices.Clone(v.eigenvalues)); len(distinct) > 1 {
		return distinct[1] - distinct[0], fastest
	}
	return fastest, fastest
}
