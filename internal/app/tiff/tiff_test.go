package tiff

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/app/tifftest"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func open(b []byte) (*File, error) {
	return Options{Name: "a.tif"}.Open(bytes.NewReader(b), int64(len(b)))
}

func TestRealFilesFromOtherWriters(t *testing.T) {
	dir := testkit.Data(t, "tiff")
	source, err := os.ReadFile(filepath.Join(dir, "SOURCE.txt"))
	require.NoError(t, err)
	cases := regexp.MustCompile(`(?ms)^(\S+)$.*?pages=(\d+).*?sum=(\S+)`).FindAllStringSubmatch(string(source), -1)
	require.Len(t, cases, 10)
	for _, c := range append(cases, []string{"", "../frap_leeds/10s.tif", "1", "494042702"}) {
		b, err := os.ReadFile(filepath.Join(dir, c[1]))
		require.NoError(t, err)
		f, err := open(b)
		require.NoError(t, err, c[1])
		assert.Equal(t, c[2], strconv.Itoa(len(f.Pages)), c[1])
		sum := 0.0
		for sample := range f.Pages[0].Samples {
			pixels, err := f.Pages[0].Read(sample)
			require.NoError(t, err, c[1])
			sum += floats.Sum(pixels)
		}
		want, _ := strconv.ParseFloat(c[3], 64)
		assert.InDelta(t, want, sum, 1e-3, c[1])
		last := f.Pages[len(f.Pages)-1]
		place := map[string][3]int{"mitosis_T00.ome.tif": {0, 4, 0},
			"xyt_8bit_polyp.tif": {0, 0, 2}, "xyc_16bit__nuclei_tubulin_crop.tif": {1, 0, 0}}
		assert.Equal(t, place[c[1]], [3]int{last.Channel, last.Slice, last.Frame}, c[1])
		assert.InDelta(t, map[string]float64{"mitosis_T00.ome.tif": 0.0885}[c[1]], f.PixelX, 1e-6, c[1])
	}
}

func TestEveryEncodingRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pick := func(values ...int) int { return rapid.SampledFrom(values).Draw(t, "setting") }
		w := tifftest.File{Width: pick(1, 7, 33), Height: pick(1, 5, 20), Samples: pick(1, 3), Format: pick(1, 2, 3),
			Bits: pick(1, 8, 12, 14, 16, 24, 32), Compression: pick(1, 5, 8,
				32773), Rows: pick(0, 1, 3, 1000), Tile: pick(0, 0, 16),
			BigEndian: pick(0, 1) == 1, Big: pick(0, 1) == 1, Planar: pick(0, 1) == 1}
		if w.Format == 3 {
			w.Bits = pick(32, 64)
		}
		if w.Compression != 1 && w.Bits%8 == 0 && w.Bits != 24 {
			w.Predictor = pick(1, max(2, w.Format))
		}
		rng := testkit.Rand(1)
		for range pick(1, 3) {
			w.Pages = append(w.Pages, testkit.Fill(w.Width*w.Height*w.Samples, func() float64 {
				levels := math.Ldexp(1, w.Bits)
				v := math.Floor(rng.Float64() * levels)
				return []float64{v, v - levels/2, float64(float32(rng.NormFloat64()))}[w.Format-1]
			}))
		}
		f, err := open(w.Bytes())
		require.NoError(t, err)
		require.Len(t, f.Pages, len(w.Pages))
		for n, page := range f.Pages {
			for sample := range w.Samples {
				pixels, err := page.Read(sample)
				require.NoError(t, err)
				for i, v := range pixels {
					require.Equal(t, w.Pages[n][i*w.Samples+sample], v)
				}
			}
		}
	})
}

func stack(pages int, description string) tifftest.File {
	return tifftest.File{Width: 4, Height: 3, Pages: slices.Repeat([][]float64{make([]float64, 12)}, pages),
		Description: description}
}

func ome(attributes, body string) string {
	return `<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="me"><Image><Pixels ` + attributes + `>` + body + `</Pixels></Image></OME>`
}

