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

// dispersion returns the constant C in the relative error C·(κh)^(2p) of an eigenvalue, for a wavenumber κ on a line of
// elements of length h and order p. It is (p!/(2p)!)²/(2p + 1).
func dispersion(order int) float64 {
	p := float64(order)
	return math.Pow(math.Gamma(p+1)/math.Gamma(2*p+1), 2) / (2*p + 1)
}

// buildSpace refines and fits the mesh, and returns the space of the higher order on it, with the fitted triangulation.
func (a *adaptiveSolver) buildSpace(ctx context.Context) (*Space, *geo.Fitted, error) {
	const maxNumbers = 1 << 27 // float64s in the modes; computing them takes up to four times as many, or 4 GiB
	fitted, err := a.fitMesh(ctx)
	if err != nil {
		return nil, nil, err
	}
	s, err := newSpace(newMesh(fitted.Triangulation), a.Physics, a.order+orderStep, a.Pool)
	if err == nil && s.size() > maxNumbers/(a.k+spare) {
		err = fault.New(fault.ErrTooLarge,
			"%d modes of this region would take over 4 GiB; ask for fewer, or raise Tolerance", a.k)
	}
	return s, fitted, err
}

// solveOn solves in a space at the lower order, and takes the modes to the higher order. It also returns the error
// indicator of each cell, from [adaptiveSolver.estimateErrors].
func (a *adaptiveSolver) solveOn(ctx context.Context, s *Space, fitted *geo.Fitted) (*Modes, []float64, error) {
	low, err := s.solve(ctx, a.k+spare, a.order, a.leastD)
	if err != nil {
		return nil, nil, err
	}
	modes, errs, err := low.twoGrid(ctx)
	if err != nil {
		return nil, nil, err
	}
	return modes, a.estimateErrors(modes, fitted, errs), nil
}

// estimateErrors sets the errors of the modes. errs is cells×modes, the energy of the change between the two orders,
// and is overwritten.
//
// It returns an error indicator for each cell: the cell's largest part in the error of any mode that fails the
// tolerance, or nearly does. The indicators sum to the worst mode's error, as a multiple of what is allowed.
func (a *adaptiveSolver) estimateErrors(m *Modes, fitted *geo.Fitted, errs kernel.Mat) []float64 {
	const (
		rounding = 1e-11 // the least relative error that is reported
		near     = 0.01  // the relative gap within which the Rayleigh–Ritz step may have mixed two modes
		atAJump  = 0.6   // about the least exponent ν at the corner of a material
	)

	// The error that remains at the higher order is a fraction of the change, and a larger one at a singularity.
	estimates := make([]float64, errs.Cols)
	for c := range errs.Rows {
		remaining := smoothShare
		for _, v := range fitted.Triangles[c] {
			if fitted.OnJump[v] {
				remaining = max(remaining, a.cornerShare(atAJump))
			} else if nu, singular := a.exponents[v]; singular {
				remaining = max(remaining, a.cornerShare(nu))
			}
		}
		for j, e := range errs.Row(c) {
			errs.Set(c, j, remaining*math.Abs(e))
			estimates[j] += remaining * math.Abs(e)
		}
	}

	// A mode's error is the largest estimate among the modes near it. The modes whose own estimate is over half the
	// tolerance get a weight, and drive the refinement.
	weights := make([]float64, errs.Cols)
	for j, lambda := range m.Values {
		e := rounding * a.magnitude(lambda)
		for i, other := range m.Values {
			if math.Abs(other-lambda) <= near*a.magnitude(lambda) {
				e = max(e, estimates[i])
			}
		}
		m.Errors = append(m.Errors, e)
		if excess := estimates[j] / (a.Tolerance * a.magnitude(lambda)); excess > 0.5 && j <= a.k {
			weights[j] = 1 / (a.Tolerance * a.magnitude(lambda))
		}
	}
	indicators := make([]float64, errs.Rows)
	for c := range indicators {
		kernel.Mul(errs.Row(c), errs.Row(c), weights)
		indicators[c] = slices.Max(errs.Row(c))
	}

	// No one mode is the worst on every cell, so the sum overstates the error. Rescale it to the worst mode's.
	worst := 0.0
	for j, weight := range weights {
		worst = max(worst, estimates[j]*weight)
	}
	floats.Scale(worst/floats.Sum(indicators), indicators)
	return indicators
}

