package frap

import (
	"fmt"
	"image"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/num/robust"
)

// A scene is the blurred frames on either side of a bleach, in counts, from which the cell is found.
type scene struct {
	before raster.Image    // the mean of the last few frames before the bleach
	after  raster.Image    // the first frame after the bleach
	end    raster.Image    // the mean of the last few frames of the recording
	seen   image.Rectangle // the bounds of the pixels that are not missing
	seed   raster.Region   // the deepest part of the spot
	speck  raster.Region   // a bright speck in the spot; the zero value if there is none
	depth  float64         // the depth of the bleach in the seed, in counts
	lit    bool            // whether the seed got brighter
}

// newScene returns the scene of the frames before and after the bleach b. Its seed is the given spot, if there is one.
func newScene(before, after []raster.Image, b Bleach, given Overrides) (scene, error) {
	const recent = 5 // the most frames in a mean: so few that the stage has not moved much
	first := after[0]
	c := scene{
		before: raster.Mean(before[max(len(before)-recent, 0):]).Blurred(smoothing),
		after:  first.Blurred(smoothing),
		end:    raster.Mean(after[max(len(after)-recent, 0):]).Blurred(smoothing),
		seen:   first.Where(func(i int) bool { return !math.IsNaN(first.Pixels[i]) }).Bounds(),
		lit:    b.Lit,
	}
	change := c.before.Like()
	floats.SubTo(change.Pixels, c.before.Pixels, c.after.Pixels)
	if b.Lit {
		floats.Scale(-1, change.Pixels)
	}
	c.seed = given.spot(change)
	if c.seed.Has == nil {
		c.seed = findSeed(change.Blurred(2*smoothing), c.after, b.direction())
		if !b.Lit {
			c.lookPastSpeck(change)
		}
	}
	if c.depth = robust.Quantile(c.seed.Of(change), 0.9); !(c.depth > 0) {
		return c, fmt.Errorf("nothing is bleached in frame %d, at the spot; check -pre and -spot", b.First+1)
	}
	return c, nil
}

// findSeed picks the patch of change that is most like a bleach, and returns the part of it that is at least half as
// deep as its peak. A bleach is a hole in something bright, in the frame after. A neighbouring cell that moves away
// leaves a patch too, but in the dark. For a brightening, the patch with the greatest total change is taken.
func findSeed(change, after raster.Image, dir direction) raster.Region {
	const (
		minChange = 0.25 // the least change in a patch, as a share of the greatest change
		brightest = 0.8  // the quantile of a patch's ring: high, since a spot at the rim has the cell on one side only
	)
	patches := change.Above(minChange * raster.Max(change.Pixels))
	patch, _ := patches.Heaviest(func(i int) float64 { return change.Pixels[i] })
	if dir == darkening {
		patch, _ = deepestHole(patches, change, after, brightest)
	}
	return patch.And(change.Above(raster.Max(patch.Of(change)) / 2))
}

// lookPastSpeck widens the seed to the spot, and sets speck, if the seed is only a bright speck in a far larger spot.
// Such a speck loses the most counts, but no greater a share of its light than the spot does.
func (c *scene) lookPastSpeck(loss raster.Image) {
	const (
		farLarger = 8 // a ratio of areas; the bleach around a droplet has about twice the area of its seed
		margin    = 2 // pixels around the seed that the speck's blur reaches
	)
	share := loss.Map(func(i int) float64 { return loss.Pixels[i] / c.before.Pixels[i] }).Blurred(2 * smoothing)
	spot := c.holdingSeed(share.Above(robust.Quantile(c.seed.Of(share), 0.5) / 2))
	if spot.Count() > farLarger*c.seed.Count() {
		c.seed, c.speck = spot, c.seed.Dilated(margin)
	}
}

// deepestHole returns the piece of patches that is most like a hole in a frame, and its energy. The depth of a pixel is
// its change, but no more than it lies below the given quantile of the ring around its piece. The energy is the sum of
// the squared depths. If no piece has any depth, the one with the greatest total change is returned.
func deepestHole(patches raster.Region, change, frame raster.Image, quantile float64) (hole raster.Region, most float64) {
	const (
		maxPatches = 8 // how many pieces are tried, from the greatest total change down
		ring       = 3 // the width of the ring, in pixels
	)
	for n := range maxPatches {
		patch, weight := patches.Heaviest(func(i int) float64 { return change.Pixels[i] })
		if weight == 0 && n > 0 {
			break
		}
		patches = patches.And(patch.Not())
		around, energy := robust.Quantile(patch.Dilated(ring).And(patch.Not()).Of(frame), quantile), 0.0
		for _, i := range patch.List() {
			if depth := min(change.Pixels[i], around-frame.Pixels[i]); depth > 0 {
				energy += depth * depth
			}
		}
		if energy > most || n == 0 {
			hole, most = patch, energy
		}
	}
	return hole, most
}

