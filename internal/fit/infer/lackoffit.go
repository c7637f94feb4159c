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
	readings     *fit.Readings
	span         *modal.Span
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
	return fault.Warn(fault.WarnLackOfFit, "The data does not obey the equation (p = %.1g, for %.3g%% of the RSS). "+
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
	baseline  refit          // with those, or with none if the initial state is known
	data      *design.Sample
	shrunk    float64 // how many of the covariates their priors determine, and not the readings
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
	{
		cause: "something drives the field that it does not have: check the sources and the boundary data",
		refit: (*tester).smoothForcing,
	},
	{
		cause: "the field did not start as it says: check Equation.Initial and Origin, or set a selector to fit the start",
		refit: (*tester).otherStart,
	},
}

// WarnOfLackOfFit tests a model on the weighed sample that it was fitted to. It allows for dependent noise.
func WarnOfLackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample) error {
	worst, err := lackOfFit(ctx, m, data, true)
	if err == nil && worst.pValue < significance {
		m.Warnings = append(m.Warnings, worst.warning())
	}
	return err
}

// lackOfFit returns the strongest of the tests. They allow for the errors of the model's sites, and if they are
// cautious, for any further dependence.
func lackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample, cautious bool) (outcome, error) {
	worst, tests := outcome{pValue: 1}, 0.0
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
		o := fTest(t.baseline, *freer, t.residuals.Independent(), 1)
		if cautious && o.pValue < significance {
			inflation, err := freer.inflation(ctx)
			if err != nil {
				return worst, err
			}
			o = fTest(t.baseline, *freer, t.residuals.Independent(), inflation)
		}
		if o.cause = a.cause; o.outweighs(worst) {
			worst = o
		}
		tests++
	}
	worst.pValue = min(max(tests, 1)*worst.pValue, 1) // Bonferroni's correction
	return worst, nil
}

// inflation returns the factor by which the dependence of what a refit leaves raises a variance. It is not that of the
// model's own residuals, since a wrong equation makes those correlate, and would excuse itself.
func (r *refit) inflation(ctx context.Context) (float64, error) {
	const most = 10 // more is the rest of the misfit
	left, err := r.readings.Residuals(ctx, choose.Sketch{Span: r.span, Coef: r.factor.Coefficients(r.span.Columns.Width())})
	if err != nil {
		return 0, err
	}
	return min(residual.PatternOf(r.readings.Data(), left).Inflation(), most), nil
}

func newTester(ctx context.Context, m *fitted.Model, data *design.Sample) (*tester, error) {
	if m.Errors != nil {
		data = data.WithErrors(&design.SiteErrors{ErrorSizes: *m.Errors, Histories: data.Histories()})
	}
	residuals, err := fit.Residuals(ctx, m, data)
	if err != nil {
		return nil, err
	}
	t := &tester{model: m, residuals: residuals, data: data, shrunk: floats.Sum(m.PriorShares())}

	// Twice the modes, so that a low cutoff is not mistaken for wrong physics.
	const spare, readingsPerMode = 8, 4
	k := m.Span.Reach()
	k = max(k, min(2*k+spare, maxTestModes))
	k = min(k, int(residuals.N/readingsPerMode)+1)
	if t.span, err = choose.LowestClusters(ctx, fit.Around(m, t.residuals), k); err != nil {
		return nil, err
	}
	span := t.span
	if m.Modes() == 0 {
		span = t.span.Blank()
	}
	baseline, err := t.refit(ctx, t.residuals, span)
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
		residual.Exact(t.model.Evolution, t.model.Span.Basis, t.model.Noise(), t.data)
}

func (t *tester) refit(ctx context.Context, residuals *design.Sample, span *modal.Span) (*refit, error) {
	readings := fit.Around(t.model, residuals)
	factor, err := readings.Factor(ctx, span)
	if err != nil {
		return nil, err
	}
	columns := span.Columns.Width()
	r := &refit{readings: readings, span: span, factor: factor, rss: factor.Path()[columns], coefficients: float64(columns)}
	if columns == 1 && factor.Norm2(0) == 0 { // a blank span
		r.coefficients = 0
	}
	for j := range factor.Covariates() {
		if factor.T.At(j, j) > 0 { // or it added nothing
			r.coefficients++
		}
	}
	r.coefficients -= t.shrunk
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

// otherStart adds modes to an initial state that was known.
func (t *tester) otherStart(ctx context.Context) (*refit, error) {
	if t.model.Modes() > 0 {
		return nil, nil
	}
	return t.refit(ctx, t.residuals, t.span)
}

// changingTotal lets a first mode that should not decay do so.
func (t *tester) changingTotal(ctx context.Context) (*refit, error) {
	if !t.span.Stationary(0) {
		return nil, nil
	}
	return t.firstModeInTime(ctx, 1)
}

// smoothForcing lets the first mode follow any smooth course.
func (t *tester) smoothForcing(ctx context.Context) (*refit, error) {
	const (
		mostDegree, readingsPerDegree = 8, 5
		mostNumbers                   = 1 << 22 // in its covariates: 32 MiB. So many readings show any misfit in the other tests.
	)
	if rows, cols := t.residuals.Shape(); rows*cols > mostNumbers/mostDegree {
		return nil, nil
	}
	return t.firstModeInTime(ctx, min(mostDegree, int(t.residuals.N)/readingsPerDegree))
}

// firstModeInTime adds the first mode times each of Chebyshev's polynomials in time, from the line up to some degree.
func (t *tester) firstModeInTime(ctx context.Context, degree int) (*refit, error) {
	data := t.residuals
	if data.First == data.Last {
		return nil, nil
	}
	shape := kernel.New(data.Shape())
	first := design.Problem{Sample: data, Columns: modal.NewColumns(t.span.Head(1).Columns.Frozen(), nil),
		Pool: t.model.Pool}
	if err := first.Predict(ctx, shape, []float64{1}); err != nil {
		return nil, err
	}
	for n := 1; n <= degree; n++ {
		change, at, value := kernel.New(data.Shape()), math.NaN(), 0.0
		for r, c := range data.Readings() {
			if time := data.Time(r, c); time != at {
				at, value = time, math.Cos(float64(n)*math.Acos(min(max(2*(time-data.First)/(data.Last-data.First)-1, -1), 1)))
			}
			change.Set(r, c, shape.At(r, c)*value)
		}
		data = data.WithCovariate("a forcing", change)
	}
	return t.refit(ctx, data, t.baseline.span)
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
	return t.refit(ctx, residuals, t.baseline.span)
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
