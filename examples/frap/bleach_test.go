package main

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/testkit"
)

func stackOf(side int, pages [][]float64) *stack.Stack {
	return &stack.Stack{Width: side, Height: side, Frames: len(pages), Pixels: slices.Concat(pages...)}
}

func TestTheBleachIsFoundUnderFading(t *testing.T) {
	file := painted(96, func(x, y, t float64) float64 {
		return 3000 * math.Pow(0.9, 4*t) * (1 - 0.4*gaussianHole(math.Hypot(x, y), 30, 0.1, t, 2))
	})
	b, found := frap.FindBleach(stackOf(96, file.Pages[before-1:before+6]))
	require.True(t, found)
	assert.Equal(t, frap.Bleach{Before: 1, First: 1}, b)
	_, found = frap.FindBleach(stackOf(96, file.Pages[before:before+7]))
	assert.False(t, found)
}

func TestALateRecordingIsGivenNoBleachWhereSomethingLeaves(t *testing.T) {
	for name, c := range map[string]struct{ d, leaves, light, at float64 }{
		"after a quick recovery": {d: 1, leaves: 4, light: 300, at: 14},
		"early in a slow one":    {d: 0.2, leaves: 0.5, light: 500, at: 16},
	} {
		file := painted(48, func(x, y, t float64) float64 {
			light := 1000 * (1 - gaussianHole(math.Hypot(x, y), 30, c.d, t, 2))
			if t < c.leaves {
				light += c.light * math.Exp(-(math.Pow(x-c.at, 2)+y*y)/8)
			}
			return light
		})
		_, found := frap.FindBleach(stackOf(48, file.Pages[before:]))
		assert.False(t, found, name)
	}
}

func TestAVesicleThatMovesOnIsNoPhotoactivation(t *testing.T) {
	file := painted(64, func(x, y, t float64) float64 {
		light := 1000 * (1 - gaussianHole(math.Hypot(x, y), 60, 0.1, t, 2))
		if t >= 3 && t < 5 {
			light += 2000 * math.Exp(-(math.Pow(x+20-20*(t-3), 2)+math.Pow(y-20, 2))/12)
		}
		return light
	})
	_, found := frap.FindBleach(stackOf(64, file.Pages[before:]))
	assert.False(t, found)
}

func TestASmallSpotInALargeFrameIsFound(t *testing.T) {
	testkit.Costly(t)
	file := painted(512, func(x, y, t float64) float64 {
		return 150 * math.Erfc(math.Hypot(x, y)-170) * (1 - gaussianHole(math.Hypot(x-30, y), 6, 0.05, t, 2))
	})
	b, found := frap.FindBleach(stackOf(512, file.Pages))
	require.True(t, found)
	assert.Equal(t, before, b.First)
}

// A second, deeper bleach would be taken for the only one.
func TestPreWins(t *testing.T) {
	testkit.Costly(t)
	file := specimen{cells: crowded}.record()
	for _, page := range file.Pages[20:] {
		for i := range page {
			if math.Hypot(float64(i%48-7), float64(i/48-5)) < 9 { // the cell in the corner
				page[i] = dark + (page[i]-dark)/10
			}
		}
	}
	b, _ := frap.FindBleach(stackOf(48, file.Pages))
	require.Equal(t, 20, b.First)
	r := fit(t, "-pre 5", file)
	assert.Equal(t, before+1, r.BleachFrame)
	assert.InDelta(t, 1, r.D, 0.06)
}

func TestADimBleachIsFoundAfterASingleFrame(t *testing.T) {
	file := painted(64, func(x, y, t float64) float64 {
		return 12 * (1 - gaussianHole(math.Hypot(x, y), 60, 0.5, t, 2))
	})
	b, found := frap.FindBleach(stackOf(64, file.Pages[before-1:]))
	require.True(t, found)
	assert.Equal(t, frap.Bleach{Before: 1, First: 1}, b)
	_, found = frap.FindBleach(stackOf(64, file.Pages[before:]))
	assert.False(t, found)
}

func TestAHoleThatMovesDoesNotHideTheBleach(t *testing.T) {
	file := painted(64, func(x, y, t float64) float64 {
		nucleolus := 0.9 * math.Exp(-math.Pow(math.Hypot(x+20-2*t, y+14)/6, 4))
		return 1000 * (1 - nucleolus - gaussianHole(math.Hypot(x, y-14), 9, 0.2, t, 2))
	})
	b, found := frap.FindBleach(stackOf(64, file.Pages))
	require.True(t, found)
	assert.Equal(t, frap.Bleach{Before: before, First: before}, b)
}

// Other droplets drift in and out of these frames, in steps as great as that of the bleach.
func TestRealRecordingsThatStartLateAreGivenNoBleach(t *testing.T) {
	for path, bleach := range map[string]int{
		testkit.Data(t, "frap_droplets", "droplet_01.tif"): 4,
		testkit.Data(t, "frap_droplets", "droplet_02.tif"): 4,
		testkit.Data(t, "frap_condensate", "spot.tif"):     3,
	} {
		for first := range bleach + 8 {
			s, err := stack.Read(t.Context(), []string{path}, stack.Options{SlicesAreTime: true, Notes: t.Logf})
			require.NoError(t, err)
			s.Keep(first, s.Frames)
			b, found := frap.FindBleach(s)
			assert.Equal(t, first < bleach, found, "%s from frame %d", path, first)
			assert.Equal(t, max(bleach-first, 0), b.First, "%s from frame %d", path, first)
		}
	}
}

func TestALateRecordingOfACellNamesItsOutline(t *testing.T) {
	testkit.Costly(t)
	const says = "outline of a cell"
	r, _ := execute(t, "-static -frames 6:35", specimen{cells: nucleus}.write(t))
	require.NotEmpty(t, r.Warnings)
	assert.Contains(t, r.Warnings[0], says)

	r = succeed(t, "-static -frames 6:35", specimen{immobile: 0.6}.write(t))
	assert.NotContains(t, r.doubts(), says)
	assert.InDelta(t, 1, r.D, 0.05)
}
