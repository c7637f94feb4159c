package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"image"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/operators"
)

// options holds the command line.
type options struct {
	paths []string        // the files and folders to fit; nil for the simulation
	flat  []string        // the files of -flat
	notes io.Writer       // where findings and progress are printed
	set   map[string]bool // the flags that were given

	// What to read.
	read       stack.Options
	firstFrame int       // the index of the first frame to keep
	lastFrame  int       // one past the index of the last frame to keep; 0 keeps all to the end
	line       bool      // each row of an image is a frame
	average    bool      // the paths are repeats, whose mean is fitted
	each       bool      // the paths are independent recordings
	pixel      float64   // the size of a pixel in µm; 0 means from the metadata
	dt         float64   // the seconds between frames; 0 means from times or the metadata
	times      []float64 // the time of each frame in seconds, or nil

	// The experiment.
	given   frap.Overrides
	outline string // the path of an image of the cell, or "none"; empty means that it is found
	edges   frap.Edges

	// The fit, and its results.
	d       float64 // the diffusivity in µm²/s; 0 means that it is fitted
	modes   int     // the number of modes; 0 means that it is chosen
	wall    operators.Boundary
	static  bool   // fit a field that does not change, too
	binding bool   // try a dye that also binds
	compare bool   // compare the fit with penalised splines
	json    bool   // print the results as JSON
	out     string // the folder for the pictures and tables
}

// say tells the user of something that was found.
func (o options) say(format string, args ...any) { fmt.Fprintf(o.notes, format+"\n", args...) }

// list prints each finding on a line of its own.
func (o options) list(findings []string) {
	for _, finding := range findings {
		o.say("%s", finding)
	}
}

// parse reads and checks the command line. Without files, it refuses the flags that describe files.
func parse(args []string, stderr io.Writer) (o options, err error) {
	flags := cli.Flags(
		"frap [flags] [TIFF files or folders, in order of time]\nWith no files it simulates a recording.", stderr)
	o.fileFlags(flags)
	o.experimentFlags(flags)
	var forFiles []string
	flags.VisitAll(func(f *flag.Flag) { forFiles = append(forFiles, f.Name) })
	boundary := flags.String("boundary", "",
		"neumann, periodic or dirichlet (default: neumann for files, periodic for the simulation)")
	o.fitFlags(flags)
	if o.paths, err = cli.Parse(flags, args); err != nil {
		return o, err
	}
	o.notes, o.set = stderr, map[string]bool{}
	o.read.Notes = o.say
	flags.Visit(func(f *flag.Flag) {
		if o.set[f.Name] = true; o.paths == nil && slices.Contains(forFiles, f.Name) {
			err = fmt.Errorf("-%s describes TIFF files, and none were given", f.Name)
		}
	})
	if err != nil {
		return o, err
	}
	o.given.DarkKnown = o.set["dark"]
	if o.paths == nil {
		*boundary = cmp.Or(*boundary, "periodic")
	}
	if o.wall, err = cli.Boundary(cmp.Or(*boundary, "neumann")); err != nil {
		return o, err
	}
	return o, o.check()
}

// check returns an error if the flags contradict each other or are out of range.
func (o options) check() error {
	switch {
	case o.dt > 0 && o.times != nil:
		return errors.New("give -dt or -times, not both")
	case o.each && o.average:
		return errors.New("give -each or -average, not both")
	case min(o.modes, o.read.Channel, o.read.Slice, o.read.Position, o.given.PreBleach) < 0 || !fault.Finite(o.given.Dark):
		return errors.New("-modes, -channel, -slice, -position and -pre must not be negative, and -dark must be a number")
	case o.given.Spot != nil && (len(o.given.Spot) != 3 || o.given.Spot[2] <= 0):
		return errors.New("-spot takes three numbers, in pixels: x,y,radius")
	}
	return nil
}

// fileFlags declares the flags that say what to read from the files, and how it is calibrated.
func (o *options) fileFlags(flags *flag.FlagSet) {
	cli.PositiveVar(flags, &o.pixel, "pixel", "the size of a pixel in `µm` (default: from the metadata)")
	cli.PositiveVar(flags, &o.dt, "dt", "the `seconds` between frames (default: from the metadata)")
	cli.NumbersVar(flags, &o.times, "times", "the time of each frame, in comma-separated `seconds`")
	flags.IntVar(&o.read.Channel, "channel", 0, "the channel to fit, from 1")
	flags.IntVar(&o.read.Slice, "slice", 0, "the z slice to fit, from 1")
	flags.IntVar(&o.read.Position, "position", 0, "the position of the stage to fit, from 1 (default: each)")
	flags.BoolVar(&o.read.SlicesAreTime, "slices-are-time", false, "take the slices of a plain ImageJ stack for frames")
	flags.BoolVar(&o.line, "line", false, "a line scan: each row of the image is a frame")
	flags.Func("crop", "keep the pixels `x,y,width,height`, from 0,0 at the top left", func(text string) error {
		n, ok := wholeNumbers(text, ",", 4)
		if !ok || n[2]*n[3] == 0 {
			return errors.New("-crop takes four whole numbers: x,y,width,height")
		}
		o.read.Crop = image.Rect(0, 0, n[2], n[3]).Add(image.Pt(n[0], n[1]))
		return nil
	})
	const framesUsage = "keep the frames `first:last`, from 1; -pre and -times count within them"
	flags.Func("frames", framesUsage, func(text string) error {
		n, ok := wholeNumbers(strings.ReplaceAll(text, "-", ":"), ":", 2)
		if !ok || n[0] < 1 || n[1] < n[0] {
			return errors.New("-frames takes two whole numbers that rise, such as 1:40")
		}
		o.firstFrame, o.lastFrame = n[0]-1, n[1]
		return nil
	})
	flags.BoolVar(&o.average, "average", false, "each file or folder is a repeat of one experiment: fit their mean")
	flags.BoolVar(&o.each, "each", false, "each file or folder is a recording of its own (default: if each has a bleach)")
}

