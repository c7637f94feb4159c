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
	maxModes     = 600
	maxFunctions = 5000 // three dense matrices of 200 MB

	// spare modes are computed too, so that the last cluster is seen whole.
	spare = 5
)

// Modes holds eigenpairs. They are orthonormal with the weight 1/𝓜².
type Modes struct {
	Values, Errors []float64

	d        *discretization
	overview *overview
	coef     kernel.Mat // a column for each mode; until finish, a row
	logGain  *potential
}

// Solve returns up to k modes that meet the tolerance.
func (p *Problem) Solve(ctx context.Context, k int) (*Modes, error) {
	k = min(k, maxModes)
	o, err := p.overview(ctx)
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
	case r.met < k && (r.met == 0 || r.met == 1 && o.steady): // the steady state is exact on any space
		return nil, fault.New(fault.ErrConvergence, "the Tolerance %g cannot be met: the eigenvalues settled only "+
			"to %.1g; raise it, or use operators.FEM, which has the same fields", p.Tolerance, slices.Min(r.history))
	}
	r.best.logGain = logGain
	r.best.finish(r.met)
	return r.best, nil
}

// A refinement is the outcome of solving on finer and finer spaces.
type refinement struct {
	best    *Modes
	met     int       // how many of its modes meet the tolerance
	history []float64 // the worst relative error of each step
}

// stalled reports whether two steps have failed to halve the error.
func (r *refinement) stalled() bool {
	n := len(r.history)
	return n >= 3 && r.history[n-1] > r.history[n-3]/2
}

// refine shrinks every spacing by a fifth at a time, and takes the change in an
// eigenvalue as its error. That is cautious: it is more nearly the error before
// the step.
func (p *plan) refine(ctx context.Context, k int, o *overview) (r refinement, err error) {
	const step = 1.25

	// The rule gains a point for each digit past the fourth, and then with each of
	// the first steps, so that the change shows its error too.
	points := 7 + int(max(0, -math.Log10(p.Tolerance)-3.5))
	mostPoints := points + 3
	if !memo.Restoring(ctx) && p.tooSlow(k, step) {
		return r, errTooSlow
	}
	var before []float64
	for factor := 1.0; r.met < k && !r.stalled(); factor *= step {
		d, err := p.discretize(ctx, factor, points)
		if d == nil || err != nil {
			return r, err
		}
		points = min(points+1, mostPoints)
		if d.size() < 2*(k+spare) {
			continue
		}
		values, vectors, err := d.ritz(ctx, k+spare, o)
		if err != nil {
			return r, err
		}
		if before != nil {
			m := &Modes{Values: slices.Clone(values), d: d, overview: o, coef: vectors}
			met, worst := m.judge(before, k)
			if met >= r.met {
				r.best, r.met = m, met
			}
			r.history = append(r.history, worst)
			second := min(1, k-1) // the first may be a steady state, which is exact on any space
			if !memo.Restoring(ctx) && p.hopeless(d.size(), m.Errors[second]/m.size(second)) {
				return r, errTooSlow
			}
		}
		before = values
	}
	return r, nil
}

var errTooSlow = fault.New(fault.ErrTooLarge, "RBF would take minutes on this region, for its many corners, "+
	"holes or narrow gaps; use operators.FEM, which has the same fields")

// tooSlow reports whether even the second space, which is the least that gives an error,
// has far more functions than the modes call for.
func (p *plan) tooSlow(k int, step float64) bool {
	const least, perMode = 2000, 6 // about ten seconds
	return p.lay(step).size() > least+perMode*k
}

// hopeless reports whether a space of some size is too far from the tolerance to get there.
func (p *plan) hopeless(size int, relativeError float64) bool {
	const gain, growth = 30, 1.5 // of each step: in accuracy at best, and in size
	steps := math.Ceil(math.Log(relativeError/p.Tolerance) / math.Log(gain))
	return float64(size)*math.Pow(growth, steps) > maxFunctions
}

// size is what the tolerance of eigenvalue j is relative to.
func (m *Modes) size(j int) float64 {
	const asGoodAsZero = 1e-3
	typical := 1 / m.overview.capacity
	if math.Abs(m.Values[j]) < asGoodAsZero*typical {
		return typical
	}
	return math.Abs(m.Values[j])
}

// judge sets the errors. It returns how many of the first k meet the tolerance,
// and the worst relative error among all k.
func (m *Modes) judge(before []float64, k int) (met int, worst float64) {
	const neighbours, discount, rounding = 3, 3, 1e-11
	change := make([]float64, len(m.Values))
	for j := range change {
		change[j] = math.Abs(m.Values[j]-before[j]) / m.size(j)
	}
	for j := range change {
		// One eigenvalue may stand still by chance, but not with its neighbours.
		nearby := change[max(j-neighbours, 0):min(j+neighbours, max(k, j+1))]
		relative := max(change[j], slices.Max(nearby)/discount, rounding)
		m.Errors = append(m.Errors, relative*m.size(j))
		if j >= k {
			continue
		}
		worst = max(worst, relative)
		if worst <= m.d.plan.Tolerance {
			met++
		}
	}
	return met, worst
}

// finish makes the modes deterministic, and keeps k of them.
func (m *Modes) finish(k int) {
	m.spreadErrors(k)
	m.snapSteadyState()
	m.mergeClusters()

	points := m.scatter()
	probes := kernel.New(m.coef.Rows, len(points))
	m.d.eval(new(table), probes, m.coef.T().Clone(), points)
	eigen.Canonical(m.Values, m.coef, probes)

	m.Values, m.Errors = m.Values[:k], m.Errors[:k]
	m.coef = m.coef.RowRange(0, k).T().Clone()
}

// spreadErrors gives every mode a share of the worst relative error, since those
// that fall slowly, as at corners, touch them all.
func (m *Modes) spreadErrors(k int) {
	worst := 0.0
	for j, e := range m.Errors[:k] {
		worst = max(worst, e/m.size(j))
	}
	for j, e := range m.Errors {
		m.Errors[j] = max(e, worst*m.size(j)/4)
	}
}

// snapSteadyState makes an eigenvalue of zero exact, and its mode too if that is constant.
func (m *Modes) snapSteadyState() {
	o := m.overview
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

// mergeClusters gives one value to eigenvalues that cannot be told apart.
func (m *Modes) mergeClusters() {
	for j := 1; j < len(m.Values); j++ {
		gap := m.Values[j] - m.Values[j-1]
		withinError := gap <= max(m.Errors[j], m.Errors[j-1])
		if withinError && gap <= m.d.plan.Tolerance*m.size(j)/4 {
			m.Values[j] = m.Values[j-1]
			m.Errors[j] = max(m.Errors[j], gap)
		}
	}
}

// scatter returns points that are spread evenly over the region, and do not depend
// on the mesh: multiples of the plastic number's inverse and its square, modulo 1.
func (m *Modes) scatter() (points []r2.Vec) {
	const (
		wanted, tries = 200, 1e6
		stepX, stepY  = 0.7548776662466927, 0.5698402909980532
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

var tables = sync.Pool{New: func() any { return new(table) }}

// Eval sets dst[j, i] to gain times mode j at point i.
func (m *Modes) Eval(dst kernel.Mat, points []r2.Vec, gain float64) {
	const step = 120 // points at a time: whole register tiles, and a table that stays in cache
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

// Quadrature returns the rule in which the modes are orthonormal.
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
