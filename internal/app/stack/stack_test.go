package stack

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/app/tifftest"
)

const side = 16

// pages returns a file whose pages are each of one value.
func pages(description string, values ...float64) tifftest.File {
	f := tifftest.File{Width: side, Height: side, Description: description}
	for _, v := range values {
		f.Pages = append(f.Pages, slices.Repeat([]float64{v}, side*side))
	}
	return f
}

func with(f tifftest.File, change func(*tifftest.File)) tifftest.File {
	change(&f)
	return f
}

// described gives each page a description of its own.
func described(f tifftest.File, format string, values ...string) tifftest.File {
	f.Tags = func(page int) []tifftest.Tag {
		return []tifftest.Tag{tifftest.Text(270, fmt.Sprintf(format, values[page]))}
	}
	return f
}

func imageJ(fields string, values ...float64) tifftest.File {
	f := pages("ImageJ=1.54\n"+strings.ReplaceAll(fields, " ", "\n"), values...)
	f.Resolution = [2]uint64{4, 1}
	return f
}

// ome returns a document with an image for each of some attributes, "|" and children.
func ome(uuid string, images ...string) string {
	text := fmt.Sprintf(`<OME UUID=%q>`, uuid)
	for _, image := range images {
		attributes, children, _ := strings.Cut(image, "|")
		text += `<Image><Pixels DimensionOrder="XYCZT" ` + attributes + ">" + children + "</Pixels></Image>"
	}
	return text + "</OME>"
}

func stamps(times ...string) (planes string) {
	for f, t := range times {
		if t != "" {
			planes += fmt.Sprintf(`<Plane TheT="%d" DeltaT=%q/>`, f, t)
		}
	}
	return planes
}

type files map[string]tifftest.File

// A reading is some files, and what should come of them.
type reading struct {
	files files
	text  map[string]string // files of other kinds
	open  string            // the one to read; empty means their folder
	Options

	values, times     []float64 // of each frame
	pixel, saturation float64
	warns, fails      string
}

func check(t *testing.T, readings map[string]reading) {
	for name, r := range readings {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			for name, f := range r.files {
				require.NoError(t, os.WriteFile(filepath.Join(dir, name), f.Bytes(), 0o666))
			}
			for name, text := range r.text {
				require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o666))
			}
			r.Notes = func(string, ...any) {}
			s, err := Read(context.Background(), []string{filepath.Join(dir, r.open)}, r.Options)
			if r.fails != "" {
				require.ErrorContains(t, err, r.fails)
				return
			}
			require.NoError(t, err)
			var values []float64
			for f := range s.Frames {
				values = append(values, s.Frame(f)[side])
			}
			assert.Equal(t, r.values, values)
			require.Len(t, s.Times, len(r.times))
			assert.InDeltaSlice(t, r.times, s.Times, 1e-5)
			assert.InDelta(t, r.pixel, s.PixelX, 1e-9)
			assert.Equal(t, cmp.Or(r.saturation, s.Saturation), s.Saturation)
			assert.Equal(t, r.warns != "", s.Warnings != nil, s.Warnings)
			assert.Contains(t, strings.Join(s.Warnings, " "), r.warns)
		})
	}
}

var three = []float64{1, 2, 3}

