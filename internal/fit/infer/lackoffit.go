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
	maxTestModes = 1024 // the most modes to which a test grows, or gives static twins in a dense factor
)

// A refit is a least-squares fit to the residuals of a model, with more freedom than the model had.
type refit struct {
	readings     *fit.Readings
	span         *modal.Span // the modes that were fitted
	factor       *lsq.Factor
	rss          float64
	coefficients float64 // the effective number of coefficients fitted
}

// A testResult is the result of one F test.
type testResult struct {
	pValue float64
	excess float64 // the share of the RSS that the alternative explains
	cause  string  // the alternative's explanation, for the warning
}

// warning returns the warning of a significant result.
func (o testResult) warning() fault.Warning {
	return fault.Warn(fault.WarnLackOfFit, "The data does not obey the equation (p = %.1g, for %.3g%% of the RSS). "+
		"It looks as if %s. If the equation is only nearly right, set Regressor.Discrepancy.", o.pValue, 100*o.excess,
		o.cause)
}

// outweighs reports whether o is a better explanation than other. With many readings both p-values underflow to zero,
// and o must then explain clearly more of the RSS.
func (o testResult) outweighs(other testResult) bool {
	const clearly = 1.5 // the ratio of the two shares of the RSS
	return o.pValue < other.pValue || o.pValue == other.pValue && o.excess > clearly*other.excess
}

// A misfitTester compares the equation with alternatives, by refitting the residuals of a model.
type misfitTester struct {
	model     *fitted.Model
	residuals *design.Sample // as fit.Residuals returns them
	span      *modal.Span    // about twice as many modes as the model has
	baseline  refit          // the null hypothesis: a refit in span, or in no modes if the start is known
	data      *design.Sample // the weighed readings, with any errors of the sites
	priorDOF  float64        // the degrees of freedom of the covariates that their priors take up
}

// An alternative is a way for the equation to be wrong. Its refit extends the baseline with the terms that such a fault
// would need, and returns nil if the alternative does not apply.
type alternative struct {
	cause string
	refit func(t *misfitTester, ctx context.Context) (*refit, error)
}

// alternatives lists all that are tested.
var alternatives = []alternative{
	{
		cause: "the modes decay at other rates than it says: " +
			"check the diffusivity and the decay, or estimate them with Calibrate",
		refit: (*misfitTester).otherRates,
	},
	{
		cause: "part of the field does not evolve as it says: " +
			"check the drift, the boundary conditions and the sources, or set Static",
		refit: (*misfitTester).staticField,
	},
	{
		cause: "the total changes, though it says that nothing is lost: " +
			"check for a decay, for fading, and for a wall that leaks or is held",
		refit: (*misfitTester).changingTotal,
	},
	{
		cause: "something drives the field that it does not have: check the sources and the boundary data",
		refit: (*misfitTester).smoothForcing,
	},
	{
		cause: "the field did not start as it says: check Equation.Initial and Origin, or set a selector to fit the start",
		refit: (*misfitTester).otherStart,
	},
}

// WarnOfLackOfFit tests a model on the weighed sample that it was fitted to, and adds a warning if it fails. It allows
// for dependent noise.
func WarnOfLackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample) error {
	strongest, err := lackOfFit(ctx, m, data, dependentNoise)
	if err == nil && strongest.pValue < significance {
		m.Warnings = append(m.Warnings, strongest.warning())
	}
	return err
}

// A noiseAssumption is what the tests assume of the noise, beyond any errors of the sites that the model has.
type noiseAssumption int

const (
	independentNoise noiseAssumption = iota
	dependentNoise                   // a significant test is repeated, allowing for the dependence that remains
)

