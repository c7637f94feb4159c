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

// A domain is where the dye moves: the cell, carried on past some edges of the window.
type domain struct {
	bounds image.Rectangle // in bins, with the window's corner at the origin
	inside raster.Region   // the bins that are mostly in the cell
	walls  raster.Region   // the cell again, with each side of a bin cut into some parts
	basis  pestr.Basis
	pixel  r2.Vec // the size of a bin
}

// cutEdges returns the window, grown by some bins on each side that the cell reaches.
func (e *Experiment) cutEdges(margin int) image.Rectangle {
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

// newDomain returns the domain within some bounds, with k modes.
func (e *Experiment) newDomain(ctx context.Context, s Settings, bounds image.Rectangle, k int) (d domain, err error) {
	d = domain{bounds: bounds, inside: e.cellWithin(bounds), pixel: r2.Scale(float64(e.Bin), s.Pixel)}
	d.walls = e.wallsWithin(bounds)
	box := operators.Laplacian{Diffusivity: 1}
	mask := operators.Mask{Inside: d.walls.Has, Boundary: s.Wall, Diffusivity: 1}
	for a, length := range d.along(float64(d.walls.Height), float64(d.walls.Width)) {
		size := d.along(d.pixel.Y, d.pixel.X)[a] / float64(d.parts())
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

// wallsWithin returns the cell in some bounds, in half bins if it is small. An error of a third of a pixel in the place
// of a wall changes the D of a spot beside it by some percent.
func (e *Experiment) wallsWithin(bounds image.Rectangle) raster.Region {
	const small = 2500 // bins
	inside := e.cellWithin(bounds)
	if rectangular(inside) || min(inside.Width, inside.Height) == 1 || e.Cell.Count() > small {
		return inside
	}
	halves := e.wholeCell.Part(bounds.Add(e.corner)).Doubled()
	walls := halves.Above(0.5)
	for _, bin := range inside.List() { // each keeps its fullest quarter, at which it can be read
		quarters := partsOf(bin, inside.Width, 2)
		walls.Has[quarters[floats.MaxIdx(indices.Gather(halves.Pixels, quarters))]] = true
	}
	return walls
}

// parts returns into how many parts the walls cut each side of a bin.
func (d domain) parts() int { return d.walls.Width / d.inside.Width }

// partsOf lists the parts of a bin, in an image of some width whose bins are cut into so many along each side.
func partsOf(bin, width, parts int) (list []int) {
	for n := range parts * parts {
		list = append(list, (bin/width*parts+n/parts)*width*parts+bin%width*parts+n%parts)
	}
	return list
}

// along returns those of a value for y and one for x whose axes the domain has: a line has only one.
func (d domain) along(y, x float64) []float64 {
	switch {
	case d.bounds.Dy() == 1:
		return []float64{x}
	case d.bounds.Dx() == 1:
		return []float64{y}
	}
	return []float64{y, x}
}

// modesAt returns the mean of each mode in some bins of the domain, one bin to a row. Over all the bins, each has a sum
// of squares of about 1.
func (d domain) modesAt(bins []int) kernel.Mat {
	values := kernel.New(len(bins), len(d.basis.Eigenvalues()))
	size, modes := r2.Scale(1/float64(d.parts()), d.pixel), make([]float64, values.Cols)
	norm := math.Sqrt(floats.Prod(d.along(d.pixel.Y, d.pixel.X)))
	for n, bin := range bins {
		parts := slices.DeleteFunc(partsOf(bin, d.inside.Width, d.parts()), func(i int) bool { return !d.walls.Has[i] })
		for _, i := range parts {
			d.basis.Eval(modes, d.along((float64(i/d.walls.Width)+0.5)*size.Y, (float64(i%d.walls.Width)+0.5)*size.X))
			kernel.Axpy(values.Row(n), norm/float64(len(parts)), modes)
		}
	}
	return values
}

// modesIn returns the same for a region of the window.
func (d domain) modesIn(r raster.Region) kernel.Mat {
	bins := r.List()
	for n, i := range bins {
		bins[n] = (i/r.Width-d.bounds.Min.Y)*d.inside.Width + i%r.Width - d.bounds.Min.X
	}
	return d.modesAt(bins)
}

// placeOf returns where a bin of the domain lies, from the window's corner.
func (d domain) placeOf(bin int) image.Point {
	return d.bounds.Min.Add(image.Pt(bin%d.inside.Width, bin/d.inside.Width))
}

// binSize returns the side of a bin in µm, or the geometric mean of its sides.
func (d domain) binSize() float64 {
	sides := d.along(d.pixel.Y, d.pixel.X)
	return math.Pow(floats.Prod(sides), 1/float64(len(sides)))
}

// modeCount returns about how many modes of the cell resolve the spot, by Weyl's law.
func (e *Experiment) modeCount() int {
	const (
		wavenumber  = 4.5 // over the spot's radius: past the first zero of a disk's spectrum
		least, most = 60, 200
	)
	k, area := wavenumber/e.spotRadius, float64(e.Cell.Count())
	count := area*k*k/(4*math.Pi) + math.Sqrt(area)*k/math.Pi
	if min(e.Cell.Width, e.Cell.Height) == 1 {
		count = 2 * area * k / math.Pi
	}
	return min(max(int(count), least), most)
}
