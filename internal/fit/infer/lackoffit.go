package infer

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mathext"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

const (
	significance = 0.01 // the p-value below which a test warns
	maxTestModes = 1024 // that a test adds, or doubles in a dense factor
)

// A refit is the residuals of a model, fitted again with more freedom.
type refit struct {
	factor       *lsq.Factor
	rss          float64
	coefficients float64
}

// An outcome is that of one F test.
type outcome struct {
	pValue float64
	excess float64 // the share of the RSS that the alternative explains
	cause  string
}

func (o outcome) warning() fault.Warning {
	return fault.Warn(fault.WarnLackOfFit, "The data does not obey the equation (p = %.1g, for %.2g%% of the RSS). "+
		"It looks as if %s. If the equation is only nearly right, set Regressor.Discrepancy.", o.pValue, 100*o.excess,
		o.cause)
}

// outweighs reports whether o is the better explanation. With many readings both
// p-values are zero, and then it must explain clearly more.
func (o outcome) outweighs(other outcome) bool {
	const clearly = 1.5
	return o.pValue < other.pValue || o.pValue == other.pValue && o.excess > clearly*other.excess
}

// A tester compares the equation with alternatives, on the residuals of a model.
type tester struct {
	model     *fitted.Model
	residuals *design.Sample // by the clock, with every nuisance term as a covariate
	span      *modal.Span    // more modes than the model has
	baseline  refit          // with those
	data      *design.Sample
}

// An alternative is a way for the equation to be wrong. Its refit is nil if it
// does not apply.
type alternative struct {
	cause string
	refit func(t *tester, ctx context.Context) (*refit, error)
}

var alternatives = []alternative{
	{
		cause: "the modes decay at other rates than it says: " +
			"check the diffusivity and the decay, or estimate them with Calibrate",
		refit: (*tester).otherRates,
	},
	{
		cause: "part of the field does not evolve as it says: " +
			"check the drift, the boundary conditions and the sources, or set Static",
		refit: (*tester).staticField,
	},
	{
		cause: "the total changes, though it says that nothing is lost: " +
			"check for a decay, for fading, and for a wall that leaks or is held",
		refit: (*tester).changingTotal,
	},
}

// WarnOfLackOfFit tests a model on the weighed sample that it was fitted to. The
// noise may be so dependent that it inflates variances by the given factor.
func WarnOfLackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample, inflation float64) error {
	worst, err := lackOfFit(ctx, m, data, inflation)
	if err == nil && worst.pValue < significance {
		m.Warnings = append(m.Warnings, worst.warning())
	}
	return err
}

// lackOfFit returns the strongest of the tests.
func lackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample, inflation float64) (outcome, error) {
	worst := outcome{pValue: 1}
	t, err := newTester(ctx, m, data)
	if err != nil || t.exact() {
		return worst, err
	}
	for _, a := range alternatives {
		freer, err := a.refit(t, ctx)
		if err != nil {
			return worst, err
		}
		if freer == nil {
			continue
		}
		o := fTest(t.baseline, *freer, t.residuals.Independent(), inflation)
		o.pValue = min(float64(len(alternatives))*o.pValue, 1) // Bonferroni's correction
		o.cause = a.cause
		if o.outweighs(worst) {
			worst = o
		}
	}
	return worst, nil
}

func newTester(ctx context.Context, m *fitted.Model, data *design.Sample) (*tester, error) {
	residuals, err := fit.Residuals(ctx, m, data)
	if err != nil {
		return nil, err
	}
	t := &tester{model: m, residuals: residuals, data: data}

	// Twice the modes, so that a low cutoff is not mistaken for wrong physics.
	const spare, readingsPerMode = 8, 4
	k := m.Span.Reach()
	k = max(k, min(2*k+spare, maxTestModes))
	k = min(k, int(residuals.N/readingsPerMode)+1)
	if t.span, err = choose.LowestClusters(ctx, fit.Around(m, t.residuals), k); err != nil {
		return nil, err
	}
	baseline, err := t.refit(ctx, t.residuals, t.span)
	if err != nil {
		return nil, err
	}
	t.baseline = *baseline
	return t, nil
}

// exact reports whether the residuals are only the error of the numerics.
func (t *tester) exact() bool {
	const tenDigits = 1e-20 // as a share of the sum of squares
	coef := t.model.Estimate.Coef
	return t.baseline.rss < tenDigits*kernel.Dot(coef, coef)*t.baseline.factor.Norm2(0) ||
		residual.Exact(t.model, t.model.Noise(), t.data)
}

