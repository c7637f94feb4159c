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

// errUnsettled says that no mode evolves alike in the two largest systems.
var errUnsettled = errors.New("operators: the evolution does not settle")

// doublings returns sizes that double from the first, or from half the most, and end at the most.
func doublings(first, most int) (sizes []int) {
	for size := min(first, most/2); 4*size <= 3*most; size *= 2 {
		sizes = append(sizes, size)
	}
	return append(sizes, most)
}

// settled is carried, for a system whose size is not known beforehand. It builds one of each size in turn, until two
// evolve the modes alike. If none do, it keeps the leading modes that they agree on.
func (v view) settled(ctx context.Context, sizes []int, build func(size int) (*system, error)) (view, error) {
	var coarse, best *system
	modes := 0
	for i := 0; i < len(sizes) && modes < len(v.eigenvalues); i++ {
		fine, err := build(sizes[i])
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return v, err
		}
		if coarse != nil {
			if agreed := v.agreeing(coarse, fine); agreed > modes {
				best, modes = fine, agreed
			}
		}
		coarse = fine
	}
	if best == nil {
		return v, errUnsettled
	}
	best.start = best.start.RowRange(0, modes)
	return viewOf(head(v.basis(), modes)).carried(func() (*system, error) { return best, nil }), nil
}

// agreeing returns how many leading modes two systems evolve alike, from when the fastest has begun
// to change until the slowest has faded.
func (v view) agreeing(coarse, fine *system) int {
	const (
		tolerance = 1e-6
		places    = 128
		lifetimes = 16
		runaway   = 1e8 // a growth past which the rest of the record could not be fitted
	)
	all, _ := quadratureOf(v.functions, 1)
	if all == nil {
		all = v.Nodes()
	}
	picks := make([]int, places)
	for i := range picks {
		picks[i] = indices.Golden(i, all.RawMatrix().Rows)
	}
	x := kernel.View(all).Gather(picks).Dense()
	start, modes := values(v.functions, x), len(v.eigenvalues)
	slowest, fastest := v.timeScales(fine)
	for t := math.Ldexp(1, -math.Ilogb(fastest)); modes > 0; t *= 4 {
		a, b := values(coarse.after(v.functions, t), x), values(fine.after(v.functions, t), x)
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

// timeScales returns the least gap above the first eigenvalue, and the fastest rate at which the modes change in a system.
func (v view) timeScales(s *system) (slowest, fastest float64) {
	changes := kernel.Product(kernel.Product(s.start, s.ladder.Generator()), s.start.T())
	for i := range changes.Rows {
		for j := range i { // the skew part, which is how fast a drift turns one mode into another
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
