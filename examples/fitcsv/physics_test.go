package main

import (
	"fmt"
	"math"
	"math/cmplx"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/testkit"
)

// Every table here is simulated from a closed form.

type field func(x, t float64) float64

// simulate returns a wide table, whose line n holds the time (n − 1)·step.
func simulate(u field, noise float64, times int, step float64, places ...float64) string {
	rng := testkit.Rand(1)
	var b strings.Builder
	b.WriteString("t")
	for _, x := range places {
		fmt.Fprintf(&b, ",%g", x)
	}
	for i := 1; i <= times; i++ {
		t := float64(i) * step
		fmt.Fprintf(&b, "\n%g", t)
		for _, x := range places {
			fmt.Fprintf(&b, ",%.4f", u(x, t)+noise*rng.NormFloat64())
		}
	}
	return b.String() + "\n"
}

func fitWith(t *testing.T, text, flags string) result {
	t.Helper()
	r, err := fitText(t, text, strings.Fields(flags)...)
	require.NoError(t, err)
	return r
}

const bedD, halfHour = 5e-7, 1800

// dailyWave is the temperature of a streambed, with water seeping down at v and a loss at the rate c.
func dailyWave(v, c float64) field {
	const omega = 2 * math.Pi / 86400
	wave := func(x, t, omega float64) float64 {
		k := (complex(v, 0) - cmplx.Sqrt(complex(v*v+4*bedD*c, 4*bedD*omega))) / (2 * bedD)
		return real(cmplx.Exp(k*complex(x, 0) + complex(0, omega*t)))
	}
	return func(x, t float64) float64 { return 15*wave(x, t, 0) + 5*wave(x, t, omega) }
}

func streambed(u field) string { return simulate(u, 0.02, 200, halfHour, 0.05, 0.1, 0.15, 0.2, 0.3) }

func TestAStreambed(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	seeping := streambed(dailyWave(-3e-6, 0))
	r := fitWith(t, seeping, "-ends -v fit")
	assert.InEpsilon(t, bedD, r.D, 0.01)
	assert.InDelta(t, -3e-6, r.Velocity, 4*r.VelocityErr)
	assert.Less(t, r.VelocityErr, 1e-7)
	assert.Empty(t, r.Warnings)
}

func TestOtherStatementsOfAStreambed(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	seeping := streambed(dailyWave(-3e-6, 0))
	assert.InEpsilon(t, bedD, fitWith(t, seeping, "-ends -v -3e-6").D, 0.01)
	assert.InEpsilon(t, bedD, fitWith(t, seeping, "-lower value:#2 -upper value:#6 -v fit -to 2e5").D, 0.01)

	assert.Regexp(t, `Try -v fit, for a flow along the line: D would be (4\.9|5)`, fitWith(t, seeping, "-ends").Warnings)

	losing := streambed(dailyWave(0, 2e-5))
	r := fitWith(t, losing, "-ends -decay fit")
	assert.InEpsilonSlice(t, []float64{bedD, 2e-5}, []float64{r.D, r.Decay}, 0.02)
}

func TestOffsetsAreAllowedForIfTheyShow(t *testing.T) {
	t.Parallel()
	biased := streambed(func(x, t float64) float64 { return dailyWave(0, 0)(x, t) + 0.3*math.Sin(90*x) })
	r := fitWith(t, biased, "-ends")
	assert.InEpsilon(t, bedD, r.D, 0.01)
	assert.InDelta(t, 0.02, r.Noise, 0.003)
}

func TestJunkIsLeftOutAndNamed(t *testing.T) {
	t.Parallel()
	cases := []struct{ x, u float64 }{{0.05, -127}, {0.1, 23.4}, {0.3, 85}, {0.15, -99.9}, {0.05, 31}}
	for _, junk := range cases[:testkit.Size(2, len(cases))] {
		r := fitWith(t, streambed(func(x, t float64) float64 {
			if x == junk.x && t == 100*halfHour {
				return junk.u
			}
			return dailyWave(0, 0)(x, t)
		}), "-ends")
		assert.InEpsilon(t, bedD, r.D, 0.01, "%v", junk)
		require.Len(t, r.Warnings, 1, "%v", junk)
		assert.Contains(t, r.Warnings[0], "line 101.")
	}
}

