package fitted

import (
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// SetNeighbours sets the Neighbours and the Shifts of a calibrated model that is still being built. The neighbours must
// have the model's Names.
func (m *Model) SetNeighbours(neighbours []*Model) {
	m.Neighbours = neighbours
	m.Shifts = kernel.New(len(neighbours), len(m.Estimate.Coef))
	for i, neighbour := range neighbours {
		floats.SubTo(m.Shifts.Row(i), m.coefficientsOf(neighbour), m.Estimate.Coef)
	}
}

// coefficientsOf returns a neighbour's coefficients, expressed in the model's own modes, which may be in another order
// or rotated. A column that the neighbour lacks keeps the model's coefficient.
func (m *Model) coefficientsOf(neighbour *Model) []float64 {
	own, theirs := m.Span.Columns, neighbour.Span.Columns
	match := m.Span.Match(neighbour.Span)
	coef := make([]float64, own.Width(), len(m.Estimate.Coef))
	for j, mode := range own.Mode {
		found := false
		for _, share := range match[mode] {
			for _, column := range theirs.Of([]int{share.Mode}) {
				if theirs.Static[column] == own.Static[j] {
					coef[j] += share.Weight * neighbour.Estimate.Coef[column]
					found = true
				}
			}
		}
		if !found {
			coef[j] = m.Estimate.Coef[j]
		}
	}
	return append(coef, neighbour.Estimate.Coef[theirs.Width():]...)
}

// Moved returns a copy of the model with a change added to its coefficients. Its neighbours get the same change, each
// in its own modes, so that they differ from the model as before.
func (m *Model) Moved(change []float64) *Model {
	moved := m.WithCoefficients(floats.AddTo(make([]float64, len(change)), m.Estimate.Coef, change))
	moved.Neighbours = nil
	for _, neighbour := range m.Neighbours {
		coef := neighbour.coefficientsOf(moved)
		floats.Sub(coef, neighbour.coefficientsOf(m))
		floats.Add(coef, neighbour.Estimate.Coef)
		moved.Neighbours = append(moved.Neighbours, neighbour.WithCoefficients(coef))
	}
	return moved
}
