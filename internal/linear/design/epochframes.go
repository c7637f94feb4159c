package design

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// gapPatterns groups the frames that have readings at exactly the same places. It leaves out frames with no readings.
func (s *Sample) gapPatterns() (groups [][]int) {
	known := map[string]int{}
	for f := range s.T {
		var present []byte // a bit for each place that is read; nil for a complete frame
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

// FrameGram returns the Gram matrix of the modes over the readings of frame f.
func FrameGram(ctx context.Context, pool parallel.Pool, s *Sample, modes *modal.Modes, f int) (*lsq.Band, error) {
	frame := s.frames(f, f+1)
	if err := frame.Survey(ctx, pool); err != nil {
		return nil, err
	}
	return spatialGram(ctx, pool, frame, modes)
}

// gram returns the Gram matrix of the modes over the readings of frame f. It is valid until b is used again.
func (e *recordBuilder) gram(ctx context.Context, b *rowScratch, pool parallel.Pool, f int) (*lsq.Band, error) {
	if e.table.Rows == 0 {
		return FrameGram(ctx, pool, e.Sample, e.Columns.Modes, f)
	}
	gram := b.x.Zeros(e.table.Cols, e.table.Cols)
	places := indices.Where(e.table.Rows, func(c int) bool { return e.Sample.Present(f, c) })
	for chunk := range slices.Chunk(places, blockRows) {
		z := b.z.Mat(len(chunk), e.table.Cols)
		for n, c := range chunk {
			floats.ScaleTo(z.Row(n), math.Sqrt(e.Sample.Weight(f, c)), e.table.Row(c))
		}
		kernel.Gram(gram, 1, z.T())
	}
	return lsq.AsBand(gram), nil
}

// addFrames adds the sample's frames to the record. Frames with the same pattern of gaps share one design.
func (e *recordBuilder) addFrames(ctx context.Context) error {
	s, groups := e.Sample, e.Sample.gapPatterns()

	// Project all the frames at once, with Level times the lowest mode taken from U. Rest starts as their whole VᵀV.
	levels := kernel.New(e.Columns.Len(), len(s.T))
	floats.AddConst(e.Level, levels.Row(0))
	space := newTransform(s, e.Columns.Modes, e.Pool)
	all, err := space.analyse(ctx, 0, len(s.T), centre{amplitudes: levels}, withoutGram)
	if err != nil {
		return err
	}
	e.Rest.Add(all.values)

	// With several groups, the groups run in parallel, and the work within each is serial.
	within := e.Pool
	if len(groups) > 1 {
		within = parallel.Serial
	}
	const (
		manyGroups   = 4       // with more groups, it pays to evaluate the modes once for all their Gram matrices
		tableNumbers = 1 << 23 // the most elements in that table: 64 MiB
	)
	sites, dense := space.(denseTransform)
	if dense && len(groups) > manyGroups && s.Places() <= tableNumbers/e.Columns.Len() {
		e.table = sites.evaluate(new(evaluator), 0, s.Places()).T().Clone()
	}
	type result struct {
		rowScratch
		frames []kalman.Frame
		rest   kernel.Mat
	}
	return parallel.Run(ctx, e.Pool, len(groups), func(r *result, i int) (err error) {
		r.rest = kernel.New(len(s.Values), len(s.Values))
		places := indices.Where(s.Places(), func(c int) bool { return s.Present(groups[i][0], c) })
		if e.keepsRaw(len(places)) {
			r.frames, err = e.rawFrames(&r.rowScratch, groups[i], places, r.rest)
		} else {
			r.frames, err = e.combineFrames(ctx, &r.rowScratch, within, groups[i], all, r.rest)
		}
		return err
	}, func(r *result, _ int) {
		e.Frames = append(e.Frames, r.frames...)
		e.Rest.Add(r.rest)
	})
}

// rawFrames returns the frames of a group, which all have readings at the listed places, without collapsing them. It
// subtracts their cross products from rest, with Level times the lowest mode taken from U.
func (e *recordBuilder) rawFrames(
	b *rowScratch, group, places []int, rest kernel.Mat,
) (frames []kalman.Frame, err error) {
	s := e.Sample
	readings := make([]int, len(places))
	for n, c := range places {
		readings[n] = group[0]*s.Places() + c
	}
	design, _, err := e.rawDesign(b, readings)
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
		frames = append(frames, kalman.Frame{Time: s.T[f], Design: design, Values: values})
		centred := values.Clone()
		for n := range places {
			centred.Row(values.Rows - 1)[n] -= e.Level * design.Data[n*e.Columns.Len()]
		}
		kernel.Gram(rest, -1, centred)
	}
	return frames, nil
}

// combineFrames returns the frames of a group, which all have readings at the same places, collapsed to one reading for
// each mode. all is the projection of every frame of the sample. It subtracts the collapsed cross products from rest.
func (e *recordBuilder) combineFrames(
	ctx context.Context, b *rowScratch, pool parallel.Pool, group []int, all *Projection, rest kernel.Mat,
) (frames []kalman.Frame, err error) {
	gram, err := e.gram(ctx, b, pool, group[0])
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
		frames = append(frames, kalman.Frame{Time: e.Sample.T[f], Design: c.design, Values: values})
	}
	return frames, nil
}