func TestMetadata(t *testing.T) {
	for _, c := range []struct {
		description     string
		resolution      [2]uint64
		places          string
		pixel, interval float64
	}{
		{"", [2]uint64{72, 1}, "000 001 002 003", 0, 0},
		{"ImageJ=1.53\nimages=4\nchannels=2\nframes=2\nunit=\\u00B5m\nfinterval=250\ntunit=ms", [2]uint64{4, 1},
			"000 100 001 101", 0.25, 0.25},
		{"ImageJ=1.53\nimages=4\nslices=4\nunit=inch", [2]uint64{300, 1}, "000 010 020 030", 0, 0},
		{"ImageJ=1.53\nimages=4\nslices=2\nframes=2\nunit=cm", [2]uint64{2835, 100}, "000 010 001 011", 0, 0},
		{"ImageJ=1.53\nimages=4\nframes=4\nunit=\xb5m", [2]uint64{2, 1}, "000 001 002 003", 0.5, 0},
		{ome(`DimensionOrder="XYTCZ" SizeC="2" SizeZ="1" SizeT="2" PhysicalSizeX="300" PhysicalSizeXUnit="nm" TimeIncrement="2"`, "<TiffData/>"),
			[2]uint64{}, "000 001 100 101", 0.3, 2},
		{ome(`DimensionOrder="XYCZT" SizeC="1" SizeZ="1" SizeT="9"`,
			`<TiffData IFD="3" FirstT="4"/><TiffData IFD="0" FirstT="6" PlaneCount="2"><UUID>me</UUID></TiffData>`+
				`<TiffData IFD="2"><UUID>other</UUID></TiffData><Plane TheT="4" DeltaT="1500" DeltaTUnit="ms"/>`), [2]uint64{}, "004@1.5 006 007", 0, 0},
	} {
		w := stack(4, c.description)
		w.Resolution = c.resolution
		f, err := open(w.Bytes())
		require.NoError(t, err, c.description)
		places := ""
		for _, p := range f.Pages {
			places += fmt.Sprintf(" %d%d%d", p.Channel, p.Slice, p.Frame)
			if !math.IsNaN(p.Time) {
				places += fmt.Sprint("@", p.Time)
			}
		}
		assert.Equal(t, c.places, places[1:], c.description)
		assert.InDeltaSlice(t, []float64{c.pixel, c.pixel, c.interval},
			[]float64{f.PixelX, f.PixelY, f.Interval}, 1e-12, c.description)
	}
}

func TestDamagedFiles(t *testing.T) {
	good := stack(2, "").Bytes()
	for n := range len(good) {
		_, err := open(good[:n])
		require.ErrorContains(t, err, "byte", "cut at %d", n)
	}
	first := binary.LittleEndian.Uint32(good[4:])
	patch := func(at, value uint32) []byte {
		b := slices.Clone(good)
		binary.LittleEndian.PutUint32(b[at:], value)
		return b
	}
	for says, b := range map[string][]byte{
		"page 3: the pages form a loop": patch(uint32(len(good)-4), first),
		"more than the data at byte 8":  patch(first+10, 1e6),
		"the limit is":                  patch(first+10, 4e9),
		"compression 7":                 patch(first+10+3*12, 7),
		"claims 5 images":               stack(2, "ImageJ=1\nimages=5\nframes=5").Bytes(),
		"stack of 500 images":           stack(1, "ImageJ=1\nimages=500").Bytes(),
		"claims 3 pages":                stack(2, ome(`DimensionOrder="XYCZT"`, `<TiffData PlaneCount="3"/>`)).Bytes(),
		"not a TIFF":                    []byte("\x89PNG and so on"),
	} {
		_, err := open(b)
		assert.ErrorContains(t, err, says)
	}
}

func FuzzOpen(f *testing.F) {
	for i, compression := range []int{1, 5, 8, 32773} {
		w := stack(2, []string{"", "ImageJ=1\nimages=2\nchannels=2\nunit=um",
			ome(`DimensionOrder="XYCZT" SizeT="2"`, `<TiffData IFD="1"/>`), ""}[i])
		w.Compression = compression
		w.Big = i == 1
		w.Tile = i / 3 * 16
		w.Bits = []int{12, 16, 32, 8}[i]
		w.Predictor = []int{1, 2, 3, 1}[i]
		f.Add(w.Bytes())
	}
	for _, w := range []tifftest.File{
		tifftest.AsLSM(stack(3, ""), 0.2, []float64{0, 1, 3}),
		tifftest.AsSTK(stack(3, ""), 0.2, []float64{0, 1, 3}),
		stack(4, `{"shape": [2, 2, 5, 7], "axes": "TCYX"}`),
		stack(4, "SI.hChannels.channelSave = [1;2]\nframeTimestamps_sec = 0"),
		stack(2, `<MetaData><prop id="acquisition-time-local" type="time" value="20240102 03:04:05.5"/>`),
	} {
		f.Add(w.Bytes())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		file, err := open(b)
		if err != nil {
			return
		}
		require.NotEmpty(t, file.Pages)
		for _, p := range file.Pages[:min(len(file.Pages), 4)] {
			if pixels, err := p.Read(p.Samples - 1); err == nil {
				require.Len(t, pixels, p.Width*p.Height)
			}
		}
	})
}
