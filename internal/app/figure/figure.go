// Package figure draws the pictures of the example programs as PNG files, with gonum/plot. [SaveCharts] draws curves,
// and [Maps] draws fields over a rectangle in colour. Lengths on the page are in points, of 1/72 inch.
package figure

import (
	"image/png"
	"io"
	"math"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"

	"github.com/pestr/pestr/internal/app/cli"
)

const (
	titleHeight = 28  // points above the body, for the picture's title
	margin      = 8   // points left blank beside and below each plot
	dotsPerInch = 100 // the resolution of the PNG file
)

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// newPlot returns an empty plot with the package's fonts and ticks, and the given title and labels of the axes.
func newPlot(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Title.TextStyle.Font = sans(11)
	p.Title.Padding = 4
	p.Legend.TextStyle.Font, p.Legend.Padding = sans(9), vg.Points(2)
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = sans(10), sans(9)
		axis.Tick.Marker = plot.TickerFunc(roundTicks)
	}
	return p
}

// roundTicks labels about five multiples of 1, 2 or 5 times a power of ten.
func roundTicks(lo, hi float64) (ticks []plot.Tick) {
	step := math.Pow(10, math.Floor(math.Log10((hi-lo)/6)))
	for _, factor := range []float64{2, 2.5, 2} {
		if (hi-lo)/step > 6 {
			step *= factor
		}
	}
	for i := math.Ceil(lo / step); i*step <= hi && len(ticks) < 10; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: strconv.FormatFloat(i*step+0, 'g', 6, 64)})
	}
	return ticks
}

// save draws a title and, below it, a body of the given size.
func save(path, title string, width, height vg.Length, body func(draw.Canvas)) error {
	img := vgimg.NewWith(vgimg.UseWH(width, height+titleHeight), vgimg.UseDPI(dotsPerInch))
	c := draw.New(img)
	style := newPlot("", "", "").Title.TextStyle
	style.Font = sans(13)
	style.XAlign = text.XCenter
	style.YAlign = text.YCenter
	c.FillText(style, vg.Point{X: width / 2, Y: height + titleHeight/2}, title)
	body(draw.Crop(c, 0, 0, 0, -titleHeight))
	return cli.WriteFile(path, func(w io.Writer) error {
		encoder := png.Encoder{CompressionLevel: png.BestSpeed} // the default takes longer than most fits
		return encoder.Encode(w, img.Image())
	})
}

// subCanvas returns the rectangle of c at the given offset from its top left corner, less the margins.
func subCanvas(c draw.Canvas, left, top, width, height vg.Length) draw.Canvas {
	c.Rectangle = vg.Rectangle{
		Min: vg.Point{X: c.Min.X + left + margin, Y: c.Max.Y - top - height + margin},
		Max: vg.Point{X: c.Min.X + left + width - margin, Y: c.Max.Y - top},
	}
	return c
}
