package pestr

import (
	"cmp"
	"context"
	"fmt"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/base/snapshot"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Equation extends an operator to
//
//	u′ + a(t)𝓛u = f(x, t) + N(u, x, t),
//
// with boundary data. Use it as the Operator of a [Regressor], or return it from
// the family of [Regressor.Calibrate]. A struct that embeds it will do too. Its
// functions must be safe for concurrent use, and must neither change nor keep x.
//
// With boundary data and no Initial, the initial state is a lifting of that data plus the fitted
// modes. The lifting is the steady state for the data at Origin; where there is
// none, as between two Neumann ends, it is the steady state of 𝓛 with some decay added.
type Equation struct {
	Operator Operator

	// Rate is a(t), which must not be negative; nil means 1. It only changes
	// the clock, so it is exact and keeps every fast path.
	Rate func(t float64) float64

	// Sources sum to f and the boundary data. They need a basis that is an
	// [Integrator], and boundary data needs an operator that is [Drivable] or [Reducible].
	Sources []Source

	// Reaction is N; nil means none. It needs an Integrator too. The fit is then
	// by Levenberg–Marquardt, with [Fixed], [BIC], [AIC] or [GCV], and cannot
	// have a static field or sources of unknown strength. See [Model.Convergence].
	Reaction func(u float64, x []float64, t float64) float64

	// Breaks lists times at which a function jumps. The functions are scanned for pulses,
	// but one that lasts under 1/16,000 of the record needs its ends listed.
	Breaks []float64

	// Modes is how many modes carry the sources or the reaction, whatever the
	// fitted cutoff. If it is 0 they are chosen, with a warning if too few.
	Modes int

	// FullQuadrature evaluates the reaction at every quadrature node, and not
	// just at the few that discrete empirical interpolation (DEIM) picks.
	FullQuadrature bool

	// Initial, if not nil, is the known state at Origin, which may have jumps. Then
	// one profile, or one sensor, is enough to calibrate. With a nil Select no
	// modes are fitted, and any other selector fits a correction to Initial. It needs a
	// basis that is an [Integrator].
	Initial func(x []float64) float64
}

// Eigenpairs returns the k lowest eigenpairs of e.Operator.
func (e Equation) Eigenpairs(ctx context.Context, k int) (Basis, error) {
	if fault.IsNil(e.Operator) {
		return nil, errNilInEquation
	}
	// If a fit reaches this method without having seen e, a wrapper hides e, and its other terms would be lost.
	if c, fitting := ctx.Value(callerKey{}).(operatorCaller); fitting && !c.termsExtracted && e.hasExtraTerms() {
		return nil, fault.New(ErrOperator, "an Equation is hidden inside another operator, which would lose all "+
			"but its modes; put the Equation outermost, or embed it in the operator's struct")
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

	// V is a measured series at the times T, linear in between. A time given twice is a
	// jump, and NaN marks a gap. It must span from Origin to every time that is fitted or predicted.
	T, V []float64

	// Unknown multiplies the source by a strength that is fitted with the
	// coefficients. See [Model.Effects].
	Unknown bool

	// History says that the source is Shape, or 1, times an unknown function of time, which [Model.History]
	// returns. Its size and its smoothness are learned from the marginal likelihood, and it may have up to about 200
	// waves in the record. It takes no Func and no series, and does not go with a Reaction or a Discrepancy.
	History bool
}

// History returns the unknown function of time of Sources[source], which has [Source.History] set, at time t.
// The standard error widens toward the end of the record, where the source has yet to affect the readings. The time
// may pass the last reading by an eighth of the record, and so may the time of a prediction.
func (m *Model) History(source int, t float64) (value, stdErr float64, err error) {
	return m.fitted().History(source, t)
}

// Side is the interior of the domain, one end of an axis, or a part of the boundary of a
// region or a mesh.
type Side struct{ side modal.Side }

// Lower returns the side at the Min of an axis, counted from 0.
func Lower(axis int) Side { return Side{modal.Side{Kind: modal.Lower, Index: axis}} }

// Upper returns the side at the Max of an axis, counted from 0.
func Upper(axis int) Side { return Side{modal.Side{Kind: modal.Upper, Index: axis}} }

// Edge returns edge i of the outline of a region, or the part of a mesh's boundary that
// has the marker i. A disk has only edge 0.
func Edge(i int) Side { return Side{modal.Side{Kind: modal.Edge, Index: i}} }

// AllEdges returns the whole boundary of a region or a mesh.
func AllEdges() Side { return Side{modal.Side{Kind: modal.AllEdges}} }

// Edge returns the number of a side that came from [Edge].
func (s Side) Edge() (i int, ok bool) { return s.side.Index, s.side.Kind == modal.Edge }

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
	c := m.fitted().Convergence
	return Convergence{
		Iterations:     c.Iterations,
		Modes:          c.Modes,
		Nodes:          c.Nodes,
		Points:         c.Points,
		Rebuilds:       c.Rebuilds,
		ReductionError: c.ReductionError,
	}
}

// equationHolder is implemented by an Equation, and by any type that embeds one.
type equationHolder interface{ equation() Equation }

func (e Equation) equation() Equation { return e }

// hasExtraTerms reports whether e adds anything to u′ + 𝓛u = 0: a rate, sources, a reaction or a known initial
// state.
func (e Equation) hasExtraTerms() bool {
	return e.Rate != nil || len(e.Sources) > 0 || e.Reaction != nil || e.Initial != nil
}

// adaptEquation converts an Equation, or a bare operator, to the internal form of an equation, under the settings
// of r. The result keeps none of the caller's slices.
func (r Regressor) adaptEquation(op Operator) (evolve.Equation, error) { return r.adaptLocked(op, nil) }

// adaptLocked is adaptEquation for an operator that is not safe for concurrent use. The result holds lock during
// each call of the operator. A nil lock is always free.
func (r Regressor) adaptLocked(op Operator, lock parallel.Lock) (evolve.Equation, error) {
	if fault.IsNil(op) {
		return evolve.Equation{}, fault.New(ErrOperator, "the Operator is nil; set one, such as operators.Laplacian")
	}
	op = snapshot.Of(op)
	c := operatorCaller{workers: r.Workers, plainModes: r.Discrepancy, origin: r.Origin, lock: lock}
	e := Equation{Operator: op}
	if holder, ok := op.(equationHolder); ok {
		e = snapshot.Of(holder.equation()) // the snapshot of op does not reach an Equation behind a pointer
		// A type that embeds an Equation may have its own Eigenpairs, so only an Equation itself is unwrapped.
		_, isEquation := op.(Equation)
		if isEquation {
			op = e.Operator
		}
		c.termsExtracted, c.hasExtraTerms, c.hasRate = !isEquation, e.hasExtraTerms(), e.Rate != nil
		if err := e.check(); err != nil {
			return evolve.Equation{}, err
		}
	}
	adapted := evolve.Equation{
		Initial:        e.Initial,
		Rate:           e.Rate,
		Reaction:       e.Reaction,
		Breaks:         e.Breaks,
		Modes:          e.Modes,
		FullQuadrature: e.FullQuadrature,
	}
	for i, s := range e.Sources {
		adapted.Sources = append(adapted.Sources, s.adapt(i))
	}

	// An operator that varies in time must be told the time at which its modes start.
	if unsteady, ok := e.Operator.(Unsteady); ok {
		if e.hasExtraTerms() {
			return adapted, fault.New(ErrOperator, "an operator that varies in time takes no Rate, Sources, Reaction "+
				"or Initial; give a constant operator, and put the change in Rate")
		}
		adapted.Unsteady, c.originSet = true, true
		if op = unsteady.StartingAt(r.Origin); fault.IsNil(op) {
			return adapted, fault.New(ErrOperator, "StartingAt returned a nil Operator")
		}
	}
	adapted.Operator = modal.Operator{
		Eigenpairs: func(ctx context.Context, k int) (*modal.Basis, error) { return c.eigenpairs(ctx, op, k) },
		Carriers:   func(ctx context.Context, n int) ([]modal.Carrier, error) { return c.carriers(ctx, e.Operator, n) },
		Reduce: func(ctx context.Context, n int, loads []modal.Load) (*modal.Reduction, error) {
			return c.reduce(ctx, e.Operator, n, loads)
		},
	}
	return adapted, nil
}

// check returns an error if e has no operator, holds another Equation, or has invalid Modes.
func (e Equation) check() error {
	if fault.IsNil(e.Operator) {
		return errNilInEquation
	}
	if _, nested := e.Operator.(equationHolder); nested {
		return fault.New(ErrOperator, "the Operator of an Equation is another Equation; merge the two")
	}
	return modal.CheckCutoff("Equation.Modes", e.Modes, 0)
}

// adapt converts the source to its internal form. i is its index in Sources, which names it if it has no Name.
func (s Source) adapt(i int) evolve.Source {
	term := sources.Term{
		Name:  cmp.Or(s.Name, fmt.Sprintf("source %d", i)),
		Side:  s.On.side,
		Func:  s.Func,
		Shape: s.Shape,
		T:     s.T,
		V:     s.V,
	}
	return evolve.Source{Term: term, Unknown: s.Unknown || s.History, History: s.History}
}
