package calib

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// The curvature of the RSS gives the errors of θ only if the noise is independent. If
// the residuals say that it is not, a jackknife measures them: it leaves out one group
// of readings after another, and sees how θ moves. It is linearized, so it refits nothing.

// errorBars is how well a minimum is known.
type errorBars struct {
	*minimize.Minimum                   // with its Axes as wide as the residuals call for
	noiseOnly         *minimize.Minimum // with those of the curvature
	method            string            // how they were widened, if they were
	pattern           residual.Pattern
}

// inflation returns the factor by which the variance of parameter j was widened.
func (b errorBars) inflation(j int) float64 {
	if ratio := b.Covariance(j, j) / b.noiseOnly.Covariance(j, j); ratio > 1 {
		return ratio
	}
	return 1
}

// errorBars returns those of a minimum with k modes.
func (s *search) errorBars(minimum *minimize.Minimum, k int) (errorBars, error) {
	bars := errorBars{Minimum: minimum, noiseOnly: minimum}
	model, err := s.fit(minimum.Theta, choose.UpTo(k), fit.Trial)
	if err != nil {
		return bars, err
	}
	report, err := residual.Inspect(s.ctx, model, s.data)
	bars.pattern = report.Pattern
	if err != nil || !report.Dependent() || len(minimum.Axes) == 0 {
		return bars, err
	}
	linear, err := s.linearize(minimum, model)
	if err != nil {
		return bars, err
	}
	// In units of the axes, the curvature's covariance is the identity.
	root := kernel.Identity(len(minimum.Axes)).Dense()
	for _, g := range groupings(s.data, report.Pattern) {
		moves, err := linear.leaveOut(s.ctx, g)
		if err != nil {
			return bars, err
		}
		before := mat.Det(root)
		if root = widen(root, jackknifeCovariance(moves)); math.Abs(mat.Det(root)) > math.Abs(before)*(1+1e-9) {
			bars.method = fmt.Sprintf("a jackknife over %d %s", g.count, g.name)
		}
	}
	wide := *minimum
	wide.Axes = make([][]float64, len(minimum.Axes))
	for i := range wide.Axes {
		wide.Axes[i] = make([]float64, len(minimum.Theta))
		for j, axis := range minimum.Axes {
			floats.AddScaled(wide.Axes[i], root.At(j, i), axis)
		}
	}
	bars.Minimum = &wide
	return bars, nil
}

// jackknifeCovariance returns that of the moves, one to a row. It is widened by
// Student's law for so few groups, so that ±1.96 standard errors cover 95%.
func jackknifeCovariance(moves *mat.Dense) *mat.SymDense {
	const upperTail = 0.975
	groups, _ := moves.Dims()
	g := float64(groups)
	student := distuv.StudentsT{Sigma: 1, Nu: g - 1}.Quantile(upperTail) / distuv.UnitNormal.Quantile(upperTail)
	var covariance mat.SymDense
	stat.CovarianceMatrix(&covariance, moves, nil)
	covariance.ScaleSym(student*student*(g-1)*(g-1)/g, &covariance)
	return &covariance
}

// widen returns the root R of a covariance RRᵀ, grown to be no less than another
// covariance in any direction.
func widen(root *mat.Dense, other *mat.SymDense) *mat.Dense {
	var half, relative mat.Dense // R⁻¹C, and R⁻¹CR⁻ᵀ
	if half.Solve(root, other) != nil || relative.Solve(root, half.T()) != nil {
		return root
	}
	var eigen mat.EigenSym
	if !eigen.Factorize(mat.NewSymDense(other.SymmetricDim(), relative.RawMatrix().Data), true) {
		return root
	}
	var directions, wide mat.Dense
	eigen.VectorsTo(&directions)
	directions.Apply(func(_, j int, v float64) float64 { return v * math.Sqrt(max(eigen.RawValues()[j], 1)) }, &directions)
	wide.Mul(root, &directions)
	return &wide
}
