package noise

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/root"
)

// Poisson is the law of counts y whose mean is an exposure E times the field μ. It minimizes their deviance by Fisher
// scoring: least squares on y/E with the weights E/μ, repeated until μ settles. The noise level of the result is then
// the square root of the dispersion, which is 1 for true Poisson counts.
type Poisson struct{}

// Check implements Law.
func (Poisson) Check(data *design.Sample) error {
	switch {
	case data.Precision.Rows > 0:
		return fault.New(fault.ErrSetting, "Poisson takes no StdDev, since the variance of a count is its mean")
	case !data.HasU():
		return nil
	}
	for r, c := range data.Readings() {
		if y := data.U().At(r, c); y < 0 || y != math.Round(y) {
			return data.ReadingError(fault.ErrSetting, r, c,
				"Poisson needs whole counts of 0 or more; give raw counts, and any divisor as the Exposure")
		}
	}
	return nil
}

// Weigh implements Law.
func (Poisson) Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error) {
	const (
		freeRounds = 3  // the rounds that choose their own modes; later ones keep them, so the cutoff cannot cycle
		maxRounds  = 60 // after which the fit fails

		// settled is the change of μ that ends the iteration, in squared standard errors: Σ (E/μ)·Δμ².
		settled = 1e-6

		// closeEnough replaces settled after patience rounds. A prior or a parameter is estimated afresh in each round, and
		// only about that closely.
		closeEnough = 0.1
		patience    = 8

		// sameWeights is a relative change of μ that also ends the iteration after patience rounds, since a calibration may
		// flip between two nearly equal fits.
		sameWeights = 0.01
	)
	c, err := newCounts(data)
	if err != nil {
		return nil, err
	}
	mean, selector := kernel.New(data.Shape()), pilot.Selector
	for i := range mean.Data {
		mean.Data[i] = c.meanRate
	}
	for round := range maxRounds {
		weighed := c.weighed(mean)
		model, err := pilot.Fit(weighed, selector)
		if err != nil {
			return nil, err
		}
		next, err := model.Predict(ctx, weighed)
		if err != nil {
			return nil, err
		}
		step := 1.0
		if round >= freeRounds { // μ and the next μ are then sums of the same modes, as is any point between
			step = c.stepLength(mean, next)
		}
		change := moveToward(mean, next, step, weighed)
		if change < settled || round >= patience && change < max(closeEnough, sameWeights*sameWeights*c.total) {
			weighed = c.weighed(mean)
			weighed.Envelope = envelope(model)
			return weighed, nil
		}
		if round == freeRounds-1 {
			selector = model.Repeat()
		}
	}
	return nil, fault.New(fault.ErrConvergence, "the weights of the Poisson fit did not settle; "+
		"use fewer modes or Shrink, or sum the counts into larger bins")
}

// envelope returns the design.Sample.Envelope of counts: the blurred initial state of a model, over its mean. It tells
// the prior that the detail of an intensity is in proportion to its local level.
func envelope(m *fitted.Model) func(context.Context, kernel.Mat) ([]float64, error) {
	const baseline = 0.05 // added everywhere, so that the prior leaves room for what the model has missed
	m = blurred(m)
	return func(ctx context.Context, nodes kernel.Mat) ([]float64, error) {
		initial, err := m.Predict(ctx, &design.Sample{Sites: nodes, T: []float64{m.Evolution.Origin}})
		if err != nil { // the domain has changed with a parameter, and no shape is known on the new one
			return slices.Repeat([]float64{1}, nodes.Rows), ctx.Err()
		}
		sizes := initial.Data
		for i, mu := range sizes {
			sizes[i] = max(mu, 0)
		}
		mean := max(stat.Mean(sizes, nil), math.SmallestNonzeroFloat64)
		for i, mu := range sizes {
			sizes[i] = baseline + mu/mean
		}
		return sizes, nil
	}
}

// blurred returns a model whose features are about twice as wide. Each mode is damped by e^(−λ/λ̄), where λ is its rate
// above the lowest, and λ̄ is the mean of λ weighted by the squared coefficients. An envelope with the exact shape of
// the fit would make the prior sure of that shape.
func blurred(m *fitted.Model) *fitted.Model {
	columns, coef := m.Span.Columns, slices.Clone(m.Estimate.Coef)
	excess := func(j int) float64 { return columns.Rates[columns.Mode[j]] - columns.Rates[0] }
	var energy, moment float64
	for j := range columns.Width() {
		if excess(j) > 0 {
			energy += coef[j] * coef[j]
			moment += coef[j] * coef[j] * excess(j)
		}
	}
	for j := 0; j < columns.Width() && moment > 0; j++ {
		coef[j] *= math.Exp(-excess(j) * energy / moment)
	}
	return m.WithCoefficients(coef)
}

