package fem

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Modes holds the lowest eigenpairs of K·x = λM·x, the symmetric part of an operator. They are orthonormal in M.
type Modes struct {
	Functions
	Values []float64 // the eigenvalues, ascending
	Errors []float64 // their estimated absolute errors

	matrices [forms]*sparse.Matrix // M, K and B, over all the unknowns
	scale    float64               // about the lowest nonzero eigenvalue, or less, as sparse.Pencil needs
}

// HasDrift reports whether some of the drift is left in B, so that the modes do not simply decay.
func (m *Modes) HasDrift() bool { return m.hasDrift() }

// pencil returns K·x = λM·x, restricted to the listed unknowns.
func (m *Modes) pencil(unknowns []int) sparse.Pencil {
	if len(unknowns) == m.size() {
		return sparse.Pencil{Stiffness: m.matrices[stiffness], Mass: m.matrices[mass], Scale: m.scale}
	}
	parts := sparse.Restrict(unknowns, m.matrices[stiffness], m.matrices[mass])
	return sparse.Pencil{Stiffness: parts[0], Mass: parts[1], Scale: m.scale}
}

// A restrictedModes is modes that were solved for on a subset of the unknowns. Its coef has rows for that subset only.
type restrictedModes struct {
	*Modes
	free []int // the unknown of each row of coef, ascending
}

// solve assembles the matrices, and returns up to k modes on the free unknowns up to a degree. It sets no Errors.
func (s *Space) solve(ctx context.Context, k, degree int, scale float64) (restrictedModes, error) {
	free := s.free(degree)
	if free == nil {
		return restrictedModes{}, fault.New(fault.ErrOperator, "every node is on a Dirichlet wall; use smaller cells")
	}
	m := &Modes{Functions: Functions{Space: s}, scale: scale}
	var err error
	if m.matrices, err = s.assemble(ctx); err != nil {
		return restrictedModes{}, err
	}
	pairs, err := m.pencil(free).Lowest(ctx, s.pool, k)
	m.Values, m.coef = pairs.Values, pairs.Vectors
	return restrictedModes{m, free}, err
}

// Solve returns up to k modes on the caller's mesh, for constant coefficients. Triangles and tetrahedra are linear
// elements. Segments are subdivided to suit the modes, and have a higher order. The errors are a priori estimates.
func Solve(ctx context.Context, pool parallel.Pool, mesh *Mesh, physics Physics, k int) (*Modes, error) {
	const (
		segmentOrder = 6   // the order on segments
		phase        = 2.5 // radians of the last mode along one segment, for a relative error of about 1e-8
	)
	order, total := 1, 0.0
	for c := range mesh.Cells {
		total += mesh.Measure(c)
	}
	c, err := physics.Coefficients(r2.Vec{})
	if err != nil {
		return nil, err
	}
	scale := c.D.XX
	if mesh.Dim() == 1 {
		// Mode k of a network has about k half-waves over the total length, give or take one for each end and each loop.
		waves := float64(min(k, sparse.MaxModes) + len(mesh.Facets) + max(len(mesh.Cells)-len(mesh.Nodes), 0) + 4)
		mesh, order, scale = mesh.Subdivided(phase*total/(math.Pi*waves)), segmentOrder, scale/(total*total)
		if len(mesh.Cells) > 100*int(waves) {
			order = 2 // the caller's own segments are far shorter than any wave
		}
	}
	s, err := newSpace(mesh, physics, order, pool)
	if err != nil {
		return nil, err
	}
	solved, err := s.solve(ctx, k, order, scale)
	if err != nil {
		return nil, err
	}
	m := solved.Modes
	m.coef = sparse.ScatterRows(m.coef, solved.free, s.size())

	// The relative error is dispersion(p)·(κh)^(2p), for κ² = λ/D and the mean of h^(2p) over the cells.
	p, power := float64(order), 0.0
	for c := range mesh.Cells {
		power += math.Pow(mesh.Diameter(c), 2*p) * mesh.Measure(c) / total
	}
	for _, lambda := range m.Values {
		const rounding = 1e-10 // the least relative error that is reported
		relative := dispersion(order)*power*math.Pow(math.Abs(lambda)/c.D.XX, p) + rounding
		m.Errors = append(m.Errors, math.Abs(lambda)*relative)
	}
	return m, nil
}

