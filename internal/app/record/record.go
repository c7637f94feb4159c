package record

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/app/table"
)

// Options holds what the user's flags say about the columns. A column is given by its name or its number, and an empty
// field means that the column is to be found.
type Options struct {
	Table       table.Options
	Coordinates [3]string // the columns of x, y and z in a long table
	Time, Value string    // the columns of the times and the readings; Time may be InHeader
	Sensors     Sensors   // the sensors of a wide table
	Drives      []string  // the columns that hold boundary data
	Ages        Ages      // the times of profiles, which have no column of times
	Mean        bool      // the readings are means over the whole sample, and have no place

	// HasBoundaryData says that some readings are boundary data, which must be a function of time. Times that repeat or go
	// back may then be an error.
	HasBoundaryData bool
}

// A Reading is one value of a file.
type Reading struct {
	X    [3]float64 // the place; unused coordinates are 0
	T, U float64    // the time and the value

	Line    int // the line of its file, from 1
	channel *channel
}

// A channel is the column of a file from which a reading came.
type channel struct {
	file  string // the path; empty if there is only one file
	name  string // as a message shows it
	unit  string // of the readings; may be empty
	drive string // the entry of Options.Drives that chose this column, or ""
}

// Drive returns the entry of Options.Drives that chose the reading's column as boundary data, or "".
func (r Reading) Drive() string { return r.channel.drive }

// Column names the reading's column, and its file if there are several, for a message.
func (r Reading) Column() string {
	if r.channel.file == "" {
		return r.channel.name
	}
	return r.channel.name + " of " + r.channel.file
}

// Record holds the readings of one or more files.
type Record struct {
	Readings []Reading
	Unplaced []Reading   // boundary data from columns that have no position
	Dim      int         // the number of coordinates
	Clock    table.Times // the kind and the epoch of the times; its Values are nil

	// Names and Units have Dim + 2 entries: for each coordinate, the time and the value. A unit may be empty.
	Names, Units []string

	Findings []string // sentences that tell the user what was decided
	Warnings []string // sentences that give a reason for doubt
}

func (r *Record) note(format string, args ...any) {
	r.Findings = append(r.Findings, fmt.Sprintf(format, args...))
}

func (r *Record) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// Label returns Names[i], with its unit in brackets if it has one.
func (r *Record) Label(i int) string {
	if r.Units[i] == "" {
		return r.Names[i]
	}
	return r.Names[i] + " (" + r.Units[i] + ")"
}

// DiffusivityUnit returns the unit of a diffusivity, such as "cm²/s". The word "length" or "time" stands for a unit
// that the file does not give.
func (r *Record) DiffusivityUnit() string {
	return cmp.Or(r.Units[0], "length") + "²/" + cmp.Or(r.Units[r.Dim], "time")
}

// Load reads one or more files into one record. If there are as many sensors as files, each file may hold one sensor.
func Load(paths []string, o Options) (*Record, error) {
	if ages := len(o.Ages.Values); ages > 1 && ages != len(paths) {
		return nil, fmt.Errorf("-time has %d times, for %d files; give one, or one for each", ages, len(paths))
	}
	var all *Record
	left := int64(table.MaxBytes)
	for n, path := range paths {
		b, err := ReadFile(path, left)
		if err != nil {
			return nil, err
		}
		left -= int64(len(b))
		r, err := o.parseOneOf(b, n, paths)
		if err == nil && all != nil {
			err = all.join(r)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = cmp.Or(all, r)
	}
	return all, all.checkDrives(o.Drives)
}

// ReadFile returns the contents of a file, or an error if it has more than limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	tooLarge := fmt.Errorf("%s is over the limit of %d MiB in all; split or thin it", path, table.MaxBytes>>20)
	if info, err := file.Stat(); err == nil && info.Size() > limit {
		return nil, tooLarge
	}
	b, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(b)) > limit {
		return nil, tooLarge
	}
	return b, err
}

// Parse reads one file from memory.
func Parse(b []byte, o Options) (*Record, error) {
	r, err := o.parse(b, "")
	if err != nil {
		return nil, err
	}
	return r, r.checkDrives(o.Drives)
}

