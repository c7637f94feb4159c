package fem

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Modes alone follow a load slowly, and a drift too: all of them obey the walls, and none
// has a layer. So a reduced system adds what some solves of the whole one make of each
// load, at shifts that span its time scales. That is a rational Krylov space.

// Reduction is a small system a′ + Λa = aΩ + g, for the amplitudes of some functions.
//
// The last of them carry the data of Dirichlet walls. Their rate is so high that they
// follow it at once.
type Reduction struct {
	Functions
	Rates    []float64
	Coupling kernel.Mat // Ω, which is empty without drift

	// Start has the amplitudes of each mode, one to a row.
	Start kernel.Mat

	inner   int        // how many functions vanish on Dirichlet walls
	walls   kernel.Mat // the values of the others there
	pull    kernel.Mat // the g that each of those makes
	sampler *sampler
}

// A reducer builds the space.
type reducer struct {
	*Modes
	ctx      context.Context
	free     []int
	operator *sparse.Matrix
	basis    kernel.Mat // orthonormal in the mass matrix
}

// Reduce returns a system for some loads. With drift, it also suits the first so many modes.
func (m *Modes) Reduce(ctx context.Context, loads []Load, modes int) (*Reduction, error) {
	r := &reducer{Modes: m, ctx: ctx, free: m.free(m.element.order), operator: m.matrices[stiffness], basis: m.coef}
	if m.hasDrift() {
		r.operator = r.operator.Plus(1, m.matrices[drift])
	}
	sampler := m.newSampler()
	forces, held := kernel.New(len(loads), m.size()), kernel.New(len(loads), m.size())
	for j, l := range loads {
		force, values, err := sampler.integrate(l)
		if err != nil {
			return nil, err
		}
		copy(forces.Row(j), force)
		copy(held.Row(j), values)
	}
	if !fault.Finite(kernel.MaxAbs(forces.Data), kernel.MaxAbs(held.Data)) {
		return nil, fault.New(fault.ErrNotFinite, "a source or the initial state is not finite somewhere in the domain")
	}
	walls, err := m.wallValues(ctx, held.T().Clone())
	if err != nil {
		return nil, err
	}
	lifts, err := r.enrich(forces.T(), walls, modes)
	if err != nil {
		return nil, err
	}
	reduction, err := r.project(lifts)
	if err == nil {
		reduction.walls, reduction.sampler = walls, sampler
	}
	return reduction, err
}

// beside returns blocks side by side.
func beside(blocks ...kernel.Mat) kernel.Mat {
	columns := 0
	for _, b := range blocks {
		columns += b.Cols
	}
	all, first := kernel.New(blocks[0].Rows, columns), 0
	for _, b := range blocks {
		for i := range b.Rows {
			copy(all.Row(i)[first:], b.Row(i))
		}
		first += b.Cols
	}
	return all
}

// enrich adds the responses to some forces, to the values on the walls, and with drift to
// the first modes. It returns functions that take those values.
func (r *reducer) enrich(forces, walls kernel.Mat, modes int) (lifts kernel.Mat, err error) {
	const mostSeeds = 48 // modes, whose layers serve the rest too; half as many at each higher shift
	elimination, ordered, err := sparse.Plan(sparse.Restrict(r.free, r.operator, r.matrices[mass])...)
	if err != nil {
		return lifts, err
	}
	factorize := elimination.Cholesky
	if r.hasDrift() {
		factorize = elimination.LU
	}
	var candidates []kernel.Mat
	for n, shift := range r.shifts() {
		factor, err := factorize(r.ctx, r.pool, ordered[0].Plus(shift, ordered[1]))
		if err != nil {
			return lifts, err
		}
		lifted, err := r.lift(factor, shift, walls)
		if err != nil {
			return lifts, err
		}
		responses := forces.Clone()
		if err := factor.Solve(r.ctx, r.free, responses); err != nil {
			return lifts, err
		}
		found, err := r.follow(factor, beside(lifted, responses))
		if err != nil {
			return lifts, err
		}
		if n == 0 {
			lifts = lifted.Clone()
		}
		kernel.Axpy(lifted.Data, -1, lifts.Data) // which leaves nothing on the walls
		layers, err := r.step(factor, r.coef.ColRange(0, min(modes, mostSeeds)>>n))
		if err != nil {
			return lifts, err
		}
		candidates = append(candidates, lifted, responses, found, layers)
	}
	fresh, err := r.orthonormal(beside(candidates...), r.basis)
	if err == nil {
		r.basis = beside(r.basis, fresh)
	}
	return lifts, err
}

// lift returns the solutions of (A + σM)u = 0 with some values on the walls.
func (r *reducer) lift(factor *sparse.Factor, shift float64, walls kernel.Mat) (kernel.Mat, error) {
	pulls, err := r.operator.Plus(shift, r.matrices[mass]).Times(r.ctx, r.pool, walls)
	if err != nil {
		return walls, err
	}
	err = factor.Solve(r.ctx, r.free, pulls)
	floats.SubTo(pulls.Data, walls.Data, pulls.Data)
	return pulls, err
}

// shifts returns the rates at which to solve: one that is slow, and then from that of the
// last mode on up.
func (r *reducer) shifts() []float64 {
	const step = 12
	lowest, last := r.Values[0], r.Values[len(r.Values)-1]
	base, spread := r.scale-2*min(lowest, 0), last-lowest+r.scale
	return []float64{base, base + spread, base + step*spread, base + step*step*spread}
}

