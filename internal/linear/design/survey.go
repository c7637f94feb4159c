package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Census counts the readings that are present.
type Census struct {
	Rows        int     // the number of readings
	N           float64 // the number of readings, with a weight above 1 counted as that many repeats
	First, Last float64 // the earliest and the latest of their times

	// OddWeights says that the weights do not look like counts of repeated readings.
	OddWeights bool
}

// MaxRows is the count at which Census.Rows saturates, so that it cannot overflow. Only a 32-bit machine can reach it.
const MaxRows = math.MaxInt / 2

// Add adds the census of other readings to c.
func (c *Census) Add(other Census) {
	c.count(min(other.Rows, MaxRows-c.Rows), other.N, other.First)
	c.Last = max(c.Last, other.Last)
	c.OddWeights = c.OddWeights || other.OddWeights
}

// count adds rows readings at time t, which stand for n readings with their repeats.
func (c *Census) count(rows int, n, t float64) {
	c.Rows += rows
	c.N += n
	if t < c.First {
		c.First = t
	}
	if t > c.Last {
		c.Last = t
	}
}

// ErrNoReadings is the error for a sample in which no reading is present.
var ErrNoReadings = fault.New(fault.ErrNoData, "every reading is NaN or has zero weight")

// gaps describes which readings of frames are present: the rectangle, less its holes, plus the extras outside it.
type gaps struct {
	place, frame  []bool // which places and frames belong to the rectangle; nil means all
	holes, extras []int  // the readings that are missing inside it, and present outside it
	incomplete    []bool // the frames that lack a reading; nil means none
}

// masked reports whether any place is left out of the rectangle.
func (g gaps) masked() bool { return slices.Contains(g.place, false) }

// irregular reports whether there are any holes or extras.
func (g gaps) irregular() bool { return len(g.holes)+len(g.extras) > 0 }

// allFinite reports whether the sum of the squares of v is finite. That is a quick test for NaN and Inf, but is also
// false if the sum overflows.
func allFinite(v []float64) bool { return fault.Finite(kernel.Dot(v, v)) }

// Survey counts the readings, to set the Census, and finds the missing ones. An infinite reading is an error.
func (s *Sample) Survey(ctx context.Context, pool parallel.Pool) error {
	if !s.HasU() {
		return fault.New(fault.ErrNoData, "U is nil; give the readings")
	}
	if s.Scattered {
		return s.surveyPoints()
	}
	incomplete, err := incompleteFrames(ctx, pool, s.U())
	if err != nil {
		return err
	}
	return s.surveyFrames(incomplete)
}

// LargeGrid reports whether the sample is a grid so large that a separate pass for Survey would take a good part of a
// fit, so that SurveyAndProject pays. It is false if the first frame has gaps: that suggests a mask, whose fit takes
// longer anyway.
func (s *Sample) LargeGrid() bool {
	const leastReadings = 1 << 18 // fewer readings stay in cache, where a second pass is cheap
	return len(s.Axes) > 1 && s.HasU() && len(s.T)*s.Places() >= leastReadings && allFinite(s.U().Row(0))
}

// SurveyAndProject does Survey, and projects the frames on the modes of a span in the same pass. The projection has no
// Gram matrix. It is nil unless the modes separate along the axes of the grid, and it fits in one chunk.
func (s *Sample) SurveyAndProject(ctx context.Context, pool parallel.Pool, span *modal.Span) (*Projection, error) {
	if !s.axesInside(span.Basis) || span.Basis.Evolve != nil || span.Len() > chunkNumbers/len(s.T) {
		return nil, s.Survey(ctx, pool)
	}
	g, separates := newGridTransform(s, span.Columns.Modes, pool)
	if !separates {
		return nil, s.Survey(ctx, pool)
	}
	projection, err := g.analyse(ctx, 0, len(s.T), centre{}, withoutGram)
	if err != nil {
		return nil, err
	}
	return projection, s.surveyFrames(projection.incomplete)
}

// resetSurvey leaves s with no readings counted, and no gaps.
func (s *Sample) resetSurvey() {
	s.Census, s.gaps = Census{First: math.Inf(1), Last: math.Inf(-1)}, gaps{}
}

