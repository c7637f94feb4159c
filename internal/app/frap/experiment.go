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
	"github.com/pestr/pestr/internal/base/indices"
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

// Survey works out the experiment of a stack, whose pixels it uses up.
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
	s.Pixels = nil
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
		rim          = 4     // bins around the cell, in which its edge can be seen to move
		enough       = 8000  // bins
		leastRadius  = 3.5   // bins
	)
	frame, a := image.Rect(0, 0, cell.Width, cell.Height), radius(seed)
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
