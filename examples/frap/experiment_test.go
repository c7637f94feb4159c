package main

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"image"
	"image/png"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/interp"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/app/tifftest"
	"github.com/pestr/pestr/internal/testkit"
)

// A specimen simulates a recording with its bleach in it, by finite volumes. A pixel is 0.25 µm,
// a frame takes 0.25 s, D is 1 µm²/s, and five frames come first.
type specimen struct {
	side, margin int                        // of the frame, and of the sample beyond it, in pixels
	cells        func(x, y float64) int     // which of them holds a place, from the frame's middle; 0 is none
	bleach       func(x, y float64) float64 // its depth

	immobile, on, off float64
	delay             float64 // seconds from the bleach to the first frame
	light, fade       float64 // counts; the share lost by the end
	lit               bool    // the spot is all that is bright

	texture, churn float64 // its contrast, and how far it changes in a frame
	drift          float64 // pixels in a frame
	seed           uint64
}

const before, after, dark = 5, 30, 100

func disk(x0, y0, radius float64) func(x, y float64) float64 {
	return func(x, y float64) float64 { return 0.35 * math.Erfc(math.Hypot(x-x0, y-y0)-radius) }
}

// deficits returns the bleached share of the dye in each frame, over the whole sample.
func (s specimen) deficits(side int, place func(i int) (x, y float64)) [][]float64 {
	n := side * side
	inside, start := make([]bool, n), make([]float64, 2*n) // free, and then bound
	bound := s.on / cmp.Or(s.on+s.off, 1)
	for i := range n {
		if inside[i] = s.cells == nil || s.cells(place(i)) == 1; inside[i] {
			start[i], start[n+i] = (1-bound)*s.bleach(place(i)), bound*s.bleach(place(i))
		}
	}
	states := testkit.March(start, floats.Span(make([]float64, after), s.delay, s.delay+0.25*(after-1)), 0.02,
		func(dst, u []float64, _ float64) {
			testkit.Diffuse(dst[:n], u[:n], side, 1, 0.25, inside)
			for i := range n {
				dst[n+i] = s.on*u[i] - s.off*u[n+i]
				dst[i] -= dst[n+i]
			}
		})
	var frames [][]float64
	for state := range slices.Chunk(states, 2*n) {
		for i := range n {
			state[i] = s.immobile*(start[i]+start[n+i]) + (1-s.immobile)*(state[i]+state[n+i])
		}
		frames = append(frames, state[:n])
	}
	return frames
}

func (s specimen) record() tifftest.File {
	s.side, s.light = cmp.Or(s.side, 48), cmp.Or(s.light, 1000)
	if s.bleach == nil {
		s.bleach = disk(2, -1, 6)
	}
	side, rng := s.side+2*s.margin, testkit.Rand(s.seed)
	place := func(i int) (x, y float64) { return float64(i%side - side/2), float64(i/side - side/2) }
	deficits, blank := s.deficits(side, place), raster.Image{Width: side, Height: side, Pixels: make([]float64, side*side)}
	blotches := func() raster.Image {
		const sigma = 2.5
		return blank.Map(func(int) float64 { return 2 * math.Sqrt(math.Pi) * sigma * rng.NormFloat64() }).Blurred(sigma)
	}
	file := s.blankFile()
	texture := blotches()
	for f := range before + after {
		floats.Scale(math.Sqrt(1-s.churn*s.churn), texture.Pixels)
		floats.AddScaled(texture.Pixels, s.churn, blotches().Pixels)
		scene := blank.Map(func(i int) float64 {
			share := 1.0
			if f >= before {
				share -= deficits[f-before][i]
			}
			if s.lit {
				share = 1.02 - share
			}
			if s.cells != nil && s.cells(place(i)) == 0 {
				return 0
			}
			return s.light * share * max(1+s.texture*texture.Pixels[i], 0) * math.Pow(1-s.fade, float64(f)/(before+after))
		})
		if s.drift > 0 {
			scene = scene.Blurred(0.7).Shifted(s.drift*float64(f), -s.drift*float64(f)/2)
		}
		page := scene.Part(image.Rect(0, 0, s.side, s.side).Add(image.Pt(s.margin, s.margin))).Pixels
		for i, light := range page {
			page[i] = dark + light + math.Sqrt(max(light, 0)+9)*rng.NormFloat64()
		}
		file.Pages = append(file.Pages, page)
	}
	return file
}

