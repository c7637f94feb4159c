package differential

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A Carrier is a Galerkin system a′ + Λa = aΩ + g, whose Λ is the Values of its functions.
//
// The last functions do not meet the conditions, and carry the boundary data: u = Σ aⱼψⱼ + g·r, where r is a lifting
// of the data less its part along the ψⱼ. Their rate is so high that they follow the data at once.
type Carrier struct {
	*Functions
	Coupling kernel.Mat   // Ω, which is empty for a self-adjoint medium
	Loads    [2][]float64 // the g of unit data at each end; nil where there is no condition
}

// MaxCarrier returns the most polynomials that a Carrier has. The eigenvalues of n of them span n^(2p).
func (m *Medium) MaxCarrier() int { return []int{600, 240, 96}[m.Order/2-1] }

// Carrier returns the system in about n polynomials, which takes data at the listed ends.
func (m *Medium) Carrier(ctx context.Context, n int, driven []int) (*Carrier, error) {
	n = min(n, m.MaxCarrier())
	spare := min(n/2, 24+n/8)
	elements := m.newMesh(resolution{halfWaves: int(float64(n-spare) * 2 / math.Pi), spare: spare + 4})
	s := m.newSpace(elements, m.Order)
	t, err := s.tabulate(s.basis)
	if err != nil {
		return nil, err
	}
	operator := t.operator()
	stiffness := operator
	if !m.weighted { // the functions need only make Ω small beside Λ
		stiffness = t.energy(t.leading)
	}
	values, vectors, err := m.allPairs(ctx, stiffness, t.mass())
	if err != nil {
		return nil, err
	}
	generator := kernel.New(len(values), len(values)) // row i is what aᵢ takes from each aⱼ′
	if generator.AddDiagonal(values); !m.weighted {
		generator = kernel.Product(vectors, kernel.Product(vectors, operator).T())
	}
	c := &Carrier{Functions: &Functions{medium: m, mesh: elements, coef: kernel.Product(vectors, t.coef)}}
	for j := range values {
		c.Values = append(c.Values, generator.At(j, j))
	}
	lifts, err := s.tabulate(s.lifts)
	if err != nil {
		return nil, err
	}
	c.addLifts(driven, lifts, kernel.Product(vectors, t.values), generator)
	if !m.weighted {
		c.Coupling = kernel.New(len(c.Values), len(c.Values))
		for i := range values {
			kernel.Axpy(c.Coupling.Row(i)[:len(values)], -1, generator.Row(i))
			c.Coupling.Set(i, i, 0)
		}
	}
	return c, nil
}

// allPairs returns the eigenpairs of a pencil, but for any whose eigenvalues are too high to have a digit.
// Those would follow any load at once, and by next to nothing.
func (m *Medium) allPairs(ctx context.Context, stiffness, mass kernel.Mat) (values []float64, vectors kernel.Mat, err error) {
	const lowerRange, upperRange = 1e6, 1e12 // of the eigenvalues, about the shift
	middle := min(m.rate(float64(mass.Rows)), lowerRange*m.rate(1))
	for k := mass.Rows; ; k = k * 7 / 8 {
		values, vectors, err = ritz(ctx, stiffness, mass, k, middle)
		if err == nil || ctx.Err() != nil || 2*k < mass.Rows {
			break
		}
	}
	if kept := slices.IndexFunc(values, func(lambda float64) bool { return !(lambda < upperRange*middle) }); kept > 0 {
		values, vectors = values[:kept], vectors.RowRange(0, kept)
	}
	return values, vectors, err
}

// addLifts appends the functions that carry the data, and sets the loads. The modes are at the nodes of the lifts' rule.
func (c *Carrier) addLifts(driven []int, lifts tables, modes, generator kernel.Mat) {
	const atOnce = 1e3 // a rate, over that of the fastest function
	inner, fast := modes.Rows, atOnce*kernel.MaxAbs(c.Values)
	pulls := lifts.images.Clone()
	pulls.ScaleColumns(lifts.weights)
	pulls = kernel.Product(pulls, modes.T())
	for _, side := range driven {
		if c.medium.ends[side].conditions == nil {
			continue
		}
		// Gram–Schmidt, twice, takes the lifting ℓ to Σ parts[j]·ψⱼ + rest.
		parts, rest, coef := make([]float64, modes.Rows+1), lifts.values.Row(side), lifts.coef.Row(side)
		weighted := make([]float64, len(rest))
		for range 2 {
			kernel.Mul(weighted, rest, lifts.weights)
			for j := range modes.Rows {
				part := kernel.Dot(weighted, modes.Row(j))
				parts[j] += part
				kernel.Axpy(rest, -part, modes.Row(j))
				kernel.Axpy(coef, -part, c.coef.Row(j))
			}
		}
		kernel.Mul(weighted, rest, lifts.weights)
		length := math.Sqrt(kernel.Dot(weighted, rest))
		parts[modes.Rows] = length
		floats.Scale(1/length, rest)
		floats.Scale(1/length, coef)
		modes = kernel.Wrap(append(modes.Data, rest...), modes.Rows+1, modes.Cols)
		c.coef = kernel.Wrap(append(c.coef.Data, coef...), modes.Rows, c.coef.Cols)
		c.Values = append(c.Values, fast)

		// The force on ψⱼ is −⟨ψⱼ, 𝓛r⟩ = Σᵢ parts[i]·⟨ψⱼ, 𝓛ψᵢ⟩ − ⟨ψⱼ, 𝓛ℓ⟩.
		load := kernel.Product(kernel.Wrap(parts[:inner], 1, inner), generator).Data
		floats.Sub(load, pulls.Row(side))
		c.Loads[side] = append(load, floats.ScaleTo(parts[inner:], fast, parts[inner:])...)
	}
	if c.Loads[0] != nil && c.Loads[1] != nil {
		c.Loads[0] = append(c.Loads[0], 0)
	}
}
