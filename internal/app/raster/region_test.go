package raster

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
)

const side = 100

func disks(centres ...float64) Region {
	return Region{Width: side, Height: side}.Where(func(i int) (inside bool) {
		for _, x := range centres {
			inside = inside || math.Hypot(float64(i%side)-x, float64(i/side)-50) < 20
		}
		return inside
	})
}

func TestLobesAreJudgedOnceAtTheirNeck(t *testing.T) {
	var widths []float64
	label := disks(30, 66).Lobes(func(_, _ int, width float64) bool {
		if width < 0.9 {
			widths = append(widths, width)
		}
		return width < 0.9
	})
	assert.InDeltaSlice(t, []float64{math.Sqrt(20*20-18*18) / 20}, widths, 0.05)
	assert.Len(t, widths, 1)
	assert.Equal(t, label(50*side+15), label(50*side+45))
	assert.NotEqual(t, label(50*side+45), label(50*side+52))
}

func TestADilatedDiskIsADisk(t *testing.T) {
	assert.InEpsilon(t, math.Pi*30*30, disks(50).Dilated(10).Count(), 0.06)
	assert.Len(t, disks(25, 75).Pieces(), 2)
	ring := disks(50).Dilated(10).And(disks(50).Not())
	assert.Equal(t, ring, ring.Filled(100))
	assert.Equal(t, disks(50).Dilated(10), ring.Filled(2000))
}