// background returns the level of the background in counts, and whether there is a background: a dark part of the frame
// that is a class of its own, and not just the dimmer side of the lighting or of a texture.
func (c scene) background() (level float64, found bool) {
	const (
		darkest  = 0.02 // the quantile that is taken for the floor of the frame
		farBelow = 0.4  // a floor below this share of the cell's brightness is a background in any case
		ofDepth  = 0.8  // a bleached cell must exceed its background by this share of the bleach's depth
		ofRange  = 0.5  // a cell that is lit must exceed it by this share of the frame's range, to be in the bright class
	)
	floor, cell := robust.Quantile(c.before.Pixels, darkest), c.brightness()
	minContrast := ofDepth * c.depth
	if c.lit {
		minContrast = ofRange * (raster.Max(c.before.Pixels) - floor)
	}
	found = cell-floor > minContrast && separability(c.before.Pixels) > distinct || floor < farBelow*cell

	// The darkest pixels are dark partly by chance, so take the median of the pixels near the floor. Haze from the cells
	// fades with them, so the last frames may come nearer to the true level.
	const near = 0.01 // how far above the floor those pixels reach, as a share of the way up to the cell
	level = math.Inf(1)
	for _, m := range []raster.Image{c.before, c.end} {
		top := robust.Quantile(m.Pixels, darkest) + near*(cell-floor)
		level = min(level, robust.Quantile(m.Above(top).Not().Of(m), 0.5))
	}
	return level, found && cell > floor
}

// brightness returns the brightness of the cell, in counts: the median of the seed before the bleach.
func (c scene) brightness() float64 { return robust.Quantile(c.seed.Of(c.before), 0.5) }

// distinct is the least separability of two classes. It is 0.64 for one normal class, and 0.75 for a ramp.
const distinct = 0.8

// ShowsOutline reports whether a frame shows something bright on a dark ground: its pixels fall into two classes, and
// most of its border is in the darker one.
func ShowsOutline(frame raster.Image) bool {
	smooth := frame.Blurred(smoothing)
	inner := image.Rect(0, 0, frame.Width, frame.Height).Inset(1)
	border := frame.Where(func(i int) bool { return !image.Pt(i%frame.Width, i/frame.Width).In(inner) })
	halfway := (robust.Quantile(smooth.Pixels, 0.02) + robust.Quantile(smooth.Pixels, 0.98)) / 2
	return robust.Quantile(border.Of(smooth), 0.5) < halfway && separability(smooth.Pixels) > distinct
}

// separability returns Otsu's measure: the greatest share of the values' variance that lies between the two classes
// into which a threshold divides them.
func separability(values []float64) (best float64) {
	sorted := slices.DeleteFunc(slices.Sorted(slices.Values(values)), math.IsNaN)
	mean, variance := stat.PopMeanVariance(sorted, nil)
	n, sum := float64(len(sorted)), 0.0
	for i, v := range sorted[:len(sorted)-1] {
		sum += v - mean
		below := float64(i + 1)
		best = max(best, sum*sum/(below*(n-below))/variance)
	}
	return best
}

// body returns the bright piece of the frame that holds the seed, given the level of the background.
func (c scene) body(background float64) raster.Region {
	const (
		edge  = 0.45 // the threshold, from background (0) to cell (1): under ½, to keep the rim of a dome
		speck = 0.1  // a hole under this share of the seed's area is no obstacle, and is filled
	)
	body := c.holdingSeed(c.before.Above(background + edge*(c.brightness()-background)))
	return body.Filled(int(speck*float64(c.seed.Count())) + 2)
}

// holdingSeed returns the piece of a region that holds the most of the seed. It is empty if none holds any.
func (c scene) holdingSeed(r raster.Region) raster.Region {
	seed := c.seed.Image().Pixels
	piece, _ := r.Heaviest(func(i int) float64 { return seed[i] })
	return piece
}

// isMembrane reports whether a body is the section of a membrane: a ring that encloses more than its own area.
func isMembrane(body raster.Region) bool { return body.Filled(len(body.Has)).Count() > 2*body.Count() }

