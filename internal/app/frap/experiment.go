package frap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"image"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
)

// Overrides is what the user has said of an experiment, in place of what would be found from its frames.
type Overrides struct {
	Corrections
	DarkKnown bool // whether Corrections.Dark was given, since 0 is a valid level

	Outline raster.Region // the cell; the zero value means that it is to be found
	Spot    []float64     // x, y and the radius, in pixels; nil means that it is to be found
	NoDrift bool          // whether to leave any drift of the stage uncorrected
}

// spot returns the given disk as a region of m, or the zero Region if no spot was given.
func (g Overrides) spot(m raster.Image) raster.Region {
	if g.Spot == nil {
		return raster.Region{}
	}
	return m.Where(func(i int) bool {
		return math.Hypot(float64(i%m.Width)-g.Spot[0], float64(i/m.Width)-g.Spot[1]) <= g.Spot[2]
	})
}

// Experiment is a recording that contains its bleach, prepared for a fit. Its images and regions cover a window around
// the spot, in square bins of pixels.
type Experiment struct {
	Bleach
	Window image.Rectangle // the fitted part of the frame, in pixels
	Bin    int             // the side of a bin, in pixels

	// Reference and Frames hold the frames before and after the bleach, each divided by the mean reference frame. If the
	// spot was lit, that mean is subtracted instead, and the difference is scaled to about 1 at the spot.
	Reference, Frames []raster.Image
	Numbers           []int // the index in the stack of each frame of Reference, and then of Frames

	Cell     raster.Region // where the dye can go
	Observed raster.Region // the bins of the cell that are fitted
	Spot     raster.Region // where the bleach is at least half as deep as anywhere; it may have several pieces

	// wholeCell is the share of each bin that lies in the cell, over the whole frame and not only the window.
	wholeCell raster.Image
	corner    image.Point // where the window's top left bin lies in wholeCell

	baseline   raster.Image // what was subtracted from each frame of a lit spot, on the frames' scale; otherwise 0
	weights    raster.Image // the inverse variance of each observed bin, scaled to a mean of 1
	envelope   raster.Image // the prior standard deviation of the bleach in each bin
	spotRadius float64      // the radius of the largest piece of the spot, in bins
	saturated  bool         // whether so much of the spot is saturated that its recovery means little
	spotGiven  bool         // whether the user gave the spot

	whole           bool      // whether all of the cell is bleached
	fadingElsewhere []float64 // the fading of each of Frames, as the surroundings of such a cell show it; nil if unknown

	DarkKnown bool     // whether the dark level was given or found, and not just taken for 0
	Findings  []string // what was found, in words
	Warnings  []string // reasons to doubt a fit, in words
}

// note adds a finding.
func (e *Experiment) note(format string, args ...any) {
	e.Findings = append(e.Findings, fmt.Sprintf(format, args...))
}

// radius returns the radius in pixels of a disk with the area of r. In a line scan it is half the length of r.
func radius(r raster.Region) float64 {
	if min(r.Width, r.Height) == 1 {
		return float64(r.Count()) / 2
	}
	return math.Sqrt(float64(r.Count()) / math.Pi)
}

