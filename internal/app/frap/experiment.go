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

// Given is what the user has said of an experiment, in place of what would be found.
type Given struct {
	Corrections
	DarkKnown bool

	Outline raster.Region // of the cell, if it has any pixels
	Spot    []float64     // x, y and the radius, in pixels; may be nil
	NoDrift bool
}

// spot returns the one that was given, which is otherwise empty.
func (g Given) spot(m raster.Image) raster.Region {
	if g.Spot == nil {
		return raster.Region{}
	}
	return m.Where(func(i int) bool {
		return math.Hypot(float64(i%m.Width)-g.Spot[0], float64(i/m.Width)-g.Spot[1]) <= g.Spot[2]
	})
}

// Experiment is a recording that has its bleach in it, as far as that can be worked out before
// a fit. Its images are of a window around the spot, in square bins of pixels.
type Experiment struct {
	Bleach
	Window image.Rectangle
	Bin    int

	// Reference and Frames hold the frames before and after the bleach, over the mean of the former. If the spot was
	// lit, they are less that mean instead, and about 1 at the spot. Numbers holds the index of each in the stack.
	Reference, Frames []raster.Image
	Numbers           []int

	Cell     raster.Region // where the dye can go
	Observed raster.Region // the part of that which is fitted
	Spot     raster.Region // where the bleach is at least half as deep as anywhere; it may have several pieces

	// The cell goes on past the window: this is its share of each bin of the frame, with the window's corner at corner.
	wholeCell raster.Image
	corner    image.Point

	weights    raster.Image // of the observed bins
	envelope   raster.Image // the size that the bleach may have in each bin
	spotRadius float64      // of the largest piece of the spot, in bins
	saturated  bool         // so much of the spot is saturated that its course means little
	spotGiven  bool
	whole      bool // all of the cell is bleached

	DarkKnown bool
	Findings  []string // what was found, in words
	Warnings  []string
}

func (e *Experiment) note(format string, args ...any) {
	e.Findings = append(e.Findings, fmt.Sprintf(format, args...))
}

// radius returns that of a disk as large as a region, or half its length on a line.
func radius(r raster.Region) float64 {
	if min(r.Width, r.Height) == 1 {
		return float64(r.Count()) / 2
	}
	return math.Sqrt(float64(r.Count()) / math.Pi)
}

// Survey works out the experiment of a stack, whose pixels it uses up.
func Survey(ctx context.Context, s *stack.Stack, b Bleach, given Given) (*Experiment, error) {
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
	if len(before) == 0 || len(after) < leastAfter {
		return nil, fmt.Errorf("a fit needs a frame before the bleach and %d after it; check -pre and -frames", leastAfter)
	}
	c, err := newScene(before, after, b, given)
	if err != nil {
		return nil, err
	}
	if err := e.dropBad(ctx, slices.Concat(before, after), c.seed, cmp.Or(given.Saturation, s.Saturation), given); err != nil {
		return nil, err
	}
	background, hasBackground := c.background()
	cell, err := e.findCell(c, given.Outline, background, hasBackground)
	if err != nil {
		return nil, err
	}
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
	occupancy := cell.Image()
	if hasBackground && given.Outline.Has == nil {
		occupancy = c.occupancy(cell, background)
	}
	e.setCell(occupancy, c.seen)
	seed := e.cut(c.seed.Image()).Above(0.5).And(e.Cell)
	if seed.Count() == 0 {
		return nil, errors.New("the spot lies outside the outline; check -outline and -spot")
	}
	if !given.NoDrift && !b.Lit {
		e.undoDrift(seed)
	}
	e.normalize(seed)
	return e, e.findSpot(seed)
}

// dropBad takes out of every frame the pixels that are saturated in any, and under Mask the specks.
func (e *Experiment) dropBad(ctx context.Context, images []raster.Image, seed raster.Region, level float64, given Given) error {
	const some, most = 0.1, 0.5 // of the spot and its surroundings
	var frames [][]float64
	for _, m := range images {
		frames = append(frames, m.Pixels)
	}
	bad, saturated, err := given.findBad(ctx, frames, seed.Width, level)
	if err != nil {
		return err
	}
	dropped := raster.Region{Width: seed.Width, Height: seed.Height, Has: bad}
	share := Mean(dropped.Image().Pixels, seed.Dilated(radius(seed)).Has)
	if e.saturated = share > some && saturated > 0; e.saturated {
		e.Warnings = append(e.Warnings, fmt.Sprintf("%.0f%% of the pixels in and around the spot are saturated, at %g counts. "+
			"That hides part of the bleach, so D and the immobile fraction may be far off. Record with less light.",
			100*share, level))
	}
	if share > most || dropped.Count() == 0 {
		return nil
	}
	for _, i := range dropped.List() {
		for _, frame := range frames {
			frame[i] = math.NaN()
		}
	}
	e.note("%d pixels are left out, as saturated or as specks.", dropped.Count())
	return nil
}

