package fit

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// WithSteadyMixture returns the task, having noted whether it has both Offsets and a steady state that is a mixture of
// modes, as the equilibrium of a Markov chain is. Least squares can separate a single steady mode from free offsets,
// but not such a mixture. See LearnsErrors.
func (t Task) WithSteadyMixture(ctx context.Context) Task {
	const (
		modes = 2 * modal.MaxFields // enough to include the steady state of every field
		zero  = 1e-7                // the relative error of a numerical evolution
	)
	if !t.Offsets || t.Operator.Eigenpairs == nil {
		return t
	}
	b, err := t.Operator.Eigenpairs(ctx, 2)
	if err == nil && b.Fields > 0 {
		b, err = t.Operator.Eigenpairs(ctx, modes)
	}
	if err != nil || b.Evolve == nil { // an error shows again in the fit
		return t
	}
	rates, places := b.DecayRates(), b.SomeNodes(kernel.Mat{})
	fastest := kernel.MaxAbs(rates)
	if fastest == 0 || places.Rows == 0 {
		return t
	}
	before, errBefore := b.After(0, places, b.Len())
	after, errAfter := b.After(1/fastest, places, b.Len())
	// Each rate of zero is a steady state. Count those, less the modes that are steady by themselves.
	mixtures := 0
	for j := 0; errBefore == nil && errAfter == nil && j < b.Len(); j++ {
		if math.Abs(rates[j]) <= zero*fastest {
			mixtures++
		}
		if floats.Distance(before.Row(j), after.Row(j), math.Inf(1)) < zero*kernel.MaxAbs(before.Row(j)) {
			mixtures--
		}
	}
	t.steadyMixture = mixtures > 0
	return t
}

// addOffsets gives a new model the offset of each site, and its standard error. The offset is the site's mean residual
// or, if the sites have random Errors, the best linear unbiased prediction of its constant.
func (r *Readings) addOffsets(ctx context.Context, m *fitted.Model) error {
	means, err := r.Design(m.Span).SiteMeans(ctx)
	if err != nil {
		return err
	}
	data := r.Data()
	terms := termOrder{values: len(data.Values), columns: m.Span.Columns.Width()}
	var sites []int
	for place, site := range data.Offsets.Site {
		if seen := len(sites) > 0 && site <= sites[len(sites)-1]; seen || site < 0 || means.Weight[site] == 0 {
			continue
		}
		gradient := terms.gradient(means, site)
		offset := fitted.NewOffset(data, place)
		offset.Value = means.At(terms.values-1, site) - kernel.Dot(gradient, m.Estimate.Coef)
		m.Offsets = append(m.Offsets, offset)
		sites = append(sites, site)
	}
	m.Absorbed = float64(len(m.Offsets) - len(means.Steady))
	if data.Errors == nil { // otherwise the prior of the constants has already widened them
		if err := widenSteadyErrors(ctx, m, means, terms); err != nil {
			return err
		}
	}
	// An offset has the variance of its site's mean, plus that of the fit's mean at the site.
	for i, site := range sites {
		variance := 1/means.Weight[site] + m.Estimate.Variance(terms.gradient(means, site))
		m.Offsets[i].StdErr = whitenedNoise(m, data) * math.Sqrt(variance)
	}
	return nil
}

// termOrder converts between two orders. The terms of a design.SiteMeans are the covariates, U and the columns. The
// coefficients of an estimate are those of the columns, and then of the covariates.
type termOrder struct {
	values  int // the number of covariates, plus 1 for U
	columns int // the number of columns of the span
}

// coefficient returns the index of the coefficient of a term other than U.
func (o termOrder) coefficient(term int) int {
	if term < o.values {
		return o.columns + term
	}
	return term - o.values
}

// gradient returns the derivative, by each coefficient, of the fit's mean over the readings of a site.
func (o termOrder) gradient(means *design.SiteMeans, site int) []float64 {
	gradient := make([]float64, means.Rows-1)
	for term := range means.Rows {
		if term != o.values-1 {
			gradient[o.coefficient(term)] = means.At(term, site)
		}
	}
	return gradient
}

// widenSteadyErrors adds to the covariance of the steady terms, which are the columns and covariates that do not change
// in time. The readings cannot tell those from offsets, so the fit picks the coefficients that leave the offsets the
// least sum of squares. True offsets do not cancel so neatly. If they are independent with the variance τ², the
// coefficients are off by the covariance τ²(ΦᵀΦ + diag(Own))⁻¹. Φ is sites × steady terms, and Own is the weight of a
// term that is itself the offset of a boundary sensor.
func widenSteadyErrors(ctx context.Context, m *fitted.Model, means *design.SiteMeans, terms termOrder) error {
	// Estimate τ² as squares/dof, and form the normal matrix ΦᵀΦ + diag(Own).
	squares, dof := 0.0, float64(len(m.Offsets)-len(means.Steady))
	for _, offset := range m.Offsets {
		squares += offset.Value * offset.Value
	}
	normal := lsq.NewDense(len(means.Steady))
	for i, steady := range means.Steady {
		for j, other := range means.Steady[:i+1] {
			normal.Mat().Set(i, j, kernel.Dot(means.Row(steady.Term), means.Row(other.Term)))
		}
		if steady.SensorWeight > 0 {
			*normal.Diag(i) += steady.SensorWeight
			squares += steady.SensorWeight * math.Pow(m.Estimate.Coef[terms.coefficient(steady.Term)], 2)
			dof++
		}
	}
	tau := math.Sqrt(squares/dof) / m.Noise() // over the noise level, which is the unit of an Estimate
	definite, err := normal.Cholesky(ctx)
	if err != nil || !definite || !(tau < math.Inf(1)) {
		return err
	}
	// With the normal matrix LLᵀ, the rows of τL⁻¹ are a square root of the added covariance. Append them to Extra.
	estimate := *m.Estimate
	rows := estimate.Extra.Clone().Data
	for i := range means.Steady {
		direction := make([]float64, len(means.Steady))
		direction[i] = tau
		normal.Backward(direction)
		row := make([]float64, len(estimate.Coef))
		for j, steady := range means.Steady {
			row[terms.coefficient(steady.Term)] = direction[j]
		}
		rows = append(rows, row...)
	}
	estimate.Extra = kernel.Wrap(rows, estimate.Extra.Rows+len(means.Steady), len(estimate.Coef))
	m.Estimate = &estimate
	return nil
}
