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

// The indices of the bilinear forms, whose integrals stand above [Space.assemble].
const (
	mass      = iota // M
	stiffness        // K, the symmetric part: diffusion, decay and the loss through walls
	drift            // B, the drift that the weight does not absorb
	forms            // the number of forms
)

// An assembler integrates the forms on one cell, and keeps its scratch space.
type assembler struct {
	*Space
	local [forms]kernel.Mat // the cell's matrix of each form, with a row for each test function

	nodes   []quadNode    // the quadrature on the present cell or facet
	factors kernel.Buffer // the coefficients at the nodes
	sums    kernel.Buffer // the sums of trial functions in addForm
}

// hasDrift reports whether there is a drift matrix B.
func (s *Space) hasDrift() bool { return s.Drifts && s.symmetricShare() < 1 }

// assemble returns the matrix of each form, over all the unknowns, with a row for each test function w:
//
//	M = ∫ W·uw
//	K = ∫ W·(D∇u·∇w + cuw) + ∮Robin W·(n·Dn)H·uw − θ∮NoFlux W·(v·n)uw
//	B = (1 − θ)·(∫ W·(v·∇u)w − ∮NoFlux W·(v·n)uw).
//
// Here W = e^(−θΦ) is the weight that absorbs the share θ of a drift v = D∇Φ. Without a potential, θ = 0 and W = 1.
// B is nil if there is no drift, or θ = 1.
func (s *Space) assemble(ctx context.Context) (matrices [forms]*sparse.Matrix, err error) {
	const taskCells = 256 // cells in each parallel task
	cliques := make([]sparse.Clique, len(s.unknowns))
	for c, unknowns := range s.unknowns {
		cliques[c] = sparse.Clique{Unknowns: unknowns, Centre: s.mesh.at(c, s.mesh.centroid()).x}
	}
	matrices[mass] = sparse.New(s.size(), cliques)
	matrices[stiffness] = matrices[mass].Like()
	if s.hasDrift() {
		matrices[drift] = matrices[mass].Like()
	}

	// Integrate batches of cells in parallel, and add their local matrices in order.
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

	// Add the integrals over Robin and no-flux walls.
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

// newAssembler returns an assembler with local matrices of its own.
func newAssembler(s *Space) *assembler {
	a := &assembler{Space: s}
	for form := range a.local {
		a.local[form] = kernel.New(s.element.size(), s.element.size())
	}
	return a
}

// clear zeroes the local matrices.
func (a *assembler) clear() {
	for _, local := range a.local {
		local.Zero()
	}
}

// flux returns D·g. Along z the diffusivity is Dxx, since D is a scalar on a mesh that leaves the plane.
func flux(d medium.Tensor, g r3.Vec) r3.Vec {
	xy := d.Apply(toPlane(g))
	return r3.Vec{X: xy.X, Y: xy.Y, Z: d.XX * g.Z}
}

// integrateCell adds the integrals over a cell to the local matrices:
//
//	mass       ∫ W·uw
//	stiffness  ∫ W·(D∇u·∇w + cuw)
//	drift      ∫ W·(1 − θ)(v·∇u)w.
func (a *assembler) integrateCell(cell int) error {
	r, dim := a.element.rulesOf(1).cell, a.element.dim
	a.nodes = a.appendNodes(a.nodes[:0], cell, r, wholeCell)

	// In the reference coordinates λ, ∇u = Σᵢ ∂ᵢu·∇λᵢ. Each row of factors holds one coefficient at all the nodes, times
	// the node's weight: first 1, then c, then ∇λᵢ·D∇λⱼ for each i and j, and then (1 − θ)v·∇λᵢ for each i.
	factors := a.factors.Mat(2+dim*dim+dim, len(a.nodes))
	weights, decays := factors.Row(0), factors.Row(1)
	diffusions, drifts := factors.RowRange(2, 2+dim*dim), factors.RowRange(2+dim*dim, factors.Rows)
	for q, n := range a.nodes {
		c, err := a.Coefficients(toPlane(n.x))
		if err != nil {
			return err
		}
		weights[q], decays[q] = n.weight, n.weight*c.C
		for i, dual := range n.duals[:dim] {
			drifts.Set(i, q, n.weight*(1-a.symmetricShare())*r3.Dot(toSpace(c.V), dual))
			for j, other := range n.duals[:dim] {
				diffusions.Set(i*dim+j, q, n.weight*r3.Dot(dual, flux(c.D, other)))
			}
		}
	}
	values := []kernel.Mat{r.values}
	a.addForm(mass, r.values, factors.RowRange(0, 1), values) // uw
	if kernel.MaxAbs(decays) > 0 {
		a.addForm(stiffness, r.values, factors.RowRange(1, 2), values) // cuw
	}
	for i, slope := range r.slopes[:dim] {
		a.addForm(stiffness, slope, diffusions.RowRange(i*dim, (i+1)*dim), r.slopes[:dim]) // ∂ᵢw·Σⱼ (∇λᵢ·D∇λⱼ)∂ⱼu
	}
	if a.hasDrift() {
		a.addForm(drift, r.values, drifts, r.slopes[:dim]) // w·Σᵢ (1 − θ)(v·∇λᵢ)∂ᵢu
	}
	return nil
}

// addForm adds test·(Σₐ trials[a]·diag(row a of factors))ᵀ to the local matrix of a form. The test and the trials are
// shape functions×nodes, so the product sums over the nodes.
func (a *assembler) addForm(form int, test, factors kernel.Mat, trials []kernel.Mat) {
	sum := a.sums.Zeros(test.Rows, test.Cols)
	for n, trial := range trials {
		for f := range sum.Rows {
			kernel.AddMul(sum.Row(f), trial.Row(f), factors.Row(n))
		}
	}
	kernel.Gemm(a.local[form], 1, test, sum.T())
}

// conductance returns the diffusive flux n·D∇u through a wall for a unit ∂u/∂n in the caller's units: n·Dn/Stretch(n).
func (s *Space) conductance(c medium.Coefficients, normal r3.Vec) float64 {
	return r3.Dot(normal, flux(c.D, normal)) / s.Stretch(toPlane(normal))
}

// integrateWall adds the integrals over a boundary facet to the local matrices, according to its wall:
//
//	Robin      stiffness  ∮ W·conductance·H·uw
//	NoFlux     stiffness  −θ∮ W·(v·n)uw,  and drift  −(1 − θ)∮ W·(v·n)uw
//	Dirichlet  mass       ∮ W·uw, which only [Space.dirichletBasis] uses.
func (a *assembler) integrateWall(facet Facet) error {
	r, wall := a.element.rulesOf(1).facets[facet.Opposite], a.Wall(facet.Edge)
	a.nodes = a.appendNodes(a.nodes[:0], facet.Cell, r, facet.Opposite)
	factors := a.factors.Zeros(forms, len(a.nodes))
	for q, n := range a.nodes {
		c, err := a.Coefficients(a.justInside(facet.Cell, n.x))
		if err != nil {
			return err
		}
		switch outflow := n.weight * r3.Dot(toSpace(c.V), n.normal); {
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

// justInside moves a point of a wall slightly into its cell, where the coefficients are sure to be defined.
func (s *Space) justInside(cell int, x r3.Vec) r2.Vec {
	const inset = 1e-9 // the share of the way to the cell's centre
	return geo.Between(toPlane(x), toPlane(s.mesh.at(cell, s.mesh.centroid()).x), inset)
}
