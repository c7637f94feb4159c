package differential

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A Carrier is a Galerkin system a′ + Λa = aΩ + g for the row vector a of the amplitudes of orthonormal functions ψⱼ. Λ
// is the diagonal matrix of their Values.
//
// The last functions, one for each driven end, do not meet the homogeneous conditions. They carry the boundary data:
// u = Σ aⱼψⱼ + data·r, where r is a lifting of unit data less its projection on the other ψⱼ. Their rate is so high
// that their amplitudes follow the data at once.
type Carrier struct {
	*Functions
	Coupling kernel.Mat   // Ω, which is empty for a self-adjoint medium
	Loads    [2][]float64 // the g of unit data at each end; nil where there is no condition
}

// MaxCarrier returns the most polynomials that a Carrier may have. The eigenvalues of n polynomials span a factor of
// n^(2p), so rounding allows fewer at a higher order.
func (m *Medium) MaxCarrier() int { return []int{600, 240, 96}[m.Order/2-1] }

// Carrier returns the system in about n polynomials. It takes boundary data on the sides that driven lists.
func (m *Medium) Carrier(ctx context.Context, n int, driven []int) (*Carrier, error) {
	n = min(n, m.MaxCarrier())
	spare := min(n/2, 24+n/8)
	elements := m.newMesh(resolution{halfWaves: int(float64(n-spare) * 2 / math.Pi), spare: spare + 4})
	s := m.newSpace(elements, m.Order)
	t, err := s.tabulate(s.basis)
	if err != nil {
		return nil, err
	}

	// The functions ψⱼ are the eigenvectors of 𝓛 if it is self-adjoint. Otherwise they diagonalize the energy of its
	// leading term, ∫|aₚ|·(u⁽q⁾)², which is enough to make Ω small beside Λ.
	operator := t.operator()
	stiffness := operator
	if !m.weighted {
		stiffness = t.energy(t.leading)
	}
	values, vectors, err := m.allPairs(ctx, stiffness, t.mass())
	if err != nil {
		return nil, err
	}

	// Without data a′ = −aG, where G[i, j] = ⟨ψⱼ, 𝓛ψᵢ⟩. Λ is the diagonal of G, and Ω = Λ − G.
	generator := kernel.New(len(values), len(values))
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

// allPairs returns the eigenpairs of stiffness·x = λ·mass·x, with the vectors as rows. It leaves out any whose
// eigenvalues are too high to have a correct digit: such a function's response to a load is instant and negligible.
func (m *Medium) allPairs(
	ctx context.Context, stiffness, mass kernel.Mat,
) (values []float64, vectors kernel.Mat, err error) {
	const (
		lowerRange = 1e6  // the most that the shift may exceed the lowest eigenvalue, as a factor
		upperRange = 1e12 // the most that a kept eigenvalue may exceed the shift, as a factor
	)
	middle := min(m.rate(float64(mass.Rows)), lowerRange*m.rate(1))

	// If rounding defeats the solver, ask for fewer pairs, down to about half.
	for k := mass.Rows; ; k = k * 7 / 8 {
		values, vectors, err = ritz(ctx, stiffness, mass, k, middle)
		if err == nil || ctx.Err() != nil || 2*k < mass.Rows {
			break
		}
	}
	tooHigh := func(lambda float64) bool { return !(lambda < upperRange*middle) }
	if kept := slices.IndexFunc(values, tooHigh); kept > 0 {
		values, vectors = values[:kept], vectors.RowRange(0, kept)
	}
	return values, vectors, err
}

// addLifts appends a function for the data on each driven side, and sets the loads. lifts tabulates the lifting ℓ of
// each side, modes holds the ψⱼ at the same nodes, one to a row, and generator is G[i, j] = ⟨ψⱼ, 𝓛ψᵢ⟩.
func (c *Carrier) addLifts(driven []int, lifts tables, modes, generator kernel.Mat) {
	const speedUp = 1e3 // the rate of a new function, as a multiple of the fastest other rate
	inner, fast := modes.Rows, speedUp*kernel.MaxAbs(c.Values)
	projections := lifts.images.Clone() // becomes ⟨ψⱼ, 𝓛ℓ⟩, with a row for each side
	projections.ScaleColumns(lifts.weights)
	projections = kernel.Product(projections, modes.T())
	for _, side := range driven {
		if c.medium.ends[side].conditions == nil {
			continue
		}

		// Gram–Schmidt, done twice for accuracy, splits the lifting as ℓ = Σ parts[j]·ψⱼ + rest.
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

		// The rest, normalized, is the new function.
		kernel.Mul(weighted, rest, lifts.weights)
		length := math.Sqrt(kernel.Dot(weighted, rest))
		parts[modes.Rows] = length
		floats.Scale(1/length, rest)
		floats.Scale(1/length, coef)
		modes = kernel.Wrap(append(modes.Data, rest...), modes.Rows+1, modes.Cols)
		c.coef = kernel.Wrap(append(c.coef.Data, coef...), modes.Rows, c.coef.Cols)
		c.Values = append(c.Values, fast)

		// For r = ℓ − Σᵢ parts[i]·ψᵢ, the load on ψⱼ is −⟨ψⱼ, 𝓛r⟩ = Σᵢ parts[i]·G[i, j] − ⟨ψⱼ, 𝓛ℓ⟩. The load on an appended
		// function is its rate times the amplitude that it must reach.
		load := kernel.Product(kernel.Wrap(parts[:inner], 1, inner), generator).Data
		floats.Sub(load, projections.Row(side))
		c.Loads[side] = append(load, floats.ScaleTo(parts[inner:], fast, parts[inner:])...)
	}

	// The data of the lower end puts no load on the function of the upper end.
	if c.Loads[0] != nil && c.Loads[1] != nil {
		c.Loads[0] = append(c.Loads[0], 0)
	}
}
