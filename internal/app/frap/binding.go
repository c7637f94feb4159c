package frap

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Rates holds the rates at which a dye binds and is released, in 1/s, with their standard errors.
type Rates struct{ On, Off, OnErr, OffErr float64 }

// evident is the gain in deviance that earns two more parameters. Chance gives 14 once in a thousand times, and real
// texture is less even than the model's.
const evident = 25

// withBinding returns the fit of a dye that also binds, from the fit of plain diffusion.
func (t trial) withBinding(ctx context.Context) (trial, error) {
	t.free = slices.Concat(t.free, []int{onRate, offRate})
	var guesses []kinetics
	for _, releases := range []float64{1, 4, 16} { // in the record
		for _, bound := range []float64{0.3, 1, 4} { // over the free dye
			k := t.kinetics
			k[offRate] = releases / t.times[len(t.times)-1]
			if k[onRate] = bound * k[offRate]; t.D == 0 {
				k[diffusivity] *= 1 + bound
			}
			guesses = append(guesses, k)
		}
	}
	return t.fitFrom(ctx, guesses)
}

// withTwoPopulations returns the fit of two populations that diffuse apart, from the fit of one.
func (t trial) withTwoPopulations(ctx context.Context) (trial, error) {
	t.free = slices.Concat(t.free, []int{slowShare, slowness})
	var guesses []kinetics
	for _, share := range []float64{0.25, 0.5, 0.75} {
		for _, quicker := range []float64{1.3, 3} {
			k := t.kinetics.with([]int{slowShare, slowness}, []float64{share, 0.1})
			k[diffusivity], k[immobile] = quicker*k[diffusivity], k[immobile]/2
			guesses = append(guesses, k)
		}
	}
	return t.fitFrom(ctx, guesses)
}

// fitFrom fits a trial that has gained parameters, from the best of some guesses. If those matter, the domain is chosen
// anew, since an open edge may have stood in for them.
func (t trial) fitFrom(ctx context.Context, guesses []kinetics) (trial, error) {
	plain := t.deviance
	if err := t.startFromBest(ctx, guesses); err != nil {
		return t, err
	}
	if err := t.refit(ctx); err != nil || !(plain-t.deviance > evident) {
		return t, err
	}
	err := t.chooseDomain(ctx)
	return t, err
}

// fitBinding fits the free D and both rates, after a plain fit. If the frames cannot tell those from it, it says so,
// and leaves the plain fit.
func (t *trial) fitBinding(ctx context.Context, r *Recovery) error {
	const advice = "so D is that of plain diffusion. Binding shows best with a small spot, and frames that are fast at first."
	bound, err := t.withBinding(ctx)
	if err != nil {
		return err
	}
	if !(t.deviance-bound.deviance > evident) {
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
	if slices.ContainsFunc([]int{diffusivity, onRate, offRate}, func(j int) bool { return stdErrs[j] > rough*estimates[j] }) {
		r.warn("D or a rate of binding is not known to within a third. Read their errors.")
	}
	return nil
}

// tryTwoSpeeds returns the fit of two mobile populations, and whether they are distinct and fit far better than one.
func (t *trial) tryTwoSpeeds(ctx context.Context) (two trial, found bool, err error) {
	const apart, minor = 0.4, 0.08 // a ratio of diffusivities; a share of the mobile dye
	if t.D > 0 || t.saturated {
		return two, false, nil
	}
	two, err = t.withTwoPopulations(ctx)
	k := two.kinetics
	return two, t.deviance-two.deviance > evident && k[slowness] < apart && min(k[slowShare], 1-k[slowShare]) > minor, err
}

// adopt prepares a plain trial to find the effective D of two populations. It takes their domain, their texture, since its own has
// taken in what it misses, and their immobile fraction, with which that D is reported.
func (t *trial) adopt(two trial) {
	plain := t.kinetics.with([]int{immobile}, []float64{two.kinetics[immobile]})
	*t = two
	t.kinetics, t.free = plain, []int{diffusivity}
}

// warnOfTwoSpeeds names the two populations of a trial. A dye that binds looks much like those.
func (t *trial) warnOfTwoSpeeds(r *Recovery) {
	k := t.kinetics
	r.warn("The recovery has two speeds, as of two mobile populations: %.0f%% with D = %.2g and %.0f%% with D = %.2g µm²/s. "+
		"The curve and the immobile fraction are theirs, and the one D is an effective value. If the dye binds instead, "+
		"try -binding.", 100*(1-k[slowShare]), k[diffusivity], 100*k[slowShare], k[slowness]*k[diffusivity])
}
