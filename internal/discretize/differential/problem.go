package differential

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Definition is a differential operator on [0, 1] with its boundary conditions.
type Definition struct {
	Order int // p, which is 2, 4 or 6

	// Terms sets dst[k] to aₖ(s). It is never called with s at an end.
	Terms func(dst []float64, s float64)

	// Conditions lists the conditions on each side. A row of Order elements means Σ row[k]·u⁽ᵏ⁾ = 0. Boundary data on a
	// side replaces the 0 of its first condition.
	Conditions [2][][]float64

	// Place returns the caller's coordinate of s, for messages. Rounding is the error in s from rounding that coordinate.
	Place    func(s float64) float64
	Rounding float64
}

// Operator is a Definition that has been checked.
type Operator struct {
	Definition
	ends [2]end // by side
}

// An end holds the conditions on one side, and the behaviour of the coefficients there.
type end struct {
	conditions []condition // in echelon form: no two have the same highest derivative
	singular   bool

	// At a distance d from a singular end, aₚ goes as d^leadingPower and P as d^factorPower. Both are 0 at a regular end.
	leadingPower, factorPower float64
}

// A condition is Σ row[k]·u⁽ᵏ⁾ = data·g, for the boundary data g. The row ends at its highest derivative, so its last
// element is not zero.
type condition struct {
	row  []float64
	data float64
}

// endNames names the sides in messages, as the caller's fields do.
var endNames = [2]string{"Lower", "Upper"}

// invalid returns an error of the kind ErrOperator.
func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// New checks that a problem has a well-posed leading term and the right number of independent conditions, and finds
// which ends are singular.
func New(p Definition) (*Operator, error) {
	o := &Operator{Definition: p}
	if err := o.checkTerms(); err != nil {
		return nil, err
	}
	for side := range o.ends {
		e, given, needed := &o.ends[side], len(p.Conditions[side]), p.Order/2
		e.singular = o.singularAt(side)
		if given > needed || given < needed && !e.singular {
			return nil, invalid("%s has the wrong number of conditions, %d; an operator of order %d "+
				"takes %d at each end, or fewer where its leading term vanishes",
				endNames[side], given, p.Order, needed)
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

// terms returns the coefficients a₀, …, aₚ at s.
func (o *Operator) terms(s float64) []float64 {
	a := make([]float64, o.Order+1)
	o.Terms(a, s)
	return a
}

// checkedTerms returns the coefficients at s, or an error unless they are finite and the leading term damps fine
// detail: (−1)^q·aₚ > 0.
func (o *Operator) checkedTerms(s float64) ([]float64, error) {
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
		return nil, invalid("the equation u′ + 𝓛u = 0 is ill-posed, as backward diffusion is: fine detail "+
			"would grow without bound. Terms[%d] must be %s, and at x = %g it is not; check its sign",
			p, name, o.Place(s))
	}
	return a, nil
}

// checkTerms checks the coefficients at evenly spaced points between the ends.
func (o *Operator) checkTerms() error {
	const samples = 256 // a first check only: every quadrature node is checked later
	for i := range samples {
		if _, err := o.checkedTerms((float64(i) + 0.5) / samples); err != nil {
			return err
		}
	}
	return nil
}

// fromEnd returns the point at a distance from the end on a side. It is its own inverse, so it also returns the
// distance of a point from that end.
func fromEnd(side int, distance float64) float64 {
	if side == 0 {
		return distance
	}
	return 1 - distance
}

// singularAt reports whether aₚ vanishes or diverges at an end, or some aₖ/aₚ diverges. It looks for a clear change
// between two points that are very near the end.
func (o *Operator) singularAt(side int) bool {
	const factor = 1.2 // the change over a sixteenfold distance; it detects any power above 0.07
	distance := 1e4 * o.Rounding
	nearer, further := o.terms(fromEnd(side, distance)), o.terms(fromEnd(side, 16*distance))
	fall := further[o.Order] / nearer[o.Order]
	for k, a := range further[:o.Order] {
		if a != 0 && math.Abs(nearer[k]/a)*fall > factor {
			return true
		}
	}
	return !(fall < factor && fall > 1/factor)
}

// echelon returns equivalent conditions whose highest derivatives all differ, by Gaussian elimination. The name of the
// end is for the error if the rows are dependent.
func echelon(name string, rows [][]float64) (conditions []condition, err error) {
	const cancelled = 1e-12 // an element that falls to this fraction of its size is zero but for rounding
	for i, given := range rows {
		c := condition{row: slices.Clone(given)}
		if i == 0 {
			c.data = 1
		}

		// Eliminate the highest derivative for as long as an earlier condition has the same one.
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