// factor returns the Cholesky factor of K + σM on the listed unknowns, and a shift σ that makes that matrix definite.
func (m *Modes) factor(ctx context.Context, free []int) (factor *sparse.Factor, shift float64, err error) {
	p := m.pencil(free)
	elimination, ordered, err := sparse.Plan(p.Stiffness, p.Mass)
	if err != nil {
		return nil, 0, err
	}
	shift, err = p.Shifted(func(shift float64) (err error) {
		factor, err = elimination.Cholesky(ctx, m.pool, ordered[0].Plus(shift, ordered[1]))
		return err
	})
	return factor, shift, err
}

// inverseIterate takes each mode x to the full order of the space by one step of inverse iteration,
//
//	(K + σM)·y = (λ + σ)·M·x.
//
// It returns the y as columns over all the unknowns, and the shift σ.
func (m restrictedModes) inverseIterate(ctx context.Context) (better kernel.Mat, shift float64, err error) {
	const batch = 32 // modes at a time, so that only the result is held in full
	free := m.Modes.free(m.element.order)
	factor, shift, err := m.factor(ctx, free)
	if err != nil {
		return better, 0, err
	}
	gains := slices.Clone(m.Values)
	floats.AddConst(shift, gains)
	better = kernel.New(m.size(), len(gains))
	for lo := 0; lo < len(gains); lo += batch {
		hi := min(lo+batch, len(gains))
		part, err := m.matrices[mass].Times(ctx, m.pool, sparse.ScatterRows(m.coef.ColRange(lo, hi), m.free, m.size()))
		if err := cmp.Or(err, factor.Solve(ctx, free, part)); err != nil {
			return better, 0, err
		}
		for i := range better.Rows {
			kernel.Mul(better.Row(i)[lo:hi], part.Row(i), gains[lo:hi])
		}
	}
	return better, shift, nil
}

// twoGrid returns the modes at the full order of the space, by Xu and Zhou's two-grid method: inverse iteration, and
// then a Rayleigh–Ritz step on the results. changes is cells×modes: the energy, on each cell, of the correction that
// inverse iteration made to each mode.
func (m restrictedModes) twoGrid(ctx context.Context) (raised *Modes, changes kernel.Mat, err error) {
	better, shift, err := m.inverseIterate(ctx)
	if err != nil {
		return nil, changes, err
	}
	gram, err := m.project(ctx, mass, better, better)
	if err != nil {
		return nil, changes, err
	}
	energy, err := m.project(ctx, stiffness, better, better)
	if err != nil {
		return nil, changes, err
	}
	pairs, err := sparse.Pencil{Scale: shift}.Dense(ctx, energy, gram, better.Cols)
	if err != nil {
		return nil, changes, err
	}
	if changes, err = m.correctionEnergies(ctx, better); err != nil {
		return nil, changes, err
	}
	raised = &Modes{Functions: m.Functions, Values: pairs.Values, matrices: m.matrices, scale: m.scale}
	raised.coef, err = sparse.MulInPlace(ctx, m.pool, better, pairs.Vectors)
	return raised, changes, err
}

// project returns aᵀ·F·b, for the matrix of a form.
func (m *Modes) project(ctx context.Context, form int, a, b kernel.Mat) (kernel.Mat, error) {
	return m.matrices[form].Form(ctx, m.pool, a, b)
}

// correctionEnergies returns eᵀKe on each cell, where e is a column of block minus the mode of the same number. The
// result is cells×modes, and leaves out the integrals over walls.
func (m restrictedModes) correctionEnergies(ctx context.Context, block kernel.Mat) (kernel.Mat, error) {
	const taskCells = 256 // cells in each parallel task
	energies := kernel.New(len(m.unknowns), block.Cols)
	return energies, parallel.Each(ctx, m.pool, parallel.Blocks(energies.Rows, taskCells), func(task int) error {
		a := newAssembler(m.Space)
		own, image := kernel.New(m.element.size(), block.Cols), kernel.New(m.element.size(), block.Cols)
		for c := task * taskCells; c < min((task+1)*taskCells, energies.Rows); c++ {
			a.clear()
			if err := a.integrateCell(c); err != nil {
				return err
			}
			for f, i := range m.unknowns[c] {
				copy(own.Row(f), block.Row(i))
				if row, found := slices.BinarySearch(m.free, i); found {
					kernel.Axpy(own.Row(f), -1, m.coef.Row(row))
				}
			}
			image.Zero()
			kernel.Gemm(image, 1, a.local[stiffness], own)
			for f := range own.Rows {
				kernel.AddMul(energies.Row(c), own.Row(f), image.Row(f))
			}
		}
		return nil
	})
}
