package minimize

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Residuals is an Objective that also returns the terms whose squares it sums.
type Residuals func(theta []float64) (rss float64, residuals []float64, err error)

// A jacobian is the derivatives of the residuals, on the natural scale.
type jacobian struct {
	at      []float64   // θ
	columns [][]float64 // for each parameter; nil for one that was held
}

// gauss is the Gauss–Newton method, in a trust region on the natural scale. A step takes as
// many sums as there are parameters, where Newton's takes their square.
type gauss struct {
	Problem
	free []int

	theta, residuals []float64
	rss              float64
	jacobian         *jacobian
	probes           []float64 // the step of each parameter's difference
	radius           float64
}

// Descend is Minimize for a caller that needs no Axes.
func (p Problem) Descend(theta []float64, free []int) (*Minimum, error) {
	return p.descend(theta, free, nil)
}

// descend may start with the derivatives at a point nearby.
func (p Problem) descend(theta []float64, free []int, nearby *jacobian) (_ *Minimum, err error) {
	const maxSteps = 40 // five are usual
	if p.Residuals == nil || len(free) == 0 {
		return p.newNewton(theta, free).minimize()
	}
	g := &gauss{Problem: p, free: free, theta: theta, jacobian: nearby, radius: largeChange}
	g.probes = slices.Repeat([]float64{firstProbe}, len(theta))
	if g.rss, g.residuals, err = p.Residuals(theta); err != nil || math.IsInf(g.rss, 1) {
		return &Minimum{Theta: theta, RSS: g.rss}, err
	}
	for step := 0; step < maxSteps && g.radius > leastProbe; step++ {
		if settled, err := g.iterate(); settled || err != nil {
			return &Minimum{Theta: g.theta, RSS: g.rss, jacobian: g.jacobian}, err
		}
	}
	// The residuals are too far from linear.
	return p.newNewton(g.theta, free).minimize()
}

// largeChange is the longest step, on the natural scale.
const largeChange = 1.2

// iterate tries one step, with the derivatives at hand if they are near enough.
func (g *gauss) iterate() (settled bool, err error) {
	const (
		near      = 0.15 // on the natural scale
		goodShare = 0.5  // of the gain that a step promised
		slight    = 0.3  // a promise that is not worth new derivatives, if it fails
		shrinking = 4
	)
	if g.jacobian == nil || g.reach(g.jacobian.at) > near {
		if err := g.differentiate(); err != nil {
			return false, err
		}
	}
	fresh := slices.Equal(g.jacobian.at, g.theta)
	next, promised := g.propose()
	if promised < settledGain {
		return true, nil
	}
	rss, residuals, err := g.Residuals(next)
	if err != nil {
		return false, err
	}
	gain, length := (1-rss/g.rss)*g.DOF, g.reach(next)
	if gain > 0 {
		g.theta, g.rss, g.residuals = next, rss, residuals
	}
	switch {
	case gain > goodShare*promised:
		g.radius = min(max(g.radius, 2*length), largeChange)
		if !fresh && gain > 1/slight { // old derivatives converge slowly
			g.jacobian = nil
		}
	case promised < slight:
		return true, nil
	case !fresh:
		g.jacobian = nil
	default:
		g.radius = length / shrinking
	}
	return false, nil
}

// reach returns the largest change of a parameter from the present point to another.
func (g *gauss) reach(theta []float64) (largest float64) {
	for j, r := range g.Ranges {
		largest = max(largest, math.Abs(r.toScale(theta[j])-r.toScale(g.theta[j])))
	}
	return largest
}

// differentiate sets the Jacobian, by differences on whichever side the sum is defined.
func (g *gauss) differentiate() error {
	g.jacobian = &jacobian{at: g.theta, columns: make([][]float64, len(g.theta))}
	return g.each(len(g.free), func(i int) error {
		j := g.free[i]
		r, column := g.Ranges[j], make([]float64, len(g.residuals))
		g.jacobian.columns[j] = column
		for _, step := range []float64{g.probes[j], -g.probes[j]} {
			theta := slices.Clone(g.theta)
			theta[j] = r.fromScale(r.toScale(theta[j]) + step)
			taken := r.toScale(theta[j]) - r.toScale(g.theta[j])
			if taken/step < 0.5 { // a bound is in the way
				continue
			}
			rss, residuals, err := g.Residuals(theta)
			if err != nil {
				return err
			}
			if math.IsInf(rss, 1) {
				continue
			}
			floats.Scale(1/taken, floats.SubTo(column, residuals, g.residuals))
			curvature := kernel.Dot(column, column) / g.rss * g.DOF
			g.probes[j] = min(max(math.Sqrt(probeRise/curvature), leastProbe), firstProbe)
			break
		}
		return nil
	})
}

// hessian returns that of the deviance in some parameters, if the residuals are linear in them.
// unit is the deviance of a unit of the sum.
func (d *jacobian) hessian(parameters []int, unit float64) *mat.SymDense {
	h := mat.NewSymDense(len(parameters), nil)
	for a, i := range parameters {
		for b, j := range parameters[:a+1] {
			h.SetSym(a, b, 2*unit*kernel.Dot(d.columns[i], d.columns[j]))
		}
	}
	return h
}

// propose returns the next point, and the gain in deviance that the linear model promises. A
// parameter that would leave its range from a bound stays there.
func (g *gauss) propose() (next []float64, promised float64) {
	const leastDamping, growth, tries = 0.01, 2, 200 // so that a plateau gives no step
	unit := g.DOF / g.rss
	slope := func(j int) float64 { return 2 * unit * kernel.Dot(g.jacobian.columns[j], g.residuals) }
	moving := indices.Gather(g.free, indices.Where(len(g.free), func(i int) bool {
		j := g.free[i]
		return !g.Ranges[j].blocks(g.theta[j], -slope(j))
	}))
	if len(moving) == 0 {
		return g.theta, 0
	}
	n, hessian := len(moving), g.jacobian.hessian(moving, unit)
	downhill, step := mat.NewVecDense(n, nil), mat.NewVecDense(n, nil)
	for i, j := range moving {
		downhill.SetVec(i, -slope(j))
	}
	for try, damping := 0, leastDamping; try < tries; try, damping = try+1, growth*damping {
		damped := diagonalOf(slices.Repeat([]float64{damping}, n))
		damped.AddSym(damped, hessian)
		var factor mat.Cholesky
		if factor.Factorize(damped) && factor.SolveVecTo(step, downhill) == nil && step.Norm(math.Inf(1)) <= g.radius {
			break
		}
	}
	if !fault.Finite(step.RawVector().Data...) {
		return g.theta, 0
	}
	next = slices.Clone(g.theta)
	for i, j := range moving {
		next[j] = g.Ranges[j].fromScale(g.Ranges[j].toScale(next[j]) + step.AtVec(i))
	}
	return next, mat.Dot(step, downhill) - mat.Inner(step, hessian, step)/2
}
