package kalman

import (
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Map is a matrix M, by which the amplitudes a of the modes become aM. One field is set.
type Map struct {
	Diagonal []float64
	Entries  []Entry
	Dense    kernel.Mat
}

// Entry is an element of a sparse Map.
type Entry struct {
	From, To int
	Value    float64
}

// Decay returns the map of modes that decay at some rates.
func Decay(rates []float64, elapsed float64) Map {
	factors := slices.Repeat([]float64{1}, len(rates))
	kernel.Decay(factors, factors, elapsed, rates)
	return Map{Diagonal: factors}
}

// Apply overwrites a with aM.
func (m Map) Apply(a kernel.Mat) { m.apply(a, false) }

// applyBack overwrites a with aMᵀ.
func (m Map) applyBack(a kernel.Mat) { m.apply(a, true) }

func (m Map) apply(a kernel.Mat, transposed bool) {
	switch {
	case m.Diagonal != nil:
		a.ScaleColumns(m.Diagonal)
	case m.Dense.Rows > 0 && transposed:
		a.Copy(kernel.Product(a, m.Dense.T()))
	case m.Dense.Rows > 0:
		a.Copy(kernel.Product(a, m.Dense))
	default:
		m.applyEntries(a, transposed)
	}
}

func (m Map) applyEntries(a kernel.Mat, transposed bool) {
	old := make([]float64, a.Cols)
	for i := range a.Rows {
		row := a.Row(i)
		copy(old, row)
		clear(row)
		for _, e := range m.Entries {
			if transposed {
				e.From, e.To = e.To, e.From
			}
			row[e.To] += e.Value * old[e.From]
		}
	}
}

// sandwich overwrites the symmetric p with MᵀpM, or if transposed with MpMᵀ.
func (m Map) sandwich(p kernel.Mat, transposed bool) {
	m.apply(p, transposed)
	if m.Diagonal != nil {
		for i, factor := range m.Diagonal {
			floats.Scale(factor, p.Row(i))
		}
		return
	}
	p.Copy(p.T().Clone())
	m.apply(p, transposed)
}
