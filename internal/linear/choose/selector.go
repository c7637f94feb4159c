package choose

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Selector picks modes, and estimates their coefficients.
type Selector interface {
	// Choose returns the modes that the selector picks for the source, with their fit.
	Choose(ctx context.Context, src Source) (*Choice, error)

	// Scope says what Choose may pick, for an outer search, such as a calibration, that must plan its modes.
	Scope() Scope
}

// Scope describes the choices of a selector.
type Scope struct {
	Most   int  // the most modes that it takes; unless Exact, 0 means that the data decides
	Exact  bool // it always takes exactly Most modes
	Capped bool // the caller bounded the modes other than by Most, as with a ceiling for each axis
	Boxed  bool // it picks a cutoff for each axis, and not the lowest modes
	Cutoff bool // it fits the lowest modes by least squares
}

// Grows reports whether the selector raises its own ceiling.
func (s Scope) Grows() bool { return !s.Exact && !s.Capped && s.Most == 0 }

// None reports whether the selector takes no modes at all.
func (s Scope) None() bool { return s.Exact && s.Most == 0 }

// Choice is what a selector decided.
type Choice struct {
	Selector string        // the selector's name
	Span     *modal.Span   // the modes that it picked
	Estimate *lsq.Estimate // the coefficients of their columns, and then of the covariates
	Shrunk   bool          // the estimate is a posterior under the prior of Shrink, and not least squares

	// Precisions holds, for each column, the noise variance over the prior variance that Shrink learned. It is nil unless
	// Shrunk, and is not saved with a model.
	Precisions []float64

	Path     []Score // every cutoff that a criterion scored
	Cutoffs  []int   // the cutoff of each factor of the basis, if the modes are a box
	Warnings []fault.Warning
}

// Fixed takes exactly this many of the lowest modes.
type Fixed int

// Scope implements Selector.
func (f Fixed) Scope() Scope { return Scope{Most: int(f), Exact: true, Cutoff: true} }

// Choose implements Selector.
func (f Fixed) Choose(ctx context.Context, src Source) (*Choice, error) {
	k := int(f)
	sys, err := Lowest(ctx, src, src.Record().CapModes(k))
	if err != nil {
		return nil, err
	}
	if sys.Usable < k {
		return nil, sys.RankError(k)
	}
	c := sys.choice("Fixed", k)
	if sys.Tied(k) {
		c.Warnings = append(c.Warnings, fault.Warn(fault.WarnCluster, "Modes %d and %d have the same eigenvalue, "+
			"so keeping only one favours an arbitrary direction. Move the cutoff past both.", k, k+1))
	}
	return c, nil
}

// CapModes caps k, a number of modes for least squares, at one more than there are readings. That is enough to show
// why the rest cannot be fitted.
func (r Record) CapModes(k int) int { return min(k, r.Rows+1) }

// Repeat returns a selector that takes the same modes as c, and fits them in the same way. It is for a slightly
// different problem, such as one with a perturbed parameter.
func (c *Choice) Repeat() Selector {
	if c.Span.Len() == 0 {
		return None{}
	}
	return repeat{c}
}

// repeat is the selector that Choice.Repeat returns.
type repeat struct{ *Choice }

// Scope implements Selector.
func (r repeat) Scope() Scope {
	return Scope{Most: r.Span.Len(), Exact: true, Cutoff: !r.Shrunk && r.Cutoffs == nil}
}

// Choose implements Selector. Modes may have changed places, so it takes the modes most like the earlier choice's.
func (r repeat) Choose(ctx context.Context, src Source) (*Choice, error) {
	// Numerical modes depend on how many are asked for, so ask for as many as before.
	supply, err := src.Modes(ctx, r.Span.Asked-1)
	if err != nil {
		return nil, err
	}
	k := r.Span.Len()
	if r.Shrunk {
		return Shrink{MaxK: k}.Choose(ctx, src)
	}
	count := supply.Available(r.Span.Asked)
	if k > count {
		return nil, &fault.RankError{Requested: k, Identifiable: count, Cause: supply.Limit}
	}
	sys := newSystem(src, supply.Pick(r.Span.ClosestModes(supply.Spectrum, count)))
	if err := sys.solve(ctx, allUsable); err != nil {
		return nil, err
	}
	if sys.Usable < k {
		return nil, sys.RankError(k)
	}
	return sys.choice(r.Selector, k), nil
}