func TestUnitsAndValues(t *testing.T) {
	short := func(number uint64, value byte) func(*tifftest.File) {
		return func(f *tifftest.File) {
			f.Tags = func(int) []tifftest.Tag {
				return []tifftest.Tag{{Number: number, Kind: 3, Count: 1, Data: []byte{value, 0}}}
			}
		}
	}
	check(t, map[string]reading{
		"micrometers": {files: files{"a.tif": imageJ("unit=micrometers finterval=20 tunit=ms", three...)},
			values: three, pixel: 0.25, times: []float64{0, 0.02, 0.04}},
		"the tag's centimetres": {files: files{"a.tif": with(imageJ("unit=um", 1), short(296, 3))},
			values: []float64{1}, pixel: 2500},
		"inches": {files: files{"a.tif": with(imageJ("unit=inch", 1), func(f *tifftest.File) {
			f.Resolution[0] = 101600
		})}, values: []float64{1}, pixel: 0.25},
		"dots for print": {files: files{"a.tif": with(imageJ("unit=inch", 1), func(f *tifftest.File) {
			f.Resolution[0] = 300
		})}, values: []float64{1}},
		"signed": {files: files{"a.tif": imageJ("cf=0 c0=-32768 c1=1", 32760, 32868)}, values: []float64{-8, 100}},
		"a curved calibration": {files: files{"a.tif": imageJ("cf=4 c0=1 c1=1", 7)}, values: []float64{7},
			warns: "no rising straight line"},
		"white is zero": {files: files{"a.tif": with(pages("", 65000), short(262, 0))}, values: []float64{535}},
		"twelve bits": {files: files{"a.tif": pages(ome("", `SizeT="3" SignificantBits="12"`), three...)},
			values: three, saturation: 4095},
		"twelve bits at the top": {files: files{"a.tif": pages(ome("", `SignificantBits="12"`), 40000)},
			values: []float64{40000}, saturation: 65535},
	})
}

func TestTimes(t *testing.T) {
	six := []float64{1, 2, 3, 4, 5, 6}
	timed := func(times ...string) files {
		return files{"a.tif": pages(ome("", `SizeT="6" TimeIncrement="7"|`+stamps(times...)), six...)}
	}
	check(t, map[string]reading{
		"each file's own interval": {
			files: files{"a1.tif": imageJ("frames=3 finterval=2", 1, 2, 3),
				"a2.tif": imageJ("frames=3 finterval=0.5", 4, 5, 6)},
			values: six, times: []float64{0, 2, 4, 4.5, 5, 5.5}},
		"a missing stamp":  {files: timed("0", "1", "", "3", "5", "9"), values: six, times: []float64{0, 1, 2, 3, 5, 9}},
		"a repeated stamp": {files: timed("0", "1", "1", "3", "5", "9"), values: six, times: []float64{0, 1, 2, 3, 5, 9}},
		"a wild stamp":     {files: timed("0", "1", "99", "3", "5", "9"), values: six, times: []float64{0, 1, 2, 3, 5, 9}},
		"many bad stamps":  {files: timed("0", "0", "0", "0", "1", "1"), values: six, times: []float64{0, 7, 14, 21, 28, 35}},
	})
}

func TestVendors(t *testing.T) {
	times := []float64{0, 0.5, 2}
	const metaSeries = `<MetaData><prop id="spatial-calibration-state" type="bool" value="on"/>` +
		`<prop id="spatial-calibration-x" type="float" value="0.16"/>` +
		`<prop id="spatial-calibration-units" type="string" value="um"/>` +
		`<prop id="acquisition-time-local" type="time" value="20240102 03:04:%s"/></MetaData>`
	check(t, map[string]reading{
		"LSM": {files: files{"a.lsm": tifftest.AsLSM(pages("", three...), 0.2, []float64{70, 70.5, 72})},
			values: three, times: times, pixel: 0.2},
		"STK past midnight": {files: files{"a.stk": tifftest.AsSTK(pages("", three...), 0.2, times)},
			values: three, times: times, pixel: 0.2},
		"MetaSeries": {files: files{"a.tif": described(pages("", three...), metaSeries, "05.0", "05.5", "07.0")},
			values: three, times: times, pixel: 0.16},
		"CZI": {text: map[string]string{"a.tif": "ZISRAWFILE and so on"}, fails: "Zeiss CZI file; convert"},
		"LIF": {text: map[string]string{"a.lif": "\x70\x00\x00\x00 and so on"}, open: "a.lif", fails: "Leica LIF"},
		"ND2": {text: map[string]string{"a.nd2": "\xda\xce\xbe\x0a and so on"}, fails: "Nikon ND2"},
	})
}

