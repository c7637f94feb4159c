package kalman

import (
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Map is a modes×modes matrix M, by which the amplitudes a of the modes become aM. It is diagonal, sparse or dense, and
// only the field for that form is set.
type Map struct {
	Diagonal []float64
	Entries  []Entry
	Dense    kernel.Mat
}

// Entry is the element of a sparse Map in row From and column To.
type Entry struct {
	From, To int
	Value    float64
}

// Decay returns the diagonal map e^(−λ·elapsed), for the rates λ.
func Decay(rates []float64, elapsed float64) Map {
	factors := slices.Repeat([]float64{1}, len(rates))
	kernel.Decay(factors, factors, elapsed, rates)
	return Map{Diagonal: factors}
}

// T returns Mᵀ.
func (m Map) T() Map {
	t := Map{Diagonal: m.Diagonal, Entries: slices.Clone(m.Entries), Dense: m.Dense.T()}
	for i, e := range m.Entries {
		t.Entries[i].From, t.Entries[i].To = e.To, e.From
	}
	return t
}

// thenScaled returns M·diag(factors).
func (m Map) thenScaled(factors []float64) Map {
	scaled := Map{Diagonal: slices.Clone(m.Diagonal), Entries: slices.Clone(m.Entries), Dense: m.Dense.Clone()}
	kernel.Mul(scaled.Diagonal, scaled.Diagonal, factors)
	scaled.Dense.ScaleColumns(factors)
	for i, e := range m.Entries {
		scaled.Entries[i].Value *= factors[e.To]
	}
	return scaled
}

// Apply overwrites a with aM.
func (m Map) Apply(a kernel.Mat) {
	switch {
	case m.Diagonal != nil:
		a.ScaleColumns(m.Diagonal)
	case m.Dense.Rows > 0:
		a.Copy(kernel.Product(a, m.Dense))
	default:
		old := make([]float64, a.Cols)
		for i := range a.Rows {
			row := a.Row(i)
			copy(old, row)
			clear(row)
			for _, e := range m.Entries {
				row[e.To] += e.Value * old[e.From]
			}
		}
	}
}

// applyToColumns overwrites a with Mᵀa.
func (m Map) applyToColumns(a kernel.Mat) {
	switch {
	case m.Diagonal != nil:
		for i, factor := range m.Diagonal {
			a.RowRange(i, i+1).Scale(factor)
		}
	case m.Dense.Rows > 0:
		a.Copy(kernel.Product(m.Dense.T(), a))
	default:
		old := a.Clone()
		a.Zero()
		for _, e := range m.Entries {
			kernel.Axpy(a.Row(e.To), e.Value, old.Row(e.From))
		}
	}
}
