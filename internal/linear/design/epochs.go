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

// Epochs returns what the readings at each time say of some modes, for a Kalman filter. The
// sample is surveyed and located, and start is the time of its origin.
func Epochs(
	ctx context.Context, pool parallel.Pool, s *Sample, modes *modal.Modes, start float64,
) (kalman.Record, error) {
	plain := *s
	plain.Offsets = nil // the filter fits them
	e := &epochs{
		Problem: &Problem{Sample: &plain, Columns: modal.NewColumns(modes.Frozen(), nil), Pool: pool.Quiet()},
		offsets: s.Offsets,
	}
	e.Rest = kernel.New(len(s.Values), len(s.Values))
	e.Level = e.level()
	compress := e.compressFrames
	if s.Scattered {
		compress = e.compressPoints
	}
	if err := compress(ctx); err != nil {
		return kalman.Record{}, err
	}
	slices.SortStableFunc(e.Frames, func(a, b kalman.Frame) int { return cmp.Compare(a.Time, b.Time) })
	for i := range e.Frames {
		e.Frames[i].Time -= start
	}
	// A sum that has cancelled to nothing still leaves the noise its rounding error.
	for v := range e.Rest.Rows {
		e.Rest.Set(v, v, max(e.Rest.At(v, v), 0))
	}
	return e.Record, nil
}

// epochs builds a record, from the problem of modes that stand still.
type epochs struct {
	*Problem
	offsets *Offsets
	kalman.Record

	table kernel.Mat // the modes at each place, if many Gram matrices need them
}

// level fits the lowest mode to a few readings.
func (e *epochs) level() float64 {
	const few = 64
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

// asTheyAre reports whether so many readings of one time are kept, and not combined.
func (e *epochs) asTheyAre(readings int) bool { return readings < e.Columns.Len() || e.offsets != nil }

// rowsOf returns the design and the values of some readings, as they are.
func (e *epochs) rowsOf(b *block, readings []int) (*kalman.Design, kernel.Mat, error) {
	s, r := e.Sample, e.gapRows(readings)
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

// compressPoints makes a frame of the scattered readings at each time.
func (e *epochs) compressPoints(ctx context.Context) error {
	s := e.Sample
	time, times := s.TimeOrder()
	groups := make([][]int, times)
	for _, c := range s.Readings() {
		groups[time[c]] = append(groups[time[c]], c)
	}
	groups = slices.DeleteFunc(groups, func(readings []int) bool { return readings == nil })
	e.Frames = make([]kalman.Frame, len(groups))
	rests := make([]kernel.Mat, len(groups))
	err := parallel.Run(ctx, e.Pool, len(groups), func(b *block, i int) (err error) {
		frame, readings := &e.Frames[i], groups[i]
		frame.Time = s.T[readings[0]]
		if e.asTheyAre(len(readings)) {
			frame.Design, frame.Values, err = e.rowsOf(b, readings)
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

// combinePoints sets a frame from many readings, and returns what it leaves of their values.
func (e *epochs) combinePoints(ctx context.Context, frame *kalman.Frame, readings []int) (rest kernel.Mat, err error) {
	part := Problem{Sample: e.Sample.Part([]int{0}, readings), Columns: e.Columns, Pool: parallel.Serial}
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
