package figure

import (
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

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
