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
	// Accuracy and Rank are the budgets of floating-point operations for a QR factorization of frames, one for each
	// choose.Need. QR takes nK² operations for n readings and K columns, whatever the structure of the frames.
	Accuracy, Rank float64

	// Refinement says how accurately the responses to sources are computed.
	evolve.Refinement

	// QRIfIllScaled takes QR for ill-scaled modes, even where the Gram matrix shows no need of it. A fit with a prior can
	// depend on digits that a plain sum of squares does not.
	QRIfIllScaled bool
}

var (
	// Full suits a final result. QR may take seconds for more digits, and minutes for more modes.
	Full = Effort{Accuracy: 1e10, Rank: 4e11, QRIfIllScaled: true}

	// Trial suits one of the hundreds of fits in a search. QR may take a tenth of a second.
	Trial = Effort{Accuracy: 3e8, Rank: 3e8}

	// Coarse suits the scan before a search, which only ranks its candidates. The responses are not refined.
	Coarse = Effort{Accuracy: 3e8, Rank: 3e8, Refinement: evolve.Refinement{MaxLevels: 1}}
)

// Readings is a linear least-squares problem in the modes of an operator. It implements choose.Source.
type Readings struct {
	Evolution *evolve.Evolution

	pool    parallel.Pool
	effort  Effort
	ceiling int     // Settings.Ceiling
	begin   float64 // the caller's time of the first reading
	work    *workspace

	squaredNorms func() []float64 // the weighted sum of squares of each covariate; nil without sources

	fromFirst   bool         // see FromFirstReading
	columnCache *columnCache // see WithColumnCache; may be nil
}

// Around returns the linear problem for a small change in the coefficients of a model. The sample holds the model's
// residuals, as Residuals returns them.
func Around(m *fitted.Model, residuals *design.Sample) *Readings {
	operator := m.Evolution.Linearized(m.Span.Basis, m.Coefficients())
	work := &workspace{operator: operator, static: m.Span.Static, data: residuals}
	return &Readings{Evolution: m.Evolution, pool: m.Pool, effort: Full, begin: m.Evolution.Origin, work: work}
}

// Data returns the sample.
func (r *Readings) Data() *design.Sample { return r.work.data }

// withData returns the problem of another located sample, in the same modes.
func (r *Readings) withData(data *design.Sample) *Readings {
	other := *r
	work := *r.work
	work.data, work.projection = data, nil
	other.work = &work
	return &other
}

// FromFirstReading returns the problem whose coefficients are the amplitudes at the first reading, and not at the
// origin, provided that the modes simply decay. A prior on those amplitudes says nothing about the operator, whereas a
// prior on the initial state would take a smooth first frame as evidence of fast diffusion.
func (r *Readings) FromFirstReading() *Readings {
	from := *r
	from.fromFirst = true
	return &from
}

// WithColumnCache returns the problem that caches its design matrix, if that is costly to compute and small. It suits a
// problem that will be fitted under many different errors of the sites.
func (r *Readings) WithColumnCache() *Readings {
	reused := *r
	reused.columnCache = new(columnCache)
	return &reused
}

// Projected reports whether the frames are already projected on the modes, so that a fit need not read them.
func (r *Readings) Projected() bool {
	return r.work.projection != nil && r.work.projection.Projection != nil
}

