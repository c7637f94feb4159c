package studies_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestStudyRobustLosesLittle(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	at := Logged(20, 40)
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		for _, size := range []float64{5, 1e3} {
			var gaussian, clean, spoilt float64
			for seed := range uint64(replications) {
				rng := testkit.Rand(seed)
				g := Observe(at, WarmRod, 0.1, rng)
				junk, _ := Spoil(g, 0.05, size, rng)
				gaussian += SquaredError(Fit(t, RodRegressor(nil, selector), g), at, WarmRod)
				clean += SquaredError(Fit(t, RodRegressor(pestr.Robust{}, selector), g), at, WarmRod)
				spoilt += SquaredError(Fit(t, RodRegressor(pestr.Robust{}, selector), junk), at, WarmRod)
			}
			t.Logf("%T, junk up to %g: squared error over that of a clean Gaussian fit: %.3f clean, %.3f with junk",
				selector, size, clean/gaussian, spoilt/gaussian)
			assert.Less(t, clean/gaussian, 1.1)
			assert.Less(t, spoilt/gaussian, 1.3)
		}
	}
}

func TestStudyPoissonIntervalsCover(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	const meanField = 2
	points := [][]float64{{0.1}, {0.3}, {0.4}, {0.6}, {0.9}}
	for _, meanCount := range []float64{0.5, 5} {
		exposure := meanCount / meanField
		truth := func(x []float64, t float64) float64 { return exposure * WarmRod(x, t) }
		var fields, scales float64
		for seed := range uint64(replications) {
			g := Count(Logged(50, 40), truth, 1, testkit.Rand(seed))
			m := Fit(t, RodRegressor(pestr.Poisson{}, pestr.Shrink{}), g)
			fields += (covered(m, truth, points, 0.1) + covered(m, truth, points, 1)) / 2 / replications
			c, err := RodRegressor(pestr.Poisson{}, nil).CalibrateScale(Ctx, g)
			require.NotNil(t, c, err)
			scales += coversOne(c) / replications
		}
		t.Logf("mean count %g: coverage of the field %.3f, and of D %.3f", meanCount, fields, scales)
		assert.InDelta(t, 0.945, fields, 0.045)
		assert.InDelta(t, 0.945, scales, 0.045)
	}
}

func TestStudyCorrectModelsSeldomWarn(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	plume := Blob(RodD, 0.12, 0.35, 0.6)
	rod := func(seed uint64) pestr.Data {
		return Observe(Logged(20, 10), WarmRod, 0.1, testkit.Rand(seed))
	}
	plate := pestr.Regressor{Operator: Laplacian(RodD, Unit, Unit)}
	for name, c := range map[string]struct {
		pestr.Regressor
		data func(seed uint64) pestr.Data
	}{
		"rod":     {RodRegressor(nil, nil), rod},
		"Shrink":  {RodRegressor(nil, pestr.Shrink{}), rod},
		"Robust":  {RodRegressor(pestr.Robust{}, nil), rod},
		"offsets": {pestr.Regressor{Operator: Laplacian(RodD, Unit), Offsets: true}, rod},
		"offsets and a static field": {pestr.Regressor{Operator: Laplacian(RodD, Unit), Offsets: true, Static: true},
			func(seed uint64) pestr.Data {
				lit := func(x []float64, t float64) float64 { return WarmRod(x, t) + 0.5*math.Cos(2*math.Pi*x[0]) }
				return Disturbance{Offset: 5}.Of(Logged(30, 20), lit, 0.01, testkit.Rand(seed))
			}},
		"Correlated": {pestr.Regressor{Operator: Laplacian(RodD, Unit), Correlated: true}, rod},
		"counts": {RodRegressor(pestr.Poisson{}, nil),
			func(seed uint64) pestr.Data { return Count(Logged(20, 20), WarmRod, 5, testkit.Rand(seed)) }},
		"sensors": {plate, func(seed uint64) pestr.Data { return Sensors(seed, 60, Span(10, 0, 2), plume, 0.05) }},
		"images":  {plate, func(seed uint64) pestr.Data { return Observe(Square(24, 8), plume, 0.05, testkit.Rand(seed)) }},
	} {
		var fits, calibrations []pestr.WarningKind
		for seed := range uint64(replications) {
			first := func(m *pestr.Model) []pestr.WarningKind { return Kinds(m.Warnings()[:min(len(m.Warnings()), 1)]) }
			fits = append(fits, first(Fit(t, c.Regressor, c.data(seed)))...)
			calibrations = append(calibrations, first(Must(c.CalibrateScale(Ctx, c.data(seed))).Model)...)
		}
		t.Logf("%s: fits warn of %q, and calibrations of %q", name, fits, calibrations)
		assert.LessOrEqual(t, max(len(fits), len(calibrations)), replications/20, name)
	}
}
