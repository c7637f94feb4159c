package choose

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Selector picks modes, and estimates their coefficients.
type Selector interface {
	Choose(ctx context.Context, src Source) (*Choice, error)

	// Scope says what it may pick, for the searches that run around it.
	Scope() Scope
}

// Scope describes the choices of a selector.
type Scope struct {
	Most   int  // modes; unless Exact, 0 means that the data decides
	Exact  bool // it always takes that many
	Capped bool // the caller bounded them in another way
	Boxed  bool // it picks a box of products, and not the lowest modes
	Cutoff bool // it fits the lowest modes by least squares
}

// Grows reports whether the selector raises its own ceiling.
func (s Scope) Grows() bool { return !s.Exact && !s.Capped && s.Most == 0 }

// None reports whether the selector takes no modes at all.
func (s Scope) None() bool { return s.Exact && s.Most == 0 }

// Choice is what a selector decided.
type Choice struct {
	Selector string
	Span     *modal.Span
	Estimate *lsq.Estimate
	Shrunk   bool

	// Precisions is those of the prior that Shrink learned, by column. It is not saved.
	Precisions []float64

	Path     []Score
	Cutoffs  []int // for each factor, if the modes are a box
	Warnings []fault.Warning
}

// Fixed takes exactly this many of the lowest modes.
type Fixed int

// Scope implements Selector.
func (f Fixed) Scope() Scope { return Scope{Most: int(f), Exact: true, Cutoff: true} }

// Choose implements Selector.
func (f Fixed) Choose(ctx context.Context, src Source) (*Choice, error) {
	k := int(f)
	sys, err := Lowest(ctx, src, src.Record().WorthTrying(k))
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

// WorthTrying caps a number of modes for least squares. One more than there are
// readings is enough to show why the rest cannot be fitted.
func (r Record) WorthTrying(k int) int { return min(k, r.Rows+1) }

// Repeat returns the selector that takes the same modes in the same way, from a
// slightly different problem.
func (c *Choice) Repeat() Selector {
	if c.Span.Len() == 0 {
		return None{}
	}
	return repeat{c}
}

type repeat struct{ *Choice }

func (r repeat) Scope() Scope {
	return Scope{Most: r.Span.Len(), Exact: true, Cutoff: !r.Shrunk && r.Cutoffs == nil}
}

func (r repeat) Choose(ctx context.Context, src Source) (*Choice, error) {
	// Numerical modes depend on how many are asked for, so ask for the same.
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
