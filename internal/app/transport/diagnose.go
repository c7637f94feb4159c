package transport

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/parallel"
)

// diagnose warns if the readings depart from the stated physics, and says which alternatives would fit them. Real media
// never fit exactly, so it sets Misfit only if there are explanations, and either D is not identified or each of them
// would change D by a large factor.
func (f *Fit) diagnose(ctx context.Context) error {
	const (
		differs = 1.5  // the factor on D from which the stated physics is rejected
		slight  = 1.03 // the factor on D above which an explanation is worth listing
		faint   = 0.03 // rms residual over signal, below which a sharp front skips the costly search for explanations
	)
	// With every coefficient stated, no calibration has tested the residuals, so that is done here.
	if f.theta == nil && !f.Discrepancy {
		diagnosis, err := f.Model.Diagnose(ctx, f.Data)
		if err == nil &&
			(diagnosis.Warnings != nil && !f.hasOffsets() || f.warns(pestr.WarnLackOfFit) || f.hasLargeMisfit()) {
			f.warnOfMisfit()
		}
		return err
	}
	if !f.suspect() {
		return nil
	}
	var explanations []*alternative
	if f.Statement.D == 0 && !f.Discrepancy && (!f.sharpFront() || f.rms() > faint*f.signal()) {
		explanations = f.explanations(ctx)
	}
	// If D is not identified, the factor is NaN, and no explanation keeps D.
	factor := func(alt *alternative) float64 { return max(alt.fit.D/f.D, f.D/alt.fit.D) }
	keepsD := func(alt *alternative) bool { return factor(alt) < differs || alt.refines && !math.IsNaN(f.D) }
	switch {
	case explanations != nil && !slices.ContainsFunc(explanations, keepsD):
		f.Misfit = "the stated physics does not fit the readings. " + f.advice(explanations)
	case slices.ContainsFunc(explanations, func(alt *alternative) bool { return factor(alt) > slight }):
		f.warn("The readings depart from the stated physics. %s.", f.advice(explanations))
	case explanations != nil || f.warns(pestr.WarnLackOfFit) || f.warns(pestr.WarnCorrelated) || f.hasLargeMisfit():
		f.warnOfMisfit()
	}
	return ctx.Err()
}

// sharpFront reports whether the Péclet number is past realModesPeclet, so that each fit is costly.
func (f *Fit) sharpFront() bool {
	return math.Abs(f.Coefficients.Velocity)*(f.edge(1)-f.edge(0)) > realModesPeclet*f.D
}

// suspect reports whether a fit shows any sign of the wrong physics, or has too few readings for its residuals to show
// one.
func (f *Fit) suspect() bool {
	const chance = 2.5 // standard errors, each 1/√n, that the residuals' correlation may reach by chance
	dependent := f.correlation()*math.Sqrt(float64(len(f.Readings))) > chance
	few := len(f.Readings) < 2*leastHistory
	return math.IsNaN(f.D) || dependent || few || f.overfits() ||
		f.warns(pestr.WarnLackOfFit) || f.warns(pestr.WarnCorrelated)
}

// overfits reports whether a fit has so many more modes than sensors that it could follow the readings at any D.
func (f *Fit) overfits() bool { return f.Model.K() > len(histories(f.Readings))+spareModes }

// spareModes is the margin by which one count of modes must exceed another to matter. A rough fit may use this many
// more modes than the fit that it checks.
const spareModes = 2

// hasLargeMisfit reports whether the residuals are both smooth and a large share of the signal.
func (f *Fit) hasLargeMisfit() bool {
	const (
		smooth = 0.5  // the lag-one correlation above which residuals are smooth
		share  = 0.25 // the rms residual over the signal, above which it is large
	)
	return f.correlation() > smooth && f.rms() > share*f.signal()
}

// warnOfMisfit warns of a misfit without naming a cause. It gives the size, and the sensor with the largest residuals.
func (f *Fit) warnOfMisfit() {
	worst := slices.MaxFunc(histories(f.residualReadings()), func(a, b history) int {
		return cmp.Compare(floats.Norm(valuesOf(a), 2), floats.Norm(valuesOf(b), 2))
	})
	advice := "The picture that -out writes shows the residuals."
	if f.hasLargeMisfit() {
		advice = "That is so much that D may be far off. Check the columns, their places and the times, and then the " +
			"flags; if the equation is only roughly right, pass -discrepancy."
	}
	f.warn("The readings depart from the stated physics by more than their noise: by %.2g where they vary by %.2g, and "+
		"most in %s. %s", f.rms(), f.signal(), worst[0].Column(), advice)
}

// advice returns a sentence for each explanation: the flags to try, and the D and the residuals that they would give.
func (f *Fit) advice(explanations []*alternative) string {
	var each []string
	for _, alt := range explanations {
		each = append(each, fmt.Sprintf("Try %s, for %s: D would be %.3g, with residuals of %s",
			alt.flags, alt.cause, alt.fit.D, alt.advantage))
	}
	return strings.Join(each, ". ")
}

