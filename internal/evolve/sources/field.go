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

// A Trajectory gives the amplitudes of the modes at any τ, in the first row of a matrix.
type Trajectory interface {
	At(ctx context.Context, tau float64) (kernel.Mat, error)
}

// Field is a function of place and of τ, u = Σⱼ aⱼ(τ)·ψⱼ(x). Its amplitudes are the sum of three parts, any of which
// may be absent: a Trajectory, some records, and a known start that decays.
type Field struct {
	Modes      *modal.Modes // the ψⱼ
	Trajectory Trajectory   // may be nil

	records []*expint.Record // the exact responses to series
	terms   []Term           // the terms that drive the field, whose series bound the times that it covers

	// start is the known initial state, or nil.
	start Start

	// If the modes are not coupled, the start contributes startAmplitudes[j]·factors[j] to aⱼ(τ), where decay sets the
	// factors. Otherwise both fields are nil, and the Trajectory includes the start.
	startAmplitudes []float64
	decay           func(factors []float64, tau float64)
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
	factors := make([]float64, len(f.startAmplitudes))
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
		if f.startAmplitudes != nil {
			f.decay(factors, t)
			kernel.AddMul(a.Row(i), f.startAmplitudes, factors)
		}
	}
	if !fault.Finite(kernel.Dot(a.Data, a.Data)) {
		return a, fault.New(fault.ErrConvergence,
			"the solution blows up; check the size of the sources, and the operator's growth")
	}
	return a, ctx.Err()
}

// At returns the field at the point x and the clock time τ.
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

// EachOn returns the result of On for each of the fields, which must all have the same Modes.
func EachOn(
	ctx context.Context, pool parallel.Pool, fields []*Field, s *design.Sample,
) (values []kernel.Mat, err error) {
	if s.Averages != nil { // each reading is a weighted sum of the field at some nodes
		const together = 16 // the most fields whose values at the nodes are held in memory at once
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

// startAt evaluates the known start at x directly, since its expansion in the modes would ring at a jump.
func (f *Field) startAt(x []float64) (float64, error) {
	u := f.start(x)
	if !fault.Finite(u) {
		return 0, fault.New(fault.ErrNotFinite, "Equation.Initial is %g at %v", u, x)
	}
	return u, nil
}

// putStart overwrites the elements of dst at τ = 0 with the known start. It leaves derived fields, such as a flux.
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

// onFrames adds to dst, frames×places, the field on a sample whose frames all have the same places.
func (f *Field) onFrames(ctx context.Context, pool parallel.Pool, dst kernel.Mat, s *design.Sample) error {
	const (
		taskAmplitudes = 1 << 20 // the most amplitudes that one task holds: 8 MiB
		taskFrames     = 4096    // the most frames in one task, so that a long record gives every worker a task
	)
	step := min(max(taskAmplitudes/f.Modes.Len(), 1), taskFrames)
	tasks := parallel.Blocks(len(s.T), step)
	within := parallel.Serial // the pool within a task; a lone task divides its places among the workers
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

// onPoints sets dst[j] to field j at the scattered readings of a sample. It takes the readings in order of time, in
// which an expint.Record is read fastest.
func onPoints(ctx context.Context, pool parallel.Pool, fields []*Field, dst []kernel.Mat, s *design.Sample) error {
	const step = 128 // readings in one task; few enough that the values of their modes stay in cache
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

// modesOfPlaces returns a function that evaluates the modes at any subset of the listed readings, as a matrix of
// readings×modes. If the readings repeat a few places along a line, as the nodes of a mean over a body do, each place
// is evaluated only once.
func modesOfPlaces(modes *modal.Modes, s *design.Sample, readings []int) func(rows []int) kernel.Mat {
	const mostPlaces = 1024 // the most distinct places to tabulate
	places := func(rows []int) kernel.Mat {
		x := kernel.New(len(rows), s.Dim())
		for n, i := range rows {
			s.Place(x.Row(n), i)
		}
		return x
	}
	evaluate := func(rows []int) kernel.Mat { return modes.Values(places(rows)).T().Clone() }
	if s.Dim() != 1 {
		return evaluate
	}
	distinct := slices.Compact(slices.Sorted(slices.Values(places(readings).Data)))
	if len(distinct) > min(mostPlaces, len(readings)/2) || len(distinct) == 0 {
		return evaluate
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
