package marginal

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Unshrunk reports whether the point fits the coefficients of the modes by plain least squares. With no prior to hold
// them, those coefficients follow the errors of each group of readings, and so hide them from its residuals.
func (p *Point) Unshrunk() bool { return p.l.leastSquares }

// LeaveOut is one Gauss–Newton step of a jackknife, for an Unshrunk point. It returns a matrix, groups × axes, of how
// far θ moves along each axis when a group is left out and the coefficients are refitted too.
//
// A group lists flat indices into U. changes[i] is the derivative of the fitted values along axis i. It and the
// residuals are weighted, as Innovations gives them.
func (p *Point) LeaveOut(
	ctx context.Context, groups [][]int, residuals []float64, changes [][]float64,
) (*mat.Dense, error) {
	b, err := p.l.bind(ctx, p.Theta(), p.fitOptions, p.Modes())
	if err != nil {
		return nil, err
	}
	problem := b.readings.Design(p.fit.Span)
	data := problem.Sample
	unweighed := func(weighed []float64) kernel.Mat {
		values := data.U().Clone()
		for r, c := range data.Readings() {
			values.Set(r, c, weighed[r*values.Cols+c]/math.Sqrt(data.Weight(r, c)))
		}
		return values
	}
	// Regress the residuals on the modes, with the changes as covariates, whose coefficients are the moves.
	linear := data.WithU(unweighed(residuals))
	for _, change := range changes {
		linear = linear.WithCovariate("a parameter", unweighed(change))
	}
	moves := mat.NewDense(len(groups), len(changes), nil)
	for group, readings := range groups {
		problem.Sample = linear.Without(readings)
		if err := problem.Sample.Survey(ctx, problem.Pool); err != nil {
			return nil, err
		}
		if problem.Sample.Rows == 0 {
			continue
		}
		factor, err := problem.Factor(ctx)
		if err != nil {
			return nil, err
		}
		coef := factor.Coefficients(p.fit.Span.Columns.Width())
		moves.SetRow(group, coef[len(coef)-len(changes):])
	}
	return moves, nil
}
