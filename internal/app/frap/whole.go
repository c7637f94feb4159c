package frap

import (
	"context"
	"fmt"
	"image"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// A droplet or a cell that is bleached whole has no unbleached part to show its movement and its fading. Its movement
// is taken from its own shape, and its fading from whatever else is bright in the frame.

// bleachedWhole reports whether the cell is bleached all over, from frames that are not yet normalised. The loss of
// light in the first frame must be even, or else fairly even while the cell regains dye. Evenness is the ratio of the
// least loss to the greatest.
func (e *Experiment) bleachedWhole(seed raster.Region) bool {
	const (
		even       = 0.7 // the evenness that is enough by itself
		fairlyEven = 0.3 // the evenness that is enough if the cell regains dye
	)
	before, first, last := raster.Mean(e.Reference), e.Frames[0], e.Frames[len(e.Frames)-1]
	bright := e.brightBins(before, seed)
	losses := bright.Of(before.Map(func(i int) float64 {
		if !bright.Has[i] {
			return math.NaN()
		}
		return 1 - first.Pixels[i]/before.Pixels[i]
	}).Blurred(smoothing))
	evenness := robust.Quantile(losses, 0.05) / robust.Quantile(losses, 0.99)
	return evenness > even || evenness > fairlyEven && regainsDye(bright, before, first, last)
}

// regainsDye reports whether much of the light that a region lost, from before the bleach to the first frame, is back
// in the last frame. Dye that is held within walls cannot do that.
func regainsDye(r raster.Region, before, first, last raster.Image) bool {
	const minRecovery = 0.3 // the share of the loss that must come back
	start := Mean(first.Pixels, r.Has)
	return Mean(last.Pixels, r.Has)-start > minRecovery*(Mean(before.Pixels, r.Has)-start)
}

// undoTrack shifts each frame in place, so that what moved along the track stands still. It returns the longest shift
// in pixels.
func undoTrack(frames []raster.Image, track []image.Point) (farthest float64) {
	for f, frame := range frames {
		copy(frame.Pixels, frame.Part(image.Rect(0, 0, frame.Width, frame.Height).Add(track[f])).Pixels)
		farthest = max(farthest, math.Hypot(float64(track[f].X), float64(track[f].Y)))
	}
	return farthest
}

// trackDroplet returns how far the droplet lies from where the scene has it, in whole pixels, in each frame before and
// after the bleach. The method is template matching by normalised cross-correlation. While the droplet is too dark to
// be recognised, it is taken to stay where it was last seen.
func (c scene) trackDroplet(droplet raster.Region, before, after []raster.Image) []image.Point {
	const minCorrelation = 0.6            // with the droplet before its bleach, at which a frame is taken to show it
	reach := max(int(radius(droplet)), 2) // how far it may move between sightings; a neighbour lies at least twice as far
	patch := droplet.Bounds().Inset(-reach/2 - 1)
	template := c.before.Part(patch)
	locate := func(frame raster.Image, last image.Point) image.Point {
		around := frame.Part(patch.Add(last).Inset(-reach)).Blurred(smoothing)
		if move, correlation := bestMatch(template, around); correlation > minCorrelation {
			return last.Add(move)
		}
		return last
	}

	// Work outward from the bleach, so that each frame starts from its neighbour's place.
	track := make([]image.Point, len(before)+len(after))
	var place image.Point
	for f, frame := range slices.Backward(before) {
		place = locate(frame, place)
		track[f] = place
	}
	place = image.Point{}
	for n, frame := range after {
		place = locate(frame, place)
		track[len(before)+n] = place
	}
	return track
}

// bestMatch returns the move of a template, from the middle of a larger image, to the nearest peak of their
// correlation, and the correlation there. It climbs one pixel at a time, and keeps the template within the image.
func bestMatch(template, m raster.Image) (move image.Point, correlation float64) {
	bounds := image.Rect(0, 0, m.Width, m.Height)
	middle := bounds.Inset((m.Width - template.Width) / 2)
	correlationAt := func(move image.Point) float64 {
		var x, y []float64
		for i, v := range m.Part(middle.Add(move)).Pixels {
			if fault.Finite(v, template.Pixels[i]) {
				x, y = append(x, v), append(y, template.Pixels[i])
			}
		}
		return stat.Correlation(x, y, nil)
	}
	correlation = correlationAt(move)
	for {
		from := move
		for _, step := range []image.Point{{X: 1}, {X: -1}, {Y: 1}, {Y: -1}} {
			if next := from.Add(step); middle.Add(next).In(bounds) {
				if higher := correlationAt(next); higher > correlation {
					move, correlation = next, higher
				}
			}
		}
		if move == from {
			return move, correlation
		}
	}
}

// fadingElsewhere returns the brightness of the unbleached things around a droplet in each frame, over their mean
// brightness before the bleach. It returns nil if they are too few to show it. Their brightness is the median of the
// brightest pixels near them and off the droplet's track, as many as they cover, which does not change as they wander.
func (c scene) fadingElsewhere(
	droplet raster.Region, track []image.Point, dark float64, before, after []raster.Image,
) (fading []float64) {
	const (
		minLight  = 0.25 // the least brightness of such a thing, over the droplet's
		minArea   = 0.5  // the least area of them all, over the droplet's
		untouched = 0.75 // the share of its light that a thing keeps in the first frame, unless it was bleached too
	)
	size := radius(droplet)
	bright := c.before.Above(dark + minLight*(c.brightness()-dark))
	bleached := bright.Keep(func(piece []int) bool {
		light := func(m raster.Image) float64 { return Mean(indices.Gather(m.Pixels, piece), nil) - dark }
		return light(c.after) < untouched*light(c.before)
	})
	away := sweep(droplet, track).Dilated(size).Not().And(sweep(bleached, track).Dilated(size).Not())
	others := bright.And(away)
	if float64(others.Count()) < minArea*float64(droplet.Count()) {
		return nil
	}
	near := sweep(others, track).Dilated(size).And(away) // they stay behind, or else the stage carries them along
	rank := 1 - float64(others.Count())/float64(near.Count())/2
	for _, frame := range slices.Concat(before, after) {
		fading = append(fading, robust.Quantile(near.Of(frame.Blurred(smoothing)), rank)-dark)
	}
	floats.Scale(1/stat.Mean(fading[:len(before)], nil), fading)
	if !(floats.Min(fading) > 0) || floats.HasNaN(fading) {
		return nil
	}
	return fading[len(before):]
}

// sweep returns the pixels that a region covers as it moves along a track, and where it starts.
func sweep(r raster.Region, track []image.Point) raster.Region {
	swept, pixels := r.Where(func(i int) bool { return r.Has[i] }), r.List()
	for _, move := range track {
		for _, i := range pixels {
			if p := image.Pt(i%r.Width, i/r.Width).Add(move); p.In(image.Rect(0, 0, r.Width, r.Height)) {
				swept.Has[p.Y*r.Width+p.X] = true
			}
		}
	}
	return swept
}

// fitWhole fills r for a cell or droplet that was bleached whole, from a curve fitted to its mean brightness. That
// gives a half-time and an immobile fraction, but no D.
func (e *Experiment) fitWhole(ctx context.Context, s Settings, r *Recovery) error {
	r.NoD = "the whole of the cell or droplet is bleached, so any recovery is by exchange with the outside, and tells " +
		"no D. For that, bleach a part of it"
	fading := slices.Repeat([]float64{1}, len(e.Frames))
	switch {
	case s.NoFade:
	case e.fadingElsewhere == nil:
		r.Findings = append(r.Findings, "Nothing else in the frame shows the fading, so any fading counts as immobile dye.")
	default:
		fading = e.fadingElsewhere
		r.Findings = append(r.Findings, fmt.Sprintf("The rest of the frame changes in brightness by %+.0f%%, as by "+
			"fading, which is undone.", 100*(fading[len(fading)-1]-1)))
	}
	for f, frame := range e.Frames {
		r.Observed = append(r.Observed, floats.ScaleTo(make([]float64, len(frame.Pixels)), 1/fading[f], frame.Pixels)...)
	}
	times := slices.Clone(s.Times[len(e.Reference):])
	floats.AddConst(-times[0], times)
	c, err := fitCurve(ctx, times, e.spotCurve(r.Observed))
	if err != nil {
		return err
	}
	for _, level := range c.values {
		r.Fitted = appendFrame(r.Fitted, e.Frames[0], e.Observed.List(), slices.Repeat([]float64{level}, e.Observed.Count()))
	}
	r.HalfTime = c.halfTime
	if fraction := (1 - c.end) / (1 - c.start); s.Static && !math.IsNaN(c.halfTime) && IsFraction(fraction) {
		r.Immobile = fraction
	}
	return nil
}