// cornerShare returns the error that remains at the higher order, as a fraction of the change between the orders, where
// a mode goes as r^ν. The error at order p falls about as (p + 1)^(−4ν).
func (a *adaptiveSolver) cornerShare(nu float64) float64 {
	const margin = 1.3 // a factor of safety
	left := math.Pow(float64(a.order+1)/float64(a.order+orderStep+1), 4*nu)
	return margin * left / (1 - left)
}

// magnitude returns the size that an eigenvalue's tolerance is relative to: |λ|, or for a steady state, the scale of
// the lowest eigenvalues.
func (a *adaptiveSolver) magnitude(lambda float64) float64 {
	const asGoodAsZero = 1e-6 // a share of that scale, below which λ counts as zero
	if typical := 1 / a.scaledArea; math.Abs(lambda) < asGoodAsZero*typical {
		return typical
	}
	return math.Abs(lambda)
}

// converged returns how many leading modes meet the tolerance, up to k.
func (a *adaptiveSolver) converged(m *Modes) (count int) {
	for count < min(a.k, len(m.Values)) && m.Errors[count] <= a.Tolerance*a.magnitude(m.Values[count]) {
		count++
	}
	return count
}

// markForRefinement asks for smaller triangles wherever a cell's error indicator is above a common level. The error of
// a cell falls as its size to the power 2p, or 2ν at a singular corner, which gives the factor to shrink it by.
func (a *adaptiveSolver) markForRefinement(fitted *geo.Fitted, indicators []float64) {
	const (
		aim          = 0.4  // the error to aim for, as a share of the tolerance
		maxFactor    = 0.85 // the largest factor on a size, since a milder one would seldom split a triangle
		minFactor    = 0.4  // the smallest factor on a size
		minTipFactor = 1e-3 // the smallest factor at a singular corner
	)

	// Find the level at which the indicators, each capped at that level, would sum to the aim.
	level := root.Find(func(level float64) float64 {
		sum := -aim
		for _, share := range indicators {
			sum += min(share, level)
		}
		return sum
	}, 0, max(slices.Max(indicators), aim))
	a.mesh.CapSizes()
	for c, share := range indicators {
		if share <= level {
			continue
		}
		parent := fitted.Parents[c]
		size := a.mesh.Longest(parent)
		corner := slices.IndexFunc(fitted.Triangles[c][:], func(v int) bool { return a.exponents[v] > 0 })
		if corner < 0 {
			a.mesh.Shrink(parent, size*min(max(math.Pow(level/share, 0.5/float64(a.order)), minFactor), maxFactor))
			continue
		}
		v, size := fitted.Triangles[c][corner], fitted.Longest(c)
		factor := min(max(math.Pow(level/share, 0.5/a.exponents[v]), minTipFactor), maxFactor)
		a.mesh.Vertices[v].TipSize = min(a.mesh.Vertices[v].TipSize, size*factor)
	}
}

// finish makes the modes deterministic, and keeps k of them. Eigenvalues that are well within their errors of zero, or
// of each other, become exactly so.
func (a *adaptiveSolver) finish(m *Modes, k int) {
	const steady = 1e-8 // the rounding error of an eigenvalue of zero, as a share of the scale of the lowest ones
	sparse.Eigenpairs{Values: m.Values, Vectors: m.coef}.Canonicalize(func(j int) float64 {
		if math.Abs(m.Values[j]) < steady/a.scaledArea {
			return steady / a.scaledArea
		}
		return min(m.Errors[j], a.Tolerance*a.magnitude(m.Values[j])) / 4
	})
	m.Values, m.Errors, m.coef = m.Values[:k], m.Errors[:k], m.coef.ColRange(0, k)
}
