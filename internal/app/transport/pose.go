package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/operators"
)

// Experiment is a statement and a record, ready to fit.
type Experiment struct {
	Statement
	record.Record // its Readings are only those that are fitted: no junk, and no boundary data

	LeftOut []record.Reading // junk, and readings at times that a measured end does not cover
	Axes    []operators.Axis // the domain, or the box around a Region, without boundary conditions

	origin   float64             // the time of the initial state
	series   [2][]record.Reading // the boundary data of each measured end, in order of time
	restarts []interval          // the gaps in the boundary data, after each of which the state is fitted anew
}

// note tells the user of a decision or a result.
func (e *Experiment) note(format string, args ...any) {
	e.Findings = append(e.Findings, fmt.Sprintf(format, args...))
}

func (e *Experiment) warn(format string, args ...any) {
	e.Warnings = append(e.Warnings, fmt.Sprintf(format, args...))
}

// sides names the ends, as the flags do.
var sides = [2]string{"lower", "upper"}

// measured reports whether either end takes its level from readings.
func (s Statement) measured() bool { return s.Ends[0].Measured() || s.Ends[1].Measured() }

// driven reports whether either end has boundary data: a held level or an inflow.
func (s Statement) driven() bool {
	return slices.ContainsFunc(s.Ends[:], func(end End) bool { return end.Condition == Value || end.Condition == Inflow })
}

// isCentre reports whether an end is the centre of a cylinder or a sphere.
func (e *Experiment) isCentre(side int) bool {
	return side == 0 && e.Geometry != Slab && e.edge(0) == 0
}

// Series returns the boundary data of the lower (0) or the upper (1) end, or nil if that end is not measured.
func (e *Experiment) Series(side int) []record.Reading { return e.series[side] }

// Pose checks a statement against a record, sets the domain and the origin, and picks the readings to fit. It reuses
// the storage of the record's readings.
func Pose(r *record.Record, s Statement) (*Experiment, error) {
	e := &Experiment{Statement: s, Record: *r}
	steps := []func() error{e.check, e.window, e.screen, e.setAxes, e.checkBody, e.splitEnds, e.setOrigin, e.checkInside}
	for _, step := range steps {
		if err := step(); err != nil {
			return nil, err
		}
	}
	e.describeEnds()
	return e, nil
}

// check returns an error if the flags contradict each other, or do not suit the dimension of the readings.
func (e *Experiment) check() error {
	inflow := func(side int) bool { return e.Ends[side].Condition == Inflow }
	v := e.Velocity
	switch {
	case e.Dim != 1 && (e.Ends[0].Outermost || e.Ends[1].Outermost):
		return errors.New("-ends needs sensors along a line")
	case e.Dim != 1 && (e.Ends[0].Condition != "" || e.Ends[1].Condition != "" || v.Stated):
		return errors.New("-lower, -upper and -v need readings along a line")
	case e.Dim != 2 && e.Region != nil:
		return fmt.Errorf("-outline needs readings in a plane, but they have %d coordinates", e.Dim)
	case e.Domain != nil && len(e.Domain) != e.Dim:
		return fmt.Errorf("-domain has %d axes, but the readings have %d coordinates", len(e.Domain), e.Dim)
	case inflow(0) && inflow(1):
		return errors.New("water can flow in at one end only")
	case inflow(0) && !v.Fit && v.Value <= 0, inflow(1) && !v.Fit && v.Value >= 0:
		return errors.New("an inflow needs -v fit, or a -v that points away from it")
	case e.Effluent && !v.Fit && v.Value == 0:
		return errors.New("-effluent needs a flow; give -v")
	case e.Ambient.Stated && !e.Decay.Fit && e.Decay.Value == 0:
		return errors.New("-ambient is the level that a decay tends to; give -decay too")
	case e.Geometry != Slab && (e.Dim != 1 || v.Stated || e.Wall == operators.Periodic()):
		return errors.New("-geometry needs readings along a radius, and takes no -v and no periodic boundary")
	case e.Mean && (e.Initial == nil || len(e.Domain) != 1):
		return errors.New("-mean needs the size of the sample and its start; give -domain and -initial")
	case e.Mean && (e.Effluent || e.Ends[0].Outermost || e.Ends[1].Outermost):
		return errors.New("-mean takes no -effluent and no -ends")
	case e.Wall == operators.Periodic() && (e.Ends[0].Condition != "" || e.Ends[1].Condition != ""):
		return errors.New("a periodic line has no ends; drop -boundary, or -lower and -upper")
	}
	return nil
}

