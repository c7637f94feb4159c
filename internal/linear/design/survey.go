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
	Rows        int     // their number
	N           float64 // the same, with a weight above 1 counted as repeats
	First, Last float64 // the span of their times

	// OddWeights says that the weights do not look like counts of repeated readings.
	OddWeights bool
}

// MaxRows is where a count of rows stops, which only a 32-bit machine can reach.
const MaxRows = math.MaxInt / 2

// Add counts other readings too.
func (c *Census) Add(other Census) {
	c.count(min(other.Rows, MaxRows-c.Rows), other.N, other.First)
	c.Last = max(c.Last, other.Last)
	c.OddWeights = c.OddWeights || other.OddWeights
}

// count adds readings at time t.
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

// gaps splits the readings of frames into a product of places and times, less
// its holes, plus the extras outside it.
type gaps struct {
	place, frame  []bool // which belong to the product; nil means all
	holes, extras []int
	incomplete    []bool // the frames that lack a reading; nil means none
}

// masked reports whether any place is left out of the product.
func (g gaps) masked() bool { return slices.Contains(g.place, false) }

// patched reports whether the readings differ from the product.
func (g gaps) patched() bool { return len(g.holes)+len(g.extras) > 0 }

// allFinite is a quick test by the sum of squares, which also fails if that overflows.
func allFinite(v []float64) bool { return fault.Finite(kernel.Dot(v, v)) }

// Survey counts the readings and maps the missing ones. An infinite one is an error.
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

// LargeGrid reports whether the readings are so many frames of a grid that one more pass over their
// memory would take a good part of a fit. A first frame with gaps is likely a mask, whose fit takes longer anyway.
func (s *Sample) LargeGrid() bool {
	const leastReadings = 1 << 18 // fewer stay in cache
	return len(s.Axes) > 1 && s.HasU() && len(s.T)*s.Places() >= leastReadings && allFinite(s.U().Row(0))
}

// SurveyAndProject is Survey, in the same pass that projects the frames on some modes. The projection
// is nil unless the modes separate along the axes of the grid, and it is small.
func (s *Sample) SurveyAndProject(ctx context.Context, pool parallel.Pool, span *modal.Span) (*Projection, error) {
	if !s.axesInside(span.Basis) || span.Basis.Evolve != nil || span.Len() > chunkNumbers/len(s.T) {
		return nil, s.Survey(ctx, pool)
	}
	g, separates := newGrid(s, span.Columns.Modes, pool)
	if !separates {
		return nil, s.Survey(ctx, pool)
	}
	projection, err := g.analyse(ctx, 0, len(s.T), centre{}, false)
	if err != nil {
		return nil, err
	}
	return projection, s.surveyFrames(projection.incomplete)
}

// forgetSurvey leaves s with no readings counted, and no gaps.
func (s *Sample) forgetSurvey() {
	s.Census, s.gaps = Census{First: math.Inf(1), Last: math.Inf(-1)}, gaps{}
}

func (s *Sample) surveyPoints() error {
	s.forgetSurvey()
	for i, u := range s.U().Row(0) {
		if math.IsInf(u, 0) {
			return fault.NotFinite("U", i, u)
		}
		weight := s.given(i)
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
	// Inverse variances can be whole numbers too, and are then seldom small ones.
	const manyRepeats = 4
	s.OddWeights = s.OddWeights || s.N >= manyRepeats*float64(max(s.Rows, 1))
	return nil
}

// surveyFrames is Survey, given which frames may lack a reading. It reads only those.
func (s *Sample) surveyFrames(incomplete []bool) error {
	s.forgetSurvey()
	u := s.U()
	present := slices.Repeat([]int{u.Cols}, u.Rows) // readings in each frame
	var absences []int32                            // of each place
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
	const taskReadings = 1 << 16 // enough to outweigh the cost of a task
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

// mapGaps puts in the product each place and frame that is mostly present, which
// keeps the holes and the extras few.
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
			inProduct := g.frame[f] && g.place[i]
			switch missing := math.IsNaN(v); {
			case inProduct && missing:
				g.holes = append(g.holes, f*u.Cols+i)
			case !inProduct && !missing:
				g.extras = append(g.extras, f*u.Cols+i)
			}
		}
	}
	return g
}
