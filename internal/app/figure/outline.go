package figure

import (
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/operators"
)

// Outline is a set of paths to draw over a map, in the map's coordinates.
type Outline struct {
	Paths  []plotter.XYs
	Colour int // as in a Curve
}

// RegionOutline returns the boundary of a region, with a path for each loop.
func RegionOutline(region operators.Region) Outline {
	const steps = 64 // segments along each edge, enough for a whole ellipse to look round
	var o Outline
	for _, loop := range region.Outline() {
		var path plotter.XYs
		for _, edge := range loop {
			for i := range steps + 1 {
				p := edge(float64(i) / steps)
				path = append(path, plotter.XY{X: p[0], Y: p[1]})
			}
		}
		o.Paths = append(o.Paths, path)
	}
	return o
}

func (o Outline) lines() (lines []*plotter.Line) {
	stroke := draw.LineStyle{Color: inkOf(o.Colour), Width: 1.2}
	for _, path := range o.Paths {
		lines = append(lines, &plotter.Line{XYs: path, LineStyle: stroke})
	}
	return lines
}

// PixelOutline returns the sides of pixels that separate a region from the rest of its image. It draws none along the
// image's border. The first pixel has its corner at corner, and pixel is the size of each.
func PixelOutline(r raster.Region, corner, pixel r2.Vec, colour int) Outline {
	o := Outline{Colour: colour}
	at := func(x, y int) plotter.XY {
		return plotter.XY{X: corner.X + float64(x)*pixel.X, Y: corner.Y + float64(y)*pixel.Y}
	}
	for i, inside := range r.Has {
		x, y := i%r.Width, i/r.Width
		if x > 0 && inside != r.Has[i-1] {
			o.Paths = append(o.Paths, plotter.XYs{at(x, y), at(x, y+1)})
		}
		if y > 0 && inside != r.Has[i-r.Width] {
			o.Paths = append(o.Paths, plotter.XYs{at(x, y), at(x+1, y)})
		}
	}
	return o
}
