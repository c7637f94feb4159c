package pestr_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

func saved(t *testing.T, save func(*bytes.Buffer) error) []byte {
	var b bytes.Buffer
	require.NoError(t, save(&b))
	return b.Bytes()
}

func modelBytes(t *testing.T, m *pestr.Model) []byte {
	return saved(t, func(b *bytes.Buffer) error { return m.Save(b) })
}

// warningsInPortrait is where a portrait counts them.
const warningsInPortrait = 6

// portrait lists all that a user can see of a model.
func portrait(m *pestr.Model, x []float64) []float64 {
	lo, hi, _ := m.PredictionInterval(x, 0.45, 0.9)
	values := slices.Concat([]float64{lo, hi, m.RSS(), m.Noise(), m.N(), must(m.Static(x)),
		float64(len(m.Warnings()) + len(m.Cutoffs())), float64(m.Convergence().Points)},
		m.Coefficients(), m.Eigenvalues(), m.StdErrs())
	for _, s := range m.Path() {
		values = append(values, s.Value, float64(len(s.Cutoffs)))
	}
	for _, e := range m.Effects() {
		values = append(values, e.Value, e.StdErr)
	}
	for _, reading := range m.Discounted() {
		values = append(values, float64(reading))
	}
	return values
}

var (
	rodFamily = func(theta []float64) pestr.Operator { return laplacian(theta[0], unit) }
	heatedRod = pestr.Equation{Operator: laplacian(0.01, unit), Rate: math.Cosh, Sources: []pestr.Source{
		{On: pestr.Lower(0), Func: func(_ []float64, t float64) float64 { return t / 10 }}, {Shape: colony, Unknown: true}}}
	growingRod = pestr.Equation{Operator: laplacian(0.01, unit), Modes: 16,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return -u * u / 10 }}
)

func rodData() pestr.Grid {
	g := observe(line(20), blobLine, 0.02, testkit.Rand(1))
	g.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(len(g.U), testkit.Rand(2).Float64)}}
	return g
}

// A savedCase is a model and the way to load it.
type savedCase struct {
	make func() *pestr.Model
	op   pestr.Operator // nil for rodFamily
}

func savedCases(t *testing.T) map[string]savedCase {
	plain := func(r pestr.Regressor) savedCase {
		return savedCase{func() *pestr.Model { return fit(t, r, rodData()) }, r.Operator}
	}
	rod := laplacian(0.01, unit)
	stream := operators.AdvectionDiffusion{Axes: []operators.Axis{unit}, Diffusivity: 0.02, Velocity: []float64{0.01}}
	days := pestr.Grid{Axes: [][]float64{span(4, 0.2, 0.8)}, T: span(40, 0, 1)}
	return map[string]savedCase{
		"bic":      plain(pestr.Regressor{Operator: rod, Select: pestr.BIC{MaxK: 3}, Origin: -0.1}),
		"shrink":   plain(pestr.Regressor{Operator: rod, Select: pestr.Shrink{MaxK: 6}, Static: true}),
		"sources":  plain(pestr.Regressor{Operator: heatedRod}),
		"reaction": plain(pestr.Regressor{Operator: growingRod}),
		"initial":  plain(pestr.Regressor{Operator: pestr.Equation{Operator: rod, Initial: step(0.4, 1, 0)}}),
		"poisson": {func() *pestr.Model {
			return fit(t, pestr.Regressor{Operator: rod, Noise: pestr.Poisson{}}, count(line(20), warmRod, 2, testkit.Rand(1)))
		}, rod},
		"robust-offsets": {func() *pestr.Model {
			g, _ := spoil(disturbance{0.8, 3}.of(days, tide, 0.02, testkit.Rand(1)), 0.02, 50, testkit.Rand(2))
			r := pestr.Regressor{Operator: soil(days.T, 0.1), Noise: pestr.Robust{}, Offsets: true}
			return must(r.CalibrateScale(bg, g)).Model
		}, soil(days.T, 0.1)},
		"discrepancy": {func() *pestr.Model {
			g := frames(newForcedRod(1, 1).Grid, 0, 12)
			for i := 43; i < 57; i++ {
				g.U[i] = nan
			}
			r := pestr.Regressor{Operator: stream, Select: pestr.Fixed(7), Static: true, Discrepancy: true}
			return must(r.CalibrateScale(bg, g)).Model
		}, stream},
		"scale": {func() *pestr.Model {
			return must(pestr.Regressor{Operator: rod}.CalibrateScale(bg,
				rodData())).Model
		}, rod},
		"family": {func() *pestr.Model {
			return must(pestr.Regressor{}.Calibrate(bg, rodData(), rodFamily,
				pestr.Parameter{Name: "D", Start: 1, Min: 1e-4, Max: 10})).Model
		}, nil},
	}
}

func (c savedCase) load(b []byte) (*pestr.Model, error) {
	if c.op == nil {
		return pestr.LoadCalibratedModel(bg, bytes.NewReader(b), rodFamily)
	}
	return pestr.LoadModel(bg, bytes.NewReader(b), c.op)
}