// wholeNumbers parses a list of exactly count whole numbers, none negative, and reports whether it could.
func wholeNumbers(text, separator string, count int) (numbers []int, ok bool) {
	const largest = 1e9 // fits an int of 32 bits
	values, err := cli.Numbers(text, separator)
	for _, v := range values {
		if v >= 0 && v <= largest && v == math.Round(v) {
			numbers = append(numbers, int(v))
		}
	}
	return numbers, err == nil && len(values) == count && len(numbers) == count
}

// experimentFlags declares the flags that correct the frames, or override what would be found from them.
func (o *options) experimentFlags(flags *flag.FlagSet) {
	g := &o.given
	flags.Float64Var(&g.Dark, "dark", 0, "subtract this dark level, in `counts` (default: find it)")
	flags.IntVar(&g.PreBleach, "pre", 0,
		"the first `n` frames are from before the bleach: divide the rest by their mean (default: find them)")
	flags.Func("flat", "divide by the mean of the pre-bleach or flat-field frames in this `file`; may be repeated",
		func(path string) error {
			o.flat = append(o.flat, path)
			return nil
		})
	flags.BoolVar(&g.Fade, "fade", false, "correct for fading (default: if the recording has its bleach in it)")
	flags.BoolVar(&g.Mask, "mask", false, "leave out saturated pixels and bright specks")
	cli.PositiveVar(flags, &g.Saturation,
		"saturation", "the `counts` at which the camera saturates (default: the most that the file can store)")
	flags.StringVar(&o.outline, "outline", "",
		"a TIFF or PNG `image` that is above 0 in the cell, or none (default: find it)")
	cli.NumbersVar(flags, &g.Spot, "spot", "the bleached spot, as `x,y,radius` in pixels (default: find it)")
	flags.BoolFunc("drift", "undo the drift of the stage (default true)", func(text string) error {
		undo, err := strconv.ParseBool(text)
		g.NoDrift = !undo
		return err
	})
	const edgesUsage = "`open` if dye crosses the edge of the frame, or closed (default: whichever fits)"
	flags.Func("edges", edgesUsage, func(text string) error {
		if o.edges = frap.Edges(text); o.edges != frap.Open && o.edges != frap.Closed {
			return errors.New("it must be open or closed")
		}
		return nil
	})
	flags.BoolVar(&o.binding, "binding", false, "the dye also binds: fit its free D and both rates")
}

// fitFlags declares the flags for the fit and its output, which apply to the simulation too.
func (o *options) fitFlags(flags *flag.FlagSet) {
	cli.PositiveVar(flags, &o.d, "D", "the diffusivity in `µm²/s` (default: estimate it)")
	flags.IntVar(&o.modes, "modes", 0, "the number of modes (default: choose them)")
	flags.BoolVar(&o.static, "static", false, "fit a field that does not change too, and report the immobile fraction "+
		"(default: if the recording has its bleach in it)")
	flags.BoolVar(&o.compare, "compare", false, "compare with penalised splines, as in the paper's Figure 3")
	flags.StringVar(&o.out, "out", "out", "write pictures and tables to this `folder`")
	flags.BoolVar(&o.json, "json", false, "print the results as JSON")
}

// diffusivity returns the D of the operator in µm²/s: the given D, or else 1, which a calibration then scales.
func (o options) diffusivity() float64 { return cmp.Or(o.d, 1) }

// selector returns the rule for the number of modes in a fit of whole frames: -modes, or else BIC.
func (o options) selector(rec *recording) pestr.Selector {
	const (
		mostCoupled = 600       // the most modes where they cost K³
		smallFrame  = 128 * 128 // the pixels of a frame in which the library's own ceiling could reach aliased modes
	)
	pixels := len(rec.U) / len(rec.T)
	resolved := pixels/4 + 1 // the modes of a plane whose wavelength is over about 3.5 pixels
	switch {
	case o.modes > 0:
		return pestr.Fixed(o.modes)
	case slices.ContainsFunc(rec.U, math.IsNaN), rec.showsOutline():
		// Gaps couple the modes, and no number of modes would be enough for a sharp outline.
		return pestr.BIC{MaxK: min(mostCoupled, resolved)}
	case pixels <= smallFrame && min(len(rec.Axes[0]), len(rec.Axes[1])) > 1:
		return pestr.BIC{MaxK: resolved} // aliased modes would be coupled too
	}
	return pestr.BIC{}
}
