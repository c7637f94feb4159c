package sturm

import (
	"math"
	"sort"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// An element carries two hat functions and degree−1 integrated Legendre polynomials.
type element struct {
	lo, hi  float64
	unknown []int // of each function, or −1 where an end is pinned
}

// Mesh is a space of continuous piecewise polynomials.
type Mesh struct {
	elements []element
	Size     int
}

// Mesh returns a space that resolves about so many half-waves, with spare more
// degrees in each element. If pin is set, its functions vanish at Dirichlet ends.
func (m *Medium) Mesh(halfWaves, spare int, pin bool) *Mesh {
	mesh := new(Mesh)
	next := func() int { mesh.Size++; return mesh.Size - 1 }
	left := -1
	if !pin || !m.Ends[0].pinned() {
		left = next()
	}
	for i, p := range m.pieces {
		need := math.Pi / 2 * float64(halfWaves) * p.travel / m.travel
		parts := 1 + int(need/48)
		degree := int(need/float64(parts)) + 2 + int(float64(spare)*min(1, 0.25+8*max(p.hi-p.lo, need/32)))
		for part := range parts {
			e := element{lo: p.lo + (p.hi-p.lo)*float64(part)/float64(parts),
				hi: p.lo + (p.hi-p.lo)*float64(part+1)/float64(parts)}
			e.unknown = []int{left, -1}
			for range degree - 1 {
				e.unknown = append(e.unknown, next())
			}
			if last := i == len(m.pieces)-1 && part == parts-1; last && m.Periodic {
				e.unknown[1] = 0
			} else if !last || !pin || !m.Ends[1].pinned() {
				e.unknown[1] = next()
			}
			left = e.unknown[1]
			mesh.elements = append(mesh.elements, e)
		}
	}
	return mesh
}

// shapes sets the values of the element's functions at s and, unless slopes is
// nil, their derivatives.
func (e *element) shapes(values, slopes []float64, s float64) {
	width := e.hi - e.lo
	x := 2*(s-e.lo)/width - 1
	values[0], values[1] = (1-x)/2, (1+x)/2
	if slopes != nil {
		slopes[0], slopes[1] = -1/width, 1/width
	}
	before, last := 1.0, x
	for j := 2; j < len(e.unknown); j++ {
		n := float64(j)
		step := (x*last - before) * (1 / n) // Bonnet's recursion, with no division that waits for the last term
		legendre := before + (2*n-1)*step
		values[j] = step
		if slopes != nil {
			slopes[j] = 2 * last / width
		}
		before, last = last, legendre
	}
}

func (mesh *Mesh) locate(s float64) *element {
	return &mesh.elements[sort.Search(len(mesh.elements)-1, func(i int) bool { return s < mesh.elements[i].hi })]
}

// rule returns a quadrature for products of the element's functions and smooth
// coefficients.
func (e *element) rule(density int) (r quadrature.Rule) {
	r.Append(e.lo, e.hi, density, len(e.unknown)+16)
	return r
}

// Rule returns a quadrature for products of the functions.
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

// accumulate adds Σᵢ w[i]·a[·,i]·b[·,i]ᵀ to the element's entries of dst.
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

// EvalAll sets dst[j, i] to the function with the coefficients in column j of coef at
// point i, plus its derivative times lean[i] unless lean is nil.
func (mesh *Mesh) EvalAll(dst, coef kernel.Mat, points, lean []float64) {
	const step = 96 // points: whole register tiles
	table := kernel.New(min(step, len(points)), mesh.Size)
	values, slopes := make([]float64, mesh.Size+2), []float64(nil) // a lone element has a function at each pinned end too
	if lean != nil {
		slopes = make([]float64, len(values))
	}
	dst.Zero()
	for lo := 0; lo < len(points); lo += step {
		block := table.RowRange(0, min(step, len(points)-lo))
		block.Zero()
		for i := range block.Rows {
			e := mesh.locate(points[lo+i])
			e.shapes(values, slopes, min(max(points[lo+i], e.lo), e.hi))
			if lean != nil {
				kernel.Axpy(values, lean[lo+i], slopes)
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
