package discrepancy_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// judge returns the root mean square error of a model on some readings, and the share that its 95% intervals cover.
func judge(m *pestr.Model, at pestr.Data, u []float64) (miss, covered float64) {
	lo, hi, err := m.PredictionIntervalAll(Ctx, at, 0.95)
	Must(0, err)
	for i, reading := range u {
		miss += math.Pow((lo[i]+hi[i])/2-reading, 2) / float64(len(u))
		if lo[i] <= reading && reading <= hi[i] {
			covered += 1 / float64(len(u))
		}
	}
	return math.Sqrt(miss), covered
}

// A static field that passed through the constant of each station would swing far between them. No prediction can know
// the constant of a hidden place, and each network has only ten of those.
func TestTheConstantsOfStationsStayAtThem(t *testing.T) {
	const constant, networks = 1, 6
	r := ForcedFit
	r.Static = true
	var misses, covered [networks]float64
	for i := range networks {
		n := NewNetwork(constant, 0.2, uint64(i+1))
		misses[i], covered[i] = judge(Fit(t, r, n.Grid), n.Hidden, n.Hidden.U)
	}
	assert.Less(t, stat.Mean(misses[:], nil), 1.3*constant)
	assert.Greater(t, stat.Mean(covered[:], nil), 0.85)
}

func TestAStationFollowsItsOwnHistoryThroughAGap(t *testing.T) {
	const constant, drift = 1, 0.2
	n, r := NewNetwork(constant, drift, 1), ForcedFit
	r.Static = true
	gapped := Frames(n.Grid, 0, len(n.T))
	gapped.U = slices.Clone(n.U)
	var gaps pestr.Grid
	gaps.Axes = [][]float64{n.Axes[0][7:8]}
	for frame := 15; frame < 25; frame++ {
		gaps.T, gaps.U = append(gaps.T, n.T[frame]), append(gaps.U, n.U[20*frame+7])
		gapped.U[20*frame+7] = NaN
	}
	m := Fit(t, r, gapped)
	assert.InEpsilon(t, 0.1, m.Noise(), 0.3)
	assert.Contains(t, m.Summary(), "Constant detail at a site")

	within, _ := judge(m, gaps, gaps.U)
	assert.Less(t, within, 2*drift)

	x, when := n.Axes[0][3:4], 0.77
	assert.InDelta(t, Must(m.Predict(x, when)), Must(m.Static(x))+floats.Sum(Must(m.Contributions(x, when))), 1e-12)
}

func TestTheTermsOfASiteAreErrorsOfItsSensorIfTheCallerSaysSo(t *testing.T) {
	n, r := NewNetwork(0.5, 0.3, 2), ForcedFit
	field := Observe(n.Grid, n.Truth, 0, testkit.Rand(1)).U
	rms := func(a, b []float64) float64 { return floats.Distance(a, b, 2) / math.Sqrt(float64(len(a))) }
	local := Must(Fit(t, r, n.Grid).PredictAll(Ctx, n.Grid))
	assert.Less(t, rms(local, floats.AddTo(make([]float64, len(field)), field, n.Own)), 0.1)

	r.Correlated = true
	m := Fit(t, r, n.Grid)
	assert.Less(t, rms(Must(m.PredictAll(Ctx, n.Grid)), field), rms(local, field)/1.5)
	assert.Contains(t, m.Summary(), "Drift of a site")
	_, covered := n.Score(m, n.T)
	assert.Greater(t, covered, 0.85)
}

func TestDrawsBetweenTheStationsSpreadAsTheIntervalsDo(t *testing.T) {
	n, r := NewNetwork(0.5, 0.3, 3), ForcedFit
	r.Static, r.Select = true, pestr.Fixed(4)
	for _, r.Offsets = range []bool{false, true} {
		m := Fit(t, r, Frames(n.Grid, 0, 12))
		at := pestr.Grid{Axes: [][]float64{{n.Axes[0][5], 0.333}}, T: []float64{n.T[4], 0.41, 0.9}}
		draws := Must(m.Draws(Ctx, at, 800, 1))
		lo, hi, err := m.IntervalAll(Ctx, at, 0.6827)
		require.NoError(t, err)
		for i := range lo {
			values := make([]float64, len(draws))
			for d, draw := range draws {
				values[d] = draw[i]
			}
			mean, sd := stat.MeanStdDev(values, nil)
			assert.InDelta(t, (lo[i]+hi[i])/2, mean, 0.14*sd, "reading %d", i)
			assert.InEpsilon(t, (hi[i]-lo[i])/2, sd, 0.1, "reading %d", i)
		}
		alone := Must(m.Draws(Ctx, pestr.Grid{Axes: [][]float64{{0.333}}, T: []float64{0.41}}, 2, 1))
		assert.InDelta(t, draws[1][3], alone[1][0], 1e-9)
	}
}

func TestAForcingThatLastsLeavesDAsItIs(t *testing.T) {
	r := pestr.Regressor{Operator: Laplacian(0.05, Unit), Discrepancy: true}
	var factors [4]float64
	for i := range factors {
		c := Must(r.CalibrateScale(Ctx, RemembersForcing(3, 0, testkit.Rand(uint64(i+1)))))
		factors[i] = c.Theta[0]
		assert.InDelta(t, 1, c.Theta[0], 2.5*c.StdErr[0])
		assert.Regexp(t, `Memory of the forcing +0\.[1-5]`, c.Model.Summary())
	}
	assert.InDelta(t, 1, stat.Mean(factors[:], nil), 0.25, "a white forcing would halve it")
}

