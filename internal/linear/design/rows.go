package design

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

const (
	blockRows = 128  // rows filled at once, so that a block stays in cache
	taskRows  = 8192 // rows between two merges
)

// rows walks the rows of the design matrix, in any layout, in blocks.
type rows struct {
	*Problem
	modes *modal.Modes // one for each column; nil if they have their own evolution
	list  []int        // the readings to walk; nil means all
	count int          // of those

	// values is how many of the sample's values lead each row. With none, the
	// walk takes every place in the domain, read or not.
	values int
	centre []float64   // a fit to subtract from U, or nil
	means  *SiteMeans  // to subtract from every term, or nil
	errors *SiteErrors // to whiten every term by, or nil; each task is then a group of its sites
	weighs bool        // each row is scaled by the root of its weight

	// extinction is the time by which the fastest mode has decayed to nothing,
	// or +Inf if the rates do not ascend.
	extinction float64
}

// block is one worker's scratch space.
type block struct {
	modal.Filler
	x, z, t, scale kernel.Buffer
	readings       []int
	sum            kernel.Mat
	factor         *lsq.Factor
	whitener       *whitener
}

// bareRows returns the walk over the modes alone, at the listed readings, or at
// all for nil.
func (p *Problem) bareRows(list []int) *rows {
	r := &rows{Problem: p, list: list, count: len(list), extinction: math.Inf(1)}
	if list == nil {
		frames, places := p.Sample.Shape()
		r.count = frames * places
	}
	if p.Columns.Evolve != nil {
		return r
	}
	r.modes = p.Columns.Functions()
	rates := r.modes.Rates
	if len(rates) > 0 && slices.IsSorted(rates) && rates[len(rates)-1] > 0 && r.modes.Relax == nil {
		r.extinction = kernel.Extinct / rates[len(rates)-1]
	}
	return r
}

// gapRows returns the walk over the weighted modes at the listed readings.
func (p *Problem) gapRows(list []int) *rows {
	r := p.bareRows(list)
	r.weighs = p.Sample.weighted()
	return r
}

// fullRows returns the walk over the rows of the least-squares problem.
func (p *Problem) fullRows(ctx context.Context, centre []float64) (r *rows, err error) {
	switch s := p.Sample; {
	case s.Errors != nil:
		r = p.plainRows()
		r.errors = s.Errors
	case s.Offsets != nil:
		r = p.plainRows()
		r.means, err = p.SiteMeans(ctx)
	default:
		r = p.bareRows(nil)
		r.values = len(s.Values)
	}
	r.centre = centre
	r.weighs = p.Sample.weighted() && r.errors == nil
	return r, err
}

func (r *rows) tasks() int {
	if r.errors != nil {
		return len(r.errors.groups())
	}
	return parallel.Blocks(r.count, taskRows)
}

// cell returns the row and the column of a reading in a value matrix.
func (s *Sample) cell(reading, places int) (row, col int) {
	if s.Scattered {
		return 0, reading
	}
	return reading / places, reading % places
}

// walk calls visit for each block of a task. Column i of z belongs to
// readings[i], and holds its values and then its modes, weighted. Modes past
// the last row of z are zero.
func (r *rows) walk(ctx context.Context, b *block, task int, visit func(z kernel.Mat, readings []int)) error {
	for readings := range slices.Chunk(r.begin(b, task), blockRows) {
		if err := ctx.Err(); err != nil {
			return err
		}
		z, err := r.fill(b, readings)
		if err != nil {
			return err
		}
		r.subtractMeans(z, readings)
		r.subtractCentre(z)
		r.weigh(b, z, readings)
		if r.errors != nil {
			b.whitener.whiten(z, readings)
		}
		visit(z, readings)
	}
	if task == 0 {
		r.visitAnchors(visit)
	}
	return nil
}

// begin readies a block for a task, and returns its readings.
func (r *rows) begin(b *block, task int) []int {
	if r.errors != nil {
		group := r.errors.groups()[task]
		b.whitener = r.errors.newWhitener(group, r.values+r.Columns.Width())
		return group.readings
	}
	b.readings = r.appendReadings(b.readings[:0], task)
	if r.paysToSort() {
		t := r.Sample.T
		slices.SortFunc(b.readings, func(i, j int) int { return cmp.Or(cmp.Compare(t[i], t[j]), i-j) })
	}
	return b.readings
}