// lobe returns the part of a body that is the bleached cell. Where the body touches another cell at a neck, it is cut
// there, unless the recording shows that dye comes through.
func (c scene) lobe(body raster.Region, background float64) raster.Region {
	// Two cells meet at a neck. Its width and its light are measured relative to the middle of the lesser cell.
	const (
		narrow  = 0.4  // a neck narrower than this always parts two cells
		waisted = 0.9  // a neck narrower than this parts them if it is dim, or a barrier to the dye
		dim     = 0.85 // a neck with less light than this is dim
	)
	if isMembrane(body) { // its dim stretches are thin, but are not necks between cells
		return body
	}

	// Fill holes such as a nucleolus, which make necks that part nothing, and split the body into lobes.
	solid := body.Filled(body.Count() / 4)
	label := solid.Lobes(func(saddle, peak int, width float64) bool {
		light := (c.before.Pixels[saddle] - background) / (c.before.Pixels[peak] - background)
		return width < narrow || width < waisted && (light < dim || c.isBarrier(body, background, saddle, peak))
	})

	// Keep the lobes that the seed touches.
	own := map[int]bool{}
	for _, i := range c.seed.And(body).List() {
		own[label(i)] = true
	}
	cell := c.holdingSeed(body.Where(func(i int) bool { return body.Has[i] && own[label(i)] }))
	if c.isFed(cell, body, background) {
		return body
	}
	return cell
}

// isFed reports whether dye flows into a part of a body from the rest, as into a stretch of a neurite between two
// swellings. A part that is bleached nearly whole does not count, since its recovery is best told by a half-time.
func (c scene) isFed(part, body raster.Region, background float64) bool {
	const (
		minGain     = 1.05 // the least ratio of its last light to its first, once the fading is undone
		nearlyWhole = 0.75 // a share of its area
	)
	// The rest of the body shows the fading. The median of its pixels is little changed if it moves.
	kept := c.end.Map(func(i int) float64 { return (c.end.Pixels[i] - background) / (c.after.Pixels[i] - background) })
	fading := robust.Quantile(body.And(part.Not()).Of(kept), 0.5)
	end := c.end.Map(func(i int) float64 { return background + (c.end.Pixels[i]-background)/fading })
	return regainsDye(part, c.before, c.after, end) &&
		Mean(end.Pixels, part.Has)-background > minGain*(Mean(c.after.Pixels, part.Has)-background) &&
		float64(c.seed.And(part).Count()) < nearlyWhole*float64(part.Count())
}

// occupancy returns the share of each pixel that lies in the cell. Beside the outline it is ½ + d/2, where d is the
// signed distance in pixels to where the light is half way between the background and the cell.
func (c scene) occupancy(cell raster.Region, background float64) raster.Image {
	const tiny = 1e-3 // keeps each pixel on its side of the outline
	shares, half := cell.Image(), (background+c.brightness())/2
	for _, i := range cell.Dilated(1.5).And(cell.Not().Dilated(1.5)).List() {
		share := 0.5 + (c.before.Pixels[i]-half)/c.before.Slope(i)/2
		switch {
		case math.IsNaN(share):
		case cell.Has[i]:
			shares.Pixels[i] = min(max(share, 0.5+tiny), 1)
		default:
			shares.Pixels[i] = min(max(share, 0), 0.5-tiny)
		}
	}
	return shares
}

// isBarrier reports whether a neck stops the dye: by the end of the recording, the body has lost light right up to the
// pixel neck, but not at the pixel beyond.
func (c scene) isBarrier(body raster.Region, background float64, neck, beyond int) bool {
	const (
		reach         = 3    // the radius in pixels of the disk around the neck that is examined
		minJump       = 0.75 // the share of the difference between the two sides that must occur within that disk
		minDifference = 0.02 // the least such difference, as a share of the light that remains beyond the neck
	)
	remaining := func(i int) float64 { return (c.end.Pixels[i] - background) / (c.before.Pixels[i] - background) }
	lowest, highest := math.Inf(1), math.Inf(-1)
	x, y := neck%body.Width, neck/body.Width
	for row := max(y-reach, 0); row <= min(y+reach, body.Height-1); row++ {
		for column := max(x-reach, 0); column <= min(x+reach, body.Width-1); column++ {
			if i := row*body.Width + column; body.Has[i] && math.Hypot(float64(column-x), float64(row-y)) <= reach {
				lowest, highest = min(lowest, remaining(i)), max(highest, remaining(i))
			}
		}
	}
	difference := remaining(beyond) - lowest
	return difference > minDifference*remaining(beyond) && highest-lowest > minJump*difference
}
