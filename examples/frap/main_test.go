package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/app/tifftest"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

type result struct {
	D, RSS, Noise float64
	K, N          int
	Immobile      float64   `json:"immobile_fraction"`
	Halves        []float64 `json:"D_halves"`
	Bands         []float64 `json:"D_bands"`
	Warnings      []string

	StdErr      float64 `json:"D_stderr"`
	BleachFrame int     `json:"bleach_frame"`
	HalfTime    float64 `json:"half_time"`
	Pixels      int     `json:"pixels_used"`
	On          float64 `json:"k_on"`
	Off         float64 `json:"k_off"`
	Error       string
	Recordings  []result

	notes, dir string
}

func execute(t *testing.T, flags string, paths ...string) (r result, err error) {
	var out, notes bytes.Buffer
	r.dir = t.TempDir()
	err = run(context.Background(), slices.Concat(strings.Fields(flags), []string{"-json", "-out", r.dir}, paths),
		&out, &notes)
	r.notes = notes.String()
	if out.Len() > 0 {
		require.NoError(t, json.Unmarshal(out.Bytes(), &r))
	}
	return r, err
}

func succeed(t *testing.T, flags string, paths ...string) result {
	r, err := execute(t, flags, paths...)
	require.NoError(t, err)
	return r
}

// A microscope simulates a recording by finite volumes, with 0.5 µm pixels and a
// frame every 0.4 s.
type microscope struct {
	d, immobile, lamp, fade float64
	pre, hot                int
	disk                    bool
	seed                    uint64
}

const width, height, frames = 96, 80, 25

// recoveries keeps the mobile part of each bleach, which takes long to simulate.
var recoveries = map[microscope][]float64{}

func (m microscope) record() tifftest.File {
	rng, bleach := testkit.Rand(m.seed), make([]float64, width*height)
	times := make([]float64, frames)
	for i := range bleach {
		r := math.Hypot(float64(i%width)-52, float64(i/width)-37) / 7
		bleach[i] = 0.7 * math.Exp(-r*r/2)
		if m.disk {
			bleach[i] = 0.35 * math.Erfc(4*(r-1.6))
		}
	}
	for f := range times {
		times[f] = 0.4 * float64(f+1)
	}
	spread := microscope{d: m.d, disk: m.disk}
	if recoveries[spread] == nil {
		diffuse := func(dst, u []float64, _ float64) { testkit.Diffuse(dst, u, width, m.d, 0.5, nil) }
		recoveries[spread] = testkit.March(bleach, times, 0.02, diffuse)
	}
	mobile := recoveries[spread]
	hot := rng.Perm(width * height)[:m.hot]
	file := tifftest.File{Width: width, Height: height}
	for f := -m.pre; f < frames; f++ {
		page := make([]float64, len(bleach))
		for i := range page {
			light := 2000 * (1 - m.lamp*(math.Pow(float64(i%width)/width-0.3,
				2)+float64(i/width)/height/2)) * (1 - m.fade*float64(f+m.pre)/float64(frames+m.pre))
			if f >= 0 {
				light *= 1 - m.immobile*bleach[i] - (1-m.immobile)*mobile[f*len(page)+i]
			}
			page[i] = 100 + light + math.Sqrt(light)*rng.NormFloat64()
		}
		for n, i := range hot {
			page[i] = min(page[i]+float64(1000*(n+1)), 65535)
		}
		file.Pages = append(file.Pages, page)
	}
	return file
}

func write(t *testing.T, dir, name string, file tifftest.File) string {
	path := filepath.Join(dir, name)
	require.NoError(t, os.WriteFile(path, file.Bytes(), 0o666))
	return path
}

