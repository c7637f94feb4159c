package figure

import (
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/operators"
)

// Outline is some lines to draw over a map, each a path through its points.
type Outline struct {
	Paths  []plotter.XYs
	Colour int // as in a Curve
}

// RegionOutline follows the edges of a region.
func RegionOutline(region operators.Region) Outline {
	const steps = 64 // along each edge, enough for a whole ellipse to look round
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

// PixelOutline follows the sides of the pixels that bound a region, but not along the frame. The
// first pixel has its corner at some place.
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
