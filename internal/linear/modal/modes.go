package modal

import (
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Modes is a set of functions of space, each with its rate of decay. Either
// Eval or Factors is set.
type Modes struct {
	Dim   int       // the number of coordinates of a point
	Rates []float64 // the λⱼ, in units of 1/time; function j decays as e^(−λⱼt), unless Evolve or Relax is set

	// Eval sets dst[j, i] to function j at row i of x, for j < dst.Rows.
	Eval func(dst, x kernel.Mat)

	// For a tensor product, function j is the product of function Index[a][j] of each Factors[a], and its rate is the sum
	// of their rates. The factors share out the coordinates in order.
	Factors []*Modes
	Index   [][]int

	// EvalPoint, if set, sets dst[j] to function j at the one point x, for j < len(dst). It is quicker than Eval.
	EvalPoint func(dst, x []float64)

	// Evolve, if set, returns the functions as they are after the given time,
	// in place of their exponential decay.
	Evolve func(elapsed float64) (*Modes, error)

	// Relax, if set, sets dst[j] to the number that multiplies function j after the given time, in place of e^(−λⱼt).
	Relax func(dst []float64, elapsed float64)

	// Derived says that the last coordinate is the number of a field, and that the later fields follow from field 0, as a
	// flux does.
	Derived bool
}

// Primary reports whether the point x belongs to the field that the equation governs, and not to a derived one.
func (m *Modes) Primary(x []float64) bool { return !m.Derived || x[len(x)-1] == 0 }

// Pointwise adapts a function that evaluates the modes at one point to the form of Modes.Eval.
func Pointwise(eval func(dst, x []float64)) func(dst, x kernel.Mat) {
	return func(dst, x kernel.Mat) {
		psi := make([]float64, dst.Rows)
		for i := range x.Rows {
			eval(psi, x.Row(i))
			for j, v := range psi {
				dst.Set(j, i, v)
			}
		}
	}
}

// Zero returns a set of one function of dim coordinates, which is zero everywhere.
func Zero(dim int) *Modes {
	return &Modes{Dim: dim, Rates: []float64{0}, Eval: func(dst, _ kernel.Mat) { dst.Zero() }}
}

// Len returns the number of functions.
func (m *Modes) Len() int { return len(m.Rates) }

// Values returns the functions at the rows of x, one function to a row.
func (m *Modes) Values(x kernel.Mat) kernel.Mat {
	dst := kernel.New(m.Len(), x.Rows)
	new(Filler).Fill(dst, m, x, nil)
	return dst
}

// At returns the first n functions at one point.
func (m *Modes) At(x []float64, n int) []float64 {
	psi := make([]float64, n)
	if m.EvalPoint != nil {
		m.EvalPoint(psi, x)
	} else {
		new(Filler).Fill(kernel.Wrap(psi, n, 1), m, kernel.Wrap(x, 1, len(x)), nil)
	}
	return psi
}

// Pick returns the listed functions, in that order.
func (m *Modes) Pick(list []int) *Modes {
	picked := &Modes{Dim: m.Dim, Rates: indices.Gather(m.Rates, list), Derived: m.Derived}
	for a, factor := range m.Factors {
		index := indices.Gather(m.Index[a], list)
		picked.Index = append(picked.Index, index)
		picked.Factors = append(picked.Factors, factor.Pick(indices.Range(reach(index))))
	}
	switch {
	case indices.Leading(list):
		picked.Eval = m.Eval
	case m.Eval != nil:
		picked.Eval = func(dst, x kernel.Mat) {
			all := kernel.Reuse(reach(list), x.Rows)
			defer kernel.Recycle(all.Data)
			m.Eval(all, x)
			for j := range dst.Rows {
				copy(dst.Row(j), all.Row(list[j]))
			}
		}
	}
	if m.Relax != nil {
		count := reach(list)
		picked.Relax = func(dst []float64, elapsed float64) {
			all := make([]float64, count)
			m.Relax(all, elapsed)
			for j := range dst {
				dst[j] = all[list[j]]
			}
		}
	}
	if m.Evolve != nil && len(list) > 0 {
		picked.Evolve = func(elapsed float64) (*Modes, error) {
			later, err := m.Evolve(elapsed)
			if err != nil {
				return nil, err
			}
			return later.Pick(list), nil
		}
	}
	return picked
}

// reach returns how many leading functions it takes to cover the listed ones.
func reach(list []int) int {
	if len(list) == 0 {
		return 0
	}
	return slices.Max(list) + 1
}

// Frozen returns the same functions, constant in time.
func (m *Modes) Frozen() *Modes {
	frozen := &Modes{Dim: m.Dim, Rates: make([]float64, m.Len()), Eval: m.Eval, Index: m.Index}
	for _, factor := range m.Factors {
		frozen.Factors = append(frozen.Factors, factor.Frozen())
	}
	return frozen
}

// Squared returns the square of each function, which decays twice as fast. Neither Evolve nor Relax may be set.
func (m *Modes) Squared() *Modes {
	squared := &Modes{Dim: m.Dim, Rates: floats.ScaleTo(make([]float64, m.Len()), 2, m.Rates), Index: m.Index}
	for _, factor := range m.Factors {
		squared.Factors = append(squared.Factors, factor.Squared())
	}
	if m.Eval != nil {
		squared.Eval = func(dst, x kernel.Mat) {
			m.Eval(dst, x)
			for j := range dst.Rows {
				kernel.Mul(dst.Row(j), dst.Row(j), dst.Row(j))
			}
		}
	}
	return squared
}

// join returns the functions of a followed by the functions of b. If both are tensor products, so is the result. If a
// has Relax set, b must be frozen.
func join(a, b *Modes) *Modes {
	joined := &Modes{Dim: a.Dim, Rates: slices.Concat(a.Rates, b.Rates)}
	if a.Relax != nil {
		joined.Relax = func(dst []float64, elapsed float64) {
			split := min(a.Len(), len(dst))
			a.Relax(dst[:split], elapsed)
			for j := split; j < len(dst); j++ {
				dst[j] = 1
			}
		}
	}
	if a.Factors == nil || len(a.Factors) != len(b.Factors) {
		joined.Eval = func(dst, x kernel.Mat) {
			var f Filler
			split := min(a.Len(), dst.Rows)
			f.Fill(dst.RowRange(0, split), a, x, nil)
			f.Fill(dst.RowRange(split, dst.Rows), b, x, nil)
		}
		return joined
	}
	for i, factor := range a.Factors {
		index := slices.Clone(a.Index[i])
		for _, j := range b.Index[i] {
			index = append(index, factor.Len()+j)
		}
		joined.Factors = append(joined.Factors, join(factor, b.Factors[i]))
		joined.Index = append(joined.Index, index)
	}
	return joined
}

// A Filler evaluates modes at blocks of points, and keeps its scratch space.
// The zero value is ready.
type Filler struct {
	tables   []kernel.Buffer // the values of each factor
	children []Filler        // a Filler for each factor, which may be a product itself
}

// Fill sets dst[j, i] to mode j at row i of x, for j < dst.Rows. If t is not nil, the value is decayed or relaxed for
// the time t[i]. Fill ignores Evolve.
func (f *Filler) Fill(dst kernel.Mat, m *Modes, x kernel.Mat, t []float64) {
	switch {
	case dst.Rows == 0 || dst.Cols == 0:
	case m.Relax != nil && t != nil:
		f.Fill(dst, m, x, nil)
		factors := make([]float64, dst.Rows)
		for i, elapsed := range t[:dst.Cols] {
			if i == 0 || elapsed != t[i-1] {
				m.Relax(factors, elapsed)
			}
			for j, factor := range factors {
				dst.Set(j, i, factor*dst.At(j, i))
			}
		}
	case m.Factors != nil:
		f.fillProducts(dst, m, x, t)
	case t == nil:
		m.Eval(dst, x)
	default:
		m.Eval(dst, x)
		for j := range dst.Rows {
			kernel.Decay(dst.Row(j), dst.Row(j), m.Rates[j], t)
		}
	}
}

// fillProducts is Fill for a tensor product. It evaluates functions and exponentials only for the factors, so each
// entry of dst costs one multiplication for each factor.
func (f *Filler) fillProducts(dst kernel.Mat, m *Modes, x kernel.Mat, t []float64) {
	if len(f.tables) < len(m.Factors) {
		f.tables = make([]kernel.Buffer, len(m.Factors))
		f.children = make([]Filler, len(m.Factors))
	}
	var first kernel.Mat
	coordinate := 0
	for a, factor := range m.Factors {
		index := m.Index[a][:dst.Rows]
		table := f.tables[a].Padded(reach(index), x.Rows)
		f.children[a].Fill(table, factor, x.ColRange(coordinate, coordinate+factor.Dim), t)
		coordinate += factor.Dim

		// The first two tables go into dst together, which saves a pass over it.
		for j, i := range index {
			switch {
			case len(m.Factors) == 1:
				copy(dst.Row(j), table.Row(i))
			case a == 0:
				first = table
			case a == 1:
				kernel.Mul(dst.Row(j), first.Row(m.Index[0][j]), table.Row(i))
			default:
				kernel.Mul(dst.Row(j), dst.Row(j), table.Row(i))
			}
		}
	}
}
