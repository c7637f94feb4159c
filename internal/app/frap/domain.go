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
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

// A domain is where the dye moves: the cell, carried on past some edges of the window.
type domain struct {
	bounds image.Rectangle // in bins, with the window's corner at the origin
	inside raster.Region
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

// rectangular reports whether the cell is the whole window.
func (e *Experiment) rectangular() bool { return !slices.Contains(e.Cell.Has, false) }

// newDomain returns that of some bounds, with k modes.
func (e *Experiment) newDomain(ctx context.Context, s Settings, bounds image.Rectangle, k int) (d domain, err error) {
	d = domain{bounds: bounds, inside: e.Cell.Image().Part(bounds).Above(0.5), pixel: r2.Scale(float64(e.Bin), s.Pixel)}
	box := operators.Laplacian{Diffusivity: 1}
	mask := operators.Mask{Inside: d.inside.Has, Boundary: s.Wall, Diffusivity: 1}
	for a, length := range d.along(float64(bounds.Dy()), float64(bounds.Dx())) {
		size := d.along(d.pixel.Y, d.pixel.X)[a]
		box.Axes = append(box.Axes, operators.Axis{Max: length * size, Lower: s.Wall, Upper: s.Wall})
		mask.Axes = append(mask.Axes, floats.Span(make([]float64, int(length)), size/2, (length-0.5)*size))
	}
	var op pestr.Operator = mask
	if e.rectangular() {
		op = box
	}
	d.basis, err = op.Eigenpairs(ctx, k)
	return d, err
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

// modesAt returns the modes at some bins of the domain, one bin to a row. Each has a sum of squares of 1.
func (d domain) modesAt(bins []int) kernel.Mat {
	values := kernel.New(len(bins), len(d.basis.Eigenvalues()))
	for n, i := range bins {
		d.basis.Eval(values.Row(n), d.along((float64(i/d.inside.Width)+0.5)*d.pixel.Y,
			(float64(i%d.inside.Width)+0.5)*d.pixel.X))
	}
	floats.Scale(math.Sqrt(floats.Prod(d.along(d.pixel.Y, d.pixel.X))), values.Data)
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

// amplitudes returns those of some images of the window, one to a row, which go on as the cell does.
func (d domain) amplitudes(images []raster.Image, reach raster.Region) kernel.Mat {
	bins := reach.Image().Part(d.bounds).Above(0.5).List()
	values := kernel.New(len(images), len(bins))
	for j, m := range images {
		copy(values.Row(j), indices.Gather(m.Part(d.bounds).Pixels, bins))
	}
	return kernel.Product(values, d.modesAt(bins))
}

// modeCount returns about how many modes of the cell resolve the spot, by Weyl's law.
func (e *Experiment) modeCount() int {
	const (
		wavenumber  = 4.5 // over the spot's radius: past the first zero of a disk's spectrum
		least, most = 60, 200
	)
	k, area := wavenumber/radius(e.Spot), float64(e.Cell.Count())
	count := area*k*k/(4*math.Pi) + math.Sqrt(area)*k/math.Pi
	if min(e.Cell.Width, e.Cell.Height) == 1 {
		count = 2 * area * k / math.Pi
	}
	return min(max(int(count), least), most)
}

// patterns returns orthonormal ones over some bins, one to a row, from the modes there in their
// order. They have no part along the constant, so that a change of the level is never fitted.
func patterns(modes kernel.Mat) kernel.Mat {
	const lost = 0.1 // of a mode's length, where gaps leave it too like the earlier ones
	kept := slices.Repeat([]float64{1 / math.Sqrt(float64(modes.Rows))}, modes.Rows)
	for mode := range slices.Chunk(modes.T().Clone().Data, modes.Rows) {
		for earlier := range slices.Chunk(kept, modes.Rows) {
			kernel.Axpy(mode, -kernel.Dot(mode, earlier), earlier)
		}
		if length := floats.Norm(mode, 2); length > lost {
			kept = append(kept, floats.ScaleTo(mode, 1/length, mode)...)
		}
	}
	return kernel.Wrap(kept[modes.Rows:], len(kept)/modes.Rows-1, modes.Rows)
}

// confine returns images within the reach of the spot, which between them can give the patterns
// whatever any such image gives them. They are Slepian's functions, from the best confined on.
func (e *Experiment) confine(ctx context.Context, patterns kernel.Mat) ([]raster.Image, error) {
	const (
		leastShare = 0.01 // of a combination of the patterns, that lies within the reach
		most       = 96
	)
	observed := e.Observed.List()
	within := indices.Where(len(observed), func(n int) bool { return e.reach.Has[observed[n]] })
	part := patterns.T().Clone().Gather(within)
	shares, combinations, err := eigen.Largest(ctx, kernel.Product(part.T(), part), min(most, patterns.Rows))
	if err != nil {
		return nil, err
	}
	var images []raster.Image
	for j := 0; j < len(shares) && shares[j] > leastShare; j++ {
		m := e.Frames[0].Map(func(i int) float64 {
			if e.reach.Has[i] {
				return math.NaN()
			}
			return 0
		})
		for row, n := range within {
			m.Pixels[observed[n]] = kernel.Dot(part.Row(row), combinations.Row(j)) / shares[j]
		}
		images = append(images, fillGaps(m))
	}
	return images, nil
}

// fillGaps gives each missing pixel the mean of those around it, or 0 if it is far from any.
func fillGaps(m raster.Image) raster.Image {
	around := m.Blurred(2 * smoothing)
	return m.Map(func(i int) float64 {
		for _, v := range []float64{m.Pixels[i], around.Pixels[i]} {
			if !math.IsNaN(v) {
				return v
			}
		}
		return 0
	})
}