// parseOneOf parses b, the contents of paths[n]. Among several files, it gives the file its own age, and starts its
// messages with the path. If the file does not hold all the sensors, it tries sensor n alone.
func (o Options) parseOneOf(b []byte, n int, paths []string) (*Record, error) {
	if len(paths) == 1 {
		return o.parse(b, "")
	}
	if len(o.Ages.Values) > 1 {
		o.Ages.Values = o.Ages.Values[n : n+1]
	}
	r, err := o.parse(b, paths[n])
	if err != nil && len(o.Sensors) == len(paths) {
		o.Sensors = o.Sensors[n : n+1]
		r, err = o.parse(b, paths[n])
	}
	if err != nil {
		return nil, err
	}
	for _, remarks := range [][]string{r.Findings, r.Warnings} {
		for i := range remarks {
			remarks[i] = paths[n] + ": " + remarks[i]
		}
	}
	return r, nil
}

// checkDrives returns an error if any of the named columns of boundary data has no readings.
func (r *Record) checkDrives(names []string) error {
	for _, name := range names {
		isIt := func(r Reading) bool { return r.Drive() == name }
		if !slices.ContainsFunc(r.Readings, isIt) && !slices.ContainsFunc(r.Unplaced, isIt) {
			return fmt.Errorf("no column with readings is called %q; check -lower and -upper, or give its number, as in "+
				"value:#3", name)
		}
	}
	return nil
}

// join adds the readings of another file, whose dimension and units must agree. It shifts the times so that both files
// count from the earlier epoch.
func (r *Record) join(other *Record) error {
	if other.Dim != r.Dim || other.Clock.Stamped != r.Clock.Stamped || other.Clock.Dated != r.Clock.Dated {
		return errors.New("its places or its times are not of the same kind as in the first file")
	}
	if len(r.Readings)+len(other.Readings) > table.MaxCells {
		return table.ErrTooLarge
	}
	for i, unit := range r.Units[:r.Dim+1] {
		if other.Units[i] != unit && unit != "" && other.Units[i] != "" {
			return fmt.Errorf("its %s is in %s, but in the first file in %s; convert one", r.Names[i], other.Units[i], unit)
		}
	}
	if err := sameUnits(r.Readings[0].channel, other.Readings[0].channel); err != nil {
		return err
	}
	lag := other.Clock.Epoch.Sub(r.Clock.Epoch)
	if r.Clock.Zone != nil && other.Clock.Zone != nil {
		lag += *r.Clock.Zone - *other.Clock.Zone
	}
	if other.delay(lag.Seconds()); lag < 0 {
		other.delay(-lag.Seconds())
		r.delay(-lag.Seconds())
		r.Clock.Epoch = r.Clock.Epoch.Add(lag)
	}
	r.Readings, r.Unplaced = append(r.Readings, other.Readings...), append(r.Unplaced, other.Unplaced...)
	r.Findings, r.Warnings = append(r.Findings, other.Findings...), append(r.Warnings, other.Warnings...)
	return nil
}

// delay adds a number of seconds to the time of every reading.
func (r *Record) delay(seconds float64) {
	for _, readings := range [][]Reading{r.Readings, r.Unplaced} {
		for i := range readings {
			readings[i].T += seconds
		}
	}
}

// Lines lists the lines of the readings for a message, as in "line 5 to line 6, line 1437". After the first few ranges,
// it only counts the readings that remain.
func Lines(readings []Reading) string {
	const most = 12 // ranges listed
	readings = slices.SortedFunc(slices.Values(readings), func(a, b Reading) int {
		return cmp.Or(strings.Compare(a.channel.file, b.channel.file), a.Line-b.Line)
	})
	var ranges []string
	for len(readings) > 0 && len(ranges) < most {
		first, last := readings[0], readings[0].Line
		for len(readings) > 0 && readings[0].channel.file == first.channel.file && readings[0].Line <= last+1 {
			last, readings = readings[0].Line, readings[1:]
		}
		text := fmt.Sprintf("line %d", first.Line)
		if last > first.Line {
			text += fmt.Sprintf(" to line %d", last)
		}
		if first.channel.file != "" {
			text += " of " + first.channel.file
		}
		ranges = append(ranges, text)
	}
	if len(readings) > 0 {
		ranges = append(ranges, fmt.Sprintf("and %d readings after those", len(readings)))
	}
	return strings.Join(ranges, ", ")
}

// Extent returns the least and the greatest value that the function of takes over the readings. For no readings it
// returns +Inf and −Inf.
func Extent(readings []Reading, of func(Reading) float64) (lo, hi float64) {
	lo, hi = math.Inf(1), math.Inf(-1)
	for _, r := range readings {
		lo, hi = min(lo, of(r)), max(hi, of(r))
	}
	return lo, hi
}

// Value returns the value of a reading, for use with Extent.
func Value(r Reading) float64 { return r.U }

// Time returns the time of a reading, for use with Extent.
func Time(r Reading) float64 { return r.T }
