package calib

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// The curvature of the deviance gives the errors of θ only if the model of the noise is right. A jackknife checks
// them: it leaves out one group of whitened readings after another, and sees how θ moves. It is linearized, so it needs
// no other θ. Its errors are noisy, so they stand only if the residuals have a pattern, or chance does not explain them.

// sum returns the statistics of each group: its information JᵀJ and its score Jᵀr.
func (l *linearization) sum(g grouping) []*lsq.Stats {
	parts, places := make([]*lsq.Stats, g.count), l.data.Places()
	for group := range parts {
		parts[group] = lsq.NewStats(len(l.changes), len(l.changes), 1)
	}
	for r, c := range l.data.Readings() {
		part, reading := parts[g.of(r, c)], r*places+c
		for i, change := range l.changes {
			part.Cross.Data[i] += change[reading] * l.residuals[reading]
			_, row := part.Gram.Row(i)
			for j := range row {
				row[j] += change[reading] * l.changes[j][reading]
			}
		}
	}
	return parts
}

// scattered reports whether the scores of some groups are larger than chance would make them. If the model is right,
// each has the covariance H: its information, times the given variance. The sum of their squares then has the mean
// Σ tr H and the variance 2Σ tr H², and is about the multiple of χ² that has those (Satterthwaite's approximation).
func scattered(parts []*lsq.Stats, variance float64) bool {
	const chance = 0.005
	var squares, mean, halfVariance float64
	for _, part := range parts {
		squares += kernel.Dot(part.Cross.Data, part.Cross.Data) / variance
		for i := range part.Gram.N {
			mean += *part.Gram.Diag(i)
			for j := range part.Gram.N {
				halfVariance += part.Gram.At(i, j) * part.Gram.At(i, j)
			}
		}
	}
	dof := mean * mean / halfVariance
	return fault.Positive(dof) && fault.Finite(squares) && distuv.ChiSquared{K: dof}.Survival(squares*dof/mean) < chance
}

// moves returns how far θ moves along each axis without each group, one to a row. It may overwrite their statistics.
func (l *linearization) moves(ctx context.Context, g grouping, parts []*lsq.Stats) (*mat.Dense, error) {
	point := marginal.Of(l.minimum)
	const manyGroups = 32
	if !point.Unshrunk() || l.data.Rows > manyReadings || g.count > manyGroups { // they then hardly answer to one group
		return leaveOut(ctx, parts)
	}
	groups := make([][]int, g.count)
	for r, c := range l.data.Readings() {
		groups[g.of(r, c)] = append(groups[g.of(r, c)], r*l.data.Places()+c)
	}
	return point.LeaveOut(groups, l.residuals, l.changes)
}

// leaveOut returns the moves with the coefficients held where θ puts them.
func leaveOut(ctx context.Context, parts []*lsq.Stats) (*mat.Dense, error) {
	axes := parts[0].Gram.N
	total := lsq.NewStats(axes, axes, 1)
	for _, part := range parts {
		total.Add(part)
	}
	moves := mat.NewDense(len(parts), axes, nil)
	for group, rest := range parts {
		floats.SubTo(rest.Gram.Data, total.Gram.Data, rest.Gram.Data)
		floats.SubTo(rest.Cross.Data, total.Cross.Data, rest.Cross.Data)
		factor, err := rest.Factor(ctx)
		if err == nil { // or the group holds all that is known of an axis, and the rest is rounding error
			moves.SetRow(group, factor.Coefficients(axes))
		}
	}
	return moves, ctx.Err()
}

// jackknifeCovariance returns the covariance of θ from its moves, one to a row.
// It is widened by Student's law for so few groups.
func jackknifeCovariance(moves *mat.Dense) *mat.SymDense {
	groups, _ := moves.Dims()
	g := float64(groups)
	var covariance mat.SymDense
	stat.CovarianceMatrix(&covariance, moves, nil)
	covariance.ScaleSym(math.Pow(student(g-1)*(g-1), 2)/g, &covariance)
	return &covariance
}