// surveyPoints is Survey for scattered readings. The span of times includes the nodes of any Averages.
func (s *Sample) surveyPoints() error {
	s.resetSurvey()
	for i, u := range s.U().Row(0) {
		if math.IsInf(u, 0) {
			return fault.NotFinite("U", i, u)
		}
		weight := s.userWeight(i)
		if !math.IsNaN(u) && weight > 0 {
			s.count(1, max(weight, 1), s.T[i])
			for j := 0; s.Averages != nil && j < len(s.Averages.Members[i]); j++ {
				s.count(0, 0, s.Averages.Nodes.T[s.Averages.Members[i][j]])
			}
		}
		if weight > 1 && weight != math.Round(weight) {
			s.OddWeights = true
		}
	}

	// Inverse variances, given as weights by mistake, can be whole numbers too, but are then seldom small. So a mean
	// weight of this much or more is odd.
	const manyRepeats = 4
	s.OddWeights = s.OddWeights || s.N >= manyRepeats*float64(max(s.Rows, 1))
	return nil
}

// surveyFrames is Survey for frames. incomplete marks the frames that may lack a reading, and it reads only those.
func (s *Sample) surveyFrames(incomplete []bool) error {
	s.resetSurvey()
	u := s.U()
	present := slices.Repeat([]int{u.Cols}, u.Rows) // readings in each frame
	var absences []int32                            // how many readings each place lacks
	if slices.Contains(incomplete, true) {
		absences = make([]int32, u.Cols)
	}
	for f := range u.Rows {
		for i := 0; incomplete[f] && i < u.Cols; i++ {
			switch v := u.At(f, i); {
			case math.IsNaN(v):
				absences[i]++
				present[f]--
			case math.IsInf(v, 0):
				return s.ReadingError(fault.ErrNotFinite, f, i, "use NaN for a missing reading")
			}
		}
		if present[f] > 0 {
			s.count(present[f], float64(present[f]), s.T[f])
		}
	}
	if absences != nil {
		s.gaps = mapGaps(u, incomplete, present, absences)
	}
	return nil
}

// incompleteFrames marks the frames that may have a value that is not finite.
func incompleteFrames(ctx context.Context, pool parallel.Pool, u kernel.Mat) ([]bool, error) {
	const taskReadings = 1 << 16 // readings in one task: enough to outweigh its overhead
	incomplete := make([]bool, u.Rows)
	step := 1 + taskReadings/u.Cols
	err := parallel.Each(ctx, pool.Quiet(), parallel.Blocks(u.Rows, step), func(task int) error {
		for f := task * step; f < min((task+1)*step, u.Rows); f++ {
			incomplete[f] = !allFinite(u.Row(f))
		}
		return nil
	})
	return incomplete, err
}

// mapGaps finds the rectangle, and lists its holes and extras. To keep those few, the rectangle takes each place that
// is read in most of the frames that are not blank, and each frame with more readings than half of those places.
// present counts the readings of each frame, and absences the missing readings of each place.
func mapGaps(u kernel.Mat, incomplete []bool, present []int, absences []int32) gaps {
	g := gaps{place: make([]bool, u.Cols), frame: make([]bool, u.Rows), incomplete: incomplete}
	blankFrames := 0
	for _, n := range present {
		if n == 0 {
			blankFrames++
		}
	}
	places := 0
	for i, n := range absences {
		g.place[i] = 2*(int(n)-blankFrames) < u.Rows-blankFrames
		if g.place[i] {
			places++
		}
	}
	for f := range u.Rows {
		g.frame[f] = 2*present[f] > places
		if present[f] == 0 || !incomplete[f] && places == u.Cols {
			continue
		}
		for i, v := range u.Row(f) {
			inRectangle := g.frame[f] && g.place[i]
			switch missing := math.IsNaN(v); {
			case inRectangle && missing:
				g.holes = append(g.holes, f*u.Cols+i)
			case !inRectangle && !missing:
				g.extras = append(g.extras, f*u.Cols+i)
			}
		}
	}
	return g
}
