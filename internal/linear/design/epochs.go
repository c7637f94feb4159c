package design

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// KalmanRecord returns the record that a Kalman filter needs: for each time, the readings and their design in the given
// modes. Readings that outnumber the modes are collapsed to one for each mode. The sample must be surveyed and located.
// The record's times count from start.
func KalmanRecord(
	ctx context.Context, pool parallel.Pool, s *Sample, modes *modal.Modes, start float64,
) (kalman.Record, error) {
	plain := *s
	plain.Offsets = nil // the filter estimates the offsets itself
	e := &recordBuilder{
		LeastSquares: &LeastSquares{Sample: &plain, Columns: modal.NewColumns(modes.Frozen(), nil), Pool: pool.Quiet()},
		offsets:      s.Offsets,
	}
	e.Rest = kernel.New(len(s.Values), len(s.Values))
	e.Level = e.level()
	add := e.addFrames
	if s.Scattered {
		add = e.addPoints
	}
	if err := add(ctx); err != nil {
		return kalman.Record{}, err
	}
	slices.SortStableFunc(e.Frames, func(a, b kalman.Frame) int { return cmp.Compare(a.Time, b.Time) })
	for i := range e.Frames {
		e.Frames[i].Time -= start
	}

	// A sum of squares that has cancelled may be slightly negative.
	for v := range e.Rest.Rows {
		e.Rest.Set(v, v, max(e.Rest.At(v, v), 0))
	}
	return e.Record, nil
}

// A recordBuilder builds a kalman.Record. Its LeastSquares has frozen modes, since the filter applies their decay
// itself.
type recordBuilder struct {
	*LeastSquares
	offsets *Offsets // the sample's Offsets, which number its sites; may be nil
	kalman.Record

	table kernel.Mat // the modes at the places, places×modes, if many Gram matrices need them; or empty
}

// level returns a rough amplitude of the lowest mode, by least squares on the first few readings, or 0 if that fails.
func (e *recordBuilder) level() float64 {
	const few = 64 // readings: the level only has to remove most of a large offset
	s := e.Sample
	var cross, squares float64
	count := 0
	for r, c := range s.Readings() {
		psi := 0.0
		for _, node := range s.Nodes(r, c) {
			psi += node.Weight * e.Columns.At(node.X, 1)[0]
		}
		cross += psi * s.U().At(r, c)
		squares += psi * psi
		if count++; count == few {
			break
		}
	}
	if level := cross / squares; fault.Finite(level) {
		return level
	}
	return 0
}

// keepsRaw reports whether the given number of readings at one time go to the filter as they are, and are not
// collapsed. They do if they are fewer than the modes, or if each site has terms of its own.
func (e *recordBuilder) keepsRaw(readings int) bool {
	return readings < e.Columns.Len() || e.offsets != nil
}

// rawDesign returns the design of the listed readings, and their values, values×readings. Each reading is multiplied by
// the root of its weight.
func (e *recordBuilder) rawDesign(b *rowScratch, readings []int) (*kalman.Design, kernel.Mat, error) {
	s, r := e.Sample, e.weightedRows(readings)
	r.values = len(s.Values)
	z, err := r.fill(b, readings)
	if err != nil {
		return nil, z, err
	}
	r.weigh(b, z, readings)
	design := &kalman.Design{Rows: len(readings), Data: z.RowRange(r.values, z.Rows).T().Clone().Data}
	for i := 0; e.offsets != nil && i < len(readings); i++ {
		row, col := s.Cell(readings[i])
		if site := e.offsets.Site[col]; site >= 0 {
			design.Sites = append(design.Sites, site)
			design.Roots = append(design.Roots, math.Sqrt(s.Weight(row, col)))
		} else {
			design.Sites, design.Roots = append(design.Sites, 0), append(design.Roots, 0)
		}
	}
	return design, z.RowRange(0, r.values).Clone(), nil
}

// addPoints adds to the record a frame for each distinct time of the scattered readings.
func (e *recordBuilder) addPoints(ctx context.Context) error {
	s := e.Sample
	time, times := s.TimeOrder()
	groups := make([][]int, times)
	for _, c := range s.Readings() {
		groups[time[c]] = append(groups[time[c]], c)
	}
	groups = slices.DeleteFunc(groups, func(readings []int) bool { return readings == nil })
	e.Frames = make([]kalman.Frame, len(groups))
	rests := make([]kernel.Mat, len(groups))
	err := parallel.Run(ctx, e.Pool, len(groups), func(b *rowScratch, i int) (err error) {
		frame, readings := &e.Frames[i], groups[i]
		frame.Time = s.T[readings[0]]
		if e.keepsRaw(len(readings)) {
			frame.Design, frame.Values, err = e.rawDesign(b, readings)
		} else {
			rests[i], err = e.combinePoints(ctx, frame, readings)
		}
		return err
	}, nil)
	for _, rest := range rests {
		if rest.Rows > 0 {
			e.Rest.Add(rest)
		}
	}
	return err
}

// combinePoints sets the design and the values of a frame by collapsing the listed readings, which share a time. It
// returns the part of the values' cross products that the collapsed readings do not hold.
func (e *recordBuilder) combinePoints(
	ctx context.Context, frame *kalman.Frame, readings []int,
) (rest kernel.Mat, err error) {
	part := LeastSquares{Sample: e.Sample.Part([]int{0}, readings), Columns: e.Columns, Pool: parallel.Serial}
	centre := make([]float64, e.Columns.Len()+len(part.Sample.Names))
	centre[0] = e.Level
	stats, err := part.Stats(ctx, centre)
	if err != nil {
		return rest, err
	}
	c, err := newCombiner(ctx, stats.Gram)
	if err != nil {
		return rest, err
	}
	c.combine(stats.Cross, stats.Values, e.Level)
	frame.Design, frame.Values = c.design, stats.Cross
	return stats.Values, nil
}
