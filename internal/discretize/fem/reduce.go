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

// A sum of modes converges slowly to the response to a load or a drift, since every mode obeys the homogeneous
// conditions and none has a boundary layer. So a reduced system adds the solutions of (A + σM)·u = load, where
// A = K + B, for shifts σ that span the time scales, and further steps from them. These form a rational Krylov space.

// Reduction is a small system a′ + Λa = aΩ + g, for the row vector a of the amplitudes of its Functions.
//
// The first functions are orthonormal, and vanish on Dirichlet walls. The last ones are liftings, which carry the data
// on those walls. Their rate is so high that their amplitudes follow the data at once.
type Reduction struct {
	Functions
	Rates    []float64  // the diagonal of Λ
	Coupling kernel.Mat // Ω, which is empty without a drift matrix

	// Start is modes×functions: the amplitudes that make up each mode.
	Start kernel.Mat

	inner      int        // the number of functions that vanish on Dirichlet walls
	walls      kernel.Mat // unknowns×liftings: their values on those walls, which are orthonormal there
	liftLoads  kernel.Mat // liftings×functions: the g of data that equals each column of walls
	integrator *loadIntegrator
}

// A reducer builds the basis of a Reduction.
type reducer struct {
	*Modes
	free     []int          // the unknowns that no Dirichlet wall fixes
	operator *sparse.Matrix // A = K + B
	basis    kernel.Mat     // unknowns×functions, orthonormal in M; the modes come first
}

// Reduce returns a system that follows the given loads. It also follows the drift of the given number of leading modes,
// when they are initial states.
func (m *Modes) Reduce(ctx context.Context, loads []Load, modes int) (*Reduction, error) {
	r := &reducer{Modes: m, free: m.free(m.element.order), operator: m.matrices[stiffness], basis: m.coef}
	if m.hasDrift() {
		r.operator = r.operator.Plus(1, m.matrices[drift])
	}
	integrator := m.newLoadIntegrator()
	forces, moments := kernel.New(len(loads), m.size()), kernel.New(len(loads), m.size())
	for j, l := range loads {
		force, values, err := integrator.integrate(l)
		if err != nil {
			return nil, err
		}
		copy(forces.Row(j), force)
		copy(moments.Row(j), values)
	}
	if !fault.Finite(kernel.MaxAbs(forces.Data), kernel.MaxAbs(moments.Data)) {
		return nil, fault.New(fault.ErrNotFinite,
			"a source or the initial state is not finite somewhere in the domain")
	}
	walls, err := m.dirichletBasis(ctx, moments.T().Clone())
	if err != nil {
		return nil, err
	}
	lifts, err := r.enrich(ctx, forces.T(), walls, modes)
	if err != nil {
		return nil, err
	}
	reduction, err := r.reduction(ctx, lifts)
	if err == nil {
		reduction.walls, reduction.integrator = walls, integrator
	}
	return reduction, err
}

// hstack returns blocks with equally many rows, side by side.
func hstack(blocks ...kernel.Mat) kernel.Mat {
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

// enrich extends the basis. At each shift it adds the responses to the columns of forces and to the Dirichlet values in
// the columns of walls, some Krylov steps from those responses, and one step from the leading modes. It returns the
// liftings of walls at the first shift.
func (r *reducer) enrich(ctx context.Context, forces, walls kernel.Mat, modes int) (lifts kernel.Mat, err error) {
	const mostSeeds = 48 // modes to step from, halved at each higher shift; their boundary layers serve the rest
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
		factor, err := factorize(ctx, r.pool, ordered[0].Plus(shift, ordered[1]))
		if err != nil {
			return lifts, err
		}
		lifted, err := r.lift(ctx, factor, shift, walls)
		if err != nil {
			return lifts, err
		}
		responses := forces.Clone()
		if err := factor.Solve(ctx, r.free, responses); err != nil {
			return lifts, err
		}
		found, err := r.arnoldi(ctx, factor, hstack(lifted, responses))
		if err != nil {
			return lifts, err
		}

		// The difference of two liftings vanishes on the walls, and so can join the basis.
		if n == 0 {
			lifts = lifted.Clone()
		}
		kernel.Axpy(lifted.Data, -1, lifts.Data)
		layers, err := r.krylovStep(ctx, factor, r.coef.ColRange(0, min(modes, mostSeeds)>>n))
		if err != nil {
			return lifts, err
		}
		candidates = append(candidates, lifted, responses, found, layers)
	}
	fresh, err := r.orthonormalize(ctx, hstack(candidates...), r.basis)
	if err == nil {
		r.basis = hstack(r.basis, fresh)
	}
	return lifts, err
}

