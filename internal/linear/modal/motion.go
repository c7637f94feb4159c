package modal

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Modes with their own evolution need not do what their eigenvalues suggest. This file looks at what they do.

// Decays reports whether each function just decays, as e^(−λt).
func (m *Modes) Decays() bool { return m.Evolve == nil && m.Relax == nil }

// After returns the first n functions at the rows of x after some time, one function to a row.
func (m *Modes) After(elapsed float64, x kernel.Mat, n int) (kernel.Mat, error) {
	dst, times := kernel.New(n, x.Rows), slices.Repeat([]float64{elapsed}, x.Rows)
	if m.Evolve != nil {
		later, err := m.Evolve(elapsed)
		if err != nil {
			return dst, err
		}
		m, times = later, nil
	}
	new(Filler).Fill(dst, m, x, times)
	return dst, nil
}

// SomeNodes returns a few nodes of the quadrature, spread over the domain, or the given
// places if there is no quadrature.
func (b *Basis) SomeNodes(places kernel.Mat) kernel.Mat {
	const count = 24
	points, first := kernel.New(count, b.Dim), 0
	for a, nodes := range b.FactorPoints() {
		if nodes.Rows == 0 {
			return places
		}
		for i := range count { // a stride for each factor keeps the points off the diagonal
			copy(points.Row(i)[first:], nodes.Row(indices.Golden(i*(2*a+1)+a, nodes.Rows)))
		}
		first += nodes.Cols
	}
	return points
}

// FactorPoints returns the Points of each factor, whose product would be large, or of the basis if it has no factors.
func (b *Basis) FactorPoints() (factors []kernel.Mat) {
	if b.FactorRules == nil {
		return []kernel.Mat{b.Points()}
	}
	for _, rule := range b.FactorRules {
		factors = append(factors, rule(1).Nodes)
	}
	return factors
}

// Watch sets Moving, as where a drift washes out the flat mode. If there is no quadrature,
// it looks at the modes in the given places, and so does Decay. Only the first call counts, since the
// fits that share a spectrum may run at once, and must agree on its columns.
func (s *Spectrum) Watch(places kernel.Mat) { s.watched.Do(func() { s.findMoving(places) }) }

// SetMoving takes the place of Watch, for a spectrum whose moving modes are known.
func (s *Spectrum) SetMoving(moving []int) { s.watched.Do(func() { s.Moving = moving }) }

func (s *Spectrum) findMoving(places kernel.Mat) {
	const numerical = 1e-4 // of the mode's size: a Galerkin system holds a steady state more closely
	b := s.Basis
	s.places = places
	zeros := indices.Where(b.Len(), s.zero)
	if b.Decays() || zeros == nil {
		return
	}
	n, lifetime := slices.Max(zeros)+1, 1.0
	if n < b.Len() {
		lifetime = 1 / b.Rates[n] // of the next mode, which a drift does not outlast
	}
	x := b.SomeNodes(places)
	start, _ := b.After(0, x, n)
	later, err := b.After(lifetime, x, n)
	if err != nil { // which shows in the fit
		return
	}
	// A mode that changes only as earlier ones do makes a steady state with them, as in an exchange between two fields.
	var changes [][]float64 // orthonormal
	for _, j := range zeros {
		change := floats.SubTo(make([]float64, x.Rows), later.Row(j), start.Row(j))
		for _, earlier := range changes {
			kernel.Axpy(change, -kernel.Dot(change, earlier), earlier)
		}
		if kernel.MaxAbs(change) > numerical*kernel.MaxAbs(start.Row(j)) {
			floats.Scale(1/floats.Norm(change, 2), change)
			s.Moving, changes = append(s.Moving, j), append(changes, change)
		}
	}
}

// Decay returns the number of e-folds by which each of the first n modes fades in some time. That is
// λt, or 0 if the mode grows, unless the mode is seen to last longer, as it does when a bound pool feeds it.
func (s *Spectrum) Decay(elapsed float64, n int) []float64 {
	decay := make([]float64, n)
	for j := range decay {
		decay[j] = max(s.Basis.Rates[j], 0) * elapsed
	}
	if s.Basis.Decays() || n == 0 || decay[n-1] <= 1 { // no caller minds one e-fold
		return decay
	}
	x := s.Basis.SomeNodes(s.places)
	if x.Rows == 0 {
		return make([]float64, n)
	}
	start, _ := s.Basis.After(0, x, n)
	later, err := s.Basis.After(elapsed, x, n)
	if err != nil { // which shows in the fit
		return decay
	}
	for j := range decay {
		if seen := math.Log(kernel.MaxAbs(start.Row(j)) / kernel.MaxAbs(later.Row(j))); seen < decay[j] {
			decay[j] = max(seen, 0)
		}
	}
	return decay
}

// ScalesWithTime reports whether multiplying the eigenvalues is the same as running the clock faster.
// For modes that keep their shapes, it is if each fades as the same function of λt. Modes that change
// shape are taken to obey u′ + 𝓛u = 0, for which it always is.
func (s *Spectrum) ScalesWithTime(places kernel.Mat) bool {
	const compared, same = 3, 1e-6
	b := s.Basis
	modes := indices.Where(b.Len(), func(j int) bool { return b.Rates[j] > 0 && !s.zero(j) })
	if b.Decays() || len(modes) < 2 {
		return true
	}
	modes = modes[:min(len(modes), compared)]
	x := b.SomeNodes(places)
	start, _ := b.After(0, x, slices.Max(modes)+1)
	var factors []float64
	for _, j := range modes {
		later, err := b.After(1/b.Rates[j], x, j+1)
		shape := start.Row(j)
		factor := kernel.Dot(later.Row(j), shape) / kernel.Dot(shape, shape)
		kernel.Axpy(later.Row(j), -factor, shape)
		if err != nil || !(kernel.MaxAbs(later.Row(j)) <= same*kernel.MaxAbs(shape)) {
			return true
		}
		factors = append(factors, factor)
	}
	return slices.Max(factors)-slices.Min(factors) <= same
}