func TestChannelsAreNeverTime(t *testing.T) {
	var alternating, second []float64
	for f := range 8 {
		alternating, second = append(alternating, float64(f), float64(100+f)), append(second, float64(100+f))
	}
	for name, r := range map[string]reading{
		"ScanImage": {files: files{"a.tif": described(pages("", 9, 1, 9, 2, 9, 3),
			"SI.hChannels.channelSave = [1;3]\nframeTimestamps_sec = %s", "0", "0", "1", "1", "3", "3")},
			values: three, times: []float64{0, 1, 3}},
		"a shape": {files: files{"a.tif": pages(`{"shape": [3, 2, 16, 16]}`, 9, 1, 9, 2, 9, 3)}, values: three},
		"a shape with axes": {files: files{"a.tif": pages(`{"shape": [2, 3, 16, 16], "axes": "CTYX"}`, 9, 9, 9, 1, 2, 3)},
			values: three},
		"names": {files: files{"t0_ch00.tif": pages("", 9), "t0_ch01.tif": pages("", 1), "t1_ch00.tif": pages("", 9),
			"t1_ch01.tif": pages("", 2)}, values: []float64{1, 2}},
		"nothing": {files: files{"a.tif": pages("", alternating...)}, values: second},
	} {
		unchosen := reading{files: r.files, fails: "-channel"}
		r.Channel = 2
		check(t, map[string]reading{name: r, name + ", unchosen": unchosen})
	}
}

func TestOMESets(t *testing.T) {
	const set = `SizeT="4" PhysicalSizeX="200" PhysicalSizeXUnit="nm" TimeIncrement="2"|` +
		`<TiffData FirstT="0" PlaneCount="2"><UUID FileName="b.tif">urn:b</UUID></TiffData>` +
		`<TiffData FirstT="2" PlaneCount="2"><UUID FileName="a.tif">urn:a</UUID></TiffData>`
	binary := func(uuid string) string {
		return fmt.Sprintf(`<OME UUID=%q><BinaryOnly MetadataFile="all.companion.ome"/></OME>`, uuid)
	}
	whole := func(r reading) reading {
		r.values, r.times, r.pixel = []float64{1, 2, 3, 4}, []float64{0, 2, 4, 6}, 0.2
		return r
	}
	early, late := pages(ome("urn:b", set), 1, 2), pages(ome("urn:a", set), 3, 4)
	bare := files{"b.tif": pages(binary("urn:b"), 1, 2), "a.tif": pages(binary("urn:a"), 3, 4)}
	positions := files{"a.tif": pages(ome("", `SizeT="2"|<TiffData IFD="0" PlaneCount="2"/>`,
		`SizeT="3"|<TiffData IFD="2" PlaneCount="3"/>`), 8, 9, 1, 2, 3)}
	check(t, map[string]reading{
		"one brings the rest": whole(reading{files: files{"b.tif": early, "a.tif": late}, open: "a.tif"}),
		"renamed":             whole(reading{files: files{"x.tif": late, "y.tif": early}}),
		"a companion":         whole(reading{files: bare, text: map[string]string{"all.companion.ome": ome("", set)}}),
		"no companion":        {files: bare, fails: `"all.companion.ome"; put that beside it`},
		"a part is lost": {files: files{"b.tif": early}, values: []float64{1, 2}, times: []float64{0, 2}, pixel: 0.2,
			warns: "Only 1 of the 2"},
		"a position":       {files: positions, Options: Options{Position: 2}, values: three},
		"no position said": {files: positions, fails: "-position"},
	})
}

func TestTwoClocksAreCompared(t *testing.T) {
	for interval, doubted := range map[string]bool{"0.25": true, "0.018": false, "0.019": false} {
		path := filepath.Join(t.TempDir(), "a.tif")
		file := pages(ome("", `SizeT="3" TimeIncrement="`+interval+`"|`+stamps("0", "0.018", "0.036")), three...)
		require.NoError(t, os.WriteFile(path, file.Bytes(), 0o666))
		s, err := Read(context.Background(), []string{path}, Options{})
		require.NoError(t, err)
		assert.Equal(t, doubted, strings.Contains(s.TimeDoubt, "0.25 s by its TimeIncrement"), s.TimeDoubt)
		assert.Equal(t, doubted, s.TimeDoubt != "")
	}
}