// lift returns the solutions of (A + σM)·u = 0 that equal the columns of walls on the Dirichlet walls. factor is the
// factorization of A + σM on the free unknowns.
func (r *reducer) lift(
	ctx context.Context, factor *sparse.Factor, shift float64, walls kernel.Mat,
) (kernel.Mat, error) {
	u, err := r.operator.Plus(shift, r.matrices[mass]).Times(ctx, r.pool, walls)
	if err != nil {
		return walls, err
	}
	err = factor.Solve(ctx, r.free, u)
	floats.SubTo(u.Data, walls.Data, u.Data)
	return u, err
}

// shifts returns the four σ: a slow rate that makes K + σM definite, then about the rate of the last mode, and two
// faster rates.
func (r *reducer) shifts() []float64 {
	const step = 12 // the ratio between the faster rates
	lowest, last := r.Values[0], r.Values[len(r.Values)-1]
	base, spread := r.scale-2*min(lowest, 0), last-lowest+r.scale
	return []float64{base, base + spread, base + step*spread, base + step*step*spread}
}

// krylovStep returns (A + σM)⁻¹·M·x, given the factor of A + σM.
func (r *reducer) krylovStep(ctx context.Context, factor *sparse.Factor, x kernel.Mat) (kernel.Mat, error) {
	loads, err := r.matrices[mass].Times(ctx, r.pool, x)
	if err != nil {
		return x, err
	}
	return loads, factor.Solve(ctx, r.free, loads)
}

// arnoldi returns an orthonormal basis of a few Krylov steps from the columns of x. A drift carries a front across the
// domain, which takes more steps.
func (r *reducer) arnoldi(ctx context.Context, factor *sparse.Factor, x kernel.Mat) (found kernel.Mat, err error) {
	const (
		modesPerStep = 6  // with drift, take one step for this many modes
		mostVectors  = 64 // with drift, stop at about this many vectors
	)
	steps := 2
	if r.hasDrift() {
		steps = max(min(len(r.Values)/modesPerStep, mostVectors/max(x.Cols, 1)), steps)
	}
	found = kernel.New(x.Rows, 0)
	for step := 0; step < steps && x.Cols > 0; step++ {
		if x, err = r.krylovStep(ctx, factor, x); err != nil {
			return found, err
		}

		// Without orthogonalization, the steps would all converge to the slowest mode.
		if x, err = r.orthonormalize(ctx, x, found); err != nil {
			return found, err
		}
		found = hstack(found, x)
	}
	return found, nil
}

// orthonormalize returns a basis of the part of the columns of x that is orthogonal to the orthonormal columns of
// others. It uses block Gram–Schmidt in M, twice, and overwrites x.
func (r *reducer) orthonormalize(ctx context.Context, x, others kernel.Mat) (kernel.Mat, error) {
	const dependent = 1e-13 // the share of its squared length that a direction must keep, which leaves it three digits
	for range 2 {
		lost, err := r.projectOut(ctx, x, others)
		if err != nil {
			return x, err
		}
		squares := make([]float64, x.Cols)
		for i := range lost.Rows {
			kernel.AddMul(squares, lost.Row(i), lost.Row(i))
		}
		gram, err := r.project(ctx, mass, x, x)
		if err != nil {
			return x, err
		}
		weights, err := orthonormalizer(ctx, gram, squares, dependent)
		if err != nil {
			return x, err
		}
		if x, err = sparse.MulInPlace(ctx, r.pool, x, weights); err != nil {
			return x, err
		}
	}
	return x, nil
}

