// Package sparse factors the matrices of meshes and masks, and finds their lowest
// eigenpairs, for packages fem and pixels.
//
// gonum has no sparse matrices. The pure Go libraries that do have no fill-reducing
// order, and solve for one vector at a time, where Lanczos wants a block on our kernels.
package sparse

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/parallel"
)

// A Clique is unknowns that are all coupled, such as those of one element.
type Clique struct {
	Unknowns []int
	Centre   r3.Vec // where it is, which guides the order of elimination
}

// Matrix is square, and stored by rows. Its pattern is symmetric.
type Matrix struct {
	*pattern
	values []float64
}

// A pattern is the entries that some cliques couple. Matrices may share one.
type pattern struct {
	cliques []Clique
	start   []int // of each row, and the end of the last
	columns []int32
}

// New returns a zero matrix of order n, with room for the cliques, which it keeps.
func New(n int, cliques []Clique) *Matrix {
	member := memberships(n, cliques)
	p := &pattern{cliques: cliques, start: make([]int, n+1)}
	lastRow := slices.Repeat([]int{-1}, n) // that has each column
	for i := range n {
		for _, c := range member[i] {
			for _, j := range cliques[c].Unknowns {
				if lastRow[j] != i {
					lastRow[j] = i
					p.columns = append(p.columns, int32(j))
				}
			}
		}
		slices.Sort(p.columns[p.start[i]:])
		p.start[i+1] = len(p.columns)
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

// N returns the order.
func (p *pattern) N() int { return len(p.start) - 1 }

// Like returns a zero matrix with the same pattern.
func (m *Matrix) Like() *Matrix {
	return &Matrix{pattern: m.pattern, values: make([]float64, len(m.values))}
}

func (m *Matrix) row(i int) (columns []int32, values []float64) {
	return m.columns[m.start[i]:m.start[i+1]], m.values[m.start[i]:m.start[i+1]]
}

// Add adds a block among the unknowns of a clique, or among some of them.
func (m *Matrix) Add(unknowns []int, block kernel.Mat) {
	Add(unknowns, []*Matrix{m}, []kernel.Mat{block})
}

// Add adds a block to each of some matrices with one pattern. Any but the first may be nil.
func Add(unknowns []int, matrices []*Matrix, blocks []kernel.Mat) {
	const usual = 64 // unknowns, for which there is room on the stack
	ascending, places := make([]int, 0, usual), make([]int, 0, usual)
	for b := range unknowns {
		ascending, places = append(ascending, b), append(places, 0)
	}
	slices.SortFunc(ascending, func(a, b int) int { return unknowns[a] - unknowns[b] })
	p := matrices[0].pattern
	for a, i := range unknowns {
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

// transposed returns the transpose of a matrix whose rows ascend.
func (m *Matrix) transposed() *Matrix {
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
	return byRows(ctx, pool, m.N(), func(lo, hi int) {
		for i := lo; i < hi; i++ {
			sum := y.Row(i)
			clear(sum)
			columns, values := m.row(i)
			for at, j := range columns {
				if values[at] != 0 { // as in most of a diagonal mass matrix
					kernel.Axpy(sum, values[at], x.Row(int(j)))
				}
			}
		}
	})
}

// Restrict returns the rows and columns that are listed, in that order, of some
// matrices with one pattern.
func Restrict(keep []int, matrices ...*Matrix) []*Matrix {
	whole := matrices[0]
	position := slices.Repeat([]int{-1}, whole.N())
	for at, i := range keep {
		position[i] = at
	}
	return restrict(keep, position, whole.cliques, matrices)
}

// restrict is Restrict, given the position of each unknown in the list, which is
// negative if it is not there, and the cliques that may hold any.
func restrict(keep, position []int, cliques []Clique, matrices []*Matrix) []*Matrix {
	whole := matrices[0]
	p := &pattern{start: make([]int, 1, len(keep)+1), cliques: renumber(cliques, position)}
	var sources, row []int // where each entry comes from; and one row, as column·width + offset
	for _, i := range keep {
		row = row[:0]
		width := whole.start[i+1] - whole.start[i]
		for offset, j := range whole.columns[whole.start[i]:][:width] {
			if position[j] >= 0 {
				row = append(row, position[j]*width+offset)
			}
		}
		slices.Sort(row)
		for _, entry := range row {
			p.columns = append(p.columns, int32(entry/width))
			sources = append(sources, whole.start[i]+entry%width)
		}
		p.start = append(p.start, len(p.columns))
	}
	parts := make([]*Matrix, len(matrices))
	for n, m := range matrices {
		parts[n] = &Matrix{pattern: p, values: indices.Gather(m.values, sources)}
	}
	return parts
}

// renumber returns the cliques with each unknown at its position, or left out.
func renumber(cliques []Clique, position []int) (kept []Clique) {
	var space []int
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

func (m *Matrix) dense() kernel.Mat {
	d := kernel.New(m.N(), m.N())
	for i := range m.N() {
		columns, values := m.row(i)
		for at, j := range columns {
			d.Set(i, int(j), values[at])
		}
	}
	return d
}
