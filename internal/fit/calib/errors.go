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

// errorBars is how well a minimum is known. Each of its minima is the same point, with other Axes.
type errorBars struct {
	*minimize.Minimum                   // as wide as the residuals call for
	measured          *minimize.Minimum // from the curvature
	modelled          *minimize.Minimum // under the errors of the sites that were found
	white             *minimize.Minimum // under white noise

	method  string // how they were widened past the modelled ones, if they were
	pattern residual.Pattern
}

// inflation returns the variance of parameter j at one of the minima, over that which the curvature gives.
func (b errorBars) inflation(m *minimize.Minimum, j int) float64 {
	if ratio := m.Covariance(j, j) / b.measured.Covariance(j, j); fault.Positive(ratio) {
		return ratio
	}
	return 1
}

// manyReadings is the size of a sample whose jackknife takes longer than the rest of a calibration.
const manyReadings = 1 << 18

// measure returns the model at a minimum, and the errors of θ.
func (s *search) measure(ctx context.Context, m *minimize.Minimum) (_ *fitted.Model, bars errorBars, err error) {
	if m, err = s.likelihood.Minimization().Measure(m); err != nil {
		return nil, bars, err
	}
	point := marginal.Of(m)
	bars = errorBars{Minimum: m, measured: m, modelled: m}
	if bars.white, err = s.likelihood.UnderWhiteNoise(m); err != nil {
		return nil, bars, err
	}
	model, err := point.Model(point.Theta(), s.Selector)
	if err != nil {
		return nil, bars, err
	}
	few := s.Data.Rows <= manyReadings
	if few {
		bars.pattern, err = point.Pattern()
	} else { // the model's own residuals, of which only a window is formed
		var report residual.Report
		report, err = residual.Inspect(ctx, model, s.Data)
		bars.pattern = report.Pattern
	}
	if err == nil && len(m.Axes) > 0 && (few || point.Tempered() || bars.pattern.Dependent()) {
		err = s.check(ctx, &bars)
	}
	if bars.white == m && bars.method == "" {
		bars.white = bars.Minimum
	}
	return model, bars, err
}

// check corrects the errors from the curvature for any tempering, and widens them as far as a jackknife calls for.
// It works in units of the measured axes, in which the curvature's covariance is the identity.
func (s *search) check(ctx context.Context, bars *errorBars) error {
	linear, err := s.linearize(bars.measured)
	if err != nil {
		return err
	}
	sandwich, err := linear.sandwich()
	if err != nil {
		return err
	}
	bars.modelled = sandwich.apply(bars.measured)
	root := linear.rootOf(bars.modelled)
	for _, g := range groupings(s.Data, bars.pattern) {
		parts := linear.sum(g)
		if !bars.pattern.Dependent() && !scattered(parts, sandwich.scoreVariance) {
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

// withRoot returns a minimum whose covariance, in units of its axes, is RRᵀ.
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
