package noise

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/robust"
)

// Robust discounts the readings that lie too far from the fit to the rest. It is the skipped mean, with its scale from
// the median absolute residual. A reading either keeps its whole weight or is missing, so the fast paths for frames and
// grids still apply.
type Robust struct{}

const (
	// RejectionLimit is how many standard deviations a kept reading may be off. Under normal
	// noise it drops 1 reading in 2,000, which costs under 1% in variance.
	RejectionLimit = 3.5

	// fewReadings is the size of a sample up to which one reading may determine a mode alone. Only such a sample gets the
	// costlier checks, which use neighbours and leverages.
	fewReadings = 1 << 14
)

// Check implements Law.
func (Robust) Check(data *design.Sample) error { return Gaussian{}.Check(data) }

// Weigh implements Law.
//
// A fit to all the readings is bent by the outliers, and misses the sharpest true features by more than the noise. So
// the limit on the residuals comes down by stages, from the worst residual to the final limit of RejectionLimit
// standard deviations, with a new fit at each stage. A discounted reading comes back if a later fit agrees with it.
func (Robust) Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error) {
	const (
		maxRounds  = 100  // each stage gains a factor of three, so an outlier of 1e38 takes 80
		openRounds = 4    // at the final limit; after them no reading comes back, so that the set cannot cycle
		negligible = 1e-4 // the share of the readings that may still change sides once the set has settled
	)
	t := &trimmer{data: data, pilot: pilot, selector: pilot.Selector}
	// Shrink would learn a prior rough enough to follow the outliers, so start with a cutoff.
	if shrink, ok := t.selector.(choose.Shrink); ok {
		t.selector = choose.Minimize{Name: "BIC", Criterion: choose.BIC, MaxK: shrink.MaxK}
	}
	if data.Rows <= fewReadings {
		t.discounted = localOutliers(data)
	}
	for range maxRounds {
		if err := t.fit(ctx); err != nil {
			return nil, err
		}
		next, final, err := t.findOutliers()
		if err != nil {
			return nil, err
		}
		if t.finalRounds > openRounds {
			next = union(next, t.discounted)
		}
		settled := float64(indices.Differences(next, t.discounted)) <= negligible*float64(data.Rows)
		t.discounted = next
		if !final || !t.finishRound() || !settled {
			continue
		}
		// The set has settled at the final limit. Check for outliers that it misses, and for good readings in it.
		masked, err := t.maskedOutliers(ctx)
		if err != nil {
			return nil, err
		}
		if masked != nil {
			t.discounted = union(t.discounted, masked)
			continue
		}
		if err := t.readmit(ctx); err != nil {
			return nil, err
		}
		return t.kept(ctx)
	}
	return nil, fault.New(fault.ErrConvergence, "Robust did not settle on which readings to discount; "+
		"check that the equation suits the data, or mark the bad readings with NaN")
}

