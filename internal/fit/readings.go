package fit

import (
	"context"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Effort is how much work a fit spends on its last digits.
type Effort struct {
	// Accuracy and Rank are the operations that QR may take on frames, for each
	// choose.Need. It takes nK² of them, whatever the structure of the frames.
	Accuracy, Rank float64

	// Refinement is that of the responses to sources.
	evolve.Refinement

	// Wary takes QR for lopsided modes even where the Gram matrix shows no need of it. A
	// prior can bring out digits that a sum of squares does not.
	Wary bool
}

var (
	// Full suits a result: seconds for more digits, and minutes for more modes.
	Full = Effort{Accuracy: 1e10, Rank: 4e11, Wary: true}

	// Trial suits one of the hundreds of fits in a search: a tenth of a second.
	Trial = Effort{Accuracy: 3e8, Rank: 3e8}

	// Glance suits the scan before a search, which only ranks its candidates.
	Glance = Effort{Accuracy: 3e8, Rank: 3e8, Refinement: evolve.Refinement{Rungs: 1}}
)

// Readings is the choose.Source of a sample that is linear in the modes.
type Readings struct {
	Evolution *evolve.Evolution

	pool    parallel.Pool
	effort  Effort
	ceiling int
	begin   float64
	work    *workspace

	squaredNorms func() []float64 // of the covariates, if the equation has sources

	fromFirst bool   // see FromFirstReading
	table     *table // see Reused; may be nil
}

// Around returns the problem of a small change in the coefficients of a model.
// The sample holds its residuals, by its clock.
func Around(m *fitted.Model, residuals *design.Sample) *Readings {
	operator := m.Evolution.Linearized(m.Span.Basis, m.Coefficients())
	work := &workspace{operator: operator, static: m.Span.Static, data: residuals}
	return &Readings{Evolution: m.Evolution, pool: m.Pool, effort: Full, begin: m.Evolution.Origin, work: work}
}

// Data returns the sample.
func (r *Readings) Data() *design.Sample { return r.work.data }

// of returns the problem of another located sample, in the same modes.
func (r *Readings) of(data *design.Sample) *Readings {
	other := *r
	work := *r.work
	work.data, work.projection = data, nil
	other.work = &work
	return &other
}

// FromFirstReading returns the problem whose coefficients are amplitudes at the first reading, if its modes simply
// decay. A prior on those says nothing of the operator, where one on the initial state would take a smooth first
// frame for fast diffusion.
func (r *Readings) FromFirstReading() *Readings {
	from := *r
	from.fromFirst = true
	return &from
}

// Reused returns the problem that is to be fitted under many different errors. It keeps its columns if they are dear.
func (r *Readings) Reused() *Readings {
	reused := *r
	reused.table = new(table)
	return &reused
}

// Projected reports whether a fit needs no pass over the readings.
func (r *Readings) Projected() bool {
	return r.work.projection != nil && r.work.projection.Projection != nil
}

// Record implements choose.Source.
func (r *Readings) Record() choose.Record {
	data, e := r.Data(), r.Evolution
	priorRows, _ := data.PriorRows()
	return choose.Record{
		Rows:       data.Rows,
		N:          data.Independent() + float64(priorRows),
		PriorRows:  priorRows,
		Ceiling:    r.ceiling,
		Dim:        data.Dim(),
		Covariates: data.Names,
		Envelope:   data.Envelope,
		Lag:        e.Scale * (data.First - e.Start()),
		Duration:   e.Scale * (data.Last - e.Start()),
		Origin:     e.Origin,
		Begin:      r.begin,
		Workers:    r.pool.Workers,
	}
}

// Modes implements choose.Source.
func (r *Readings) Modes(ctx context.Context, k int) (choose.Supply, error) {
	spectrum, err := r.work.modes(ctx, k)
	if err != nil {
		return choose.Supply{}, err
	}
	return choose.Supply{Spectrum: spectrum, Count: spectrum.Available(k), Limit: "the operator resolves no more"}, nil
}

// Design returns the design problem of a span.
func (r *Readings) Design(span *modal.Span) *design.Problem {
	origin := r.Evolution.Start()
	if r.fromFirst && span.Columns.Evolve == nil && span.Columns.Relax == nil {
		origin = r.Data().First
	}
	return &design.Problem{
		Sample:  r.Data(),
		Columns: span.Columns,
		Pool:    r.pool,
		Origin:  origin,
		Scale:   r.Evolution.Scale,
	}
}

// A table is the columns of the last span that was fitted, as design.Problem.Tabulate gives them.
type table struct {
	mu     sync.Mutex
	span   *modal.Span
	values kernel.Mat
}

// tabulated is Design, with any table.
func (r *Readings) tabulated(ctx context.Context, span *modal.Span) (_ *design.Problem, err error) {
	p, t := r.Design(span), r.table
	if t == nil {
		return p, nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.span == nil || t.span.Spectrum != span.Spectrum || !slices.Equal(t.span.Picked, span.Picked) {
		t.span = nil
		if t.values, err = p.Tabulate(ctx); err != nil {
			return nil, err
		}
	}
	t.span, p.Table = span, t.values
	return p, nil
}

// Factor implements choose.Source.
func (r *Readings) Factor(ctx context.Context, span *modal.Span) (_ *lsq.Factor, err error) {
	if r.effort.Wary && span.Len() > 1 && r.work.lopsided != nil && r.work.lopsided() {
		if factor, err := r.Refine(ctx, span, choose.Rank); factor != nil || err != nil {
			return factor, err
		}
	}
	p, err := r.tabulated(ctx, span)
	if err != nil {
		return nil, err
	}
	if p.Projection, err = r.work.projectionFor(ctx, r.pool, span); err != nil {
		return nil, err
	}
	factor, err := p.Factor(ctx)
	if err != nil {
		return nil, err
	}
	keepUnseen(span, factor)
	if factor.Underflows() {
		return nil, fault.New(fault.ErrNotFinite, "the squares of the readings underflow; rescale them")
	}
	return factor, nil
}

// Refine implements choose.Source, by QR. For scattered readings that costs only a
// few times what their Gram matrix did, and is always worth it.
func (r *Readings) Refine(ctx context.Context, span *modal.Span, need choose.Need) (*lsq.Factor, error) {
	const rowOverhead = 400 // operations to fill a row, however short
	budget := r.effort.Accuracy
	if need == choose.Rank {
		budget = r.effort.Rank
	}
	columns := float64(span.Columns.Width())
	cost := float64(r.Data().Rows) * max(columns*columns, rowOverhead)
	if cost > budget && !r.Data().Scattered {
		return nil, nil
	}
	p, err := r.tabulated(ctx, span)
	if err != nil {
		return nil, err
	}
	factor, err := p.QR(ctx)
	if err == nil {
		keepUnseen(span, factor)
	}
	return factor, err
}

// keepUnseen lets a fit go on past the modes of a separate piece of the domain, or of a field, on which no
// reading depends. Each gets a trace of information, and so a coefficient of zero with a huge error.
func keepUnseen(span *modal.Span, f *lsq.Factor) {
	const trace = 1e-6
	if !span.Basis.MayBeInPieces() {
		return
	}
	largest := 0.0
	for j := range f.L.N {
		largest = max(largest, *f.L.Diag(j))
	}
	for j := range f.L.N {
		if *f.L.Diag(j) == 0 && f.Norm2(j) == 0 {
			*f.L.Diag(j) = trace * largest
		}
	}
}

// Cheap implements choose.Source.
func (r *Readings) Cheap(ctx context.Context, k int) (bool, error) {
	supply, err := r.Modes(ctx, k)
	if err != nil {
		return false, err
	}
	return r.Design(supply.Head(supply.Count)).Diagonal(), nil
}

// Residuals returns the readings less a sketch, as least squares sees them. They are zero where a reading is missing.
func (r *Readings) Residuals(ctx context.Context, sketch choose.Sketch) ([]float64, error) {
	misses, err := r.misses(ctx, sketch.Span, sketch.Coef)
	if err != nil {
		return nil, err
	}
	return r.Data().Weighed(misses), nil
}

// misses returns the readings, less the columns of a span and the covariates times their coefficients.
func (r *Readings) misses(ctx context.Context, span *modal.Span, coef []float64) (kernel.Mat, error) {
	data, columns := r.Data(), span.Columns.Width()
	misses := kernel.New(data.Shape())
	p, err := r.tabulated(ctx, span)
	if err != nil {
		return misses, err
	}
	if err := p.Predict(ctx, misses, coef[:columns]); err != nil {
		return misses, err
	}
	for row := range misses.Rows {
		floats.SubTo(misses.Row(row), data.U().Row(row), misses.Row(row))
		for j, covariate := range data.Covariates() {
			kernel.Axpy(misses.Row(row), -coef[columns+j], covariate.Row(row))
		}
	}
	return misses, nil
}
