package main

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/app/tifftest"
	"github.com/pestr/pestr/internal/testkit"
)

// fit runs the program on a simulated file.
func fit(t *testing.T, flags string, file tifftest.File) result {
	return succeed(t, flags, write(t, t.TempDir(), "a.tif", file))
}

func (r result) doubts() string { return strings.Join(r.Warnings, " ") }

func TestWhatTheCameraDidNotSeeIsLeftOut(t *testing.T) {
	darken := func(frames ...int) func(*tifftest.File) {
		return func(file *tifftest.File) {
			for _, f := range frames {
				file.Pages[f] = testkit.Fill(len(file.Pages[f]), func() float64 { return dark })
			}
		}
	}
	cases := map[string]struct {
		damage func(*tifftest.File)
		says   string
	}{
		"dark frames":        {darken(2, 11, 12, 34), "dark, and are left out: [3 12 13 35]"},
		"a dark first frame": {darken(0), "dark, and are left out: [1]"},
		"zeros from alignment": {says: "alignment", damage: func(file *tifftest.File) {
			for f, page := range file.Pages {
				for i := range page {
					if i%file.Width < f/10 || i/file.Width < f/8 {
						page[i] = 0
					}
				}
			}
		}},
		"a saturated neighbour": {says: "pile up at 4095", damage: func(file *tifftest.File) {
			for _, page := range file.Pages {
				for i := range page {
					page[i] = min(page[i]+6000*math.Exp(-math.Pow(math.Hypot(float64(i%48), float64(i/48))/6, 4)), 4095)
				}
			}
		}},
	}
	for name, c := range testkit.Few(cases, "dark frames") {
		t.Run(name, func(t *testing.T) {
			file := specimen{cells: nucleus, immobile: 0.3, fade: 0.2}.record()
			c.damage(&file)
			r := fit(t, "", file)
			assert.InDelta(t, 1, r.D, 0.05)
			assert.InDelta(t, 0.3, r.Immobile, 0.03)
			assert.Equal(t, before+1, r.BleachFrame)
			assert.Contains(t, r.notes, c.says)
			assert.Empty(t, r.Warnings)
		})
	}
}

func TestASaturatedSpotIsNamed(t *testing.T) {
	testkit.Costly(t)
	file := specimen{cells: nucleus, light: 4100}.record()
	for _, page := range file.Pages {
		for i, v := range page {
			page[i] = min(v, 4095)
		}
	}
	assert.Contains(t, fit(t, "", file).doubts(), "saturated, at 4095")
}

func TestSeveralSpotsAreFittedTogether(t *testing.T) {
	testkit.Costly(t)
	both := func(x, y float64) float64 { return disk(-8, 0, 4)(x, y) + disk(7, 3, 4)(x, y) }
	r := fit(t, "", specimen{cells: nucleus, bleach: both}.record())
	assert.InDelta(t, 1, r.D, 0.04)
	assert.Contains(t, r.notes, "largest of 2")
}

// painted returns a noisy recording of the light at each place and time. A time is negative before the bleach.
func painted(side int, light func(x, y, t float64) float64) tifftest.File {
	rng, file := testkit.Rand(1), specimen{side: side}.blankFile()
	for f := range before + after {
		page := make([]float64, side*side)
		for i := range page {
			mean := light(float64(i%side-side/2), float64(i/side-side/2), 0.25*float64(f-before))
			page[i] = dark + mean + math.Sqrt(mean+9)*rng.NormFloat64()
		}
		file.Pages = append(file.Pages, page)
	}
	return file
}

// gaussianHole is the bleach, at time t, of a Gaussian of variance v pixels² in so many dimensions, for D in µm²/s.
func gaussianHole(distance, v, d, t float64, dimensions float64) float64 {
	if t < 0 {
		return 0
	}
	spread := v + 2*16*d*t
	return 0.8 * math.Pow(v/spread, dimensions/2) * math.Exp(-distance*distance/(2*spread))
}

