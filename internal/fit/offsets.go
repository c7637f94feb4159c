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

// WithSteadyMixture returns the task, told whether it has Offsets and a steady state that is a mixture of modes, as
// the equilibrium of a Markov chain is. Least squares can tell a steady mode from free offsets, but no such mixture.
func (t Task) WithSteadyMixture(ctx context.Context) Task {
	const modes, zero = 2 * modal.MaxFields, 1e-7 // a relative error of a numerical evolution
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

// addOffsets gives a new model the offset of each site: its mean residual, or with Errors, the best prediction of its constant.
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
	if data.Errors == nil { // or the prior of the constants has done so
		if err := doubtSteady(ctx, m, means, terms); err != nil {
			return err
		}
	}
	for i, site := range sites {
		variance := 1/means.Weight[site] + m.Estimate.Variance(terms.gradient(means, site))
		m.Offsets[i].StdErr = whitenedNoise(m, data) * math.Sqrt(variance)
	}
	return nil
}

// termOrder relates the terms of a row, which are the covariates, U and the
// columns, to the coefficients, which are those of the columns and the covariates.
type termOrder struct{ values, columns int }

func (o termOrder) coefficient(term int) int {
	if term < o.values {
		return o.columns + term
	}
	return term - o.values
}

func (o termOrder) gradient(means *design.SiteMeans, site int) []float64 {
	gradient := make([]float64, means.Rows-1)
	for term := range means.Rows {
		if term != o.values-1 {
			gradient[o.coefficient(term)] = means.At(term, site)
		}
	}
	return gradient
}

// doubtSteady widens the errors of the steady terms. Their coefficients leave the
// offsets the least sum of squares, but true offsets do not cancel so neatly. If those
// are independent with the variance τ², the coefficients are off by the covariance
// τ²(ΦᵀΦ + Own)⁻¹, where Φ holds the terms at the sites.
func doubtSteady(ctx context.Context, m *fitted.Model, means *design.SiteMeans, terms termOrder) error {
	squares, dof := 0.0, float64(len(m.Offsets)-len(means.Steady))
	for _, offset := range m.Offsets {
		squares += offset.Value * offset.Value
	}
	normal := lsq.NewDense(len(means.Steady))
	for i, steady := range means.Steady {
		for j, other := range means.Steady[:i+1] {
			normal.Mat().Set(i, j, kernel.Dot(means.Row(steady.Term), means.Row(other.Term)))
		}
		if steady.Own > 0 {
			*normal.Diag(i) += steady.Own
			squares += steady.Own * math.Pow(m.Estimate.Coef[terms.coefficient(steady.Term)], 2)
			dof++
		}
	}
	scatter := math.Sqrt(squares/dof) / m.Noise() // τ, in the units of an Estimate
	definite, err := normal.Cholesky(ctx)
	if err != nil || !definite || !(scatter < math.Inf(1)) {
		return err
	}
	estimate := *m.Estimate
	rows := estimate.Extra.Clone().Data
	for i := range means.Steady {
		direction := make([]float64, len(means.Steady))
		direction[i] = scatter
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
