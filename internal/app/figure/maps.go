package figure

import (
	"image"
	"image/color"
	"math"
	"slices"

	xdraw "golang.org/x/image/draw"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/palette"
	"gonum.org/v1/plot/palette/moreland"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// Maps is a table of fields over one rectangle, with a colour bar for each row.
type Maps struct {
	Title, XLabel, YLabel string
	X, Y                  [2]float64 // the edges of the rectangle
	Columns               int        // how many values each field has along x
	YDown                 bool       // y grows downward, as in an image
	Rows                  []Row
	Outlines              []Outline // drawn over every panel
}

// Row is a row of fields on one colour scale. Rows with the same Label share it.
type Row struct {
	Label     string // of the colour bar
	Diverging bool   // centre the scale on zero
	Panels    []Panel
}

// Panel is a field on a grid, stored row by row with x varying fastest. A NaN is left blank.
type Panel struct {
	Title  string
	Values []float64
}

// scale returns the colour scale of a row. It spans the values of all rows with the same label, but for the lowest and
// the highest thousandth. A large panel is only sampled.
func (m Maps) scale(of Row) palette.ColorMap {
	var values []float64
	for _, row := range m.Rows {
		for _, p := range row.Panels {
			for i := 0; row.Label == of.Label && i < len(p.Values); i += 1 + len(p.Values)/20000*2 {
				if !math.IsNaN(p.Values[i]) {
					values = append(values, p.Values[i])
				}
			}
		}
	}
	lo, hi := 0.0, 0.0
	slices.Sort(values)
	if len(values) > 0 {
		lo = values[len(values)/1000]
		hi = values[len(values)-1-len(values)/1000]
	}
	colours := moreland.ExtendedBlackBody()
	if of.Diverging {
		hi = max(hi, -lo)
		colours, lo = moreland.SmoothBlueRed(), -hi
	}
	if hi-lo <= 1e-9*math.Abs(hi) { // a constant field still needs a range
		lo, hi = lo-max(math.Abs(lo), 1), hi+max(math.Abs(hi), 1)
	}
	colours.SetMax(hi)
	colours.SetMin(lo)
	return colours
}

// paint returns the image of a field on a colour scale. Values beyond the scale take the colour of its nearer end.
func (m Maps) paint(values []float64, colours palette.ColorMap) image.Image {
	// Each pixel looks its colour up in a table of 256 shades.
	shades := moreland.ExtendedBlackBody()
	if _, diverging := colours.(palette.DivergingColorMap); diverging {
		shades = moreland.SmoothBlueRed()
	}
	shades.SetMax(255)
	shades.SetMin(0)
	var table []color.RGBA
	for _, shade := range shades.Palette(256).Colors() {
		table = append(table, color.RGBAModel.Convert(shade).(color.RGBA))
	}
	lo, span := colours.Min(), colours.Max()-colours.Min()
	// Enlarge a small image here, or the plot would blur its pixels.
	rows := len(values) / m.Columns
	zoomX, zoomY := 1+200/m.Columns, 1+200/rows
	img := image.NewRGBA(image.Rect(0, 0, m.Columns*zoomX, rows*zoomY))
	for y := range rows * zoomY {
		row := y / zoomY
		if !m.YDown {
			row = rows - 1 - row
		}
		for x := range m.Columns * zoomX {
			if v := values[row*m.Columns+x/zoomX]; !math.IsNaN(v) {
				img.SetRGBA(x, y, table[int(255*min(max((v-lo)/span, 0), 1))])
			}
		}
	}
	return img
}

// Save writes the picture.
func (m Maps) Save(path string) error {
	const (
		width    = 215 // of a panel, in points
		barWidth = 85  // of a colour bar with its labels, in points
		frame    = 58  // points of a panel's width and height that go to ticks and labels
	)
	// A panel has the shape of the rectangle, within limits.
	height := frame + (width-frame)*vg.Length(min(max((m.Y[1]-m.Y[0])/(m.X[1]-m.X[0]), 0.4), 2))
	across := vg.Length(len(m.Rows[0].Panels)) * width
	return save(path, m.Title, across+barWidth, height*vg.Length(len(m.Rows)), func(c draw.Canvas) {
		for r, row := range m.Rows {
			colours, top := m.scale(row), height*vg.Length(r)
			for i, panel := range row.Panels {
				p := newPlot(panel.Title, m.XLabel, m.YLabel)
				y0, y1 := m.Y[0], m.Y[1]
				p.Add(bitmap{m.paint(panel.Values, colours)})
				for _, outline := range m.Outlines {
					for _, line := range outline.lines() {
						p.Add(line)
					}
				}
				p.X.Min = m.X[0]
				p.X.Max = m.X[1]
				p.Y.Min = y0
				p.Y.Max = y1
				p.X.Padding = 0
				p.Y.Padding = 0
				if m.YDown {
					p.Y.Scale = plot.InvertedScale{Normalizer: p.Y.Scale}
				}
				p.Draw(subCanvas(c, width*vg.Length(i), top, width, height))
			}
			bar := newPlot(" ", "", row.Label)
			bar.HideX()
			bar.Add(&plotter.ColorBar{ColorMap: colours, Vertical: true, Colors: 128})
			bar.Draw(subCanvas(c, across, top, barWidth, height-26))
		}
	})
}

// bitmap fills the data area of a plot with an image.
type bitmap struct{ image.Image }

// Plot scales the image straight into the pixels of the canvas, which is several
// times as fast as the canvas's own general transformation.
func (r bitmap) Plot(c draw.Canvas, _ *plot.Plot) {
	canvas := c.Canvas
	for { // each crop wraps the canvas once more
		cropped, ok := canvas.(draw.Canvas)
		if !ok {
			break
		}
		canvas = cropped.Canvas
	}
	page := canvas.(*vgimg.Canvas).Image()
	pixel := func(l vg.Length) int { return int(math.Round(l.Dots(dotsPerInch))) }
	bottom := page.Bounds().Dy()
	area := image.Rect(pixel(c.Min.X), bottom-pixel(c.Max.Y), pixel(c.Max.X), bottom-pixel(c.Min.Y))
	xdraw.BiLinear.Scale(page, area, r.Image, r.Bounds(), xdraw.Over, nil)
}
