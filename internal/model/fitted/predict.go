package fitted

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// checkTime returns an error for a time that is not finite, or is before the origin.
func (m *Model) checkTime(t float64) error {
	if !fault.Finite(t) {
		return fault.New(fault.ErrNotFinite, "the time is %g; give a finite one", t)
	}
	if origin := m.Evolution.Origin; t < origin {
		return fault.New(fault.ErrOrigin, "the time %g is before Origin = %g; fit with an earlier Origin", t, origin)
	}
	return nil
}

// elapsed checks a time to predict at, and returns its τ. It refuses a time at which a growing mode would overflow.
func (m *Model) elapsed(ctx context.Context, t float64) (float64, error) {
	const overflows = 600 // an exponent of e near the largest that a float64 holds, which is 709
	if err := m.checkTime(t); err != nil {
		return 0, err
	}
	e := m.Evolution
	tau, err := e.Elapsed(ctx, t)
	if err != nil {
		return 0, err
	}
	if growth := m.Span.Basis.Growth(e.Scale*tau, overflows); growth > overflows {
		return 0, fault.New(fault.ErrNotFinite,
			"the field has grown by e^%.0f at time %g; predict at an earlier time", growth, t)
	}
	return tau, nil
}

// checkPoint checks the model, and a place and a time to predict at. It returns the time's τ.
func (m *Model) checkPoint(x []float64, t float64) (tau float64, err error) {
	if err := m.Check(); err != nil {
		return 0, err
	}
	if err := m.Span.Basis.CheckPoint(x); err != nil {
		return 0, err
	}
	return m.elapsed(context.Background(), t)
}

// At returns the field at one place and time.
func (m *Model) At(x []float64, t float64) (float64, error) {
	tau, err := m.checkPoint(x, t)
	if err != nil {
		return 0, err
	}
	u, err := m.solution.At(x, tau)
	if err != nil || m.Forced == nil {
		return u, err
	}
	forced, err := m.Forced.At(x, tau)
	return u + forced, err
}

// Gradient returns the derivative of At by each coefficient.
func (m *Model) Gradient(x []float64, t float64) ([]float64, error) {
	tau, err := m.checkPoint(x, t)
	if err != nil {
		return nil, err
	}
	return m.solution.Gradient(x, tau)
}

// ReadingGradient returns the derivative by each coefficient of the prediction of the reading in row r and column c of
// a sample. Unlike Gradient, it averages over the reading's nodes, and includes the covariates.
func (m *Model) ReadingGradient(s *design.Sample, r, c int) ([]float64, error) {
	sum := make([]float64, len(m.Estimate.Coef))
	for _, node := range s.Nodes(r, c) {
		gradient, err := m.Gradient(node.X, node.T)
		if err != nil {
			return nil, err
		}
		kernel.Axpy(sum, node.Weight, gradient)
	}
	for j, covariate := range s.Covariates() {
		sum[m.Span.Columns.Width()+j] = covariate.At(r, c)
	}
	return sum, nil
}

// terms returns each coefficient times the derivative of the field by it. If the field is linear in the coefficients,
// that is what each contributes.
func (m *Model) terms(x []float64, t float64) ([]float64, error) {
	terms, err := m.Gradient(x, t)
	if err != nil {
		return nil, err
	}
	floats.Mul(terms, m.Estimate.Coef)
	return terms, nil
}

// Static returns the static part of the field.
func (m *Model) Static(x []float64) (float64, error) {
	terms, err := m.terms(x, m.Evolution.Origin)
	if err != nil {
		return 0, err
	}
	sum := 0.0
	for j, static := range m.Span.Columns.Static {
		if static {
			sum += terms[j]
		}
	}
	if m.Forced == nil {
		return sum, nil
	}
	detail, err := m.Forced.StaticDetail(x)
	return sum + detail, err
}

// Contributions returns what each mode contributes to the field at one place and time, apart from the static field.
// With a discrepancy that includes the forced amplitudes, and the local detail is added to the last mode.
func (m *Model) Contributions(x []float64, t float64) ([]float64, error) {
	if m.Evolution.Reaction != nil {
		return nil, fault.New(fault.ErrOperator,
			"under a Reaction the modes interact, and have no terms of their own; use Predict")
	}
	terms, err := m.terms(x, t)
	if err != nil {
		return nil, err
	}
	terms = m.Span.Columns.Evolving(terms)
	if m.Forced == nil {
		return terms, nil
	}
	tau, err := m.elapsed(context.Background(), t)
	if err != nil {
		return nil, err
	}
	amplitudes, err := m.Forced.Amplitudes(tau)
	if err != nil {
		return nil, err
	}
	floats.Mul(amplitudes, m.Forced.Modes(x))
	floats.Add(amplitudes[:len(terms)], terms)
	detail, err := m.Forced.Detail(x, tau)
	amplitudes[len(amplitudes)-1] += detail
	return amplitudes, err
}

