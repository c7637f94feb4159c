package fit

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
)

// A history is the unknown course in time of a source, as a sum of cosine terms. The response to each term is a
// covariate, whose coefficient β has a Gaussian prior. Least squares takes a prior of precision p as one more row,
// √p·β = 0.

// maxHistoryNumbers bounds the size of the responses to all the terms at all the readings: 1 GiB of float64.
const maxHistoryNumbers = 1 << 27

// initHistories checks a task that has histories, and sets their first number of terms.
func (t *Task) initHistories() error {
	switch t.HistoryTerms = history.FirstTerms; {
	case t.Discrepancy:
		return fault.New(fault.ErrSetting, "a Source with a History is not supported under a Discrepancy, "+
			"whose forcing would take its place; leave out one or the other")
	case !t.allowsTerms(t.HistoryTerms):
		return fault.New(fault.ErrTooLarge, "the responses to a History at so many readings would take over 1 GiB; "+
			"give at most %d readings, such as means over time", maxHistoryNumbers/(t.Histories*t.HistoryTerms))
	}
	return nil
}

// allowsTerms reports whether each history may have the given number of terms, within the limits on terms and memory.
func (t Task) allowsTerms(terms int) bool {
	rows, cols := t.Data.Shape()
	return terms <= history.MostTerms && float64(rows)*float64(cols)*float64(t.Histories*terms) <= maxHistoryNumbers
}

// moreTerms returns how many terms each history of a model should have. The number doubles if the readings determine
// some of the upper half of the terms, or if the residuals vary slowly enough for more terms to follow them. If the
// upper half is in use and the number cannot double, the model gets a warning.
func (t Task) moreTerms(m *fitted.Model, residuals residual.Pattern) int {
	if t.Histories == 0 {
		return t.HistoryTerms
	}
	// The upper half is in use once its effective degrees of freedom exceed this share of its terms. Under that, the
	// spectrum falls so steeply that the last term has next to none.
	const share = 1. / 8
	tooFewTerms := m.UpperHistoryDOF() > share*float64(t.HistoryTerms/2)
	times := len(slices.Compact(slices.Sorted(slices.Values(t.Data.Times()))))
	slowResiduals := (residuals.Dependent() || m.Errors != nil && m.Errors.Drift > 0) && t.HistoryTerms < times
	if (tooFewTerms || slowResiduals) && t.HistoryTerms < 2*times && t.allowsTerms(2*t.HistoryTerms) {
		return 2 * t.HistoryTerms
	}
	if tooFewTerms && t.HistoryTerms < times {
		m.Warn(fault.WarnCeiling, "A History has finer detail than its %d terms can follow, and is smoothed. "+
			"Fit a shorter record.", t.HistoryTerms)
	}
	return t.HistoryTerms
}

// WithHistoryPriors returns the problem in which the terms of history i have the prior priors[i]. With no histories it
// returns r.
func (r *Readings) WithHistoryPriors(priors []history.Prior) (*Readings, error) {
	e, data := r.Evolution, *r.Data()
	if len(priors) != len(e.Histories) {
		return nil, fault.New(fault.ErrSetting, "the members of the family differ in which sources have a History; "+
			"give the same ones at every θ, and a Start at which the equation is valid")
	}
	if priors == nil {
		return r, nil
	}
	data.Priors = make([]float64, len(data.Names))
	for i, h := range e.Histories {
		first := len(data.Names) - len(e.Unknown) + h.First // the covariate of the history's first term
		precisions := priors[i].Precisions(r.squaredNorms()[first:][:e.HistoryTerms])
		if !fault.Positive(precisions[1]) {
			return nil, fault.New(fault.ErrNoData, "no reading depends on %s, so its History cannot be found; "+
				"read nearer to it, or for longer", e.Sources[h.Source].Name)
		}
		copy(data.Priors[first:], precisions)
	}
	return r.withData(&data), nil
}

// squaredNorms returns the weighted sum of the squares of each covariate.
func squaredNorms(data *design.Sample) []float64 {
	sums := make([]float64, len(data.Names))
	for j, covariate := range data.Covariates() {
		for r, c := range data.Readings() {
			sums[j] += data.Weight(r, c) * covariate.At(r, c) * covariate.At(r, c)
		}
	}
	return sums
}

// withoutPriorRows removes the priors' rows from the statistics of a choice. For each covariate whose coefficient β has
// a prior of precision p, the RSS loses the penalty p·β². The degrees of freedom lose p·Var β, which is the share of β
// that the prior determines, and not the readings.
func withoutPriorRows(c *choose.Choice, priors []float64) *choose.Choice {
	if priors == nil {
		return c
	}
	plain, estimate := *c, *c.Estimate
	first, variances := c.Span.Columns.Width(), estimate.Variances()
	for j, precision := range priors {
		estimate.RSS -= precision * math.Pow(estimate.Coef[first+j], 2)
		estimate.DOF -= min(precision*variances[first+j], 1)
	}
	estimate.RSS, plain.Estimate = max(estimate.RSS, 0), &estimate
	return &plain
}
