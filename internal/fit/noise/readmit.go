package noise

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
)

// The first readings of a sharp peak look like outliers. Once they are discounted, the prior that is learned from the
// rest is too smooth to predict them, although later readings show where the peak spread to. So the discounted readings
// that the fit predicts least surely are tested once more, under a prior that is learned with them.

// readmit takes back the discounted readings that the other readings confirm. It refits with the candidates included,
// drops those that cross-validation rejects, and repeats until it rejects none.
func (t *trimmer) readmit(ctx context.Context) error {
	const (
		minLeverage    = 0.1 // the least leverage of a candidate; among many readings a leverage is far less
		maxRounds      = 4   // after which no candidate is taken back
		maxNoiseGrowth = 1.2 // the most by which the noise level may grow, since a true feature does not raise it
	)
	if t.data.Rows > fewReadings || !t.model.Shrunk {
		return nil
	}
	var candidates []int
	for _, i := range t.discounted {
		leverage, err := t.leverage(i)
		if err != nil {
			return err
		}
		if leverage > minLeverage {
			candidates = append(candidates, i)
		}
	}
	for round := 0; round < maxRounds && len(candidates) > 0; round++ {
		with := trimmer{data: t.data, pilot: t.pilot, selector: choose.Shrink{MaxK: 2 * t.model.Span.Len()}}
		isCandidate := func(i int) bool { return slices.Contains(candidates, i) }
		with.discounted = slices.DeleteFunc(slices.Clone(t.discounted), isCandidate)
		if err := with.fit(ctx); err != nil {
			return ctx.Err() // candidates that make the fit fail stay discounted
		}
		confirmed, decisive, err := t.crossValidate(&with, candidates)
		if err != nil {
			return err
		}
		if confirmed = t.withinBoundingBox(candidates, confirmed); len(confirmed) == len(candidates) {
			if decisive && with.model.Noise() < maxNoiseGrowth*t.model.Noise() {
				t.discounted = with.discounted
			}
			return nil
		}
		candidates = confirmed
	}
	return nil
}

// crossValidate returns the candidates that the fit which includes them, with, predicts from the other readings. With
// the leverage h, the leave-one-out residual is r/(1 − h), and its standard deviation is σ/√(1 − h). An outlier that
// only a fast mode can follow has h near 1.
//
// It also reports whether that fit predicts them decisively better than t's fit, which leaves them all out: by more
// than RejectionLimit² in the sum of their squared z-scores.
func (t *trimmer) crossValidate(with *trimmer, candidates []int) (confirmed []int, decisive bool, err error) {
	noise, deviance := t.model.Noise(), 0.0
	for _, i := range candidates {
		leverage, err := with.leverage(i)
		if err != nil {
			return nil, false, err
		}
		left := max(1-leverage, math.SmallestNonzeroFloat64)
		sd := noise / math.Sqrt(left)
		if z := with.residuals[i] / left / sd; math.Abs(z) <= RejectionLimit {
			confirmed = append(confirmed, i)
			deviance += math.Pow(t.residuals[i]/sd, 2) - z*z
		}
	}
	return confirmed, deviance > RejectionLimit*RejectionLimit, nil
}

// withinBoundingBox filters readings down to the ones that lie in the bounding box of others, in space and time. The
// top of a peak is higher than its flanks predict, under a prior that is the same everywhere, so it is kept along with
// them.
func (t *trimmer) withinBoundingBox(readings, others []int) []int {
	point := func(i int) []float64 {
		r, c := t.data.Cell(i)
		x := make([]float64, t.data.Dim())
		t.data.Place(x, c)
		return append(x, t.data.Time(r, c))
	}
	return slices.DeleteFunc(slices.Clone(readings), func(i int) bool {
		for a, v := range point(i) {
			below := slices.ContainsFunc(others, func(j int) bool { return point(j)[a] <= v })
			if !below || !slices.ContainsFunc(others, func(j int) bool { return point(j)[a] >= v }) {
				return true
			}
		}
		return false
	})
}

// leverage returns the variance of the prediction of reading i, over the variance of its noise.
func (t *trimmer) leverage(i int) (float64, error) {
	r, c := t.data.Cell(i)
	variance, err := t.model.ReadingVariance(t.data, r, c)
	return t.data.InverseVariance(r, c) * variance, err
}

// warnOfEarlyDiscounts warns if far more of the first readings were discounted than chance would give. Outliers come at
// any time, but fine detail that the fit cannot follow is there only at first.
func warnOfEarlyDiscounts(m *fitted.Model, data *design.Sample) {
	const (
		firstShare = 0.02 // the share of the distinct times that count as early
		chance     = 1e-4 // the level of the binomial test
	)
	time, times := data.TimeOrder()
	rank := func(r, c int) int {
		if data.Scattered {
			return time[c]
		}
		return time[r]
	}
	first := times
	for r, c := range data.Readings() {
		first = min(first, rank(r, c))
	}
	early := func(r, c int) bool { return rank(r, c) <= first+int(firstShare*float64(times)) }
	var readings, discounted float64
	for r, c := range data.Readings() {
		if early(r, c) {
			readings++
		}
	}
	for _, i := range m.Discounted {
		if early(data.Cell(i)) {
			discounted++
		}
	}
	byChance := distuv.Binomial{N: float64(len(m.Discounted)), P: readings / float64(data.Rows)}
	if discounted > 0 && byChance.P < 1 && byChance.Survival(discounted-1) < chance {
		m.Warn(fault.WarnOutliers, "Robust discounted %.0f of the first readings, far more than their share. They may be "+
			"sharp detail of the initial state, which the fit then flattens. Compare a fit with Gaussian noise.", discounted)
	}
}