// lackOfFit tests the model against each alternative, and returns the strongest result. Its p-value is corrected for
// the number of tests.
func lackOfFit(ctx context.Context, m *fitted.Model, data *design.Sample, assumed noiseAssumption) (testResult, error) {
	strongest, tests := testResult{pValue: 1}, 0.0
	t, err := newMisfitTester(ctx, m, data)
	if err != nil || t.exact() {
		return strongest, err
	}
	for _, a := range alternatives {
		freer, err := a.refit(t, ctx)
		if err != nil {
			return strongest, err
		}
		if freer == nil {
			continue
		}
		o := fTest(t.baseline, *freer, t.residuals.DegreesOfFreedom(), 1)
		if assumed == dependentNoise && o.pValue < significance {
			inflation, err := freer.inflation(ctx)
			if err != nil {
				return strongest, err
			}
			o = fTest(t.baseline, *freer, t.residuals.DegreesOfFreedom(), inflation)
		}
		if o.cause = a.cause; o.outweighs(strongest) {
			strongest = o
		}
		tests++
	}
	strongest.pValue = min(max(tests, 1)*strongest.pValue, 1) // Bonferroni's correction
	return strongest, nil
}

// inflation returns the factor by which the dependence of the refit's residuals raises a variance. The model's own
// residuals would not do: a wrong equation makes them correlate, and so would excuse itself.
func (r *refit) inflation(ctx context.Context) (float64, error) {
	const most = 10 // a larger factor comes from the remaining misfit, and not from the noise
	coef := r.factor.Coefficients(r.span.Columns.Width())
	left, err := r.readings.Residuals(ctx, choose.PointEstimate{Span: r.span, Coef: coef})
	if err != nil {
		return 0, err
	}
	return min(residual.PatternOf(r.readings.Data(), left).Inflation(), most), nil
}

