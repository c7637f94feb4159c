package record

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/app/table"
)

// A sheet is the parsed columns of one file.
type sheet struct {
	*Record
	layout
	ages     Ages
	lines    []int
	times    []float64
	places   [][]float64 // for each coordinate of a long table
	values   [][]float64 // for each of the layout's columns of them
	channels []*channel  // likewise
}

// open finds the table in a file, and which column is which.
func (o Options) open(b []byte) (t *table.Table, l layout, err error) {
	t, err = table.Open(b, o.Table, func(t *table.Table) bool {
		if !t.NamesTime(o.Time) || o.Ages.Values != nil {
			return false
		}
		_, err := o.findLayout(t)
		return err == nil
	})
	if err != nil {
		return nil, l, err
	}
	if across, err := o.timesInHeader(t); err != nil {
		return nil, l, err
	} else if across {
		t, err = t.Headed().Melt()
		return t, meltedLayout, err
	}
	if l, err = o.findLayout(t); err == nil {
		return t, l, nil
	}
	if !t.Named {
		return nil, l, fmt.Errorf("line %d starts %d columns with no header, and %w", t.Line, len(t.Header), err)
	}
	const mostShown = 30
	if o.Time == "" && o.Ages.Values == nil && !t.NamesTime("") {
		err = fmt.Errorf("%w; or if it is one profile, give its time with -time", err)
	}
	return nil, l, fmt.Errorf("line %d has the columns %.60q, but %w", t.Line, t.Header[:min(len(t.Header), mostShown)], err)
}

func (o Options) parse(b []byte, file string) (*Record, error) {
	t, l, err := o.open(b)
	if err != nil {
		return nil, err
	}
	s := sheet{Record: new(Record), layout: l, ages: o.Ages}
	s.channels = s.channelsOf(t, file)
	if err := sameUnits(s.channels...); err != nil {
		return nil, err
	}
	if err := s.read(t); err != nil {
		return nil, err
	}
	s.describe(t)
	rows, err := s.rowsInUse()
	if err != nil {
		return nil, err
	}
	if rows, err = s.checkTimes(rows, o.InOrder); err != nil {
		return nil, err
	}
	s.collect(rows)
	if len(s.Readings) == 0 {
		return nil, errors.New("every reading is missing")
	}
	return s.Record, nil
}

func (s *sheet) read(t *table.Table) error {
	c, err := t.Read(s.used())
	if err != nil {
		return err
	}
	if s.when == nil {
		s.Clock.Values = slices.Repeat(s.ages.Values[:1], len(c.Lines))
	} else if s.Clock, err = c.Times(*s.when); err != nil {
		return err
	}
	s.lines, s.times, s.Clock.Values = c.Lines, s.Clock.Values, nil
	for _, column := range s.coordinates {
		places, err := c.Numbers(column)
		if err != nil {
			return err
		}
		s.places = append(s.places, places)
	}
	var words []table.Word
	if s.values, words, err = c.Readings(s.columns); err != nil {
		return err
	}
	var junk []Reading
	for _, word := range words {
		junk = append(junk, Reading{Line: s.lines[word.Row], channel: new(channel)})
	}
	if words != nil {
		s.warn("Cells that hold no number, such as %.20q in %s, were left out: %s.", words[0].Text, t.Name(words[0].Column),
			Lines(junk))
	}
	return nil
}

func (s *sheet) place(row int) (x [3]float64) {
	for a, places := range s.places {
		x[a] = places[row]
	}
	return x
}

// rowsInUse returns those that have a reading.
func (s *sheet) rowsInUse() (rows []int, err error) {
	for row, line := range s.lines {
		if !slices.ContainsFunc(s.values, func(u []float64) bool { return !math.IsNaN(u[row]) }) {
			continue
		}
		if x := s.place(row); math.IsNaN(s.times[row] + x[0] + x[1] + x[2]) {
			return nil, fmt.Errorf("line %d has a reading, but its time or place is missing; fill it in, or remove the row",
				line)
		}
		rows = append(rows, row)
	}
	return rows, nil
}

