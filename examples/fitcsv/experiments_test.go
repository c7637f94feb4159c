package main

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/testkit"
)

// Every table here is simulated from a closed form, or by finite differences.

// soaked is a sphere of radius 2 with D = 0.01, which starts at 0 and whose surface is held at 1.
func soaked(r, t float64) float64 {
	u := 1.0
	for k := math.Pi; k < 300; k += math.Pi {
		shape := 1.0
		if r > 0 {
			shape = math.Sin(k*r/2) / (k * r / 2)
		}
		u += 2 * math.Cos(k) * shape * math.Exp(-0.01*k*k*t/4)
	}
	return u
}

func TestASphere(t *testing.T) {
	t.Parallel()
	const stated = "-domain 0:2 -initial 0 -upper value:1"
	text := simulate(soaked, 0.003, 40, 5, 0, 1.2)
	r := fitWith(t, text, stated+" -geometry sphere")
	assert.InEpsilon(t, 0.01, r.D, 0.01)
	assert.Empty(t, r.Warnings)

	testkit.Costly(t)
	_, err := fitText(t, text, strings.Fields(stated)...)
	require.ErrorContains(t, err, "Try -geometry sphere, for a sphere: D would be 0.01")
	assert.NotContains(t, err.Error(), "-v fit")

	depths := simulate(func(depth, t float64) float64 { return soaked(2-depth, t) }, 0.003, 40, 5, 0.8, 2)
	_, err = fitText(t, depths, strings.Fields("-domain 0:2 -initial 0 -lower value:1")...)
	assert.ErrorContains(t, err, "-geometry sphere, with x from the centre")
}

func TestACurveOfUptake(t *testing.T) {
	t.Parallel()
	uptake := func(_, t float64) float64 {
		left := 0.0
		for k := math.Pi; k < 300; k += math.Pi {
			left += 6 / (k * k) * math.Exp(-0.01*k*k*t/4)
		}
		return 7 * (1 - left)
	}
	text := strings.Replace(simulate(uptake, 0.01, 25, 4, 0), "t,0", "t,gain (mg)", 1)
	r := fitWith(t, text, "-mean -geometry sphere -domain 0:2 -initial 0 -upper value:fit -out "+t.TempDir())
	assert.InEpsilon(t, 0.01, r.D, 0.02)
	assert.Empty(t, r.Warnings)

	testkit.Costly(t)
	replicates := strings.Replace(simulate(uptake, 0.03, 12, 8, 1, 2, 3), "t,1,2,3", "Zeit [min],A,B,C", 1)
	r = fitWith(t, replicates, "-mean -geometry sphere -domain 0:2 -initial 0 -upper value:fit -u A,B,C")
	assert.InEpsilon(t, 0.01, r.D, 0.03)
	assert.Equal(t, 36, r.N)

	// Twelve residuals are too few to look correlated.
	r, err := fitText(t, replicates, strings.Fields("-mean -domain 0:2 -initial 0 -upper value:fit -u A")...)
	assert.Contains(t, fmt.Sprint(r.Warnings, err), "Try -geometry sphere")
}

func TestARodThatLosesHeatToTheRoom(t *testing.T) {
	t.Parallel()
	const d, c = 0.35, 0.004
	fin := func(x, t float64) float64 {
		m, spread, drop := math.Sqrt(c/d), 2*math.Sqrt(d*t), math.Sqrt(c*t)
		return 21 + 39*(math.Exp(-m*x)*math.Erfc(x/spread-drop)+math.Exp(m*x)*math.Erfc(x/spread+drop))/2
	}
	const stated = "-domain 0:16 -initial 21 -lower value:60 -upper open -decay fit"
	text := simulate(fin, 0.1, 60, 10, 4, 8, 16)
	for flags, stdErr := range testkit.Few(map[string]float64{" -ambient 21": 0, " -ambient fit": 0.5}, " -ambient fit") {
		r := fitWith(t, text, stated+flags)
		assert.InEpsilonSlice(t, []float64{d, c}, []float64{r.D, r.Decay}, 0.03)
		assert.InDelta(t, 21, r.Ambient, stdErr)
	}
}

// sorbingColumn is the effluent after a pulse of length 3 into a unit column with v = 0.5, D = 0.02, k_on = 0.3 and
// k_off = 0.4, by central differences in a column twice as long.
func sorbingColumn(times []float64) []float64 {
	const cells, h, v, d = 200, 0.01, 0.5, 0.02
	states := testkit.March(make([]float64, 2*cells), times, 1e-3, func(dst, u []float64, t float64) {
		inflow := 0.0
		if t < 3 {
			inflow = v
		}
		for i := range cells {
			next := u[min(i+1, cells-1)]
			outflow, exchange := v*(u[i]+next)/2-d*(next-u[i])/h, 0.3*u[i]-0.4*u[cells+i]
			dst[i], dst[cells+i], inflow = (inflow-outflow)/h-exchange, exchange, outflow
		}
	})
	var effluent []float64
	for i := range times {
		before, after := states[2*cells*i+cells/2-1], states[2*cells*i+cells/2]
		effluent = append(effluent, (before+after)/2-d/v*(after-before)/h)
	}
	return effluent
}

