package pestr

import (
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/modal"
)

// Selector decides how many modes a fit uses: [Fixed], [BIC], [AIC], [GCV],
// [AxisBIC] or [Shrink].
//
// BIC, AIC and GCV compare every cutoff up to a ceiling, MaxK, from a single
// factorization. They cut only between clusters of equal eigenvalues, and stop
// at the last cutoff that the data can identify. If MaxK is 0, the ceiling
// doubles until the best cutoff lies in its lower half. It stops at half the
// number of readings and at 2,048 modes, or 16,384 on a [Grid] where the modes
// are orthogonal.
type Selector interface {
	// adapt checks the selector's settings, and returns its internal form.
	adapt() (choose.Selector, error)
}

// Fixed uses exactly this many modes. If the data cannot identify them all, the
// fit fails with a [*RankError].
type Fixed int

// BIC minimizes n·log(RSS/n) + log(n)·p, where p counts the coefficients.
type BIC struct{ MaxK int }

// AIC minimizes n·log(RSS/n) + 2p, where p counts the coefficients.
type AIC struct{ MaxK int }

// GCV minimizes n·RSS/(n − p)², where p counts the coefficients.
type GCV struct{ MaxK int }

// AxisBIC minimizes [BIC] over a separate cutoff for each factor of a [Tensor]
// basis, and keeps every product of the modes below them. It suits a field that
// is rougher along one axis than another.
type AxisBIC struct {
	MaxK []int // the ceiling for each factor; nil means choose them from the data
}

// Shrink keeps many modes, and shrinks each by how little the data says about
// it. It is more accurate than a cutoff, and its intervals allow for the modes
// that the data cannot see, so prefer it for the initial state.
//
// It puts a Gaussian prior on the coefficients, whose variance falls with the eigenvalue,
//
//	Var αₖ = σ²τ·(1 + ((λₖ − λ₁)/κ)^q)^(−ν/q),
//
// where σ² is the variance of the noise. It learns the size τ and the shape κ, ν and q from the
// marginal likelihood. The lowest mode is not shrunk. Modes may outnumber the readings.
//
// MaxK is the number of modes. If it is 0, that doubles until the upper half of
// the modes hardly matters, within the limits given for [Selector].
type Shrink struct{ MaxK int }

// Score is a cutoff that a selector considered.
type Score struct {
	K       int
	Cutoffs []int // for each factor, under AxisBIC
	RSS     float64
	Value   float64 // of the criterion
}

// adaptSelector checks a selector, and returns its internal form. A nil selector means BIC, or no fitted modes if
// the equation has a known initial state.
func adaptSelector(s Selector, equation evolve.Equation) (choose.Selector, error) {
	switch {
	case !fault.IsNil(s):
		return s.adapt()
	case equation.Initial != nil:
		return choose.None{}, nil
	}
	return BIC{}.adapt()
}

func (k Fixed) adapt() (choose.Selector, error) {
	return choose.Fixed(k), modal.CheckCutoff("Fixed", int(k), 1)
}

func (s BIC) adapt() (choose.Selector, error) { return adaptCriterion("BIC", choose.BIC, s.MaxK) }
func (s AIC) adapt() (choose.Selector, error) { return adaptCriterion("AIC", choose.AIC, s.MaxK) }
func (s GCV) adapt() (choose.Selector, error) { return adaptCriterion("GCV", choose.GCV, s.MaxK) }

// adaptCriterion checks the ceiling maxK, and returns the selector that minimizes the named criterion over the
// cutoffs up to it.
func adaptCriterion(name string, criterion choose.Criterion, maxK int) (choose.Selector, error) {
	return choose.Minimize{Name: name, Criterion: criterion, MaxK: maxK}, modal.CheckCutoff(name+".MaxK", maxK, 0)
}

// adapt checks nothing, since the ceilings can be checked only against a basis.
func (s AxisBIC) adapt() (choose.Selector, error) { return choose.AxisBIC(s), nil }

func (s Shrink) adapt() (choose.Selector, error) {
	return choose.Shrink(s), modal.CheckCutoff("Shrink.MaxK", s.MaxK, 0)
}
