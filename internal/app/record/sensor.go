package record

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
)

// A Sensor is a column of a wide table, with the place at which it was measured.
type Sensor struct {
	Name string    // the column's name or number; empty means that the sensors follow the order of the columns
	At   []float64 // one to three coordinates
	Unit string    // of length; may be empty
}

// place formats the sensor's position and unit for a message, as in "0.1:0.4 m".
func (s Sensor) place() string {
	return strings.Trim(strings.ReplaceAll(fmt.Sprint(s.At), " ", ":"), "[]") + " " + s.Unit
}

// Sensors is the value of the flag -positions.
type Sensors []Sensor

// Set parses a list of places, such as "0.1,0.4", or of names with their places, such as "top=10cm,3=40cm". A name may
// hold commas.
func (list *Sensors) Set(text string) error {
	*list = nil
	named, pending := strings.Contains(text, "="), ""
	for item := range strings.SplitSeq(text, ",") {
		item = pending + item
		i := strings.LastIndex(item, "=")
		s, err := parsePlace(item[i+1:])
		if pending = ""; named && (i < 0 || err != nil) {
			pending = item + ","
			continue
		} else if err != nil {
			return err
		}
		s.Name = strings.Trim(item[:max(i, 0)], ` "`)
		*list = append(*list, s)
		if len(s.At) > 3 || len(s.At) != len((*list)[0].At) || named && s.Name == "" {
			return errSensors
		}
	}
	if pending != "" {
		return errSensors
	}
	return list.unify()
}

var errSensors = errors.New("give every sensor the same one to three coordinates, and name all of them or none")

// lengthPattern matches a unit of length, as one group.
const lengthPattern = `(km|cm|mm|[uµμ]m|nm|m|inch(?:es)?|in|ft)`

var (
	// metres holds the length of each unit, by the symbol that lengthUnit returns.
	metres = map[string]float64{"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "in": 0.0254,
		"ft": 0.3048}

	endsInLength = regexp.MustCompile(`\s*` + lengthPattern + `\s*$`)
	// plainPlace matches a bare number, with a decimal point or comma.
	plainPlace = regexp.MustCompile(`^[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?$`)
	// namedPlace matches a length within a name, such as T5cm. Its groups are the sign, the number and the unit. No digit
	// comes before the number, so that a range such as 0-5 cm is no place. A hyphen after a letter is no sign.
	namedPlace = regexp.MustCompile(`(?i)^(?:(?:.*[\s_=@(\[])?(-)|(?:.*[^\d.,\-–]|.*\pL-)?)(\d+(?:[.,]\d+)?)[ _]?[(\[]?` +
		lengthPattern + `(?:$|[^\pL\d³²/])`)
	hasDigit = regexp.MustCompile(`\d`)
)

// lengthUnit returns the standard symbol of a unit of length, and any other text in lower case.
func lengthUnit(text string) string {
	text = strings.ToLower(text)
	return cmp.Or(map[string]string{"um": "µm", "μm": "µm", "inch": "in", "inches": "in"}[text], text)
}

// parsePlace parses coordinates between colons, with an optional unit at the end, as in "1:2.5cm".
func parsePlace(text string) (s Sensor, err error) {
	if m := endsInLength.FindStringSubmatch(text); m != nil {
		text, s.Unit = strings.TrimSuffix(text, m[0]), lengthUnit(m[1])
	}
	s.At, err = cli.Numbers(text, ":")
	return s, err
}

// placeIn returns the place that the name of a column gives, as "0.05", "5 cm" and "T5cm" do, and the rest of the name
// after it.
func placeIn(name string) (s Sensor, rest string, ok bool) {
	number := name
	if m := namedPlace.FindStringSubmatch(name); m != nil {
		number, s.Unit, rest = m[1]+m[2], lengthUnit(m[3]), name[len(m[0]):]
	} else if before, after, found := strings.Cut(name, " "); found && temperature.MatchString(after) {
		number, rest = before, after
	}
	at, err := strconv.ParseFloat(strings.Replace(number, ",", ".", 1), 64)
	s.At = []float64{at}
	return s, rest, err == nil && plainPlace.MatchString(number)
}

