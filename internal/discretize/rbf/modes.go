package rbf

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

const (
	maxModes     = 600  // the most that Solve returns
	maxFunctions = 5000 // the most trial functions, which make three dense matrices of 200 MB

	// spare is the number of extra modes that are computed, so that the last cluster of eigenvalues is not cut in two.
	spare = 5
)

// Modes holds the lowest eigenpairs of an Operator. The modes u = 𝓜φ are orthonormal with the weight 1/𝓜².
type Modes struct {
	Values []float64 // the eigenvalues, ascending
	Errors []float64 // their estimated absolute errors

	d       *discretization
	summary *summary
	coef    kernel.Mat // the coefficients of each φ: functions×modes, but modes×functions until finish
	logGain *potential // log 𝓜; nil without drift
}

// Solve returns up to k modes that meet the tolerance.
func (p *Operator) Solve(ctx context.Context, k int) (*Modes, error) {
	k = min(k, maxModes)
	o, err := p.summarize(ctx)
	if err != nil {
		return nil, err
	}
	logGain, err := p.findPotential(ctx, o)
	if err != nil {
		return nil, err
	}
	plan, err := p.newPlan(ctx, k, o)
	if err != nil {
		return nil, err
	}
	r, err := plan.refine(ctx, k, o)
	switch {
	case err != nil:
		return nil, err
	case r.best == nil:
		return nil, fault.New(fault.ErrTooLarge, "%d modes of this region need over %d functions; "+
			"use operators.FEM, which has the same fields", k, maxFunctions)
	case r.converged < k && (r.converged == 0 || r.converged == 1 && o.steady): // the steady state is exact on any space
		return nil, fault.New(fault.ErrConvergence, "the Tolerance %g cannot be met: the eigenvalues settled only "+
			"to %.1g; raise it, or use operators.FEM, which has the same fields", p.Tolerance, slices.Min(r.history))
	}
	r.best.logGain = logGain
	r.best.finish(r.converged)
	return r.best, nil
}

// A refinement is the outcome of solving on finer and finer spaces.
type refinement struct {
	best      *Modes
	converged int       // how many leading modes of best meet the tolerance
	history   []float64 // the worst relative error of each step
}

// stalled reports whether two steps have failed to halve the error.
func (r *refinement) stalled() bool {
	n := len(r.history)
	return n >= 3 && r.history[n-1] > r.history[n-3]/2
}

// refine solves on finer and finer spaces, with every spacing a fifth smaller each time, until k modes meet the
// tolerance, the errors stall, or the space is too large. It takes the change in an eigenvalue as its error, which is
// cautious: that is more nearly the error before the step.
func (p *plan) refine(ctx context.Context, k int, o *summary) (r refinement, err error) {
	const step = 1.25 // the factor by which each step divides the spacings

	// The quadrature gains a point for each digit of the tolerance past the fourth. It gains another with each of the
	// first three steps, so that the change in the eigenvalues includes the error of the quadrature.
	points := 7 + int(max(0, -math.Log10(p.Tolerance)-3.5))
	mostPoints := points + 3
	if !memo.Restoring(ctx) && p.tooSlow(k, step) { // a saved model is recomputed however long that takes
		return r, errTooSlow
	}
	var before []float64
	for factor := 1.0; r.converged < k && !r.stalled(); factor *= step {
		d, err := p.discretize(ctx, factor, points)
		if d == nil || err != nil {
			return r, err
		}
		points = min(points+1, mostPoints)
		if d.size() < 2*(k+spare) { // too few functions for the modes
			continue
		}
		values, vectors, err := d.ritz(ctx, k+spare, o)
		if err != nil {
			return r, err
		}
		if before != nil {
			m := &Modes{Values: slices.Clone(values), d: d, summary: o, coef: vectors}
			converged, worst := m.estimateErrors(before, k)
			if converged >= r.converged {
				r.best, r.converged = m, converged
			}
			r.history = append(r.history, worst)
			second := min(1, k-1) // the first mode may be a steady state, which is exact on any space
			if !memo.Restoring(ctx) && p.cannotConverge(d.size(), m.Errors[second]/m.magnitude(second)) {
				return r, errTooSlow
			}
		}
		before = values
	}
	return r, nil
}

