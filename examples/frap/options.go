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

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/fault"
)

type options struct {
	paths, flat     []string
	read            stack.Options
	corrections     frap.Corrections
	pixel, dt, d    float64
	times           []float64
	modes           int
	boundary, out   string
	static, average bool
	compare, json   bool
}

func parse(args []string, stderr io.Writer) (o options, err error) {
	flags := cli.Flags(
		"frap [flags] [TIFF files or folders, in order of time]\nWith no files it simulates a recording.", stderr)
	var crop []float64
	cli.PositiveVar(flags, &o.pixel, "pixel", "the size of a pixel in `µm` (default: from the metadata)")
	cli.PositiveVar(flags, &o.dt, "dt", "the `seconds` between frames (default: from the metadata)")
	cli.NumbersVar(flags, &o.times, "times", "the time of each frame, in comma-separated `seconds`")
	flags.IntVar(&o.read.Channel, "channel", 0, "the channel to fit, from 1")
	flags.IntVar(&o.read.Slice, "slice", 0, "the z slice to fit, from 1")
	flags.BoolVar(&o.read.SlicesAreTime, "slices-are-time", false, "take the slices of a plain ImageJ stack for frames")
	cli.NumbersVar(flags, &crop, "crop", "keep the pixels `x,y,width,height`, from 0,0 at the top left")
	flags.Float64Var(&o.corrections.Dark, "dark", 0, "subtract this dark level, in `counts`")
	flags.IntVar(&o.corrections.PreBleach,
		"pre", 0, "the first `n` frames are from before the bleach: divide the rest by their mean")
	flags.Func("flat", "divide by the mean of the pre-bleach or flat-field frames in this `file`; may be repeated",
		func(path string) error {
			o.flat = append(o.flat, path)
			return nil
		})
	flags.BoolVar(&o.corrections.Fade, "fade", false, "correct for fading, by holding the mean brightness constant")
	flags.BoolVar(&o.corrections.Mask, "mask", false, "leave out saturated pixels and bright specks")
	cli.PositiveVar(flags, &o.corrections.Saturation,
		"saturation", "the `counts` at which the camera saturates (default: the most that the file can store)")
	flags.BoolVar(&o.average, "average", false, "each file or folder is a repeat of one experiment: fit their mean")
	var forFiles []string
	flags.VisitAll(func(f *flag.Flag) { forFiles = append(forFiles, f.Name) })

	cli.PositiveVar(flags, &o.d, "D", "the diffusivity in `µm²/s` (default: estimate it)")
	flags.IntVar(&o.modes, "modes", 0, "the number of modes (default: choose by BIC)")
	flags.StringVar(&o.boundary,
		"boundary", "", "neumann, periodic or dirichlet (default: neumann for files, periodic for the simulation)")
	flags.BoolVar(&o.static, "static", false, "fit a field that does not change too, and report the immobile fraction")
	flags.BoolVar(&o.compare, "compare", false, "compare with penalised splines, as in the paper's Figure 3")
	flags.StringVar(&o.out, "out", "out", "write pictures and tables to this `folder`")
	flags.BoolVar(&o.json, "json", false, "print the results as JSON")
	if o.paths, err = cli.Parse(flags, args); err != nil {
		return o, err
	}
	flags.Visit(func(f *flag.Flag) {
		if o.paths == nil && slices.Contains(forFiles, f.Name) {
			err = fmt.Errorf("-%s describes TIFF files, and none were given", f.Name)
		}
	})
	switch {
	case o.dt > 0 && o.times != nil:
		return o, errors.New("give -dt or -times, not both")
	case min(o.modes, o.read.Channel, o.read.Slice, o.corrections.PreBleach) < 0 || !fault.Finite(o.corrections.Dark):
		return o, errors.New("-modes, -channel, -slice and -pre must not be negative, and -dark must be a number")
	case crop == nil:
	case len(crop) != 4 || slices.ContainsFunc(crop,
		func(v float64) bool { return v < 0 || v > 1e9 || v != math.Round(v) }) || crop[2]*crop[3] == 0:
		return o, errors.New("-crop takes four whole numbers: x,y,width,height")
	default:
		o.read.Crop = image.Rect(0, 0, int(crop[2]), int(crop[3])).Add(image.Pt(int(crop[0]), int(crop[1])))
	}
	return o, err
}

// diffusivity is that of the operator: the one given, or the unit to calibrate.
func (o options) diffusivity() float64 { return cmp.Or(o.d, 1) }

func (o options) selector(rec *recording) pestr.Selector {
	switch {
	case o.modes > 0:
		return pestr.Fixed(o.modes)
	case slices.ContainsFunc(rec.U, math.IsNaN):
		return pestr.BIC{MaxK: min(600, len(rec.U)/len(rec.T)/4+1)} // gaps couple the modes, at a cost of K³
	}
	return pestr.BIC{}
}
