package marginal

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Unshrunk reports whether the point fits the coefficients of modes by least squares. With no prior to hold them,
// they follow the errors of each group of readings, and so hide those from its residuals.
func (p *Point) Unshrunk() bool { return p.l.leastSquares }

// LeaveOut returns how far θ moves along each axis without each group of readings, one group to a row, when the
// coefficients of an Unshrunk point are refitted too. The residuals, and the changes of the fit along the axes, are as
// Innovations gives them.
func (p *Point) LeaveOut(groups [][]int, residuals []float64, changes [][]float64) (*mat.Dense, error) {
	b, err := p.l.bind(p.Theta(), p.approach, p.Modes())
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
	linear := data.WithU(unweighed(residuals))
	for _, change := range changes {
		linear = linear.WithCovariate("a parameter", unweighed(change))
	}
	moves := mat.NewDense(len(groups), len(changes), nil)
	for group, readings := range groups {
		problem.Sample = linear.Without(readings)
		if err := problem.Sample.Survey(p.l.ctx, problem.Pool); err != nil {
			return nil, err
		}
		if problem.Sample.Rows == 0 {
			continue
		}
		factor, err := problem.Factor(p.l.ctx)
		if err != nil {
			return nil, err
		}
		coef := factor.Coefficients(p.fit.Span.Columns.Width())
		moves.SetRow(group, coef[len(coef)-len(changes):])
	}
	return moves, nil
}