// errTooSlow is the error for a region that needs too many functions to be worth solving.
var errTooSlow = fault.New(fault.ErrTooLarge, "RBF would take minutes on this region, for its many corners, "+
	"holes or narrow gaps; use operators.FEM, which has the same fields")

// tooSlow reports whether the second space, the first that gives an error estimate, already has far more functions than
// k modes call for.
func (p *plan) tooSlow(k int, step float64) bool {
	const (
		least   = 2000 // functions that are always allowed, which take about ten seconds
		perMode = 6    // further functions for each mode
	)
	return p.layOut(step).size() > least+perMode*k
}

// cannotConverge reports whether a space of the given size and error would outgrow maxFunctions before it met the
// tolerance.
func (p *plan) cannotConverge(size int, relativeError float64) bool {
	const (
		gain   = 30  // the factor by which a step divides the error, at best
		growth = 1.5 // the factor by which a step multiplies the size
	)
	steps := math.Ceil(math.Log(relativeError/p.Tolerance) / math.Log(gain))
	return float64(size)*math.Pow(growth, steps) > maxFunctions
}

// magnitude returns the size that the tolerance of eigenvalue j is relative to: |λ|, or for a steady state, the scale
// of the lowest eigenvalues.
func (m *Modes) magnitude(j int) float64 {
	const asGoodAsZero = 1e-3 // a share of that scale, below which λ counts as zero
	typical := 1 / m.summary.scaledArea
	if math.Abs(m.Values[j]) < asGoodAsZero*typical {
		return typical
	}
	return math.Abs(m.Values[j])
}

// estimateErrors sets the errors from the change since before, the eigenvalues of the previous space. It returns how
// many leading modes meet the tolerance, up to k, and the worst relative error among the first k.
func (m *Modes) estimateErrors(before []float64, k int) (converged int, worst float64) {
	const (
		neighbours = 3     // about how many modes on each side share their changes
		discount   = 3     // divides the change of a neighbour
		rounding   = 1e-11 // the least relative error that is reported
	)
	change := make([]float64, len(m.Values))
	for j := range change {
		change[j] = math.Abs(m.Values[j]-before[j]) / m.magnitude(j)
	}
	for j := range change {
		// One eigenvalue may stand still by chance, but not together with its neighbours.
		nearby := change[max(j-neighbours, 0):min(j+neighbours, max(k, j+1))]
		relative := max(change[j], slices.Max(nearby)/discount, rounding)
		m.Errors = append(m.Errors, relative*m.magnitude(j))
		if j >= k {
			continue
		}
		worst = max(worst, relative)
		if worst <= m.d.plan.Tolerance {
			converged++
		}
	}
	return converged, worst
}

// finish makes the modes deterministic, and keeps k of them.
func (m *Modes) finish(k int) {
	m.spreadErrors(k)
	m.snapSteadyState()
	m.mergeClusters()

	// Fix the signs, and the rotation within each cluster, by the values at fixed points.
	points := m.probePoints()
	probes := kernel.New(m.coef.Rows, len(points))
	m.d.eval(new(table), probes, m.coef.T().Clone(), points)
	eigen.Canonical(m.Values, m.coef, probes)

	m.Values, m.Errors = m.Values[:k], m.Errors[:k]
	m.coef = m.coef.RowRange(0, k).T().Clone()
}

