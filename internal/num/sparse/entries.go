package sparse

import "slices"

// An Entry is one element of a matrix. Entries at the same place add up.
type Entry struct {
	Row, Col int32
	Value    float64
}

// FromEntries returns an n×n matrix for each list of entries. They share one pattern, which is symmetric and includes
// the diagonal.
func FromEntries(n int, lists ...[]Entry) []*Matrix {
	// List the columns of each row with repeats, from ends[i] up to ends[i+1]: each entry, its mirror image, and the
	// diagonal.
	ends := make([]int, n+1)
	for _, list := range lists {
		for _, e := range list {
			ends[e.Row+1]++
			ends[e.Col+1]++
		}
	}
	for i := range n {
		ends[i+1] += ends[i] + 1
	}
	columns, next := make([]int32, ends[n]), slices.Clone(ends)
	put := func(i, j int32) {
		columns[next[i]] = j
		next[i]++
	}
	for _, list := range lists {
		for _, e := range list {
			put(e.Row, e.Col)
			put(e.Col, e.Row)
		}
	}

	// Sort each row, and pack it without its repeats.
	p := &pattern{start: make([]int, n+1)}
	for i := range n {
		put(int32(i), int32(i))
		row := columns[ends[i]:ends[i+1]]
		slices.Sort(row)
		p.start[i+1] = p.start[i] + copy(columns[p.start[i]:], slices.Compact(row))
	}
	p.columns = slices.Clone(columns[:p.start[n]])
	matrices := make([]*Matrix, len(lists))
	for m, list := range lists {
		matrices[m] = &Matrix{pattern: p, values: make([]float64, len(p.columns))}
		for _, e := range list {
			columns, values := matrices[m].Row(int(e.Row))
			at, _ := slices.BinarySearch(columns, e.Col)
			values[at] += e.Value
		}
	}
	return matrices
}

// Values returns the elements of the pattern, row by row. The caller must not change them.
func (m *Matrix) Values() []float64 { return m.values }

// SamePattern reports whether two matrices have their elements in the same places.
func (m *Matrix) SamePattern(other *Matrix) bool {
	return slices.Equal(m.start, other.start) && slices.Equal(m.columns, other.columns)
}

// Diagonal returns the elements (i, i).
func (m *Matrix) Diagonal() []float64 {
	diagonal := make([]float64, m.N())
	for i := range diagonal {
		columns, values := m.Row(i)
		at, _ := slices.BinarySearch(columns, int32(i))
		diagonal[i] = values[at]
	}
	return diagonal
}

// Map returns the matrix with the same pattern whose element (i, j) is f(i, j, m[i, j]).
func (m *Matrix) Map(f func(i, j int, value float64) float64) *Matrix {
	mapped := m.Like()
	for i := range m.N() {
		for at := m.start[i]; at < m.start[i+1]; at++ {
			mapped.values[at] = f(i, int(m.columns[at]), m.values[at])
		}
	}
	return mapped
}
