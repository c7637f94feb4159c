package fem

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/num/quadrature"
)

// If the drift has a potential, v = D∇V, the operator is symmetric in the weight e^(−V),
// and has real modes. That weight eats digits, so past a Péclet number it takes in a
// smaller and smaller share of the drift. The rest is a matrix of its own.

// A potential is that of a drift.
type potential struct {
	centres []float64 // V at that of each cell
	share   float64
}

// SymmetricShare returns the share of a drift that the modes should take in. It falls
// smoothly from 1 to 0 between two Péclet numbers, so that a fit never jumps.
func SymmetricShare(peclet, from, to float64) float64 {
	s := min(max((peclet-from)/(to-from), 0), 1)
	return 1 - s*s*(3-2*s)
}

// weight returns that of the inner product at a point.
func (s *Space) weight(cell int, p point) float64 {
	if s.potential == nil {
		return 1
	}
	rise, _ := s.rise(cell, p) // a bad coefficient shows in the assembly
	return math.Exp(-s.potential.share * (s.potential.centres[cell] + rise))
}

// symmetricShare returns how much of the drift the weight takes in.
func (s *Space) symmetricShare() float64 {
	if s.potential == nil {
		return 0
	}
	return s.potential.share
}

// rise returns the integral of D⁻¹v from the centre of a cell to a point.
func (s *Space) rise(cell int, to point) (sum float64, err error) {
	from, line := s.mesh.middle(), quadrature.Gauss(s.element.order-1)
	floats.Sub(to[:], from[:])
	for i, along := range line.X {
		p := from
		floats.AddScaled(p[:], along, to[:])
		f := s.mesh.at(cell, p)
		c, err := s.Coefficients(inPlane(f.x))
		if err != nil {
			return 0, err
		}
		step := r3.Add(r3.Scale(to[1], f.tangents[0]), r3.Scale(to[2], f.tangents[1]))
		sum += line.W[i] * r2.Dot(c.D.Solve(c.V), inPlane(step))
	}
	return sum, nil
}

// findPotential integrates from cell to cell, through their vertices. It returns nil if
// two paths disagree, as with curl, or if the drift is too strong.
func (s *Space) findPotential() (*potential, error) {
	const (
		whole, none = 20, 35 // Péclet numbers
		closes      = 1e-5   // of the Péclet number
	)
	cells := s.mesh.Cells
	around := make([][]int, len(s.mesh.Nodes))
	for c, cell := range cells {
		for _, v := range cell {
			around[v] = append(around[v], c)
		}
	}
	atNodes, centres := slices.Repeat([]float64{math.NaN()}, len(around)), make([]float64, len(cells))
	atNodes[cells[0][0]] = 0
	queue, queued, miss := []int{0}, make([]bool, len(cells)), 0.0
	queued[0] = true
	for ; len(queue) > 0; queue = queue[1:] {
		c := queue[0]
		var rises [3]float64
		for i, v := range cells[c] {
			var corner point
			corner[i] = 1
			var err error
			if rises[i], err = s.rise(c, corner); err != nil {
				return nil, err
			}
			if !math.IsNaN(atNodes[v]) {
				centres[c] = atNodes[v] - rises[i]
			}
		}
		for i, v := range cells[c] {
			if !math.IsNaN(atNodes[v]) {
				miss = max(miss, math.Abs(centres[c]+rises[i]-atNodes[v]))
				continue
			}
			atNodes[v] = centres[c] + rises[i]
		}
		for _, v := range cells[c] {
			for _, next := range around[v] {
				if !queued[next] {
					queued[next] = true
					queue = append(queue, next)
				}
			}
		}
	}
	peclet := floats.Max(atNodes) - floats.Min(atNodes)
	if !(miss <= closes*peclet && peclet < none) {
		return nil, nil
	}
	floats.AddConst(-floats.Min(atNodes), centres)
	return &potential{centres: centres, share: SymmetricShare(peclet, whole, none)}, nil
}
