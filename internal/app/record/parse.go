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

// A parser holds the parsed columns of one file while it builds their Record. A row is an index into its columns.
type parser struct {
	*Record
	layout
	ages     Ages
	lines    []int       // the line in the file of each row
	times    []float64   // the time of each row
	places   [][]float64 // places[axis][row], for a long table
	values   [][]float64 // values[n][row] is from layout.columns[n]; NaN if it is missing
	channels []*channel  // channels[n] describes layout.columns[n]
}

// open finds the table in the contents of a file, and its layout. It prefers a header that names a time and suits the
// flags. A table with the times across its header is returned melted.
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
	if !t.HasHeader {
		return nil, l, fmt.Errorf("line %d starts %d columns with no header, and %w", t.Line, len(t.Header), err)
	}
	const mostShown = 30 // column names in the message
	if o.Time == "" && o.Ages.Values == nil && !t.NamesTime("") {
		err = fmt.Errorf("%w; or if it is one profile, give its time with -time", err)
	}
	return nil, l, fmt.Errorf("line %d has the columns %.60q, but %w",
		t.Line, t.Header[:min(len(t.Header), mostShown)], err)
}

// parse returns the record of the file whose contents are b. Messages name it as file, which is empty for a lone file.
func (o Options) parse(b []byte, file string) (*Record, error) {
	t, l, err := o.open(b)
	if err != nil {
		return nil, err
	}
	p := parser{Record: new(Record), layout: l, ages: o.Ages}
	p.channels = p.channelsOf(t, file)
	if err := sameUnits(p.channels...); err != nil {
		return nil, err
	}
	if err := p.read(t); err != nil {
		return nil, err
	}
	p.describe(t)
	rows, err := p.rowsInUse()
	if err != nil {
		return nil, err
	}
	if rows, err = p.checkTimes(rows, o.HasBoundaryData); err != nil {
		return nil, err
	}
	p.collect(rows)
	if len(p.Readings) == 0 {
		return nil, errors.New("every reading is missing")
	}
	return p.Record, nil
}

// read parses the times, the coordinates and the values, and warns of any words among the values.
func (p *parser) read(t *table.Table) error {
	c, err := t.Read(p.used())
	if err != nil {
		return err
	}
	if p.when == nil {
		p.Clock.Values = slices.Repeat(p.ages.Values[:1], len(c.Lines))
	} else if p.Clock, err = c.Times(*p.when); err != nil {
		return err
	}
	p.lines, p.times, p.Clock.Values = c.Lines, p.Clock.Values, nil
	for _, column := range p.coordinates {
		places, err := c.Numbers(column)
		if err != nil {
			return err
		}
		p.places = append(p.places, places)
	}
	var words []table.Word
	if p.values, words, err = c.Readings(p.columns); err != nil {
		return err
	}
	var junk []Reading
	for _, word := range words {
		junk = append(junk, Reading{Line: p.lines[word.Row], channel: new(channel)})
	}
	if words != nil {
		p.warn("Cells that hold no number, such as %.20q in %s, were left out: %s.", words[0].Text,
			t.Name(words[0].Column), Lines(junk))
	}
	return nil
}

// place returns the coordinates in a row. They are 0 in a wide table, whose places belong to its columns.
func (p *parser) place(row int) (x [3]float64) {
	for a, places := range p.places {
		x[a] = places[row]
	}
	return x
}

// rowsInUse returns the rows that have a reading. It is an error if such a row lacks its time or its place.
func (p *parser) rowsInUse() (rows []int, err error) {
	for row, line := range p.lines {
		if !slices.ContainsFunc(p.values, func(u []float64) bool { return !math.IsNaN(u[row]) }) {
			continue
		}
		if x := p.place(row); math.IsNaN(p.times[row] + x[0] + x[1] + x[2]) {
			return nil, fmt.Errorf("line %d has a reading, but its time or place is missing; fill it in, or remove the row",
				line)
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// collect makes a Reading of each value in the rows that is not missing. The columns after the sensors' are boundary
// data with no position, and go to Unplaced.
func (p *parser) collect(rows []int) {
	p.Readings = make([]Reading, 0, len(rows)*max(len(p.sensors), 1))
	for _, row := range rows {
		for n, values := range p.values {
			r := Reading{X: p.place(row), T: p.times[row], U: values[row], Line: p.lines[row], channel: p.channels[n]}
			switch {
			case math.IsNaN(r.U):
			case n >= max(len(p.sensors), 1):
				p.Unplaced = append(p.Unplaced, r)
			default:
				if p.sensors != nil {
					copy(r.X[:], p.sensors[n].At)
				}
				p.Readings = append(p.Readings, r)
			}
		}
	}
}

// describe sets the record's dimension, names and units, and tells the user the role of each column.
func (p *parser) describe(t *table.Table) {
	p.Findings = slices.Concat(t.Notes, p.columnRoles(t))
	name := func(column int, otherwise string) string {
		name, _ := t.Split(column)
		return cmp.Or(name, otherwise)
	}
	axes := []string{"x", "y", "z"}
	for a, column := range p.coordinates {
		p.Names, p.Units = append(p.Names, name(column, axes[a])), append(p.Units, t.Unit(column))
	}
	value := name(p.columns[0], "reading")
	if p.sensors != nil {
		p.Names, value = axes[:len(p.sensors[0].At)], "reading"
		p.Units = slices.Repeat([]string{p.sensors[0].Unit}, len(p.Names))
	}
	p.Dim = len(p.Names)
	p.Names, p.Units = append(p.Names, "t", value), append(p.Units, p.ages.Unit, p.channels[0].unit)
	if p.when != nil {
		p.Names[p.Dim], p.Units[p.Dim] = name(p.when.Main, "t"), t.Unit(p.when.Main)
	}
	if p.Clock.Stamped {
		p.Names[p.Dim], p.Units[p.Dim] = "time from the start", "s"
	}
	if p.Clock.Dated {
		p.note("The times start at %s.", p.Clock.Epoch.Format("2006-01-02 15:04:05.999"))
	}
	if p.Clock.MaybeDays {
		p.warn("The times look like a spreadsheet's day numbers. If they are, D is per day; " +
			"call the column date to have it per second.")
	}
	if len(slices.Compact(slices.Clone(p.Units[:p.Dim]))) > 1 {
		p.warn("The coordinates have the units %q, and are not converted.", p.Units[:p.Dim])
	}
}

// columnRoles returns a sentence for each column, which gives its role or says that it is ignored.
func (l layout) columnRoles(t *table.Table) (lines []string) {
	const most = 40 // columns described
	if t.Melted() {
		return []string{fmt.Sprintf("The column %.60q is the coordinate x, and the rest of the header holds the times.",
			t.Header[0])}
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
		case l.mean && n < len(l.sensors):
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
