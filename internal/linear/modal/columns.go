package modal

import "slices"

// Columns describes the columns of a design matrix. Column j is mode Mode[j],
// which evolves unless Static[j]. The columns of one mode are adjacent.
type Columns struct {
	*Modes
	Mode   []int  // the mode of each column, ascending
	Static []bool // whether each column is constant in time
}

// NewColumns returns an evolving column for each mode. If static is not nil, each mode that it accepts also gets a
// static column, right after its evolving one.
func NewColumns(m *Modes, static func(mode int) bool) Columns {
	c := Columns{Modes: m, Mode: make([]int, 0, m.Len()), Static: make([]bool, 0, m.Len())}
	for j := range m.Len() {
		c.Mode = append(c.Mode, j)
		c.Static = append(c.Static, false)
		if static != nil && static(j) {
			c.Mode = append(c.Mode, j)
			c.Static = append(c.Static, true)
		}
	}
	return c
}

// Width returns the number of columns.
func (c Columns) Width() int { return len(c.Mode) }

// Count returns how many columns the first k modes have.
func (c Columns) Count(k int) int {
	n, _ := slices.BinarySearch(c.Mode, k)
	return n
}

// Of returns the columns of the listed modes, in that order.
func (c Columns) Of(modes []int) []int {
	var columns []int
	for _, mode := range modes {
		end := c.Count(mode + 1)
		for j := c.Count(mode); j < end; j++ {
			columns = append(columns, j)
		}
	}
	return columns
}

// Rate returns the rate of decay of column j.
func (c Columns) Rate(j int) float64 {
	if c.Static[j] {
		return 0
	}
	return c.Rates[c.Mode[j]]
}

// Plain reports whether no column is static, so that the columns are the modes.
func (c Columns) Plain() bool { return c.Width() == c.Len() }

// Evolving takes a value for each column, and returns the values of the evolving columns: one for each mode.
func (c Columns) Evolving(values []float64) []float64 {
	picked := make([]float64, 0, c.Len())
	for j, static := range c.Static {
		if !static {
			picked = append(picked, values[j])
		}
	}
	return picked
}

// Functions returns one function for each column, with the column's rate. The modes must not have Evolve set.
func (c Columns) Functions() *Modes { return c.interleave(c.Modes) }

// Snapshot returns one function for each column, frozen as it is after the given time. The modes must have Evolve set.
func (c Columns) Snapshot(elapsed float64) (*Modes, error) {
	later, err := c.Evolve(elapsed)
	if err != nil {
		return nil, err
	}
	return c.interleave(later.Frozen()), nil
}

// interleave returns one function for each column. An evolving column takes its function from evolved, which has one
// for each mode. A static column takes the mode as it is at time 0.
func (c Columns) interleave(evolved *Modes) *Modes {
	if c.Plain() {
		return evolved
	}
	list := slices.Clone(c.Mode)
	for j, static := range c.Static {
		if static {
			list[j] += c.Len()
		}
	}
	return join(evolved, c.Frozen()).Pick(list)
}