func TestCorrectionsRecoverTheTruth(t *testing.T) {
	testkit.Costly(t)
	for seed, disk := range []bool{false, true} {
		m := microscope{d: 2.5, immobile: 0.2, lamp: 0.25, fade: 0.2, pre: 3, hot: 80, disk: disk, seed: uint64(seed)}
		r := succeed(t, "-pixel 0.5 -dt 0.4 -dark 100 -pre 3 -fade -mask -static",
			write(t, t.TempDir(), "a.tif", m.record()))
		t.Logf("D = %.4f, immobile fraction %.4f", r.D, r.Immobile)
		assert.InEpsilon(t, m.d, r.D, 0.03)
		assert.InDelta(t, m.immobile, r.Immobile, 0.03)
		assert.InDelta(t, (width*height-m.hot)*frames, r.N, 5*frames)
		assert.InEpsilonSlice(t, slices.Repeat([]float64{m.d}, 5), append(r.Halves, r.Bands...), 0.15)
		assert.Empty(t, r.Warnings)
		for _, name := range []string{"frap.png", "recovery.png", "recovery.csv", "results.json", "results.csv"} {
			assert.FileExists(t, filepath.Join(r.dir, name))
		}
	}
}

func TestOneRecordingInManyForms(t *testing.T) {
	testkit.Costly(t)
	const fixed = "-D 2.5 -modes 50 "
	dir, file := t.TempDir(), microscope{d: 2.5}.record()
	plain := write(t, t.TempDir(), "plain.tif", file)
	want := succeed(t, fixed+"-pixel 0.5 -dt 0.4", plain)

	for f, page := range file.Pages {
		write(t, dir, fmt.Sprintf("t%d.TIF", f), tifftest.File{Width: width, Height: height, Pages: [][]float64{page},
			DateTime: fmt.Sprintf("2024:01:01 10:00:%02d", f%20)})
	}
	r := succeed(t, fixed+"-pixel 0.5 -dt 0.4", dir)
	assert.Equal(t, want.RSS, r.RSS)
	assert.Contains(t, r.notes, "t9.TIF t10.TIF")
	assert.Contains(t, r.notes, "t20.TIF is dated before")

	hyperstack := tifftest.File{Width: width, Height: height, Resolution: [2]uint64{2, 1},
		Description: "ImageJ=1.54\nimages=50\nchannels=2\nframes=25\nunit=micron\nfinterval=0.4"}
	for _, page := range file.Pages {
		hyperstack.Pages = append(hyperstack.Pages, make([]float64, len(page)), page)
	}
	path := write(t, t.TempDir(), "hyper.tif", hyperstack)
	r = succeed(t, fixed+"-channel 2", path)
	assert.Equal(t, want.RSS, r.RSS)
	assert.Contains(t, r.notes, "from the ImageJ metadata")
	_, err := execute(t, fixed, path)
	assert.ErrorContains(t, err, "2 channels; choose one with -channel")

	file.Description = "ImageJ=1.54\nimages=25\nslices=25"
	path = write(t, t.TempDir(), "slices.tif", file)
	_, err = execute(t, fixed+"-pixel 0.5 -dt 0.4", path)
	assert.ErrorContains(t, err, "25 z slices")
	assert.Equal(t, want.RSS, succeed(t, fixed+"-pixel 0.5 -dt 0.4 -slices-are-time", path).RSS)

	assert.Equal(t, 60*50*frames, succeed(t, fixed+"-pixel 0.5 -dt 0.4 -crop 20,10,60,50", plain).N)
	other := write(t, t.TempDir(), "b.tif", microscope{d: 2.5, seed: 9}.record())
	assert.InEpsilon(t, succeed(t, "-pixel 0.5 -dt 0.4", plain).Noise/math.Sqrt2,
		succeed(t, "-pixel 0.5 -dt 0.4 -average", plain, other).Noise, 0.01)
}

