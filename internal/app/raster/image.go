// Package raster holds the operations on grey images and their regions that package frap needs: binning, Gaussian blur,
// cubic interpolation, connected components, a chamfer distance transform, and a watershed.
//
// Pixel (x, y) has the index y·Width + x, with y running down from the top. NaN marks a pixel that is missing. Every
// operation returns a new image or region, and leaves its inputs as they were.
package raster

import (
	"image"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Image is a grey image, with its pixels row by row from the top.
type Image struct {
	Width, Height int
	Pixels        []float64
}

// Like returns a zero image of the same size.
func (m Image) Like() Image { return Image{m.Width, m.Height, make([]float64, len(m.Pixels))} }

// Map returns an image of the same size, whose pixel i is value(i).
func (m Image) Map(value func(i int) float64) Image {
	mapped := m.Like()
	for i := range mapped.Pixels {
		mapped.Pixels[i] = value(i)
	}
	return mapped
}

// At returns pixel (x, y), or the nearest pixel if that lies outside the image.
func (m Image) At(x, y int) float64 {
	return m.Pixels[min(max(y, 0), m.Height-1)*m.Width+min(max(x, 0), m.Width-1)]
}

// Part returns a rectangle of the image. Where it reaches outside the image, the pixels at the edge are repeated.
func (m Image) Part(r image.Rectangle) Image {
	part := Image{r.Dx(), r.Dy(), make([]float64, r.Dx()*r.Dy())}
	for i := range part.Pixels {
		part.Pixels[i] = m.At(r.Min.X+i%part.Width, r.Min.Y+i/part.Width)
	}
	return part
}

// Binned returns the image of the means of squares of size×size pixels. If the image is thinner than that, a bin spans
// its whole thickness. The last rows and columns are left out if they do not fill a bin.
func (m Image) Binned(size int) Image {
	across, down := min(size, m.Width), min(size, m.Height)
	binned := Image{Width: m.Width / across, Height: m.Height / down}
	binned.Pixels = make([]float64, binned.Width*binned.Height)
	for y := range binned.Height * down {
		row := binned.Pixels[y/down*binned.Width:][:binned.Width]
		for x := range row {
			row[x] += floats.Sum(m.Pixels[y*m.Width+x*across:][:across]) / float64(across*down)
		}
	}
	return binned
}

// Doubled returns the image with each pixel cut into four, by bilinear interpolation.
func (m Image) Doubled() Image {
	doubled := Image{2 * m.Width, 2 * m.Height, make([]float64, 4*len(m.Pixels))}
	return doubled.Map(func(i int) float64 {
		column, row := i%doubled.Width, i/doubled.Width
		x, y, dx, dy := column/2, row/2, 2*(column%2)-1, 2*(row%2)-1 // its pixel, and the way to the nearest others
		return (9*m.At(x, y) + 3*m.At(x+dx, y) + 3*m.At(x, y+dy) + m.At(x+dx, y+dy)) / 16
	})
}

// Slope returns the size of the gradient at pixel i, by central differences.
func (m Image) Slope(i int) float64 {
	x, y := i%m.Width, i/m.Width
	return math.Hypot(m.At(x+1, y)-m.At(x-1, y), m.At(x, y+1)-m.At(x, y-1)) / 2
}

// Blurred returns the image blurred by a Gaussian of sigma pixels, as a normalised convolution: each pixel becomes the
// weighted mean of its neighbours that are not missing. It is NaN only if all within reach are missing.
func (m Image) Blurred(sigma float64) Image {
	const reach = 2.5 // where the Gaussian is cut off, in standard deviations
	taps := make([]float64, int(math.Ceil(reach*sigma))+1)
	for i := range taps {
		taps[i] = math.Exp(-float64(i*i) / (2 * sigma * sigma))
	}
	sums, weights := m.Like(), m.Like()
	for i, v := range m.Pixels {
		if !math.IsNaN(v) {
			sums.Pixels[i], weights.Pixels[i] = v, 1
		}
	}
	sums, weights = sums.convolved(taps), weights.convolved(taps)
	floats.Div(sums.Pixels, weights.Pixels)
	return sums
}

// convolved applies a symmetric filter along x and then y, with zeros outside the image. The weight at a distance of d
// pixels is taps[d].
func (m Image) convolved(taps []float64) Image {
	along, both := m.Like(), m.Like()
	for d := 1 - len(taps); d < len(taps); d++ {
		tap, from, to := taps[max(d, -d)], max(-d, 0), min(m.Width-d, m.Width)
		for row := 0; from < to && row < len(m.Pixels); row += m.Width {
			kernel.Axpy(along.Pixels[row+from:row+to], tap, m.Pixels[row+from+d:])
		}
	}
	for d := 1 - len(taps); d < len(taps); d++ {
		if from, to := max(-d, 0)*m.Width, min(m.Height-d, m.Height)*m.Width; from < to {
			kernel.Axpy(both.Pixels[from:to], taps[max(d, -d)], along.Pixels[from+d*m.Width:])
		}
	}
	return both
}

// Shifted returns the image whose pixel (x, y) is the value of m at (x + dx, y + dy), by Catmull–Rom interpolation. A
// pixel is NaN where that place lies outside m.
func (m Image) Shifted(dx, dy float64) Image {
	// cubic splits a shift into whole pixels, and the weights of the four pixels from whole − 1 to whole + 2.
	cubic := func(shift float64) (whole int, weights [4]float64) {
		t := shift - math.Floor(shift)
		s := 1 - t
		return int(math.Floor(shift)), [4]float64{-t * s * s / 2, s * (1 + t - 1.5*t*t), t * (1 + s - 1.5*s*s),
			-s * t * t / 2}
	}
	x0, across := cubic(dx)
	y0, down := cubic(dy)
	moved := m.Map(func(i int) (sum float64) {
		for n, weight := range across {
			sum += weight * m.At(i%m.Width+x0+n-1, i/m.Width)
		}
		return sum
	})
	return m.Map(func(i int) (sum float64) {
		x, y := float64(i%m.Width)+dx, float64(i/m.Width)+dy
		if x < -0.5 || y < -0.5 || x > float64(m.Width)-0.5 || y > float64(m.Height)-0.5 {
			return math.NaN()
		}
		for n, weight := range down {
			sum += weight * moved.At(i%m.Width, i/m.Width+y0+n-1)
		}
		return sum
	})
}

// Mean returns the pixel-by-pixel mean of images of one size. A pixel that is missing in any image is missing in it.
func Mean(images []Image) Image {
	mean := images[0].Like()
	for _, m := range images {
		kernel.Axpy(mean.Pixels, 1/float64(len(images)), m.Pixels)
	}
	return mean
}

// Max returns the greatest of the values that are not NaN, or −Inf if there are none.
func Max(values []float64) float64 {
	greatest := math.Inf(-1)
	for _, v := range values {
		if v > greatest {
			greatest = v
		}
	}
	return greatest
}
