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

// Modes holds the lowest eigenpairs of the symmetric part of an operator.
type Modes struct {
	Functions
	Values, Errors []float64

	matrices [forms]*sparse.Matrix
	scale    float64 // that of a sparse.Pencil
}

// HasDrift reports whether the modes leave out some of the drift, and so do not just decay.
func (m *Modes) HasDrift() bool { return m.hasDrift() }

// pencil returns the problem of some unknowns.
func (m *Modes) pencil(unknowns []int) sparse.Pencil {
	if len(unknowns) == m.size() {
		return sparse.Pencil{Stiffness: m.matrices[stiffness], Mass: m.matrices[mass], Scale: m.scale}
	}
	parts := sparse.Restrict(unknowns, m.matrices[stiffness], m.matrices[mass])
	return sparse.Pencil{Stiffness: parts[0], Mass: parts[1], Scale: m.scale}
}

// A draft is modes among some of the functions of a space. Its coef has a row for each of those.
type draft struct {
	*Modes
	free []int
}

// solve returns up to k modes among the functions up to a degree, with no Errors yet.
func (s *Space) solve(ctx context.Context, k, degree int, scale float64) (draft, error) {
	free := s.free(degree)
	if free == nil {
		return draft{}, fault.New(fault.ErrOperator, "every node is on a Dirichlet wall; use smaller cells")
	}
	m := &Modes{Functions: Functions{Space: s}, scale: scale}
	var err error
	if m.matrices, err = s.assemble(ctx); err != nil {
		return draft{}, err
	}
	pairs, err := m.pencil(free).Lowest(ctx, s.pool, k)
	m.Values, m.coef = pairs.Values, pairs.Vectors
	return draft{m, free}, err
}

// Solve returns up to k modes of uniform diffusion on the caller's mesh.
// Triangles and tetrahedra are linear elements. Segments are cut to suit the modes.
func Solve(ctx context.Context, pool parallel.Pool, mesh *Mesh, physics Physics, k int) (*Modes, error) {
	const (
		segmentOrder = 6
		phase        = 2.5 // of the last mode along a segment, for an error of about 1e-8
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
		// A network has the modes that its length holds, give or take one for each end and each loop.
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
	m.coef = sparse.Spread(m.coef, solved.free, s.size())
	p, power := float64(order), 0.0 // the mean of h^(2p)
	for c := range mesh.Cells {
		power += math.Pow(mesh.Diameter(c), 2*p) * mesh.Measure(c) / total
	}
	for _, lambda := range m.Values {
		const rounding = 1e-10
		m.Errors = append(m.Errors, math.Abs(lambda)*(dispersion(order)*power*math.Pow(math.Abs(lambda)/c.D.XX, p)+rounding))
	}
	return m, nil
}

// factor returns that of K + σM on the free unknowns, for a σ that makes it definite.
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

// improved returns the modes at the full order of the space, after one step of inverse
// iteration, and the shift of that.
func (m draft) improved(ctx context.Context) (better kernel.Mat, shift float64, err error) {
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
		part, err := m.matrices[mass].Times(ctx, m.pool, sparse.Spread(m.coef.ColRange(lo, hi), m.free, m.size()))
		if err := cmp.Or(err, factor.Solve(ctx, free, part)); err != nil {
			return better, 0, err
		}
		for i := range better.Rows {
			kernel.Mul(better.Row(i)[lo:hi], part.Row(i), gains[lo:hi])
		}
	}
	return better, shift, nil
}

// raise follows that by a Rayleigh–Ritz step: Xu and Zhou's two-grid method. It also returns
// the energy on each cell of what it added to each of the old modes.
func (m draft) raise(ctx context.Context) (raised *Modes, changes kernel.Mat, err error) {
	better, shift, err := m.improved(ctx)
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
	if changes, err = m.energies(ctx, better); err != nil {
		return nil, changes, err
	}
	raised = &Modes{Functions: m.Functions, Values: pairs.Values, matrices: m.matrices, scale: m.scale}
	raised.coef, err = sparse.Turn(ctx, m.pool, better, pairs.Vectors)
	return raised, changes, err
}

// project returns aᵀ·F·b, for the matrix of a form.
func (m *Modes) project(ctx context.Context, form int, a, b kernel.Mat) (kernel.Mat, error) {
	return m.matrices[form].Form(ctx, m.pool, a, b)
}

// energies returns that of each column of a block, less its mode, on each cell: cells×columns.
func (m draft) energies(ctx context.Context, block kernel.Mat) (kernel.Mat, error) {
	const taskCells = 256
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