// unify converts every place to the unit of the first sensor that has a unit. Only a place at 0 may then lack one.
func (list Sensors) unify() error {
	first := slices.IndexFunc(list, func(s Sensor) bool { return s.Unit != "" })
	for i := 0; first >= 0 && i < len(list); i++ {
		unit := list[first].Unit
		for a, at := range list[i].At {
			if list[i].Unit == "" && at != 0 {
				return errors.New("give a unit for every place, or for none")
			}
			// Rounding keeps 0.07 m at 7 cm exactly.
			list[i].At[a], _ = strconv.ParseFloat(fmt.Sprintf("%.14g", at*metres[list[i].Unit]/metres[unit]), 64)
		}
		list[i].Unit = unit
	}
	return nil
}

var (
	// eventName matches the names, in English or French, of the columns in which a logger notes its events.
	eventName = regexp.MustCompile(`(?i)coupl|host|h[oô]te|stop|arr[eê]t|start|end of file|fin d|` +
		`event|change|button|bad batt|comment|note`)
	// housekeeping matches the names of a logger's readings of itself: its battery, signal and panel temperature.
	housekeeping = regexp.MustCompile(`(?i)batt|^v_?(?:bat|cc|in|supply)|rssi|^p_?temp|panel`)

	// temperature matches a unit of temperature. Its groups are the letter C or F, a word or sign for Celsius, and one for
	// Fahrenheit.
	temperature = regexp.MustCompile(`(?i)(?:[°º˚*]\s?|deg(?:rees?)?[ _.]?)([CF])(?:$|[^\pL]|elsius|ahrenheit)|` +
		`(℃|celsius)|(℉|fahrenheit)`)
	// otherUnit matches the other units that loggers commonly record, as its one group.
	otherUnit = regexp.MustCompile(`(?:^|[(\[, _])(m?V|mA|%|m³/m³|[hk]?Pa|m?bar|psi|` +
		`[mµ]?g/[Ll]|[mµd]S/c?m|pp[mb]|lux|W/m²|dBm?)(?:$|[)\], ])`)
)

// knownUnit returns the unit of a column if its name, or the row beneath, holds one that is recognised, and otherwise
// "". Unlike Table.Unit, it never takes a part of the name for a unit.
func knownUnit(t *table.Table, column int) string {
	for _, text := range []string{t.Header[column], t.UnitBeneath(column)} {
		if m := temperature.FindStringSubmatch(text); m != nil && (m[3] != "" || strings.EqualFold(m[1], "F")) {
			return "°F"
		} else if m != nil {
			return "°C"
		}
		if m := otherUnit.FindStringSubmatch(text); m != nil {
			return m[1]
		}
	}
	return ""
}

// channelsOf returns a channel for each of the layout's columns of readings.
func (l layout) channelsOf(t *table.Table, file string) (channels []*channel) {
	for _, i := range l.columns {
		unit := t.Unit(i)
		if _, rest, placed := placeIn(t.Header[i]); placed { // the unit of the place is not that of the readings
			unit = cmp.Or(strings.Trim(rest, " _,()[]"), t.UnitBeneath(i))
		}
		channels = append(channels, &channel{file: file, name: t.Name(i), unit: cmp.Or(knownUnit(t, i), unit),
			drive: l.drives[i]})
	}
	return channels
}

// sameUnits returns an error if two channels have different recognised units. A bare C, F or K may be a probe's letter,
// and counts only if every channel has a unit.
func sameUnits(channels ...*channel) error {
	sure := func(c *channel) bool { return c.unit == "°C" || c.unit == "°F" || otherUnit.MatchString(c.unit) }
	letters := map[string]string{"C": "°C", "F": "°F", "K": "K"}
	all := !slices.ContainsFunc(channels, func(c *channel) bool { return !sure(c) && letters[c.unit] == "" })
	counts, unit := map[string]int{}, func(c *channel) string { return cmp.Or(letters[c.unit], c.unit) }
	channels = slices.DeleteFunc(slices.Clone(channels), func(c *channel) bool { return !all && !sure(c) })
	for _, c := range channels {
		counts[unit(c)]++
	}
	if len(counts) < 2 {
		return nil
	}
	// The message contrasts a channel in the commonest unit with one in another.
	slices.SortStableFunc(channels, func(a, b *channel) int { return counts[unit(b)] - counts[unit(a)] })
	usual := channels[0]
	odd := channels[slices.IndexFunc(channels, func(c *channel) bool { return unit(c) != unit(usual) })]
	return fmt.Errorf("%s is in %s, but %s is in %s; convert it, or leave it out of -positions",
		odd.name, unit(odd), Reading{channel: usual}.Column(), unit(usual))
}
