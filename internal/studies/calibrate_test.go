package studies_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestStudyCalibratedIntervalsCover(t *testing.T) {
	testkit.Study(t)
	plume := Blob(0.02, 0.09, 0.35, 0.6)
	for name, c := range map[string]struct {
		op   pestr.Operator
		data func(seed uint64) pestr.Data
	}{
		"images": {SmallStack.Operator(), func(seed uint64) pestr.Data { return SmallStack.Sample(testkit.Rand(seed)) }},
		"sensors": {Laplacian(0.02, Unit, Unit),
			func(seed uint64) pestr.Data { return Sensors(seed, 250, Span(10, 0, 2), plume, 0.05) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var scales []float64
			hits := 0.0
			for seed := range uint64(replications) {
				cal, err := pestr.Regressor{Operator: c.op}.CalibrateScale(Ctx, c.data(seed))
				require.NoError(t, err)
				scales = append(scales, cal.Theta[0])
				if math.Abs(cal.Theta[0]-1) <= 1.96*cal.StdErr[0] {
					hits++
				}
			}
			t.Logf("%s: mean %.4f, SD %.4f, coverage %.3f", name, stat.Mean(scales, nil),
				stat.StdDev(scales, nil), hits/replications)
			assert.InDelta(t, 0.945, hits/replications, 0.045)
			assert.InDelta(t, 1, stat.Mean(scales, nil), 0.01)
		})
	}
}

func TestStudyCalibrateFindsThreeParameters(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	const runs = 4 * replications // which measure a mean to 0.035
	z := mat.NewDense(runs, len(RiverParameters), nil)
	for seed := range runs {
		z.SetRow(seed, CalibrateRiver(t, uint64(seed)))
	}
	for j, p := range RiverParameters {
		mean, sd := stat.MeanStdDev(mat.Col(nil, j, z), nil)
		t.Logf("%s: the error in standard errors has mean %.2f and SD %.2f", p.Name, mean, sd)
		assert.InDelta(t, 0, mean, 0.3)
		assert.InDelta(t, 1, sd, 0.2)
	}
}

func TestStudyLackOfFitWarning(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	for _, off := range []float64{0.5, 1, 2} {
		op, fired := SmallStack.Operator(), 0.0
		op.Diffusivity *= off
		for seed := range uint64(replications) {
			g := SmallStack.Sample(testkit.Rand(seed))
			fired += float64(len(Must(Fit(t, pestr.Regressor{Operator: op}, g).Diagnose(Ctx, g)).Warnings)) / replications
		}
		t.Logf("with D × %g the warning fires in %.1f%% of runs", off, 100*fired)
		assert.InDelta(t, map[bool]float64{true: 0, false: 1}[off == 1], fired, 0.1)
	}
}

func TestMain(m *testing.M) { testkit.Main(m) }