// NewExperiment finds the cell, the dark level, the drift and the spot of a stack with the bleach b, and normalises the
// frames. It consumes the stack's pixels.
func NewExperiment(ctx context.Context, s *stack.Stack, b Bleach, given Overrides) (*Experiment, error) {
	e := &Experiment{Bleach: b, DarkKnown: given.DarkKnown, spotGiven: given.Spot != nil}
	var before, after []raster.Image
	for f := range s.Frames {
		switch {
		case blank(s.Frame(f)):
		case f < b.Before:
			before, e.Numbers = append(before, s.Image(f)), append(e.Numbers, f)
		case f >= b.First:
			after, e.Numbers = append(after, s.Image(f)), append(e.Numbers, f)
		}
	}
	if len(before) == 0 || len(after) < minFramesAfter {
		return nil, fmt.Errorf("a fit needs a frame before the bleach and %d after it; check -pre and -frames",
			minFramesAfter)
	}

	// Find the seed of the spot, the bad pixels, and the cell around the seed.
	c, err := newScene(before, after, b, given)
	if err != nil {
		return nil, err
	}
	saturation := cmp.Or(given.Saturation, s.Saturation)
	if err := e.dropBad(ctx, slices.Concat(before, after), c, saturation, given); err != nil {
		return nil, err
	}
	background, hasBackground := c.background()
	cell, err := e.findCell(c, given.Outline, background, hasBackground)
	if err != nil {
		return nil, err
	}

	// Crop and bin the frames, and subtract the dark level.
	e.chooseWindow(cell, c.seed, c.seen)
	dark := given.Dark
	switch {
	case given.DarkKnown:
	case hasBackground:
		dark, e.DarkKnown = background, true
		e.note("The dark level is %.4g, from the background.", dark)
	default:
		dark = e.findDark(after)
	}
	e.Reference, e.Frames, s.Pixels = e.cutAll(before, dark), e.cutAll(after, dark), nil

	// Bin the cell and the seed likewise.
	occupancy := cell.Image()
	if hasBackground && given.Outline.Has == nil {
		occupancy = c.occupancy(cell, background)
	}
	e.setCell(occupancy, c.seen)
	seed := e.cut(c.seed.Image()).Above(0.5).And(e.Cell)
	if seed.Count() == 0 {
		return nil, errors.New("the spot lies outside the outline; check -outline and -spot")
	}

	// Undo any movement, and divide by the reference.
	switch e.whole = !b.Lit && e.bleachedWhole(seed); {
	case e.whole:
		e.note("The whole of the cell or droplet is bleached.")
		track := c.trackDroplet(cell, before, after)
		e.fadingElsewhere = c.fadingElsewhere(cell, track, dark, before, after)
		if !given.NoDrift {
			e.note("It moves by up to %.0f pixels, and is followed.", undoTrack(slices.Concat(before, after), track))
			e.Reference, e.Frames = e.cutAll(before, dark), e.cutAll(after, dark)
		}
	case !given.NoDrift && !b.Lit:
		e.undoDrift(seed)
	}
	e.normalize(seed)
	return e, e.findSpot(seed)
}

// dropBad sets to NaN, in every image, the scene's speck and the pixels that reach the saturation level in any image.
// With given.Mask it drops all other bright specks too. It warns if much of the spot is affected.
func (e *Experiment) dropBad(ctx context.Context, images []raster.Image, c scene, level float64, given Overrides) error {
	const (
		warnShare = 0.1 // the bad share of the spot and its surroundings above which to warn
		keepShare = 0.5 // the bad share above which nothing is dropped, since too little would be left
	)
	var frames [][]float64
	for _, m := range images {
		frames = append(frames, m.Pixels)
	}
	bad, saturated, err := given.findBad(ctx, frames, c.seed.Width, level)
	if err != nil {
		return err
	}
	if c.speck.Has != nil {
		for _, i := range c.speck.List() {
			bad[i] = true
		}
		x, y := c.speck.Centre()
		e.Warnings = append(e.Warnings, fmt.Sprintf("A bright speck in the spot is left out, and the dye around it is "+
			"fitted. If it is a droplet whose own recovery you want, give -spot %.0f,%.0f,2.", x, y))
	}
	dropped := raster.Region{Width: c.seed.Width, Height: c.seed.Height, Has: bad}
	share := Mean(dropped.Image().Pixels, c.seed.Dilated(radius(c.seed)).Has)
	if e.saturated = share > warnShare && saturated > 0; e.saturated {
		e.Warnings = append(e.Warnings, fmt.Sprintf(
			"%.0f%% of the pixels in and around the spot are saturated, at %g counts. "+
				"That hides part of the bleach, so D and the immobile fraction may be far off. Record with less light.",
			100*share, level))
	}
	if share > keepShare || dropped.Count() == 0 {
		return nil
	}
	for _, i := range dropped.List() {
		for _, frame := range frames {
			frame[i] = math.NaN()
		}
	}
	e.note("Pixels left out, as saturated or as specks: %d.", dropped.Count())
	return nil
}

// findCell returns the cell, in pixels of the frame. It is the piece of the given outline that holds most of the seed,
// or else the body that stands out from the background, or else the whole frame.
func (e *Experiment) findCell(
	c scene, given raster.Region, background float64, hasBackground bool,
) (raster.Region, error) {
	switch {
	case given.Has != nil && (given.Width != c.before.Width || given.Height != c.before.Height):
		return given, fmt.Errorf("the outline is %d×%d pixels, but the frames are %d×%d",
			given.Width, given.Height, c.before.Width, c.before.Height)
	case given.Has != nil:
		cell := c.holdingSeed(given)
		if cell.Count() == 0 {
			return cell, errors.New("the spot lies outside the outline; check -outline and -spot")
		}
		return cell, nil
	case !hasBackground:
		e.note("The sample fills the frame, and has no outline.")
		return c.before.Where(func(int) bool { return true }), nil
	}
	body := c.body(background)
	cell := c.lobe(body, background)
	e.note("The outline of the cell holds %d pixels.", cell.Count())
	switch {
	case isMembrane(body):
		e.Warnings = append(e.Warnings, "The bright part is a thin ring, and dye is taken to move only along it. If it is "+
			"the section of a vesicle or a cell, dye also comes from above and below, and D is too high: by about a "+
			"factor of 2 for a round spot.")
	case cell.Count() < body.Count():
		e.note("It touches another at a neck, which is taken for a wall. If dye passes there, give -outline.")
	}
	return cell, nil
}