// explanations returns the alternatives that fit decisively better than the statement, the best first. It lists every
// one that fits about as well as the best, since two causes, such as a flow and a decay, may mimic each other.
func (f *Fit) explanations(ctx context.Context) []*alternative {
	const (
		decisive = 10  // a difference in BIC that is strong evidence
		alike    = 0.2 // a difference in BIC per reading that is still a tie: 10% in the rms residual
	)
	own, alternatives := f.roughFits(ctx)
	// An explanation must need no more growth than the statement does, must gain decisively, and must have clearly smaller
	// residuals or clearly fewer modes.
	alternatives = slices.DeleteFunc(alternatives, func(alt *alternative) bool {
		return alt.fit == nil || alt.fit.Coefficients.Decay < min(own.Coefficients.Decay, 0) ||
			!(alt.fit.gainOver(own) > decisive) || !alt.fit.closerThan(own) && alt.fit.Model.K()+spareModes >= own.Model.K()
	})
	slices.SortStableFunc(alternatives, func(a, b *alternative) int { return cmp.Compare(a.fit.bic(), b.fit.bic()) })
	var explanations []*alternative
	for _, alt := range alternatives {
		if best := alternatives[0].fit; alt.fit.bic() <= best.bic()+max(alike*best.Model.N(), decisive) {
			alt.advantage = alt.fit.advantageOver(own)
			// If the rough fits saw only a part of the record, their ratio of D is applied to the D of the whole.
			if own.Experiment != f.Experiment && !math.IsNaN(f.D) && !f.overfits() {
				alt.fit.D *= f.D / own.D
			}
			explanations = append(explanations, alt)
		}
	}
	return explanations
}

// roughFits returns a rough fit of the statement, and the alternatives with their own rough fits, all on the shortened
// record. It returns nil if the statement's fit fails.
func (f *Fit) roughFits(ctx context.Context) (own *Fit, alternatives []*alternative) {
	part, known, sensors := f.shortened(), f.theta, len(histories(f.Readings))
	fitRoughly := func(e *Experiment, known estimates, modes int) *Fit {
		s, err := e.newRoughFitter(modes + spareModes)
		if err != nil {
			return nil
		}
		tries := 1
		if e.Binding && !f.Binding { // the guess of almost no binding starts best, but often leads nowhere
			tries = 2
		}
		fit, _ := s.descend(ctx, known, tries) // an alternative that cannot be fitted is dropped
		return fit
	}
	modes := max(f.Model.K(), min(sensors, fewSensors))
	if own = fitRoughly(part, known, modes); own == nil {
		return nil, nil
	}
	// The D of an overfitted model is no guide to that of an alternative, which must do with fewer modes.
	if known = own.theta; f.overfits() {
		known, modes = maps.Clone(known), sensors
		delete(known, speedName)
	}
	alternatives = own.alternatives()
	// The only error is a cancelled context, which diagnose reports.
	_ = parallel.Each(ctx, parallel.Pool{}, len(alternatives), func(i int) error {
		alt := alternatives[len(alternatives)-1-i] // the last take longest, so they start first
		alt.fit = fitRoughly(&alt.Experiment, known, modes)
		return nil
	})
	return own, alternatives
}

// parameterCount returns p, the number of fitted values: modes, effects such as offsets, and coefficients.
func (f *Fit) parameterCount() float64 {
	return float64(f.Model.K() + len(f.Model.Effects()) + len(f.theta))
}

// bic returns the Bayesian information criterion n·log σ² + p·log n of a rough fit. It takes σ² = RSS/(n − p), since on
// a short curve RSS/n favours every further term.
func (f *Fit) bic() float64 {
	n, p := f.Model.N(), f.parameterCount()
	return n*math.Log(f.rms()*f.rms()*n/max(n-p, 1)) + p*math.Log(n)
}

// gainOver returns by how much the BIC of f is below that of other, at an effective sample size. Residuals with the
// lag-one correlation ρ count as n(1 − ρ)/(1 + ρ) readings, since any further term absorbs a little of a smooth misfit.
func (f *Fit) gainOver(other *Fit) float64 {
	rho := max(f.correlation(), 0)
	n := max(f.Model.N()*(1-rho)/(1+rho), min(f.Model.N(), leastHistory))
	return 2*n*math.Log(other.rms()/f.rms()) + (other.parameterCount()-f.parameterCount())*math.Log(n)
}

// closerThan reports whether the residuals of f are clearly smaller than those of other.
func (f *Fit) closerThan(other *Fit) bool {
	const clearly = 0.85 // a ratio of rms residuals
	return f.rms() < clearly*other.rms()
}

// advantageOver says, for a message, how f improves on other: by fewer modes, or by smaller residuals.
func (f *Fit) advantageOver(other *Fit) string {
	if !f.closerThan(other) || f.Model.K()+spareModes < other.Model.K() {
		return fmt.Sprintf("%.3g from %d modes in place of %d", f.rms(), f.Model.K(), other.Model.K())
	}
	return fmt.Sprintf("%.3g in place of %.3g", f.rms(), other.rms())
}
