package studies_test

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"math"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// The roles of a reading in the split of a network.
const (
	fittedReading = iota
	hiddenSite
	hiddenBlock
	forecast
	roles
)

// A network is a real record of stations.
type network struct {
	sites         *mat.Dense
	times         []float64
	values, roles mat.Matrix // times×sites
	counts        bool       // which are fitted by their roots
}

func matrixOf(rows [][]string, columns int) *mat.Dense {
	m := mat.NewDense(len(rows), columns, nil)
	m.Apply(func(i, j int, _ float64) float64 { return number(rows[i][j]) }, m)
	return m
}

func readNetwork(t *testing.T, name string) network {
	unzip := func(file string) *mat.Dense {
		zipped := Must(os.ReadFile(testkit.Data(t, "fields", name, file)))
		rows := Must(csv.NewReader(Must(gzip.NewReader(bytes.NewReader(zipped)))).ReadAll())
		return matrixOf(rows[1:], len(rows[0]))
	}
	values := unzip("values.csv.gz")
	frames, columns := values.Dims()
	return network{sites: matrixOf(table(t, 1, "fields", name, "sites.csv"), 2), times: mat.Col(nil, 0, values),
		values: values.Slice(0, frames, 1, columns), roles: unzip("split.csv.gz"), counts: name == "wren"}
}

// seen returns some frames without their hidden readings.
func (n network) seen(from, to int) pestr.Series {
	u := mat.NewDense(to-from, n.sites.RawMatrix().Rows, nil)
	u.Apply(func(i, j int, _ float64) float64 {
		if role := n.roles.At(from+i, j); role == hiddenSite || role == hiddenBlock {
			return NaN
		} else if n.counts {
			return math.Sqrt(n.values.At(from+i, j))
		}
		return n.values.At(from+i, j)
	}, u)
	return pestr.Series{Sites: n.sites, T: n.times[from:to], U: u}
}

// calibrate follows the manual's recipe.
func (n network) calibrate(t *testing.T, frames int, selector pestr.Selector) *pestr.Model {
	var axes []operators.Axis
	area := 0.0
	for a := range 2 {
		x := mat.Col(nil, a, n.sites)
		lo, hi := floats.Min(x), floats.Max(x)
		axes, area = append(axes, operators.Axis{Min: lo - (hi-lo)/4, Max: hi + (hi-lo)/4}), max(area, (hi-lo)*(hi-lo))
	}
	air := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: axes, Diffusivity: theta[0], Decay: theta[1]}
	}
	c, err := pestr.Regressor{Discrepancy: true, Static: true, Select: selector}.Calibrate(Ctx, n.seen(0, frames), air,
		pestr.Parameter{Start: area / 1e3, Min: area / 1e7, Max: area}, pestr.Parameter{Start: 0.1, Min: 1e-4, Max: 10})
	require.NotNil(t, c, "%v", err)
	return c.Model
}

// A tally sums the errors of the readings of one role.
type tally struct{ readings, squares, covered float64 }

func (s tally) rmse() float64 { return math.Sqrt(s.squares / s.readings) }

// judge adds the errors of a model in some frames to the tally of each role.
func (n network) judge(t *testing.T, m *pestr.Model, from, to int, tallies *[roles]tally) {
	lows, highs, err := m.PredictionIntervalAll(Ctx, pestr.Series{Sites: n.sites, T: n.times[from:to]}, 0.95)
	require.NoError(t, err)
	sites := len(lows) / (to - from)
	for k, lo := range lows {
		u, hi := n.values.At(from+k/sites, k%sites), highs[k]
		mean, s := (lo+hi)/2, &tallies[int(n.roles.At(from+k/sites, k%sites))]
		if n.counts {
			square := func(root float64) float64 { return max(root, 0) * max(root, 0) }
			mean, lo, hi = square(mean)+square((hi-lo)/(2*1.96)), square(lo), square(hi)
		}
		if !math.IsNaN(u) {
			s.readings, s.squares = s.readings+1, s.squares+(mean-u)*(mean-u)
		}
		if lo <= u && u <= hi {
			s.covered++
		}
	}
}

// One fit to the first three quarters of the times is scored on hidden sites, on hidden blocks of neighbours, and on
// forecasts one step ahead. The errors to beat are those of the Gaussian process in the manual.
func TestRealNetworksAgainstKriging(t *testing.T) {
	logRatios := 0.0
	for name, kriging := range map[string][roles]float64{
		"pm10": {0, 5.6526, 6.6014, 7.9781}, "colorado": {0, 2.5489, 1.3896, 2.1084},
		"sst": {0, 0.225, 0.375, 0.4298}, "wren": {0, 6.5617, 4.1688, 5.5012},
	} {
		n, began := readNetwork(t, name), time.Now()
		last := len(n.times) * 3 / 4
		m := n.calibrate(t, last, nil)
		var past, future [roles]tally
		n.judge(t, m, 0, last, &past)
		for i := last; i < len(n.times); i++ {
			n.judge(t, m, i, i+1, &future)
			m = Must(m.Update(Ctx, n.seen(i, i+1)))
		}
		past[forecast] = future[forecast]
		for role := hiddenSite; role < roles; role++ {
			s := past[role]
			t.Logf("%s, role %d: RMSE %.4g, %.1f%% covered, in %.1f s", name, role, s.rmse(), 100*s.covered/s.readings,
				time.Since(began).Seconds())
			assert.Less(t, s.rmse(), 1.03*kriging[role], name)
			assert.InDelta(t, 0.9425, s.covered/s.readings, 0.0425, name)
			logRatios += math.Log(s.rmse() / kriging[role])
		}
	}
	assert.Negative(t, logRatios)
}

func TestRealNetworkHardlyDependsOnTheCapOnItsModes(t *testing.T) {
	n := readNetwork(t, "colorado")
	rmse := func(selector pestr.Selector) float64 {
		var tallies [roles]tally
		last := len(n.times) * 3 / 4
		n.judge(t, n.calibrate(t, last, selector), 0, last, &tallies)
		return tallies[hiddenSite].rmse()
	}
	usual := rmse(nil)
	for _, most := range []int{4, 16, 256} {
		assert.InEpsilon(t, usual, rmse(pestr.Shrink{MaxK: most}), 0.1, "with at most %d modes", most)
	}
}