// blankFile returns a file that states the pixel and the interval, and has no pages yet.
func (s specimen) blankFile() tifftest.File {
	return tifftest.File{Width: s.side, Height: s.side, Resolution: [2]uint64{4, 1},
		Description: fmt.Sprintf("ImageJ=1.54\nimages=%d\nframes=%[1]d\nunit=um\nfinterval=0.25", before+after)}
}

func (s specimen) write(t *testing.T) string { return write(t, t.TempDir(), "a.tif", s.record()) }

func nucleus(x, y float64) int {
	if math.Hypot(x/1.2, y) < 15 {
		return 1
	}
	return 0
}

// crowded is a cell that touches one neighbour, and has another beside it.
func crowded(x, y float64) int {
	switch {
	case math.Hypot(x, y) < 14:
		return 1
	case math.Hypot(x-23, y-4) < 10, math.Hypot(x+17, y+19) < 8:
		return 2
	}
	return 0
}

func TestItWorksOutTheExperiment(t *testing.T) {
	half := func(x, _ float64) float64 { return 0.35 * math.Erfc(-x) }
	cases := map[string]struct {
		specimen
		says      string
		tolerance float64
	}{
		"a spot at the rim": {specimen: specimen{cells: nucleus, bleach: disk(12, 2, 5), immobile: 0.25},
			says: "outline of the cell"},
		"half of a cell":  {specimen: specimen{cells: nucleus, bleach: half, fade: 0.3}, says: "dark level is 100"},
		"neighbours":      {specimen: specimen{cells: crowded, immobile: 0.3, delay: 0.3}, says: "touches another"},
		"a drifting cell": {specimen: specimen{cells: nucleus, margin: 6, drift: 0.12}, says: "drifts by up to 4."},
		"a dim cell":      {specimen: specimen{cells: nucleus, light: 40}, tolerance: 0.12},
		"photoactivation": {specimen: specimen{lit: true, fade: 0.2, side: 40}, says: "is lit in frame 6"},
		"open edges and fading": {specimen: specimen{side: 32, margin: 36, fade: 0.2, immobile: 0.1},
			says: "crosses the edge"},
		"drifting texture": {specimen: specimen{margin: 16, texture: 0.12, drift: 0.2}, says: "drifts by"},
	}
	for name, c := range testkit.Few(cases, "neighbours", "a drifting cell") {
		t.Run(name, func(t *testing.T) {
			r := succeed(t, "", c.write(t))
			t.Logf("D = %.3f ± %.3f, immobile %.3f, %q", r.D, r.StdErr, r.Immobile, r.Warnings)
			tolerance := cmp.Or(c.tolerance, 0.07)
			assert.InDelta(t, 1, r.D, tolerance)
			assert.InDelta(t, c.immobile, r.Immobile, max(0.05, tolerance/2))
			assert.Equal(t, before+1, r.BleachFrame)
			assert.Contains(t, r.notes, c.says)
			if c.tolerance == 0 {
				assert.Empty(t, r.Warnings)
			}
		})
	}
}

func TestChurningTextureDoesNotWinTheFit(t *testing.T) {
	testkit.Costly(t)
	r := succeed(t, "", specimen{cells: nucleus, texture: 0.1, churn: 0.1}.write(t))
	assert.InDelta(t, 1, r.D, 2*r.StdErr)
	assert.Less(t, r.StdErr, r.D/3)
}

