package main

import (
	"cmp"
	"errors"
	"flag"
	"io"
	"strconv"
	"strings"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/app/transport"
	"github.com/pestr/pestr/operators"
)

// options holds the command line.
type options struct {
	paths   []string       // the input files; nil means the simulated sample
	columns record.Options // how to read them
	transport.Statement

	// Flags of the same names, which complete turns into fields of the Statement.
	boundary, outline string
	modes             int
	ends, shrink      bool

	level float64 // the probability that an interval covers
	out   string  // the folder for output files; empty means that none are written
	json  bool    // print the results as JSON
}

// parse returns the options of a command line, or an error if its flags contradict each other.
func parse(args []string, stderr io.Writer) (o options, err error) {
	flags := cli.Flags("fitcsv [flags] [CSV or xlsx files]\nWith no file it runs on a simulated sample.", stderr)
	o.tableFlags(flags)
	o.physicsFlags(flags)
	o.fitFlags(flags)
	if o.paths, err = cli.Parse(flags, args); err != nil {
		return o, err
	}
	o.Progress = cli.Progress(stderr, "Fitting")
	switch bothOutermost := o.ends && o.Ends[0].Condition == "" && o.Ends[1].Condition == ""; {
	case o.modes < 0 || !(o.level > 0 && o.level < 1):
		return o, errors.New("-modes must not be negative, and -level must lie between 0 and 1")
	case bothOutermost && (o.Domain != nil || o.boundary != ""):
		return o, errors.New("-ends sets the domain and the boundary; drop -domain and -boundary")
	case o.outline != "" && o.Domain != nil:
		return o, errors.New("give -outline or -domain, not both")
	}
	return o, o.complete()
}

// complete sets the fields of the Statement and of columns that follow from other flags, and the defaults for the
// sample.
func (o *options) complete() (err error) {
	for side, end := range o.Ends {
		if o.ends && end.Condition == "" {
			o.Ends[side] = transport.End{Condition: transport.Value, Outermost: true}
		}
		if end.Column != "" {
			o.columns.Drives = append(o.columns.Drives, end.Column)
		}
	}
	if o.columns.Mean = o.Mean; o.Mean && o.columns.Sensors != nil {
		return errors.New("-mean readings have no place; drop -positions, and name their column with -u")
	}
	o.columns.HasBoundaryData = o.Ends[0].Measured() || o.Ends[1].Measured()
	if o.shrink {
		o.Select = pestr.Shrink{MaxK: o.modes}
	} else if o.modes > 0 {
		o.Select = pestr.Fixed(o.modes)
	}
	if o.paths == nil {
		if o.out = cmp.Or(o.out, "out"); o.Domain == nil && !o.ends {
			o.Domain = []operators.Axis{{Max: 1}}
		}
	}
	if o.outline != "" {
		if o.Region, err = transport.ReadOutline(o.outline, o.columns.Table); err != nil {
			return err
		}
	}
	o.Wall, err = cli.Boundary(cmp.Or(o.boundary, "neumann"))
	return err
}

// tableFlags defines the flags that say how to read the files, and which readings to use.
func (o *options) tableFlags(flags *flag.FlagSet) {
	c := &o.columns
	for i, name := range []string{"x", "y", "z"} {
		flags.StringVar(&c.Coordinates[i], name, "",
			"the `column` of this coordinate in a long table (default: "+name+")")
	}
	flags.StringVar(&c.Time, "t", "", "the `column` of times, by name or by number from 1, or header if they run "+
		"across that (default: find it)")
	flags.Func("time", "the `age` of a profile that has no column of times, such as 3600 or 2h; one for each file",
		c.Ages.Set)
	flags.StringVar(&c.Value, "u", "", "the `column` of readings in a long table, or in files of one sensor each; "+
		"with -mean, a list of replicates (default: u or value)")
	flags.Func("positions", "the `places` of the sensors of a wide table: 0.1,0.4 in column order, or by name or "+
		"number as top=10cm,3=40cm; x:y in 2-D", c.Sensors.Set)
	flags.StringVar(&c.Table.Sheet, "sheet", "", "the `name` of the sheet in a workbook (default: the first with numbers)")
	flags.StringVar(&c.Table.Dates, "dates", "", "the `order` of dates that the file does not settle: dmy, mdy or ymd")
	flags.StringVar(&c.Table.Decimal, "decimal", "", "the decimal `mark`, if the file does not settle it")
	flags.StringVar(&c.Table.Encoding,
		"encoding", "", "the code `page` of a file that is not Unicode (default: windows-1252)")
	flags.Func("missing", "more comma-separated `marks` of a missing value, such as -9999", func(text string) error {
		c.Table.Missing = append(c.Table.Missing, strings.Split(text, ",")...)
		return nil
	})
	flags.Func("from", "fit the readings from this `time` or date", o.From.Set)
	flags.Func("to", "fit the readings up to this `time` or date", o.To.Set)
}

