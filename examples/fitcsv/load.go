package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/operators"
)

// A reading is one value of the file.
type reading struct {
	x    [3]float64
	t, u float64
	line int
}

// input is a file, ready to fit.
type input struct {
	path     string
	readings []reading // those that are fitted
	dim      int
	times    table.Times
	names    []string // of the coordinates, the time and the value
	units    []string // of the same
	warnings []string

	data   pestr.Data
	domain []operators.Axis
	ends   []pestr.Source
	origin float64
}

func load(o options) (*input, error) {
	in := &input{path: cmp.Or(o.path, "the sample")}
	var b []byte
	if o.path == "" {
		b = sample()
		if o.domain == nil && !o.ends {
			o.domain = []operators.Axis{{Max: 1}}
		}
	} else if file, err := os.Open(o.path); err != nil {
		return nil, err
	} else {
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Size() > table.MaxBytes {
			return nil, fmt.Errorf("%s is over the limit of 1 GiB; split it, or stream it with pestr.Accumulator", o.path)
		} else if b, err = io.ReadAll(io.LimitReader(file, table.MaxBytes+1)); err != nil || len(b) > table.MaxBytes {
			return nil, cmp.Or(err, fmt.Errorf("%s is over the limit of 1 GiB", o.path))
		}
	}
	err := in.read(b, o)
	if err == nil {
		err = in.pose(o)
	}
	return in, in.explain(err)
}

func (in *input) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", in.path, err)
}

// sample simulates a warm patch on an insulated rod, with D = 0.02 m²/s.
func sample() []byte {
	rng := rand.New(rand.NewPCG(1, 1))
	b := []byte("Simulated readings\nx (m),t (s),u (°C)\n")
	for i := range 41 * 15 {
		x, t, u := (float64(i%15)+0.5)/15, float64(i/15)/10, 20.0
		for k, a := range []float64{1.5, -2, -2.2, -0.3, 0.9} {
			omega := float64(k+1) * math.Pi
			u += a * math.Cos(omega*x) * math.Exp(-0.02*omega*omega*t)
		}
		b = fmt.Appendf(b, "%.4f,%g,%.2f\n", x, t, u+0.2*rng.NormFloat64())
	}
	return b
}

// read parses the file into readings.
func (in *input) read(b []byte, o options) error {
	t, err := table.Open(b, o.table, func(h table.Header) bool { _, err := o.findLayout(h); return err == nil })
	if t == nil {
		return err
	}
	l, why := o.findLayout(t.Header)
	if err != nil {
		return fmt.Errorf("line %d has the columns %.60q, but %w", t.Line, t.Header[:min(len(t.Header), 30)],
			cmp.Or(why, errors.New("no data follows")))
	}
	c, err := t.Read(l.columns())
	if err != nil {
		return err
	}
	if in.times, err = c.Times(l.time, l.date); err != nil {
		return err
	}
	numbers := map[int][]float64{}
	for _, i := range slices.Concat(l.coordinates, l.values) {
		if numbers[i], err = c.Numbers(i); err != nil {
			return err
		}
	}
	in.describe(c, l)
	for row, line := range c.Lines {
		for n, i := range l.values {
			r := reading{t: in.times.Values[row], u: numbers[i][row], line: line}
			for a, column := range l.coordinates {
				r.x[a] = numbers[column][row]
			}
			if l.sensors != nil {
				copy(r.x[:], l.sensors[n].at)
			}
			if math.IsNaN(r.u) {
				continue
			} else if math.IsNaN(r.t + r.x[0] + r.x[1] + r.x[2]) {
				return fmt.Errorf("line %d has a reading, but its time or place is missing; fill it in, or remove the row",
					line)
			} else if in.readings = append(in.readings, r); r.u == -9999 || r.u == -999 {
				return fmt.Errorf("line %d, column %q: %g usually marks a gap; pass -missing with it as the file spells it, "+
					"or change it a little if it is real", line, c.Header[i], r.u)
			}
		}
	}
	if in.readings == nil {
		return errors.New("every reading is missing")
	}
	return nil
}

func (in *input) describe(c *table.Columns, l layout) {
	in.dim = len(l.coordinates)
	if l.sensors != nil {
		in.dim = len(l.sensors[0].at)
		in.names = slices.Clone([]string{"x", "y", "z"}[:in.dim])
		in.units = make([]string, in.dim)
	}
	for _, i := range append(slices.Clone(l.coordinates), l.time, l.values[0]) {
		name, _ := c.Split(i)
		in.names = append(in.names, name)
		in.units = append(in.units, c.Unit(i))
	}
	if l.sensors != nil {
		in.names[in.dim+1] = "reading"
	}
	if in.times.Stamped {
		in.names[in.dim], in.units[in.dim] = "time from the start", "s"
	}
	if in.times.MaybeDays {
		in.warnings = append(in.warnings, "The times look like a spreadsheet's day numbers. If they are, D is per day; "+
			"call the column date to have it per second.")
	}
	if len(slices.Compact(slices.Clone(in.units[:in.dim]))) > 1 {
		in.warnings = append(in.warnings,
			fmt.Sprintf("The coordinates have the units %q, and are not converted.", in.units[:in.dim]))
	}
}

func (in *input) label(i int) string {
	if in.units[i] == "" {
		return in.names[i]
	}
	return in.names[i] + " (" + in.units[i] + ")"
}

