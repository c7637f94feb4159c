package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/operators"
)

// A sensor is a column of a wide table.
type sensor struct {
	name string // empty means the next column
	at   []float64
}

type options struct {
	path               string
	table              table.Options
	coordinates        [3]string
	time, value        string
	sensors            []sensor
	domain             []operators.Axis
	boundary, out      string
	d, origin, level   float64
	modes              int
	ends, shrink, json bool
}

func parse(args []string, stderr io.Writer) (o options, err error) {
	flags := cli.Flags("fitcsv [flags] [file.csv]\nWith no file it runs on a simulated sample.", stderr)
	for i, name := range []string{"x", "y", "z"} {
		flags.StringVar(&o.coordinates[i], name, "", "the `column` of this coordinate in a long table (default: "+name+")")
	}
	flags.StringVar(&o.time, "t", "", "the `column` of times (default: t, time, timestamp or date)")
	flags.StringVar(&o.value, "u", "", "the `column` of readings in a long table (default: u or value)")
	flags.Func("positions", "the `places` of the sensors of a wide table: 0.1,0.4 in column order, "+
		"or name=0.1,name=0.4; x:y in 2-D", o.setSensors)
	flags.Func("domain", "the range of each axis, as `min:max,min:max` (default: that of the data)", o.setDomain)
	flags.StringVar(&o.boundary, "boundary", "", "neumann, dirichlet or periodic (default: neumann)")
	flags.BoolVar(&o.ends, "ends", false, "take the two outermost sensors of a line as its boundary values")
	cli.PositiveVar(flags, &o.d,
		"D", "the `diffusivity`, in the file's length² over its time, or over seconds for dates (default: estimate it)")
	flags.IntVar(&o.modes, "modes", 0, "the number of modes (default: choose by BIC)")
	flags.BoolVar(&o.shrink,
		"shrink", false, "shrink the modes rather than cut them off, for better intervals at early times")
	o.origin = math.NaN()
	flags.Func("origin", "the `time` of the initial state; for dates, in seconds from the first (default: "+
		"the first time)", func(text string) error {
		v, err := cli.Numbers(text, "\n")
		o.origin = append(v, 0)[0]
		return err
	})
	flags.Float64Var(&o.level, "level", 0.95, "the level of the intervals")
	flags.StringVar(&o.table.Dates, "dates", "", "the `order` of dates that the file does not settle: dmy, mdy or ymd")
	flags.StringVar(&o.table.Decimal, "decimal", "", "the decimal `mark`, if the file does not settle it")
	flags.StringVar(&o.table.Encoding,
		"encoding", "", "the code `page` of a file that is not Unicode (default: windows-1252)")
	flags.Func("missing", "more comma-separated `marks` of a missing value, such as -9999", func(text string) error {
		o.table.Missing = append(o.table.Missing, strings.Split(text, ",")...)
		return nil
	})
	flags.StringVar(&o.out, "out",
		"", "write predictions, a plot and the results to this `folder` (default: none for a file, out for the sample)")
	flags.BoolVar(&o.json, "json", false, "print the results as JSON")
	paths, err := cli.Parse(flags, args)
	switch {
	case err != nil:
	case len(paths) > 1:
		err = fmt.Errorf("give one file, not %d", len(paths))
	case o.modes < 0 || !(o.level > 0 && o.level < 1):
		err = errors.New("-modes must not be negative, and -level must lie between 0 and 1")
	case o.ends && (o.domain != nil || o.boundary != ""):
		err = errors.New("-ends sets the domain and the boundary; drop -domain and -boundary")
	case len(paths) == 1:
		o.path = paths[0]
	case o.out == "":
		o.out = "out"
	}
	return o, err
}

func (o *options) setSensors(text string) (err error) {
	o.sensors = nil
	for item := range strings.SplitSeq(text, ",") {
		var s sensor
		if i := strings.LastIndex(item, "="); i >= 0 {
			s.name, item = strings.TrimSpace(item[:i]), item[i+1:]
		}
		if s.at, err = cli.Numbers(item, ":"); err != nil {
			return err
		}
		o.sensors = append(o.sensors, s)
		if len(s.at) > 3 || len(s.at) != len(o.sensors[0].at) || (s.name == "") != (o.sensors[0].name == "") {
			return errors.New("give every sensor the same one to three coordinates, and name all of them or none")
		}
	}
	return nil
}

func (o *options) setDomain(text string) error {
	o.domain = nil
	for item := range strings.SplitSeq(text, ",") {
		ends, err := cli.Numbers(item, ":")
		if err != nil || len(ends) != 2 || ends[0] >= ends[1] || len(o.domain) == 3 {
			return errors.New("give min:max, with min below max, for each of up to three axes")
		}
		o.domain = append(o.domain, operators.Axis{Min: ends[0], Max: ends[1]})
	}
	return nil
}

func (o options) selector() pestr.Selector {
	switch {
	case o.shrink:
		return pestr.Shrink{MaxK: o.modes}
	case o.modes > 0:
		return pestr.Fixed(o.modes)
	}
	return pestr.BIC{}
}
