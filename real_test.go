package pestr_test

import (
	"bytes"
	"encoding/csv"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/tiff"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// The reference values of these tests were computed independently of the library.

func TestRealLeedsRecording(t *testing.T) {
	const pixel = 0.3185
	g := pestr.Grid{Axes: [][]float64{centres(512, 512*pixel), centres(672, 672*pixel)},
		T: []float64{0, 10, 20, 30, 40, 50, 80, 110, 140, 170, 200, 230, 260, 290, 350}}
	for name := range strings.FieldsSeq("10s 20s 30s 40s 50s 1m 1m30s 2m 2m30s 3m 3m30s 4m 4m30s 5m 6m") {
		b := must(os.ReadFile(testkit.Data(t, "frap_leeds", name+".tif")))
		g.U = append(g.U, must(must(tiff.Open(bytes.NewReader(b), int64(len(b)), name)).Pages[0].Read(0))...)
	}
	r := pestr.Regressor{Operator: laplacian(1.78, operators.Axis{Max: 512 * pixel}, operators.Axis{Max: 672 * pixel}),
		Select: pestr.Fixed(400)}
	assert.InEpsilon(t, 7.577174608e9, fit(t, r, g).RSS(), 1e-9)
	for _, r.Select = range []pestr.Selector{pestr.Fixed(400), nil} {
		for static, want := range map[bool]float64{false: 1.657, true: 1.820} {
			r.Static = static
			c := must(r.CalibrateScale(bg, g))
			t.Logf("selector %v, static %t: D = %.4f, K = %d", r.Select, static, 1.78*c.Theta[0], c.Model.K())
			assert.InEpsilon(t, want, 1.78*c.Theta[0], 0.005)
		}
	}
}

func TestRealSoilAtFargo(t *testing.T) {
	records := must(csv.NewReader(bytes.NewReader(must(os.ReadFile(testkit.Data(t,
		"soil_fargo", "fargo_hourly_deep_soil_temperature.csv"))))).ReadAll())[1:]
	data := pestr.Series{Sites: mat.NewDense(8, 1, []float64{0.5, 0.6, 0.8, 1, 1.25, 1.5, 1.75, 2})}
	u := mat.NewDense(len(records), 10, nil)
	for i, record := range records {
		data.T = append(data.T, float64(must(time.Parse("1/2/06 15:04", record[1])).Unix()))
		for j, cell := range record[6:] {
			v, err := strconv.ParseFloat(cell, 64)
			if err != nil {
				v = nan
			}
			u.Set(i, j, v)
		}
	}
	data.U = u.Slice(0, len(records), 1, 9)
	ends := []pestr.Source{{On: pestr.Lower(0), T: data.T, V: mat.Col(nil, 0, u)},
		{On: pestr.Upper(0), T: data.T, V: mat.Col(nil, 9, u)}}
	c := must(pestr.Regressor{Origin: data.T[0], Select: pestr.Fixed(4)}.Calibrate(bg,
		data, func(theta []float64) pestr.Operator {
			return pestr.Equation{Sources: ends, Operator: laplacian(theta[0],
				operators.Axis{Min: 0.4, Max: 2.25, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()})}
		}, pestr.Parameter{Name: "D", Start: 1e-5, Min: 1e-9, Max: 1e-4}))
	rms := math.Sqrt(c.Model.RSS() / c.Model.N())
	t.Logf("D = %.4g m²/s, root mean square residual %.4f °C", c.Theta[0], rms)
	assert.InEpsilon(t, 3.05e-7, c.Theta[0], 0.03)
	assert.LessOrEqual(t, rms, 0.29)
}
