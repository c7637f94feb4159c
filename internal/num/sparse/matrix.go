package sparse

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Clique is a set of unknowns that are all coupled, such as those of one finite element.
type Clique struct {
	Unknowns []int
	Centre   r3.Vec // where it is, which guides the order of elimination
}

// Matrix is a square matrix in compressed sparse row form. Its pattern is symmetric, but its values need not be.
type Matrix struct {
	*pattern
	values []float64 // one for each element of columns
}

// A pattern is the positions of the stored elements. Matrices may share one.
type pattern struct {
	cliques []Clique // nil if the matrix came from FromEntries
	start   []int    // row i has the elements from start[i] up to start[i+1]
	columns []int32  // of each element, ascending within a row
}

// New returns an n×n zero matrix, with an element for each pair of unknowns that share a clique. It keeps the
// cliques.
func New(n int, cliques []Clique) *Matrix {
	member := memberships(n, cliques)
	p := &pattern{cliques: cliques, start: make([]int, n+1)}
	lastRow := make([]int, n) // for each column, the mark of the last row that listed it
	// row appends the distinct columns of row i to dst. Each call needs a new mark.
	row := func(dst []int32, i, mark int) []int32 {
		for _, c := range member[i] {
			for _, j := range cliques[c].Unknowns {
				if lastRow[j] != mark {
					lastRow[j] = mark
					dst = append(dst, int32(j))
				}
			}
		}
		return dst
	}
	// Count the elements first, since growing the slice would touch fresh memory, which is slow.
	var scratch []int32
	for i := range n {
		scratch = row(scratch[:0], i, 1+i)
		p.start[i+1] = p.start[i] + len(scratch)
	}
	p.columns = make([]int32, p.start[n])
	for i := range n {
		slices.Sort(row(p.columns[p.start[i]:p.start[i]], i, 1+n+i))
	}
	return &Matrix{pattern: p, values: make([]float64, len(p.columns))}
}

// memberships lists the cliques of each unknown.
func memberships(n int, cliques []Clique) [][]int32 {
	counts, total := make([]int, n), 0
	for _, c := range cliques {
		total += len(c.Unknowns)
		for _, i := range c.Unknowns {
			counts[i]++
		}
	}
	member, space := make([][]int32, n), make([]int32, total)
	for i, count := range counts {
		member[i], space = space[:0:count], space[count:]
	}
	for c, clique := range cliques {
		for _, i := range clique.Unknowns {
			member[i] = append(member[i], int32(c))
		}
	}
	return member
}

// N returns the number of rows, and of columns.
func (p *pattern) N() int { return len(p.start) - 1 }

// Like returns a zero matrix with the same pattern.
func (m *Matrix) Like() *Matrix {
	return &Matrix{pattern: m.pattern, values: make([]float64, len(m.values))}
}

// Row returns the columns of the pattern in row i, ascending, and the elements there. The caller must not change them.
func (m *Matrix) Row(i int) (columns []int32, values []float64) {
	return m.columns[m.start[i]:m.start[i+1]], m.values[m.start[i]:m.start[i+1]]
}

// Add adds block[a, b] to the element (unknowns[a], unknowns[b]). The unknowns must all lie in one clique.
func (m *Matrix) Add(unknowns []int, block kernel.Mat) {
	Add(unknowns, []*Matrix{m}, []kernel.Mat{block})
}

// Add is [Matrix.Add] of blocks[n] to matrices[n], for matrices with one pattern. Any matrix but the first may be
// nil.
func Add(unknowns []int, matrices []*Matrix, blocks []kernel.Mat) {
	const usual = 64 // up to this many unknowns, the lists below stay on the stack
	ascending, places := make([]int, 0, usual), make([]int, 0, usual)
	for b := range unknowns {
		ascending, places = append(ascending, b), append(places, 0)
	}
	slices.SortFunc(ascending, func(a, b int) int { return unknowns[a] - unknowns[b] })
	p := matrices[0].pattern
	for a, i := range unknowns {
		// Find the place of each column in row i, in one pass in ascending order.
		at := p.start[i]
		for _, b := range ascending {
			for int(p.columns[at]) != unknowns[b] {
				at++
			}
			places[b] = at
		}
		for n, m := range matrices {
			if m == nil {
				continue
			}
			for b, v := range blocks[n].Row(a) {
				m.values[places[b]] += v
			}
		}
	}
}

// Plus returns m + scale·other, which must have the same pattern.
func (m *Matrix) Plus(scale float64, other *Matrix) *Matrix {
	return &Matrix{pattern: m.pattern,
		values: floats.AddScaledTo(make([]float64, len(m.values)), m.values, scale, other.values)}
}

