package studies_test

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"math"
	"os"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// lake returns the shore of Lake Victoria with its islands, and its temperatures.
func lake(t *testing.T) (operators.Region, pestr.Series) {
	loops := map[int][][2]float64{}
	for _, r := range table(t, 0, "lake_victoria", "outline.csv") {
		loop := int(number(r[0]))
		loops[loop] = append(loops[loop], [2]float64{number(r[1]), number(r[2])})
	}
	shore := operators.Perforated{Outer: operators.Polygon{Vertices: loops[0]}}
	for loop := 1; loop < len(loops); loop++ {
		shore.Holes = append(shore.Holes, operators.Polygon{Vertices: loops[loop]})
	}
	var sites, times, u []float64
	for _, r := range table(t, 0, "lake_victoria", "sites.csv") {
		sites = append(sites, number(r[0]), number(r[1]))
	}
	zipped := Must(os.ReadFile(testkit.Data(t, "lake_victoria", "temperature.csv.gz")))
	for _, r := range Must(csv.NewReader(Must(gzip.NewReader(bytes.NewReader(zipped)))).ReadAll()) {
		times = append(times, number(r[0]))
		for _, cell := range r[1:] {
			u = append(u, number(cell))
		}
	}
	n := len(sites) / 2
	return shore, pestr.Series{Sites: mat.NewDense(n, 2, sites), T: times, U: mat.NewDense(len(times), n, u)}
}

// underClouds hides, in each even month, what the clouds of a much later one hide, unless that
// leaves under 15% of the sites. It returns the readings that are left, and those hidden.
func underClouds(all pestr.Series) (pestr.Series, pestr.Points) {
	months, sites := all.U.Dims()
	left := mat.DenseCopyOf(all.U)
	var hidden pestr.Points
	var places []float64
	for month := 0; month < months; month += 2 {
		read := indices.Where(sites, func(j int) bool { return !math.IsNaN(all.U.At(month, j)) })
		covered := slices.DeleteFunc(slices.Clone(read), func(j int) bool {
			return !math.IsNaN(all.U.At((month+101)%months, j))
		})
		if float64(len(read)-len(covered)) < 0.15*float64(sites) {
			continue
		}
		for _, j := range covered {
			places = append(places, mat.Row(nil, j, all.Sites)...)
			hidden.T, hidden.U = append(hidden.T, all.T[month]), append(hidden.U, all.U.At(month, j))
			left.Set(month, j, math.NaN())
		}
	}
	hidden.X = mat.NewDense(len(hidden.T), 2, places)
	return pestr.Series{Sites: all.Sites, T: all.T, U: left}, hidden
}

// validate returns the root mean square error of a model on other readings, and how many of
// them its 95% prediction intervals cover.
func validate(t *testing.T, m *pestr.Model, data pestr.Points) (rmse, covered float64) {
	lo, hi, err := m.PredictionIntervalAll(Ctx, data, 0.95)
	require.NoError(t, err)
	for i, u := range data.U {
		rmse += math.Pow((lo[i]+hi[i])/2-u, 2)
		if lo[i] <= u && u <= hi[i] {
			covered++
		}
	}
	n := float64(len(data.U))
	t.Logf("RMSE %.4f, and %.1f%% covered, of %g readings", math.Sqrt(rmse/n), 100*covered/n, n)
	return math.Sqrt(rmse / n), covered / n
}

func TestRealLakeUnderClouds(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(100)) // the default, so that the peak memory is a user's
	shore, all := lake(t)
	data, hidden := underClouds(all)
	require.Len(t, hidden.U, 36773)
	water := func(theta []float64) pestr.Operator { // in degrees and days
		return operators.FEM{Region: shore, Diffusivity: theta[0], Decay: func(_, _ float64) float64 { return theta[1] }}
	}
	c, err := pestr.Regressor{Static: true, Discrepancy: true}.Calibrate(Ctx, data, water,
		pestr.Parameter{Name: "D", Start: 1e-3, Min: 1e-6, Max: 1},
		pestr.Parameter{Name: "decay", Start: 0.01, Min: 1e-4, Max: 1})
	require.NoError(t, err)
	t.Log(c.Model.Summary())
	rmse, covered := validate(t, c.Model, hidden)
	assert.LessOrEqual(t, rmse, 0.335)
	assert.InDelta(t, 0.945, covered, 0.025)
}

func TestRealRadarForecast(t *testing.T) {
	const columns, rows, cell = 28, 40, 2.5 // km
	g := pestr.Grid{Axes: [][]float64{Centres(columns, columns*cell), Centres(rows, rows*cell)}, T: Span(12, 0, 110)}
	g.U = make([]float64, 12*columns*rows)
	for _, r := range table(t, 1, "radar_sydney", "reflectivity.csv") {
		x, y, frame := int(number(r[0])/cell), int(number(r[1])/cell), int(number(r[2])/10)
		g.U[(frame*columns+x)*rows+y] = number(r[3])
	}
	axes := []operators.Axis{Ring, Ring}
	axes[0].Max, axes[1].Max = columns*cell, rows*cell
	rain := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: axes, Diffusivity: theta[0], Velocity: theta[1:]}
	}
	c, err := pestr.Regressor{Discrepancy: true}.Calibrate(Ctx, Frames(g, 0, 10), rain,
		pestr.Parameter{Name: "D", Start: 1, Min: 1e-3, Max: 100},
		pestr.Parameter{Name: "east", Min: -2, Max: 2},
		pestr.Parameter{Name: "north", Min: -2, Max: 2})
	require.NoError(t, err)
	t.Log(c.Model.Summary())
	assert.InEpsilonSlice(t, []float64{0.166, 0.527}, c.Theta[1:], 0.15)
	for i, most := range []float64{5, 6.5} {
		rmse, covered := validate(t, c.Model, AsPoints(Frames(g, 10+i, 11+i)))
		assert.LessOrEqual(t, rmse, most)
		assert.InDelta(t, 0.94, covered, 0.04)
	}
}
