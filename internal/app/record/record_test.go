package record

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/testkit"
)

// The simulated logger has three sensors, and reads them every half hour for two days.
const rows, step = 96, 30 * time.Minute

var start = time.Date(2024, 10, 24, 0, 0, 0, 0, time.UTC)

func level(row, sensor int) float64 {
	return math.Round(1000*(15+3*math.Sin(float64(row)/8-float64(sensor)))) / 1000
}

// logged returns its file. In the form of a row, # is its number, @ its time in the layout, and
// a, b and c in braces the readings.
func logged(header, layout, form string) string {
	var b strings.Builder
	b.WriteString(header)
	for row := range rows {
		pairs := []string{"#", fmt.Sprint(row + 1), "@", start.Add(time.Duration(row) * step).Format(layout)}
		for sensor, name := range []string{"{a}", "{b}", "{c}"} {
			pairs = append(pairs, name, fmt.Sprintf("%.3f", level(row, sensor)))
		}
		b.WriteString(strings.NewReplacer(pairs...).Replace(form) + "\n")
	}
	return b.String()
}

func at(positions string) (o Options) {
	o.HasBoundaryData = true
	if positions != "" {
		if err := o.Sensors.Set(positions); err != nil {
			panic(err)
		}
	}
	return o
}

// requireLogged checks that a record is that of the logger, with its sensors at 1, 2 and 3.
func requireLogged(t *testing.T, r *Record, err error) {
	t.Helper()
	require.NoError(t, err)
	require.Len(t, r.Readings, 3*rows)
	for _, reading := range r.Readings {
		row := int(reading.T / step.Seconds())
		require.Equal(t, float64(row)*step.Seconds(), reading.T, "line %d", reading.Line)
		require.InDelta(t, level(row, int(reading.X[0])-1), reading.U, 1e-9, "line %d", reading.Line)
	}
}

const iso, plain = "2006-01-02 15:04", "@,{a},{b},{c}"

func TestColumnsAreFound(t *testing.T) {
	const hobo = `"Plot Title: 1"` + "\n" + `"#","Date Time, GMT+01:00","Temp, °C (S/N: 1)","Temp, °C (S/N: 1)",` +
		`"Temp, °C (S/N: 1)","Coupler Attached (S/N: 1)"` + "\n"
	for name, c := range map[string]struct{ text, positions string }{
		"HOBO":            {logged(hobo, "01/02/06 03:04:05 PM", "#,"+plain+","), "1,2,3"},
		"by number":       {logged(hobo, iso, "#,@,{c},{a},{b},Logged"), "3=3,4=1,5=2"},
		"commas in names": {logged(`t,"a, top","b, mid","c, low"`+"\n", iso, plain), "a, top=1,b, mid=2,c, low=3"},
		"no header":       {logged("", "2006.01.02 15:04", "#;@;4;{a};{b};{c};1551"), "1,2,3"},
		"places":          {logged("time,1,2,3\n", iso, plain), ""},
		"with units":      {logged("time,1 cm,20 mm,T3cm\n", iso, plain), ""},
		"semicolons":      {logged("time;1;2;3\n", iso, "@;{a};{b};{c}"), ""},
		"a battery":       {logged("time,a,b,Batt,c\n", iso, "@,{a},{b},12.#,{c}"), "1,2,3"},
		"wide digits":     {strings.ReplaceAll(logged("time,1,2,3\n", iso, plain), "7", "７"), ""},
		"two kinds": {logged("Port 1,x\nTimestamp,% Water,°C Soil,% Water,°C Soil,°C Soil\n", iso,
			"@,0.#,{a},0.#,{b},{c}"), "1,2,3"},
	} {
		t.Run(name, func(t *testing.T) {
			r, err := Parse([]byte(c.text), at(c.positions))
			requireLogged(t, r, err)
		})
	}
}

func TestItSaysWhichColumnWentWhere(t *testing.T) {
	r := testkit.Must(Parse([]byte(logged("#,time,5 cm,10 cm,15 cm,note\n", iso, "#,"+plain+",ok")), at("")))
	assert.Subset(t, r.Findings, []string{`Column 1, "#": ignored, as a counter.`, `Column 2, "time": the time.`,
		`Column 4, "10 cm": the sensor at 10 cm.`, `Column 6, "note": ignored, as text.`})
	assert.Equal(t, "cm²/s", r.DiffusivityUnit())
}

