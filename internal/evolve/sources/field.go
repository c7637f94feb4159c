package sources

import (
	"cmp"
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Trajectory gives amplitudes at any τ, in the first row of a matrix.
type Trajectory interface {
	At(ctx context.Context, tau float64) (kernel.Mat, error)
}

// Field is a function of space and time, as amplitudes of modes.
type Field struct {
	Modes      *modal.Modes
	Trajectory Trajectory // may be nil

	records []*expint.Record
	terms   []Term

	// A known start, and if its modes keep their shapes, their amplitudes and their factors at any τ.
	start  Start
	fading []float64
	fade   func(factors []float64, tau float64)
}

// Covers returns an error if a series ends before time t.
func (f *Field) Covers(t float64) error {
	for _, term := range f.terms {
		if n := len(term.T); n > 0 && t > term.T[n-1] {
			return fault.New(fault.ErrNoData,
				"%s ends at time %g, and does not span the time %g; extend it to predict there", term.Name, term.T[n-1], t)
		}
	}
	return nil
}

// Amplitudes returns the amplitudes at each τ, one time to a row.
func (f *Field) Amplitudes(ctx context.Context, tau []float64) (kernel.Mat, error) {
	a := kernel.New(len(tau), f.Modes.Len())
	factors := make([]float64, len(f.fading))
	var cursors []*expint.Cursor
	for _, r := range f.records {
		cursors = append(cursors, r.Cursor())
	}
	for i, t := range tau {
		if i > 0 && t == tau[i-1] {
			copy(a.Row(i), a.Row(i-1))
			continue
		}
		if f.Trajectory != nil {
			state, err := f.Trajectory.At(ctx, t)
			if err != nil {
				return a, err
			}
			copy(a.Row(i), state.Row(0))
		}
		for _, c := range cursors {
			c.AddTo(a.Row(i), t)
		}
		if f.fading != nil {
			f.fade(factors, t)
			kernel.AddMul(a.Row(i), f.fading, factors)
		}
	}
	if !fault.Finite(kernel.Dot(a.Data, a.Data)) {
		return a, fault.New(fault.ErrConvergence,
			"the solution blows up; check the size of the sources, and the operator's growth")
	}
	return a, ctx.Err()
}

// At returns the field at one point.
func (f *Field) At(x []float64, tau float64) (float64, error) {
	if tau == 0 && f.start != nil && f.Modes.Primary(x) {
		return f.startAt(x)
	}
	a, err := f.Amplitudes(context.Background(), []float64{tau})
	if err != nil {
		return 0, err
	}
	return kernel.Dot(a.Data, f.Modes.At(x, f.Modes.Len())), nil
}

// On returns the field at the readings of a sample whose times are τ, in the shape
// of its values. It is zero outside the domain.
func (f *Field) On(ctx context.Context, pool parallel.Pool, s *design.Sample) (kernel.Mat, error) {
	values, err := EachOn(ctx, pool, []*Field{f}, s)
	if err != nil {
		return kernel.Mat{}, err
	}
	return values[0], nil
}

// EachOn is On for each of some fields, which have the same Modes.
func EachOn(ctx context.Context, pool parallel.Pool, fields []*Field, s *design.Sample) (values []kernel.Mat, err error) {
	if s.Averages != nil {
		const together = 16 // fields, whose values at the nodes are held at once
		for part := range slices.Chunk(fields, together) {
			atNodes, err := EachOn(ctx, pool, part, s.Averages.Nodes)
			if err != nil {
				return nil, err
			}
			for _, field := range atNodes {
				values = append(values, s.Averages.Of(field.Data))
			}
		}
		return values, nil
	}
	for range fields {
		values = append(values, kernel.New(s.Shape()))
	}
	switch {
	case len(fields) == 0:
	case s.Scattered:
		err = onPoints(ctx, pool, fields, values, s)
	case len(fields) == 1:
		err = fields[0].onFrames(ctx, pool, values[0], s)
	default:
		err = parallel.Each(ctx, pool.Quiet(), len(fields), func(j int) error {
			return fields[j].onFrames(ctx, parallel.Serial, values[j], s)
		})
	}
	for j := 0; j < len(fields) && err == nil; j++ {
		if fields[j].start != nil {
			err = fields[j].putStart(values[j], s)
		}
	}
	return values, err
}

// startAt returns the known start itself, since its modes would ring at a jump.
func (f *Field) startAt(x []float64) (float64, error) {
	u := f.start(x)
	if !fault.Finite(u) {
		return 0, fault.New(fault.ErrNotFinite, "Equation.Initial is %g at %v", u, x)
	}
	return u, nil
}

// putStart sets the readings at the origin to the known start.
func (f *Field) putStart(dst kernel.Mat, s *design.Sample) error {
	x := make([]float64, s.Dim())
	for r := range dst.Rows {
		for c := range dst.Cols {
			if s.Time(r, c) != 0 || !s.Inside(c) {
				continue
			}
			if s.Place(x, c); !f.Modes.Primary(x) {
				continue
			}
			u, err := f.startAt(x)
			if err != nil {
				return err
			}
			dst.Set(r, c, u)
		}
	}
	return nil
}

func (f *Field) onFrames(ctx context.Context, pool parallel.Pool, dst kernel.Mat, s *design.Sample) error {
	const (
		taskAmplitudes = 1 << 20 // 8 MiB
		taskFrames     = 4096    // so that a long record gives every worker some
	)
	step := min(max(taskAmplitudes/f.Modes.Len(), 1), taskFrames)
	tasks := parallel.Blocks(len(s.T), step)
	within := parallel.Serial // a single task shares out its places instead
	if tasks == 1 {
		within = pool.Quiet()
	}
	return parallel.Each(ctx, pool, tasks, func(task int) error {
		lo, hi := task*step, min((task+1)*step, len(s.T))
		a, err := f.Amplitudes(ctx, s.T[lo:hi])
		if err != nil {
			return err
		}
		return design.Synthesize(ctx, within, s, f.Modes, dst.RowRange(lo, hi), a.T())
	})
}

// onPoints takes the readings in order of time, in which a record is read fastest.
func onPoints(ctx context.Context, pool parallel.Pool, fields []*Field, dst []kernel.Mat, s *design.Sample) error {
	const step = 128 // readings to a task, whose modes stay in cache
	order := indices.Where(len(s.T), s.Inside)
	slices.SortFunc(order, func(i, j int) int { return cmp.Compare(s.T[i], s.T[j]) })
	modesAt := modesOfPlaces(fields[0].Modes, s, order)
	return parallel.Each(ctx, pool, parallel.Blocks(len(order), step), func(task int) error {
		rows := order[task*step : min((task+1)*step, len(order))]
		times, psi := slices.Compact(indices.Gather(s.T, rows)), modesAt(rows)
		for j, f := range fields {
			a, err := f.Amplitudes(ctx, times)
			if err != nil {
				return err
			}
			at := 0
			for n, i := range rows {
				if s.T[i] != times[at] {
					at++
				}
				dst[j].Data[i] = kernel.Dot(a.Row(at), psi.Row(n))
			}
		}
		return nil
	})
}

// modesOfPlaces returns a function that evaluates the modes at some of the listed readings, one to a row. If those
// repeat a few places along a line, as the nodes of a mean over a body do, it evaluates each place just once.
func modesOfPlaces(modes *modal.Modes, s *design.Sample, readings []int) func(rows []int) kernel.Mat {
	const mostPlaces = 1024
	places := func(rows []int) kernel.Mat {
		x := kernel.New(len(rows), s.Dim())
		for n, i := range rows {
			s.Place(x.Row(n), i)
		}
		return x
	}
	anew := func(rows []int) kernel.Mat { return modes.Values(places(rows)).T().Clone() }
	if s.Dim() != 1 {
		return anew
	}
	distinct := slices.Compact(slices.Sorted(slices.Values(places(readings).Data)))
	if len(distinct) > min(mostPlaces, len(readings)/2) || len(distinct) == 0 {
		return anew
	}
	table := modes.Values(kernel.Wrap(distinct, len(distinct), 1)).T().Clone()
	return func(rows []int) kernel.Mat {
		found := make([]int, len(rows))
		for n, x := range places(rows).Data {
			found[n], _ = slices.BinarySearch(distinct, x)
		}
		return table.Gather(found)
	}
}
