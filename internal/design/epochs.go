package design

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/kalman"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/lsq"
	"github.com/pestr/pestr/internal/modal"
	"github.com/pestr/pestr/internal/parallel"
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

// rowsOf returns the sensor and the values of some readings, as they are.
func (e *epochs) rowsOf(b *block, readings []int) (*kalman.Sensor, kernel.Mat, error) {
	s, r := e.Sample, e.gapRows(readings)
	r.values = len(s.Values)
	z, err := r.fill(b, readings)
	if err != nil {
		return nil, z, err
	}
	r.weigh(b, z, readings)
	sensor := &kalman.Sensor{Rows: len(readings), Data: z.RowRange(r.values, z.Rows).T().Clone().Data}
	for i := 0; e.offsets != nil && i < len(readings); i++ {
		row, col := s.Cell(readings[i])
		if site := e.offsets.Site[col]; site >= 0 {
			sensor.Sites = append(sensor.Sites, site)
			sensor.Roots = append(sensor.Roots, math.Sqrt(s.Weight(row, col)))
		} else {
			sensor.Sites, sensor.Roots = append(sensor.Sites, 0), append(sensor.Roots, 0)
		}
	}
	return sensor, z.RowRange(0, r.values).Clone(), nil
}

// A combiner turns many readings into one for each mode. If their Gram matrix is LLᵀ, their
// sensor is Lᵀ, and their values are L⁻¹ times the cross products.
type combiner struct {
	factor *lsq.Band
	sensor *kalman.Sensor
}

func newCombiner(ctx context.Context, gram *lsq.Band) (combiner, error) {
	c := combiner{sensor: &kalman.Sensor{Rows: gram.N}}
	if Orthogonal(gram) == gram.N {
		c.sensor.Scale = math.Sqrt(*gram.Diag(0))
		c.factor = &lsq.Band{N: gram.N, Data: slices.Repeat([]float64{c.sensor.Scale}, gram.N)}
		return c, nil
	}
	// A gap leaves the matrix singular, and Factor then shifts it by a trace.
	f, err := (&lsq.Stats{Gram: gram.Head(gram.N, gram.N)}).Factor(ctx)
	if err != nil {
		return c, err
	}
	c.factor, c.sensor.Triangular = f.L, true
	c.sensor.Data = make([]float64, 0, gram.N*(gram.N+1)/2)
	for j := range gram.N {
		for i := j; i < gram.N; i++ {
			c.sensor.Data = append(c.sensor.Data, f.L.Data[i*gram.N+j])
		}
	}
	return c, nil
}

// Orthogonal returns how many leading modes have a Gram matrix that is a multiple of the identity.
func Orthogonal(gram *lsq.Band) int {
	const rounding = 1e-10 // of a sum over many places
	norm := *gram.Diag(0)
	for i := range gram.N {
		_, row := gram.Row(i)
		if !(math.Abs(row[len(row)-1]-norm) < rounding*norm && kernel.MaxAbs(row[:len(row)-1]) < rounding*norm) {
			return i
		}
	}
	return gram.N
}

// combine overwrites the cross products of the values, with the level taken from U, by those
// of the frame. It takes what they explain from rest.
func (c combiner) combine(cross, rest kernel.Mat, level float64) {
	for v := range cross.Rows {
		c.factor.Forward(cross.Row(v))
		for w := range v + 1 {
			rest.Row(v)[w] -= kernel.Dot(cross.Row(v), cross.Row(w))
		}
	}
	cross.Row(cross.Rows - 1)[0] += level * *c.factor.Diag(0)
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
			frame.Sensor, frame.Values, err = e.rowsOf(b, readings)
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
	frame.Sensor, frame.Values = c.sensor, stats.Cross
	return stats.Values, nil
}

// patterns groups the frames that have readings by the places that they have them at.
func (s *Sample) patterns() (groups [][]int) {
	known := map[string]int{}
	for f := range s.T {
		var present []byte // none for a complete frame
		if s.gaps.incomplete != nil && s.gaps.incomplete[f] {
			present = make([]byte, parallel.Blocks(s.Places(), 8))
			for i, u := range s.U().Row(f) {
				if !math.IsNaN(u) {
					present[i/8] |= 1 << (i % 8)
				}
			}
			if slices.Max(present) == 0 {
				continue
			}
		}
		group, ok := known[string(present)]
		if !ok {
			group, known[string(present)] = len(groups), len(groups)
			groups = append(groups, nil)
		}
		groups[group] = append(groups[group], f)
	}
	return groups
}

