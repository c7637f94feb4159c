package pestr

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/drive"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/modal"
)

// Equation extends an operator to
//
//	u′ + a(t)𝓛u = f(x, t) + N(u, x, t),
//
// with boundary data. Use it as the Operator of a [Regressor], or return it from
// the family of [Regressor.Calibrate]. Its functions must be safe for concurrent
// use, and must neither change nor keep x.
//
// With boundary data, the initial state is a lifting of that data plus the fitted
// modes. The lifting is the steady state for the data at Origin; where there is
// none, as between two Neumann ends, it is that of 𝓛 with some decay added.
type Equation struct {
	Operator Operator

	// Rate is a(t), which must not be negative; nil means 1. It only changes
	// the clock, so it is exact and keeps every fast path.
	Rate func(t float64) float64

	// Sources sum to f and the boundary data. They need a basis that is an
	// [Integrator], and boundary data needs an operator that is [Drivable].
	Sources []Source

	// Reaction is N; nil means none. It needs an Integrator too. The fit is then
	// by Levenberg–Marquardt, with [Fixed], [BIC], [AIC] or [GCV], and cannot
	// have a static field or sources of unknown strength. See [Model.Convergence].
	Reaction func(u float64, x []float64, t float64) float64

	// Breaks lists times at which a function jumps. The functions are sampled at
	// least 450 times over the record, so a shorter pulse needs its ends listed.
	Breaks []float64

	// Modes is how many modes carry the sources or the reaction, whatever the
	// fitted cutoff. If it is 0 they are chosen, with a warning if too few.
	Modes int

	// FullQuadrature evaluates the reaction at every quadrature node, and not
	// just at the few that discrete empirical interpolation (DEIM) picks.
	FullQuadrature bool
}

// Eigenpairs returns those of e.Operator.
func (e Equation) Eigenpairs(ctx context.Context, k int) (Basis, error) {
	if fault.IsNil(e.Operator) {
		return nil, errNilInEquation
	}
	return e.Operator.Eigenpairs(ctx, k)
}

var errNilInEquation = fault.New(ErrOperator,
	"the Operator of the Equation is nil; set one, such as operators.Laplacian")

// Source is a term of f in an [Equation], or the data on one side of the domain.
// Give either Func, or Shape times a series, one of which may be left out.
//
// Boundary data is the right-hand side of that side's condition: u for Dirichlet,
// ∂u/∂n + hu for Neumann and Robin, and the inward flux over D for no-flux.
type Source struct {
	Name string
	On   Side // the zero value is the interior

	Func  func(x []float64, t float64) float64
	Shape func(x []float64) float64

	// V is a measured series at the times T, linear in between. NaN marks a gap.
	// It must span from Origin to every time that is fitted or predicted.
	T, V []float64

	// Unknown multiplies the source by a strength that is fitted with the
	// coefficients. See [Model.Effects].
	Unknown bool
}

// Side is the interior of the domain, or one end of an axis.
type Side struct{ side drive.Side }

// Lower returns the side at the Min of an axis, counted from 0.
func Lower(axis int) Side { return Side{drive.Side{Boundary: true, Axis: axis}} }

// Upper returns the side at the Max of an axis, counted from 0.
func Upper(axis int) Side { return Side{drive.Side{Boundary: true, Axis: axis, End: 1}} }

// Convergence describes the fit of an [Equation] with a Reaction. A fit that does
// not converge is an error.
type Convergence struct {
	Iterations int // of Levenberg–Marquardt, over all the cutoffs tried
	Modes      int // of the Galerkin system
	Nodes      int // of the quadrature
	Points     int // at which the reaction is evaluated
	Rebuilds   int // of the DEIM basis

	// ReductionError is the largest error that DEIM makes in the projected
	// reaction along the fitted solution, relative to the reaction's size.
	ReductionError float64
}

// Convergence describes how a nonlinear fit went. It is zero for a linear one.
func (m *Model) Convergence() Convergence {
	c := m.fit.Convergence
	return Convergence{
		Iterations:     c.Iterations,
		Modes:          c.Modes,
		Nodes:          c.Nodes,
		Points:         c.Points,
		Rebuilds:       c.Rebuilds,
		ReductionError: c.ReductionError,
	}
}

// asEquation reports whether an operator is an Equation.
func asEquation(op Operator) (Equation, bool) {
	switch e := op.(type) {
	case Equation:
		return e, true
	case *Equation:
		if e != nil {
			return *e, true
		}
	}
	return Equation{}, false
}

// adaptEquation describes an Equation, or a plain operator, that starts at origin.
// It keeps none of the caller's slices.
func adaptEquation(op Operator, origin float64) (evolve.Equation, error) {
	e, extended := asEquation(op)
	if !extended {
		e.Operator = op
	} else if err := e.check(); err != nil {
		return evolve.Equation{}, err
	}
	adapted := evolve.Equation{
		Rate:           e.Rate,
		Reaction:       e.Reaction,
		Breaks:         slices.Clone(e.Breaks),
		Modes:          e.Modes,
		FullQuadrature: e.FullQuadrature,
	}
	for i, s := range e.Sources {
		adapted.Sources = append(adapted.Sources, s.adapt(i))
	}
	if unsteady, ok := e.Operator.(Unsteady); ok && !fault.IsNil(unsteady) {
		if e.Rate != nil || adapted.Driven() {
			return adapted, fault.New(ErrOperator, "an operator that varies in time takes no Rate, Sources or "+
				"Reaction; give a constant operator, and put the change in Rate")
		}
		adapted.Unsteady = true
		e.Operator = unsteady.StartingAt(origin)
	}
	var err error
	adapted.Operator, err = adaptOperator(e.Operator)
	return adapted, err
}

func (e Equation) check() error {
	if fault.IsNil(e.Operator) {
		return errNilInEquation
	}
	if _, nested := asEquation(e.Operator); nested {
		return fault.New(ErrOperator, "the Operator of an Equation is another Equation; merge the two")
	}
	return modal.CheckCutoff("Equation.Modes", e.Modes, 0)
}

// adapt describes source i.
func (s Source) adapt(i int) evolve.Source {
	term := drive.Term{
		Name:  cmp.Or(s.Name, fmt.Sprintf("source %d", i)),
		Side:  s.On.side,
		Func:  s.Func,
		Shape: s.Shape,
		T:     slices.Clone(s.T),
		V:     slices.Clone(s.V),
	}
	return evolve.Source{Term: term, Unknown: s.Unknown}
}
