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

// Statement is the user's description of an experiment. The Set methods of its fields parse the flags of fitcsv.
type Statement struct {
	Domain []operators.Axis   // nil means the extent of the readings
	Region operators.Region   // a plane region, in place of Domain
	Wall   operators.Boundary // the condition on every boundary that Ends does not set
	Ends   [2]End             // the conditions at the lower and the upper end of a line

	Geometry Geometry

	D               float64  // the diffusivity; 0 means that it is fitted
	Velocity, Decay Quantity // v, toward larger x, and the rate c
	Ambient         Quantity // the level that a decay tends to
	Binding         bool     // there is a bound pool, whose rates are fitted
	Initial         *Start   // nil means that the initial state is fitted as a sum of modes

	Origin   Moment // the time of the initial state
	From, To Moment // the window of time that is fitted
	Effluent bool   // the readings are flux concentrations: those of the water that flows past
	Mean     bool   // the readings are means over the whole sample

	Select      pestr.Selector        // chooses the modes; nil means the default
	Robust      bool                  // the noise has heavy tails
	Discrepancy bool                  // the equation is only nearly right, as in pestr.Regressor
	Keep        bool                  // junk is fitted too
	Offsets     *bool                 // whether each sensor has a constant error; nil leaves the choice to hasOffsets
	Progress    func(done, total int) // may be nil
}

// A Quantity is a number that the user has given, or has asked to have fitted. The zero value is an absent flag.
type Quantity struct {
	Value  float64
	Stated bool // the flag was given, as a number or as "fit"
	Fit    bool // the number is to be estimated, and Value is 0
}

// Set parses a number, or "fit".
func (q *Quantity) Set(text string) (err error) {
	if *q = (Quantity{Stated: true, Fit: text == "fit"}); !q.Fit {
		q.Value, err = number(text)
	}
	return err
}

// number parses one finite number.
func number(text string) (float64, error) {
	values, err := cli.Numbers(text, "\n")
	if err != nil {
		return 0, err
	}
	return values[0], nil
}

// Geometry is the shape of a body in which the field varies along one axis: 0 for a slab, 1 for a cylinder and 2 for a
// sphere, as in operators.SturmLiouville.Radial.
type Geometry int

// Slab is the Geometry of a straight line.
const Slab Geometry = 0

// geometryNames is indexed by Geometry.
var geometryNames = []string{"slab", "cylinder", "sphere"}

// Set parses "slab", "cylinder" or "sphere".
func (g *Geometry) Set(text string) error {
	if *g = Geometry(slices.Index(geometryNames, strings.ToLower(text))); *g < 0 {
		return errors.New("give slab, cylinder or sphere")
	}
	return nil
}

// A Start is an initial state of known form: the level Below for x < Place, and Above elsewhere. If Place is not
// stated, the state is a constant, and the two levels are equal.
type Start struct{ Below, Above, Place Quantity }

// stepped reports whether the state is a step, and not a constant.
func (s *Start) stepped() bool { return s.Place.Stated }

// Set parses a level, or below:above@place.
func (s *Start) Set(text string) error {
	levels, place, stepped := strings.Cut(strings.TrimPrefix(text, "step:"), "@")
	below, above, twoLevels := strings.Cut(levels, ":")
	if !twoLevels {
		above = below
	}
	if stepped != twoLevels || s.Below.Set(below) != nil || s.Above.Set(above) != nil ||
		stepped && s.Place.Set(place) != nil {
		return errors.New("give a number or fit, or a step as below:above@place, such as 17:0@2.5 or fit:fit@fit")
	}
	return nil
}

// A Moment is a time in the units of the file, or a date.
type Moment struct {
	Stated bool // the flag was given
	Value  float64
	Date   time.Time // zero if the moment is the number Value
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

// on returns the moment as a time on the clock of a record, or fallback if the moment was not stated.
func (m Moment) on(clock table.Times, fallback float64) (float64, error) {
	switch {
	case !m.Stated:
		return fallback, nil
	case m.Date.IsZero():
		return m.Value, nil
	case !clock.Dated:
		return 0, errors.New("-origin, -from or -to is a date, but the file has none; give a number")
	}
	return m.Date.Sub(clock.Epoch).Seconds(), nil
}

// Condition is what happens at one end of a line.
type Condition string

// The conditions. An empty Condition means that the statement's Wall applies.
const (
	Neumann Condition = "neumann" // the gradient is zero
	Open    Condition = "open"    // the medium goes on
	Value   Condition = "value"   // the field is held at the End's level
	Inflow  Condition = "inflow"  // the water that enters has the End's level
)

// An End is the condition at one end of a line. For Value and Inflow it includes the level, which is a constant, a
// pulse, or a series of readings.
type End struct {
	Condition
	Level     Quantity  // the constant level, or the height of the pulse
	Pulse     []float64 // the start and end times of a pulse, or only the end time if it starts at the origin
	Column    string    // the column whose readings are the level, if any
	Outermost bool      // the readings of the outermost sensor are the level
}

// Measured reports whether the level is a series of readings.
func (e End) Measured() bool { return e.Column != "" || e.Outermost }

// Set parses "neumann", "open", "value:G" or "inflow:G". G is a number, "fit", a pulse such as 1@0:3.5, or else the
// name of a column.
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
	e.Pulse, err = cli.Numbers(times, ":")
	if err != nil || len(e.Pulse) > 2 || len(e.Pulse) == 2 && e.Pulse[0] >= e.Pulse[1] {
		return errors.New("give a pulse as level@start:end, such as 1@0:3.5")
	}
	return nil
}