// step returns (A + σM)⁻¹·M·x.
func (r *reducer) step(factor *sparse.Factor, x kernel.Mat) (kernel.Mat, error) {
	loads, err := r.matrices[mass].Times(r.ctx, r.pool, x)
	if err != nil {
		return x, err
	}
	return loads, factor.Solve(r.ctx, r.free, loads)
}

// follow returns some steps from x. A drift carries a front across the domain, which
// takes more of them.
func (r *reducer) follow(factor *sparse.Factor, x kernel.Mat) (found kernel.Mat, err error) {
	const modesPerStep, mostVectors = 6, 64
	steps := 2
	if r.hasDrift() {
		steps = max(min(len(r.Values)/modesPerStep, mostVectors/max(x.Cols, 1)), steps)
	}
	found = kernel.New(x.Rows, 0)
	for step := 0; step < steps && x.Cols > 0; step++ {
		if x, err = r.step(factor, x); err != nil {
			return found, err
		}
		// As in Arnoldi's method, or the steps would all turn to the slowest mode.
		if x, err = r.orthonormal(x, found); err != nil {
			return found, err
		}
		found = beside(found, x)
	}
	return found, nil
}

// orthonormal returns a basis of what is left of some vectors, beside orthonormal ones. It
// overwrites them.
func (r *reducer) orthonormal(x, others kernel.Mat) (kernel.Mat, error) {
	const dependent = 1e-13 // of a squared length, which leaves three digits of the rest
	for range 2 {
		lost, err := r.remove(x, others)
		if err != nil {
			return x, err
		}
		squares := make([]float64, x.Cols)
		for i := range lost.Rows {
			kernel.AddMul(squares, lost.Row(i), lost.Row(i))
		}
		gram, err := r.Modes.project(r.ctx, mass, x, x)
		if err != nil {
			return x, err
		}
		weights, err := independent(r.ctx, gram, squares, dependent)
		if err != nil {
			return x, err
		}
		if x, err = sparse.Turn(r.ctx, r.pool, x, weights); err != nil {
			return x, err
		}
	}
	return x, nil
}

// remove takes from x its part along some orthonormal vectors, and returns that.
func (r *reducer) remove(x, vectors kernel.Mat) (kernel.Mat, error) {
	if vectors.Cols == 0 {
		return kernel.New(0, x.Cols), nil
	}
	part, err := r.Modes.project(r.ctx, mass, vectors, x)
	return part, cmp.Or(err, sparse.Combine(r.ctx, r.pool, x, -1, vectors, part))
}

// project returns the system on the basis, turned so that its stiffness is diagonal.
func (r *reducer) project(lifts kernel.Mat) (*Reduction, error) {
	const atOnce = 1e3 // a rate, over that of the fastest function
	n := r.basis.Cols
	energy, err := r.Modes.project(r.ctx, stiffness, r.basis, r.basis)
	if err != nil {
		return nil, err
	}
	pairs, err := sparse.Pencil{Scale: r.shifts()[1]}.Dense(r.ctx, energy, kernel.Identity(n), n)
	if err != nil {
		return nil, err
	}
	if r.basis, err = sparse.Turn(r.ctx, r.pool, r.basis, pairs.Vectors); err != nil {
		return nil, err
	}
	if _, err := r.remove(lifts, r.basis); err != nil {
		return nil, err
	}
	all := beside(r.basis, lifts)
	reduction := &Reduction{Functions: Functions{Space: r.Space, coef: all}, Rates: pairs.Values, inner: n}
	reduction.Start = kernel.New(len(r.Values), all.Cols)
	reduction.Start.ColRange(0, n).Add(pairs.Vectors.RowRange(0, len(r.Values)))

	// A lift pulls on the inner functions through the operator, and drives itself.
	fast := atOnce * (math.Abs(pairs.Values[n-1]) + r.scale)
	reduction.Rates = append(reduction.Rates, slices.Repeat([]float64{fast}, lifts.Cols)...)
	reduction.pull = kernel.New(lifts.Cols, all.Cols)
	image, err := r.operator.Times(r.ctx, r.pool, lifts)
	if err != nil {
		return nil, err
	}
	kernel.Gemm(reduction.pull.ColRange(0, n), -1, image.T(), r.basis)
	for j := range lifts.Cols {
		reduction.pull.Set(j, n+j, fast)
	}
	if !r.hasDrift() {
		return reduction, nil
	}
	coupling, err := r.Modes.project(r.ctx, drift, r.basis, r.basis)
	reduction.Coupling = kernel.New(all.Cols, all.Cols)
	kernel.Gemm(reduction.Coupling.Slice(0, n, 0, n), -1, coupling.T(), kernel.Identity(n))
	return reduction, err
}

// Project returns the g of a load. For an initial state, that is its amplitudes.
func (r *Reduction) Project(l Load) ([]float64, error) {
	force, held, err := r.sampler.integrate(l)
	if err != nil {
		return nil, err
	}
	g, values := make([]float64, len(r.Rates)), make([]float64, r.walls.Cols)
	for i := range force {
		if force[i] != 0 {
			kernel.Axpy(g[:r.inner], force[i], r.coef.Row(i))
		}
		if held[i] != 0 {
			kernel.Axpy(values, held[i], r.walls.Row(i))
		}
	}
	for j, value := range values {
		kernel.Axpy(g, value, r.pull.Row(j))
	}
	return g, nil
}