// projectOut subtracts from x its projection on the orthonormal columns Q of vectors, and returns the coefficients
// QᵀMx.
func (r *reducer) projectOut(ctx context.Context, x, vectors kernel.Mat) (kernel.Mat, error) {
	if vectors.Cols == 0 {
		return kernel.New(0, x.Cols), nil
	}
	part, err := r.project(ctx, mass, vectors, x)
	return part, cmp.Or(err, sparse.Combine(ctx, r.pool, x, -1, vectors, part))
}

// reduction returns the Galerkin projection of the system on the basis Q, with the liftings L appended. It first
// rotates Q so that QᵀKQ = Λ is diagonal. Then Ω = −(QᵀBQ)ᵀ, and the liftings put the load −(QᵀAL)ᵀ on Q.
func (r *reducer) reduction(ctx context.Context, lifts kernel.Mat) (*Reduction, error) {
	const speedUp = 1e3 // the rate of a lifting, as a multiple of the fastest other rate
	n := r.basis.Cols
	energy, err := r.project(ctx, stiffness, r.basis, r.basis)
	if err != nil {
		return nil, err
	}
	pairs, err := sparse.Pencil{Scale: r.shifts()[1]}.Dense(ctx, energy, kernel.Identity(n), n)
	if err != nil {
		return nil, err
	}
	if r.basis, err = sparse.MulInPlace(ctx, r.pool, r.basis, pairs.Vectors); err != nil {
		return nil, err
	}

	// Make the liftings orthogonal to the basis, so that the time derivative of the data drops out of the system.
	if _, err := r.projectOut(ctx, lifts, r.basis); err != nil {
		return nil, err
	}
	all := hstack(r.basis, lifts)
	reduction := &Reduction{Functions: Functions{Space: r.Space, coef: all}, Rates: pairs.Values, inner: n}

	// The modes were the first columns of the basis, so their amplitudes are the first rows of the rotation.
	reduction.Start = kernel.New(len(r.Values), all.Cols)
	reduction.Start.ColRange(0, n).Add(pairs.Vectors.RowRange(0, len(r.Values)))

	// The amplitude of a lifting obeys a′ + fast·a = fast·data.
	fast := speedUp * (math.Abs(pairs.Values[n-1]) + r.scale)
	reduction.Rates = append(reduction.Rates, slices.Repeat([]float64{fast}, lifts.Cols)...)
	reduction.liftLoads = kernel.New(lifts.Cols, all.Cols)
	image, err := r.operator.Times(ctx, r.pool, lifts)
	if err != nil {
		return nil, err
	}
	kernel.Gemm(reduction.liftLoads.ColRange(0, n), -1, image.T(), r.basis)
	for j := range lifts.Cols {
		reduction.liftLoads.Set(j, n+j, fast)
	}
	if !r.hasDrift() {
		return reduction, nil
	}
	coupling, err := r.project(ctx, drift, r.basis, r.basis)
	reduction.Coupling = kernel.New(all.Cols, all.Cols)
	kernel.Gemm(reduction.Coupling.Slice(0, n, 0, n), -1, coupling.T(), kernel.Identity(n))
	return reduction, err
}

// Project returns the g of a load. For an initial state, the result is the initial amplitudes.
func (r *Reduction) Project(l Load) ([]float64, error) {
	force, moments, err := r.integrator.integrate(l)
	if err != nil {
		return nil, err
	}
	g, values := make([]float64, len(r.Rates)), make([]float64, r.walls.Cols)
	for i := range force {
		if force[i] != 0 {
			kernel.Axpy(g[:r.inner], force[i], r.coef.Row(i))
		}
		if moments[i] != 0 {
			kernel.Axpy(values, moments[i], r.walls.Row(i))
		}
	}
	for j, value := range values {
		kernel.Axpy(g, value, r.liftLoads.Row(j))
	}
	return g, nil
}
