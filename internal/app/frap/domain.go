package frap

import (
	"context"
	"image"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

// A domain is where the dye moves in a fit: the cell, which may be continued past the edges of the window.
type domain struct {
	bounds image.Rectangle // in bins, with the window's corner at the origin
	inside raster.Region   // the bins that are mostly in the cell
	walls  raster.Region   // the cell on the grid of the modes, which is that of the bins or twice as fine
	basis  pestr.Basis     // the modes: the eigenfunctions of −Δ, with eigenvalues in 1/µm²
	pixel  r2.Vec          // the width and the height of a bin, in µm
}

// grownWindow returns the window, in bins from its corner, grown by margin bins on each side that the cell reaches. A
// line scan is not made thicker.
func (e *Experiment) grownWindow(margin int) image.Rectangle {
	window, cell := image.Rect(0, 0, e.Cell.Width, e.Cell.Height), e.Cell.Bounds()
	grown := window
	for _, side := range []struct {
		edge          *int
		cell, outward int
		length        int
	}{
		{&grown.Min.X, cell.Min.X, -1, window.Dx()}, {&grown.Max.X, cell.Max.X, 1, window.Dx()},
		{&grown.Min.Y, cell.Min.Y, -1, window.Dy()}, {&grown.Max.Y, cell.Max.Y, 1, window.Dy()},
	} {
		if *side.edge == side.cell && side.length > 1 {
			*side.edge += side.outward * margin
		}
	}
	return grown
}

// rectangular reports whether a region is the whole of its image.
func rectangular(r raster.Region) bool { return !slices.Contains(r.Has, false) }

// newDomain returns the domain within bounds, with k modes. A rectangle has its modes in closed form, and any other
// shape gets them from an eigensolver.
func (e *Experiment) newDomain(ctx context.Context, s Settings, bounds image.Rectangle, k int) (d domain, err error) {
	d = domain{bounds: bounds, inside: e.cellWithin(bounds), pixel: r2.Scale(float64(e.Bin), s.Pixel)}
	d.walls = e.wallsWithin(bounds)
	box := operators.Laplacian{Diffusivity: 1}
	mask := operators.Mask{Inside: d.walls.Has, Boundary: s.Wall, Diffusivity: 1}
	for a, length := range d.along(float64(d.walls.Height), float64(d.walls.Width)) {
		size := d.along(d.pixel.Y, d.pixel.X)[a] / float64(d.subdivision())
		box.Axes = append(box.Axes, operators.Axis{Max: length * size, Lower: s.Wall, Upper: s.Wall})
		mask.Axes = append(mask.Axes, floats.Span(make([]float64, int(length)), size/2, (length-0.5)*size))
	}
	var op pestr.Operator = mask
	if rectangular(d.inside) {
		op = box
	}
	d.basis, err = op.Eigenpairs(ctx, k)
	return d, err
}

// wallsWithin returns the cell within bounds, on a grid of half bins if the cell is small, and otherwise of bins. An
// error of a third of a pixel in the place of a wall changes the D of a spot beside it by a few percent.
func (e *Experiment) wallsWithin(bounds image.Rectangle) raster.Region {
	const maxBins = 2500 // the area of the largest cell that gets half bins
	inside := e.cellWithin(bounds)
	if rectangular(inside) || min(inside.Width, inside.Height) == 1 || e.Cell.Count() > maxBins {
		return inside
	}
	halves := e.wholeCell.Part(bounds.Add(e.corner)).Doubled()
	walls := halves.Above(0.5)
	for _, bin := range inside.List() { // keep each bin's fullest quarter, so that the modes have a value there
		quarters := subpixelsOf(bin, inside.Width, 2)
		walls.Has[quarters[floats.MaxIdx(indices.Gather(halves.Pixels, quarters))]] = true
	}
	return walls
}

// subdivision returns how many pixels of d.walls lie along each side of a bin: 1 or 2.
func (d domain) subdivision() int { return d.walls.Width / d.inside.Width }

// subpixelsOf returns the indices, on a grid that is parts times as fine, of the pixels that make up a bin. The coarse
// grid is width bins wide.
func subpixelsOf(bin, width, parts int) (list []int) {
	for n := range parts * parts {
		list = append(list, (bin/width*parts+n/parts)*width*parts+bin%width*parts+n%parts)
	}
	return list
}

// along returns a value for each axis of the domain: y and x for a plane, and only one of them for a line.
func (d domain) along(y, x float64) []float64 {
	switch {
	case d.bounds.Dy() == 1:
		return []float64{x}
	case d.bounds.Dx() == 1:
		return []float64{y}
	}
	return []float64{y, x}
}

// modesAt returns the bins×modes matrix of the mean of each mode in each listed bin of the domain. The modes are scaled
// so that each has a sum of squares of about 1 over all the bins.
func (d domain) modesAt(bins []int) kernel.Mat {
	values := kernel.New(len(bins), len(d.basis.Eigenvalues()))
	size, modes := r2.Scale(1/float64(d.subdivision()), d.pixel), make([]float64, values.Cols)
	norm := math.Sqrt(floats.Prod(d.along(d.pixel.Y, d.pixel.X)))
	for n, bin := range bins {
		parts := subpixelsOf(bin, d.inside.Width, d.subdivision())
		parts = slices.DeleteFunc(parts, func(i int) bool { return !d.walls.Has[i] })
		for _, i := range parts {
			d.basis.Eval(modes, d.along((float64(i/d.walls.Width)+0.5)*size.Y, (float64(i%d.walls.Width)+0.5)*size.X))
			kernel.Axpy(values.Row(n), norm/float64(len(parts)), modes)
		}
	}
	return values
}

// modesIn is modesAt for the bins of a region of the window.
func (d domain) modesIn(r raster.Region) kernel.Mat {
	bins := r.List()
	for n, i := range bins {
		bins[n] = (i/r.Width-d.bounds.Min.Y)*d.inside.Width + i%r.Width - d.bounds.Min.X
	}
	return d.modesAt(bins)
}

// placeOf returns the coordinates of a bin of the domain, in bins from the window's corner.
func (d domain) placeOf(bin int) image.Point {
	return d.bounds.Min.Add(image.Pt(bin%d.inside.Width, bin/d.inside.Width))
}

// binSize returns the side of a bin in µm, or the geometric mean of its sides.
func (d domain) binSize() float64 {
	sides := d.along(d.pixel.Y, d.pixel.X)
	return math.Pow(floats.Prod(sides), 1/float64(len(sides)))
}

// modeCount returns about how many modes of the cell resolve the spot. By Weyl's law, a square of area A has about
// Ak²/4π + √A·k/π modes up to the wavenumber k. A line of length L has Lk/π, and gets twice as many.
func (e *Experiment) modeCount() int {
	const (
		wavenumber = 4.5 // k times the spot's radius; it lies past the first zero of a disk's spectrum, at 3.83
		minModes   = 60  // the fewest modes, however large the spot
		maxModes   = 200 // the most modes, which bounds the cost of a fit
	)
	k, area := wavenumber/e.spotRadius, float64(e.Cell.Count())
	count := area*k*k/(4*math.Pi) + math.Sqrt(area)*k/math.Pi
	if min(e.Cell.Width, e.Cell.Height) == 1 {
		count = 2 * area * k / math.Pi
	}
	return min(max(int(count), minModes), maxModes)
}
