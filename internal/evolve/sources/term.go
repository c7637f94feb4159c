package sources

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"gonum.org/v1/gonum/interp"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Term is a source, or the data on one side of the domain. It is Func(x, t), or else Shape(x) times a series, which
// has the values V at the times T and is linear in between.
type Term struct {
	Name  string
	Side  modal.Side
	Func  func(x []float64, t float64) float64
	Shape func(x []float64) float64 // nil means 1
	T, V  []float64                 // nil means 1

	Initial bool // the term is an initial state, and not a force

	signal interp.Predictor // the series at any time; Clean sets it
}

// Clean checks the term, and returns it with a copy of its series that is in order of time, has no gaps, and starts
// at the clock's origin.
func (t Term) Clean(c *Clock) (Term, error) {
	hasSeries := t.T != nil || t.V != nil
	if separable := hasSeries || t.Shape != nil; separable == (t.Func != nil) {
		return t, fault.New(fault.ErrSetting,
			"%s needs either a Func, or a Shape and a series, one of which may be left out", t.Name)
	}
	if !hasSeries {
		t.signal = interp.Constant(1)
		return t, nil
	}
	order, err := t.readings()
	if err != nil {
		return t, err
	}
	t.T, t.V = indices.Gather(t.T, order), indices.Gather(t.V, order)
	if first, last := t.T[0], t.T[len(t.T)-1]; first > c.Origin || last < c.Last {
		return t, fault.New(fault.ErrNoData, "%s has readings from time %g to %g, and does not span "+
			"Origin = %g to the last reading at %g; extend it, or trim the data", t.Name, first, last, c.Origin, c.Last)
	}
	t.signal = interpolate(t.T, t.V)

	// Drop the readings before the origin, and start with the interpolated value there.
	start := sort.Search(len(t.T), func(i int) bool { return t.T[i] > c.Origin }) - 1
	t.T, t.V = t.T[start:], t.V[start:]
	t.T[0], t.V[0] = c.Origin, t.signal.Predict(c.Origin)
	return t, nil
}

// readings returns the rows of the series that are not gaps, in order of time.
func (t Term) readings() ([]int, error) {
	if len(t.T) != len(t.V) {
		return nil, fault.New(fault.ErrShape, "%s has %d times and %d values", t.Name, len(t.T), len(t.V))
	}
	for i, v := range t.V {
		if !fault.Finite(t.T[i]) || math.IsInf(v, 0) {
			return nil, fault.New(fault.ErrNotFinite,
				"row %d of %s is %g at time %g; use NaN for a missing value", i, t.Name, v, t.T[i])
		}
	}
	order := indices.Where(len(t.V), func(i int) bool { return !math.IsNaN(t.V[i]) })
	if order == nil {
		return nil, fault.New(fault.ErrNoData, "%s has no readings", t.Name)
	}
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(t.T[i], t.T[j]) })
	return order, nil
}

// interpolate joins values at ascending times by lines. A repeated time is a
// jump, and has the later value.
func interpolate(times, values []float64) interp.Predictor {
	if len(times) == 1 {
		return interp.Constant(values[0])
	}
	knots := slices.Clone(times)
	for i := len(knots) - 2; i >= 0; i-- {
		knots[i] = min(knots[i], math.Nextafter(knots[i+1], math.Inf(-1)))
	}
	lines := new(interp.PiecewiseLinear)
	_ = lines.Fit(knots, values) // it has no error for ascending knots
	return lines
}

// Load returns the term at the given time and without its series, in the form that an operator's reduction takes.
func (t Term) Load(time float64) modal.Load {
	f := t.spatial()
	return modal.Load{Shape: func(x []float64) float64 { return f(x, time) }, Side: t.Side, Initial: t.Initial}
}

// spatial returns the term without its series, as a function of place and time.
func (t Term) spatial() func(x []float64, t float64) float64 {
	switch {
	case t.Func != nil:
		return t.Func
	case t.Shape != nil:
		return func(x []float64, _ float64) float64 { return t.Shape(x) }
	}
	return func([]float64, float64) float64 { return 1 }
}
