package sturm

import (
	"math"
	"sort"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// An element is an interval with its shape functions: the two linear hat functions of its ends, and then the integrated
// Legendre polynomials of degree 2 and up, which vanish at both ends.
type element struct {
	lo, hi  float64
	unknown []int // the global index of each shape function, or −1 if a Dirichlet end removes it
}

// Mesh is a space of continuous piecewise polynomials.
type Mesh struct {
	elements []element // in order, from s = 0 to s = 1
	Size     int       // the number of unknowns
}

// An imposition says how a mesh imposes Dirichlet conditions.
type imposition int

const (
	strongly imposition = iota // every function of the mesh vanishes at a Dirichlet end
	weakly                     // the functions are free there, and the weak form must have Nitsche's terms
)

// newMesh returns a space that resolves a mode with the given number of half-waves along the axis. Each element gets up
// to spare further degrees, and a narrow one as few as a quarter of them.
func (m *Medium) newMesh(halfWaves, spare int, ends imposition) *Mesh {
	mesh := new(Mesh)
	next := func() int { mesh.Size++; return mesh.Size - 1 }
	left := -1
	if ends == weakly || !m.Ends[0].isDirichlet() {
		left = next()
	}
	for i, p := range m.pieces {
		// A polynomial needs π/2 degrees for each half-wave. Split a piece that needs 48 or more into equal elements.
		degrees := math.Pi / 2 * float64(halfWaves) * p.phaseLength / m.phaseLength
		parts := 1 + int(degrees/48)
		degree := int(degrees/float64(parts)) + 2 + int(float64(spare)*min(1, 0.25+8*max(p.hi-p.lo, degrees/32)))
		for part := range parts {
			e := element{lo: p.lo + (p.hi-p.lo)*float64(part)/float64(parts),
				hi: p.lo + (p.hi-p.lo)*float64(part+1)/float64(parts)}

			// The left hat function is shared with the previous element. Number the polynomials, and then the right hat
			// function.
			e.unknown = []int{left, -1}
			for range degree - 1 {
				e.unknown = append(e.unknown, next())
			}
			if last := i == len(m.pieces)-1 && part == parts-1; last && m.Periodic {
				e.unknown[1] = 0
			} else if !last || ends == weakly || !m.Ends[1].isDirichlet() {
				e.unknown[1] = next()
			}
			left = e.unknown[1]
			mesh.elements = append(mesh.elements, e)
		}
	}
	return mesh
}

// shapes sets the values of the element's shape functions at s and, unless slopes is nil, their derivatives. With x in
// [−1, 1] across the element, function n ≥ 2 is ∫Pₙ₋₁ dx = (x·Pₙ₋₁ − Pₙ₋₂)/n.
func (e *element) shapes(values, slopes []float64, s float64) {
	width := e.hi - e.lo
	x := 2*(s-e.lo)/width - 1
	values[0], values[1] = (1-x)/2, (1+x)/2
	if slopes != nil {
		slopes[0], slopes[1] = -1/width, 1/width
	}
	before, last := 1.0, x // Pₙ₋₂ and Pₙ₋₁
	for j := 2; j < len(e.unknown); j++ {
		n := float64(j)

		// This is Bonnet's recursion, arranged so that the division does not wait for the previous term.
		step := (x*last - before) * (1 / n)
		legendre := before + (2*n-1)*step
		values[j] = step
		if slopes != nil {
			slopes[j] = 2 * last / width
		}
		before, last = last, legendre
	}
}

// locate returns the element that contains s, or the nearest one.
func (mesh *Mesh) locate(s float64) *element {
	return &mesh.elements[sort.Search(len(mesh.elements)-1, func(i int) bool { return s < mesh.elements[i].hi })]
}

// rule returns a Gauss rule, on density equal panels, for products of two shape functions and a smooth coefficient.
func (e *element) rule(density int) (r quadrature.Rule) {
	r.Append(e.lo, e.hi, density, len(e.unknown)+16)
	return r
}

// Rule returns a quadrature on [0, 1] for products of the mesh's functions, with density panels in each element.
func (mesh *Mesh) Rule(density int) (r quadrature.Rule) {
	for _, e := range mesh.elements {
		part := e.rule(density)
		r.X = append(r.X, part.X...)
		r.W = append(r.W, part.W...)
	}
	return r
}

// tabulate returns the element's functions and their derivatives at the points,
// one function to a row.
func (e *element) tabulate(points []float64) (values, slopes kernel.Mat) {
	values = kernel.New(len(points), len(e.unknown))
	slopes = kernel.New(len(points), len(e.unknown))
	for i, s := range points {
		e.shapes(values.Row(i), slopes.Row(i), s)
	}
	return values.T().Clone(), slopes.T().Clone()
}

// accumulate adds the local matrix a·diag(w)·bᵀ to the rows and columns of dst that belong to the element. Both a and b
// are shape functions×points.
func (e *element) accumulate(dst, a, b kernel.Mat, w []float64) {
	weighted := kernel.New(a.Rows, a.Cols)
	for j := range a.Rows {
		kernel.Mul(weighted.Row(j), a.Row(j), w)
	}
	local := kernel.Product(weighted, b.T())
	for j, row := range e.unknown {
		for k, column := range e.unknown {
			if row >= 0 && column >= 0 {
				dst.Row(row)[column] += local.At(j, k)
			}
		}
	}
}

// EvalAll sets dst[j, i] to fⱼ(sᵢ) + slopeWeights[i]·fⱼ′(sᵢ), where sᵢ is points[i] and fⱼ has the coefficients in
// column j of coef. If slopeWeights is nil, the second term is left out.
func (mesh *Mesh) EvalAll(dst, coef kernel.Mat, points, slopeWeights []float64) {
	const step = 96 // points at a time, a multiple of the tile of the matrix product
	table := kernel.New(min(step, len(points)), mesh.Size)

	// A lone element between two Dirichlet ends has two more shape functions than the mesh has unknowns.
	values, slopes := make([]float64, mesh.Size+2), []float64(nil)
	if slopeWeights != nil {
		slopes = make([]float64, len(values))
	}
	dst.Zero()
	for lo := 0; lo < len(points); lo += step {
		block := table.RowRange(0, min(step, len(points)-lo))
		block.Zero()
		for i := range block.Rows {
			e := mesh.locate(points[lo+i])
			e.shapes(values, slopes, min(max(points[lo+i], e.lo), e.hi))
			if slopeWeights != nil {
				kernel.Axpy(values, slopeWeights[lo+i], slopes)
			}
			for j, unknown := range e.unknown {
				if unknown >= 0 {
					block.Row(i)[unknown] += values[j]
				}
			}
		}
		kernel.Gemm(dst.ColRange(lo, lo+block.Rows), 1, coef.ColRange(0, dst.Rows).T(), block.T())
	}
}

// Eval sets dst[j] to the function with the coefficients in column j of coef, at s.
func (mesh *Mesh) Eval(dst []float64, coef kernel.Mat, s float64) {
	e := mesh.locate(s)
	values := make([]float64, len(e.unknown))
	e.shapes(values, nil, min(max(s, e.lo), e.hi))
	clear(dst)
	for j, i := range e.unknown {
		if i >= 0 {
			kernel.Axpy(dst, values[j], coef.Row(i))
		}
	}
}
