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

// The readings of a sharp release look like junk, and once they are left out, the prior that is learned from
// the rest is too smooth to want them back. But later readings show where the release went. So the readings
// that the fit is least sure of get one hearing under a prior that is learned with them.

// readmit takes back the discounted readings that the other readings bear out.
func (t *trimmer) readmit(ctx context.Context) error {
	const (
		unsure    = 0.1 // a variance of the prediction, in noise variances; among many readings it is far less
		maxRounds = 4
		rise      = 1.2 // of the noise, which a true feature does not raise
	)
	if t.data.Rows > fewReadings || !t.model.Shrunk {
		return nil
	}
	var pleading []int
	for _, i := range t.discounted {
		leverage, err := t.leverage(i)
		if err != nil {
			return err
		}
		if leverage > unsure {
			pleading = append(pleading, i)
		}
	}
	for round := 0; round < maxRounds && len(pleading) > 0; round++ {
		with := trimmer{data: t.data, pilot: t.pilot, selector: choose.Shrink{MaxK: 2 * t.model.Span.Len()}}
		pleads := func(i int) bool { return slices.Contains(pleading, i) }
		with.discounted = slices.DeleteFunc(slices.Clone(t.discounted), pleads)
		if err := with.fit(ctx); err != nil {
			return ctx.Err() // a fit that they spoil is no hearing
		}
		borneOut, decisive, err := t.hear(&with, pleading)
		if err != nil {
			return err
		}
		if borneOut = t.amid(pleading, borneOut); len(borneOut) == len(pleading) {
			if decisive && with.model.Noise() < rise*t.model.Noise() {
				t.discounted = with.discounted
			}
			return nil
		}
		pleading = borneOut
	}
	return nil
}

// hear returns the readings that a fit with them would predict from the others, and whether it predicts
// them decisively better than the fit without them. With the leverage h, leaving a reading out makes its residual r/(1 − h),
// and the standard deviation of that σ/√(1 − h). Junk that only a fast mode can follow has h near 1.
func (t *trimmer) hear(with *trimmer, pleading []int) (borneOut []int, decisive bool, err error) {
	noise, deviance := t.model.Noise(), 0.0
	for _, i := range pleading {
		leverage, err := with.leverage(i)
		if err != nil {
			return nil, false, err
		}
		left := max(1-leverage, math.SmallestNonzeroFloat64)
		sd := noise / math.Sqrt(left)
		if z := with.residuals[i] / left / sd; math.Abs(z) <= Reach {
			borneOut = append(borneOut, i)
			deviance += math.Pow(t.residuals[i]/sd, 2) - z*z
		}
	}
	return borneOut, deviance > Reach*Reach, nil
}

// amid returns the readings that lie in the bounding box of some others, in space and time. The top of
// a peak is beyond what its flanks predict under a prior that is the same everywhere, but it goes with them.
func (t *trimmer) amid(readings, others []int) []int {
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

// leverage returns the variance of the prediction of a reading, over that of its noise.
func (t *trimmer) leverage(i int) (float64, error) {
	r, c := t.data.Cell(i)
	variance, err := t.model.ReadingVariance(t.data, r, c)
	return t.data.Sureness(r, c) * variance, err
}

// warnOfEarlyDiscounts warns if far more of the first readings were discounted than chance would give. Junk
// comes at any time, but detail that the fit cannot follow is there only at first.
func warnOfEarlyDiscounts(m *fitted.Model, data *design.Sample) {
	const firstShare, chance = 0.02, 1e-4 // of the times; the level of the binomial test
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