func TestModelsSurviveSaving(t *testing.T) {
	for name, c := range savedCases(t) {
		m := c.make()
		loaded, err := c.load(modelBytes(t, m))
		require.NoError(t, err, name)
		assert.Equal(t, portrait(m, []float64{0.3}), portrait(loaded, []float64{0.3}), name)
		assert.Equal(t, m.Summary(), loaded.Summary(), name)
		assert.Equal(t, modelBytes(t, m), modelBytes(t, loaded), name)
	}
	op := operators.AdvectionDiffusion{Axes: []operators.Axis{ring, unit}, Diffusivity: 0.02, Velocity: []float64{0.1, 0}}
	m := fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{}},
		observe(square(16, 4), blob(0.02, 0.15, 0.5, 0.6), 0.05, testkit.Rand(1)))
	assert.Equal(t, portrait(m, []float64{0.3, 0.4}),
		portrait(must(pestr.LoadModel(bg, bytes.NewReader(modelBytes(t, m)), op)), []float64{0.3, 0.4}))
	op.Velocity[0] = 0.2 // it changes neither the eigenvalues nor the modes
	_, err := pestr.LoadModel(bg, bytes.NewReader(modelBytes(t, m)), op)
	assert.ErrorIs(t, err, pestr.ErrOperator)
}

func rodAccumulator(t *testing.T, upTo int) []byte {
	a := must(pestr.Regressor{Operator: laplacian(0.01, unit)}.NewAccumulator(bg, 10))
	if upTo > 0 {
		require.NoError(t, a.Add(bg, frames(rodData(), 0, upTo)))
	}
	return saved(t, func(b *bytes.Buffer) error { return a.Save(b) })
}

func resumes(t *testing.T, file []byte, from int) {
	a, err := pestr.LoadAccumulator(bg, bytes.NewReader(file), laplacian(0.01, unit))
	require.NoError(t, err)
	require.NoError(t, a.Add(bg, frames(rodData(), from, 12)))
	want := fit(t, pestr.Regressor{Operator: laplacian(0.01, unit), Select: pestr.BIC{MaxK: 10}}, rodData())

	// Only a fit that has the readings can see that their residuals are correlated.
	require.Equal(t, []pestr.WarningKind{pestr.WarnCorrelated}, kinds(want.Warnings()))
	expected := portrait(want, []float64{0.3})
	expected[warningsInPortrait]--
	assert.InDeltaSlice(t, expected, portrait(must(a.Fit(bg, nil)), []float64{0.3}), 1e-8)
}

func TestAccumulatorsResume(t *testing.T) {
	resumes(t, rodAccumulator(t, 0), 0)
	resumes(t, rodAccumulator(t, 5), 5)
}

func TestWrongOperatorsAndDamagedFiles(t *testing.T) {
	cases, rod := savedCases(t), laplacian(0.01, unit)
	model := modelBytes(t, cases["bic"].make())
	accumulator := rodAccumulator(t, 5)
	for _, op := range []pestr.Operator{nil, laplacian(0.0100001, unit),
		laplacian(0.01, cold), laplacian(0.01, unit, unit),
		laplacian(0.01, operators.Axis{Min: 0.001, Max: 1.001}), heatedRod, growingRod, pestr.Equation{Operator: rod,
			Rate: math.Exp}} {
		_, err := pestr.LoadModel(bg, bytes.NewReader(model), op)
		assert.ErrorIs(t, err, pestr.ErrOperator)
		_, err = pestr.LoadAccumulator(bg, bytes.NewReader(accumulator), op)
		assert.ErrorIs(t, err, pestr.ErrOperator)
	}
	_, err := pestr.LoadModel(bg, bytes.NewReader(modelBytes(t, cases["family"].make())), rod)
	assert.ErrorContains(t, err, "use LoadCalibratedModel")
	_, err = pestr.LoadModel(bg, bytes.NewReader(accumulator), rod)
	assert.ErrorContains(t, err, "use LoadAccumulator")
	_, err = pestr.LoadAccumulator(bg, bytes.NewReader(model), rod)
	assert.ErrorContains(t, err, "use LoadModel")
	for i := range model {
		_, err := pestr.LoadModel(bg, bytes.NewReader(model[:i]), rod)
		require.ErrorContains(t, err, "truncated")
		model[i] ^= 0x10
		_, err = pestr.LoadModel(bg, bytes.NewReader(model), rod)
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
			require.NoError(t, os.WriteFile(filepath.Join(dir, name+".pestr"), modelBytes(t, m), 0o666))
			require.NoError(t, os.WriteFile(filepath.Join(dir, name+".json"), must(json.Marshal(portrait(m, x))), 0o666))
		}
	}
	dirs := must(filepath.Glob("internal/fit/store/testdata/v*"))
	require.NotEmpty(t, dirs)
	for _, dir := range dirs {
		resumes(t, must(os.ReadFile(filepath.Join(dir, "accumulator.pestr"))), 5)
		portraits := must(filepath.Glob(filepath.Join(dir, "*.json")))
		require.GreaterOrEqual(t, len(portraits), 6)
		for _, file := range portraits {
			name := strings.TrimSuffix(filepath.Base(file), ".json")
			m, err := savedCases(t)[name].load(must(os.ReadFile(filepath.Join(dir, name+".pestr"))))
			require.NoError(t, err, "%s in %s", name, dir)
			var want []float64
			require.NoError(t, json.Unmarshal(must(os.ReadFile(file)), &want))
			assert.InDeltaSlice(t, want, portrait(m, x), 1e-6, "%s in %s", name, dir)
		}
	}
}