func TestStudyTheErrorOfDIsHonest(t *testing.T) {
	testkit.Study(t)
	for name, s := range map[string]specimen{
		"noise":   {cells: nucleus, immobile: 0.2, light: 200},
		"texture": {cells: nucleus, texture: 0.1, churn: 0.1},
	} {
		const runs = 30
		var ds, zs []float64
		for s.seed = range runs {
			r := succeed(t, "", s.write(t))
			ds, zs = append(ds, r.D), append(zs, (r.D-1)/r.StdErr)
		}
		mean, sd := stat.MeanStdDev(ds, nil)
		t.Logf("%s: D = %.3f, with a spread of %.3f; its errors are %.2f standard errors", name, mean, sd,
			floats.Norm(zs, 2)/math.Sqrt(runs))
		assert.InDelta(t, 1, floats.Norm(zs, 2)/math.Sqrt(runs), 0.45, name)
		assert.InDelta(t, 1, mean, 0.05, name)
		assert.Less(t, sd, 0.15, name)
	}
}

func TestFlagsOverrideTheFindings(t *testing.T) {
	testkit.Costly(t)
	s := specimen{cells: crowded, light: 3000} // so that 3% is four standard errors
	file, dir := s.record(), t.TempDir()
	path := write(t, dir, "a.tif", file)
	mask := image.NewGray(image.Rect(0, 0, 48, 48))
	for i := range mask.Pix {
		mask.Pix[i] = uint8(crowded(float64(i%48-24), float64(i/48-24)) % 2)
	}
	require.NoError(t, cli.WriteFile(filepath.Join(dir, "mask.png"), func(w io.Writer) error {
		return png.Encode(w, mask)
	}))
	r := succeed(t, "-dark 100 -spot 26,23,6 -frames 3:25 -drift=false -fade=false -static=false",
		"-outline="+filepath.Join(dir, "mask.png"), path)
	assert.InDelta(t, 1, r.D, 0.03)
	assert.Equal(t, before+1, r.BleachFrame)
	assert.InDelta(t, bytes.Count(mask.Pix, []byte{1}), r.Pixels, 5)
	assert.Equal(t, 20*r.Pixels, r.N)
	assert.Zero(t, r.Immobile)
	assert.NotRegexp(t, "dark level|stage|outline", r.notes)

	assert.Contains(t, strings.Join(succeed(t, "-pre 7", path).Warnings, " "), "show the bleach after 5")

	// The laser floods one frame, and the bleach takes another.
	file.Pages[3], file.Description = slices.Repeat([]float64{5000}, 48*48), ""
	floats.Add(file.Pages[4], file.Pages[5])
	floats.Scale(0.5, file.Pages[4])
	r = succeed(t, "-pixel 0.25 -dt 0.25", write(t, dir, "b.tif", file))
	assert.Contains(t, r.notes, "in frame 6. The last frame before that is 3")
	assert.InDelta(t, 1, r.D, 0.03)
}

func TestARecordingThatStartsLateHasNoBleach(t *testing.T) {
	for _, s := range []specimen{{}, {lit: true}, {fade: 0.4}, {cells: nucleus, fade: 0.3},
		{lit: true, bleach: disk(0, 0, 2)}} {
		file := s.record()
		_, found := frap.FindBleach(&stack.Stack{Width: 48, Height: 48, Frames: after,
			Pixels: slices.Concat(file.Pages[before:]...)})
		assert.False(t, found, "%+v", s)
		b, found := frap.FindBleach(&stack.Stack{Width: 48, Height: 48, Frames: after + 1,
			Pixels: slices.Concat(file.Pages[before-1:]...)})
		assert.True(t, found, "%+v", s)
		assert.Equal(t, frap.Bleach{Before: 1, First: 1, Lit: s.lit}, b)
	}
}

func TestBinding(t *testing.T) {
	testkit.Costly(t)
	bound := specimen{cells: nucleus, on: 0.6, off: 0.6, bleach: disk(0, 0, 4), light: 8000}.write(t)
	assert.Contains(t, strings.Join(succeed(t, "", bound).Warnings, " "), "try -binding")
	r := succeed(t, "-binding", bound)
	assert.InEpsilonSlice(t, []float64{1, 0.6, 0.6}, []float64{r.D, r.On, r.Off}, 0.15)

	r = succeed(t, "-binding", specimen{cells: nucleus}.write(t))
	assert.Contains(t, strings.Join(r.Warnings, " "), "cannot tell binding")
	assert.InDelta(t, 1, r.D, 0.03)
	assert.Zero(t, r.On)
}

