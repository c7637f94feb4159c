package fem

import (
	"context"

	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// The forms of the operator.
const (
	mass      = iota
	stiffness // the symmetric part: diffusion, decay and the loss through walls
	drift     // what the potential leaves of that; nil if nothing
	forms
)

// An assembler integrates the forms on one cell, and keeps its scratch space.
type assembler struct {
	*Space
	local [forms]kernel.Mat

	nodes         []node
	factors, sums kernel.Buffer
}

// hasDrift reports whether the operator is more than its stiffness.
func (s *Space) hasDrift() bool { return s.Drifts && s.symmetricShare() < 1 }

// assemble returns the matrix of each form, for all the unknowns.
func (s *Space) assemble(ctx context.Context) (matrices [forms]*sparse.Matrix, err error) {
	const taskCells = 256
	cliques := make([]sparse.Clique, len(s.unknowns))
	for c, unknowns := range s.unknowns {
		cliques[c] = sparse.Clique{Unknowns: unknowns, Centre: s.mesh.at(c, s.mesh.middle()).x}
	}
	matrices[mass] = sparse.New(s.size(), cliques)
	matrices[stiffness] = matrices[mass].Like()
	if s.hasDrift() {
		matrices[drift] = matrices[mass].Like()
	}
	type batch struct {
		assembler
		buffer kernel.Buffer
		locals [][forms]kernel.Mat
	}
	work := func(b *batch, task int) error {
		n, cells := s.element.size(), min(taskCells, len(cliques)-task*taskCells)
		space := b.buffer.Zeros(cells*forms*n, n)
		b.Space, b.locals = s, b.locals[:0]
		for c := range cells {
			for form := range b.local {
				b.local[form] = space.RowRange((c*forms+form)*n, (c*forms+form+1)*n)
			}
			if err := b.integrateCell(task*taskCells + c); err != nil {
				return err
			}
			b.locals = append(b.locals, b.local)
		}
		return nil
	}
	merge := func(b *batch, task int) {
		for c, local := range b.locals {
			sparse.Add(s.unknowns[task*taskCells+c], matrices[:], local[:])
		}
	}
	if err := parallel.Run(ctx, s.pool, parallel.Blocks(len(cliques), taskCells), work, merge); err != nil {
		return matrices, err
	}
	a := newAssembler(s)
	for _, facet := range s.mesh.Facets {
		if wall := s.Wall(facet.Edge); wall.H != 0 || wall.NoFlux && s.Drifts {
			a.clear()
			if err := a.integrateWall(facet); err != nil {
				return matrices, err
			}
			sparse.Add(s.unknowns[facet.Cell], matrices[:], a.local[:])
		}
	}
	return matrices, nil
}

func newAssembler(s *Space) *assembler {
	a := &assembler{Space: s}
	for form := range a.local {
		a.local[form] = kernel.New(s.element.size(), s.element.size())
	}
	return a
}

func (a *assembler) clear() {
	for _, local := range a.local {
		local.Zero()
	}
}

// flux returns D·g.
func flux(d medium.Tensor, g r3.Vec) r3.Vec {
	inPlane := d.Apply(inPlane(g))
	return r3.Vec{X: inPlane.X, Y: inPlane.Y, Z: d.XX * g.Z}
}

// integrateCell adds the forms on a cell to the local matrices.
func (a *assembler) integrateCell(cell int) error {
	r, dim := a.element.rulesOf(1).cell, a.element.dim
	a.nodes = a.appendNodes(a.nodes[:0], cell, r, -1)

	// At each node: the weight; that times the decay; and times D and v by the reference coordinates.
	factors := a.factors.Mat(2+dim*dim+dim, len(a.nodes))
	weights, decays := factors.Row(0), factors.Row(1)
	diffusions, drifts := factors.RowRange(2, 2+dim*dim), factors.RowRange(2+dim*dim, factors.Rows)
	for q, n := range a.nodes {
		c, err := a.Coefficients(inPlane(n.x))
		if err != nil {
			return err
		}
		weights[q], decays[q] = n.weight, n.weight*c.C
		for i, dual := range n.duals[:dim] {
			drifts.Set(i, q, n.weight*(1-a.symmetricShare())*r3.Dot(plane(c.V), dual))
			for j, other := range n.duals[:dim] {
				diffusions.Set(i*dim+j, q, n.weight*r3.Dot(dual, flux(c.D, other)))
			}
		}
	}
	values := []kernel.Mat{r.values}
	a.addForm(mass, r.values, factors.RowRange(0, 1), values)
	if kernel.MaxAbs(decays) > 0 {
		a.addForm(stiffness, r.values, factors.RowRange(1, 2), values)
	}
	for i, slope := range r.slopes[:dim] {
		a.addForm(stiffness, slope, diffusions.RowRange(i*dim, (i+1)*dim), r.slopes[:dim])
	}
	if a.hasDrift() {
		a.addForm(drift, r.values, drifts, r.slopes[:dim])
	}
	return nil
}

// addForm adds the sum over the nodes of test·Σₐ factorₐ·trialₐ.
func (a *assembler) addForm(form int, test, factors kernel.Mat, trials []kernel.Mat) {
	sum := a.sums.Zeros(test.Rows, test.Cols)
	for n, trial := range trials {
		for f := range sum.Rows {
			kernel.AddMul(sum.Row(f), trial.Row(f), factors.Row(n))
		}
	}
	kernel.Gemm(a.local[form], 1, test, sum.T())
}

// conductance returns the flux through a wall for a unit of ∂u/∂n in the caller's units.
func (s *Space) conductance(c medium.Coefficients, normal r3.Vec) float64 {
	return r3.Dot(normal, flux(c.D, normal)) / s.Stretch(inPlane(normal))
}

// integrateWall adds the loss through a facet to the local matrices. On a Dirichlet wall
// it adds the mass of the facet instead.
func (a *assembler) integrateWall(facet Facet) error {
	r, wall := a.element.rulesOf(1).facets[facet.Opposite], a.Wall(facet.Edge)
	a.nodes = a.appendNodes(a.nodes[:0], facet.Cell, r, facet.Opposite)
	factors := a.factors.Zeros(forms, len(a.nodes))
	for q, n := range a.nodes {
		c, err := a.Coefficients(a.inside(facet.Cell, n.x))
		if err != nil {
			return err
		}
		switch outflow := n.weight * r3.Dot(plane(c.V), n.normal); {
		case wall.Dirichlet:
			factors.Set(mass, q, n.weight)
		case wall.NoFlux:
			factors.Set(stiffness, q, -outflow*a.symmetricShare())
			factors.Set(drift, q, -outflow*(1-a.symmetricShare()))
		default:
			factors.Set(stiffness, q, n.weight*wall.H*a.conductance(c, n.normal))
		}
	}
	for form := range forms {
		a.addForm(form, r.values, factors.RowRange(form, form+1), []kernel.Mat{r.values})
	}
	return nil
}

// inside moves a point of a wall a hair into its cell, where the coefficients are defined.
func (s *Space) inside(cell int, x r3.Vec) r2.Vec {
	const hair = 1e-9
	return geo.Between(inPlane(x), inPlane(s.mesh.at(cell, s.mesh.middle()).x), hair)
}
