package stack

import (
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/pestr/pestr/internal/base/indices"
)

// A mark is a label and a number in a file's name that give its channel, z slice or position of the stage, as in
// cell_s2_t03_z1_ch00.tif or C2-cell.tif. Each pattern captures the number.
var (
	channelMark  = regexp.MustCompile(`(?i)(?:^|[_\-. ]|\d)(?:channel|ch|c|w)[_-]?(\d+)`)
	sliceMark    = regexp.MustCompile(`(?i)(?:^|[_\-. ]|\d)z[_-]?(\d+)`)
	positionMark = regexp.MustCompile(`(?i)(?:^|[_\-. ]|\d)(?:position|pos|stage|xy|s|p)[_-]?(\d+)`)
)

// byName keeps the files of one position, channel and slice, if their names tell several apart, and returns
// the options for what is left to choose within each.
func (o Options) byName(files []string) ([]string, Options, error) {
	if count := NamedPositions(files); count > 1 {
		if files, _ = filterByMark(files, positionMark, o.Position); files == nil {
			return nil, o, fmt.Errorf(
				"the names of the files mark %d positions; choose one with -position, from 1 to %[1]d", count)
		}
		o.Position = 0
	}
	kept, count := filterByMark(files, channelMark, o.Channel)
	switch {
	case count > 1 && kept == nil:
		return nil, o, fmt.Errorf("the names of the files mark %d channels; choose one with -channel, from 1 to %[1]d", count)
	case count > 1:
		files, o.Channel = kept, 0
	}
	kept, count = filterByMark(files, sliceMark, o.Slice)
	switch {
	case count < 2 || o.SlicesAreTime || count == len(files) && o.Slice == 0: // a plain stack, saved as a sequence
		return files, o, nil
	case kept == nil:
		return nil, o, fmt.Errorf("the names of the files mark %d z slices; choose one with -slice, from 1 to %[1]d", count)
	}
	o.Slice = 0
	return kept, o, nil
}

// NamedPositions returns how many positions of the stage the files' names mark. It returns 0 if the mark differs in
// every name, since that numbers the parts of one recording instead.
func NamedPositions(files []string) int {
	if _, count := filterByMark(files, positionMark, 0); count < len(files) {
		return count
	}
	return 0
}

// filterByMark sorts the distinct numbers that a mark has in the files' names. It returns the files whose number has
// the rank chosen, from 1, and the count of the numbers. The count is 0 if a name lacks the mark, or if the mark merely
// counts the files.
func filterByMark(files []string, mark *regexp.Regexp, chosen int) (kept []string, count int) {
	numbers := make([]int, len(files))
	for i, path := range files {
		matches := mark.FindAllStringSubmatch(filepath.Base(path), -1)
		if matches == nil {
			return nil, 0
		}
		numbers[i], _ = strconv.Atoi(matches[len(matches)-1][1])
	}
	distinct := slices.Compact(slices.Sorted(slices.Values(numbers)))
	if len(distinct) > mostChannels && len(distinct) == len(files) { // it is a counter
		return nil, 0
	}
	for i, path := range files {
		if chosen > 0 && chosen <= len(distinct) && numbers[i] == distinct[chosen-1] {
			kept = append(kept, path)
		}
	}
	return kept, len(distinct)
}

// mostChannels is the most channels that are looked for where no metadata declares them.
const mostChannels = 4

// period returns how many channels the frames cycle through, or 1. In a true time series, a frame is nearer to the next
// frame than to any later one. With p channels, it is far nearer to the frame that comes p later.
func (s *Stack) period() int {
	const (
		blocks    = 8 // frames are compared in about this many blocks along the longer side, to average out noise
		minRatio  = 3 // the least ratio of the squared distances at the lags 1 and p
		minCycles = 4 // the fewest cycles that the comparison must cover
	)
	var coarse [][]float64
	for f := range s.Frames {
		coarse = append(coarse, s.Image(f).Binned(max(max(s.Width, s.Height)/blocks, 1)).Pixels)
	}
	distance := func(lag int) (sum float64) {
		for f := range s.Frames - mostChannels {
			for i, v := range coarse[f] {
				if d := v - coarse[f+lag][i]; !math.IsNaN(d) {
					sum += d * d
				}
			}
		}
		return sum
	}
	for period := 2; period <= mostChannels && minCycles*period+mostChannels <= s.Frames; period++ {
		if distance(1) > minRatio*distance(period) {
			return period
		}
	}
	return 1
}

// keep keeps only the listed frames, whose indices must ascend.
func (s *Stack) keep(frames []int) {
	var guessed []int
	for n, f := range frames {
		copy(s.Frame(n), s.Frame(f))
		if slices.Contains(s.Guessed, f) {
			guessed = append(guessed, n)
		}
	}
	if s.Times != nil {
		s.Times = indices.Gather(s.Times, frames)
	}
	s.Frames, s.Guessed = len(frames), guessed
	s.Pixels = s.Pixels[:s.Frames*s.Width*s.Height]
}

// separate keeps the given channel, from 1, if the frames cycle through several that no metadata has declared. It is
// then an error to give none.
func (s *Stack) separate(channel int) error {
	switch period := s.period(); {
	case period == 1 && channel > 1:
		return fmt.Errorf("%s: it has no such channel or slice: -channel goes up to 1", s.Files[0])
	case period == 1:
	case channel < 1 || channel > period:
		return fmt.Errorf("%s: the pages alternate between %d kinds, and no metadata says why; if they are channels, "+
			"choose one with -channel, from 1 to %[2]d", s.Files[0], period)
	default:
		s.keep(indices.Where(s.Frames, func(f int) bool { return f%period == channel-1 }))
	}
	return nil
}