func TestAThinMembrane(t *testing.T) {
	testkit.Costly(t)
	const radius = 22
	r := fit(t, "", painted(60, func(x, y, t float64) float64 {
		arc := radius * math.Remainder(math.Atan2(y, x)-0.6, 2*math.Pi)
		polarized := 1 + 0.3*math.Cos(2*math.Atan2(y, x))
		return 2000 * polarized * math.Exp(-math.Pow(math.Hypot(x, y)-radius, 2)/3) * (1 - gaussianHole(arc, 25, 1, t, 1))
	}))
	assert.InDelta(t, 1, r.D, 0.15)
	assert.InDelta(t, 0, r.Immobile, 0.05)
	assert.Contains(t, r.doubts(), "thin ring")
}

// The dye obeys the equation on a line, which the short and shallow waists on either side of the spot hardly change.
// Fading hides the gain of the stretch between them.
func TestANeuriteIsNotCutAtItsWaists(t *testing.T) {
	testkit.Costly(t)
	neurite := func(fading float64) result {
		return fit(t, "", painted(128, func(x, y, t float64) float64 {
			width := 4 - 1.3*math.Exp(-math.Pow((math.Abs(x)-16)/3, 2))
			return 200 * width * math.Erfc(math.Abs(y)-width) * (1 - gaussianHole(x, 36, 1, t, 1)) * math.Exp(-fading*t)
		}))
	}
	steady, faded := neurite(0), neurite(0.03)
	assert.NotContains(t, steady.notes, "neck")
	assert.InDelta(t, 1, steady.D, 0.1)
	assert.InDelta(t, 0, steady.Immobile, 0.05)

	assert.NotContains(t, faded.notes, "neck")
	assert.InDelta(t, 1, faded.D, 0.1)
	assert.InDelta(t, steady.Immobile, faded.Immobile, 0.02)
}

// The cell holds three times as much dim dye as the activated spot does, and both fade by 20% after the activation.
func TestTheDimDyeAroundAPhotoactivationFadesToo(t *testing.T) {
	testkit.Costly(t)
	r := fit(t, "", painted(80, func(x, y, t float64) float64 {
		activated := 0.2*gaussianHole(math.Hypot(x, y), 16, 0, t, 2) + 0.8*gaussianHole(math.Hypot(x, y), 16, 0.4, t, 2)
		return math.Erfc(math.Hypot(x, y)-35) / 2 * (60 + 960*activated) * math.Pow(0.8, t/7.25)
	}))
	assert.Contains(t, r.notes, "outline of the cell")
	assert.Contains(t, r.notes, "changes by -20%")
	assert.InEpsilon(t, 0.4, r.D, 0.04)
	assert.InDelta(t, 0.2, r.Immobile, 0.02)
}

// The cell is as dark as the background until it is lit, so the only outline in the frame is its neighbour's.
func TestABrightNeighbourGivesAPhotoactivationNoOutline(t *testing.T) {
	testkit.Costly(t)
	r := fit(t, "", painted(96, func(x, y, t float64) float64 {
		return 1000*gaussianHole(math.Hypot(x+12, y+12), 16, 0.3, t, 2) + 100*math.Erfc(math.Hypot(x-32, y-32)-12)
	}))
	assert.Contains(t, r.notes, "has no outline")
	assert.InEpsilon(t, 0.3, r.D, 0.05)
}

func TestADropletThatIsBleachedWholeGivesItsHalfTime(t *testing.T) {
	file := painted(32, func(x, y, t float64) float64 {
		light := 400 * math.Erfc(math.Hypot(x, y)-10)
		if t >= 0 {
			light *= 1 - 0.8*(0.2+0.8*math.Exp2(-t/1.5))
		}
		return light
	})
	r, err := execute(t, "", write(t, t.TempDir(), "a.tif", file))
	assert.ErrorContains(t, err, "whole of the cell or droplet")
	assert.Zero(t, r.D)
	assert.InEpsilon(t, 1.5, r.HalfTime, 0.03)
	assert.InDelta(t, 0.2, r.Immobile, 0.02)
}