// moveToward moves the means μ in place by a share of the way to next. It returns Σ w·(next − μ)², the weighted squared
// length of the whole way.
func moveToward(mean, next kernel.Mat, share float64, weighed *design.Sample) (change float64) {
	for r, c := range weighed.Readings() {
		difference := next.At(r, c) - mean.At(r, c)
		change += weighed.Weight(r, c) * difference * difference
		mean.Set(r, c, mean.At(r, c)+share*difference)
	}
	return change
}

// counts is a sample of counts y, with the exposures E.
type counts struct {
	*design.Sample
	rates    kernel.Mat // y/E
	total    float64    // Σy
	meanRate float64    // Σy/ΣE
	floor    float64    // the least μ that a weight uses
}

// newCounts computes the rates of a sample of counts, and the floor of their weights.
func newCounts(data *design.Sample) (*counts, error) {
	// A mean near zero would get all the weight, although it is mostly noise. The floor is the lower of these.
	const (
		leastCount = 0.2 // the expected count of a reading of average exposure
		leastShare = 0.1 // of the mean rate
	)

	c := &counts{Sample: data, rates: data.U().Clone()}
	var exposure float64
	for r, col := range data.Readings() {
		c.total += data.U().At(r, col)
		exposure += data.ExposureAt(r, col)
		c.rates.Set(r, col, data.U().At(r, col)/data.ExposureAt(r, col))
	}
	if c.total == 0 {
		return nil, fault.New(fault.ErrNoData, "every count is zero, so there is no field to fit; count for longer")
	}
	c.meanRate = c.total / exposure
	c.floor = min(leastCount*float64(data.Rows)/exposure, leastShare*c.meanRate)
	return c, nil
}

// weight returns E/μ, the precision of a rate y/E.
func (c *counts) weight(r, col int, mu float64) float64 {
	return c.ExposureAt(r, col) / max(mu, c.floor)
}

// stepLength returns the share s ≤ 1 of the scoring step d = next − μ at which the deviance is least. A whole step
// overshoots where μ is small, because the weights w change fast there. The score along the step is that of the
// least-squares fit, which is zero at s = 1 whatever its prior, plus what the change of weights adds:
//
//	(1 − s) Σ w(μ)d² + Σ (w(μ + sd) − w(μ))(y/E − μ − sd)d.
func (c *counts) stepLength(mean, next kernel.Mat) float64 {
	score := func(s float64) (sum float64) {
		for r, col := range c.Readings() {
			mu := mean.At(r, col)
			d, w := next.At(r, col)-mu, c.weight(r, col, mu)
			sum += (1-s)*w*d*d + (c.weight(r, col, mu+s*d)-w)*(c.rates.At(r, col)-mu-s*d)*d
		}
		return sum
	}
	if score(1) >= 0 {
		return 1
	}
	return root.Find(score, 0, 1)
}

// weighed returns the sample of the rates y/E, with the weights E/μ for the given means μ.
func (c *counts) weighed(mean kernel.Mat) *design.Sample {
	weighed := c.WithU(c.rates)
	weighed.Exposure = kernel.Mat{}
	weighed.Precision = kernel.New(c.Shape())
	for r, col := range c.Readings() {
		mu := max(mean.At(r, col), 0)
		weighed.Precision.Set(r, col, c.weight(r, col, mu))

		// Under the floor a reading varies less than its weight says, and so tells
		// less of the dispersion.
		weighed.Absorbed += 1 - min(mu/c.floor, 1)
	}
	return weighed
}

// Finish implements Law. It warns of overdispersion, and moves the fit so that no mean is negative.
func (Poisson) Finish(ctx context.Context, m *fitted.Model, _, weighed *design.Sample) (*fitted.Model, error) {
	const (
		overdispersed = 1.5 // the least dispersion that gets a warning
		sure          = 4   // the standard errors √(2/DOF) by which the dispersion must also exceed 1
	)
	m.Law = fitted.Poisson
	dispersion := m.Noise() * m.Noise()
	if m.Errors != nil { // the errors of the sites explain the rest of the scatter
		dispersion = m.Errors.White
	}
	if dispersion > max(overdispersed, 1+sure*math.Sqrt(2/m.DOF())) && m.DOF() > 0 {
		m.Warn(fault.WarnLackOfFit, "The counts vary %.2g times as much as Poisson counts do, which the intervals "+
			"allow for. Check the equation, and that they are raw counts with no gain.", dispersion)
	}
	return nonNegative(ctx, m, weighed)
}

// Reweigh implements Law.
func (p Poisson) Reweigh(ctx context.Context, m *fitted.Model, data *design.Sample) (*design.Sample, error) {
	if err := p.Check(data); err != nil {
		return nil, err
	}
	c, err := newCounts(data)
	if err != nil {
		return nil, err
	}
	unexposed := *data
	unexposed.Exposure = kernel.Mat{}
	mean, err := m.Predict(ctx, &unexposed)
	if err != nil {
		return nil, err
	}
	return c.weighed(mean), nil
}
