// Package transport fits diffusion, drift and decay to the readings of package record, for
// the program fitcsv. A user states the experiment. Pose screens the readings and sets the walls,
// and Fit calibrates by the library's likelihood. If the residuals show a misfit, it compares rough fits of the
// statement and of its likely rivals by BIC.
package transport

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/operators"
)

// Statement is what a user says of an experiment. The Set methods of its parts parse their flags.
type Statement struct {
	Domain []operators.Axis // nil means that of the readings
	Region operators.Region // in place of Domain
	Wall   operators.Boundary
	Ends   [2]End // along a line, in place of Wall

	Geometry Geometry

	D               float64 // 0 means that it is fitted
	Velocity, Decay Quantity
	Ambient         Quantity // the level that a decay tends to
	Binding         bool     // there is a bound pool, whose rates are fitted
	Initial         *Start

	Origin, From, To Moment
	Effluent         bool // the readings are of what flows past
	Mean             bool // they are of the whole sample

	Select                    pestr.Selector // nil means the default
	Robust, Discrepancy, Keep bool
	Offsets                   *bool // nil means if an end is measured
	Progress                  func(done, total int)
}

// A Quantity is a number, or one to be fitted.
type Quantity struct {
	Value       float64
	Stated, Fit bool
}

// Set parses a number, or "fit".
func (q *Quantity) Set(text string) (err error) {
	if *q = (Quantity{Stated: true, Fit: text == "fit"}); !q.Fit {
		q.Value, err = number(text)
	}
	return err
}

func number(text string) (float64, error) {
	values, err := cli.Numbers(text, "\n")
	if err != nil {
		return 0, err
	}
	return values[0], nil
}

// Geometry is the shape of a body in which the field varies along one axis. Its value is operators.SturmLiouville.Radial.
type Geometry int

// Slab is the Geometry of a straight line.
const Slab Geometry = 0

var geometryNames = []string{"slab", "cylinder", "sphere"}

// Set parses a name.
func (g *Geometry) Set(text string) error {
	if *g = Geometry(slices.Index(geometryNames, strings.ToLower(text))); *g < 0 {
		return errors.New("give slab, cylinder or sphere")
	}
	return nil
}

// A Start is a known initial state: a step, or with no Place a constant.
type Start struct{ Below, Above, Place Quantity }

func (s *Start) stepped() bool { return s.Place.Stated }

// Set parses a level, or below:above@place.
func (s *Start) Set(text string) error {
	levels, place, stepped := strings.Cut(strings.TrimPrefix(text, "step:"), "@")
	below, above, twoLevels := strings.Cut(levels, ":")
	if !twoLevels {
		above = below
	}
	if stepped != twoLevels || s.Below.Set(below) != nil || s.Above.Set(above) != nil || stepped && s.Place.Set(place) != nil {
		return errors.New("give a number or fit, or a step as below:above@place, such as 17:0@2.5 or fit:fit@fit")
	}
	return nil
}

// A Moment is a time in the units of the file, or a date.
type Moment struct {
	Stated bool
	Value  float64
	Date   time.Time
}

// Set parses a number, or a date with its year first.
func (m *Moment) Set(text string) (err error) {
	if date, ok := table.ParseDate(text); ok {
		*m = Moment{Stated: true, Date: date}
	} else if m.Value, err = number(text); err != nil {
		return errors.New("give a number, or a date such as 2024-10-24 or 2024-10-24T06:30")
	}
	m.Stated = true
	return nil
}

// on returns a moment by the clock of a record, or otherwise if none was stated.
func (m Moment) on(clock table.Times, otherwise float64) (float64, error) {
	switch {
	case !m.Stated:
		return otherwise, nil
	case m.Date.IsZero():
		return m.Value, nil
	case !clock.Dated:
		return 0, errors.New("-origin, -from or -to is a date, but the file has none; give a number")
	}
	return m.Date.Sub(clock.Epoch).Seconds(), nil
}

// Condition is what happens at one end of a line.
type Condition string

// The conditions. The empty one is the statement's Wall.
const (
	Neumann Condition = "neumann" // the gradient is zero
	Open    Condition = "open"    // the medium goes on
	Value   Condition = "value"   // it is held at a level
	Inflow  Condition = "inflow"  // the water that enters has that level
)

// An End is a condition, and any level: a number, a pulse, a column, or the outermost sensor.
type End struct {
	Condition
	Level     Quantity
	Pulse     []float64 // when it starts, which may be left out, and when it ends
	Column    string
	Outermost bool
}

// Measured reports whether the level is a series of readings.
func (e End) Measured() bool { return e.Column != "" || e.Outermost }

// Set parses a condition.
func (e *End) Set(text string) (err error) {
	condition, level, _ := strings.Cut(text, ":")
	*e = End{Condition: Condition(strings.ToLower(condition))}
	switch {
	case level == "" && (e.Condition == Neumann || e.Condition == Open):
		return nil
	case level == "" || e.Condition != Value && e.Condition != Inflow:
		return errors.New("give neumann, open, value:G or inflow:G, where G is a number, a pulse such as 1@0:3.5, " +
			"a column, or fit")
	}
	height, times, pulsed := strings.Cut(level, "@")
	if e.Level.Set(height) != nil {
		e.Level, e.Column = Quantity{}, level
		return nil
	}
	if !pulsed {
		return nil
	}
	if e.Pulse, err = cli.Numbers(times, ":"); err != nil || len(e.Pulse) > 2 || len(e.Pulse) == 2 &&
		e.Pulse[0] >= e.Pulse[1] {
		return errors.New("give a pulse as level@start:end, such as 1@0:3.5")
	}
	return nil
}
