package calib

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// errorBars holds several estimates of the covariance of θ. Each is the same minimum, with different Axes.
type errorBars struct {
	*minimize.Minimum                   // the one to report: modelled, widened by any jackknife
	measured          *minimize.Minimum // from the Hessian of the deviance
	modelled          *minimize.Minimum // by the sandwich, under the errors of the sites that were found
	white             *minimize.Minimum // as it would be under white noise

	method  string           // names the jackknife that widened the errors, or is empty if none did
	pattern residual.Pattern // the dependence of the residuals
}

// inflation returns the variance of parameter j at m, which is one of b's minima, over its measured variance.
func (b errorBars) inflation(m *minimize.Minimum, j int) float64 {
	if ratio := m.Covariance(j, j) / b.measured.Covariance(j, j); fault.Positive(ratio) {
		return ratio
	}
	return 1
}

// manyReadings is the size of a sample above which a jackknife takes longer than the rest of a calibration.
const manyReadings = 1 << 18

// measure returns the model at a minimum, and the errors of θ. A large sample keeps the errors from the Hessian, unless
// its weights are tempered or its residuals are dependent.
func (s *calibration) measure(
	ctx context.Context, m *minimize.Minimum,
) (_ *fitted.Model, bars errorBars, err error) {
	if m, err = s.likelihood.Minimization().Measure(ctx, m); err != nil {
		return nil, bars, err
	}
	point := marginal.Of(m)
	bars = errorBars{Minimum: m, measured: m, modelled: m}
	if bars.white, err = s.likelihood.UnderWhiteNoise(ctx, m); err != nil {
		return nil, bars, err
	}
	model, err := point.Model(ctx, point.Theta(), s.Selector)
	if err != nil {
		return nil, bars, err
	}
	small := s.Data.Rows <= manyReadings
	if small {
		bars.pattern, err = point.Pattern(ctx)
	} else { // Inspect forms only a window of the residuals
		var report residual.Report
		report, err = residual.Inspect(ctx, model, s.Data)
		bars.pattern = report.Pattern
	}
	if err == nil && len(m.Axes) > 0 && (small || point.Tempered() || bars.pattern.Dependent()) {
		err = s.correctErrors(ctx, &bars)
	}
	if bars.white == m && bars.method == "" {
		bars.white = bars.Minimum
	}
	return model, bars, err
}

// correctErrors sets bars.modelled by the sandwich, and bars.Minimum by widening that to cover each jackknife that is
// called for. It works in units of the measured axes, in which the covariance from the Hessian is the identity.
func (s *calibration) correctErrors(ctx context.Context, bars *errorBars) error {
	linear, err := s.linearize(ctx, bars.measured)
	if err != nil {
		return err
	}
	sandwich, err := linear.sandwich(ctx)
	if err != nil {
		return err
	}
	bars.modelled = sandwich.apply(bars.measured)
	root := linear.rootOf(bars.modelled)
	for _, g := range groupings(s.Data, bars.pattern) {
		parts := linear.groupStats(g)
		if !bars.pattern.Dependent() && !overdispersed(parts, sandwich.scoreVariance) {
			continue
		}
		moves, err := linear.moves(ctx, g, parts)
		if err != nil {
			return err
		}
		before := mat.Det(root)
		if root = widen(root, jackknifeCovariance(moves)); math.Abs(mat.Det(root)) > math.Abs(before)*(1+1e-9) {
			bars.method = fmt.Sprintf("a jackknife over %d %s", g.count, g.name)
		}
	}
	if bars.Minimum = bars.modelled; bars.method != "" {
		bars.Minimum = withRoot(bars.measured, root)
	}
	return nil
}

// withRoot returns a copy of a minimum whose covariance, in units of the axes of m, is RRᵀ for the given root R.
func withRoot(m *minimize.Minimum, root *mat.Dense) *minimize.Minimum {
	with := *m
	with.Axes = make([][]float64, len(m.Axes))
	for i := range with.Axes {
		with.Axes[i] = make([]float64, len(m.X()))
		for j, axis := range m.Axes {
			floats.AddScaled(with.Axes[i], root.At(j, i), axis)
		}
	}
	return &with
}

// widen returns a root of the covariance RRᵀ, grown to be no less than another covariance C in any direction. With
// R⁻¹CR⁻ᵀ = QΛQᵀ, that root is R·Q·√max(Λ, 1). It returns R as it is if R is singular.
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
	stretch := func(_, j int, v float64) float64 { return v * math.Sqrt(max(eigen.RawValues()[j], 1)) }
	directions.Apply(stretch, &directions)
	wide.Mul(root, &directions)
	return &wide
}
