package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/pestr/pestr/internal/testkit"
)

type result struct {
	D, RSS   float64
	K, N     int
	Warnings []string

	StdErr                float64 `json:"D_stderr"`
	Velocity, Decay, Step float64
	VelocityErr           float64 `json:"velocity_stderr"`
	Noise, Ambient        float64
	On                    float64 `json:"k_on"`
	Off                   float64 `json:"k_off"`
}

func execute(args ...string) (r result, err error) {
	var out bytes.Buffer
	if err := run(context.Background(), append(args, "-json"), &out, io.Discard); err != nil {
		return r, err
	}
	return r, json.Unmarshal(out.Bytes(), &r)
}

func fitText(t *testing.T, text string, args ...string) (result, error) {
	path := filepath.Join(t.TempDir(), "data.csv")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o666))
	return execute(append(args, path)...)
}

const trueD = 2e-7 // m²/s

var places = []float64{0.05, 0.25, 0.4, 0.7, 0.9}

// tables returns the same simulated readings, six hours apart, in both layouts.
func tables(clock func(row int) string) (long, wide string) {
	rng := testkit.Rand(1)
	long, wide = "x,t,u\n", "t,a,b,c,d,e\n"
	for row := range 30 {
		wide += clock(row)
		for i, x := range places {
			cell := fmt.Sprintf(
				"%.4f", 5+3*math.Cos(math.Pi*x)*math.Exp(-trueD*math.Pi*math.Pi*21600*float64(row))+0.01*rng.NormFloat64())
			if row == 3 && i == 2 {
				cell = "NA"
			}
			long = long + fmt.Sprintf("%g,%s,%s\n", x, clock(row), cell)
			wide = wide + "," + cell
		}
		wide += "\n"
	}
	return long, wide
}

func seconds(row int) string { return strconv.Itoa(21600 * row) }

func dated(day int, layout string) func(int) string {
	return func(row int) string { return time.Date(2024, 2, day, 6*row, 0, 0, 0, time.UTC).Format(layout) }
}

var (
	longArgs = []string{"-domain", "0:1"}
	wideArgs = []string{"-domain", "0:1", "-positions", "0.05,0.25,0.4,0.7,0.9"}
)

