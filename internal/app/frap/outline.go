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

// A scene is what the frames on either side of a bleach show, smoothed.
type scene struct {
	before, after, end raster.Image
	seen               image.Rectangle // the part of the frame that has pixels
	seed               raster.Region   // the heart of the spot
	depth              float64         // of the bleach there, in counts
}

func newScene(before, after []raster.Image, b Bleach, given Given) (scene, error) {
	const recent = 5 // frames, over which the stage has not moved much
	first := after[0]
	c := scene{
		before: raster.Mean(before[max(len(before)-recent, 0):]).Blurred(smoothing),
		after:  first.Blurred(smoothing),
		end:    raster.Mean(after[max(len(after)-recent, 0):]).Blurred(smoothing),
		seen:   first.Where(func(i int) bool { return !math.IsNaN(first.Pixels[i]) }).Bounds(),
	}
	change := c.before.Like()
	floats.SubTo(change.Pixels, c.before.Pixels, c.after.Pixels)
	if b.Lit {
		floats.Scale(-1, change.Pixels)
	}
	c.seed = given.spot(change)
	if c.seed.Has == nil {
		c.seed = findSeed(change.Blurred(2*smoothing), c.after, b.Lit)
	}
	if c.depth = robust.Quantile(c.seed.Of(change), 0.9); !(c.depth > 0) {
		return c, fmt.Errorf("nothing is bleached in frame %d, at the spot; check -pre and -spot", b.First+1)
	}
	return c, nil
}

// findSeed returns the patch of a change that is most like a bleach: a hole in something bright.
// A neighbour that moves away leaves a patch too, but in the dark.
func findSeed(change, after raster.Image, lit bool) (seed raster.Region) {
	const (
		candidate = 0.25 // of the greatest change
		most      = 8
		ring      = 3   // pixels
		brightest = 0.8 // a quantile of the ring, since a spot at the rim has the cell on one side only
	)
	left, best := change.Above(candidate*raster.Max(change.Pixels)), 0.0
	for n := 0; n < most && (n == 0 || !lit); n++ {
		patch, weight := left.Heaviest(func(i int) float64 { return change.Pixels[i] })
		if weight == 0 && n > 0 {
			break
		}
		left = left.And(patch.Not())
		around, score := robust.Quantile(patch.Dilated(ring).And(patch.Not()).Of(after), brightest), 0.0
		for _, i := range patch.List() {
			if depth := min(change.Pixels[i], around-after.Pixels[i]); depth > 0 {
				score += depth * depth
			}
		}
		if score > best || n == 0 {
			seed, best = patch.And(change.Above(raster.Max(patch.Of(change))/2)), score
		}
	}
	return seed
}

// background returns its level, and whether there is any: a dark part of the frame that is a class
// of its own, and not just the dimmer side of a lamp or a texture.
func (c scene) background() (level float64, found bool) {
	const (
		darkest  = 0.02 // a quantile
		distinct = 0.8  // Otsu's share of the variance, which is 0.64 for one normal class and 0.75 for a ramp
		farBelow = 0.4  // of the cell's brightness
		ofDepth  = 0.8  // a cell is at least as much brighter than its background as it can be bleached
	)
	floor, cell := robust.Quantile(c.before.Pixels, darkest), c.brightness()
	found = cell-floor > ofDepth*c.depth && separability(c.before.Pixels) > distinct || floor < farBelow*cell

	// The darkest pixels are so by chance too, so take the middle of those near them.
	// Haze from the cells fades with them, so the last frames may come nearer.
	const near = 0.01 // of the way up to the cell
	level = math.Inf(1)
	for _, m := range []raster.Image{c.before, c.end} {
		top := robust.Quantile(m.Pixels, darkest) + near*(cell-floor)
		level = min(level, robust.Quantile(m.Above(top).Not().Of(m), 0.5))
	}
	return level, found && cell > floor
}

func (c scene) brightness() float64 { return robust.Quantile(c.seed.Of(c.before), 0.5) }

// separability returns the greatest share of the variance that lies between two classes of values.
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