// findCell returns the given outline, or else the one that a background shows, or else the whole frame.
func (e *Experiment) findCell(
	c scene, given raster.Region, background float64, hasBackground bool,
) (raster.Region, error) {
	switch {
	case given.Has != nil && (given.Width != c.before.Width || given.Height != c.before.Height):
		return given, fmt.Errorf("the outline is %d×%d pixels, but the frames are %d×%d",
			given.Width, given.Height, c.before.Width, c.before.Height)
	case given.Has != nil:
		seed := c.seed.Image().Pixels
		cell, overlap := given.Heaviest(func(i int) float64 { return seed[i] })
		if overlap == 0 {
			return cell, errors.New("the spot lies outside the outline; check -outline and -spot")
		}
		return cell, nil
	case !hasBackground:
		e.note("The sample fills the frame, and has no outline.")
		return c.before.Where(func(int) bool { return true }), nil
	}
	cell, touched := c.cell(background)
	if e.note("The outline of the cell holds %d pixels.", cell.Count()); touched {
		e.note("It touches another at a neck, which is taken for a wall. If dye passes there, give -outline.")
	}
	return cell, nil
}

// chooseWindow keeps as much of the cell as a recovery reaches, in bins that still resolve the spot.
func (e *Experiment) chooseWindow(cell, seed raster.Region, frame image.Rectangle) {
	const (
		radii, least = 8, 40 // of the spot; pixels
		rim          = 4     // bins around the cell, in which its edge can be seen to move
		enough       = 8000  // bins
		leastRadius  = 3.5   // bins
	)
	a := radius(seed)
	reached := seed.Bounds().Inset(-int(max((radii-1)*a, least))).Intersect(frame)
	size := reached.Intersect(cell.Bounds().Inset(-rim)).Size()
	wanted := math.Ceil(math.Sqrt(float64(size.X*size.Y) / enough))
	e.Bin = max(int(min(wanted, a/leastRadius)), 1)
	e.Window = reached.Intersect(cell.Bounds().Inset(-rim * e.Bin))
	e.Window.Max = e.Window.Max.Sub(image.Pt(e.Window.Dx()%e.Bin, e.Window.Dy()%e.Bin))
	if e.Bin > 1 || !cell.Bounds().In(e.Window) {
		e.note("The fit takes %d×%d pixels around the spot, in bins of %d×%[3]d.", e.Window.Dx(), e.Window.Dy(), e.Bin)
	}
}

// cut returns the window of an image, in bins. A missing pixel takes the value of those around it,
// unless it is a bin of its own.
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

// setCell bins the share of each pixel that lies in the cell, as far as the frame shows that.
func (e *Experiment) setCell(occupancy raster.Image, frame image.Rectangle) {
	e.corner = e.Window.Min.Sub(frame.Min).Div(e.Bin)
	frame.Min = e.Window.Min.Sub(e.corner.Mul(e.Bin))
	e.wholeCell, e.Cell = occupancy.Part(frame).Binned(e.Bin), e.cut(occupancy).Above(0.5)
}

// cellWithin returns the cell in some bounds, which are in bins from the window's corner. Where the cell meets the edge
// of the frame, it is carried straight on.
func (e *Experiment) cellWithin(bounds image.Rectangle) raster.Region {
	return e.wholeCell.Part(bounds.Add(e.corner)).Above(0.5)
}

// cutAll returns the window of each of some frames, less the dark level.
func (e *Experiment) cutAll(frames []raster.Image, dark float64) (windows []raster.Image) {
	for _, frame := range frames {
		window := e.cut(frame)
		floats.AddConst(-dark, window.Pixels)
		windows = append(windows, window)
	}
	return windows
}

// findDark returns the dark level of a recording with no background, or 0.
func (e *Experiment) findDark(after []raster.Image) float64 {
	const side = 128 // pixels around the spot
	middle := e.Window.Min.Add(e.Window.Size().Div(2))
	window := image.Rectangle{Min: middle, Max: middle}.Inset(-side / 2).Intersect(e.Window)
	var frames []raster.Image
	for _, frame := range after {
		frames = append(frames, frame.Part(window))
	}
	dark, found := darkFromNoise(frames)
	if e.DarkKnown = found; !found {
		e.note("The dark level cannot be seen, and is taken for 0.")
		return 0
	}
	e.note("The dark level is about %.0f, from how the noise grows with the brightness.", dark)
	return dark
}

func (e *Experiment) undoDrift(seed raster.Region) {
	const edge, clear = 2, 3 // bins: the blur of the outline, and that of the spot's own edge
	if drift := steady(e.Reference, e.Frames, e.Cell.Dilated(edge).And(seed.Dilated(clear).Not())); drift > 0 {
		e.note("The stage drifts by up to %.1f pixels, which is undone.", drift*float64(e.Bin))
	} else {
		e.note("The stage does not drift.")
	}
}
