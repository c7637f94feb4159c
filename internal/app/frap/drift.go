package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
)

// A tracker measures how far the stage has moved the frames from a reference, by the method of
// Lucas and Kanade. The bleach and any fading change the brightness only smoothly, so it lets
// the gain vary slowly from place to place.
type tracker struct {
	reference, slopeX, slopeY raster.Image // less the dark level
	pixels                    []int        // that it looks at
	inverse                   [3]float64   // of the sums of the slopes' products: xx, xy and yy
}

const gainSmoothing = 4 // pixels

// newTracker returns nil if the reference has too little in it to follow. The slopes of two
// independent images of it agree only as far as they are no noise.
func newTracker(reference, other raster.Image, where raster.Region) *tracker {
	const leastSignal = 0.5 // of the slopes' sum of squares
	t := &tracker{reference: reference.Blurred(smoothing)}
	t.slopeX, t.slopeY = t.slopes(t.reference)
	otherX, otherY := t.slopes(other.Blurred(smoothing))
	var xx, xy, yy, agreeX, agreeY float64
	for _, i := range where.List() {
		x, y := t.slopeX.Pixels[i], t.slopeY.Pixels[i]
		if fault.Finite(x, y, otherX.Pixels[i], otherY.Pixels[i]) {
			t.pixels = append(t.pixels, i)
			xx, xy, yy = xx+x*x, xy+x*y, yy+y*y
			agreeX, agreeY = agreeX+x*otherX.Pixels[i], agreeY+y*otherY.Pixels[i]
		}
	}
	if !(agreeX+agreeY > leastSignal*(xx+yy)) {
		return nil
	}
	const ridge = 0.02 // keeps a straight edge from sliding along itself
	xx, yy = xx+ridge*(xx+yy), yy+ridge*(xx+yy)
	determinant := xx*yy - xy*xy
	t.inverse = [3]float64{yy / determinant, -xy / determinant, xx / determinant}
	return t
}

// slopes returns those of an image along x and y, less what a slow gain could mimic.
func (t *tracker) slopes(m raster.Image) (x, y raster.Image) {
	along := func(dx, dy int) raster.Image {
		return t.ungained(m.Map(func(i int) float64 {
			x, y := i%m.Width, i/m.Width
			return (m.At(x+dx, y+dy) - m.At(x-dx, y-dy)) / 2
		}))
	}
	return along(1, 0), along(0, 1)
}

// gain returns the slowly varying factor by which the reference best matches an image.
func (t *tracker) gain(m raster.Image) raster.Image {
	r := t.reference.Pixels
	gain := m.Map(func(i int) float64 { return m.Pixels[i] * r[i] }).Blurred(gainSmoothing)
	squares := m.Map(func(i int) float64 { return r[i]*r[i] + 0*m.Pixels[i] }) // which is missing where m is
	floats.Div(gain.Pixels, squares.Blurred(gainSmoothing).Pixels)
	return gain
}

// ungained returns what that leaves of the image.
func (t *tracker) ungained(m raster.Image) raster.Image {
	gain := t.gain(m)
	return m.Map(func(i int) float64 { return m.Pixels[i] - gain.Pixels[i]*t.reference.Pixels[i] })
}

// follow returns the shift of a frame, from a guess.
func (t *tracker) follow(frame raster.Image, shift r2.Vec) r2.Vec {
	const iterations, settled = 8, 0.01 // pixels
	frame = frame.Blurred(smoothing)
	for range iterations {
		moved := frame.Shifted(shift.X, shift.Y)
		left := t.ungained(moved)
		var x, y, now, before float64
		for _, i := range t.pixels {
			if v := left.Pixels[i]; !math.IsNaN(v) {
				x, y = x+v*t.slopeX.Pixels[i], y+v*t.slopeY.Pixels[i]
				now, before = now+moved.Pixels[i], before+t.reference.Pixels[i]
			}
		}
		change := r2.Scale(before/now, r2.Vec{X: t.inverse[0]*x + t.inverse[1]*y, Y: t.inverse[1]*x + t.inverse[2]*y})
		if !fault.Finite(change.X, change.Y) {
			break
		}
		if shift = r2.Sub(shift, change); r2.Norm(change) < settled {
			break
		}
	}
	return shift
}

// steady undoes the drift of the frames, less their dark level, against the last before a bleach.
// It returns the farthest shift, which is 0 if none is worth undoing.
func steady(before, after []raster.Image, where raster.Region) (farthest float64) {
	const worthUndoing = 0.3 // pixels
	last := before[len(before)-1]
	other := after[0]
	if len(before) > 1 {
		other = before[len(before)-2]
	}
	t := newTracker(last, other, where)
	if t == nil {
		return 0
	}
	frames := slices.Concat(before, after)
	shifts := make([]r2.Vec, len(frames))
	for f := len(before) - 2; f >= 0; f-- {
		shifts[f] = t.follow(frames[f], shifts[f+1])
	}
	for f := len(before); f < len(frames); f++ {
		shifts[f] = t.follow(frames[f], shifts[f-1])
	}
	for _, shift := range shifts {
		farthest = max(farthest, r2.Norm(shift))
	}
	if farthest < worthUndoing {
		return 0
	}
	for f, shift := range shifts {
		copy(frames[f].Pixels, frames[f].Shifted(shift.X, shift.Y).Pixels)
	}
	return farthest
}