// chooseWindow sets Window to as much of the cell as a recovery reaches, and Bin to a size that still resolves the
// spot. The frame is the rectangle of pixels that are not missing.
func (e *Experiment) chooseWindow(cell, seed raster.Region, frame image.Rectangle) {
	const (
		radii       = 8    // how far the window reaches from the middle of the spot, in radii of the spot
		minMargin   = 40   // how far it reaches past the spot at least, in pixels
		rim         = 4    // bins kept around the cell, in which its edge can be seen to move
		wantedBins  = 8000 // the number of bins in the window that binning aims for
		leastRadius = 3.5  // the fewest bins that the spot's radius may span after binning
	)
	a := radius(seed)
	reached := seed.Bounds().Inset(-int(max((radii-1)*a, minMargin))).Intersect(frame)
	size := reached.Intersect(cell.Bounds().Inset(-rim)).Size()
	wanted := math.Ceil(math.Sqrt(float64(size.X*size.Y) / wantedBins))
	e.Bin = max(int(min(wanted, a/leastRadius)), 1)
	e.Window = reached.Intersect(cell.Bounds().Inset(-rim * e.Bin))
	e.Window.Max = e.Window.Max.Sub(image.Pt(e.Window.Dx()%e.Bin, e.Window.Dy()%e.Bin))
	if e.Bin > 1 || !cell.Bounds().In(e.Window) {
		e.note("The fit takes %d×%d pixels around the spot, in bins of %d×%[3]d.", e.Window.Dx(), e.Window.Dy(), e.Bin)
	}
}

// cut returns the window of an image, in bins. If a bin has several pixels, a missing pixel first takes the mean of its
// neighbours, so that it does not blank its whole bin.
func (e *Experiment) cut(m raster.Image) raster.Image {
	part := m.Part(e.Window)
	if e.Bin > 1 && floats.HasNaN(part.Pixels) {
		around := part.Blurred(smoothing)
		for i, v := range part.Pixels {
			if math.IsNaN(v) {
				part.Pixels[i] = around.Pixels[i]
			}
		}
	}
	return part.Binned(e.Bin)
}

// setCell sets Cell, wholeCell and corner from the share of each pixel of the frame that lies in the cell. The bins of
// wholeCell line up with the bins of the window.
func (e *Experiment) setCell(occupancy raster.Image, frame image.Rectangle) {
	e.corner = e.Window.Min.Sub(frame.Min).Div(e.Bin)
	frame.Min = e.Window.Min.Sub(e.corner.Mul(e.Bin))
	e.wholeCell, e.Cell = occupancy.Part(frame).Binned(e.Bin), e.cut(occupancy).Above(0.5)
}

// cellWithin returns the cell within bounds, which are in bins from the window's corner. Where the cell meets the edge
// of the frame, it is continued straight outward.
func (e *Experiment) cellWithin(bounds image.Rectangle) raster.Region {
	return e.wholeCell.Part(bounds.Add(e.corner)).Above(0.5)
}

// cutAll returns the binned window of each frame, less the dark level.
func (e *Experiment) cutAll(frames []raster.Image, dark float64) (windows []raster.Image) {
	for _, frame := range frames {
		window := e.cut(frame)
		floats.AddConst(-dark, window.Pixels)
		windows = append(windows, window)
	}
	return windows
}

// undoDrift aligns the frames by the edge and the texture of the cell, away from the seed of the spot.
func (e *Experiment) undoDrift(seed raster.Region) {
	const (
		cellMargin = 2 // bins around the cell that are included, to take in its blurred outline
		spotMargin = 3 // bins around the seed that are excluded, to leave out the spot's own edge
	)
	tracked := e.Cell.Dilated(cellMargin).And(seed.Dilated(spotMargin).Not())
	if drift := registerFrames(e.Reference, e.Frames, tracked, seed); drift > 0 {
		e.note("The stage drifts by up to %.1f pixels, which is undone.", drift*float64(e.Bin))
	} else {
		e.note("The stage does not drift.")
	}
}