func (in *input) diffusivityUnit() string {
	return cmp.Or(in.units[0], "length") + "²/" + cmp.Or(in.units[in.dim], "time")
}

// extent returns the least and the greatest of some quantity of the readings.
func extent(readings []reading, of func(reading) float64) (lo, hi float64) {
	lo, hi = math.Inf(1), math.Inf(-1)
	for _, r := range readings {
		lo, hi = min(lo, of(r)), max(hi, of(r))
	}
	return lo, hi
}

func timeOf(r reading) float64 { return r.t }

// pose sets the domain, the origin and the data.
func (in *input) pose(o options) error {
	wall, err := cli.Boundary(cmp.Or(o.boundary, "neumann"))
	if err != nil {
		return err
	} else if o.domain != nil && len(o.domain) != in.dim {
		return fmt.Errorf("-domain has %d axes, but the readings have %d coordinates", len(o.domain), in.dim)
	}
	for a := range in.dim {
		axis := operators.Axis{Lower: wall, Upper: wall}
		axis.Min, axis.Max = extent(in.readings, func(r reading) float64 { return r.x[a] })
		if o.domain != nil {
			axis.Min, axis.Max = o.domain[a].Min, o.domain[a].Max
		} else if axis.Min == axis.Max {
			return fmt.Errorf("every reading has %s = %g; give the domain with -domain", in.names[a], axis.Min)
		} else if !o.ends {
			in.warnings = append(in.warnings, fmt.Sprintf("The walls were put at the outermost readings, %s = %g and %g. "+
				"If they lie elsewhere, give -domain.", in.names[a], axis.Min, axis.Max))
		}
		if i := slices.IndexFunc(in.readings,
			func(r reading) bool { return r.x[a] < axis.Min || r.x[a] > axis.Max }); i >= 0 {
			return fmt.Errorf("line %d: %s = %g is outside -domain %g:%g; check its units", in.readings[i].line,
				in.names[a], in.readings[i].x[a], axis.Min, axis.Max)
		}
		in.domain = append(in.domain, axis)
	}
	if o.ends {
		if err := in.splitEnds(); err != nil {
			return err
		}
	}
	in.origin, _ = extent(in.readings, timeOf)
	if o.origin > in.origin {
		return fmt.Errorf("-origin %g is after the first reading, at %g", o.origin, in.origin)
	} else if !math.IsNaN(o.origin) {
		in.origin = o.origin
	}
	in.data = in.layOut()
	return nil
}

// splitEnds turns the outermost sensors into boundary data, and keeps the other
// readings of the time that both cover.
func (in *input) splitEnds() error {
	if in.dim != 1 {
		return errors.New("-ends needs sensors along a line")
	}
	axis := &in.domain[0]
	axis.Lower, axis.Upper = operators.Dirichlet(), operators.Dirichlet()
	in.ends = []pestr.Source{{Name: "the lower end", On: pestr.Lower(0)}, {Name: "the upper end", On: pestr.Upper(0)}}
	in.readings = slices.DeleteFunc(in.readings, func(r reading) bool {
		i := slices.Index([]float64{axis.Min, axis.Max}, r.x[0])
		if i >= 0 {
			in.ends[i].T, in.ends[i].V = append(in.ends[i].T, r.t), append(in.ends[i].V, r.u)
		}
		return i >= 0
	})
	from := max(slices.Min(in.ends[0].T), slices.Min(in.ends[1].T))
	to := min(slices.Max(in.ends[0].T), slices.Max(in.ends[1].T))
	all := len(in.readings)
	in.readings = slices.DeleteFunc(in.readings, func(r reading) bool { return r.t < from || r.t > to })
	if len(in.readings) == 0 {
		return errors.New("-ends needs readings between the outermost sensors, at times that both of those cover")
	} else if dropped := all - len(in.readings); dropped > 0 {
		in.warnings = append(in.warnings,
			fmt.Sprintf("%d readings were left out, because an end sensor does not cover their times.", dropped))
	}
	return nil
}

// layOut returns a Series, which is much faster, if the readings mostly repeat
// the same sites. A second reading at one place and time opens a new row.
func (in *input) layOut() pestr.Data {
	sites := map[[3]float64]int{}
	rows := map[float64]int{}
	cells := map[[2]int]float64{}
	var p pestr.Points
	var places, siteList, times []float64
	for _, r := range in.readings {
		places = append(places, r.x[:in.dim]...)
		p.T = append(p.T, r.t)
		p.U = append(p.U, r.u)
		if _, known := sites[r.x]; !known {
			sites[r.x] = len(sites)
			siteList = append(siteList, r.x[:in.dim]...)
		}
		row, known := rows[r.t]
		if _, taken := cells[[2]int{row, sites[r.x]}]; !known || taken {
			rows[r.t] = len(times)
			times = append(times, r.t)
		}
		cells[[2]int{rows[r.t], sites[r.x]}] = r.u
	}
	if float64(len(sites))*float64(len(times)) > 2*float64(len(p.U)) {
		p.X = mat.NewDense(len(p.U), in.dim, places)
		return p
	}
	u := mat.NewDense(len(times), len(sites), slices.Repeat([]float64{math.NaN()}, len(times)*len(sites)))
	for at, v := range cells {
		u.Set(at[0], at[1], v)
	}
	return pestr.Series{Sites: mat.NewDense(len(sites), in.dim, siteList), T: times, U: u}
}