// window keeps the readings between From and To. With a known start it also keeps the boundary data before From, since
// the solution is carried forward from the origin.
func (e *Experiment) window() error {
	from, badFrom := e.From.on(e.Clock, math.Inf(-1))
	to, badTo := e.To.on(e.Clock, math.Inf(1))
	if err := cmp.Or(badFrom, badTo); err != nil {
		return err
	}
	first, last := record.Extent(e.Readings, record.Time)
	lowest, highest := record.Extent(e.Readings, along(0))
	outside := func(r record.Reading) bool {
		drives := r.Drive() != "" || e.Ends[0].Outermost && r.X[0] == lowest || e.Ends[1].Outermost && r.X[0] == highest
		return r.T > to || r.T < from && !(drives && e.Initial != nil)
	}
	e.Readings, e.Unplaced = slices.DeleteFunc(e.Readings, outside), slices.DeleteFunc(e.Unplaced, outside)
	if len(e.Readings) == 0 {
		return fmt.Errorf("no reading lies between -from and -to; the times run from %g to %g", first, last)
	}
	return nil
}

// along returns a function that gives one coordinate of a reading.
func along(axis int) func(record.Reading) float64 {
	return func(r record.Reading) float64 { return r.X[axis] }
}

// setAxes sets the domain from the Region or the Domain, or else from the extent of the readings. In the last case it
// warns if the statement does not say that the walls lie there.
func (e *Experiment) setAxes() error {
	if e.Region != nil {
		e.Axes = boundsOf(e.Region)
		return nil
	}
	if e.Axes = slices.Clone(e.Domain); e.Axes != nil {
		return nil
	}
	e.openProfile()
	for a := range e.Dim {
		var axis operators.Axis
		if axis.Min, axis.Max = record.Extent(e.Readings, along(a)); e.Geometry != Slab && e.Ends[0].Condition == "" {
			axis.Min = min(axis.Min, 0)
		}
		if axis.Min == axis.Max {
			return fmt.Errorf("every reading has %s = %g; give the domain with -domain", e.Names[a], axis.Min)
		}
		e.Axes = append(e.Axes, axis)
		if !e.placed(0) || !e.placed(1) {
			e.warn("The walls were put at the outermost readings, %s = %g and %g. If they lie elsewhere, give -domain.",
				e.Names[a], axis.Min, axis.Max)
		}
	}
	return nil
}

// checkBody returns an error if a cylinder or a sphere has a negative radius, or a lower end that is open, or a level
// at its centre.
func (e *Experiment) checkBody() error {
	switch lower := e.Ends[0].Condition; {
	case e.Geometry == Slab:
	case e.edge(0) < 0:
		return fmt.Errorf("with -geometry, x is the distance from the centre, and cannot be %g; check the "+
			"places and -domain", e.edge(0))
	case lower == Open || e.isCentre(0) && lower != "" && lower != Neumann:
		return errors.New("with -geometry, the lower end is the centre, which takes no condition; state the surface " +
			"with -upper, or give the radius of a bore with -domain")
	}
	return nil
}

// openProfile makes each end that has no condition open, if the readings are a single profile that grew from a known
// start. Such a profile is usually a window on a longer sample, as in a diffusion couple.
func (e *Experiment) openProfile() {
	first, last := record.Extent(e.Readings, record.Time)
	if first < last || e.Dim > 1 || e.Initial == nil || e.Wall != operators.Neumann() || e.Geometry != Slab {
		return
	}
	for side := range e.Ends {
		e.Ends[side].Condition = cmp.Or(e.Ends[side].Condition, Open)
	}
}

// placed reports whether the position of an end is known without -domain, or does not matter because the end is open.
func (e *Experiment) placed(side int) bool {
	end := e.Ends[side]
	atZero := (end.Condition != "" || e.isCentre(side)) && e.edge(side) == 0 // depths and radii count from a boundary
	return end.Outermost || end.Condition == Open || atZero ||
		end.Column != "" && slices.ContainsFunc(e.Readings, func(r record.Reading) bool { return r.Drive() == end.Column })
}

// edge returns the position of an end along the first axis.
func (e *Experiment) edge(side int) float64 { return [2]float64{e.Axes[0].Min, e.Axes[0].Max}[side] }