func TestAProbeInTheAirIsLeftOut(t *testing.T) {
	t.Parallel()
	r := fitWith(t, streambed(func(x, t float64) float64 {
		if t < 6*halfHour || t > 196*halfHour {
			return 28
		}
		return dailyWave(0, 0)(x, t)
	}), "-ends")
	assert.InEpsilon(t, bedD, r.D, 0.01)
	assert.Contains(t, r.Warnings[0], "line 2 to line 6, line 198 to line 201")
}

func TestAGapInAnEndSensorIsNotBridged(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	r := fitWith(t, streambed(func(x, t float64) float64 {
		if x == 0.05 && t > 60*halfHour && t < 110*halfHour {
			return math.NaN()
		}
		return dailyWave(0, 0)(x, t)
	}), "-ends")
	assert.InEpsilon(t, bedD, r.D, 0.01)
	assert.InDelta(t, 0.02, r.Noise, 0.003)
	assert.Contains(t, r.Warnings[0], "before line 111")
}

func TestATracerColumn(t *testing.T) {
	t.Parallel()
	const v, d = 2.5, 0.8
	// A step through a flux inlet, in the effluent (Ogata and Banks's form) and in the column.
	front := func(x, t, sign float64) float64 { return math.Erfc((x + sign*v*t) / math.Sqrt(4*d*t)) }
	effluent := func(x, t float64) float64 {
		if t <= 0 {
			return 0
		}
		return (front(x, t, -1) + math.Exp(v*x/d)*front(x, t, 1)) / 2
	}
	resident := func(x, t float64) float64 {
		return front(x, t, -1)/2 + math.Sqrt(v*v*t/(math.Pi*d))*math.Exp(-math.Pow(x-v*t, 2)/(4*d*t)) -
			(1+v*x/d+v*v*t/d)*math.Exp(v*x/d)*front(x, t, 1)/2
	}
	pulse := func(x, t float64) float64 { return 3 * (effluent(x, t) - effluent(x, t-2)) }
	inlets := map[string]field{"inflow:1": resident, "inflow:3@0:2 -effluent": pulse}
	for flags, u := range testkit.Few(inlets, "inflow:1") {
		r := fitWith(t, simulate(u, 0.003, 40, 0.25, 10), "-domain 0:10 -initial 0 -upper open -v fit -lower "+flags)
		assert.InEpsilon(t, d, r.D, 0.03, flags)
		assert.InEpsilon(t, v, r.Velocity, 0.005, flags)
	}
}

func TestASampleInABath(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	bath := simulate(func(x, t float64) float64 { return 20 + 40*math.Erfc(x/math.Sqrt(4*0.01*t)) },
		0.1, 30, 0.05, 0.04, 0.08, 0.12, 0.16, 0.2)
	for _, flags := range []string{"-initial 20 -lower value:60", "-initial 20 -lower value:fit", "-lower value:60"} {
		assert.InEpsilon(t, 0.01, fitWith(t, bath, "-domain 0:0.2 -upper open "+flags).D, 0.02, flags)
	}
	for flags, says := range map[string]string{
		"-domain 0:1": "Try -lower value:",
		"-domain 0:1 -initial 20 -lower value:45": "Try -lower value:fit",
	} {
		dir := t.TempDir()
		_, err := fitText(t, bath, append(strings.Fields(flags), "-out", dir)...)
		assert.ErrorContains(t, err, says)
		assert.FileExists(t, filepath.Join(dir, "fit.png"))
	}
}

func TestAnOpenEndThatIsAWallIsNamed(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	// The wall at x = 0.3 reflects the heat, by the method of images.
	slab := simulate(func(x, t float64) (u float64) {
		for n, sign := 0.0, 1.0; n < 4; n, sign = n+1, -sign {
			u += sign * (math.Erfc((0.6*n+x)/math.Sqrt(0.04*t)) + math.Erfc((0.6*(n+1)-x)/math.Sqrt(0.04*t)))
		}
		return u
	}, 0.005, 30, 0.1, 0.06, 0.12, 0.18, 0.26)
	assert.Regexp(t, "Try -upper neumann", fitWith(t, slab, "-domain 0:0.3 -initial 0 -lower value:1 -upper open").Warnings)
}

