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

// Robust leaves out the readings that lie too far from the fit to the rest: it is
// the skipped mean, with its scale from the median residual. A reading is kept whole
// or is missing, so every fast path stays.
type Robust struct{}

const (
	// Reach is how many standard deviations a kept reading may be off. Under normal
	// noise it drops 1 reading in 2,000, which costs under 1% in variance.
	Reach = 3.5

	// fewReadings is the size up to which one reading may decide a mode alone.
	fewReadings = 1 << 14
)

// Check implements Law.
func (Robust) Check(data *design.Sample) error { return Gaussian{}.Check(data) }

// Weigh implements Law.
//
// A fit to everything is bent by the junk, and misses the sharpest true features by
// more than the noise. So the limit comes down by stages from the worst residual, and
// at each a reading that was left out may come back.
func (Robust) Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error) {
	const (
		maxRounds  = 100 // each stage gains a factor of three, so junk of 1e38 takes 80
		openRounds = 4   // at the final limit, after which none comes back, so that the set cannot cycle
		negligible = 1e-4
	)
	t := &trimmer{data: data, pilot: pilot, selector: pilot.Selector}
	if shrink, ok := t.selector.(choose.Shrink); ok { // it would learn a prior rough enough to follow the junk
		t.selector = choose.Minimize{Name: "BIC", Criterion: choose.BIC, MaxK: shrink.MaxK}
	}
	if data.Rows <= fewReadings {
		t.discounted = standOut(data)
	}
	for range maxRounds {
		if err := t.fit(ctx); err != nil {
			return nil, err
		}
		next, final, err := t.trim()
		if err != nil {
			return nil, err
		}
		if t.finalRounds > openRounds {
			next = union(next, t.discounted)
		}
		settled := float64(indices.Differences(next, t.discounted)) <= negligible*float64(data.Rows)
		t.discounted = next
		if !final || !t.advance() || !settled {
			continue
		}
		hidden, err := t.hiddenJunk(ctx)
		if err != nil {
			return nil, err
		}
		if hidden != nil {
			t.discounted = union(t.discounted, hidden)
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

// union returns the readings of two lists, ascending.
func union(a, b []int) []int {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

// A trimmer is the state of Robust between its rounds.
type trimmer struct {
	data     *design.Sample
	pilot    Pilot
	selector choose.Selector

	discounted  []int // ascending
	finalRounds int
	searched    bool // for hiddenJunk

	model     *fitted.Model // without those
	residuals []float64     // standardized, of every reading
}

// kept returns the surveyed sample without the discounted readings.
func (t *trimmer) kept(ctx context.Context) (*design.Sample, error) {
	kept := t.data.Without(t.discounted)
	return kept, kept.Survey(ctx, t.pilot.Pool)
}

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

// advance counts a round at the final limit, and reports whether its judge was the
// final one too. For few readings that is Shrink: a cutoff is sure of the modes that
// it drops, and would take the only reading of a fast one for junk.
func (t *trimmer) advance() bool {
	t.finalRounds++
	if t.finalRounds > 1 || t.model.Shrunk || !t.canShrink() || t.discounted == nil {
		return true
	}
	t.selector = choose.Shrink{}
	return false
}

// canShrink reports whether Shrink can judge the readings, and they are few enough to need it.
func (t *trimmer) canShrink() bool {
	return t.data.Rows <= fewReadings && t.model.Evolution.Reaction == nil && t.model.Span.Len() > 0 && t.model.DOF() > 1
}

// hiddenJunk looks once among the readings that decide their own fitted values, as the first at each site may. Junk
// there leaves no residual, and teaches Shrink a rough prior. So they are judged by a fit without any of them.
func (t *trimmer) hiddenJunk(ctx context.Context) (junk []int, err error) {
	const (
		ownShare = 0.5  // a leverage above which a reading outweighs all the others
		mostHeld = 0.25 // of the readings: without more than these, the rest could not judge them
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
	past, _, err := without.trim()
	for _, i := range past {
		if slices.Contains(unchecked, i) {
			junk, t.selector = append(junk, i), without.selector
		}
	}
	return junk, err
}

// trim returns the readings that are past the limit, and whether that is the final one.
func (t *trimmer) trim() (past []int, final bool, err error) {
	const stage = 3 // the worst kept residual, over the limit
	finalLimit := Reach * t.scale()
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
		slack, err := t.slack(i)
		if err != nil {
			return nil, false, err
		}
		if math.Abs(residual) > max(limit, slack*finalLimit) {
			past = append(past, i)
		}
	}
	return past, limit == finalLimit, nil
}

func (t *trimmer) wasDiscounted(i int) bool {
	_, found := slices.BinarySearch(t.discounted, i)
	return found
}

// scale estimates the standard deviation of the noise.
func (t *trimmer) scale() float64 {
	// of the readings' size: smaller residuals are the error of the numerics
	const exact = 1e-7
	shrinkage := math.Sqrt(max(t.model.DOF(), 1) / t.model.N) // of residuals, by the fit
	return max(robust.Scale(t.residuals)/shrinkage, exact*t.data.Without(t.discounted).LargestStandardized())
}

// slack returns the standard deviation of a residual, over that of the noise. A
// reading that the fit has not seen also differs by the error of the prediction.
func (t *trimmer) slack(i int) (float64, error) {
	if t.data.Rows > fewReadings || !t.wasDiscounted(i) || !t.model.Shrunk {
		return 1, nil
	}
	leverage, err := t.leverage(i)
	return math.Sqrt(1 + leverage), err
}

// Finish implements Law.
func (Robust) Finish(_ context.Context, m *fitted.Model, data, weighed *design.Sample) (*fitted.Model, error) {
	const suspicious = 0.25 // a share of the readings that is seldom all junk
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
