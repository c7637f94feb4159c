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

// judge warns if the readings depart from the stated physics, and says what else would fit them. Real media never fit
// exactly, so it withholds D only if that is not identified, or every explanation would change it by half.
func (f *Fit) judge(ctx context.Context) error {
	const (
		differs, slight = 1.5, 1.03 // factors on D
		faint           = 0.03      // of the signal: a misfit that cannot hide much in a sharp front, whose rivals are costly
	)
	if f.theta == nil && !f.Discrepancy { // a calibration tests that itself
		diagnosis, err := f.Model.Diagnose(ctx, f.Data)
		if err == nil && (diagnosis.Warnings != nil && !f.hasOffsets() || f.warns(pestr.WarnLackOfFit) || f.missesMuch()) {
			f.warnOfMisfit()
		}
		return err
	}
	if !f.doubtful() {
		return nil
	}
	var explanations []*rival
	if f.Statement.D == 0 && !f.Discrepancy && (!f.sharpFront() || f.rms() > faint*f.signal()) {
		explanations = f.explanations(ctx)
	}
	factor := func(r *rival) float64 { return max(r.fit.D/f.D, f.D/r.fit.D) }
	keepsD := func(r *rival) bool { return factor(r) < differs || r.refines && !math.IsNaN(f.D) }
	switch {
	case explanations != nil && !slices.ContainsFunc(explanations, keepsD):
		f.Misfit = "the stated physics does not fit the readings. " + f.advice(explanations)
	case slices.ContainsFunc(explanations, func(r *rival) bool { return factor(r) > slight }):
		f.warn("The readings depart from the stated physics. %s.", f.advice(explanations))
	case explanations != nil || f.warns(pestr.WarnLackOfFit) || f.warns(pestr.WarnCorrelated) || f.missesMuch():
		f.warnOfMisfit()
	}
	return ctx.Err()
}

// sharpFront reports whether the flow is too strong for real modes.
func (f *Fit) sharpFront() bool {
	return math.Abs(f.Coefficients.Velocity)*(f.edge(1)-f.edge(0)) > realModes*f.D
}

// doubtful reports whether a fit shows any sign of the wrong physics, or has too few readings for its residuals to.
func (f *Fit) doubtful() bool {
	const chance = 2.5 // standard errors of a correlation
	dependent := f.correlation()*math.Sqrt(float64(len(f.Readings))) > chance
	few := len(f.Readings) < 2*leastHistory
	return math.IsNaN(f.D) || dependent || few || f.mimics() || f.warns(pestr.WarnLackOfFit) || f.warns(pestr.WarnCorrelated)
}

// mimics reports whether a fit has so many modes that it could follow its sensors at any D.
func (f *Fit) mimics() bool { return f.Model.K() > len(histories(f.Readings))+spareModes }

// spareModes is how many more a rival may use than the fit that it is compared with.
const spareModes = 2

// missesMuch reports whether the residuals are smooth, and a fair share of the signal.
func (f *Fit) missesMuch() bool {
	const smooth, share = 0.5, 0.25
	return f.correlation() > smooth && f.rms() > share*f.signal()
}

func (f *Fit) warnOfMisfit() {
	worst := slices.MaxFunc(histories(f.misses()), func(a, b history) int {
		return cmp.Compare(floats.Norm(valuesOf(a), 2), floats.Norm(valuesOf(b), 2))
	})
	advice := "The picture that -out writes shows the residuals."
	if f.missesMuch() {
		advice = "That is so much that D may be far off. Check the columns, their places and the times, and then the " +
			"flags; if the equation is only roughly right, pass -discrepancy."
	}
	f.warn("The readings depart from the stated physics by more than their noise: by %.2g where they vary by %.2g, and "+
		"most in %s. %s", f.rms(), f.signal(), worst[0].Column(), advice)
}

// advice lists some explanations, with what each would make of D.
func (f *Fit) advice(explanations []*rival) string {
	var each []string
	for _, r := range explanations {
		each = append(each, fmt.Sprintf("Try %s, for %s: D would be %.3g, with residuals of %s", r.flags, r.cause, r.fit.D,
			r.advantage))
	}
	return strings.Join(each, ". ")
}