func TestResavedFilesGiveTheSameResult(t *testing.T) {
	long, wide := tables(seconds)
	want, err := fitText(t, long, longArgs...)
	require.NoError(t, err)
	assert.InEpsilon(t, trueD, want.D, 0.01)
	assert.Equal(t, 149, want.N)
	same := func(name, long, wide string) {
		for text, args := range map[string][]string{long: longArgs, wide: wideArgs} {
			got, err := fitText(t, text, args...)
			if assert.NoError(t, err, name) {
				assert.Equal(t, want, got, name)
			}
		}
	}
	replace := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	header := func(change func(string) string) func(string) string {
		return func(s string) string { first, rest, _ := strings.Cut(s, "\n"); return change(first) + "\n" + rest }
	}
	units := header(replace("x,", "X [m],", "t,", "Time (s),", ",u", ",u (°C)", ",a", ",Fühler"))
	encode := func(e encoding.Encoding) func(string) string {
		return func(s string) string { s, _ = e.NewEncoder().String(units(s)); return s }
	}
	for name, resave := range map[string]func(string) string{
		"UTF-8 with a mark": encode(unicode.UTF8BOM),
		"UTF-16":            encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16, unmarked":  encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"Windows-1252":      encode(charmap.Windows1252),
		"Mac Roman":         encode(charmap.Macintosh),
		"tabs":              replace(",", "\t"),
		"blanks":            replace(",", "   "),
		"padding":           replace(",", " , "),
		"decimal commas":    replace(",", ";", ".", ","),
		"quoted commas": func(s string) string {
			return replace(".", ",")(regexp.MustCompile(`[^,\n]+`).ReplaceAllString(s, `"$0"`))
		},
		"thousands": func(s string) string {
			return regexp.MustCompile(`([,\n]\d+)(\d00),`).ReplaceAllString(s, `$1 $2,`)
		},
		"titles": func(s string) string {
			return "sep=,\nRun 7, t and u of the 5\" pipe,,\nDate,2024-02-01\n\n" + s
		},
		"capitals":       header(strings.ToUpper),
		"a row of units": header(func(s string) string { return s + "\nm,s,K" }),
		"blank rows":     replace("\n", "\n\n,,\n"),
		"empty cells":    replace("NA", ""),
		"#N/A":           replace("NA", "#N/A"),
		"CRLF":           replace("\n", ",\r\n"),
		"CR":             replace("\n", "\r"),
	} {
		same(name, resave(long), resave(wide))
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02 15:04:05.000", "1/2/06 15:04", "02.01.2006 15:04",
		"01/02/2006 3:04:05 PM", "2-Jan-2006 15:04", `"Jan 2, 2006 15:04"`, "2006/01/02 15:04", "20060102T150405"} {
		long, wide := tables(dated(25, layout)) // it crosses a leap day
		same(layout, long, wide)
	}
	long, wide = tables(dated(25, "02/01/2006,15:04"))
	same("a date and a time", strings.Replace(long, ",t,", ",Date,Time,", 1),
		strings.Replace(wide, "t,", "Date,Time,", 1))
	long, wide = tables(func(row int) string { return fmt.Sprint(45347 + float64(row)/4) })
	same("day numbers", strings.Replace(long, ",t,", ",date,", 1), strings.Replace(wide, "t,", "date,", 1))
	long, wide = tables(dated(2, "02/01/2006 15:04"))
	_, err = fitText(t, long, longArgs...)
	assert.ErrorContains(t, err, "pass -dates dmy or -dates mdy")
	got, err := fitText(t, wide, append(wideArgs, "-dates", "dmy")...)
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestOtherColumnNames(t *testing.T) {
	long, wide := tables(seconds)
	want, err := fitText(t, long, longArgs...)
	require.NoError(t, err)
	for text, args := range map[string][]string{
		strings.Replace(long, "x,t,u", "z,time,T", 1):                  {"-u", "T"},
		strings.Replace(long, "x,t,u", "Depth_m,when,Temperature", 1):  {"-x", "depth", "-t", "when", "-u", "temperature"},
		strings.Replace(wide, "a,b,c,d,e", "0.05,0.25,0.4,0.7,0.9", 1): nil,
		strings.ReplaceAll(wide, "\n", ",note\n"):                      {"-positions", "a=0.05,b=0.25,c=0.4,d=0.7,e=0.9"},
	} {
		got, err := fitText(t, text, append(args, longArgs...)...)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestBadFilesNameThePlace(t *testing.T) {
	for text, says := range map[string]string{
		"":                                        "no line names the columns",
		"x,t,u\n":                                 "no rows of data",
		"x,t,w\n0,0,1\n":                          "name it with -u",
		"x,t,u,u\n0,0,1,1\n":                      "both called",
		"x,t,u\n0,0,1\n0.5,1,warm\n":              `line 3, column "u": "warm" is not a number`,
		"x,t,u\n0,0,1\n0.5,1,Inf\n":               "line 3",
		"x,t,u\n0,0,1\n0,5,1,2,5\n":               "line 3 has 5 cells",
		"x,t,u\n0,0,1\n,1,2\n":                    "line 3 has a reading",
		"x,t,u\n0,0,1\n7,1,2\n":                   "line 3: x = 7 is outside",
		"x,t,u\n0,0,-9999\n":                      "-missing",
		"x,t,u\n0,0,\"1\n1,1,2\n1,2,2\n":          "line 2: a quotation mark",
		"x;t;u\n0,5;0;1\n0.7;1;2\n":               "line 3",
		"x\tt\tu\n0\t0\t1,250\n1\t1\t2\n":         "-decimal",
		"x,t,u\n0,23:50,1\n1,00:10,2\n":           "past midnight",
		"x,t,u\n0,2024-02-28,1\n1,2024-02-30,2\n": "line 3",
		"PK\x03\x04":                              "save the sheet as CSV",
		"x,t,u\n0,0,1\n0.5,0,1\n1,0,1\n0,1,1\n0.5,1,1\n1,1,1\n": "no diffusion can be identified",
	} {
		_, err := fitText(t, text, longArgs...)
		assert.ErrorContains(t, err, says, "%q", text)
	}
}

func TestPredictionsAndUsersText(t *testing.T) {
	long, _ := tables(seconds)
	dir := t.TempDir()
	_, err := fitText(t, strings.Replace(long, ",u", ",=cmd()", 1), "-u", "=cmd()", "-domain", "0:1", "-out", dir)
	require.NoError(t, err)
	b, err := os.ReadFile(filepath.Join(dir, "predictions.csv"))
	require.NoError(t, err)
	rows, err := csv.NewReader(bytes.NewReader(b)).ReadAll()
	require.NoError(t, err)
	require.Len(t, rows, 150)
	assert.Equal(t, []string{"line", "x", "t", "'=cmd", "fitted", "lower 95%", "upper 95%"}, rows[0])
	lo, _ := strconv.ParseFloat(rows[1][5], 64)
	hi, _ := strconv.ParseFloat(rows[1][6], 64)
	assert.InDelta(t, 5+3*math.Cos(math.Pi*0.05), (lo+hi)/2, hi-lo)
	assert.Less(t, hi-lo, 0.03)
	assert.FileExists(t, filepath.Join(dir, "fit.png"))
}

func TestTheSimulatedSample(t *testing.T) {
	r, err := execute("-out", t.TempDir())
	require.NoError(t, err)
	assert.InEpsilon(t, 0.02, r.D, 0.05)
	assert.Empty(t, r.Warnings)
}
