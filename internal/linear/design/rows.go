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
	blockRows = 128  // rows of Z that are filled at once: few enough for a block to stay in cache
	taskRows  = 8192 // rows in one parallel task: enough to outweigh the cost of merging its result
)

// A rowIterator produces the rows of the design matrix, for any layout, a block at a time. A block is stored
// transposed: it is terms×readings.
type rowIterator struct {
	*LeastSquares
	modes *modal.Modes // one function for each column; nil if the modes have Evolve set
	list  []int        // the readings to visit; nil means all
	count int          // the length of list, or the size of a value matrix if list is nil

	// values is how many of the sample's values lead each row: all or none. With none, and no list, the iterator visits
	// every place in the domain, read or not.
	values int

	centre   []float64   // coefficients of a fit to subtract from U, or nil
	means    *SiteMeans  // the site means to subtract from every term, or nil
	errors   *SiteErrors // the filter that whitens every term, or nil; each task is then a group of sites
	weighted bool        // each row is multiplied by the root of its weight

	// extinctionTime is the elapsed time after which kernel.Decay makes the fastest mode zero. Blocks that start later
	// leave out the modes that are zero. It is +Inf if none may be left out, as when the rates do not ascend.
	extinctionTime float64
}

// rowScratch is one worker's scratch space, and its partial results.
type rowScratch struct {
	modal.Filler
	x, z, t, scale kernel.Buffer // a block's places, terms, elapsed times and roots of weights
	readings       []int         // the readings of the current task
	sum            kernel.Mat    // the task's sum, for gram or Moments
	factor         *lsq.Factor   // the task's factor, for QR
	whitener       *whitener     // the filters of the task's sites, if the iterator has errors
}

// columnRows returns an iterator over the unweighted rows of Z alone, at the listed readings, or at all of them for
// nil.
func (p *LeastSquares) columnRows(list []int) *rowIterator {
	r := &rowIterator{LeastSquares: p, list: list, count: len(list), extinctionTime: math.Inf(1)}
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
		r.extinctionTime = kernel.Extinct / rates[len(rates)-1]
	}
	return r
}

// weightedRows returns an iterator over the rows of Z at the listed readings, each times the root of its weight.
func (p *LeastSquares) weightedRows(list []int) *rowIterator {
	r := p.columnRows(list)
	r.weighted = p.Sample.weighted()
	return r
}

// leastSquaresRows returns an iterator over the rows of the least-squares problem: all the terms of each reading that
// is present, with the centre taken from U. The rows are whitened if the sample has Errors. Otherwise they are
// weighted, after the means of their sites are subtracted if it has Offsets.
func (p *LeastSquares) leastSquaresRows(ctx context.Context, centre []float64) (r *rowIterator, err error) {
	switch s := p.Sample; {
	case s.Errors != nil:
		r = p.rawRows()
		r.errors = s.Errors
	case s.Offsets != nil:
		r = p.rawRows()
		r.means, err = p.SiteMeans(ctx)
	default:
		r = p.columnRows(nil)
		r.values = len(s.Values)
	}
	r.centre = centre
	r.weighted = p.Sample.weighted() && r.errors == nil
	return r, err
}

// tasks returns the number of parallel tasks that the rows are divided into.
func (r *rowIterator) tasks() int {
	if r.errors != nil {
		return len(r.errors.groups())
	}
	return parallel.Blocks(r.count, taskRows)
}

// cell is Cell, for a caller that has already counted the places.
func (s *Sample) cell(reading, places int) (row, col int) {
	if s.Scattered {
		return 0, reading
	}
	return reading / places, reading % places
}

// forEachBlock calls visit for each block of a task. Column i of z holds the terms of readings[i]. Trailing columns of
// Z that have decayed to zero may be left out, so z may have fewer rows than there are terms. Task 0 also visits the
// constraint rows of any Offsets, with nil readings.
func (r *rowIterator) forEachBlock(
	ctx context.Context, b *rowScratch, task int, visit func(z kernel.Mat, readings []int),
) error {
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
		r.visitConstraints(visit)
	}
	return nil
}

// begin prepares a worker's scratch space for a task, and returns the readings of the task in the order to visit them.
func (r *rowIterator) begin(b *rowScratch, task int) []int {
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

// appendReadings appends the readings of a task to dst.
func (r *rowIterator) appendReadings(dst []int, task int) []int {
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

// paysToSort reports whether to put scattered readings in order of time. Readings at one time then share a snapshot of
// modes that have Evolve set, and the late blocks of a long record need only the slow modes.
func (r *rowIterator) paysToSort() bool {
	const (
		leastModes  = 64 // with fewer, the sort costs more than the rows
		leastRecord = 4  // the record's length in extinction times, for about half of the modes to drop out
	)
	if !r.Sample.Scattered {
		return false
	}
	return r.modes == nil || r.modes.Len() >= leastModes && r.elapsed(r.Sample.Last) > leastRecord*r.extinctionTime
}

// fill returns the block of the given readings, terms×readings, before any centring, weighting or whitening.
func (r *rowIterator) fill(b *rowScratch, readings []int) (kernel.Mat, error) {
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

	// Leave out the modes that have decayed to zero by the earliest reading of the block.
	if earliest > r.extinctionTime {
		nonzero, _ := slices.BinarySearch(r.modes.Rates, kernel.Extinct/earliest)
		z = z.RowRange(0, r.values+nonzero)
	}
	return z, r.fillModes(b, z.RowRange(r.values, z.Rows), x, t)
}

// fillModes sets z[j, i] to column j of the design at row i of x, after the elapsed time t[i].
func (r *rowIterator) fillModes(b *rowScratch, z, x kernel.Mat, t []float64) error {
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

// subtractCentre replaces U in a block by its residual U − Zα − Fβ, where the centre is α then β, and F the covariates.
func (r *rowIterator) subtractCentre(z kernel.Mat) {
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

// weigh multiplies the terms of each reading in a block by the root of its weight, if the iterator is weighted.
func (r *rowIterator) weigh(b *rowScratch, z kernel.Mat, readings []int) {
	if !r.weighted {
		return
	}
	scale := b.scale.Mat(1, len(readings)).Data
	places := r.Sample.Places()
	for n, i := range readings {
		scale[n] = math.Sqrt(r.Sample.Weight(r.Sample.cell(i, places)))
	}
	z.ScaleColumns(scale)
}
