package frap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"image"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/indices"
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

	// Frames holds those after the bleach, over the mean of those before. If the spot was lit,
	// they are less that mean instead, and about 1 at the spot.
	Frames []raster.Image

	Cell     raster.Region // where the dye can go
	Observed raster.Region // the part of that which is fitted
	Spot     raster.Region // where the bleach is at least half as deep as anywhere
	reach    raster.Region // outside which nothing is bleached at first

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

// Survey works out the experiment of a stack, which it may overwrite.
func Survey(ctx context.Context, s *stack.Stack, b Bleach, given Given) (*Experiment, error) {
	e := &Experiment{Bleach: b, DarkKnown: given.DarkKnown}
	if err := e.dropBad(ctx, s, given); err != nil {
		return nil, err
	}
	c, err := newScene(s, b, given)
	if err != nil {
		return nil, err
	}
	background, hasBackground := c.background()
	cell, err := e.findCell(c, given.Outline, background, hasBackground)
	if err != nil {
		return nil, err
	}
	e.chooseWindow(cell, c.seed)
	dark := given.Dark
	switch {
	case given.DarkKnown:
	case hasBackground:
		dark, e.DarkKnown = background, true
		e.note("The dark level is %.4g, from the background.", dark)
	default:
		dark = e.findDark(s)
	}
	var before []raster.Image
	for f := range s.Frames {
		frame := e.cut(s.Image(f))
		floats.AddConst(-dark, frame.Pixels)
		if f < b.Before {
			before = append(before, frame)
		} else if f >= b.First {
			e.Frames = append(e.Frames, frame)
		}
	}
	e.Cell = e.cut(cell.Image()).Above(0.5)
	seed := e.cut(c.seed.Image()).Above(0.5).And(e.Cell)
	if seed.Count() == 0 {
		return nil, errors.New("the spot lies outside the outline; check -outline and -spot")
	}
	if !given.NoDrift && !b.Lit {
		e.undoDrift(before, seed)
	}
	e.normalize(raster.Mean(before), seed)
	return e, e.findSpot(seed, given.Spot != nil)
}