// Transposed returns the transpose.
func (m *Matrix) Transposed() *Matrix {
	t, next := m.Like(), slices.Clone(m.start)
	for at, j := range m.columns {
		t.values[next[j]] = m.values[at]
		next[j]++
	}
	return t
}

// Times returns m·x, for vectors that are the columns of x.
func (m *Matrix) Times(ctx context.Context, pool parallel.Pool, x kernel.Mat) (kernel.Mat, error) {
	y := kernel.New(x.Rows, x.Cols)
	return y, m.multiply(ctx, pool, y, x)
}

// multiply sets y to m·x.
func (m *Matrix) multiply(ctx context.Context, pool parallel.Pool, y, x kernel.Mat) error {
	return byRows(ctx, pool, m.N(), func(lo, hi int) { m.multiplyRows(y.RowRange(lo, hi), lo, x) })
}

// multiplyRows sets y to the rows of m·x that start at row first.
func (m *Matrix) multiplyRows(y kernel.Mat, first int, x kernel.Mat) {
	for i := range y.Rows {
		sum := y.Row(i)
		clear(sum)
		columns, values := m.Row(first + i)
		for at, j := range columns {
			if values[at] != 0 { // a diagonal mass matrix is zero in most of its pattern
				kernel.Axpy(sum, values[at], x.Row(int(j)))
			}
		}
	}
}

// Form returns aᵀ·m·b.
func (m *Matrix) Form(ctx context.Context, pool parallel.Pool, a, b kernel.Mat) (kernel.Mat, error) {
	return sumByRows(ctx, pool, a, b.Cols, func(buffer *kernel.Buffer, lo, hi int) kernel.Mat {
		image := buffer.Mat(hi-lo, b.Cols)
		m.multiplyRows(image, lo, b)
		return image
	})
}

// Restrict returns, for each of some matrices with one pattern, the submatrix of the rows and columns in keep, in
// that order.
func Restrict(keep []int, matrices ...*Matrix) []*Matrix {
	whole := matrices[0]
	position := slices.Repeat([]int{-1}, whole.N())
	for at, i := range keep {
		position[i] = at
	}
	return restrict(keep, position, whole.cliques, matrices)
}

// restrict is Restrict, given the position of each unknown in keep, which is negative if it is left out, and the
// cliques that may contain a kept unknown.
func restrict(keep, position []int, cliques []Clique, matrices []*Matrix) []*Matrix {
	whole := matrices[0]
	p := &pattern{start: make([]int, len(keep)+1), cliques: renumber(cliques, position)}
	for n, i := range keep {
		p.start[n+1] = p.start[n]
		for _, j := range whole.columns[whole.start[i]:whole.start[i+1]] {
			if position[j] >= 0 {
				p.start[n+1]++
			}
		}
	}
	p.columns = make([]int32, p.start[len(keep)])
	parts := make([]*Matrix, len(matrices))
	for n := range parts {
		parts[n] = &Matrix{pattern: p, values: make([]float64, len(p.columns))}
	}
	var row []uint64 // for each element, its new column in the high half, and its old offset in the low half
	for n, i := range keep {
		row = row[:0]
		for offset, j := range whole.columns[whole.start[i]:whole.start[i+1]] {
			if position[j] >= 0 {
				row = append(row, uint64(position[j])<<32|uint64(offset))
			}
		}
		slices.Sort(row)
		for at, entry := range row {
			p.columns[p.start[n]+at] = int32(entry >> 32)
			for m, part := range parts {
				part.values[p.start[n]+at] = matrices[m].values[whole.start[i]+int(uint32(entry))]
			}
		}
	}
	return parts
}

// renumber returns the cliques with each unknown replaced by its position. It drops the unknowns whose position is
// negative, and the cliques that are then empty.
func renumber(cliques []Clique, position []int) (kept []Clique) {
	total := 0
	for _, c := range cliques {
		total += len(c.Unknowns)
	}
	space, kept := make([]int, 0, total), make([]Clique, 0, len(cliques))
	for _, c := range cliques {
		first := len(space)
		for _, i := range c.Unknowns {
			if position[i] >= 0 {
				space = append(space, position[i])
			}
		}
		if len(space) > first {
			kept = append(kept, Clique{Unknowns: space[first:len(space):len(space)], Centre: c.Centre})
		}
	}
	return kept
}

// Dense returns the matrix in full.
func (m *Matrix) Dense() kernel.Mat {
	d := kernel.New(m.N(), m.N())
	for i := range m.N() {
		columns, values := m.Row(i)
		for at, j := range columns {
			d.Set(i, int(j), values[at])
		}
	}
	return d
}
