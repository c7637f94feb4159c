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

// The Hessian of the deviance gives the errors of θ only if the model of the noise is right. A jackknife checks them:
// it leaves out one group of whitened readings after another, and sees how θ moves. It is linearized, so it needs no
// fit at another θ. Its errors are noisy, so they are used only if the residuals are dependent, or if the groups
// scatter more than chance explains.

// groupStats returns the information JᵀJ and the score Jᵀr of each group, for the Jacobian J and the residuals r.
func (l *linearization) groupStats(g grouping) []*lsq.Stats {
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

// overdispersed reports whether the scores of the groups are larger than chance would make them. If the model is right,
// the score of a group has the covariance variance·H, where H is its information. The sum of the squared scores, over
// variance, then has the mean Σ tr H and the variance 2Σ tr H². It is compared with the multiple of χ² that has those
// two moments (Satterthwaite's approximation).
func overdispersed(parts []*lsq.Stats, variance float64) bool {
	const chance = 0.005 // the level of the test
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

// moves returns a matrix, groups × axes, of how far θ moves along each axis when a group is left out. It may overwrite
// the statistics of the groups.
func (l *linearization) moves(ctx context.Context, g grouping, parts []*lsq.Stats) (*mat.Dense, error) {
	const manyGroups = 32 // above which one group is too small a share of the readings to matter
	point := marginal.Of(l.minimum)
	// The coefficients of the modes need a refit only if one group can move them.
	if !point.Unshrunk() || l.data.Rows > manyReadings || g.count > manyGroups {
		return leaveOut(ctx, parts)
	}
	groups := make([][]int, g.count)
	for r, c := range l.data.Readings() {
		groups[g.of(r, c)] = append(groups[g.of(r, c)], r*l.data.Places()+c)
	}
	return point.LeaveOut(ctx, groups, l.residuals, l.changes)
}

// leaveOut returns the moves (JᵀJ)⁻¹Jᵀr over all the readings but each group's. The coefficients of the modes follow θ
// as they do in the whole sample, and are not refitted. It overwrites the statistics of the groups.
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
		if err == nil { // otherwise the group holds all that is known of an axis, and its move stays zero
			moves.SetRow(group, factor.Coefficients(axes))
		}
	}
	return moves, ctx.Err()
}

// jackknifeCovariance returns the covariance of θ from its moves m for g groups, one to a row:
// (g − 1)/g·Σ(m − m̄)(m − m̄)ᵀ, widened by Student's t with g − 1 degrees of freedom.
func jackknifeCovariance(moves *mat.Dense) *mat.SymDense {
	groups, _ := moves.Dims()
	g := float64(groups)
	var covariance mat.SymDense
	stat.CovarianceMatrix(&covariance, moves, nil)
	covariance.ScaleSym(math.Pow(student(g-1)*(g-1), 2)/g, &covariance)
	return &covariance
}
