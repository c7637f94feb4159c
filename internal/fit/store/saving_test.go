package store_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// warningsInPortrait is where a portrait counts them.
const warningsInPortrait = 6

// A savedCase is a model and the way to load it.
type savedCase struct {
	make func() *pestr.Model
	op   pestr.Operator // nil for rodFamily
}

func savedCases(t *testing.T) map[string]savedCase {
	plain := func(r pestr.Regressor) savedCase {
		return savedCase{func() *pestr.Model { return Fit(t, r, RodData()) }, r.Operator}
	}
	rod := Laplacian(0.01, Unit)
	stream := operators.AdvectionDiffusion{Axes: []operators.Axis{Unit}, Diffusivity: 0.02, Velocity: []float64{0.01}}
	days := pestr.Grid{Axes: [][]float64{Span(4, 0.2, 0.8)}, T: Span(40, 0, 1)}
	return map[string]savedCase{
		"bic":      plain(pestr.Regressor{Operator: rod, Select: pestr.BIC{MaxK: 3}, Origin: -0.1}),
		"shrink":   plain(pestr.Regressor{Operator: rod, Select: pestr.Shrink{MaxK: 6}, Static: true}),
		"sources":  plain(pestr.Regressor{Operator: HeatedRod}),
		"reaction": plain(pestr.Regressor{Operator: GrowingRod}),
		"initial":  plain(pestr.Regressor{Operator: pestr.Equation{Operator: rod, Initial: Step(0.4, 1, 0)}}),
		"poisson": {func() *pestr.Model {
			return Fit(t, pestr.Regressor{Operator: rod, Noise: pestr.Poisson{}}, Count(Line(20), WarmRod, 2, testkit.Rand(1)))
		}, rod},
		"robust-offsets": {func() *pestr.Model {
			drifting := Disturbance{Correlation: 0.8, Offset: 3}.Of(days, Tide, 0.02, testkit.Rand(1))
			g, _ := Spoil(drifting, 0.02, 50, testkit.Rand(2))
			r := pestr.Regressor{Operator: Soil(days.T, 0.1), Noise: pestr.Robust{}, Offsets: true}
			return Must(r.CalibrateScale(Ctx, g)).Model
		}, Soil(days.T, 0.1)},
		"correlated": {func() *pestr.Model {
			g := Disturbance{Correlation: 0.8, Offset: 2}.Of(Logged(8, 30), WarmRod, 0.02, testkit.Rand(1))
			return Fit(t, pestr.Regressor{Operator: rod, Select: pestr.Shrink{MaxK: 8}, Correlated: true}, g)
		}, rod},
		"history": {func() *pestr.Model {
			g := Observe(pestr.Grid{Axes: [][]float64{{1}}, T: Span(20, 0.05, 1)}, HeatedSlab(1, Triangle), 0.002, testkit.Rand(1))
			return Fit(t, pestr.Regressor{Operator: UnknownHeating(1)}, g)
		}, UnknownHeating(1)},
		"discrepancy": {func() *pestr.Model {
			g := Frames(NewForcedRod(1, 1).Grid, 0, 12)
			for i := 43; i < 57; i++ {
				g.U[i] = NaN
			}
			r := pestr.Regressor{Operator: stream, Select: pestr.Fixed(7), Static: true, Discrepancy: true}
			return Must(r.CalibrateScale(Ctx, g)).Model
		}, stream},
		"scale": {func() *pestr.Model {
			return Must(pestr.Regressor{Operator: rod}.CalibrateScale(Ctx,
				RodData())).Model
		}, rod},
		"family": {func() *pestr.Model {
			return Must(pestr.Regressor{}.Calibrate(Ctx, RodData(), RodFamily,
				pestr.Parameter{Name: "D", Start: 1, Min: 1e-4, Max: 10})).Model
		}, nil},
	}
}

func (c savedCase) load(b []byte) (*pestr.Model, error) {
	if c.op == nil {
		return pestr.LoadCalibratedModel(Ctx, bytes.NewReader(b), RodFamily)
	}
	return pestr.LoadModel(Ctx, bytes.NewReader(b), c.op)
}

func TestModelsSurviveSaving(t *testing.T) {
	for name, c := range savedCases(t) {
		m := c.make()
		loaded, err := c.load(ModelBytes(t, m))
		require.NoError(t, err, name)
		assert.Equal(t, Portrait(m, []float64{0.3}), Portrait(loaded, []float64{0.3}), name)
		assert.Equal(t, m.Summary(), loaded.Summary(), name)
		assert.Equal(t, ModelBytes(t, m), ModelBytes(t, loaded), name)
	}
	op := operators.AdvectionDiffusion{Axes: []operators.Axis{Ring, Unit}, Diffusivity: 0.02, Velocity: []float64{0.1, 0}}
	m := Fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{}},
		Observe(Square(16, 4), Blob(0.02, 0.15, 0.5, 0.6), 0.05, testkit.Rand(1)))
	assert.Equal(t, Portrait(m, []float64{0.3, 0.4}),
		Portrait(Must(pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, m)), op)), []float64{0.3, 0.4}))
	op.Velocity[0] = 0.2 // it changes neither the eigenvalues nor the modes
	_, err := pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, m)), op)
	assert.ErrorIs(t, err, pestr.ErrOperator)
}

