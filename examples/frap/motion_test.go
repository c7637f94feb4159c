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

func TestVesiclesAreLeftOutOrNamed(t *testing.T) {
	testkit.Costly(t)
	withVesicles := func(rows ...float64) tifftest.File {
		return painted(96, func(x, y, t float64) float64 {
			light := 500 * (1 - gaussianHole(math.Hypot(x, y), 25, 0.5, t, 2))
			for _, row := range rows {
				light += 1500 * math.Exp(-(math.Pow(x+20-5*t, 2)+math.Pow(y-row, 2))/6)
			}
			return light
		})
	}
	one := fit(t, "", withVesicles(20))
	assert.Contains(t, one.notes, "something bright passes")
	assert.Contains(t, one.notes, "stage does not drift")
	var level float64
	_, found, _ := strings.Cut(one.notes, "dark level is about ")
	_, err := fmt.Sscanf(found, "%f", &level)
	require.NoError(t, err, one.notes)
	assert.InDelta(t, dark, level, 50) // a tenth of the light, since so small a spot gives little range to extrapolate from
	assert.Empty(t, one.Warnings)
	assert.InEpsilon(t, 0.5, one.D, 0.05)
	assert.InDelta(t, 0, one.Immobile, 0.03)

	several := fit(t, "", withVesicles(-36, -22, 24, 38))
	assert.InEpsilon(t, 0.5, several.D, 0.05)
	assert.Empty(t, several.Warnings)

	assert.Contains(t, fit(t, "", withVesicles(-36, -5, 5, 38)).doubts(), "such as vesicles")
}

func TestASpeckThatMovesWithTheSpotShowsADrift(t *testing.T) {
	testkit.Costly(t)
	r := fit(t, "", painted(96, func(x, y, t float64) float64 {
		x -= t // the stage moves by a pixel each second
		return 500*(1-gaussianHole(math.Hypot(x, y), 25, 0.5, t, 2)) + 1500*math.Exp(-(math.Pow(x+20, 2)+math.Pow(y-20, 2))/6)
	}))
	assert.Contains(t, r.notes, "drifts by up to 7.")
	assert.InEpsilon(t, 0.5, r.D, 0.05)
}

func TestABrightSpeckInTheSpotIsNotTakenForIt(t *testing.T) {
	testkit.Costly(t)
	file := painted(128, func(x, y, t float64) float64 {
		speck := 8000 * math.Exp(-(math.Pow(x-5, 2)+y*y)/4)
		return 500*(1-gaussianHole(math.Hypot(x, y), 150, 2, t, 2)) + speck*(1-gaussianHole(5, 150, 0, t, 2))
	})
	r := fit(t, "", file)
	assert.InEpsilon(t, 2, r.D, 0.05)
	assert.InDelta(t, 0, r.Immobile, 0.03)
	assert.Contains(t, r.doubts(), "give -spot 69,64,2.")

	_, err := execute(t, "-spot 69,64,2", write(t, t.TempDir(), "a.tif", file))
	assert.ErrorContains(t, err, "whole of the cell or droplet")
}

func TestAWholeDropletIsFollowedAndItsFadingUndone(t *testing.T) {
	for name, c := range map[string]struct {
		side                  int
		speed, neighbourSpeed float64 // along x, in pixels per second
	}{
		"it nears its neighbour": {side: 64, speed: 1},
		"the stage drifts":       {side: 80, speed: -1.5, neighbourSpeed: -1.5},
		"they wander apart":      {side: 80, speed: -1.5, neighbourSpeed: 0.5},
	} {
		file := painted(c.side, func(x, y, t float64) float64 {
			own := 400 * math.Erfc(math.Hypot(x+14-c.speed*t, y+0.5*t)-6)
			if t >= 0 {
				own *= 1 - 0.8*(0.2+0.8*math.Exp2(-t/1.5))
			}
			other := 300 * math.Erfc(math.Hypot(x-18-c.neighbourSpeed*t, y-14+0.5*t)-7)
			return (own + other) * math.Exp(-0.04*t)
		})
		r, err := execute(t, "", write(t, t.TempDir(), "a.tif", file))
		assert.ErrorContains(t, err, "whole of the cell or droplet", name)
		assert.InEpsilon(t, 1.5, r.HalfTime, 0.05, name)
		assert.InDelta(t, 0.2, r.Immobile, 0.03, name)
	}
}
