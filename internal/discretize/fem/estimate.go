package fem

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/root"
	"github.com/pestr/pestr/internal/num/sparse"
)

// dispersion returns the relative error of an eigenvalue on a line of elements of some
// order p, over (κh)^(2p), for the wavenumber κ and the length h.
func dispersion(order int) float64 {
	p := float64(order)
	return math.Pow(math.Gamma(p+1)/math.Gamma(2*p+1), 2) / (2*p + 1)
}

// space returns that of the present mesh.
func (a *adaptation) space(ctx context.Context) (*Space, *geo.Fitted, error) {
	const maxNumbers = 1 << 27 // in the modes, which take up to four times as much on the way: 4 GiB
	fitted, err := a.fit(ctx)
	if err != nil {
		return nil, nil, err
	}
	s, err := newSpace(cells(fitted.Triangulation), a.Physics, a.order+orderStep, a.Pool)
	if err == nil && s.size() > maxNumbers/(a.k+spare) {
		err = fault.New(fault.ErrTooLarge,
			"%d modes of this region would take over 4 GiB; ask for fewer, or raise Tolerance", a.k)
	}
	return s, fitted, err
}

// round solves in a space. It also returns the share of each cell in the error, over the tolerance.
func (a *adaptation) round(ctx context.Context, s *Space, fitted *geo.Fitted) (*Modes, []float64, error) {
	low, err := s.solve(ctx, a.k+spare, a.order, a.leastD)
	if err != nil {
		return nil, nil, err
	}
	modes, errs, err := low.raise(ctx)
	if err != nil {
		return nil, nil, err
	}
	return modes, a.judge(modes, fitted, errs), nil
}

// judge sets the errors of the modes from the energy of their last change on each cell.
// It returns the share of each cell in the errors of those that fail, or nearly do.
func (a *adaptation) judge(m *Modes, fitted *geo.Fitted, errs kernel.Mat) []float64 {
	const rounding, near = 1e-11, 0.01 // modes this near may have been turned into each other
	const atAJump = 0.6                // about the least exponent at the corner of a material
	own := make([]float64, errs.Cols)
	for c := range errs.Rows {
		left := smoothShare
		for _, v := range fitted.Triangles[c] {
			if fitted.OnJump[v] {
				left = max(left, a.cornerShare(atAJump))
			} else if nu, singular := a.exponents[v]; singular {
				left = max(left, a.cornerShare(nu))
			}
		}
		for j, e := range errs.Row(c) {
			errs.Set(c, j, left*math.Abs(e))
			own[j] += left * math.Abs(e)
		}
	}
	weights := make([]float64, errs.Cols)
	for j, lambda := range m.Values {
		e := rounding * a.magnitude(lambda)
		for i, other := range m.Values {
			if math.Abs(other-lambda) <= near*a.magnitude(lambda) {
				e = max(e, own[i])
			}
		}
		m.Errors = append(m.Errors, e)
		if excess := own[j] / (a.Tolerance * a.magnitude(lambda)); excess > 0.5 && j <= a.k {
			weights[j] = 1 / (a.Tolerance * a.magnitude(lambda))
		}
	}
	shares := make([]float64, errs.Rows)
	for c := range shares {
		kernel.Mul(errs.Row(c), errs.Row(c), weights)
		shares[c] = slices.Max(errs.Row(c))
	}
	// No mode is the worst on every cell.
	worst := 0.0
	for j, weight := range weights {
		worst = max(worst, own[j]*weight)
	}
	floats.Scale(worst/floats.Sum(shares), shares)
	return shares
}

// cornerShare returns how much of the step between the orders is left as error, where a
// mode goes as r^ν. That error falls about as (p + 1)^(−4ν).
func (a *adaptation) cornerShare(nu float64) float64 {
	const margin = 1.3
	left := math.Pow(float64(a.order+1)/float64(a.order+orderStep+1), 4*nu)
	return margin * left / (1 - left)
}

// magnitude is what the tolerance of an eigenvalue is relative to.
func (a *adaptation) magnitude(lambda float64) float64 {
	const asGoodAsZero = 1e-6
	if typical := 1 / a.capacity; math.Abs(lambda) < asGoodAsZero*typical {
		return typical
	}
	return math.Abs(lambda)
}

// met returns how many of the first k modes meet the tolerance.
func (a *adaptation) met(m *Modes) (count int) {
	for count < min(a.k, len(m.Values)) && m.Errors[count] <= a.Tolerance*a.magnitude(m.Values[count]) {
		count++
	}
	return count
}

// tighten asks for smaller triangles wherever one has more than an equal share of the
// error that is allowed. Its error falls as its size to the power 2p, or 2ν at a corner.
func (a *adaptation) tighten(fitted *geo.Fitted, shares []float64) {
	const (
		aim             = 0.4       // of the tolerance
		gentle, drastic = 0.85, 0.4 // factors on a size; a milder one would seldom split
		tip             = 1e-3      // the same, at a corner
	)
	// The level at which capping every share would meet the aim.
	level := root.Find(func(level float64) float64 {
		sum := -aim
		for _, share := range shares {
			sum += min(share, level)
		}
		return sum
	}, 0, max(slices.Max(shares), aim))
	a.mesh.Hold()
	for c, share := range shares {
		if share <= level {
			continue
		}
		parent := fitted.Parents[c]
		size := a.mesh.Longest(parent)
		corner := slices.IndexFunc(fitted.Triangles[c][:], func(v int) bool { return a.exponents[v] > 0 })
		if corner < 0 {
			a.mesh.Shrink(parent, size*min(max(math.Pow(level/share, 0.5/float64(a.order)), drastic), gentle))
			continue
		}
		v, size := fitted.Triangles[c][corner], fitted.Longest(c)
		factor := min(max(math.Pow(level/share, 0.5/a.exponents[v]), tip), gentle)
		a.mesh.Vertices[v].Tip = min(a.mesh.Vertices[v].Tip, size*factor)
	}
}

// finish makes the modes deterministic, and keeps k of them.
func (a *adaptation) finish(m *Modes, k int) {
	const steady = 1e-8 // of the scale: the rounding error of an eigenvalue of zero
	sparse.Eigenpairs{Values: m.Values, Vectors: m.coef}.Settle(func(j int) float64 {
		if math.Abs(m.Values[j]) < steady/a.capacity {
			return steady / a.capacity
		}
		return min(m.Errors[j], a.Tolerance*a.magnitude(m.Values[j])) / 4
	})
	m.Values, m.Errors, m.coef = m.Values[:k], m.Errors[:k], m.coef.ColRange(0, k)
}