// physicsFlags defines the flags that state the equation, the domain, and the boundary and initial conditions.
func (o *options) physicsFlags(flags *flag.FlagSet) {
	cli.PositiveVar(flags, &o.D,
		"D", "the `diffusivity`, in the file's length² over its time, or over seconds for dates (default: estimate it)")
	flags.Func("v", "the `velocity` of a drift along a line, toward larger x, or fit", o.Velocity.Set)
	flags.Func("decay", "the `rate` of a first-order loss, or fit", o.Decay.Set)
	flags.Func("ambient", "the `level` that a decay tends to, or fit (default: 0)", o.Ambient.Set)
	flags.BoolVar(&o.Binding, "binding", false, "a share is bound or stagnant: estimate k_on and k_off too")
	flags.Func("geometry", "the `shape` of the body: slab, or cylinder or sphere, where x is the radius", o.Geometry.Set)
	flags.BoolVar(&o.Mean, "mean", false, "the readings are means over the whole of -domain, as in a curve of uptake")
	flags.Func("domain", "the range of each axis, as `min:max,min:max` (default: that of the data)", o.setDomain)
	flags.StringVar(&o.outline, "outline", "", "a `file` of the vertices x,y of a region in the plane")
	flags.StringVar(&o.boundary, "boundary", "", "neumann, dirichlet or periodic (default: neumann)")
	flags.BoolVar(&o.ends, "ends", false, "take the two outermost sensors of a line as its boundary values")
	flags.Func("lower", "the `condition` at the lower end of a line: neumann, open, value:G or inflow:G, where G is "+
		"a number, a pulse such as 1@0:3.5, a column, or fit", o.Ends[0].Set)
	flags.Func("upper", "the `condition` at the upper end, likewise", o.Ends[1].Set)
	flags.Func("initial",
		"the known `state` at the origin: a level, or a step such as 17:0@2.5; any of those numbers may be fit",
		func(text string) error {
			o.Initial = new(transport.Start)
			return o.Initial.Set(text)
		})
	flags.Func("origin", "the `time` of the initial state; for dates, one of those or the seconds from the first "+
		"(default: the first time, or 0 with -initial)", o.Origin.Set)
	flags.BoolVar(&o.Effluent, "effluent", false,
		"the readings are of the water that flows past, as from a column's outlet")
}

// fitFlags defines the flags that control the fit and its output.
func (o *options) fitFlags(flags *flag.FlagSet) {
	flags.IntVar(&o.modes, "modes", 0, "the number of modes (default: choose by BIC)")
	flags.BoolVar(&o.shrink,
		"shrink", false, "shrink the modes rather than cut them off, for better intervals at early times")
	flags.BoolVar(&o.Robust, "robust", false, "the noise has heavy tails, or much junk")
	flags.BoolVar(&o.Discrepancy, "discrepancy", false, "the equation is only nearly right: learn an unknown forcing too")
	flags.BoolFunc("offsets", "each sensor has a constant error (default: if an end is measured)",
		func(text string) error {
			offsets, err := strconv.ParseBool(text)
			o.Offsets = &offsets
			return err
		})
	flags.BoolVar(&o.Keep, "keep", false, "fit the readings that look like junk too")
	flags.Float64Var(&o.level, "level", 0.95, "the level of the intervals")
	flags.StringVar(&o.out, "out",
		"", "write predictions, a plot and the results to this `folder` (default: none for a file, out for the sample)")
	flags.BoolVar(&o.json, "json", false, "print the results as JSON")
}

// setDomain parses the value of -domain: min:max for each axis, between commas.
func (o *options) setDomain(text string) error {
	o.Domain = nil
	for item := range strings.SplitSeq(text, ",") {
		ends, err := cli.Numbers(item, ":")
		if err != nil || len(ends) != 2 || ends[0] >= ends[1] || len(o.Domain) == 3 {
			return errors.New("give min:max, with min below max and no unit, for each of up to three axes")
		}
		o.Domain = append(o.Domain, operators.Axis{Min: ends[0], Max: ends[1]})
	}
	return nil
}
