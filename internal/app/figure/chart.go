package figure

import (
	"image/color"
	"math"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/pestr/pestr/internal/base/fault"
)

// Chart is a set of curves on common axes.
type Chart struct {
	Title, XLabel, YLabel string
	Log                   bool // both axes are logarithmic
	Curves                []Curve
}

// Style is how a curve is drawn.
type Style int

// The styles.
const (
	Line    Style = iota // a solid line, with a band from Lo to Hi if they are set
	Dashed               // a dashed line, as for a reference
	Dots                 // translucent dots, as for readings
	Bars                 // points on a line, with bars from Lo to Hi
	Crosses              // crosses, as for readings that were not used
)

// Curve is a series of points. Those with a Y that is not finite are left out.
type Curve struct {
	Name   string // in the legend; empty for no entry
	Style  Style
	Colour int // an index into the palette, from 1; 0 is black
	X, Y   []float64
	Lo, Hi []float64 // the interval around each Y, or nil
}

// colours is the palette of Okabe and Ito, which colour-blind readers can tell apart.
var colours = []color.NRGBA{{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255},
	{204, 121, 167, 255}, {230, 159, 0, 255}, {86, 180, 233, 255}}

// inkOf returns the colour that a Curve's Colour stands for. The palette repeats.
func inkOf(colour int) color.NRGBA {
	if colour == 0 {
		return color.NRGBA{A: 255}
	}
	return colours[(colour-1)%len(colours)]
}

// errorBars holds points, and the distances from each down and up to the ends of its interval.
type errorBars struct {
	plotter.XYs
	plotter.YErrors
}

// addTo adds the curve to a plot in its style, and to the legend if it has a name.
func (c Curve) addTo(p *plot.Plot) {
	ink := inkOf(c.Colour)
	var points errorBars
	var upper, lower plotter.XYs
	for i, x := range c.X {
		if !fault.Finite(c.Y[i]) {
			continue
		}
		points.XYs = append(points.XYs, plotter.XY{X: x, Y: c.Y[i]})
		if c.Lo != nil {
			points.YErrors = append(points.YErrors, struct{ Low, High float64 }{c.Y[i] - c.Lo[i], c.Hi[i] - c.Y[i]})
			upper = append(upper, plotter.XY{X: x, Y: c.Hi[i]})
			lower = append(lower, plotter.XY{X: x, Y: c.Lo[i]})
		}
	}
	if points.XYs == nil {
		return
	}
	stroke := draw.LineStyle{Color: ink, Width: 1.3}
	dots := &plotter.Scatter{XYs: points.XYs, GlyphStyle: draw.GlyphStyle{Color: ink,
		Radius: vg.Length(max(1, 2.2-float64(len(c.X))/300)), Shape: draw.CircleGlyph{}}}
	line := &plotter.Line{XYs: points.XYs, LineStyle: stroke}
	var key plot.Thumbnailer = line
	switch {
	case c.Style == Dots:
		dots.Color, key = color.NRGBA{ink.R, ink.G, ink.B, 140}, dots
		p.Add(dots)
	case c.Style == Crosses:
		dots.Shape, dots.Radius, key = draw.CrossGlyph{}, 2.5, dots
		p.Add(dots)
	case c.Style == Dashed:
		line.Dashes = []vg.Length{4, 3}
	case c.Style == Bars:
		p.Add(dots, &plotter.YErrorBars{XYs: points.XYs, YErrors: points.YErrors,
			LineStyle: draw.LineStyle{Color: ink, Width: 0.7}, CapWidth: 4})
	case c.Lo != nil:
		// The band's outline runs along Hi and back along Lo.
		for i := range lower {
			upper = append(upper, lower[len(lower)-1-i])
		}
		p.Add(&plotter.Polygon{XYs: []plotter.XYs{upper}, Color: color.NRGBA{ink.R, ink.G, ink.B, 60}})
	}
	if c.Style != Dots && c.Style != Crosses {
		p.Add(line)
	}
	if c.Name != "" {
		p.Legend.Add(c.Name, key)
	}
}

// logTicks labels 1, 2 and 5 times each power of ten, or just the powers if
// there are many.
func logTicks(lo, hi float64) (ticks []plot.Tick) {
	for power := math.Floor(math.Log10(lo)); power <= math.Log10(hi); power++ {
		for digit := 1; digit < 10; digit++ {
			tick := plot.Tick{Value: float64(digit) * math.Pow(10, power)}
			if digit == 1 || (digit == 2 || digit == 5) && hi < 500*lo {
				tick.Label = strconv.FormatFloat(tick.Value, 'g', 6, 64)
			}
			ticks = append(ticks, tick)
		}
	}
	return ticks
}

// SaveCharts writes a picture of the charts, in a grid with the given number of columns.
func SaveCharts(path, title string, columns int, charts ...Chart) error {
	width, height := vg.Length(max(380, 640/columns)), vg.Length(300)
	rows := (len(charts) + columns - 1) / columns
	return save(path, title, width*vg.Length(columns), height*vg.Length(rows), func(c draw.Canvas) {
		for i, chart := range charts {
			p := newPlot(chart.Title, chart.XLabel, chart.YLabel)
			named := 0
			for _, curve := range chart.Curves {
				curve.addTo(p)
				if curve.Name != "" {
					named++
				}
			}
			// Leave the legend a strip of its own above the curves.
			room := 0.06 * float64(named)
			p.Legend.Top = true
			if chart.Log {
				p.X.Scale, p.Y.Scale = plot.LogScale{}, plot.LogScale{}
				p.X.Tick.Marker = plot.TickerFunc(logTicks)
				p.Y.Tick.Marker = plot.TickerFunc(logTicks)
				p.Y.Max *= math.Pow(p.Y.Max/p.Y.Min, room/2)
			} else if named > 0 {
				p.Y.Max += room * (p.Y.Max - p.Y.Min)
			}
			p.Draw(subCanvas(c, width*vg.Length(i%columns), height*vg.Length(i/columns), width, height))
		}
	})
}