func TestTwoPopulationsAreNamed(t *testing.T) {
	testkit.Costly(t)
	r := fit(t, "", painted(64, func(x, y, t float64) float64 {
		return 5000 * (1 - 0.6*gaussianHole(math.Hypot(x, y), 16, 2, t, 2) - 0.4*gaussianHole(math.Hypot(x, y), 16, 0.1, t, 2))
	}))
	var quickShare, quick, slowShare, slow float64
	_, found, _ := strings.Cut(r.doubts(), "populations: ")
	_, err := fmt.Sscanf(found, "%f%% with D = %f and %f%% with D = %f", &quickShare, &quick, &slowShare, &slow)
	require.NoError(t, err, r.Warnings)
	assert.InEpsilonSlice(t, []float64{60, 2, 40, 0.1}, []float64{quickShare, quick, slowShare, slow}, 0.2)
	assert.InDelta(t, 0, r.Immobile, 0.05)
}

func TestACurveThatIsNotFollowedIsSaidFirst(t *testing.T) {
	testkit.Costly(t)
	r := fit(t, "", painted(48, func(x, y, t float64) float64 {
		hole := gaussianHole(math.Hypot(x, y), 16, 1, t, 2)
		if t > 2 { // something dark moves in
			hole += 0.4 * math.Min(t-2, 1) * math.Exp(-(x*x+y*y)/30)
		}
		return 1000 * (1 - hole)
	}))
	require.NotEmpty(t, r.Warnings)
	assert.Contains(t, r.Warnings[0], "does not follow")
}

func TestASpotThatTheFrameCutsIsNamed(t *testing.T) {
	testkit.Costly(t)
	assert.Contains(t, fit(t, "", specimen{margin: 24, bleach: disk(-22, 0, 8)}.record()).doubts(), "cuts the spot")
}

func TestStudyIntervalsCoverUnderTexture(t *testing.T) {
	testkit.Study(t)
	for name, churn := range map[string]float64{"still": 0, "slow": 0.1, "fast": 0.6} {
		const runs = 30
		s, covered, squares := specimen{cells: nucleus, light: 200, immobile: 0.2, texture: 0.15, churn: churn}, 0, 0.0
		for s.seed = range runs {
			r := fit(t, "", s.record())
			if squares += (r.D - 1) * (r.D - 1); math.Abs(r.D-1) < 1.96*r.StdErr {
				covered++
			}
		}
		t.Logf("%s texture: %d of %d intervals cover, and D is off by %.3f", name, covered, runs, math.Sqrt(squares/runs))
		assert.GreaterOrEqual(t, covered, 26, name)
	}
}

func TestRealLiveCell(t *testing.T) {
	r := succeed(t, "-dt 1", testkit.Data(t, "frap_condensate", "spot.tif"))
	t.Logf("D = %.3f ± %.3f, half-time %.2f, immobile %.2f", r.D, r.StdErr, r.HalfTime, r.Immobile)
	assert.InDelta(t, 0.5, r.D, 0.3)
	assert.InEpsilon(t, 1.2, r.HalfTime, 0.3)
	assert.InDelta(t, 0.375, r.Immobile, 0.06)
}

func TestRealBilayer(t *testing.T) {
	r := succeed(t, "-pixel 1.112 -times=-60,0,86,140,227,331,391", testkit.Data(t, "frap_bilayer", "b1.tif"))
	t.Logf("D = %.3f ± %.3f, immobile %.2f", r.D, r.StdErr, r.Immobile)
	assert.InDelta(t, 1.46, r.D, 0.07)
	assert.Equal(t, 2, r.BleachFrame)
}
