package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/robust"
)

// A tracker measures how far the stage has shifted a frame from a reference, by the method of Lucas and Kanade. The
// bleach and any fading change the brightness only smoothly, so the tracker allows a gain that varies slowly from place
// to place.
type tracker struct {
	reference raster.Image // blurred, and less the dark level
	slopeX    raster.Image // the reference's derivative along x, less what a gain could mimic
	slopeY    raster.Image // likewise along y
	pixels    []int        // the indices of the pixels that are compared
	inverse   [3]float64   // the entries xx, xy and yy of the inverse of Σ ∇I·∇Iᵀ over those pixels
}

// gainSmoothing is σ, in pixels, of the neighbourhood over which a tracker takes the gain to be constant.
const gainSmoothing = 4

// newTracker returns a tracker of the pixels in where, or nil if the reference has too little detail to follow. The
// image other is a second frame of the same scene: the slopes of the two agree only as far as they are not noise.
func newTracker(reference, other raster.Image, where raster.Region) *tracker {
	const leastSignal = 0.5 // the least share of the slopes' sum of squares that both images must have in common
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
	const ridge = 0.02 // the share of the trace added to the diagonal, so that a straight edge cannot slide along itself
	xx, yy = xx+ridge*(xx+yy), yy+ridge*(xx+yy)
	determinant := xx*yy - xy*xy
	t.inverse = [3]float64{yy / determinant, -xy / determinant, xx / determinant}
	return t
}

// slopes returns the central differences of an image along x and y, less what a slowly varying gain could mimic.
func (t *tracker) slopes(m raster.Image) (x, y raster.Image) {
	along := func(dx, dy int) raster.Image {
		return t.withoutGain(m.Map(func(i int) float64 {
			x, y := i%m.Width, i/m.Width
			return (m.At(x+dx, y+dy) - m.At(x-dx, y-dy)) / 2
		}))
	}
	return along(1, 0), along(0, 1)
}

// gain returns the slowly varying factor by which the reference r best matches an image m: the local least-squares
// estimate blur(m·r)/blur(r²).
func (t *tracker) gain(m raster.Image) raster.Image {
	r := t.reference.Pixels
	gain := m.Map(func(i int) float64 { return m.Pixels[i] * r[i] }).Blurred(gainSmoothing)
	squares := m.Map(func(i int) float64 { return r[i]*r[i] + 0*m.Pixels[i] }) // 0·m is NaN where m is missing
	floats.Div(gain.Pixels, squares.Blurred(gainSmoothing).Pixels)
	return gain
}

// withoutGain returns the residual m − gain·reference.
func (t *tracker) withoutGain(m raster.Image) raster.Image {
	gain := t.gain(m)
	return m.Map(func(i int) float64 { return m.Pixels[i] - gain.Pixels[i]*t.reference.Pixels[i] })
}

// shiftOf returns the shift, in pixels, that aligns a frame with the reference, by Gauss–Newton steps from a guess.
func (t *tracker) shiftOf(frame raster.Image, shift r2.Vec) r2.Vec {
	const (
		iterations = 8    // the most steps
		tolerance  = 0.01 // the length of step, in pixels, below which the shift has converged
	)
	frame = frame.Blurred(smoothing)
	for range iterations {
		moved := frame.Shifted(shift.X, shift.Y)
		residual := t.withoutGain(moved)
		var x, y, now, before float64
		for _, i := range t.pixels {
			if v := residual.Pixels[i]; !math.IsNaN(v) {
				x, y = x+v*t.slopeX.Pixels[i], y+v*t.slopeY.Pixels[i]
				now, before = now+moved.Pixels[i], before+t.reference.Pixels[i]
			}
		}

		// The step is (Σ ∇I·∇Iᵀ)⁻¹ Σ residual·∇I, divided by the frame's brightness relative to the reference.
		change := r2.Scale(before/now,
			r2.Vec{X: t.inverse[0]*x + t.inverse[1]*y, Y: t.inverse[1]*x + t.inverse[2]*y})
		if !fault.Finite(change.X, change.Y) {
			break
		}
		if shift = r2.Sub(shift, change); r2.Norm(change) < tolerance {
			break
		}
	}
	return shift
}

// coverage returns the share of the compared pixels that carry the tracker's information. It is their participation
// ratio, (Σ|∇I|²)² / (n·Σ|∇I|⁴): about ½ for a texture, ⅕ for a cell with a rim, and 0.01 for a speck.
func (t *tracker) coverage() float64 {
	squares := make([]float64, len(t.pixels))
	for n, i := range t.pixels {
		squares[n] = t.slopeX.Pixels[i]*t.slopeX.Pixels[i] + t.slopeY.Pixels[i]*t.slopeY.Pixels[i]
	}
	return math.Pow(floats.Sum(squares), 2) / (float64(len(squares)) * floats.Dot(squares, squares))
}

// spotMovesAlong reports whether the bleached spot moves by the shifts of the frames, so that undoing them keeps the
// median of its seed darker than leaving them does.
func spotMovesAlong(frames []raster.Image, shifts []r2.Vec, seed raster.Region) bool {
	brighter := 0.0
	for f, frame := range frames {
		shifted := frame.Shifted(shifts[f].X, shifts[f].Y)
		if change := robust.Quantile(seed.Of(shifted), 0.5) - robust.Quantile(seed.Of(frame), 0.5); !math.IsNaN(change) {
			brighter += change
		}
	}
	return brighter < 0
}

// registerFrames shifts the frames before and after a bleach, in place, to align the pixels in where with the last
// frame before it. The dark level must have been subtracted. It returns the longest shift in pixels, or 0 if it left
// the frames alone.
func registerFrames(before, after []raster.Image, where, seed raster.Region) (farthest float64) {
	const (
		worthUndoing = 0.3  // the least shift, in pixels, that justifies interpolating the frames
		specks       = 0.05 // a coverage below this is of specks, which may be afloat and not move with the stage
	)
	last := before[len(before)-1]
	other := after[0]
	if len(before) > 1 {
		other = before[len(before)-2]
	}
	t := newTracker(last, other, where)
	if t == nil {
		return 0
	}

	// Work outward from the reference, so that each frame starts from its neighbour's shift.
	frames := slices.Concat(before, after)
	shifts := make([]r2.Vec, len(frames))
	for f := len(before) - 2; f >= 0; f-- {
		shifts[f] = t.shiftOf(frames[f], shifts[f+1])
	}
	for f := len(before); f < len(frames); f++ {
		shifts[f] = t.shiftOf(frames[f], shifts[f-1])
	}
	for _, shift := range shifts {
		farthest = max(farthest, r2.Norm(shift))
	}
	if farthest < worthUndoing || t.coverage() < specks && !spotMovesAlong(after, shifts[len(before):], seed) {
		return 0
	}
	for f, shift := range shifts {
		copy(frames[f].Pixels, frames[f].Shifted(shift.X, shift.Y).Pixels)
	}
	return farthest
}
