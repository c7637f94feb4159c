package record

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/app/table"
)

// cells returns the place, the time, the value and the line of each reading.
func cells(r *Record) (all [][4]float64) {
	for _, reading := range r.Readings {
		all = append(all, [4]float64{reading.X[0], reading.T, reading.U, float64(reading.Line)})
	}
	return all
}

func TestTimesAcrossTheHeader(t *testing.T) {
	const body = "\n0.5,1.5,2\n1,3,NA\n2.5,5,6\n"
	for header, times := range map[string][2]float64{
		"distance,30,60":              {30, 60},
		"Depth (cm),30,60":            {30, 60},
		`x\t,30,60`:                   {30, 60},
		",30 s,60 s":                  {30, 60},
		"site,t=30,t=60":              {30, 60},
		"z,Day 30,Day 60":             {30, 60},
		"z,30min,1 h":                 {30, 60},
		"depth,2024-10-24,2024-10-25": {0, 86400},
	} {
		want := [][4]float64{{0.5, times[0], 1.5, 2}, {1, times[0], 3, 3}, {2.5, times[0], 5, 4}, {0.5, times[1], 2, 2},
			{2.5, times[1], 6, 4}}
		for _, text := range []string{header + body, strings.NewReplacer(",", ";", ".", ",").Replace(header + body)} {
			r, err := Parse([]byte(text), Options{})
			require.NoError(t, err, text)
			assert.Equal(t, want, cells(r), text)
		}
	}
	for _, corner := range []string{"", "0", "run"} {
		r, err := Parse([]byte(corner+",30,60"+body), Options{Time: InHeader})
		require.NoError(t, err, corner)
		assert.Len(t, r.Readings, 5)
	}
	_, err := Parse([]byte(",30,60"+body), Options{})
	assert.ErrorContains(t, err, "the header may hold the times or the places")
	_, err = Parse([]byte("x,30,1 h,2 h\n0,1,2,3\n1,2,3,4\n2,3,4,5\n"), Options{})
	assert.ErrorContains(t, err, `column "30" has no unit`)
}

func TestAProfileSaysWhatItCannotSettle(t *testing.T) {
	aged := Options{Ages: Ages{Values: []float64{5}}}
	for says, text := range map[string]string{
		"2 columns could be the readings": "depth,Fe,Mg\n0,1,2\n1.5,2,3\n3,4,5.5\n",
		"3 columns could be the place":    "a,b,c\n0,1,2\n1.5,2,3\n3,4,5.5\n",
		"holds several times":             "x,t,u\n0,1,2\n1.5,2,3\n3,4,5.5\n",
	} {
		_, err := Parse([]byte(text), aged)
		assert.ErrorContains(t, err, says)
	}
	_, err := Parse([]byte("depth,Mg\n0,1\n1,2\n2,3\n"), Options{})
	assert.ErrorContains(t, err, "give its time with -time")
}

func TestRowsOfTotalsAreSkipped(t *testing.T) {
	r, err := Parse([]byte(logged("date,a,b,c\n", iso, plain)+"Total,1,2,3\nMean:,1,2,3\n"), at("1,2,3"))
	requireLogged(t, r, err)
	assert.Contains(t, r.Findings, `Line 98, "Total", sums up the others, and is skipped.`)
}

func TestALoggersHeaderIsItsRowOfNames(t *testing.T) {
	const header = "TOA5,site,CR1000,1,os,prog,2,Table1\nStamp,Rec,a,b,c\nTS,RN,Deg C,Deg C,Deg C\n,,Avg,Avg,Avg\n"
	_, err := Parse([]byte(logged(header, iso, "@,#,{a},{b},{c}")), Options{})
	assert.ErrorContains(t, err, `line 2 has the columns ["Stamp"`)
}

func TestATableOverTheLimitIsRefusedUnread(t *testing.T) {
	_, err := Parse([]byte("x,t,u\n"+strings.Repeat("0,1,2\n", table.MaxCells/3+1)), Options{})
	assert.ErrorIs(t, err, table.ErrTooLarge)
}