func TestAnUpdateWarnsOfReadingsThatContradictItAndListsThoseItLeavesOut(t *testing.T) {
	rod := NewForcedRod(1, 6)
	spoilt := func(frame int, by float64, sites ...int) pestr.Grid {
		g := Frames(rod.Grid, frame, frame+1)
		g.U = slices.Clone(g.U)
		for _, site := range sites {
			g.U[site] += by
		}
		return g
	}
	m := Must(Fit(t, ForcedFit, Frames(rod.Grid, 0, 30)).Update(Ctx, spoilt(30, 0)))
	assert.Empty(t, m.Warnings())
	for frame := 31; frame < 33; frame++ {
		m = Must(m.Update(Ctx, spoilt(frame, float64(frame-26), 4, 11)))
		require.Len(t, m.Warnings(), 1, "a later warning takes the place of the first")
		assert.Contains(t, m.Warnings()[0].Message, fmt.Sprint("contradict the model, from time ", rod.T[frame]))
	}

	robust := ForcedFit
	robust.Noise = pestr.Robust{}
	first := Fit(t, robust, Frames(rod.Grid, 0, 30))
	m = Must(Must(first.Update(Ctx, spoilt(30, 2, 9))).Update(Ctx, spoilt(31, -3, 2)))
	assert.Equal(t, append(first.Discounted(), 20*30+9, 20*31+2), m.Discounted())
	assert.Equal(t, 20*32, int(m.N())+len(m.Discounted()))
	assert.Empty(t, m.Warnings())
	m = Must(m.Update(Ctx, spoilt(32, 50, 0, 3, 6, 9, 12, 15, 18)))
	assert.Contains(t, fmt.Sprint(m.Warnings()), "Robust left out")
}

func TestANewStationJoinsASavedModelWithAnOffsetOfItsOwn(t *testing.T) {
	n, r := NewNetwork(0.5, 0, 4), ForcedFit
	r.Offsets, r.Static = true, true
	early := Frames(n.Grid, 0, 25)
	early.U = slices.Clone(early.U)
	for i := 10; i < len(early.U); i += 20 {
		early.U[i] = NaN
	}
	m := Fit(t, r, early)
	var file bytes.Buffer
	require.NoError(t, m.Save(&file))
	loaded := Must(Must(pestr.LoadModel(Ctx, &file, r.Operator)).Update(Ctx, Frames(n.Grid, 25, 40)))
	m = Must(m.Update(Ctx, Frames(n.Grid, 25, 40)))
	Near(t, Must(m.PredictAll(Ctx, n.Hidden)), Must(loaded.PredictAll(Ctx, n.Hidden)), 1e-9)

	effects := loaded.Effects()
	require.Len(t, effects, 20)
	assert.Equal(t, "offset of site 10", effects[19].Name)
	assert.InDelta(t, n.Own[10], effects[19].Value, 3*effects[19].StdErr)
	assert.Less(t, effects[19].StdErr, 0.4)
}

// The search sees patches of such a network in turn, and the model all of it.
func TestALargeNetworkGivesItsParametersAndFillsItsGaps(t *testing.T) {
	testkit.Costly(t)
	const sites, hidden, d = 150, 20, 0.004
	rng, op := testkit.Rand(1), Laplacian(d, Unit, Unit)
	times := Span(80, 0.5, 40)
	truth := RandomlyForced(Must(op.Eigenpairs(Ctx, 300)), 1, times, rng)
	places := mat.NewDense(sites+hidden, 2, testkit.Fill(2*(sites+hidden), rng.Float64))
	u, constants := mat.NewDense(len(times), sites+hidden, nil), testkit.Fill(sites+hidden, rng.NormFloat64)
	u.Apply(func(i, j int, _ float64) float64 {
		return truth(places.RawRowView(j), times[i]) + 0.3*constants[j] + 0.1*rng.NormFloat64()
	}, u)
	part := func(lo, hi int) pestr.Series {
		return pestr.Series{Sites: places.Slice(lo, hi, 0, 2), T: times, U: u.Slice(0, len(times), lo, hi)}
	}
	family := func(theta []float64) pestr.Operator {
		return operators.Laplacian{Axes: []operators.Axis{Unit, Unit}, Diffusivity: theta[0]}
	}
	c := Must(pestr.Regressor{Discrepancy: true}.Calibrate(Ctx, part(0, sites), family,
		pestr.Parameter{Start: 1e-4, Min: 1e-6, Max: 1}))
	assert.InDelta(t, d, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], d/2)
	assert.Equal(t, float64(sites*len(times)), c.Model.N())
	away := part(sites, sites+hidden)
	_, covered := judge(c.Model, away, mat.DenseCopyOf(away.U).RawMatrix().Data)
	assert.InDelta(t, 0.945, covered, 0.045)
}

func TestADiscrepancyReportsItsProgress(t *testing.T) {
	r := ForcedFit
	var shares []float64
	r.Progress = func(done, total int) { shares = append(shares, float64(done)/float64(total)) }
	Fit(t, r, Frames(NewForcedRod(1, 1).Grid, 0, 10))
	require.Greater(t, len(shares), 10)
	assert.True(t, slices.IsSorted(shares))
	assert.Equal(t, len(shares)-1, slices.Index(shares, 1), "it ends just once")
}