func TestOneProfile(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	rng, text := testkit.Rand(1), "x,t,u\n"
	for x := 0.0; x <= 80; x += 2 {
		text += fmt.Sprintf("%g,400,%.4f\n", x, 2+15*math.Erfc((x-33)/math.Sqrt(4*0.5*400))/2+0.03*rng.NormFloat64())
	}
	r := fitWith(t, text, "-initial 17:2@fit")
	assert.InEpsilonSlice(t, []float64{0.5, 33}, []float64{r.D, r.Step}, 0.01)
	_, err := fitText(t, text)
	assert.ErrorContains(t, err, "give -initial")
}

func TestAnOutline(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	// The mode cos πx + cos πy of the square is one of its lower left half too.
	outline := filepath.Join(t.TempDir(), "outline.csv")
	require.NoError(t, os.WriteFile(outline, []byte("x,y\n0,0\n1,0\n1,1\n"), 0o666))
	rng, text := testkit.Rand(1), "x,y,t,u\n"
	for range 300 {
		a, b, t := rng.Float64(), rng.Float64(), rng.Float64()
		u := (math.Cos(math.Pi*a) + math.Cos(math.Pi*b)) * math.Exp(-0.1*math.Pi*math.Pi*t)
		text += fmt.Sprintf("%g,%g,%g,%.4f\n", max(a, b), min(a, b), t, u+0.01*rng.NormFloat64())
	}
	flags := []string{"-modes", "6", "-outline", outline, "-out", t.TempDir()}
	r, err := fitText(t, text, flags...)
	require.NoError(t, err)
	assert.InEpsilon(t, 0.1, r.D, 0.01)
	_, err = fitText(t, text+"0.1,0.9,0.5,1\n", flags...)
	assert.ErrorContains(t, err, "line 302: the place [0.1 0.9] is outside the outline")
}

func TestRobustNoiseAndADiscrepancy(t *testing.T) {
	testkit.Costly(t)
	t.Parallel()
	rng := testkit.Rand(2)
	cooling := func(x, t float64) float64 { return 5 * math.Cos(math.Pi*x) * math.Exp(-0.1*math.Pi*math.Pi*t) }
	places := []float64{0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95}
	heavy := simulate(func(x, t float64) float64 { return cooling(x, t) + 0.02*rng.NormFloat64()/rng.NormFloat64() },
		0, 40, 0.05, places...)
	assert.InEpsilon(t, 0.1, fitWith(t, heavy, "-domain 0:1 -robust").D, 0.02)

	warmed := simulate(func(x, t float64) float64 { return cooling(x, t) + math.Sin(3*t) }, 0.02, 40, 0.05, places...)
	r := fitWith(t, warmed, "-domain 0:1 -discrepancy -out "+t.TempDir())
	assert.InEpsilon(t, 0.1, r.D, 0.05)
	assert.InDelta(t, 0.02, r.Noise, 0.01)
}

func TestStatementsThatMakeNoSense(t *testing.T) {
	for flags, says := range map[string]string{
		"-lower inflow:1":                             "needs -v fit",
		"-lower inflow:1 -upper inflow:1 -v 1":        "one end only",
		"-effluent":                                   "needs a flow",
		"-lower value:air":                            `called "air"`,
		"-ends -from 1e9":                             "no reading lies between",
		"-ends -from 2024-01-01":                      "the file has none",
		"-origin 1e6":                                 "after the first reading",
		"-boundary periodic -lower open":              "has no ends",
		"-domain 0:1 -lower value:#3":                 "but that end is at 0",
		"-lower shut":                                 "give neumann, open",
		"-initial 1:2":                                "below:above@place",
		"-ambient 3":                                  "give -decay too",
		"-geometry cube":                              "give slab, cylinder or sphere",
		"-geometry sphere -v fit":                     "takes no -v",
		"-geometry sphere -domain 0:1 -lower value:1": "the lower end is the centre",
		"-mean -u 2":                                  "give -domain and -initial",
		"-time 3 -t 1":                                "-time is for a profile",
		"-lower inflow:1@3:2":                         "level@start:end",
	} {
		_, err := fitText(t, streambed(dailyWave(0, 0)), strings.Fields(flags)...)
		assert.ErrorContains(t, err, says, flags)
	}
}