// spreadErrors raises each relative error to a quarter of the worst among the first k, since an error that falls
// slowly, as at a corner, affects every mode.
func (m *Modes) spreadErrors(k int) {
	worst := 0.0
	for j, e := range m.Errors[:k] {
		worst = max(worst, e/m.magnitude(j))
	}
	for j, e := range m.Errors {
		m.Errors[j] = max(e, worst*m.magnitude(j)/4)
	}
}

// snapSteadyState sets the first eigenvalue to exactly 0 if it must be 0, or is within its error of 0. If nothing is
// lost and there is no drift, it also makes the first mode exactly constant.
func (m *Modes) snapSteadyState() {
	o := m.summary
	closed := slices.ContainsFunc(m.d.plan.Walls, func(w medium.Wall) bool { return w.NoFlux })
	certain := o.steady && (o.drift == 0 || !closed)
	if certain || math.Abs(m.Values[0]) <= m.Errors[0] && m.Values[1] > 0 {
		m.Values[0] = 0
	}
	if o.steady && o.drift == 0 {
		_, weights := m.Quadrature(1)
		clear(m.coef.Row(0))
		m.coef.Set(0, 0, 1/math.Sqrt(floats.Sum(weights)))
	}
}

// mergeClusters makes neighbouring eigenvalues equal if their gap is within their errors and well within the tolerance.
func (m *Modes) mergeClusters() {
	for j := 1; j < len(m.Values); j++ {
		gap := m.Values[j] - m.Values[j-1]
		withinError := gap <= max(m.Errors[j], m.Errors[j-1])
		if withinError && gap <= m.d.plan.Tolerance*m.magnitude(j)/4 {
			m.Values[j] = m.Values[j-1]
			m.Errors[j] = max(m.Errors[j], gap)
		}
	}
}

// probePoints returns points that are spread evenly over the region, and do not depend on the mesh. They come from a
// low-discrepancy sequence: the multiples of (1/ρ, 1/ρ²) modulo 1, for the plastic number ρ.
func (m *Modes) probePoints() (points []r2.Vec) {
	const (
		wanted = 200                // points in the region
		tries  = 1e6                // the most points of the sequence to try, for a very thin region
		stepX  = 0.7548776662466927 // 1/ρ
		stepY  = 0.5698402909980532 // 1/ρ²
	)
	for i := 1.0; len(points) < wanted && i < tries; i++ {
		_, x := math.Modf(i * stepX)
		_, y := math.Modf(i * stepY)
		if p := (r2.Vec{X: x - 0.5, Y: y - 0.5}); m.d.plan.Shape.Contains(p) {
			points = append(points, p)
		}
	}
	return points
}

// tables keeps the scratch space of Eval between calls.
var tables = sync.Pool{New: func() any { return new(table) }}

// Eval sets dst[j, i] to gain times mode j at point i.
func (m *Modes) Eval(dst kernel.Mat, points []r2.Vec, gain float64) {
	const step = 120 // points at a time: a multiple of the product's tile, for a table that stays in cache
	t := tables.Get().(*table)
	defer tables.Put(t)
	for lo := 0; lo < len(points); lo += step {
		hi := min(lo+step, len(points))
		block := dst.ColRange(lo, hi)
		m.d.eval(t, block, m.coef, points[lo:hi])
		scale := m.logGain.at(t, points[lo:hi])
		for i, v := range scale {
			scale[i] = gain * math.Exp(v)
		}
		block.ScaleColumns(scale)
	}
}

// Quadrature returns a rule in which the modes are orthonormal, so its weights include 1/𝓜². Each triangle is cut into
// about density² parts.
func (m *Modes) Quadrature(density int) (nodes []r2.Vec, weights []float64) {
	var t table
	for i := range m.d.mesh.Triangles {
		cell := m.d.cell(i, density)
		for q, v := range m.logGain.at(&t, cell.Nodes) {
			cell.Weights[q] *= math.Exp(-2 * v)
		}
		nodes = append(nodes, cell.Nodes...)
		weights = append(weights, cell.Weights...)
	}
	return nodes, weights
}
