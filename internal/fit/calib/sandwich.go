package calib

import (
	"math"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A sandwich is the covariance of θ under the errors of the sites that were found, whatever its weights were. It is in
// units of the measured axes.
type sandwich struct {
	root  *mat.Dense
	parts []marginal.ScorePart

	// scoreVariance is the variance of the score, over the one that the weights imply.
	scoreVariance float64
}

// sandwich returns the covariance of the score, plus the share of the curvature that is the prior's. A tempered
// estimate gets no less than the untempered one has.
func (l *linearization) sandwich() (s sandwich, err error) {
	point, axes := marginal.Of(l.minimum), len(l.changes)
	s.root, s.scoreVariance = kernel.Identity(axes).Dense(), 1
	s.parts, err = point.ScoreParts(func(weights *marginal.Point) (*mat.SymDense, error) {
		other := *l
		err := other.whiten(weights)
		return other.information(), err
	})
	if err != nil || !point.Tempered() {
		return s, err
	}
	untempered, err := point.Untempered(l.minimum.Free)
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

// apply returns the minimum with the errors of the sandwich. Since the sizes are estimates, each parameter is widened
// by Student's law, with Satterthwaite's degrees of freedom: 1/Σ(share of its variance)²/DOF, over the parts.
func (s sandwich) apply(measured *minimize.Minimum) *minimize.Minimum {
	const leastDOF = 3 // with fewer, a standard error does not describe the law
	m := withRoot(measured, s.root)
	for _, j := range m.Free {
		slopes, inverse := mat.NewVecDense(len(m.Axes), nil), 0.0
		for i, axis := range measured.Axes {
			slopes.SetVec(i, axis[j])
		}
		for _, part := range s.parts {
			inverse += math.Pow(mat.Inner(slopes, part.Covariance, slopes)/m.Covariance(j, j), 2) / max(part.DOF, 1)
		}
		const normal = 1e-4 // the inverse of as many as make no difference
		for i := 0; inverse > normal && i < len(m.Axes); i++ {
			m.Axes[i][j] *= student(max(1/inverse, leastDOF))
		}
	}
	return m
}

// rootOf returns the root of the covariance at another minimum with the same free parameters, in units of the axes.
// It compares the two on the natural scale.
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

// student returns the factor on a standard error with so many degrees of freedom, for ±1.96 of them to cover 95%.
func student(dof float64) float64 {
	const upperTail = 0.975
	return distuv.StudentsT{Sigma: 1, Nu: dof}.Quantile(upperTail) / distuv.UnitNormal.Quantile(upperTail)
}