func TestTimesAsLoggersWriteThem(t *testing.T) {
	for header, layout := range map[string]string{
		"Date,Time,AM/PM":         "01/02/2006,03:04,PM",
		"date,time":               "20060102,1504",
		"Date,Clock,Half":         "2006-01-02,3:04:05,pm",
		"stamp":                   "200601021504",
		"Year,Month,Day,Hour,Min": "2006,1,2,15,4",
		"Year,DOY,hhmm":           "2006,002,1504",
	} {
		t.Run(header, func(t *testing.T) {
			r, err := Parse([]byte(logged(header+",a,b,c\n", layout, plain)), at("1,2,3"))
			requireLogged(t, r, err)
			assert.Equal(t, start, r.Clock.Epoch)
		})
	}
}

func TestSummerTimeIsUndone(t *testing.T) {
	for _, change := range []struct {
		at   time.Time
		jump time.Duration
	}{
		{time.Date(2024, 10, 27, 3, 0, 0, 0, time.UTC), -time.Hour},
		{time.Date(2024, 3, 31, 2, 0, 0, 0, time.UTC), time.Hour},
	} {
		text := "time,1,2,3\n"
		for row := range rows {
			written := change.at.Add(time.Duration(row-rows/2) * step)
			if row >= rows/2 {
				written = written.Add(change.jump)
			}
			text += fmt.Sprintf("%s,%g,%g,%g\n", written.Format(iso), level(row, 0), level(row, 1), level(row, 2))
		}
		r, err := Parse([]byte(text), at(""))
		requireLogged(t, r, err)
		assert.Contains(t, r.Findings, "At line 50 the clock changes by an hour, for summer time, which is undone.")
	}
}

func TestWhatCannotBeSettledIsNamed(t *testing.T) {
	twice := logged("time,a,b,c\n", iso, plain) + strings.ReplaceAll(logged("", iso, "@,{b},{c},{a}"), "10-25", "10-24")
	for says, text := range map[string]string{
		"goes back at line 4 to":          logged("time,a,b,c\n", "2006-01-02 03:04", plain),
		"goes back at line 98 to":         twice,
		`"b (°F)" is in °F`:               logged("time,a (°C),b (°F),c (°C)\n", iso, plain),
		`"Batt (V)" looks like no`:        logged("time,a,b,Batt (V)\n", iso, plain),
		"4 columns besides":               logged("time,a,b,c,d\n", iso, plain+",{a}"),
		"(3, 4, 5, 6, 7)":                 logged("", iso, "#;@;{a};0.5;{b};0.5;{c}"),
		`line 98, column "date": "Later"`: logged("date,a,b,c\n", "200601021504", plain) + "Later,1,2,3\n",
		`line 3, column "t": "soon"`:      "t,a,b,c\n0,1,2,3\nsoon,1,2,3\n",
	} {
		_, err := Parse([]byte(text), at("1,2,3"))
		assert.ErrorContains(t, err, says)
	}
	_, err := Parse([]byte(logged("time,1,2,3\n", iso, plain+" °C")), at(""))
	assert.ErrorContains(t, err, `line 2, column "3"`)
}

func TestWordsAreLeftOutByLine(t *testing.T) {
	text := strings.Replace(logged("time,1,2,3\n", iso, plain), fmt.Sprintf("%.3f", level(5, 1)), "ERR", 1)
	r := testkit.Must(Parse([]byte(text), at("")))
	assert.Len(t, r.Readings, 3*rows-1)
	assert.Contains(t, r.Warnings[0], `"ERR" in column "2", were left out: line 7`)
}

