package rbf

import (
	"context"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A worker integrates over one cell at a time, and keeps its scratch space.
type worker struct {
	table                      // the functions at the nodes of the cell
	functions []int            // the indices of the functions that are not negligible on the cell
	local     []kernel.Mat     // the cell's part of each matrix, among those functions
	buffers   [4]kernel.Buffer // the storage of up to three local matrices, and of addProduct
}

// addProduct adds a·diag(weights)·bᵀ to the lower triangle of local matrix i. Both a and b are functions×nodes.
func (w *worker) addProduct(i int, a, b kernel.Mat, weights []float64) {
	weighted := w.buffers[3].Padded(a.Rows, a.Cols)
	for j := range a.Rows {
		kernel.Mul(weighted.Row(j), a.Row(j), weights)
	}
	kernel.Lower(w.local[i], 1, weighted, b.T())
}

// assemble sums the lower triangles of n symmetric matrices over the cells. For each cell it calls form to fill the
// worker's local matrices, with the functions and their gradients at the cell's nodes in the worker's table.
func (d *discretization) assemble(
	ctx context.Context, n int, form func(w *worker, cell *geo.Cell) error,
) ([]kernel.Mat, error) {
	var sums []kernel.Mat
	for range n {
		sums = append(sums, kernel.New(d.size(), d.size()))
	}
	work := func(w *worker, triangle int) error {
		cell := d.cell(triangle, 1)
		w.functions = d.near(cell.Nodes)
		w.local = w.local[:0]
		for i := range n {
			if i == penalty && cell.Sides == nil { // only a cell on the boundary has a penalty
				break
			}
			w.local = append(w.local, w.buffers[i].Zeros(len(w.functions), len(w.functions)))
		}
		d.tabulate(&w.table, w.functions, cell.Nodes, valuesAndGradients)
		return form(w, cell)
	}
	scatter := func(w *worker, _ int) {
		for i, local := range w.local {
			for j, function := range w.functions {
				dst := sums[i].Row(function)
				for k, v := range local.Row(j)[:j+1] {
					dst[w.functions[k]] += v
				}
			}
		}
	}
	err := parallel.Run(ctx, d.plan.Pool, len(d.mesh.Triangles), work, scatter)
	return sums, err
}

// The indices of the matrices of the eigenproblem.
const (
	mass     = iota // M
	energy          // K, without the penalty
	penalty         // Nitsche's penalty on Dirichlet walls, of which a multiple is added to K
	matrices        // the number of matrices
)

// integrateCell adds a cell's part of the weak form, for φ = u/𝓜 and a test function ψ:
//
//	mass    ∫ φψ
//	energy  ∫ (∇φ + pφ)·D(∇ψ + pψ) + Cφψ,   p = ∇ log 𝓜,
//
// and the terms of any walls. This form is symmetric, and needs no derivative of a coefficient.
func (d *discretization) integrateCell(w *worker, cell *geo.Cell) error {
	// With the shear s = Dxy/Dxx, g·Dg = Dxx·(gx + s·gy)² + (Dyy − s·Dxy)·gy², which takes two products and not four.
	n := len(cell.Nodes)
	along := make([]float64, n)
	across := make([]float64, n)
	decay := make([]float64, n)
	shear, slopes := make([]float64, n), make([]r2.Vec, n)
	decays := false
	for q, x := range cell.Nodes {
		c, err := d.plan.Coefficients(x)
		if err != nil {
			return err
		}
		weight := cell.Weights[q]
		shear[q] = c.D.XY / c.D.XX
		slopes[q] = c.LogGainSlope()
		along[q] = weight * c.D.XX
		across[q] = weight * (c.D.YY - shear[q]*c.D.XY)
		decay[q] = weight * c.C
		decays = decays || c.C != 0
	}

	// Replace the table's gradients by gx + s·gy and gy, for g = ∇φ + pφ. Unless Varies is set, s and p are zero.
	for j := 0; d.plan.Varies && j < w.f.Rows; j++ {
		dx, dy := w.dx.Row(j), w.dy.Row(j)
		for q, f := range w.f.Row(j) {
			dy[q] += slopes[q].Y * f
			dx[q] += slopes[q].X*f + shear[q]*dy[q]
		}
	}
	w.addProduct(mass, w.f, w.f, cell.Weights)
	w.addProduct(energy, w.dx, w.dx, along)
	w.addProduct(energy, w.dy, w.dy, across)
	if decays {
		w.addProduct(energy, w.f, w.f, decay)
	}
	if cell.Sides == nil {
		return nil
	}
	return d.integrateWalls(w, cell.Sides)
}

// integrateWalls adds the integrals along a cell's walls. With the flux F(φ) = n·D(∇φ + pφ), they are
//
//	Robin      energy   ∮ (n·Dn)H·φψ
//	NoFlux     energy   −∮ (V·n)φψ
//	Dirichlet  energy   −∮ (φ·F(ψ) + F(φ)·ψ)
//	Dirichlet  penalty  ∮ (n·Dn/h)·φψ.
//
// The last two are Nitsche's terms, where h is the local resolution. The penalty is kept apart until its factor γ is
// known.
func (d *discretization) integrateWalls(w *worker, sides []geo.SideNode) error {
	n := len(sides)
	points := make([]r2.Vec, n)
	for q, node := range sides {
		points[q] = node.At
	}
	d.tabulate(&w.table, w.functions, points, valuesAndGradients)
	loss := make([]float64, n)
	nitsche := make([]float64, n)
	penalties := make([]float64, n)
	flux := w.dx // F overwrites the derivative by x
	for q, node := range sides {
		c, err := d.plan.Coefficients(node.At)
		if err != nil {
			return err
		}
		conormal := c.D.Apply(node.Normal)
		conductance := node.Weight * r2.Dot(node.Normal, conormal)
		switch wall := d.plan.Walls[node.Edge]; {
		case wall.Dirichlet:
			nitsche[q] = -node.Weight
			penalties[q] = conductance / d.resolution(node.At)
		case wall.NoFlux:
			loss[q] = -node.Weight * r2.Dot(c.V, node.Normal)
		default:
			loss[q] = conductance * wall.H / d.plan.Stretch(node.Normal)
		}
		slope := c.LogGainSlope()
		for j := range w.f.Rows {
			gradient := r2.Vec{X: w.dx.At(j, q), Y: w.dy.At(j, q)}
			flux.Set(j, q, r2.Dot(conormal, geo.Along(gradient, w.f.At(j, q), slope)))
		}
	}
	w.addProduct(energy, w.f, w.f, loss)
	w.addProduct(energy, w.f, flux, nitsche)
	w.addProduct(energy, flux, w.f, nitsche)
	w.addProduct(penalty, w.f, w.f, penalties)
	return nil
}