func rodAccumulator(t *testing.T, upTo int) []byte {
	a := Must(pestr.Regressor{Operator: Laplacian(0.01, Unit)}.NewAccumulator(Ctx, 10))
	if upTo > 0 {
		require.NoError(t, a.Add(Ctx, Frames(RodData(), 0, upTo)))
	}
	return Saved(t, func(b *bytes.Buffer) error { return a.Save(b) })
}

func resumes(t *testing.T, file []byte, from int) {
	a, err := pestr.LoadAccumulator(Ctx, bytes.NewReader(file), Laplacian(0.01, Unit))
	require.NoError(t, err)
	require.NoError(t, a.Add(Ctx, Frames(RodData(), from, 12)))
	want := Fit(t, pestr.Regressor{Operator: Laplacian(0.01, Unit), Select: pestr.BIC{MaxK: 10}}, RodData())

	// Only a fit that has the readings can see that their residuals are correlated.
	require.Equal(t, []pestr.WarningKind{pestr.WarnCorrelated}, Kinds(want.Warnings()))
	expected := Portrait(want, []float64{0.3})
	expected[warningsInPortrait]--
	assert.InDeltaSlice(t, expected, Portrait(Must(a.Fit(Ctx, nil)), []float64{0.3}), 1e-8)
}

func TestAccumulatorsResume(t *testing.T) {
	resumes(t, rodAccumulator(t, 0), 0)
	resumes(t, rodAccumulator(t, 5), 5)
}

func TestWrongOperatorsAndDamagedFiles(t *testing.T) {
	cases, rod := savedCases(t), Laplacian(0.01, Unit)
	model := ModelBytes(t, cases["bic"].make())
	accumulator := rodAccumulator(t, 5)
	for _, op := range []pestr.Operator{nil, Laplacian(0.0100001, Unit),
		Laplacian(0.01, Cold), Laplacian(0.01, Unit, Unit),
		Laplacian(0.01, operators.Axis{Min: 0.001, Max: 1.001}), HeatedRod, GrowingRod, pestr.Equation{Operator: rod,
			Rate: math.Exp}} {
		_, err := pestr.LoadModel(Ctx, bytes.NewReader(model), op)
		assert.ErrorIs(t, err, pestr.ErrOperator)
		_, err = pestr.LoadAccumulator(Ctx, bytes.NewReader(accumulator), op)
		assert.ErrorIs(t, err, pestr.ErrOperator)
	}
	_, err := pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, cases["family"].make())), rod)
	assert.ErrorContains(t, err, "use LoadCalibratedModel")
	_, err = pestr.LoadModel(Ctx, bytes.NewReader(accumulator), rod)
	assert.ErrorContains(t, err, "use LoadAccumulator")
	_, err = pestr.LoadAccumulator(Ctx, bytes.NewReader(model), rod)
	assert.ErrorContains(t, err, "use LoadModel")
	for i := range model {
		_, err := pestr.LoadModel(Ctx, bytes.NewReader(model[:i]), rod)
		require.ErrorContains(t, err, "truncated")
		model[i] ^= 0x10
		_, err = pestr.LoadModel(Ctx, bytes.NewReader(model), rod)
		require.ErrorIs(t, err, pestr.ErrFormat)
		model[i] ^= 0x10
	}
}

var writeGolden = flag.String("write-golden", "", "write the golden files of the current format to this new folder")

// Each folder of golden files was written by the release that brought in its
// format, and is never written again. Beside each model is what it showed then.
func TestGoldenFilesStillOpen(t *testing.T) {
	x := []float64{0.3}
	if dir := *writeGolden; dir != "" {
		require.NoError(t, os.Mkdir(dir, 0o777))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "accumulator.pestr"), rodAccumulator(t, 5), 0o666))
		for name, c := range savedCases(t) {
			m := c.make()
			require.NoError(t, os.WriteFile(filepath.Join(dir, name+".pestr"), ModelBytes(t, m), 0o666))
			require.NoError(t, os.WriteFile(filepath.Join(dir, name+".json"), Must(json.Marshal(Portrait(m, x))), 0o666))
		}
	}
	dirs := Must(filepath.Glob("testdata/v*"))
	require.NotEmpty(t, dirs)
	for _, dir := range dirs {
		resumes(t, Must(os.ReadFile(filepath.Join(dir, "accumulator.pestr"))), 5)
		portraits := Must(filepath.Glob(filepath.Join(dir, "*.json")))
		require.GreaterOrEqual(t, len(portraits), 6)
		for _, file := range portraits {
			name := strings.TrimSuffix(filepath.Base(file), ".json")
			m, err := savedCases(t)[name].load(Must(os.ReadFile(filepath.Join(dir, name+".pestr"))))
			require.NoError(t, err, "%s in %s", name, dir)
			var want []float64
			require.NoError(t, json.Unmarshal(Must(os.ReadFile(file)), &want))
			assert.InDeltaSlice(t, want, Portrait(m, x), 1e-6, "%s in %s", name, dir)
		}
	}
}
