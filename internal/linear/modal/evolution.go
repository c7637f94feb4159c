package modal

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Modes with Evolve or Relax set need not decay as their eigenvalues suggest. This file measures how they do change, by
// evaluating them at a few points.

// Decays reports whether each function just decays, as e^(−λt).
func (m *Modes) Decays() bool { return m.Evolve == nil && m.Relax == nil }

// After returns the first n functions at the rows of x, as they are after the given time. The result is n×x.Rows.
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

// SomeNodes returns a few of the basis's Points, spread over the domain, one to a row. It returns places if the basis
// has no Points.
func (b *Basis) SomeNodes(places kernel.Mat) kernel.Mat {
	const count = 24 // points: enough that no mode is likely to vanish at all of them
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

// FactorPoints returns the quadrature nodes of each factor, without forming their product, which may be large. For a
// basis with no factors it returns Points alone.
func (b *Basis) FactorPoints() (factors []kernel.Mat) {
	if b.FactorRules == nil {
		return []kernel.Mat{b.Points()}
	}
	for _, rule := range b.FactorRules {
		factors = append(factors, rule(1).Nodes)
	}
	return factors
}

// FindMoving finds the modes that change although their eigenvalue is zero, as the constant mode does when a drift
// washes it out, and sets Moving. If the basis has no Points, FindMoving evaluates the modes at the given places, and
// Decay later does too. Only the first call counts, since fits that share a spectrum may run at once, and must agree on
// its columns.
func (s *Spectrum) FindMoving(places kernel.Mat) { s.movingOnce.Do(func() { s.findMoving(places) }) }

// SetMoving takes the place of FindMoving, for a spectrum whose moving modes are known.
func (s *Spectrum) SetMoving(moving []int) { s.movingOnce.Do(func() { s.Moving = moving }) }

// findMoving does the work of FindMoving. It compares each mode of eigenvalue zero with the same mode some time later.
func (s *Spectrum) findMoving(places kernel.Mat) {
	// A change below this share of the mode's size is numerical error. A Galerkin system holds a steady state more
	// closely.
	const tolerance = 1e-4
	b := s.Basis
	s.places = places
	zeros := indices.Where(b.Len(), s.isZero)
	if b.Decays() || zeros == nil {
		return
	}
	n, lifetime := slices.Max(zeros)+1, 1.0
	if n < b.Len() {
		lifetime = 1 / b.Rates[n] // the decay time of the next mode, within which a drift shows
	}
	x := b.SomeNodes(places)
	start, _ := b.After(0, x, n)
	later, err := b.After(lifetime, x, n)
	if err != nil { // the fit will meet the same error, and report it
		return
	}

	// If a mode's change is a combination of the changes of earlier modes, it forms a steady state with them, as in an
	// exchange between two fields. So only the part of its change that is orthogonal to theirs counts.
	var changes [][]float64 // an orthonormal basis of the changes so far
	for _, j := range zeros {
		change := floats.SubTo(make([]float64, x.Rows), later.Row(j), start.Row(j))
		for _, earlier := range changes {
			kernel.Axpy(change, -kernel.Dot(change, earlier), earlier)
		}
		if kernel.MaxAbs(change) > tolerance*kernel.MaxAbs(start.Row(j)) {
			floats.Scale(1/floats.Norm(change, 2), change)
			s.Moving, changes = append(s.Moving, j), append(changes, change)
		}
	}
}

// Decay returns the exponent by which each of the first n modes decays in the given time: λt, or 0 if the mode grows. A
// mode with its own evolution may last longer, as when a bound pool feeds it, and then gets its measured exponent.
func (s *Spectrum) Decay(elapsed float64, n int) []float64 {
	decay := make([]float64, n)
	for j := range decay {
		decay[j] = max(s.Basis.Rates[j], 0) * elapsed
	}
	if s.Basis.Decays() || n == 0 || decay[n-1] <= 1 { // an exponent up to 1 matters to no caller
		return decay
	}
	x := s.Basis.SomeNodes(s.places)
	if x.Rows == 0 {
		return make([]float64, n)
	}
	start, _ := s.Basis.After(0, x, n)
	later, err := s.Basis.After(elapsed, x, n)
	if err != nil { // the fit will meet the same error, and report it
		return decay
	}
	for j := range decay {
		if measured := math.Log(kernel.MaxAbs(start.Row(j)) / kernel.MaxAbs(later.Row(j))); measured < decay[j] {
			decay[j] = max(measured, 0)
		}
	}
	return decay
}

// ScalesWithTime reports whether multiplying the eigenvalues by a number is the same as running the clock that much
// faster. For modes that keep their shapes, that holds if each decays as the same function of λt, which is tested at λt
// = 1. Modes that change shape are taken to obey u′ + 𝓛u = 0, for which it always holds.
func (s *Spectrum) ScalesWithTime(places kernel.Mat) bool {
	const (
		compared  = 3    // how many of the slowest decaying modes are tested
		tolerance = 1e-6 // the change of shape, or the difference in decay, that counts as none, relative to the mode
	)
	b := s.Basis
	modes := indices.Where(b.Len(), func(j int) bool { return b.Rates[j] > 0 && !s.isZero(j) })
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
		if err != nil || !(kernel.MaxAbs(later.Row(j)) <= tolerance*kernel.MaxAbs(shape)) {
			return true
		}
		factors = append(factors, factor)
	}
	return slices.Max(factors)-slices.Min(factors) <= tolerance
}