// newMisfitTester computes the residuals of a model, and fits the baseline to them.
func newMisfitTester(ctx context.Context, m *fitted.Model, data *design.Sample) (*misfitTester, error) {
	if m.Errors != nil {
		data = data.WithErrors(&design.SiteErrors{ErrorSizes: *m.Errors, Histories: data.Histories()})
	}
	residuals, err := fit.Residuals(ctx, m, data)
	if err != nil {
		return nil, err
	}
	t := &misfitTester{model: m, residuals: residuals, data: data, priorDOF: floats.Sum(m.PriorShares())}

	// Take twice the modes, so that a low cutoff is not mistaken for wrong physics.
	const (
		spare           = 8 // further modes, which matter at a very low cutoff
		readingsPerMode = 4 // at least, so that most degrees of freedom are left for the noise
	)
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
func (t *misfitTester) exact() bool {
	const tenDigits = 1e-20 // the RSS of a fit that is good to ten digits, over the sum of squares
	coef := t.model.Estimate.Coef
	return t.baseline.rss < tenDigits*kernel.Dot(coef, coef)*t.baseline.factor.Norm2(0) ||
		residual.WithinNumericalError(t.model.Evolution, t.model.Span.Basis, t.model.Noise(), t.data)
}

// refit fits a sample of residuals by least squares, with its covariates and the modes of a span.
func (t *misfitTester) refit(ctx context.Context, residuals *design.Sample, span *modal.Span) (*refit, error) {
	readings := fit.Around(t.model, residuals)
	factor, err := readings.Factor(ctx, span)
	if err != nil {
		return nil, err
	}
	columns := span.Columns.Width()
	r := &refit{readings: readings, span: span, factor: factor,
		rss: factor.Path()[columns], coefficients: float64(columns)}
	if columns == 1 && factor.Norm2(0) == 0 { // a blank span, whose one column is zero
		r.coefficients = 0
	}
	for j := range factor.Covariates() {
		if factor.T.At(j, j) > 0 { // otherwise the covariate depends on the earlier columns
			r.coefficients++
		}
	}
	r.coefficients -= t.priorDOF
	return r, nil
}

// staticField adds a field that does not change.
func (t *misfitTester) staticField(ctx context.Context) (*refit, error) {
	oneTime := t.residuals.First == t.residuals.Last
	tooCostly := t.span.Len() > maxTestModes && t.baseline.factor.L.IsDense()
	if t.span.Static || t.residuals.Offsets != nil || oneTime || tooCostly {
		return nil, nil
	}
	return t.refit(ctx, t.residuals, t.span.WithStatic())
}

// otherStart adds the modes to a model whose initial state was taken as known.
func (t *misfitTester) otherStart(ctx context.Context) (*refit, error) {
	if t.model.Modes() > 0 {
		return nil, nil
	}
	return t.refit(ctx, t.residuals, t.span)
}

// changingTotal lets a first mode that should be constant change linearly in time.
func (t *misfitTester) changingTotal(ctx context.Context) (*refit, error) {
	if !t.span.Stationary(0) {
		return nil, nil
	}
	return t.firstModeInTime(ctx, 1)
}

// smoothForcing lets the amplitude of the first mode follow a polynomial in time. A large sample skips this test, since
// so many readings show any misfit in the others.
func (t *misfitTester) smoothForcing(ctx context.Context) (*refit, error) {
	const (
		mostDegree        = 8       // of the polynomial
		readingsPerDegree = 5       // at least, so that most degrees of freedom are left for the noise
		mostNumbers       = 1 << 22 // in the added covariates: 32 MiB
	)
	if rows, cols := t.residuals.Shape(); rows*cols > mostNumbers/mostDegree {
		return nil, nil
	}
	return t.firstModeInTime(ctx, min(mostDegree, int(t.residuals.N)/readingsPerDegree))
}

// firstModeInTime adds the covariates ψ₁(x)·Tₙ(s) for n = 1, …, degree. ψ₁ is the first mode, Tₙ is the Chebyshev
// polynomial, and s is the time, mapped to [−1, 1] over the record.
func (t *misfitTester) firstModeInTime(ctx context.Context, degree int) (*refit, error) {
	data := t.residuals
	if data.First == data.Last {
		return nil, nil
	}
	shape := kernel.New(data.Shape())
	first := design.LeastSquares{Sample: data, Columns: modal.NewColumns(t.span.Head(1).Columns.Frozen(), nil),
		Pool: t.model.Pool}
	if err := first.Predict(ctx, shape, []float64{1}); err != nil {
		return nil, err
	}
	for n := 1; n <= degree; n++ {
		change, at, value := kernel.New(data.Shape()), math.NaN(), 0.0
		for r, c := range data.Readings() {
			if time := data.Time(r, c); time != at {
				s := min(max(2*(time-data.First)/(data.Last-data.First)-1, -1), 1)
				at, value = time, math.Cos(float64(n)*math.Acos(s))
			}
			change.Set(r, c, shape.At(r, c)*value)
		}
		data = data.WithCovariate("a forcing", change)
	}
	return t.refit(ctx, data, t.baseline.span)
}

// otherRates adds a covariate for each band of modes: the change in that part of the field if it evolves a little
// faster.
func (t *misfitTester) otherRates(ctx context.Context) (*refit, error) {
	const (
		faster   = 1 + 1e-3 // the factor on the operator: a difference well above the error of the responses
		rounding = 1e-13    // the relative change under which a band does not evolve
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
		change, err := part.WithEvolution(evolution).Field(ctx, t.residuals)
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

// bands splits a model into three, which hold its slow, middle and fast modes, less any that do not decay. The bands
// have 1/9, 3/9 and 5/9 of the modes, so that the few slow ones have a band to themselves. A field with sources is not
// split.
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
		parts = append(parts, m.WithCoefficients(coef))
	}
	return parts
}

// fTest compares a baseline fit to n readings with a freer fit that contains it. Dependent noise divides the residual
// degrees of freedom by inflation, which is 1 for independent noise.
func fTest(baseline, freer refit, n, inflation float64) testResult {
	extra := freer.coefficients - baseline.coefficients
	left := n - freer.coefficients
	if extra < 1 || left < 1 || freer.rss >= baseline.rss {
		return testResult{pValue: 1}
	}
	ratio := freer.rss / baseline.rss
	return testResult{pValue: fTail(extra, left/inflation, ratio), excess: 1 - ratio}
}

// fTail returns the chance that extra useless coefficients cut the RSS to the given ratio or less, with left residual
// degrees of freedom. The ratio has the distribution Beta(left/2, extra/2). As left grows, −left·log(ratio) tends to χ²
// with extra degrees of freedom.
func fTail(extra, left, ratio float64) float64 {
	if left > manyDOF {
		return mathext.GammaIncRegComp(extra/2, -left*math.Log(max(ratio, math.SmallestNonzeroFloat64))/2)
	}
	return mathext.RegIncBeta(left/2, extra/2, ratio)
}
