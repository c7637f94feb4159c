// Package tutorial holds the scaffolding of the tutorial programs, so that their
// source shows only the physics and the library.
package tutorial

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/figure"
)

// Lesson prints what it finds, and draws a picture at the given path.
type Lesson func(ctx context.Context, out io.Writer, picture string) error

// Main runs a lesson as a program with the one flag -out.
func Main(name string, lesson Lesson) {
	cli.Main(func(ctx context.Context, args []string, stdout, stderr io.Writer) error {
		flags := cli.Flags(name+" [-out folder]", stderr)
		out := flags.String("out", "out", "write the picture to this `folder`")
		if err := cli.NoArguments(flags, args); err != nil {
			return err
		}
		picture := filepath.Join(*out, name+".png")
		if err := lesson(ctx, stdout, picture); err != nil {
			return err
		}
		_, err := fmt.Fprintln(stderr, "Wrote", picture)
		return err
	})
}

// Example runs a lesson for an Example function, and prints any error.
func Example(lesson Lesson) {
	dir, err := os.MkdirTemp("", "pestr")
	if err == nil {
		defer os.RemoveAll(dir)
		err = lesson(context.Background(), os.Stdout, filepath.Join(dir, "picture.png"))
	}
	if err != nil {
		fmt.Println(err)
	}
}

// Span returns n evenly spaced values.
func Span(n int, lo, hi float64) []float64 { return floats.Span(make([]float64, n), lo, hi) }

// Observe simulates noisy readings of a field at fixed sites.
func Observe(
	sites *mat.Dense, times []float64, field func(x []float64, t float64) float64, noise float64,
) pestr.Series {
	rng := rand.New(rand.NewPCG(1, 2))
	u := mat.NewDense(len(times), sites.RawMatrix().Rows, nil)
	u.Apply(func(i, j int, _ float64) float64 {
		return field(sites.RawRowView(j), times[i]) + noise*rng.NormFloat64()
	}, u)
	return pestr.Series{Sites: sites, T: times, U: u}
}

// Line returns sites along one axis.
func Line(x []float64) *mat.Dense { return mat.NewDense(len(x), 1, x) }

// Band returns the field of a model along a line at one time, in its 95% band.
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

// Truth returns a known field along a line at one time.
func Truth(name string, field func(x []float64, t float64) float64, x []float64, t float64) figure.Curve {
	c := figure.Curve{Name: name, Style: figure.Dashed, X: x}
	for i := range x {
		c.Y = append(c.Y, field(x[i:i+1], t))
	}
	return c
}

// Picture samples a field for a map of the rectangle from the origin to (width,
// height), with so many columns.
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

// Field returns the prediction of a model, which is NaN outside its domain.
func Field(m *pestr.Model) func(x []float64, t float64) float64 {
	return func(x []float64, t float64) float64 {
		u, err := m.Predict(x, t)
		if err != nil {
			return math.NaN()
		}
		return u
	}
}
