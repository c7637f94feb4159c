package fitted

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/num/kernel"
)

// History returns the value at time t of a source's unknown function of time, and its standard error. The error allows
// for the terms that the function's series leaves out, and for the errors of any calibrated parameters.
func (m *Model) History(source int, t float64) (value, stdErr float64, err error) {
	if err := m.Check(); err != nil {
		return 0, 0, err
	}
	i := slices.IndexFunc(m.Evolution.Histories, func(h evolve.History) bool { return h.Source == source })
	if i < 0 {
		return 0, 0, fault.New(fault.ErrSetting, "the equation has no Sources[%d] with a History; "+
			"give the index of one that has, from 0", source)
	}
	if err := m.checkTime(t); err != nil {
		return 0, 0, err
	}
	if err := m.Evolution.CheckHorizon(t); err != nil {
		return 0, 0, err
	}
	first, gradient := m.firstTerm(m.Evolution.Histories[i]), make([]float64, len(m.Estimate.Coef))
	copy(gradient[m.Span.Columns.Width()+first:], m.Evolution.HistoryBasis().At(t))
	variance := m.Estimate.Variance(gradient) + history.Tail(m.Priors[first:][:m.Evolution.HistoryTerms])
	stdErr = m.Noise() * math.Sqrt(variance)
	for i := range m.Shifts.Rows {
		stdErr = math.Hypot(stdErr, kernel.Dot(gradient, m.Shifts.Row(i)))
	}
	return kernel.Dot(gradient, m.Estimate.Coef), stdErr, nil
}

// firstTerm returns the index in Names of the first term of a history's series.
func (m *Model) firstTerm(h evolve.History) int { return len(m.Covariates()) + h.First }

// PriorShares returns, for each coefficient of Names, the share that its prior determines rather than the readings: the
// prior precision times the posterior variance. It is nil if there are no Priors.
func (m *Model) PriorShares() []float64 {
	if m.Priors == nil {
		return nil
	}
	return floats.MulTo(make([]float64, len(m.Priors)), m.Priors, m.Estimate.Variances()[m.Span.Columns.Width():])
}

// UpperHistoryDOF returns the largest effective number of coefficients, Σ(1 − prior share), that any history has in the
// upper half of its terms. A large value shows that the series needs more terms.
func (m *Model) UpperHistoryDOF() (most float64) {
	shares, half := m.PriorShares(), m.Evolution.HistoryTerms/2
	for _, h := range m.Evolution.Histories {
		most = max(most, float64(half)-floats.Sum(shares[m.firstTerm(h)+half:][:half]))
	}
	return most
}