func (s *sheet) collect(rows []int) {
	s.Readings = make([]Reading, 0, len(rows)*max(len(s.sensors), 1))
	for _, row := range rows {
		for n, values := range s.values {
			r := Reading{X: s.place(row), T: s.times[row], U: values[row], Line: s.lines[row], channel: s.channels[n]}
			switch {
			case math.IsNaN(r.U):
			case n >= max(len(s.sensors), 1):
				s.Unplaced = append(s.Unplaced, r)
			default:
				if s.sensors != nil {
					copy(r.X[:], s.sensors[n].At)
				}
				s.Readings = append(s.Readings, r)
			}
		}
	}
}

// describe sets the names and the units, and says which column went where.
func (s *sheet) describe(t *table.Table) {
	s.Findings = slices.Concat(t.Notes, s.account(t))
	name := func(column int, otherwise string) string {
		name, _ := t.Split(column)
		return cmp.Or(name, otherwise)
	}
	axes := []string{"x", "y", "z"}
	for a, column := range s.coordinates {
		s.Names, s.Units = append(s.Names, name(column, axes[a])), append(s.Units, t.Unit(column))
	}
	value := name(s.columns[0], "reading")
	if s.sensors != nil {
		s.Names, value = axes[:len(s.sensors[0].At)], "reading"
		s.Units = slices.Repeat([]string{s.sensors[0].Unit}, len(s.Names))
	}
	s.Dim = len(s.Names)
	s.Names, s.Units = append(s.Names, "t", value), append(s.Units, s.ages.Unit, s.channels[0].unit)
	if s.when != nil {
		s.Names[s.Dim], s.Units[s.Dim] = name(s.when.Main, "t"), t.Unit(s.when.Main)
	}
	if s.Clock.Stamped {
		s.Names[s.Dim], s.Units[s.Dim] = "time from the start", "s"
	}
	if s.Clock.Dated {
		s.note("The times start at %s.", s.Clock.Epoch.Format("2006-01-02 15:04:05.999"))
	}
	if s.Clock.MaybeDays {
		s.warn("The times look like a spreadsheet's day numbers. If they are, D is per day; " +
			"call the column date to have it per second.")
	}
	if len(slices.Compact(slices.Clone(s.Units[:s.Dim]))) > 1 {
		s.warn("The coordinates have the units %q, and are not converted.", s.Units[:s.Dim])
	}
}

// account returns a line for each column.
func (l layout) account(t *table.Table) (lines []string) {
	const most = 40
	if t.Melted() {
		return []string{fmt.Sprintf("The column %.60q is the coordinate x, and the rest of the header holds the times.", t.Header[0])}
	}
	roles := map[int]string{}
	for _, column := range l.timeColumns() {
		roles[column] = "the time"
	}
	for a, column := range l.coordinates {
		roles[column] = "the coordinate " + "xyz"[a:a+1]
	}
	for n, column := range l.columns {
		switch {
		case l.mean && n == 0:
			roles[column] = "the mean of the sample"
		case n < len(l.sensors):
			roles[column] = strings.TrimSpace("the sensor at " + l.sensors[n].place())
		case n == 0:
			roles[column] = "the readings"
		default:
			roles[column] = "boundary data"
		}
	}
	why := map[table.Kind]string{table.Empty: ", as empty", table.Text: ", as text", table.Counter: ", as a counter"}
	for column := range min(len(t.Header), most) {
		role := cmp.Or(roles[column], "ignored"+why[t.Kind(column)])
		lines = append(lines, "C"+t.Numbered(column)[1:]+": "+role+".")
	}
	if len(t.Header) > most {
		lines = append(lines, fmt.Sprintf("Of all %d columns, %d are used.", len(t.Header), len(roles)))
	}
	return lines
}
