package fem

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/num/quadrature"
)

// A potential is a function Φ with v = D∇Φ.
//
// In the weight e^(−Φ) the operator is symmetric, and has real modes. That weight costs digits, more so as the range of
// Φ, the Péclet number, grows. So the weight in use is W = e^(−θΦ), which absorbs only a share θ of the drift. The rest
// stays in the drift matrix B.
type potential struct {
	centres []float64 // Φ at the centre of each cell; its least value at a node is 0
	share   float64   // θ
}

// SymmetricShare returns the share θ of a drift that the weight should absorb. It falls smoothly from 1 to 0 as the
// Péclet number goes between from and to, so that a fit never jumps.
func SymmetricShare(peclet, from, to float64) float64 {
	s := min(max((peclet-from)/(to-from), 0), 1)
	return 1 - s*s*(3-2*s)
}

// weight returns W, the weight of the inner product, at a point of a cell.
func (s *Space) weight(cell int, p point) float64 {
	if s.potential == nil {
		return 1
	}
	rise, _ := s.rise(cell, p) // the assembly reports any bad coefficient
	return math.Exp(-s.potential.share * (s.potential.centres[cell] + rise))
}

// symmetricShare returns the share θ of the drift that the weight absorbs, which is 0 without a potential.
func (s *Space) symmetricShare() float64 {
	if s.potential == nil {
		return 0
	}
	return s.potential.share
}

// rise returns the change of Φ from the centre of a cell to a point in it: the line integral of D⁻¹v.
func (s *Space) rise(cell int, to point) (sum float64, err error) {
	from, line := s.mesh.centroid(), quadrature.Gauss(s.element.order-1)
	floats.Sub(to[:], from[:])
	for i, along := range line.X {
		p := from
		floats.AddScaled(p[:], along, to[:])
		f := s.mesh.at(cell, p)
		c, err := s.Coefficients(toPlane(f.x))
		if err != nil {
			return 0, err
		}
		step := r3.Add(r3.Scale(to[1], f.tangents[0]), r3.Scale(to[2], f.tangents[1]))
		sum += line.W[i] * r2.Dot(c.D.Solve(c.V), toPlane(step))
	}
	return sum, nil
}

// findPotential integrates D⁻¹v from cell to cell, through their vertices, on a connected mesh of triangles or
// segments. It returns nil if two paths disagree, as when the drift has curl, or if the drift is too strong for a
// weight.
func (s *Space) findPotential() (*potential, error) {
	const (
		fullPeclet  = 20   // the Péclet number up to which the weight absorbs all of the drift
		maxPeclet   = 35   // the Péclet number from which it absorbs none
		maxMismatch = 1e-5 // the largest mismatch between two paths, as a share of the Péclet number
	)
	cells := s.mesh.Cells
	around := make([][]int, len(s.mesh.Nodes))
	for c, cell := range cells {
		for _, v := range cell {
			around[v] = append(around[v], c)
		}
	}

	// Visit the cells breadth first. Φ is NaN at a node that has not been reached.
	atNodes, centres := slices.Repeat([]float64{math.NaN()}, len(around)), make([]float64, len(cells))
	atNodes[cells[0][0]] = 0
	queue, queued, mismatch := []int{0}, make([]bool, len(cells)), 0.0
	queued[0] = true
	for ; len(queue) > 0; queue = queue[1:] {
		c := queue[0]

		// Take Φ at the centre from a vertex where it is known.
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

		// Pass Φ on to the new vertices, and record the mismatch at the known ones.
		for i, v := range cells[c] {
			if !math.IsNaN(atNodes[v]) {
				mismatch = max(mismatch, math.Abs(centres[c]+rises[i]-atNodes[v]))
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
	if !(mismatch <= maxMismatch*peclet && peclet < maxPeclet) {
		return nil, nil
	}
	floats.AddConst(-floats.Min(atNodes), centres)
	return &potential{centres: centres, share: SymmetricShare(peclet, fullPeclet, maxPeclet)}, nil
}
