package pestr_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestSplitThenMergeEqualsOneFit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		s.Puncture(t)
		r := pestr.Regressor{Operator: s.Op, Static: rapid.Bool().Draw(t, "static")}
		if rapid.Bool().Draw(t, "covariate") {
			s.Grid.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(len(s.Grid.U), s.Rng.Float64)}}
		}
		parts := []*pestr.Accumulator{Must(r.NewAccumulator(Ctx, 12)),
			Must(r.NewAccumulator(Ctx, 12)), Must(r.NewAccumulator(Ctx, 12))}
		var wg sync.WaitGroup
		errs := make([]error, len(s.Grid.T))
		for f := range errs {
			into := parts[s.Rng.IntN(3)]
			batch := Layouts(Frames(s.Grid, f, f+1))[s.Rng.IntN(3)]
			wg.Go(func() { errs[f] = into.Add(Ctx, batch) })
		}
		wg.Wait()
		require.Equal(t, make([]error, len(errs)), errs)
		require.NoError(t, parts[0].Merge(Ctx, parts[1]))
		require.NoError(t, parts[2].Merge(Ctx, parts[0]))
		for _, r.Select = range []pestr.Selector{pestr.Fixed(s.K), pestr.GCV{MaxK: 12}, pestr.Shrink{MaxK: 12},
			pestr.AxisBIC{MaxK: slices.Repeat([]int{1}, len(s.Op.Axes))}} {
			want, got := Fit(t, r, s.Grid), Must(parts[2].Fit(Ctx, r.Select))
			Near(t, want.Coefficients(), got.Coefficients(), 1e-6, "%T", r.Select)
			Near(t, []float64{want.RSS(), want.N()}, []float64{got.RSS(), got.N()}, 1e-7)
		}
	})
}

func TestAccumulatorKeepsItsDigits(t *testing.T) {
	// Row by row, with an offset and modes that only the earliest rows see.
	p := paper.Rod{}.Sample(testkit.Rand(1), 200, 0.2)
	for i := range p.U {
		p.U[i] += 1e8
	}
	r := pestr.Regressor{Operator: paper.Rod{}.Operator(), Select: pestr.Fixed(8)}
	a := Must(r.NewAccumulator(Ctx, 20))
	for i := range p.U {
		require.NoError(t, a.Add(Ctx, rows(p, []int{i})))
	}
	want, got := Fit(t, r, p), Must(a.Fit(Ctx, r.Select))
	assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-6)
	Near(t, want.Coefficients()[1:], got.Coefficients()[1:], 1e-4)
}

func TestDiagonalAndDenseBatchesMix(t *testing.T) {
	experiment := paper.FRAP{Side: 64, Frames: 6, Pixel: 1, Step: 0.1, D: 1, Noise: 0.01}
	g := experiment.Sample(testkit.Rand(1))
	r := pestr.Regressor{Operator: experiment.Operator(), Select: pestr.Fixed(101), Static: true}
	for i := range g.U {
		g.U[i] += 1e7
	}
	a := Must(r.NewAccumulator(Ctx, 101))
	for _, batch := range []pestr.Data{Frames(g, 0, 2), Frames(g, 2, 3), AsPoints(Frames(g, 3, 5)), Frames(g, 5, 6)} {
		require.NoError(t, a.Add(Ctx, batch))
	}
	want, got := Fit(t, r, g), Must(a.Fit(Ctx, r.Select))
	assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-6)
	Near(t, want.Coefficients()[1:], got.Coefficients()[1:], 1e-5)
}

func TestRejectedBatchesChangeNothing(t *testing.T) {
	r := pestr.Regressor{Operator: Laplacian(1, Unit)}
	a := Must(r.NewAccumulator(Ctx, 2))
	_, err := a.Fit(Ctx, nil)
	require.ErrorIs(t, err, pestr.ErrNoData)
	require.NoError(t, a.Add(Ctx, threePoints()))
	before := Must(a.Fit(Ctx, pestr.Fixed(2))).Summary()

	for _, spoil := range []func(p *pestr.Points){
		func(p *pestr.Points) { p.U[2] = Inf },
		func(p *pestr.Points) { p.U[2] = 1e200 },
		func(p *pestr.Points) { p.T[2] = -1 },
		func(p *pestr.Points) { p.Covariates = []pestr.Covariate{{Values: p.U}} },
	} {
		p := threePoints()
		spoil(&p)
		assert.Error(t, a.Add(Ctx, p))
	}
	cancelled, cancel := context.WithCancel(Ctx)
	cancel()
	assert.ErrorIs(t, a.Add(cancelled, threePoints()), context.Canceled)
	for _, other := range []pestr.Regressor{{Operator: Laplacian(2, Unit)}, {Operator: r.Operator, Origin: -1}} {
		b := Must(other.NewAccumulator(Ctx, 2))
		require.NoError(t, b.Add(Ctx, threePoints()))
		assert.Error(t, a.Merge(Ctx, b))
	}
	assert.Equal(t, before, Must(a.Fit(Ctx, pestr.Fixed(2))).Summary())
	_, err = a.Fit(Ctx, pestr.Fixed(3))
	assert.ErrorContains(t, err, "the accumulator holds no more")
	assert.ErrorIs(t, new(pestr.Accumulator).Add(Ctx, threePoints()), pestr.ErrSetting)
}

func TestProgressAndCancellation(t *testing.T) {
	ctx, cancel := context.WithCancel(Ctx)
	var seen [][2]int
	r := pestr.Regressor{Operator: Laplacian(0.01, Unit, Unit), Select: pestr.Fixed(5),
		Progress: func(done, total int) { seen = append(seen, [2]int{done, total}) }}
	data := RandomPoints(30000)
	Fit(t, r, data)
	assert.Equal(t, [][2]int{{1, 4}, {2, 4}, {3, 4}, {4, 4}}, seen)
	calls := 0
	r.Workers, r.Progress = 1, func(int, int) { calls++; cancel() }
	_, err := r.Fit(ctx, data)
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, calls)
}

func TestConcurrentBatchesReportProgressOneAtATime(t *testing.T) {
	var inside, overlaps atomic.Int32
	r := RodRegressor(nil, nil)
	r.Progress = func(int, int) {
		if inside.Add(1) > 1 {
			overlaps.Add(1)
		}
		time.Sleep(time.Millisecond)
		inside.Add(-1)
	}
	a := Must(r.NewAccumulator(Ctx, 4))
	var batches sync.WaitGroup
	for range 8 {
		batches.Go(func() { assert.NoError(t, a.Add(Ctx, RodData())) })
	}
	batches.Wait()
	assert.Zero(t, overlaps.Load())
}
