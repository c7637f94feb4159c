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

// A Sensor is a column of a wide table.
type Sensor struct {
	Name string // empty means the next column
	At   []float64
	Unit string // of length; may be empty
}

func (s Sensor) place() string {
	return strings.Trim(strings.ReplaceAll(fmt.Sprint(s.At), " ", ":"), "[]") + " " + s.Unit
}

// Sensors is the value of the flag -positions.
type Sensors []Sensor

// Set parses places, or names with their places. A name may hold commas.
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

const lengthPattern = `(km|cm|mm|[uµμ]m|nm|m|inch(?:es)?|in|ft)`

var (
	metres = map[string]float64{"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "in": 0.0254,
		"ft": 0.3048}

	endsInLength = regexp.MustCompile(`\s*` + lengthPattern + `\s*$`)
	plainPlace   = regexp.MustCompile(`^[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?$`)
	// Before the number comes no digit, so that a range such as 0-5 cm is no place. A minus follows no letter.
	namedPlace = regexp.MustCompile(`(?i)^(?:(?:.*[\s_=@(\[])?(-)|(?:.*[^\d.,\-–]|.*\pL-)?)(\d+(?:[.,]\d+)?)[ _]?[(\[]?` +
		lengthPattern + `(?:$|[^\pL\d³²/])`)
	hasDigit = regexp.MustCompile(`\d`)
)

func lengthUnit(text string) string {
	text = strings.ToLower(text)
	return cmp.Or(map[string]string{"um": "µm", "μm": "µm", "inch": "in", "inches": "in"}[text], text)
}

func parsePlace(text string) (s Sensor, err error) {
	if m := endsInLength.FindStringSubmatch(text); m != nil {
		text, s.Unit = strings.TrimSuffix(text, m[0]), lengthUnit(m[1])
	}
	s.At, err = cli.Numbers(text, ":")
	return s, err
}

// placeIn returns the place that the name of a column gives, as 0.05, 5 cm and T5cm do, and what follows it.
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

// unify converts the places to the unit of the first that has one. A 0 needs none.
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
	eventName = regexp.MustCompile(`(?i)coupl|host|h[oô]te|stop|arr[eê]t|start|end of file|fin d|` +
		`event|change|button|bad batt|comment|note`)
	housekeeping = regexp.MustCompile(`(?i)batt|^v_?(?:bat|cc|in|supply)|rssi|^p_?temp|panel`)

	temperature = regexp.MustCompile(`(?i)(?:[°º˚*]\s?|deg(?:rees?)?[ _.]?)([CF])(?:$|[^\pL]|elsius|ahrenheit)|` +
		`(℃|celsius)|(℉|fahrenheit)`)
	otherUnit = regexp.MustCompile(`(?:^|[(\[, _])(m?V|mA|%|m³/m³|[hk]?Pa|m?bar|psi|` +
		`[mµ]?g/[Ll]|[mµd]S/c?m|pp[mb]|lux|W/m²|dBm?)(?:$|[)\], ])`)
)

// knownUnit returns that of a column, if it is surely one and not part of a name.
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

func (l layout) channelsOf(t *table.Table, file string) (channels []*channel) {
	for _, i := range l.columns {
		unit := t.Unit(i)
		if _, rest, placed := placeIn(t.Header[i]); placed { // its length is not the unit of the readings
			unit = cmp.Or(strings.Trim(rest, " _,()[]"), t.UnitBeneath(i))
		}
		channels = append(channels, &channel{file: file, name: t.Name(i), unit: cmp.Or(knownUnit(t, i), unit),
			drive: l.drives[i]})
	}
	return channels
}

// sameUnits returns an error if two channels have different ones. A bare C, F or K may be a
// probe's letter, and counts only if every channel has a unit.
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
	slices.SortStableFunc(channels, func(a, b *channel) int { return counts[unit(b)] - counts[unit(a)] })
	usual := channels[0]
	odd := channels[slices.IndexFunc(channels, func(c *channel) bool { return unit(c) != unit(usual) })]
	return fmt.Errorf("%s is in %s, but %s is in %s; convert it, or leave it out of -positions",
		odd.name, unit(odd), Reading{channel: usual}.Column(), unit(usual))
}