func TestSeveralFilesOfOneSensorEach(t *testing.T) {
	var paths []string
	for _, sensor := range []string{"{a}", "{b}", "{c}"} {
		path := filepath.Join(t.TempDir(), "logger.csv")
		require.NoError(t, os.WriteFile(path, []byte(logged("#,Date Time,Temp (°C)\n", iso, "#,@,"+sensor)), 0o666))
		paths = append(paths, path)
	}
	r, err := Load(paths, at("1,2,3"))
	requireLogged(t, r, err)

	// A logger that starts earlier sets the clock for all.
	early := logged("#,Date Time,Temp (°C)\n0,2024-10-23 23:00,1\n", iso, "#,@,{c}")
	require.NoError(t, os.WriteFile(paths[2], []byte(early), 0o666))
	r = testkit.Must(Load(paths, at("1,2,3")))
	assert.Equal(t, start.Add(-time.Hour), r.Clock.Epoch)
	assert.Equal(t, 3600.0, r.Readings[0].T)
}

// The files are from the tests of the R package myClim.
func TestRealLoggers(t *testing.T) {
	for _, c := range []struct {
		file, positions, epoch string
		step                   time.Duration
		first                  []float64
	}{
		{"20024354_comma.csv", "3=1", "2021-04-08 23:00", 15 * time.Minute, []float64{18.771}},
		{"20024354_separeted.csv", "Temp=1", "2021-04-08 21:00", 15 * time.Minute, []float64{18.771}},
		{"20024370.txt", "2=1", "2023-10-09 05:00", 30 * time.Minute, []float64{7.87}},
		{"2015_10382557.txt", "1,2", "2014-09-12 08:00", 2 * time.Hour, []float64{7.015, 3.089}},
		{"6265.csv", "1", "2019-11-05 14:00", 90 * time.Minute, []float64{21.855}},
		{"data_93142777.csv", "4=1,5=2,6=3", "2022-02-24 04:30", 15 * time.Minute, []float64{1.1875, 0.75, 0.375}},
		{"data_94184102_0.csv", "4=1,5=2,6=3", "2020-10-16 00:00", 15 * time.Minute, []float64{10, 9.5, 9.25}},
	} {
		r, err := Load([]string{testkit.Data(t, "loggers", c.file)}, at(c.positions))
		require.NoError(t, err)
		assert.Equal(t, c.epoch, r.Clock.Epoch.Format(iso), c.file)
		for i, reading := range r.Readings[:40*len(c.first)] {
			require.Equal(t, float64(i/len(c.first))*c.step.Seconds(), reading.T, "%s, line %d", c.file, reading.Line)
			if i < len(c.first) {
				assert.Equal(t, c.first[i], reading.U, c.file)
			}
		}
	}
}

func requireSound(t *testing.T, r *Record) {
	for _, reading := range slices.Concat(r.Readings, r.Unplaced) {
		sum := reading.X[0] + reading.X[1] + reading.X[2]
		require.False(t, math.IsNaN(sum) || math.IsNaN(reading.T) || math.IsNaN(0*reading.U), "%+v", reading)
		require.Positive(t, reading.Line)
	}
	require.NotEmpty(t, r.Readings)
	require.Len(t, r.Names, r.Dim+2)
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{
		"x,t,u\n0,0,1\n1,2,3\n", "x;y;t;u\nm;m;s;K\n0,5;1;1.000,5;2\n", "t\t5 cm\t1dm\n0:10\t1\tNA\n",
		"Date,Time,AM/PM,a,b\n1/2/24,12:00,AM,1,2\n1/13/24,1:00,PM,3,ERR\n", "1;2024.10.24 00:00;4;19.1;17.2\n2;3;4;5;6\n",
		"year,doy,hhmm,a,b\n2024,1,0030,1,2\n", "date,hour,1,2\n20241027,02,1,2\n20241027,02,2,1\n", "t a b\n1 2 3\n",
		"\"#\",\"Date Time, GMT+01:00\",\"a, °C\",\"b, °F\"\n1,10/24/24 12:00:00 AM,1,2\n",
	} {
		f.Add([]byte(text), uint8(0))
		f.Add([]byte(text), uint8(1))
	}
	f.Fuzz(func(t *testing.T, b []byte, choice uint8) {
		o := at([]string{"", "1,2", "a=1,3=2", "1"}[choice%4])
		if choice&4 != 0 {
			o.Drives = []string{"#2"}
		}
		if r, err := Parse(b, o); err == nil {
			requireSound(t, r)
		}
	})
}
