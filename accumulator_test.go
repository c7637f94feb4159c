package pestr_test

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
)

// frames returns the frames [lo, hi) of a grid.
func frames(g pestr.Grid, lo, hi int) pestr.Grid {
	places := len(g.U) / len(g.T)
	part := pestr.Grid{Axes: g.Axes, T: g.T[lo:hi], U: g.U[lo*places : hi*places]}
	for _, c := range g.Covariates {
		part.Covariates = append(part.Covariates, pestr.Covariate{Name: c.Name, Values: c.Values[lo*places : hi*places]})
	}
	return part
}

func TestSplitThenMergeEqualsOneFit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		s.puncture(t)
		r := pestr.Regressor{Operator: s.op, Static: rapid.Bool().Draw(t, "static")}
		if rapid.Bool().Draw(t, "covariate") {
			s.grid.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(len(s.grid.U), s.rng.Float64)}}
		}
		parts := []*pestr.Accumulator{must(r.NewAccumulator(bg, 12)),
			must(r.NewAccumulator(bg, 12)), must(r.NewAccumulator(bg, 12))}
		var wg sync.WaitGroup
		errs := make([]error, len(s.grid.T))
		for f := range errs {
			into := parts[s.rng.IntN(3)]
			batch := layouts(frames(s.grid, f, f+1))[s.rng.IntN(3)]
			wg.Go(func() { errs[f] = into.Add(bg, batch) })
		}
		wg.Wait()
		require.Equal(t, make([]error, len(errs)), errs)
		require.NoError(t, parts[0].Merge(bg, parts[1]))
		require.NoError(t, parts[2].Merge(bg, parts[0]))
		for _, r.Select = range []pestr.Selector{pestr.Fixed(s.k), pestr.GCV{MaxK: 12}, pestr.Shrink{MaxK: 12},
			pestr.AxisBIC{MaxK: slices.Repeat([]int{1}, len(s.op.Axes))}} {
			want, got := fit(t, r, s.grid), must(parts[2].Fit(bg, r.Select))
			near(t, want.Coefficients(), got.Coefficients(), 1e-6, "%T", r.Select)
			near(t, []float64{want.RSS(), want.N()}, []float64{got.RSS(), got.N()}, 1e-7)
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
	a := must(r.NewAccumulator(bg, 20))
	for i := range p.U {
		require.NoError(t, a.Add(bg, rows(p, []int{i})))
	}
	want, got := fit(t, r, p), must(a.Fit(bg, r.Select))
	assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-6)
	near(t, want.Coefficients()[1:], got.Coefficients()[1:], 1e-4)
}

func TestDiagonalAndDenseBatchesMix(t *testing.T) {
	experiment := paper.FRAP{Side: 64, Frames: 6, Pixel: 1, Step: 0.1, D: 1, Noise: 0.01}
	g := experiment.Sample(testkit.Rand(1))
	r := pestr.Regressor{Operator: experiment.Operator(), Select: pestr.Fixed(101), Static: true}
	for i := range g.U {
		g.U[i] += 1e7
	}
	a := must(r.NewAccumulator(bg, 101))
	for _, batch := range []pestr.Data{frames(g, 0, 2), frames(g, 2, 3), asPoints(frames(g, 3, 5)), frames(g, 5, 6)} {
		require.NoError(t, a.Add(bg, batch))
	}
	want, got := fit(t, r, g), must(a.Fit(bg, r.Select))
	assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-6)
	near(t, want.Coefficients()[1:], got.Coefficients()[1:], 1e-5)
}

func TestRejectedBatchesChangeNothing(t *testing.T) {
	r := pestr.Regressor{Operator: laplacian(1, unit)}
	a := must(r.NewAccumulator(bg, 2))
	_, err := a.Fit(bg, nil)
	require.ErrorIs(t, err, pestr.ErrNoData)
	require.NoError(t, a.Add(bg, threePoints()))
	before := must(a.Fit(bg, pestr.Fixed(2))).Summary()

	for _, spoil := range []func(p *pestr.Points){
		func(p *pestr.Points) { p.U[2] = inf },
		func(p *pestr.Points) { p.U[2] = 1e200 },
		func(p *pestr.Points) { p.T[2] = -1 },
		func(p *pestr.Points) { p.Covariates = []pestr.Covariate{{Values: p.U}} },
	} {
		p := threePoints()
		spoil(&p)
		assert.Error(t, a.Add(bg, p))
	}
	cancelled, cancel := context.WithCancel(bg)
	cancel()
	assert.ErrorIs(t, a.Add(cancelled, threePoints()), context.Canceled)
	for _, other := range []pestr.Regressor{{Operator: laplacian(2, unit)}, {Operator: r.Operator, Origin: -1}} {
		b := must(other.NewAccumulator(bg, 2))
		require.NoError(t, b.Add(bg, threePoints()))
		assert.Error(t, a.Merge(bg, b))
	}
	assert.Equal(t, before, must(a.Fit(bg, pestr.Fixed(2))).Summary())
	_, err = a.Fit(bg, pestr.Fixed(3))
	assert.ErrorContains(t, err, "the accumulator holds no more")
	assert.ErrorIs(t, new(pestr.Accumulator).Add(bg, threePoints()), pestr.ErrSetting)
}

func TestProgressAndCancellation(t *testing.T) {
	ctx, cancel := context.WithCancel(bg)
	var seen [][2]int
	r := pestr.Regressor{Operator: laplacian(0.01, unit, unit), Select: pestr.Fixed(5),
		Progress: func(done, total int) { seen = append(seen, [2]int{done, total}) }}
	data := randomPoints(30000)
	fit(t, r, data)
	assert.Equal(t, [][2]int{{1, 4}, {2, 4}, {3, 4}, {4, 4}}, seen)
	calls := 0
	r.Workers, r.Progress = 1, func(int, int) { calls++; cancel() }
	_, err := r.Fit(ctx, data)
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, calls)
}