// cell returns the bright body that holds the spot, above a background, and whether it touched another.
func (c scene) cell(background float64) (cell raster.Region, touched bool) {
	const (
		edge     = 0.45 // of the way up: half way for a blurred step, and less for the rim of a dome
		speck    = 0.1  // of the spot's area: a smaller hole is no obstacle
		membrane = 2    // the area that a body encloses, over its own, past which it is the section of a membrane

		// Two cells meet at a neck that is narrow beside the lesser one. If less so, it must be dim, or stop the dye.
		narrow, waisted, dim = 0.4, 0.9, 0.85
	)
	seed := c.seed.Image().Pixels
	inSeed := func(i int) float64 { return seed[i] }
	body, _ := c.before.Above(background + edge*(c.brightness()-background)).Heaviest(inSeed)
	body = body.Filled(int(speck*float64(c.seed.Count())) + 2)

	if body.Filled(len(body.Has)).Count() > membrane*body.Count() { // its dim stretches are thin, but no necks
		return body, false
	}

	// A hole, such as a nucleolus, makes necks that part nothing.
	solid := body.Filled(body.Count() / 4)
	label := solid.Lobes(func(saddle, peak int, width float64) bool {
		light := (c.before.Pixels[saddle] - background) / (c.before.Pixels[peak] - background)
		return width < narrow || width < waisted && (light < dim || c.stops(body, background, saddle, peak))
	})
	own := map[int]bool{}
	for _, i := range c.seed.And(body).List() {
		own[label(i)] = true
	}
	cell, _ = body.Where(func(i int) bool { return body.Has[i] && own[label(i)] }).Heaviest(inSeed)
	return cell, cell.Count() < body.Count()
}

// occupancy returns the share of each pixel that lies in a cell. At its outline, that follows from the distance to
// where the light is half way down to the background.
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

// stops reports whether, by the end, the body is bleached right up to a neck, and not beyond it.
func (c scene) stops(body raster.Region, background float64, neck, beyond int) bool {
	const near, sudden, least = 3, 0.75, 0.02 // pixels; of the whole difference; of the brightness
	left := func(i int) float64 { return (c.end.Pixels[i] - background) / (c.before.Pixels[i] - background) }
	lowest, highest := math.Inf(1), math.Inf(-1)
	x, y := neck%body.Width, neck/body.Width
	for row := max(y-near, 0); row <= min(y+near, body.Height-1); row++ {
		for column := max(x-near, 0); column <= min(x+near, body.Width-1); column++ {
			if i := row*body.Width + column; body.Has[i] && math.Hypot(float64(column-x), float64(row-y)) <= near {
				lowest, highest = min(lowest, left(i)), max(highest, left(i))
			}
		}
	}
	whole := left(beyond) - lowest
	return whole > least*left(beyond) && highest-lowest > sudden*whole
}

// darkFromNoise returns the level at which the shot noise of some frames would vanish, and whether
// they show that. The variance is a straight line in the brightness, and the bleach spreads those out.
func darkFromNoise(frames []raster.Image) (dark float64, found bool) {
	const (
		mostPairs = 40
		least     = 100 // samples
		clip      = 5   // standard deviations
		sure      = 5   // the slope, over its standard error
	)
	var levels, squares []float64
	for f := 1; f < len(frames); f += 1 + len(frames)/mostPairs {
		a, b := frames[f-1], frames[f]
		// The second difference along a row, of the change between frames, holds only noise.
		for i := 1; i+1 < len(a.Pixels); i += 3 {
			change := func(j int) float64 { return b.Pixels[i+j] - a.Pixels[i+j] }
			level := (floats.Sum(a.Pixels[i-1:i+2]) + floats.Sum(b.Pixels[i-1:i+2])) / 6
			if bend := change(-1) - 2*change(0) + change(1); !math.IsNaN(bend) {
				levels, squares = append(levels, level), append(squares, bend*bend)
			}
		}
	}
	if len(levels) < least {
		return 0, false
	}
	most := clip * clip * stat.Mean(squares, nil)
	for i, square := range squares {
		squares[i] = min(square, most)
	}
	intercept, slope := stat.LinearRegression(levels, squares, nil, false)
	z := stat.Correlation(levels, squares, nil) * math.Sqrt(float64(len(levels)))
	dark = min(max(-intercept/slope, 0), robust.Quantile(levels, 0))
	return dark, z > sure
}
