// Package record turns the tables of an experiment into readings. It decides which column is
// which, puts several files on one clock, and says what it decided. Package transport fits them.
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

// Options says which column is which, as far as the user has.
type Options struct {
	Table       table.Options
	Coordinates [3]string
	Time, Value string
	Sensors     Sensors
	Drives      []string // the columns that hold boundary data
	Ages        Ages     // of profiles that have no times
	Mean        bool     // the readings are of the whole sample, and have no place

	// InOrder says that some readings are boundary data, so that each place has one history.
	InOrder bool
}

// A Reading is one value of a file.
type Reading struct {
	X    [3]float64
	T, U float64

	Line    int
	channel *channel
}

// A channel is a column of a file.
type channel struct {
	file  string // empty if there is only one
	name  string
	unit  string
	drive string // the name by which it is boundary data, if it is
}

// Drive returns the name by which the column of a reading is boundary data, or "".
func (r Reading) Drive() string { return r.channel.drive }

// Column names that of a reading, for a message.
func (r Reading) Column() string {
	if r.channel.file == "" {
		return r.channel.name
	}
	return r.channel.name + " of " + r.channel.file
}

// Record is the readings of some files.
type Record struct {
	Readings []Reading
	Unplaced []Reading // boundary data that no position was given for
	Dim      int
	Clock    table.Times // without its values

	// Of the coordinates, the time and the value.
	Names, Units []string

	Findings, Warnings []string
}

func (r *Record) note(format string, args ...any) {
	r.Findings = append(r.Findings, fmt.Sprintf(format, args...))
}

func (r *Record) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// Label returns name i with its unit.
func (r *Record) Label(i int) string {
	if r.Units[i] == "" {
		return r.Names[i]
	}
	return r.Names[i] + " (" + r.Units[i] + ")"
}

// DiffusivityUnit returns that of D.
func (r *Record) DiffusivityUnit() string {
	return cmp.Or(r.Units[0], "length") + "²/" + cmp.Or(r.Units[r.Dim], "time")
}

// Load reads some files. With as many sensors as files, each file may hold one.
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

// ReadFile returns one of at most so many bytes.
func ReadFile(path string, most int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	tooLarge := fmt.Errorf("%s is over the limit of %d MiB in all; split or thin it", path, table.MaxBytes>>20)
	if info, err := file.Stat(); err == nil && info.Size() > most {
		return nil, tooLarge
	}
	b, err := io.ReadAll(io.LimitReader(file, most+1))
	if int64(len(b)) > most {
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

func (r *Record) checkDrives(names []string) error {
	for _, name := range names {
		isIt := func(r Reading) bool { return r.Drive() == name }
		if !slices.ContainsFunc(r.Readings, isIt) && !slices.ContainsFunc(r.Unplaced, isIt) {
			return fmt.Errorf("no column with readings is called %q; check -lower and -upper, or give its number, as in "+
				"value:#3",
				name)
		}
	}
	return nil
}

// join adds the readings of another file.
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

func (r *Record) delay(seconds float64) {
	for _, readings := range [][]Reading{r.Readings, r.Unplaced} {
		for i := range readings {
			readings[i].T += seconds
		}
	}
}

// Lines names those of some readings, the first few by their ranges.
func Lines(readings []Reading) string {
	const most = 12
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

// Extent returns the least and the greatest of some quantity of some readings.
func Extent(readings []Reading, of func(Reading) float64) (lo, hi float64) {
	lo, hi = math.Inf(1), math.Inf(-1)
	for _, r := range readings {
		lo, hi = min(lo, of(r)), max(hi, of(r))
	}
	return lo, hi
}

// Value returns the value of a reading.
func Value(r Reading) float64 { return r.U }

// Time returns that of a reading.
func Time(r Reading) float64 { return r.T }
