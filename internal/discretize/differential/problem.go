// Package differential discretizes a linear differential operator of even order p = 2q on [0, 1],
//
//	𝓛u = Σ aₖ(s)·u⁽ᵏ⁾,
//
// with separated boundary conditions, by the Legendre–Galerkin method. The functions are piecewise polynomials
// that meet every condition and have p − 1 continuous derivatives. So 𝓛 applies to them as it stands, and
// no coefficient is ever differentiated.
//
// 𝓛 can be self-adjoint only in the weight w = P/|aₚ|, where P = exp ∫ aₚ₋₁/(q·aₚ). If its Galerkin matrix in that
// weight is symmetric, it has real modes. Otherwise a Galerkin system carries the modes of a simpler operator.
package differential

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Problem is the operator and its conditions.
type Problem struct {
	Order int

	// Terms sets dst[k] to aₖ(s). It is never asked for an end.
	Terms func(dst []float64, s float64)

	// Each row of an end is a condition Σ row[k]·u⁽ᵏ⁾ = 0, with Order elements. Data at that end replaces the 0 of the first.
	Conditions [2][][]float64

	// Place returns the caller's coordinate of s, for messages, and Rounding is the error of s that it makes.
	Place    func(s float64) float64
	Rounding float64
}

// Operator is a Problem that has been checked.
type Operator struct {
	Problem
	ends [2]end
}

// An end has its conditions in echelon form, and what is known of a singularity there.
type end struct {
	conditions []condition
	singular   bool

	// At a distance d from a singular end, aₚ goes as d^leading and P as d^flux.
	leading, flux float64
}

// A condition is Σ row[k]·u⁽ᵏ⁾ = data·g, for the boundary data g. The last element of the row is its highest derivative.
type condition struct {
	row  []float64
	data float64
}

var endNames = [2]string{"Lower", "Upper"}

func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// New checks a problem.
func New(p Problem) (*Operator, error) {
	o := &Operator{Problem: p}
	if err := o.checkTerms(); err != nil {
		return nil, err
	}
	for side := range o.ends {
		e, given, needed := &o.ends[side], len(p.Conditions[side]), p.Order/2
		e.singular = o.singularAt(side)
		if given > needed || given < needed && !e.singular {
			return nil, invalid("%s has the wrong number of conditions, %d; an operator of order %d takes %d at each end, "+
				"or fewer where its leading term vanishes", endNames[side], given, p.Order, needed)
		}
		var err error
		if e.conditions, err = echelon(endNames[side], p.Conditions[side]); err != nil {
			return nil, err
		}
	}
	return o, nil
}

// Regular reports whether neither end is singular.
func (o *Operator) Regular() bool { return !o.ends[0].singular && !o.ends[1].singular }

// terms returns the coefficients at s.
func (o *Operator) terms(s float64) []float64 {
	a := make([]float64, o.Order+1)
	o.Terms(a, s)
	return a
}

// checked is terms, with an error unless they are finite and the leading one damps: (−1)^q·aₚ > 0.
func (o *Operator) checked(s float64) ([]float64, error) {
	a, p := o.terms(s), o.Order
	if k := slices.IndexFunc(a, func(v float64) bool { return !fault.Finite(v) }); k >= 0 {
		return nil, invalid("Terms[%d] is %g at x = %g; it must be finite between the ends", k, a[k], o.Place(s))
	}
	sign, name := 1.0, "positive"
	if p%4 == 2 {
		sign, name = -1, "negative"
	}
	switch {
	case a[p] == 0:
		return nil, invalid("the leading term, Terms[%d], is 0 at x = %g; it may vanish only at an end", p, o.Place(s))
	case sign*a[p] < 0:
		return nil, invalid("the equation u′ + 𝓛u = 0 is ill-posed, as backward diffusion is: fine detail would grow without "+
			"bound. Terms[%d] must be %s, and at x = %g it is not; check its sign", p, name, o.Place(s))
	}
	return a, nil
}

func (o *Operator) checkTerms() error {
	const samples = 256
	for i := range samples {
		if _, err := o.checked((float64(i) + 0.5) / samples); err != nil {
			return err
		}
	}
	return nil
}

// near returns the point at some distance from an end.
func near(side int, distance float64) float64 {
	if side == 0 {
		return distance
	}
	return 1 - distance
}

// singularAt reports whether the leading term vanishes at an end, or another outgrows it without bound.
// Either changes by a clear factor between two points that are very near that end.
func (o *Operator) singularAt(side int) bool {
	const factor = 1.2 // over a sixteenfold distance: any power above 0.07
	distance := 1e4 * o.Rounding
	nearer, further := o.terms(near(side, distance)), o.terms(near(side, 16*distance))
	fall := further[o.Order] / nearer[o.Order]
	for k, a := range further[:o.Order] {
		if a != 0 && math.Abs(nearer[k]/a)*fall > factor {
			return true
		}
	}
	return !(fall < factor && fall > 1/factor)
}

// echelon returns the same conditions, each with another highest derivative, by Gaussian elimination.
func echelon(name string, rows [][]float64) (conditions []condition, err error) {
	const cancelled = 1e-12
	for i, given := range rows {
		c := condition{row: slices.Clone(given)}
		if i == 0 {
			c.data = 1
		}
		for {
			for len(c.row) > 0 && c.row[len(c.row)-1] == 0 {
				c.row = c.row[:len(c.row)-1]
			}
			same := slices.IndexFunc(conditions, func(other condition) bool { return len(other.row) == len(c.row) })
			if same < 0 {
				break
			}
			other := conditions[same]
			ratio := c.row[len(c.row)-1] / other.row[len(c.row)-1]
			for k, v := range c.row {
				if c.row[k] -= ratio * other.row[k]; math.Abs(c.row[k]) <= cancelled*math.Abs(v) {
					c.row[k] = 0
				}
			}
			c.data -= ratio * other.data
		}
		if len(c.row) == 0 {
			return nil, invalid("%s[%d] repeats the conditions before it; give conditions that are independent", name, i)
		}
		conditions = append(conditions, c)
	}
	return conditions, nil
}
