package studies_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// coversOne returns 1 if the 95% interval of a scale holds the true one, and otherwise 0.
func coversOne(c *pestr.Calibration) float64 {
	if math.Abs(c.Theta[0]-1) <= 1.96*c.StdErr[0] {
		return 1
	}
	return 0
}

func TestStudyErrorsOfDCoverUnderRealNoise(t *testing.T) {
	testkit.Study(t)
	days := pestr.Grid{Axes: [][]float64{{0.2, 0.4, 0.6, 0.8}}, T: Span(480, 0, 10)}
	for name, c := range map[string]struct {
		Disturbance
		op    pestr.Operator
		at    pestr.Grid
		truth Field
		least float64
	}{
		"independent":        {Disturbance{}, Laplacian(RodD, Unit), Logged(20, 40), WarmRod, 0.88},
		"AR(1) of 0.8":       {Disturbance{Correlation: 0.8}, Laplacian(RodD, Unit), Logged(20, 40), WarmRod, 0.88},
		"offsets":            {Disturbance{Offset: 1}, Laplacian(RodD, Unit), Logged(20, 40), WarmRod, 0.88},
		"four sensors":       {Disturbance{Correlation: 0.9}, Laplacian(RodD, Unit), Logged(4, 400), coarseRod, 0.85},
		"four driven by day": {Disturbance{Correlation: 0.9}, Soil(days.T, 0), days, Tide, 0.85},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var coverage, widening float64
			for seed := range uint64(replications) {
				cal, err := pestr.Regressor{Operator: c.op}.CalibrateScale(Ctx, c.Of(c.at, c.truth, 0.05, testkit.Rand(seed)))
				if assert.NoError(t, err) {
					coverage += coversOne(cal) / replications
					widening += cal.StdErr[0] / cal.NoiseStdErr[0] / replications
				}
			}
			t.Logf("%s: coverage %.3f, with errors %.2f times those for independent noise", name, coverage, widening)
			assert.True(t, c.least <= coverage && coverage <= 0.99)
			assert.True(t, c.Disturbance != Disturbance{} || widening <= 1.15)
		})
	}
}

// coarseRod has few enough modes for four sensors.
func coarseRod(x []float64, t float64) (u float64) {
	for k, alpha := range []float64{1, 2, -1} {
		w := float64(k) * math.Pi
		u += alpha * math.Cos(w*x[0]) * math.Exp(-RodD*w*w*t)
	}
	return u
}

func TestStudyOneOrTwoInnerSensorsGiveNoArtefact(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	for _, inner := range [][]float64{{0.15}, {0.1, 0.18}} {
		axis := operators.Axis{Min: 0.04, Max: 0.26, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
		times, coverage, refused, worst := Span(95, 0.2, 4), 0.0, 0, 0.0
		for seed := range uint64(replications) {
			read := func(x ...float64) pestr.Grid {
				return Observe(pestr.Grid{Axes: [][]float64{x}, T: times}, Bath, 0.008, testkit.Rand(seed+uint64(1e6*x[0])))
			}
			eq := pestr.Equation{Operator: Laplacian(0.01, axis), Sources: []pestr.Source{
				{On: pestr.Lower(0), T: times, V: read(axis.Min).U}, {On: pestr.Upper(0), T: times, V: read(axis.Max).U}}}
			c, err := pestr.Regressor{Operator: eq, Origin: times[0]}.CalibrateScale(Ctx, read(inner...))
			if err != nil {
				refused++
				continue
			}
			coverage += coversOne(c) / replications
			if !slices.Contains(Kinds(c.Model.Warnings()), pestr.WarnParameter) {
				worst = max(worst, math.Abs(math.Log(c.Theta[0])))
			}
		}
		t.Logf("sensors at %v: %d refused, coverage %.3f, off by a factor of at most %.2f",
			inner, refused, coverage, math.Exp(worst))
		assert.Less(t, math.Exp(worst), 1.5)
		assert.LessOrEqual(t, refused, replications/20)
	}
}

func TestStudyAStaticFieldOnAShortRecordGivesNoArtefact(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	mobile, lamp := Blob(RodD, 0.1, 0.45, 0.55), Blob(0, 0.15, 0.6, 0.4)
	truth := func(x []float64, t float64) float64 { return mobile(x, t) + lamp(x, 0) }
	for _, duration := range []float64{0.01, 0.03, 0.1, 0.3} {
		at, unwarned, wrong := Square(24, 10), 0, 0
		at.T = Span(10, 0, duration)
		for seed := range uint64(replications) {
			r := pestr.Regressor{Operator: Laplacian(RodD, Unit, Unit), Static: true}
			c, err := r.CalibrateScale(Ctx, Observe(at, truth, 0.05, testkit.Rand(seed)))
			if err == nil && c.Model.Warnings() == nil {
				unwarned++
				if math.Abs(c.Theta[0]-1) > 3*c.StdErr[0] {
					wrong++
					t.Log(duration, seed, c.Theta, c.StdErr, c.Model.K())
				}
			}
		}
		t.Logf("a record of %g: %d unwarned estimates, of which %d are over three standard errors off",
			duration, unwarned, wrong)
		assert.LessOrEqual(t, wrong, replications/40)
	}
}