// union returns the indices that are in either list, ascending.
func union(a, b []int) []int {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

// A trimmer is the state of Robust between its rounds.
type trimmer struct {
	data     *design.Sample
	pilot    Pilot
	selector choose.Selector // for the next pilot fit

	discounted  []int // the flat indices of the readings that are left out, ascending
	finalRounds int   // how many rounds have run at the final limit
	searched    bool  // maskedOutliers has run

	model     *fitted.Model // the last pilot fit, without the discounted readings
	residuals []float64     // its standardized residual at every reading, discounted or not
}

// kept returns the surveyed sample without the discounted readings.
func (t *trimmer) kept(ctx context.Context) (*design.Sample, error) {
	kept := t.data.Without(t.discounted)
	return kept, kept.Survey(ctx, t.pilot.Pool)
}

// fit makes a pilot fit without the discounted readings, and sets model and residuals.
func (t *trimmer) fit(ctx context.Context) error {
	kept, err := t.kept(ctx)
	if err != nil {
		return err
	}
	if t.model, err = t.pilot.Fit(kept, t.selector); err != nil {
		return err
	}
	residuals, err := residual.Standardized(ctx, t.model, t.data)
	t.residuals = residuals.Data
	return err
}

// finishRound counts a round at the final limit, and reports whether that round's selector is the final one too. If
// not, it switches to Shrink, which suits few readings: a cutoff takes the modes that it drops to be exactly zero, and
// so would mistake the only reading of a fast mode for an outlier.
func (t *trimmer) finishRound() bool {
	t.finalRounds++
	if t.finalRounds > 1 || t.model.Shrunk || !t.canShrink() || t.discounted == nil {
		return true
	}
	t.selector = choose.Shrink{}
	return false
}

// canShrink reports whether Shrink can fit the readings, and they are few enough to need it.
func (t *trimmer) canShrink() bool {
	return t.data.Rows <= fewReadings && t.model.Evolution.Reaction == nil && t.model.Span.Len() > 0 && t.model.DOF() > 1
}

// maskedOutliers looks, once only, for outliers among the readings of high leverage, such as the first at each site. An
// outlier there pulls the fit to itself, leaves no residual, and teaches Shrink a rough prior. So all those readings
// are judged by a fit that leaves them all out. If it finds any, later pilot fits use Shrink.
func (t *trimmer) maskedOutliers(ctx context.Context) (outliers []int, err error) {
	const (
		ownShare = 0.5  // a leverage above which a reading outweighs all the others
		mostHeld = 0.25 // the largest share of the readings to leave out, or the rest could not judge them
	)
	if t.searched || !t.canShrink() {
		return nil, nil
	}
	t.searched = true
	var unchecked []int
	for r, c := range t.data.Readings() {
		i := r*t.data.Places() + c
		leverage, err := t.leverage(i)
		if err != nil {
			return nil, err
		}
		if leverage > ownShare && !t.wasDiscounted(i) {
			unchecked = append(unchecked, i)
		}
	}
	if unchecked == nil || float64(len(unchecked)) > mostHeld*float64(t.data.Rows) {
		return nil, nil
	}
	without := trimmer{data: t.data, pilot: t.pilot, selector: choose.Shrink{}, finalRounds: 1}
	if without.discounted = union(t.discounted, unchecked); without.fit(ctx) != nil {
		return nil, ctx.Err() // the rest may be too few to fit
	}
	beyond, _, err := without.findOutliers()
	for _, i := range beyond {
		if slices.Contains(unchecked, i) {
			outliers, t.selector = append(outliers, i), without.selector
		}
	}
	return outliers, err
}

// findOutliers returns the readings whose residuals are beyond this stage's limit, and whether that limit is the final
// one.
func (t *trimmer) findOutliers() (beyond []int, final bool, err error) {
	const stage = 3 // the worst residual of a kept reading, over this stage's limit
	finalLimit := RejectionLimit * t.scale()
	worst := 0.0
	for i, residual := range t.residuals {
		if math.Abs(residual) > worst && !t.wasDiscounted(i) {
			worst = math.Abs(residual)
		}
	}
	limit := finalLimit
	if t.finalRounds == 0 {
		limit = max(limit, worst/stage)
	}
	for i, residual := range t.residuals {
		if !(math.Abs(residual) > limit) {
			continue
		}
		residualSD, err := t.residualSD(i)
		if err != nil {
			return nil, false, err
		}
		if math.Abs(residual) > max(limit, residualSD*finalLimit) {
			beyond = append(beyond, i)
		}
	}
	return beyond, limit == finalLimit, nil
}

func (t *trimmer) wasDiscounted(i int) bool {
	_, found := slices.BinarySearch(t.discounted, i)
	return found
}

// scale estimates the standard deviation of the noise, from the median absolute residual.
func (t *trimmer) scale() float64 {
	// Residuals under this share of the largest reading are numerical error, and not noise.
	const exact = 1e-7
	shrinkage := math.Sqrt(max(t.model.DOF(), 1) / t.model.N) // the factor by which fitting shrinks the residuals
	return max(robust.Scale(t.residuals)/shrinkage, exact*t.data.Without(t.discounted).LargestStandardized())
}

// residualSD returns the standard deviation of the residual of reading i, over that of the noise. It is √(1 + h) for a
// discounted reading, which also differs from the fit by the error of the prediction. It is taken as 1 for a kept
// reading, in a large sample, and under a cutoff.
func (t *trimmer) residualSD(i int) (float64, error) {
	if t.data.Rows > fewReadings || !t.wasDiscounted(i) || !t.model.Shrunk {
		return 1, nil
	}
	leverage, err := t.leverage(i)
	return math.Sqrt(1 + leverage), err
}

// Finish implements Law.
func (Robust) Finish(_ context.Context, m *fitted.Model, data, weighed *design.Sample) (*fitted.Model, error) {
	const suspicious = 0.25 // a share of the readings that is seldom all outliers
	m.Law = fitted.Robust
	for r, c := range data.Readings() {
		if !weighed.Present(r, c) {
			m.Discounted = append(m.Discounted, r*data.Places()+c)
		}
	}
	if share := float64(len(m.Discounted)) / float64(data.Rows); share > suspicious {
		m.Warn(fault.WarnOutliers, "Robust discounted %.0f%% of the readings, which may be signal that the equation "+
			"cannot follow. Look at Model.Discounted, and give StdDev if the noise varies.", 100*share)
	}
	warnOfEarlyDiscounts(m, data)
	return m, nil
}

// Reweigh implements Law.
func (Robust) Reweigh(ctx context.Context, m *fitted.Model, data *design.Sample) (*design.Sample, error) {
	if rows, cols := data.Shape(); len(m.Discounted) > 0 && slices.Max(m.Discounted) >= rows*cols {
		return nil, fault.New(fault.ErrShape, "the data has fewer readings than the model discounted from; "+
			"give the data that it was fitted to")
	}
	kept := data.Without(m.Discounted)
	return kept, kept.Survey(ctx, m.Pool)
}