func TestASorbingColumn(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	const step, stated = 0.4, "-domain 0:1 -initial 0 -lower inflow:1@0:3 -upper open -v fit -effluent"
	time := 0.0
	effluent := sorbingColumn(testkit.Fill(40, func() float64 { time += step; return time }))
	text := simulate(func(_, t float64) float64 { return effluent[int(math.Round(t/step))-1] }, 0.002, 40, step, 1)
	r := fitWith(t, text, stated+" -binding")
	assert.InEpsilonSlice(t, []float64{0.02, 0.5, 0.3, 0.4}, []float64{r.D, r.Velocity, r.On, r.Off}, 0.08)

	r = fitWith(t, text, stated) // the effective D is given, however much binding would change it
	assert.Contains(t, strings.Join(r.Warnings, ""), "Try -binding")
}

// stepProfile has D = 0.5 at t = 400, between the levels 17 and 2.
func stepProfile(header, row string) string {
	rng, text := testkit.Rand(1), header
	for x := 0.0; x <= 80; x += 2 {
		text += fmt.Sprintf(row, x, 2+15*math.Erfc((x-33)/math.Sqrt(4*0.5*400))/2+0.03*rng.NormFloat64())
	}
	return text
}

func TestAProfileAsInstrumentsSaveIt(t *testing.T) {
	t.Parallel()
	want := fitWith(t, stepProfile("x,t,u\n", "%g,400,%.4f\n"), "-initial 17:2@33")
	assert.InEpsilon(t, 0.5, want.D, 0.01)
	for name, form := range testkit.Few(map[string][2]string{
		"named":     {"Position (um),Mg (ppm)\n", "%g,%.4f\n"},
		"no header": {"", "%g\t%.4f\n"},
		"reversed":  {"Traverse 4\nMgO;Distance [mm]\n", "%.4[2]f;%[1]g\n"},
	}, "named") {
		assert.Equal(t, want, fitWith(t, stepProfile(form[0], form[1]), "-time 400 -initial 17:2@33"), name)
	}
}

func TestTheLevelsOfAStepAreFitted(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	text := stepProfile("x,u\n", "%g,%.4f\n")
	assert.InEpsilon(t, 0.5, fitWith(t, text, "-time 400 -initial fit:fit@fit").D, 0.03)
	r := fitWith(t, text, "-time 400 -initial 17.5:1.5@fit")
	assert.Contains(t, strings.Join(r.Warnings, ""), "Try -initial fit:fit@fit")
}

func TestBurstsOfJunkInAnEndSensor(t *testing.T) {
	t.Parallel()
	rng := testkit.Rand(3)
	r := fitWith(t, streambed(func(x, t float64) float64 {
		if row := t / halfHour; x == 0.05 && (row > 50 && row < 70 || row > 140 && row < 150) {
			return -60 * rng.Float64()
		}
		return dailyWave(0, 0)(x, t)
	}), "-ends")
	assert.InEpsilon(t, bedD, r.D, 0.01)
	assert.Contains(t, r.Warnings[0], "line 52 to line 70, line 142 to line 150")
}

func TestAnEndSensorThatSticksIsNamed(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	lines := strings.Split(streambed(dailyWave(0, 0)), "\n")
	for i := 60; i < 95; i++ {
		cells := strings.Split(lines[i], ",")
		cells[1] = strings.Split(lines[59], ",")[1]
		lines[i] = strings.Join(cells, ",")
	}
	r, err := fitText(t, strings.Join(lines, "\n"), "-ends")
	assert.Regexp(t, "sticks at .* line 60 to line 95", fmt.Sprint(r.Warnings, err))
}

func TestAPulseBetweenTwoStationsOfAStream(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	slug := func(x, t float64) float64 { return 310 + 2000*math.Exp(-math.Pow(x-0.25*t, 2)/(1.6*t))/math.Sqrt(t) }
	r := fitWith(t, simulate(slug, 0.3, 280, 5, 60, 200), "-lower value:#2 -upper open -v fit")
	assert.InEpsilonSlice(t, []float64{0.4, 0.25}, []float64{r.D, r.Velocity}, 0.02)
	assert.Empty(t, r.Warnings, "a true pulse is no burst")
}

func TestALongRecordIsThinnedForTheSearch(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	r := fitWith(t, simulate(dailyWave(0, 0), 0.02, 9000, 600, 0.05, 0.1, 0.15, 0.2, 0.3), "-ends")
	assert.InEpsilon(t, bedD, r.D, 0.002)
	assert.Equal(t, 27000, r.N)
}
