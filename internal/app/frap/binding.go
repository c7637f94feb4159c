package frap

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Rates holds the rates at which a dye binds and is released, in 1/s, with their standard errors.
type Rates struct{ On, Off, OnErr, OffErr float64 }

// significantGain is the fall in deviance that justifies two more parameters. Chance gives 14 once in a thousand times,
// and the margin above that allows for real texture, which is less uniform than the model's.
const significantGain = 25

// withBinding returns the fit of a dye that also binds, starting from t, the fit of plain diffusion.
func (t trialFit) withBinding(ctx context.Context) (trialFit, error) {
	t.free = slices.Concat(t.free, []int{onRate, offRate})
	var guesses []kinetics
	for _, releases := range []float64{1, 4, 16} { // k_off times the duration of the recovery
		for _, bound := range []float64{0.3, 1, 4} { // the ratio of bound to free dye, k_on/k_off
			k := t.kinetics
			k[offRate] = releases / t.times[len(t.times)-1]
			if k[onRate] = bound * k[offRate]; t.D == 0 {
				k[diffusivity] *= 1 + bound // fast binding looks like diffusion with D/(1 + k_on/k_off)
			}
			guesses = append(guesses, k)
		}
	}
	return t.fitFrom(ctx, guesses)
}

// withTwoPopulations returns the fit of two mobile populations, each with its own D, starting from t, the fit of one.
func (t trialFit) withTwoPopulations(ctx context.Context) (trialFit, error) {
	t.free = slices.Concat(t.free, []int{slowShare, slowRatio})
	var guesses []kinetics
	for _, share := range []float64{0.25, 0.5, 0.75} {
		for _, quicker := range []float64{1.3, 3} {
			k := t.kinetics.with([]int{slowShare, slowRatio}, []float64{share, 0.1})
			k[diffusivity], k[immobile] = quicker*k[diffusivity], k[immobile]/2
			guesses = append(guesses, k)
		}
	}
	return t.fitFrom(ctx, guesses)
}

// fitFrom fits t, which has just gained free parameters, from the best of the guesses. If the deviance falls
// significantly, the domain is chosen anew, since an open edge may have stood in for the new parameters.
func (t trialFit) fitFrom(ctx context.Context, guesses []kinetics) (trialFit, error) {
	plain := t.deviance
	if err := t.startFromBest(ctx, guesses); err != nil {
		return t, err
	}
	if err := t.refit(ctx); err != nil || !(plain-t.deviance > significantGain) {
		return t, err
	}
	err := t.chooseDomain(ctx)
	return t, err
}

// fitBinding fits the free D and both rates of binding, and reports them in r. It replaces t, the fit of plain
// diffusion. If the frames cannot tell binding from plain diffusion, it warns, and leaves t as it was.
func (t *trialFit) fitBinding(ctx context.Context, r *Recovery) error {
	const advice = "so D is that of plain diffusion. " +
		"Binding shows best with a small spot, and frames that are fast at first."
	bound, err := t.withBinding(ctx)
	if err != nil {
		return err
	}
	if !(t.deviance-bound.deviance > significantGain) {
		r.warn("The data cannot tell binding from plain diffusion, %s", advice)
		return nil
	}
	estimates, stdErrs, err := bound.calibrate(ctx)
	if err != nil {
		return err
	}
	if !fault.Finite(estimates[diffusivity], estimates[onRate], estimates[offRate]) {
		r.warn("The data cannot tell binding from plain diffusion well enough to give D and both rates, %s", advice)
		return nil
	}
	*t = bound
	r.D, r.StdErr = estimates[diffusivity], stdErrs[diffusivity]
	r.Rates = &Rates{On: estimates[onRate], Off: estimates[offRate], OnErr: stdErrs[onRate], OffErr: stdErrs[offRate]}
	t.reportImmobile(r, stdErrs[immobile])
	isRough := func(j int) bool { return stdErrs[j] > roughError*estimates[j] }
	if slices.ContainsFunc([]int{diffusivity, onRate, offRate}, isRough) {
		r.warn("D or a rate of binding is not known to within a third. Read their errors.")
	}
	return nil
}

// tryTwoPopulations returns the fit of two mobile populations, and whether they are distinct and fit far better than
// one. It does not try if D was given or the spot is saturated.
func (t *trialFit) tryTwoPopulations(ctx context.Context) (two trialFit, found bool, err error) {
	const (
		maxRatio = 0.4  // the greatest ratio of the slow D to the quick D
		minShare = 0.08 // the least share of the mobile dye in either population
	)
	if t.D > 0 || t.saturated {
		return two, false, nil
	}
	two, err = t.withTwoPopulations(ctx)
	k := two.kinetics
	distinct := k[slowRatio] < maxRatio && min(k[slowShare], 1-k[slowShare]) > minShare
	return two, t.deviance-two.deviance > significantGain && distinct, err
}

// adopt prepares t, a fit of plain diffusion, to find the effective D of the two populations in two. It takes over
// their domain, their immobile fraction, with which that D is reported, and their texture, since the texture of t has
// absorbed its lack of fit. Only D is left free.
func (t *trialFit) adopt(two trialFit) {
	plain := t.kinetics.with([]int{immobile}, []float64{two.kinetics[immobile]})
	*t = two
	t.kinetics, t.free = plain, []int{diffusivity}
}

// warnOfTwoPopulations reports the share and the D of each population. It suggests binding, which looks much the same.
func (t *trialFit) warnOfTwoPopulations(r *Recovery) {
	k := t.kinetics
	r.warn("The recovery has two speeds, as of two mobile populations: "+
		"%.0f%% with D = %.2g and %.0f%% with D = %.2g µm²/s. "+
		"The curve and the immobile fraction are theirs, and the one D is an effective value. If the dye binds instead, "+
		"try -binding.", 100*(1-k[slowShare]), k[diffusivity], 100*k[slowShare], k[slowRatio]*k[diffusivity])
}
