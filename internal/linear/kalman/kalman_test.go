package kalman

import (
	"cmp"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
)

// Other tests hold short records to a dense Gaussian process. These hold the
// shortcuts of a long one to the plain filter.

// longRecord returns a system with static columns, and even frames of one design. If shared is
// false, each frame has a copy of that, so that the filter cannot know them for the same.
func longRecord(forcing float64, shared bool) (System, Record) {
	const modes, rows, frames = 6, 4, 150
	rng := testkit.Rand(1)
	rates := []float64{0.3, 1, 2, 4, 7, 11}
	s := System{Dynamics: Dynamics{Rates: rates}, Forcing: slices.Repeat([]float64{forcing}, modes)}
	s.Columns = modal.NewColumns(&modal.Modes{Rates: rates}, func(int) bool { return true })
	design := &Design{Rows: rows, Data: testkit.Fill(rows*modes, rng.NormFloat64)}
	r := Record{Rest: kernel.New(1, 1)}
	for i := range frames {
		if !shared {
			own := *design
			design = &own
		}
		r.Frames = append(r.Frames, Frame{Time: float64(i + 1), Design: design,
			Values: asRow(testkit.Fill(rows, rng.NormFloat64))})
	}
	return s, r
}

// portrait lists the likelihood of a record, and some means and variances.
func portrait(t *testing.T, s System, r Record) (values []float64, f *Filter) {
	f = testkit.Must(s.Filter(t.Context(), r))
	stats, logDet := f.Whitened()
	for j := range stats.Gram.N {
		*stats.Gram.Diag(j)++
	}
	estimate := testkit.Must(testkit.Must(stats.Factor(t.Context())).EstimateAll(t.Context()))
	smoother := testkit.Must(f.Smooth(estimate))
	values = []float64{logDet, estimate.RSS}
	record := func(_ int, spread Posterior) error {
		values = append(values, 0)
		spread.Variances(values[len(values)-1:], asRow([]float64{1, -2, 3, 0, 1, 1}), nil)
		return nil
	}
	var all []Query
	for _, at := range []float64{77.5, 0.5, 150, 3, 149.2, 31, 160} {
		all = append(all, Query{Time: at, Rows: 1})
		require.NoError(t, smoother.Posteriors(t.Context(), all[len(all)-1:], record))
		values = append(values, testkit.Must(smoother.At(t.Context(), at)).Data...)
	}
	slices.SortFunc(all, func(a, b Query) int { return cmp.Compare(a.Time, b.Time) })
	atOnce := make([]float64, len(all))
	require.NoError(t, testkit.Must(f.Smooth(estimate)).Posteriors(t.Context(), all, func(i int, spread Posterior) error {
		spread.Variances(atOnce[i:], asRow([]float64{1, -2, 3, 0, 1, 1}), nil)
		return nil
	}))
	values = append(values, atOnce...)
	return values, f
}

func TestShortcutsChangeNothing(t *testing.T) {
	s, r := longRecord(5, false)
	want, f := portrait(t, s, r)
	require.Len(t, f.engine.segments(), 2)
	require.Positive(t, f.engine.(*denseEngine).dropped)

	s, r = longRecord(5, true)
	got, _ := portrait(t, s, r)
	assert.InDeltaSlice(t, want, got, 1e-9, "with a steady gain")

	defer func(was float64) { leastSegment = was }(leastSegment)
	leastSegment = 0
	got, f = portrait(t, s, r)
	require.Greater(t, len(f.engine.segments()), 10)
	assert.InDeltaSlice(t, want, got, 1e-9, "from checkpoints")
}

func TestTheCovarianceStaysPositiveDefinite(t *testing.T) {
	for _, forcing := range []float64{1e-20, 1e8, 1e14} {
		s, r := longRecord(forcing, false)
		for i := range r.Frames { // in pairs a hair apart, with no forcing between to speak of
			r.Frames[i].Time = float64(1+i/2) + 1e-13*float64(i%2)
		}
		f := testkit.Must(s.Filter(t.Context(), r))
		definite, err := lsq.AsBand(f.engine.(*denseEngine).p.Clone()).Cholesky(t.Context())
		require.NoError(t, err)
		assert.True(t, definite, "under a forcing of %g", forcing)
	}
}

func TestSquaresAreThoseOfAnUnforcedFilter(t *testing.T) {
	const modes = 6
	rng := testkit.Rand(2)
	for name, design := range map[string]*Design{
		"rows":     {Rows: modes, Data: testkit.Fill(modes*modes, rng.NormFloat64)},
		"triangle": {Rows: modes, Data: testkit.Fill(modes*(modes+1)/2, rng.NormFloat64), Triangular: true},
		"diagonal": {Rows: modes, Scale: 3},
	} {
		forced, r := longRecord(5, true)
		r.Level, r.Rest.Data[0] = 0.7, 11
		for i := range r.Frames {
			r.Frames[i].Design, r.Frames[i].Values = design, asRow(testkit.Fill(modes, rng.NormFloat64))
		}
		unforced := forced
		unforced.Forcing = make([]float64, modes)
		want, _ := testkit.Must(unforced.Filter(t.Context(), r)).Whitened()

		later := Record{Frames: r.Frames[100:], Rest: kernel.New(1, 1)}
		r.Frames = r.Frames[:100]
		f := testkit.Must(testkit.Must(forced.Filter(t.Context(), r)).Extend(t.Context(), later, Local{}))
		assert.InEpsilon(t, want.Values.At(0, 0), f.Squares, 1e-12, name)
	}
}