func (t *tester) refit(ctx context.Context, residuals *design.Sample, span *modal.Span) (*refit, error) {
	factor, err := fit.Around(t.model, residuals).Factor(ctx, span)
	if err != nil {
		return nil, err
	}
	columns := span.Columns.Width()
	r := &refit{factor: factor, rss: factor.Path()[columns], coefficients: float64(columns)}
	for j := range factor.Covariates() {
		if factor.T.At(j, j) > 0 { // or it added nothing
			r.coefficients++
		}
	}
	return r, nil
}

// staticField adds a field that does not change.
func (t *tester) staticField(ctx context.Context) (*refit, error) {
	oneTime := t.residuals.First == t.residuals.Last
	tooDear := t.span.Len() > maxTestModes && t.baseline.factor.L.IsDense()
	if t.span.Static || t.residuals.Offsets != nil || oneTime || tooDear {
		return nil, nil
	}
	return t.refit(ctx, t.residuals, t.span.WithStatic())
}

// changingTotal lets a first mode that should not decay do so.
func (t *tester) changingTotal(ctx context.Context) (*refit, error) {
	if !t.span.Stationary(0) {
		return nil, nil
	}
	data := t.residuals
	change := kernel.New(data.Shape())
	first := design.Problem{Sample: data, Columns: modal.NewColumns(t.span.Head(1).Columns.Frozen(), nil),
		Pool: t.model.Pool}
	if err := first.Predict(ctx, change, []float64{1}); err != nil {
		return nil, err
	}
	for r, c := range data.Readings() {
		change.Set(r, c, change.At(r, c)*(data.Time(r, c)-data.First))
	}
	return t.refit(ctx, data.WithCovariate("a change of the total", change), t.span)
}

// otherRates adds, as covariates, how each part of the field changes if it
// evolves a little faster.
func (t *tester) otherRates(ctx context.Context) (*refit, error) {
	const (
		faster   = 1 + 1e-3 // a finite difference, well above the error of the responses
		rounding = 1e-13
	)
	evolution, err := t.model.Evolution.Scaled(ctx, faster)
	if err != nil {
		return nil, err
	}
	residuals := t.residuals
	for _, part := range bands(t.model) {
		before, err := part.Field(ctx, t.residuals)
		if err != nil {
			return nil, err
		}
		change, err := part.Under(evolution).Field(ctx, t.residuals)
		if err != nil {
			return nil, err
		}
		floats.Sub(change.Data, before.Data)
		if floats.Norm(change.Data, 2) > rounding*floats.Norm(before.Data, 2) {
			residuals = residuals.WithCovariate("a change of rate", change)
		}
	}
	return t.refit(ctx, residuals, t.span)
}

// bands splits a model into its slow, middle and fast modes. Their numbers grow as
// the rings of a disk do, so that the few slow ones have a band to themselves. A
// driven field does not split.
func bands(m *fitted.Model) []*fitted.Model {
	const n = 3
	if m.Evolution.Driven() {
		return []*fitted.Model{m}
	}
	var parts []*fitted.Model
	for band := range n {
		coef := make([]float64, len(m.Estimate.Coef))
		for j, mode := range m.Span.Columns.Mode {
			radius := math.Sqrt(float64(mode) / float64(m.Span.Len()))
			if int(n*radius) == band && m.Span.Columns.Rate(j) != 0 {
				coef[j] = m.Estimate.Coef[j]
			}
		}
		parts = append(parts, m.With(coef))
	}
	return parts
}

// fTest compares a fit to n readings with a freer one that contains it.
func fTest(baseline, freer refit, n, inflation float64) outcome {
	extra := freer.coefficients - baseline.coefficients
	left := n - freer.coefficients
	if extra < 1 || left < 1 || freer.rss >= baseline.rss {
		return outcome{pValue: 1}
	}
	ratio := freer.rss / baseline.rss
	return outcome{pValue: fTail(extra, left/inflation, ratio), excess: 1 - ratio}
}

// fTail returns the chance that extra coefficients cut the RSS to the given ratio
// or less, with so many degrees of freedom left. The ratio has a beta distribution,
// and in the limit, −left·log(ratio) has that of χ².
func fTail(extra, left, ratio float64) float64 {
	if left > manyDOF {
		return mathext.GammaIncRegComp(extra/2, -left*math.Log(max(ratio, math.SmallestNonzeroFloat64))/2)
	}
	return mathext.RegIncBeta(left/2, extra/2, ratio)
}