func TestPositionsAreNeverTime(t *testing.T) {
	named := files{"m_w1491_s1_t1.TIF": pages("", 8), "m_w1491_s1_t2.TIF": pages("", 9),
		"m_w1491_s2_t1.TIF": pages("", 1), "m_w1491_s2_t2.TIF": pages("", 2)}
	zeiss := tifftest.AsLSM(pages("", 7, 8, 9, 1, 2, 3), 0.2, []float64{0, 1, 3})
	zeiss.Tags(0)[0].Data[264] = 2 // the count of positions
	check(t, map[string]reading{
		"names":           {files: named, Options: Options{Position: 2}, values: []float64{1, 2}},
		"names, unchosen": {files: named, fails: "mark 2 positions"},
		"parts":           {files: files{"s1.tif": pages("", 1, 2), "s2.tif": pages("", 3)}, values: three},
		"LSM": {files: files{"a.lsm": zeiss}, Options: Options{Position: 2}, values: three, times: []float64{0, 1, 3},
			pixel: 0.2},
		"LSM, unchosen": {files: files{"a.lsm": zeiss}, fails: "2 positions"},
	})
}

func TestThePhasesOfAnExperimentAreOneRecording(t *testing.T) {
	description := ome("", `SizeT="2"|<TiffData IFD="0" PlaneCount="2"/>`+stamps("0", "1"), `|<TiffData IFD="2"/>`,
		`SizeT="2"|<TiffData IFD="3" PlaneCount="2"/>`+stamps("0", "0.5"),
		`SizeT="2"|<TiffData IFD="5" PlaneCount="2"/>`+stamps("0", "4"))
	for _, name := range []string{"Pre Series", "Bleach Series", "Pb1 Series", "Pb2 Series"} {
		description = strings.Replace(description, "<Image>", `<Image Name="FRAP_002/FRAP `+name+`01">`, 1)
	}
	check(t, map[string]reading{"Leica": {files: files{"a.tif": pages(description, 1, 2, 99, 3, 4, 5, 6)},
		values: []float64{1, 2, 3, 4, 5, 6}, times: []float64{0, 1, 1.5, 2, 6, 10}}})
}

func TestZeissDepartsFromTheStandard(t *testing.T) {
	times := []float64{0, 1, 2}
	retagged := func(f tifftest.File, tag tifftest.Tag) tifftest.File {
		f = tifftest.AsLSM(f, 0.2, times)
		own := f.Tags
		f.Tags = func(page int) []tifftest.Tag { return append(own(page), tag) }
		return f
	}
	compressed := retagged(with(pages("", three...), func(f *tifftest.File) { f.Compression = 5 }),
		tifftest.Tag{Number: 279, Kind: 4, Count: 1, Data: binary.LittleEndian.AppendUint32(nil, 2*side*side)})

	twoChannels := tifftest.File{Width: side, Height: side, Samples: 2, Planar: true}
	for _, v := range three {
		twoChannels.Pages = append(twoChannels.Pages, slices.Repeat([]float64{9, v}, side*side))
	}
	const afterStamps = 8 + 8 + 3*8
	twoChannels = retagged(twoChannels, tifftest.Tag{Number: 258, Kind: 3, Count: 2, Data: []byte{afterStamps, 0, 0, 0}})
	twoChannels.Preamble = append(twoChannels.Preamble, 16, 0, 16, 0)
	check(t, map[string]reading{
		"the size before compression": {files: files{"a.lsm": compressed}, values: three, times: times, pixel: 0.2},
		"depths by their offset": {files: files{"a.lsm": twoChannels}, Options: Options{Channel: 2}, values: three,
			times: times, pixel: 0.2},
	})
}

func TestARecordingThatStoppedEarly(t *testing.T) {
	check(t, map[string]reading{
		"ImageJ": {files: files{"a.tif": imageJ("images=9 frames=9", three...)}, values: three, warns: "stopped early"},
		"OME": {files: files{"a.tif": pages(ome("", `SizeT="9"|<TiffData PlaneCount="9"/>`), three...)}, values: three,
			warns: "stopped early"},
		"too early to use": {files: files{"a.tif": imageJ("images=9 frames=9", 1, 2)}, fails: "truncated"},
	})
}