// dropBad takes out of every frame the pixels that are saturated in any, and under Mask the specks.
func (e *Experiment) dropBad(ctx context.Context, s *stack.Stack, given Given) error {
	const most = 0.1 // of the frame
	var frames [][]float64
	for f := range s.Frames {
		if f < e.Before || f >= e.First {
			frames = append(frames, s.Frame(f))
		}
	}
	level := cmp.Or(given.Saturation, s.Saturation)
	bad, saturated, err := given.findBad(ctx, frames, s.Width, level)
	if err != nil {
		return err
	}
	if float64(saturated) > most*float64(len(bad)) {
		e.Warnings = append(e.Warnings, fmt.Sprintf("%d of the %d pixels are saturated, at %g counts: too many to leave "+
			"out. That hides part of the bleach, so D and the immobile fraction are wrong. Record with less light.",
			saturated, len(bad), level))
		return nil
	}
	dropped := indices.Where(len(bad), func(i int) bool { return bad[i] })
	for _, frame := range frames {
		for _, i := range dropped {
			frame[i] = math.NaN()
		}
	}
	if dropped != nil {
		e.note("%d pixels are left out, as saturated or as specks.", len(dropped))
	}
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
func (e *Experiment) chooseWindow(cell, seed raster.Region) {
	const (
		radii, least = 8, 40 // of the spot; pixels
		rim          = 4     // pixels around the cell, in which its edge can be seen to move
		enough       = 8000  // bins
		leastRadius  = 3.5   // bins
	)
	frame, a := image.Rect(0, 0, cell.Width, cell.Height), radius(seed)
	e.Window = seed.Bounds().Inset(-int(max((radii-1)*a, least))).Intersect(cell.Bounds().Inset(-rim)).Intersect(frame)
	wanted := math.Ceil(math.Sqrt(float64(e.Window.Dx()*e.Window.Dy()) / enough))
	e.Bin = max(int(min(wanted, a/leastRadius)), 1)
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

// findDark returns the dark level of a recording with no background, or 0.
func (e *Experiment) findDark(s *stack.Stack) float64 {
	const side = 128 // pixels around the spot
	middle := e.Window.Min.Add(e.Window.Size().Div(2))
	window := image.Rectangle{Min: middle, Max: middle}.Inset(-side / 2).Intersect(e.Window)
	var frames []raster.Image
	for f := e.First; f < s.Frames; f++ {
		frames = append(frames, s.Image(f).Part(window))
	}
	dark, found := darkFromNoise(frames)
	if e.DarkKnown = found; !found {
		e.note("The dark level cannot be seen, and is taken for 0.")
		return 0
	}
	e.note("The dark level is about %.0f, from how the noise grows with the brightness.", dark)
	return dark
}

func (e *Experiment) undoDrift(before []raster.Image, seed raster.Region) {
	const edge, clear = 2, 3 // bins: the blur of the outline, and that of the spot's own edge
	if drift := steady(before, e.Frames, e.Cell.Dilated(edge).And(seed.Dilated(clear).Not())); drift > 0 {
		e.note("The stage drifts by up to %.1f pixels, which is undone.", drift*float64(e.Bin))
	} else {
		e.note("The stage does not drift.")
	}
}

// normalize sets the frames against the mean of those before the bleach, and picks the bins to fit.
func (e *Experiment) normalize(before raster.Image, seed raster.Region) {
	const dim = 0.3 // of the spot before the bleach: below this, division magnifies noise and blur
	light, smooth := raster.Quantile(seed.Of(before), 0.5), before.Blurred(smoothing)
	lit := raster.Quantile(seed.Of(e.Frames[0]), 0.9) - light
	e.Observed = e.Cell.Where(func(i int) bool {
		return e.Cell.Has[i] && (e.Lit || min(before.Pixels[i], smooth.Pixels[i]) > dim*light)
	})
	if !e.Lit {
		// What the rim cuts off from the spot is a piece of a neighbour.
		rim, weights := e.blurredRim(before), seed.Image().Pixels
		body, _ := e.Cell.And(rim.Not()).Heaviest(func(i int) float64 { return weights[i] })
		e.Observed = e.Observed.And(body)
	}
	for _, frame := range e.Frames {
		for i, v := range frame.Pixels {
			if frame.Pixels[i] = v / before.Pixels[i]; e.Lit {
				frame.Pixels[i] = (v - before.Pixels[i]) / lit
			}
			e.Observed.Has[i] = e.Observed.Has[i] && fault.Finite(frame.Pixels[i])
		}
	}
	if !e.Lit {
		e.dropIntruders()
	}
	for _, frame := range e.Frames {
		for _, i := range e.Observed.Not().List() {
			frame.Pixels[i] = math.NaN()
		}
	}
}

// blurredRim returns the bins near the outline at which the cell falls off steeply. There the
// least movement, or haze from outside, changes a frame more than the bleach does.
func (e *Experiment) blurredRim(before raster.Image) raster.Region {
	const near, steep = 3, 0.88 // bins; of the brightest neighbour
	return e.Cell.Not().Dilated(near).And(before.Where(func(i int) bool {
		x, y := i%before.Width, i/before.Width
		return before.Pixels[i] < steep*max(before.At(x-1, y), before.At(x+1, y), before.At(x, y-1), before.At(x, y+1))
	}))
}

// dropIntruders leaves out where something much brighter than the cell passes, such as a vesicle.
func (e *Experiment) dropIntruders() {
	const brighter, significant, margin, most = 0.3, 6, 2, 0.15 // of the level; its scatter; bins; of the cell
	intruded := e.Observed.Where(func(int) bool { return false })
	for _, frame := range e.Frames {
		smooth := frame.Blurred(smoothing)
		values := e.Observed.Of(smooth)
		level := raster.Quantile(values, 0.75)
		limit := level + max(brighter*level, significant*(raster.Quantile(values, 0.9)-level))
		for _, i := range smooth.Above(limit).And(e.Observed).List() {
			intruded.Has[i] = true
		}
	}
	intruded = intruded.Dilated(margin).And(e.Observed)
	if n := intruded.Count(); n > 0 && float64(n) < most*float64(e.Observed.Count()) {
		e.Observed = e.Observed.And(intruded.Not())
		e.note("%d pixels are left out, where something bright passes.", n*e.Bin*e.Bin)
	}
}

// findSpot sets the spot and its reach from the first frame.
func (e *Experiment) findSpot(seed raster.Region, given bool) error {
	const (
		tail, significant = 0.04, 2.5 // of the depth; of the scatter elsewhere
		margin, blur      = 0.35, 1.5 // of the radius; bins
		leastBins         = 16
	)
	if e.Observed.Count() < leastBins || seed.And(e.Observed).Count() == 0 {
		return errors.New("no pixel is left after the corrections, or too few; check -dark, -saturation and -outline")
	}
	change := e.Frames[0].Blurred(smoothing)
	if !e.Lit {
		floats.Scale(-1, change.Pixels)
	}
	elsewhere := e.Observed.And(seed.Dilated(radius(seed)).Not())
	if elsewhere.Count() < leastBins {
		elsewhere = e.Observed.And(seed.Not())
	}
	values := elsewhere.Of(change)
	level := raster.Quantile(values, 0.5)
	scatter := level - raster.Quantile(values, 0.16)
	depth := raster.Quantile(seed.And(e.Observed).Of(change), 0.9) - level
	if !(depth > 0) {
		return errors.New("the spot cannot be told from the rest of the cell; bleach a part of it, or give -spot")
	}
	weights := seed.Image().Pixels
	patch := func(height float64) raster.Region {
		part, _ := change.Above(level + height).And(e.Cell).Heaviest(func(i int) float64 { return weights[i] })
		return part
	}
	if e.Spot = patch(depth / 2); given || e.Spot.Count() == 0 {
		e.Spot = seed
	}
	tails := patch(min(max(tail*depth, significant*scatter), depth/2))
	e.reach = tails.Where(func(i int) bool {
		return tails.Has[i] || e.Spot.Has[i]
	}).Dilated(margin*radius(e.Spot) + blur).And(e.Cell)
	x, y := e.Spot.Centre()
	bin := float64(e.Bin)
	e.note("The spot is at (%.0f, %.0f), with a radius of %.1f pixels.",
		float64(e.Window.Min.X)+(x+0.5)*bin-0.5, float64(e.Window.Min.Y)+(y+0.5)*bin-0.5, bin*radius(e.Spot))
	return nil
}