// FrameGram returns the Gram matrix of some modes over the readings of frame f.
func FrameGram(ctx context.Context, pool parallel.Pool, s *Sample, modes *modal.Modes, f int) (*lsq.Band, error) {
	frame := s.frames(f, f+1)
	if err := frame.Survey(ctx, pool); err != nil {
		return nil, err
	}
	projection, err := newTransform(frame, modes, pool).analyse(ctx, 0, 0, centre{}, true)
	if err != nil {
		return nil, err
	}
	return projection.gram, nil
}

// compressFrames gives the frames with the same gaps the same sensor.
func (e *epochs) compressFrames(ctx context.Context) error {
	s, groups := e.Sample, e.Sample.patterns()
	levels := kernel.New(e.Columns.Len(), len(s.T))
	floats.AddConst(e.Level, levels.Row(0))
	all, err := newTransform(s, e.Columns.Modes, e.Pool).analyse(ctx, 0, len(s.T), centre{amplitudes: levels}, false)
	if err != nil {
		return err
	}
	e.Rest.Add(all.values)
	within := e.Pool
	if len(groups) > 1 {
		within = parallel.Serial
	}
	type result struct {
		block
		frames []kalman.Frame
		rest   kernel.Mat
	}
	return parallel.Run(ctx, e.Pool, len(groups), func(r *result, i int) (err error) {
		r.rest = kernel.New(len(s.Values), len(s.Values))
		places := indices.Where(s.Places(), func(c int) bool { return s.Present(groups[i][0], c) })
		if e.asTheyAre(len(places)) {
			r.frames, err = e.keepFrames(&r.block, groups[i], places, r.rest)
		} else {
			r.frames, err = e.combineFrames(ctx, within, groups[i], all, r.rest)
		}
		return err
	}, func(r *result, _ int) {
		e.Frames = append(e.Frames, r.frames...)
		e.Rest.Add(r.rest)
	})
}

// keepFrames returns frames that have readings at the same few places, and takes their cross
// products, less the level, from rest.
func (e *epochs) keepFrames(b *block, group, places []int, rest kernel.Mat) (frames []kalman.Frame, err error) {
	s := e.Sample
	readings := make([]int, len(places))
	for n, c := range places {
		readings[n] = group[0]*s.Places() + c
	}
	sensor, _, err := e.rowsOf(b, readings)
	if err != nil {
		return nil, err
	}
	for _, f := range group {
		values := kernel.New(len(s.Values), len(places))
		for n, c := range places {
			for v := range values.Rows {
				values.Set(v, n, math.Sqrt(s.Weight(f, c))*s.Values[v].At(f, c))
			}
		}
		frames = append(frames, kalman.Frame{Time: s.T[f], Sensor: sensor, Values: values})
		centred := values.Clone()
		for n := range places {
			centred.Row(values.Rows - 1)[n] -= e.Level * sensor.Data[n*e.Columns.Len()]
		}
		kernel.Gram(rest, -1, centred)
	}
	return frames, nil
}

// combineFrames returns frames that have readings at the same many places, from the
// projection of them all.
func (e *epochs) combineFrames(
	ctx context.Context, pool parallel.Pool, group []int, all *Projection, rest kernel.Mat,
) (frames []kalman.Frame, err error) {
	gram, err := FrameGram(ctx, pool, e.Sample, e.Columns.Modes, group[0])
	if err != nil {
		return nil, err
	}
	c, err := newCombiner(ctx, gram)
	if err != nil {
		return nil, err
	}
	for _, f := range group {
		values := kernel.New(len(all.amplitudes), gram.N)
		for v, amplitudes := range all.amplitudes {
			copy(values.Row(v), amplitudes.ColRange(f, f+1).Clone().Data)
		}
		c.combine(values, rest, e.Level)
		frames = append(frames, kalman.Frame{Time: e.Sample.T[f], Sensor: c.sensor, Values: values})
	}
	return frames, nil
}