func TestLineScans(t *testing.T) {
	cases := map[string]func(x, y float64) float64{
		"fills the frame": func(x, _ float64) float64 { return disk(0, 0, 5)(x, 0) },
		"to be round":     func(x, y float64) float64 { return 0.7 * math.Exp(-(x*x+y*y)/50) },
	}
	for says, bleach := range testkit.Few(cases, "to be round") {
		file := specimen{side: 80, bleach: bleach, light: 20000}.record()
		kymograph := tifftest.File{Width: 80, Height: len(file.Pages), Pages: make([][]float64, 1)}
		for _, page := range file.Pages {
			kymograph.Pages[0] = append(kymograph.Pages[0], page[40*80:][:80]...)
		}
		path := write(t, t.TempDir(), "a.tif", kymograph)
		_, err := execute(t, "-pixel 0.25 -dt 0.25", path)
		assert.ErrorContains(t, err, "pass -line")
		r := succeed(t, "-pixel 0.25 -dt 0.25 -line", path)
		assert.InDelta(t, 1, r.D, 0.07, says)
		assert.Contains(t, r.notes, says)
	}
}

func TestSeveralRecordingsGiveOneTable(t *testing.T) {
	testkit.Costly(t)
	dir := t.TempDir()
	write(t, dir, "=a.tif", specimen{cells: nucleus}.record())
	require.NoError(t, os.WriteFile(filepath.Join(dir, "b.tif"), []byte("ZISRAWFILE and so on"), 0o666))
	write(t, dir, "c.tif", specimen{cells: nucleus, immobile: 0.4}.record())
	t.Chdir(dir)
	r, err := execute(t, "", ".")
	assert.ErrorContains(t, err, "1 of the 3")
	require.Len(t, r.Recordings, 3)
	assert.Contains(t, r.Recordings[1].Error, "bfconvert")
	assert.InDelta(t, 0.4, r.Recordings[2].Immobile, 0.03)
	assert.InDelta(t, 1, r.D, 0.03)
	assert.FileExists(t, filepath.Join(r.dir, "3_c", "frap.png"))
	assert.Contains(t, string(testkit.Must(os.ReadFile(filepath.Join(r.dir, "results.csv")))), "\n'=a.tif,")
}

func TestTheHalfTimeMatchesItsCurve(t *testing.T) {
	r := succeed(t, "", specimen{cells: nucleus, bleach: disk(0, 0, 4), light: 20000}.write(t))
	rows := testkit.Must(csv.NewReader(bytes.NewReader(testkit.Must(os.ReadFile(filepath.Join(r.dir,
		"recovery.csv"))))).ReadAll())
	var times, means []float64
	for _, row := range rows[1:] {
		times, means = append(times, testkit.Must(strconv.ParseFloat(row[0], 64))),
			append(means, testkit.Must(strconv.ParseFloat(row[1], 64)))
	}
	var curve interp.AkimaSpline
	require.NoError(t, curve.Fit(times, means))
	const end = 1 - 0.7*(4*4+0.5)/(1.2*15*15) // once the bleach has spread through the nucleus
	assert.InDelta(t, (means[0]+end)/2, curve.Predict(times[0]+r.HalfTime), 0.01)
}

func TestRealDroplets(t *testing.T) {
	for name, want := range map[string]float64{"droplet_01.tif": 0.31, "droplet_02.tif": 0.40} {
		r := succeed(t, "-pixel 1 -dt 1", testkit.Data(t, "frap_droplets", name))
		t.Logf("%s: D = %.3f ± %.3f, immobile %.2f", name, r.D, r.StdErr, r.Immobile)
		assert.InEpsilon(t, want, r.D, 0.15, name)
		assert.Equal(t, 5, r.BleachFrame)
	}
}