// splitEnds moves the boundary data of each measured end from the readings to series. It then leaves out the readings
// at times that the boundary data does not cover.
func (e *Experiment) splitEnds() error {
	for side, end := range e.Ends {
		drives := func(r record.Reading) bool {
			return end.Outermost && r.X[0] == e.edge(side) || end.Column != "" && r.Drive() == end.Column
		}
		own := where(e.Readings, drives)
		if own != nil && own[0].X[0] != e.edge(side) {
			return fmt.Errorf("-%s takes %s, which is at %g, but that end is at %g; check -domain and -positions",
				sides[side], own[0].Column(), own[0].X[0], e.edge(side))
		}
		e.Readings = slices.DeleteFunc(e.Readings, drives)
		if own == nil && end.Column != "" {
			own = where(e.Unplaced, drives)
		}
		// A long table repeats the boundary value in the row of every place.
		e.series[side] = slices.CompactFunc(byTime(own), func(a, b record.Reading) bool { return a.T == b.T && a.U == b.U })
		if end.Measured() && len(e.series[side]) < 2 {
			return fmt.Errorf("the %s end has under two readings", sides[side])
		}
	}
	if !e.measured() {
		return nil
	}
	if e.leaveOutGaps(); len(e.Readings) == 0 {
		return errors.New("-ends needs readings between the outermost sensors, at times that both of those cover")
	}
	return nil
}

// where returns a new slice of the readings for which keep is true, or nil if there are none.
func where(readings []record.Reading, keep func(record.Reading) bool) (kept []record.Reading) {
	for _, r := range readings {
		if keep(r) {
			kept = append(kept, r)
		}
	}
	return kept
}

// byTime sorts readings by time, in place, and returns them.
func byTime(readings []record.Reading) []record.Reading {
	earlier := func(a, b record.Reading) int { return cmp.Compare(a.T, b.T) }
	if !slices.IsSortedFunc(readings, earlier) {
		slices.SortStableFunc(readings, earlier)
	}
	return readings
}

// leaveOut moves the readings for which bad is true to LeftOut, and returns them.
func (e *Experiment) leaveOut(bad func(record.Reading) bool) []record.Reading {
	placed, unplaced := where(e.Readings, bad), where(e.Unplaced, bad)
	e.Readings, e.Unplaced = slices.DeleteFunc(e.Readings, bad), slices.DeleteFunc(e.Unplaced, bad)
	e.LeftOut = append(append(e.LeftOut, placed...), unplaced...)
	return append(placed, unplaced...)
}

// setOrigin sets the time of the initial state. Unless it is stated, it is the time of the first reading, or 0 if the
// start is known and the times seem to count from it.
func (e *Experiment) setOrigin() (err error) {
	const epochTime = 1e8 // times from here on are taken for Unix times, which do not count from the start
	first, _ := record.Extent(e.Readings, record.Time)
	usual := first
	if e.Initial != nil && first > 0 && first < epochTime {
		usual = 0
	}
	if e.origin, err = e.Origin.on(e.Clock, usual); err != nil {
		return err
	}
	if e.origin > first {
		return fmt.Errorf("-origin %g is after the first reading, at %g", e.origin, first)
	}
	if e.Initial != nil {
		e.note("The known start is at t = %g.", e.origin)
	}
	for side, series := range e.series {
		if series != nil && series[0].T > e.origin {
			return fmt.Errorf("the %s end is measured from t = %g, after the start at %g; check -origin",
				sides[side], series[0].T, e.origin)
		}
	}
	if _, last := record.Extent(e.Readings, record.Time); last == e.origin && e.D == 0 {
		return errors.New("every reading is at one time, the start. A single profile gives D only if what it grew " +
			"from is known: give -initial, and with -origin when that was")
	}
	return nil
}

// checkInside returns an error that names a reading outside the domain, if there is one. The library checks a Region.
func (e *Experiment) checkInside() error {
	for a, axis := range e.Axes {
		i := slices.IndexFunc(e.Readings, func(r record.Reading) bool { return r.X[a] < axis.Min || r.X[a] > axis.Max })
		if i >= 0 && e.Region == nil && !e.Mean {
			return fmt.Errorf("%s: %s = %g is outside -domain %g:%g; check its units", record.Lines(e.Readings[i:i+1]),
				e.Names[a], e.Readings[i].X[a], axis.Min, axis.Max)
		}
	}
	return nil
}

// describeEnds tells the user the condition at each end that has one.
func (e *Experiment) describeEnds() {
	for side, end := range e.Ends {
		level := fmt.Sprint(end.Level.Value)
		switch {
		case end.Measured():
			level = "the readings of " + e.series[side][0].Column()
		case end.Level.Fit:
			level = "a level that is fitted"
		}
		if end.Pulse != nil {
			level += fmt.Sprintf(", until t = %g", end.Pulse[len(end.Pulse)-1])
		}
		what := map[Condition]string{Neumann: "has no gradient", Open: "is open", Value: "is held at " + level,
			Inflow: "takes in water at " + level}[end.Condition]
		if what != "" {
			e.note("The %s end, at %g, %s.", sides[side], e.edge(side), what)
		}
	}
}
