package calib

import (
	"context"
	"math"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A sandwich is the covariance of θ under the errors of the sites that were found, whatever weights the estimate used.
// In general that is H⁻¹SH⁻¹, for the Hessian H and the covariance S of the score. Here it is in units of the measured
// axes, in which H is the identity.
type sandwich struct {
	root  *mat.Dense           // R, where the covariance is RRᵀ
	parts []marginal.ScorePart // the terms of S; nil if the sites have no errors

	// scoreVariance is tr S/tr JᵀJ: the variance of the score, over the variance that the weights imply.
	scoreVariance float64
}

// sandwich returns the sandwich covariance, which is the identity unless the weights are tempered. Otherwise it is
// S + (I − JᵀJ), where the second term is the share of the Hessian that comes from the prior. That is widened to be no
// less than S, nor than the covariance of the untempered estimate.
func (l *linearization) sandwich(ctx context.Context) (s sandwich, err error) {
	point, axes := marginal.Of(l.minimum), len(l.changes)
	s.root, s.scoreVariance = kernel.Identity(axes).Dense(), 1
	s.parts, err = point.ScoreParts(func(weights *marginal.Point) (*mat.SymDense, error) {
		other := *l
		err := other.whiten(ctx, weights)
		return other.information(), err
	})
	if err != nil || !point.Tempered() {
		return s, err
	}
	untempered, err := point.Untempered(ctx, l.minimum.Free)
	if err != nil {
		return s, err
	}
	information, score, withPrior := l.information(), mat.NewSymDense(axes, nil), mat.NewSymDense(axes, nil)
	for _, part := range s.parts {
		score.AddSym(score, part.Covariance)
	}
	withPrior.ScaleSym(-1, information)
	withPrior.AddSym(withPrior, score)
	for i := range axes {
		withPrior.SetSym(i, i, 1+withPrior.At(i, i))
	}
	s.root = widen(widen(l.rootOf(untempered), score), withPrior)
	s.scoreVariance = mat.Trace(score) / mat.Trace(information)
	return s, nil
}

// apply returns the minimum with the errors of the sandwich. The variances of the parts are themselves estimates, so
// each parameter's error is widened by Student's t. Its degrees of freedom are Satterthwaite's: 1/Σₖ(fₖ²/DOFₖ), where
// fₖ is the share of its variance that comes from part k.
func (s sandwich) apply(measured *minimize.Minimum) *minimize.Minimum {
	const leastDOF = 3 // with fewer, the tails are too heavy for a standard error to describe
	m := withRoot(measured, s.root)
	for _, j := range m.Free {
		gradient, inverseDOF := mat.NewVecDense(len(m.Axes), nil), 0.0
		for i, axis := range measured.Axes {
			gradient.SetVec(i, axis[j])
		}
		for _, part := range s.parts {
			share := mat.Inner(gradient, part.Covariance, gradient) / m.Covariance(j, j)
			inverseDOF += math.Pow(share, 2) / max(part.DOF, 1)
		}
		const negligible = 1e-4 // an inverseDOF under which Student's t is as good as normal
		for i := 0; inverseDOF > negligible && i < len(m.Axes); i++ {
			m.Axes[i][j] *= student(max(1/inverseDOF, leastDOF))
		}
	}
	return m
}

// rootOf returns a root of the covariance of another minimum, in units of the measured axes: A⁻¹B, where the columns of
// A and B are the axes of the two minima on the natural scale. Both must have the same free parameters. It returns the
// identity if either is singular.
func (l *linearization) rootOf(other *minimize.Minimum) *mat.Dense {
	natural := func(m *minimize.Minimum) *mat.Dense {
		columns := mat.NewDense(len(m.Free), len(m.Free), nil)
		for i, axis := range m.Axes {
			for n, j := range m.Free {
				columns.Set(n, i, axis[j]/l.ranges[j].Slope(m.X()[j]))
			}
		}
		return columns
	}
	var root mat.Dense
	if root.Solve(natural(l.minimum), natural(other)) != nil || mat.Det(&root) == 0 {
		return kernel.Identity(len(other.Free)).Dense()
	}
	return &root
}

// student returns t/z at 97.5%: the factor on a standard error with dof degrees of freedom for ±1.96 of them to cover
// 95%.
func student(dof float64) float64 {
	const upperTail = 0.975
	return distuv.StudentsT{Sigma: 1, Nu: dof}.Quantile(upperTail) / distuv.UnitNormal.Quantile(upperTail)
}