// Locate checks the places and times of a sample to predict at, and returns it
// ready for Field.
func (m *Model) Locate(ctx context.Context, at *design.Sample) (*design.Sample, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	located, err := at.Locate(m.Span.Basis)
	if err != nil {
		return nil, err
	}
	if err := at.CheckOrigin(m.Evolution.Origin); err != nil {
		return nil, err
	}
	// A prediction is due at every time, whether or not it has readings.
	located.First, located.Last = slices.Min(at.Times()), slices.Max(at.Times())
	if _, err := m.elapsed(ctx, located.Last); err != nil {
		return nil, err
	}
	return m.Evolution.Retime(ctx, located)
}

// Field returns the field on a sample from Locate, without covariates or exposure. It is zero outside the domain.
func (m *Model) Field(ctx context.Context, located *design.Sample) (kernel.Mat, error) {
	u, err := m.solution.On(ctx, m.Pool, located)
	if err != nil {
		return kernel.Mat{}, err
	}
	if m.Forced != nil {
		forced, err := m.Forced.On(ctx, m.Pool, located)
		if err != nil {
			return kernel.Mat{}, err
		}
		u.Add(forced)
	}
	if fault.Finite(kernel.Dot(u.Data, u.Data)) { // a quick test that every element is finite
		return u, nil
	}
	if i := slices.IndexFunc(u.Data, func(v float64) bool { return !fault.Finite(v) }); i >= 0 {
		return kernel.Mat{}, fault.New(fault.ErrOperator,
			"a mode is not finite at place %d; check the basis with operatortest.Check", i%u.Cols)
	}
	return u, nil
}

// Predict returns (field + the effect of any covariates)·exposure, for each reading of a sample. It is NaN outside the
// domain.
func (m *Model) Predict(ctx context.Context, at *design.Sample) (kernel.Mat, error) {
	if len(at.Names) > 0 && !slices.Equal(at.Names, m.Covariates()) {
		return kernel.Mat{}, fault.New(fault.ErrShape,
			"the data has the covariates %q, but the model was fitted with %q", at.Names, m.Covariates())
	}
	located, err := m.Locate(ctx, at)
	if err != nil {
		return kernel.Mat{}, err
	}
	u, err := m.Field(ctx, located)
	if err != nil {
		return kernel.Mat{}, err
	}
	for i, outside := range located.Outside {
		for f := 0; outside && f < u.Rows; f++ {
			u.Set(f, i, math.NaN())
		}
	}
	beta := m.Estimate.Coef[m.Span.Columns.Width():]
	for j, covariate := range at.Covariates() {
		kernel.Axpy(u.Data, beta[j], covariate.Data)
	}
	for f := range at.Exposure.Rows {
		for i := range u.Cols {
			u.Set(f, i, u.At(f, i)*at.ExposureAt(f, i))
		}
	}
	return u, nil
}

// Residuals returns each reading of a sample less its prediction and its site's offset.
func (m *Model) Residuals(ctx context.Context, data *design.Sample) (kernel.Mat, error) {
	if len(data.Names) != len(m.Covariates()) {
		return kernel.Mat{}, fault.New(fault.ErrShape,
			"the data has %d covariates, but the model was fitted with %d", len(data.Names), len(m.Covariates()))
	}
	residuals, err := m.Predict(ctx, data)
	offsets := m.OffsetsAt(data)
	for f := range residuals.Rows {
		floats.SubTo(residuals.Row(f), data.U().Row(f), residuals.Row(f))
		if offsets != nil {
			floats.Sub(residuals.Row(f), offsets)
		}
	}
	return residuals, err
}

// OffsetsAt returns the offset at each place of a sample, which is zero at a place that is not one of the model's
// sites. It is nil if the model has no offsets.
func (m *Model) OffsetsAt(s *design.Sample) []float64 {
	if m.Offsets == nil {
		return nil
	}
	offsets := make([]float64, s.Places())
	for i, site := range m.Sites(s) {
		if site >= 0 {
			offsets[i] = m.Offsets[site].Value
		}
	}
	return offsets
}

// Sites returns, for each place of a sample, the index of its site in Offsets, or −1.
func (m *Model) Sites(s *design.Sample) []int {
	byPlace := func(site int, x []float64) int { return slices.Compare(m.Offsets[site].Place, x) }
	sorted := indices.Range(len(m.Offsets))
	slices.SortFunc(sorted, func(a, b int) int { return byPlace(a, m.Offsets[b].Place) })
	// Up to version 2 of the saved format, the site of a mean over an area was one node, and not the whole footprint.
	byNode := !slices.ContainsFunc(m.Offsets, func(o Offset) bool { return len(o.Place) > s.Dim() })
	sites := slices.Repeat([]int{-1}, s.Places())
	for i := range sites {
		x := s.Footprint(i)
		if byNode {
			x = x[:s.Dim()]
			s.Place(x, i)
		}
		if at, found := slices.BinarySearchFunc(sorted, x, byPlace); found {
			sites[i] = sorted[at]
		}
	}
	return sites
}
