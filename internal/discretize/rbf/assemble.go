package rbf

import (
	"context"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A worker integrates over one cell at a time.
type worker struct {
	table
	functions []int
	local     []kernel.Mat
	buffers   [4]kernel.Buffer
}

// addProduct adds Σ w·a·bᵀ to the lower triangle of local matrix i.
func (w *worker) addProduct(i int, a, b kernel.Mat, weights []float64) {
	weighted := w.buffers[3].Padded(a.Rows, a.Cols)
	for j := range a.Rows {
		kernel.Mul(weighted.Row(j), a.Row(j), weights)
	}
	kernel.Lower(w.local[i], 1, weighted, b.T())
}

// assemble sums n symmetric matrices over the cells. When form is called, the
// worker's table holds the functions at the cell's nodes.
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
			if i == penalty && cell.Sides == nil {
				break
			}
			w.local = append(w.local, w.buffers[i].Zeros(len(w.functions), len(w.functions)))
		}
		d.tabulate(&w.table, w.functions, cell.Nodes, true)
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

// The matrices of the eigenproblem.
const (
	mass = iota
	energy
	penalty // of Dirichlet walls, to be added to the energy
	matrices
)

// forms integrates the mass and the energy of φ = u/𝓜,
//
//	∫ (∇φ + pφ)·D(∇φ + pφ) + Cφ²,  p = ∇ log 𝓜,
//
// which needs no derivative of a coefficient, and the terms of the walls.
func (d *discretization) forms(w *worker, cell *geo.Cell) error {
	// With D = L·diag(along, across)·Lᵀ for a shear L, the energy is two sums of squares.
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
	return d.wallForms(w, cell.Sides)
}

// wallForms adds the loss through Robin walls, and on Dirichlet ones Nitsche's terms,
//
//	−∮ (φ·flux(ψ) + flux(φ)·ψ) + γ∮ (n·Dn/h) φψ.
//
// The last is kept apart, until γ is known.
func (d *discretization) wallForms(w *worker, sides []geo.SideNode) error {
	n := len(sides)
	points := make([]r2.Vec, n)
	for q, node := range sides {
		points[q] = node.At
	}
	d.tabulate(&w.table, w.functions, points, true)
	loss := make([]float64, n)
	pinned := make([]float64, n)
	stiff := make([]float64, n)
	flux := w.dx // which it overwrites
	for q, node := range sides {
		c, err := d.plan.Coefficients(node.At)
		if err != nil {
			return err
		}
		conormal := c.D.Apply(node.Normal)
		conductance := node.Weight * r2.Dot(node.Normal, conormal)
		switch wall := d.plan.Walls[node.Edge]; {
		case wall.Dirichlet:
			pinned[q] = -node.Weight
			stiff[q] = conductance / d.resolution(node.At)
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
	w.addProduct(energy, w.f, flux, pinned)
	w.addProduct(energy, flux, w.f, pinned)
	w.addProduct(penalty, w.f, w.f, stiff)
	return nil
}