// explanations returns the rivals that fit decisively better than the statement, and about as well as the best of
// them, as a flow and a decay may. The best is first.
func (f *Fit) explanations(ctx context.Context) []*rival {
	const decisive, alike = 10, 0.2 // in BIC; the same for each reading, which is a tenth of the residuals
	own, rivals := f.sketches(ctx)
	rivals = slices.DeleteFunc(rivals, func(r *rival) bool {
		return r.fit == nil || r.fit.Coefficients.Decay < min(own.Coefficients.Decay, 0) || !(r.fit.gainOver(own) > decisive) ||
			!r.fit.closerThan(own) && r.fit.Model.K()+spareModes >= own.Model.K()
	})
	slices.SortStableFunc(rivals, func(a, b *rival) int { return cmp.Compare(a.fit.bic(), b.fit.bic()) })
	var explanations []*rival
	for _, r := range rivals {
		if best := rivals[0].fit; r.fit.bic() <= best.bic()+max(alike*best.Model.N(), decisive) {
			r.advantage = r.fit.advantageOver(own)
			if own.Experiment != f.Experiment && !math.IsNaN(f.D) && !f.mimics() { // it is of a part of the record
				r.fit.D *= f.D / own.D
			}
			explanations = append(explanations, r)
		}
	}
	return explanations
}

// sketches returns that of the statement and its rivals, for the start of a long record.
func (f *Fit) sketches(ctx context.Context) (own *Fit, rivals []*rival) {
	early, known, sensors := f.early(), f.theta, len(histories(f.Readings))
	sketch := func(e *Experiment, known estimates, modes int) *Fit {
		s, err := e.newSketcher(ctx, modes+spareModes)
		if err != nil {
			return nil
		}
		tries := 1
		if e.Binding && !f.Binding { // the guess of next to no binding starts lowest, and often leads nowhere
			tries = 2
		}
		fit, _ := s.descend(known, tries) // a statement that cannot be fitted is no rival
		return fit
	}
	modes := max(f.Model.K(), min(sensors, fewSensors))
	if own = sketch(early, known, modes); own == nil {
		return nil, nil
	}
	if known = own.theta; f.mimics() { // its D then says nothing of a rival's, which must do with fewer modes
		known, modes = maps.Clone(known), sensors
		delete(known, speed)
	}
	rivals = own.rivals()
	_ = parallel.Each(ctx, parallel.Pool{}, len(rivals), func(i int) error { // the caller looks at the context
		r := rivals[len(rivals)-1-i] // the last take longest
		r.fit = sketch(&r.Experiment, known, modes)
		return nil
	})
	return own, rivals
}

// numbers returns how many a fit has.
func (f *Fit) numbers() float64 { return float64(f.Model.K() + len(f.Model.Effects()) + len(f.theta)) }

// bic returns the Bayesian information criterion of a sketch, n·log σ² + p·log n. Its σ² is RSS/(n − p), since on a
// short curve RSS/n flatters every further term.
func (f *Fit) bic() float64 {
	n, p := f.Model.N(), f.numbers()
	return n*math.Log(f.rms()*f.rms()*n/max(n-p, 1)) + p*math.Log(n)
}

// gainOver returns by how much the BIC of a sketch is below that of another. Residuals with the correlation ρ count
// as (1 − ρ)/(1 + ρ) as many, since any further term takes in a little of a smooth misfit.
func (f *Fit) gainOver(other *Fit) float64 {
	rho := max(f.correlation(), 0)
	n := max(f.Model.N()*(1-rho)/(1+rho), min(f.Model.N(), leastHistory))
	return 2*n*math.Log(other.rms()/f.rms()) + (other.numbers()-f.numbers())*math.Log(n)
}

// closerThan reports whether the residuals of a sketch are clearly smaller than those of another.
func (f *Fit) closerThan(other *Fit) bool {
	const clearly = 0.85
	return f.rms() < clearly*other.rms()
}

// advantageOver says how the residuals of a sketch compare with those of another.
func (f *Fit) advantageOver(other *Fit) string {
	if !f.closerThan(other) || f.Model.K()+spareModes < other.Model.K() {
		return fmt.Sprintf("%.3g from %d modes in place of %d", f.rms(), f.Model.K(), other.Model.K())
	}
	return fmt.Sprintf("%.3g in place of %.3g", f.rms(), other.rms())
}