// appendReadings appends those of a task to dst.
func (r *rows) appendReadings(dst []int, task int) []int {
	lo, hi := task*taskRows, min((task+1)*taskRows, r.count)
	if r.list != nil {
		return append(dst, r.list[lo:hi]...)
	}
	s, places := r.Sample, r.Sample.Places()
	for i := lo; i < hi; i++ {
		row, col := s.cell(i, places)
		if r.values > 0 && s.Present(row, col) || r.values == 0 && s.Inside(col) {
			dst = append(dst, i)
		}
	}
	return dst
}

// paysToSort reports whether to put scattered readings in order of time. Blocks
// then share their snapshots, or in a long record need only the slow modes.
func (r *rows) paysToSort() bool {
	const (
		leastModes  = 64 // with fewer, the sort costs more than the rows
		leastRecord = 4  // extinctions of the fastest mode, so that half of the modes can go
	)
	if !r.Sample.Scattered {
		return false
	}
	return r.modes == nil || r.modes.Len() >= leastModes && r.elapsed(r.Sample.Last) > leastRecord*r.extinction
}

// fill returns the block of some readings.
func (r *rows) fill(b *block, readings []int) (kernel.Mat, error) {
	s, places := r.Sample, r.Sample.Places()
	x := b.x.Mat(len(readings), s.Dim())
	t := b.t.Mat(1, len(readings)).Data
	z := b.z.Padded(r.values+r.Columns.Width(), len(readings))
	earliest := math.Inf(1)
	for n, i := range readings {
		row, col := s.cell(i, places)
		s.Place(x.Row(n), col)
		t[n] = r.elapsed(s.Time(row, col))
		if t[n] < earliest {
			earliest = t[n]
		}
		for v := range r.values {
			z.Set(v, n, s.Values[v].At(row, col))
		}
	}
	if r.Table.Rows > 0 {
		for j := range r.Table.Rows {
			for n, i := range readings {
				z.Set(r.values+j, n, r.Table.At(j, i))
			}
		}
		return z, nil
	}
	if s.Averages != nil {
		return z, r.fillAverages(b, z.RowRange(r.values, z.Rows), readings)
	}
	if earliest > r.extinction {
		alive, _ := slices.BinarySearch(r.modes.Rates, kernel.Extinct/earliest)
		z = z.RowRange(0, r.values+alive)
	}
	return z, r.fillModes(b, z.RowRange(r.values, z.Rows), x, t)
}

func (r *rows) fillModes(b *block, z, x kernel.Mat, t []float64) error {
	if r.modes != nil {
		b.Fill(z, r.modes, x, t)
		return nil
	}
	// Each run of equal times shares a snapshot.
	for lo, hi := 0, 0; lo < len(t); lo = hi {
		for hi < len(t) && t[hi] == t[lo] {
			hi++
		}
		modes, err := r.Columns.Snapshot(max(t[lo], 0)) // a time with no readings may precede the origin
		if err != nil {
			return err
		}
		b.Fill(z.ColRange(lo, hi), modes, x.RowRange(lo, hi), nil)
	}
	return nil
}

func (r *rows) subtractCentre(z kernel.Mat) {
	if r.centre == nil {
		return
	}
	u := z.Row(r.values - 1)
	for j := r.values; j < z.Rows; j++ {
		kernel.Axpy(u, -r.centre[j-r.values], z.Row(j))
	}
	for j, beta := range r.centre[r.Columns.Width():] {
		kernel.Axpy(u, -beta, z.Row(j))
	}
}

func (r *rows) weigh(b *block, z kernel.Mat, readings []int) {
	if !r.weighs {
		return
	}
	scale := b.scale.Mat(1, len(readings)).Data
	places := r.Sample.Places()
	for n, i := range readings {
		scale[n] = math.Sqrt(r.Sample.Weight(r.Sample.cell(i, places)))
	}
	z.ScaleColumns(scale)
}