// Record implements choose.Source.
func (r *Readings) Record() choose.Record {
	data, e := r.Data(), r.Evolution
	priorRows, _ := data.PriorRows()
	return choose.Record{
		Rows:       data.Rows,
		N:          data.DegreesOfFreedom() + float64(priorRows),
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

// Design returns the least-squares problem in the columns of a span, for package design to compute.
func (r *Readings) Design(span *modal.Span) *design.LeastSquares {
	origin := r.Evolution.Start()
	if r.fromFirst && span.Columns.Evolve == nil && span.Columns.Relax == nil {
		origin = r.Data().First
	}
	return &design.LeastSquares{
		Sample:  r.Data(),
		Columns: span.Columns,
		Pool:    r.pool,
		Origin:  origin,
		Scale:   r.Evolution.Scale,
	}
}

// A columnCache holds the design matrix of the last span that was fitted, as design.LeastSquares.Tabulate gives it.
type columnCache struct {
	mu     sync.Mutex
	span   *modal.Span
	values kernel.Mat // columns × readings; empty if the matrix is not worth keeping
}

// cachedDesign is Design with the design matrix attached, if r has a column cache. It refills the cache for a new span.
func (r *Readings) cachedDesign(ctx context.Context, span *modal.Span) (_ *design.LeastSquares, err error) {
	p, t := r.Design(span), r.columnCache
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

// Factor implements choose.Source. It takes the Cholesky factor of the Gram matrix, unless the modes are ill scaled and
// the effort allows QR.
func (r *Readings) Factor(ctx context.Context, span *modal.Span) (_ *lsq.Factor, err error) {
	if r.effort.QRIfIllScaled && span.Len() > 1 && r.work.illScaled != nil && r.work.illScaled() {
		if factor, err := r.Refine(ctx, span, choose.Rank); factor != nil || err != nil {
			return factor, err
		}
	}
	p, err := r.cachedDesign(ctx, span)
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
	regularizeUnobserved(span, factor)
	if factor.Underflows() {
		return nil, fault.New(fault.ErrNotFinite, "the squares of the readings underflow; rescale them")
	}
	return factor, nil
}

// Refine implements choose.Source, by QR. For frames it returns nil if QR would exceed the effort's budget. For
// scattered readings QR costs only a few times what the Gram matrix did, and is always worth it.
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
	p, err := r.cachedDesign(ctx, span)
	if err != nil {
		return nil, err
	}
	factor, err := p.QR(ctx)
	if err == nil {
		regularizeUnobserved(span, factor)
	}
	return factor, err
}

// regularizeUnobserved gives a tiny pivot to each column of the factor that is exactly zero. Such a column is a mode of
// a separate piece of the domain, or of a field, on which no reading depends. Its coefficient becomes zero with a huge
// standard error, and the fit can go on to the modes after it.
func regularizeUnobserved(span *modal.Span, f *lsq.Factor) {
	const tinyPivot = 1e-6 // relative to the largest pivot
	if !span.Basis.MayBeDisconnected() {
		return
	}
	largest := 0.0
	for j := range f.L.N {
		largest = max(largest, *f.L.Diag(j))
	}
	for j := range f.L.N {
		if *f.L.Diag(j) == 0 && f.Norm2(j) == 0 {
			*f.L.Diag(j) = tinyPivot * largest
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

// Residuals returns the weighted and whitened residuals of a fit, one for each element of U. They are zero where a
// reading is missing.
func (r *Readings) Residuals(ctx context.Context, sketch choose.PointEstimate) ([]float64, error) {
	rawResiduals, err := r.rawResiduals(ctx, sketch.Span, sketch.Coef)
	if err != nil {
		return nil, err
	}
	return r.Data().Whitened(rawResiduals), nil
}

// rawResiduals returns U − Zα − Fβ without any weights, in the shape of U. Z is the columns of a span, F is the
// covariates, and coef is α followed by β.
func (r *Readings) rawResiduals(ctx context.Context, span *modal.Span, coef []float64) (kernel.Mat, error) {
	data, columns := r.Data(), span.Columns.Width()
	rawResiduals := kernel.New(data.Shape())
	p, err := r.cachedDesign(ctx, span)
	if err != nil {
		return rawResiduals, err
	}
	if err := p.Predict(ctx, rawResiduals, coef[:columns]); err != nil {
		return rawResiduals, err
	}
	for row := range rawResiduals.Rows {
		floats.SubTo(rawResiduals.Row(row), data.U().Row(row), rawResiduals.Row(row))
		for j, covariate := range data.Covariates() {
			kernel.Axpy(rawResiduals.Row(row), -coef[columns+j], covariate.Row(row))
		}
	}
	return rawResiduals, nil
}
