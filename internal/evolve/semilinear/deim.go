package semilinear

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

const (
	snapshots = 32   // the number of times at which the reaction is sampled
	checks    = 13   // the number of times at which the reduction is checked
	basisTail = 1e-5 // the least singular value to keep, relative to the largest; well below MaxReductionError
)

// gradedTimes returns n times from 0 to end, spaced quadratically, since the field changes fastest at the start. A
// phase between 0 and 1 shifts them by that part of a step.
func gradedTimes(n int, end, phase float64) []float64 {
	steps := float64(n-1) + math.Ceil(phase)
	times := make([]float64, n)
	for i := range times {
		times[i] = end * math.Pow((float64(i)+phase)/steps, 2)
	}
	return times
}

// checkTimes returns the times at which a run is checked, which lie between the times of the snapshots.
func checkTimes(end float64) []float64 { return gradedTimes(checks, end, 0.6) }

// ReductionError returns the largest error that DEIM makes in the projected reaction along a run up to τ = end,
// relative to the largest norm of the projected reaction.
func (f *Flow) ReductionError(ctx context.Context, run *sources.Field, end float64) (float64, error) {
	if f.Reduction == nil {
		return 0, nil
	}
	times := checkTimes(end)
	a, err := run.Amplitudes(ctx, times)
	if err != nil {
		return 0, err
	}
	exact, err := f.projected(f.full, a, times)
	if err != nil {
		return 0, err
	}
	reduced, err := f.projected(f.reduced, a, times)
	if err != nil {
		return 0, err
	}
	const negligible = 1e-6 // a reaction that moves the field by less than this share over the record counts as none
	miss, size := 0.0, negligible*f.amplitude/max(end, tiny)
	for i := range times {
		miss = max(miss, floats.Distance(exact.Row(i), reduced.Row(i), 2))
		size = max(size, floats.Norm(exact.Row(i), 2))
	}
	return miss / size, nil
}

// projected returns the amplitudes of the reaction by a sampler, for the state in row i of a at tau[i].
func (f *Flow) projected(s *sampler, a kernel.Mat, tau []float64) (kernel.Mat, error) {
	values, err := f.reactionValues(s, a, tau)
	if err != nil {
		return values, err
	}
	return kernel.Product(values, s.projector), nil
}

// A path gives the leading amplitudes of a solution at any τ.
type path func(tau float64) ([]float64, error)

// reduce returns the flow with a new reduction, by the discrete empirical interpolation method (DEIM). The reaction
// is taken to lie in the span of its snapshots along a path up to τ = end, and is interpolated in that span from as
// many nodes as the span has dimensions. The reduction also serves the derivatives by the first k initial amplitudes.
func (f *Flow) reduce(ctx context.Context, along path, end float64, k int) (*Flow, error) {
	values, err := f.snapshots(along, end, k)
	if err != nil {
		return nil, err
	}
	basis, err := principalComponents(ctx, values)
	switch {
	case err != nil:
		return nil, err
	case basis.Rows == 0: // the reaction is zero along the path
		return f.With(&Reduction{Points: []int{0}, Projector: kernel.New(1, len(f.rates))}), nil
	case 2*basis.Rows > basis.Cols: // DEIM would not save half of the nodes
		return f.With(nil), nil
	}
	points, err := interpolationPoints(ctx, basis)
	if err != nil {
		return nil, err
	}
	return f.With(&Reduction{Points: points, Projector: kernel.Product(basis, f.Rule.Weights)}), nil
}

// snapshots returns the reaction at all the nodes along a path, one snapshot to a row. It includes the linearized
// reaction to random perturbations of the first k modes, so that the reduced derivatives are accurate too.
func (f *Flow) snapshots(along path, end float64, k int) (kernel.Mat, error) {
	const (
		changeSize = 0.02 // the size of a perturbation relative to the field; small, so that the states weigh most
		lifetimes  = 4    // a mode's part in a perturbation has halved after this many of its lifetimes
	)
	n := len(f.rates)
	rows := 4 + min(3*k, 2*n)/snapshots // for each time; in all, about three perturbations for each mode
	times := gradedTimes(snapshots, end, 0)
	rng := rand.New(rand.NewPCG(1, 2))
	a := kernel.New(snapshots*rows, n)
	for i, tau := range times {
		state, err := along(tau)
		if err != nil {
			return a, err
		}
		copy(a.Row(i*rows), state)
		for r := 1; r < rows; r++ {
			// The first perturbation has every mode, since the reaction keeps feeding them all a little.
			for j, rate := range f.rates {
				if j < k || r == 1 {
					fading := 1 + math.Pow((rate-f.rates[0])*tau/lifetimes, 2)
					a.Set(i*rows+r, j, changeSize*f.amplitude*rng.NormFloat64()/math.Sqrt(float64(k))/fading)
				}
			}
		}
	}
	return f.reactionValues(f.full, a, times)
}

// principalComponents returns orthogonal rows that span the rows of values, but for singular values below basisTail.
// It uses Sirovich's method of snapshots: the eigenvectors of values·valuesᵀ combine the rows.
func principalComponents(ctx context.Context, values kernel.Mat) (kernel.Mat, error) {
	gram := kernel.New(values.Rows, values.Rows)
	kernel.Gram(gram, 1, values)
	energy, mix, err := eigen.Largest(ctx, gram, gram.Rows)
	if err != nil {
		return kernel.Mat{}, err
	}
	rank := 0
	for rank < len(energy) && energy[rank] > basisTail*basisTail*energy[0] {
		rank++
	}
	return kernel.Product(mix.RowRange(0, rank), values), nil
}

// interpolationPoints picks one node for each row of basis: the node at which the earlier rows interpolate that row
// worst. It does so by Gauss–Jordan elimination, which overwrites basis with rows that are 1 at their own point and 0
// at the other points.
func interpolationPoints(ctx context.Context, basis kernel.Mat) ([]int, error) {
	points := make([]int, basis.Rows)
	for j := range points {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		row := basis.Row(j)
		points[j] = floats.MaxIdx(row)
		if -floats.Min(row) > row[points[j]] {
			points[j] = floats.MinIdx(row)
		}
		floats.Scale(1/row[points[j]], row)
		for i := range points {
			if i != j {
				kernel.Axpy(basis.Row(i), -basis.At(i, points[j]), row)
			}
		}
	}
	return points, nil
}
