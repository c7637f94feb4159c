package studies_test

import (
	"bytes"
	"encoding/csv"
	"errors"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/tiff"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// The reference values of these tests were computed independently of the library.

func TestRealLeedsRecording(t *testing.T) {
	const pixel = 0.3185
	g := pestr.Grid{Axes: [][]float64{Centres(512, 512*pixel), Centres(672, 672*pixel)},
		T: []float64{0, 10, 20, 30, 40, 50, 80, 110, 140, 170, 200, 230, 260, 290, 350}}
	for name := range strings.FieldsSeq("10s 20s 30s 40s 50s 1m 1m30s 2m 2m30s 3m 3m30s 4m 4m30s 5m 6m") {
		b := Must(os.ReadFile(testkit.Data(t, "frap_leeds", name+".tif")))
		g.U = append(g.U, Must(Must(tiff.Options{}.Open(bytes.NewReader(b), int64(len(b)))).Pages[0].Read(0))...)
	}
	r := pestr.Regressor{Operator: Laplacian(1.78, operators.Axis{Max: 512 * pixel}, operators.Axis{Max: 672 * pixel}),
		Select: pestr.Fixed(400)}
	assert.InEpsilon(t, 7.577174608e9, Fit(t, r, g).RSS(), 1e-9)
	for _, r.Select = range []pestr.Selector{pestr.Fixed(400), nil} {
		for static, want := range map[bool]float64{false: 1.657, true: 1.820} {
			r.Static = static
			c := Must(r.CalibrateScale(Ctx, g))
			t.Logf("selector %v, static %t: D = %.4f, K = %d", r.Select, static, 1.78*c.Theta[0], c.Model.K())
			assert.InEpsilon(t, want, 1.78*c.Theta[0], 0.005)
		}
	}
}

// table reads a CSV file of real data, less its first lines.
func table(t *testing.T, skip int, path ...string) [][]string {
	lines := bytes.SplitN(Must(os.ReadFile(testkit.Data(t, path...))), []byte("\n"), skip+1)
	return Must(csv.NewReader(bytes.NewReader(lines[skip])).ReadAll())
}

func number(cell string) float64 {
	if v, err := strconv.ParseFloat(cell, 64); err == nil {
		return v
	}
	return NaN
}

// A profile is sensors at some depths, of which the outermost are boundary data.
type profile struct {
	depths, times, u []float64
}

// readProfile takes from each record a time, and a reading for each depth from column first on.
func readProfile(records [][]string, layout string, clock, first int, depths ...float64) profile {
	p := profile{depths: depths}
	for _, record := range records {
		p.times = append(p.times, float64(Must(time.Parse(layout, record[clock])).Unix()))
		for _, cell := range record[first:][:len(depths)] {
			p.u = append(p.u, number(cell))
		}
	}
	return p
}

func (p profile) calibrate(r pestr.Regressor) (*pestr.Calibration, error) {
	last := len(p.depths) - 1
	u := mat.NewDense(len(p.times), last+1, p.u)
	data := pestr.Series{Sites: mat.NewDense(last-1, 1, p.depths[1:last]), T: p.times,
		U: u.Slice(0, len(p.times), 1, last)}
	ends := []pestr.Source{
		{On: pestr.Lower(0), T: p.times, V: mat.Col(nil, 0, u)},
		{On: pestr.Upper(0), T: p.times, V: mat.Col(nil, last, u)},
	}
	axis := operators.Axis{Min: p.depths[0], Max: p.depths[last], Lower: operators.Dirichlet(),
		Upper: operators.Dirichlet()}
	family := func(theta []float64) pestr.Operator {
		return pestr.Equation{Sources: ends, Operator: Laplacian(theta[0], axis)}
	}
	r.Origin = p.times[0]
	return r.Calibrate(Ctx, data, family, pestr.Parameter{Name: "D", Start: 1e-5, Min: 1e-9, Max: 1e-4})
}

func fargo(records [][]string) profile {
	return readProfile(records, "1/2/06 15:04", 1, 6, 0.4, 0.5, 0.6, 0.8, 1, 1.25, 1.5, 1.75, 2, 2.25)
}

func fargoRecords(t *testing.T) [][]string {
	return table(t, 1, "soil_fargo", "fargo_hourly_deep_soil_temperature.csv")
}

func TestRealSoilAtFargo(t *testing.T) {
	c := Must(fargo(fargoRecords(t)).calibrate(pestr.Regressor{Select: pestr.Fixed(4)}))
	rms := math.Sqrt(c.Model.RSS() / c.Model.N())
	t.Logf("D = %.4g m²/s, root mean square residual %.4f °C", c.Theta[0], rms)
	assert.InEpsilon(t, 3.05e-7, c.Theta[0], 0.03)
	assert.LessOrEqual(t, rms, 0.29)
}

func TestRealYearsAtFargoDifferByTheirErrors(t *testing.T) {
	records := fargoRecords(t)
	var estimates, errs []float64
	for year := range slices.Chunk(records, (len(records)+3)/4) {
		var sixHourly [][]string
		for hours := range slices.Chunk(year, 6) {
			if !math.IsNaN(number(hours[0][6]) + number(hours[0][15])) {
				sixHourly = append(sixHourly, hours[0])
			}
		}
		c := Must(fargo(sixHourly).calibrate(pestr.Regressor{}))
		t.Logf("D = %.3g ± %.2g m²/s, or ± %.2g for independent noise", c.Theta[0], c.StdErr[0], c.NoiseStdErr[0])
		estimates, errs = append(estimates, c.Theta[0]), append(errs, c.StdErr[0])
	}
	spread := stat.StdDev(estimates, nil)
	t.Logf("the years differ by %.2g", spread)
	assert.Less(t, slices.Max(errs), 3*spread)
	assert.Greater(t, slices.Min(errs), spread/3)
}

func TestRealStreambeds(t *testing.T) {
	const layout, inAir = "01/02/06 03:04:05 PM", 6 // rows at each end, from before and after the shaft was in place
	trim := func(records [][]string) [][]string { return records[inAir : len(records)-inAir] }
	for want, p := range map[float64]profile{
		8.2e-7: readProfile(trim(table(t, 2, "streambed", "point034_T_measures.csv")), layout, 1, 2, 0.1, 0.2, 0.3, 0.4),
		4.7e-7: readProfile(trim(table(t, 1, "streambed", "point035_T_measures.csv")), layout, 0, 1, 0.1, 0.25, 0.4, 0.55),
	} {
		c := Must(p.calibrate(pestr.Regressor{Offsets: true}))
		t.Logf("D = %.3g ± %.2g m²/s", c.Theta[0], c.StdErr[0])
		assert.InEpsilon(t, want, c.Theta[0], 0.1)

		c, err := p.calibrate(pestr.Regressor{})
		assert.True(t, errors.Is(err, pestr.ErrUnidentified) || math.Abs(c.Theta[0]/want-1) < 0.1)
	}
}

func TestRealDiffusionCouple(t *testing.T) {
	var g pestr.Grid
	var x []float64
	for _, record := range table(t, 1, "couple_tizr", "profile.csv") {
		x, g.T, g.U = append(x, 1e-6*number(record[0])), []float64{number(record[1])}, append(g.U, number(record[2]))
	}
	g.Axes = [][]float64{x}
	length := slices.Max(x)
	family := func(theta []float64) pestr.Operator {
		bar := operators.Axis{Min: -length, Max: 2 * length}
		return pestr.Equation{Operator: Laplacian(theta[0], bar), Initial: Step(theta[1], 0, 1)}
	}
	c := Must(pestr.Regressor{}.Calibrate(Ctx, g, family,
		pestr.Parameter{Name: "D", Start: 1e-11, Min: 1e-15, Max: 1e-10},
		pestr.Parameter{Name: "weld", Start: length / 3, Max: length}))
	t.Logf("D = %.4g ± %.2g m²/s, with the weld at %.4g m", c.Theta[0], c.StdErr[0], c.Theta[1])
	assert.InEpsilon(t, 3.26e-13, c.Theta[0], 0.05)
}

// calibrateColumn fits v and D to a curve at one depth, from a column that is clean at first.
// Its inlet has a concentration of 1 for some time. The column goes on past the depth.
func calibrateColumn(records [][]string, sensor int, depth, pulse float64, effluent bool) *pestr.Calibration {
	data := pestr.Grid{Axes: [][]float64{{depth}}}
	for _, record := range records {
		data.T, data.U = append(data.T, number(record[0])), append(data.U, number(record[sensor]))
	}
	family := func(theta []float64) pestr.Operator {
		v, d := theta[0], theta[1]
		axis := operators.Axis{Max: 1.6 * depth, Lower: operators.NoFlux()}
		var op pestr.Operator = operators.AdvectionDiffusion{Axes: []operators.Axis{axis}, Diffusivity: d,
			Velocity: theta[:1]}
		if effluent {
			op = operators.FluxConcentration{Operator: op}
		}
		inlet := pestr.Source{On: pestr.Lower(0), T: []float64{0, pulse, pulse, 2 * pulse, 1e3},
			V: []float64{v / d, v / d, 0, 0, 0}}
		return pestr.Equation{Operator: op, Initial: Step(0, 0, 0), Sources: []pestr.Source{inlet}}
	}
	return Must(pestr.Regressor{}.Calibrate(Ctx, data, family,
		pestr.Parameter{Name: "v", Start: 1.5, Min: 0.1, Max: 10},
		pestr.Parameter{Name: "D", Start: 0.5, Min: 0.01, Max: 10}))
}

func TestRealTracerColumns(t *testing.T) {
	check := func(c *pestr.Calibration, v, d float64) {
		t.Logf("v = %.4g ± %.1g, D = %.4g ± %.1g", c.Theta[0], c.StdErr[0], c.Theta[1], c.StdErr[1])
		assert.InEpsilon(t, v, c.Theta[0], 0.01)
		assert.InEpsilon(t, d, c.Theta[1], 0.05)
	}
	sand := table(t, 1, "tracer_columns", "sand3A.csv")
	check(calibrateColumn(sand, 1, 11, 100, false), 2.452, 0.154)
	check(calibrateColumn(sand, 2, 17, 100, false), 2.513, 0.126)
	check(calibrateColumn(sand, 3, 23, 100, false), 2.506, 0.110)
	check(calibrateColumn(table(t, 1, "tracer_columns", "tritium.csv"), 1, 1, 3.102, true), 1.009, 0.0434)
}

// The wall is a uniform slab of unit thickness, so its conductivity is 1/R. Both fluxes count outward.
func TestRealLondonWall(t *testing.T) {
	const step = 300 // s
	fluxes := pestr.Grid{Axes: [][]float64{{0, 1}, {1}}}
	var inside, outside []float64
	for i, record := range table(t, 3, "wall_london", "wall.csv") {
		fluxes.T, fluxes.U = append(fluxes.T, step*float64(i)), append(fluxes.U, number(record[1]), number(record[2]))
		inside, outside = append(inside, number(record[3])), append(outside, number(record[4]))
	}
	wall := func(theta []float64) pestr.Operator {
		slab := operators.SturmLiouville{Axis: Cold, Diffusivity: Constant(1 / theta[0]), Capacity: Constant(theta[1])}
		return pestr.Equation{Operator: operators.WithFlux{Operator: slab}, Sources: []pestr.Source{
			{On: pestr.Lower(0), T: fluxes.T, V: inside}, {On: pestr.Upper(0), T: fluxes.T, V: outside}}}
	}
	for _, selector := range []pestr.Selector{nil, pestr.Fixed(3)} {
		c := Must(pestr.Regressor{Select: selector}.Calibrate(Ctx, fluxes, wall,
			pestr.Parameter{Name: "R", Start: 1, Min: 0.05, Max: 10}, pestr.Parameter{Name: "C", Start: 1e5, Min: 1e4, Max: 1e7}))
		t.Logf("selector %v: R = %.3f ± %.3f, C = %.3g ± %.2g", selector, c.Theta[0], c.StdErr[0], c.Theta[1], c.StdErr[1])
		assert.InEpsilon(t, 0.43, c.Theta[0], 0.05)
		assert.InEpsilon(t, 3.2e5, c.Theta[1], 0.15)
	}
}
