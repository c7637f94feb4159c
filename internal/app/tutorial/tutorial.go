// Package tutorial helps the programs under examples that run a lesson of package examples and draw its result. The
// command generate copies the lesson into each program. A field here is a function u(x, t) of a place and a time.
package tutorial

import (
	"fmt"
	"math"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/figure"
)

// Main runs a lesson as a program with the one flag -out. The lesson prints what it
// finds, and draws a picture at the given path.
func Main(name string, lesson func(picture string) error) {
	flags := cli.Flags(name+" [-out folder]", os.Stderr)
	out := flags.String("out", "out", "write the picture to this `folder`")
	cli.ExitOn(cli.NoArguments(flags, os.Args[1:]))
	picture := filepath.Join(*out, name+".png")
	cli.ExitOn(lesson(picture))
	fmt.Fprintln(os.Stderr, "Wrote", picture)
}

// Span returns n evenly spaced values from lo to hi, both included.
func Span(n int, lo, hi float64) []float64 { return floats.Span(make([]float64, n), lo, hi) }

// Band returns the curve of a one-dimensional model at the places x and the time t, with its 95% intervals as a band.
func Band(name string, colour int, m *pestr.Model, x []float64, t float64) (figure.Curve, error) {
	c := figure.Curve{Name: name, Colour: colour, X: x}
	for i := range x {
		lo, hi, err := m.Interval(x[i:i+1], t, 0.95)
		if err != nil {
			return c, err
		}
		c.Y = append(c.Y, (lo+hi)/2)
		c.Lo = append(c.Lo, lo)
		c.Hi = append(c.Hi, hi)
	}
	return c, nil
}

// Truth returns a dashed curve of a known one-dimensional field, at the places x and the time t.
func Truth(name string, field func(x []float64, t float64) float64, x []float64, t float64) figure.Curve {
	c := figure.Curve{Name: name, Style: figure.Dashed, X: x}
	for i := range x {
		c.Y = append(c.Y, field(x[i:i+1], t))
	}
	return c
}

// Picture returns a map of a field at the time t, over the rectangle from the origin to (width, height). It samples the
// field at the centres of pixels that are about square, with the given number of columns.
func Picture(
	title string, field func(x []float64, t float64) float64, t, width, height float64, columns int,
) figure.Panel {
	p := figure.Panel{Title: title}
	rows := int(float64(columns) * height / width)
	for i := range rows * columns {
		p.Values = append(p.Values, field([]float64{(float64(i%columns) + 0.5) * width / float64(columns),
			(float64(i/columns) + 0.5) * height / float64(rows)}, t))
	}
	return p
}

// Field returns the prediction of a model as a field, which is NaN outside the model's domain.
func Field(m *pestr.Model) func(x []float64, t float64) float64 {
	return func(x []float64, t float64) float64 {
		u, err := m.Predict(x, t)
		if err != nil {
			return math.NaN()
		}
		return u
	}
}