func TestNoDiffusionGivesNoNumber(t *testing.T) {
	for _, m := range []microscope{{immobile: 1, lamp: 0.2}, {immobile: 1, fade: 0.3}}[:testkit.Size(1, 2)] {
		for _, flags := range []string{"", " -static"}[:testkit.Size(1, 2)] {
			r, err := execute(t, "-pixel 0.5 -dt 0.4"+flags, write(t, t.TempDir(), "a.tif", m.record()))
			assert.ErrorContains(t, err, "no diffusion can be identified", "%+v %s: %+v", m, flags, r)
			assert.Zero(t, r.D)
		}
	}
}

// Over so short a record, slow diffusion passes for the static field.
func TestUnconfirmedDiffusionGivesNoNumber(t *testing.T) {
	r, err := execute(t, "-pixel 0.5 -dt 0.4 -static", write(t, t.TempDir(), "a.tif", microscope{d: 0.05}.record()))
	assert.ErrorContains(t, err, "no diffusion can be identified")
	assert.Contains(t, strings.Join(r.Warnings, " "), "Record for longer")
	assert.Zero(t, r.D)
}

func TestBadInput(t *testing.T) {
	dir := t.TempDir()
	small := tifftest.File{Width: 4, Height: 3, Pages: [][]float64{make([]float64, 12)}, Resolution: [2]uint64{72, 1}}
	a := write(t, dir, "a.tif", small)
	b := write(t, dir, "b.tif", tifftest.File{Width: 3, Height: 4, Pages: small.Pages})
	cut := filepath.Join(dir, "cut.tif")
	require.NoError(t, os.WriteFile(cut, small.Bytes()[:40], 0o666))
	for says, args := range map[string][]string{
		"b.tif: frame 1 is 3×4": {"-pixel 1 -dt 1", a, b},
		"cut.tif: page 1":       {"-pixel 1 -dt 1", a, cut},
		"give it with -pixel":   {"-dt 1", a, a},
		"-dt or -times":         {"-pixel 1", a, a},
		"-times has 3 values":   {"-pixel 1 -times 0,1,2", a, a},
		"-times must rise":      {"-pixel 1 -times 1,0", a, a},
		"-crop reaches outside": {"-crop 0,0,9,9", a},
		"-pre is 1":             {"-pre 1", a},
		"no pixel is left":      {"-pre 1", a, a},
		"positive number":       {"-D 0"},
		"none were given":       {"-dark 3"},
		"-boundary is":          {"-boundary open"},
	} {
		_, err := execute(t, args[0], args[1:]...)
		assert.ErrorContains(t, err, says)
	}
}

func TestTheSimulatedExperimentAndTheComparison(t *testing.T) {
	testkit.Costly(t)
	r := succeed(t, "-compare")
	assert.InEpsilon(t, 89, r.D, 0.01)
	assert.Equal(t, 6553600, r.N)
	var modes, splines float64
	_, err := fmt.Sscan(r.notes[strings.Index(r.notes, "(µm²)")+len("(µm²)"):], &modes, &splines)
	require.NoError(t, err)
	assert.Less(t, modes, splines)
	assert.NotContains(t, r.notes, "Warning")
}

func TestRealLeedsRecording(t *testing.T) {
	var files []string
	for name := range strings.FieldsSeq("10s 20s 30s 40s 50s 1m 1m30s 2m 2m30s 3m 3m30s 4m 4m30s 5m 6m") {
		files = append(files, testkit.Data(t, "frap_leeds", name+".tif"))
	}
	assert.InEpsilon(t, 7.577174608e9, succeed(t,
		"-pixel 0.3185 -D 1.78 -modes 400 -times 0,10,20,30,40,50,80,110,140,170,200,230,260,290,350", files...).RSS, 1e-9)
	r := succeed(t, "-pixel 0.3185 -dark 203 -static",
		append(files, "-flat", testkit.Data(t, "frap_leeds", "prima.tif"))...)
	t.Logf("D = %.4f", r.D)
	assert.InDelta(t, 1.8, r.D, 0.15)
	assert.Contains(t, r.notes, "from the files' DateTime tags")
}
