package calib

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/num/minimize"
)

// The curvature of the deviance gives the errors of θ only if the model of the noise is right. A jackknife checks
// them: it leaves out one group of whitened readings after another, and sees how θ moves. It is linearized, so it refits
// nothing. Its errors are noisy, so they stand only if the residuals have a pattern, or chance does not explain them.

// errorBars is how well a minimum is known.
type errorBars struct {
	*minimize.Minimum                   // with its Axes as wide as the residuals call for
	measured          *minimize.Minimum // with those of the curvature
	white             *minimize.Minimum // with those that white noise would give
	method            string            // how they were widened, if they were
	pattern           residual.Pattern
}

// inflation returns the factor by which the variance of parameter j was widened.
func (b errorBars) inflation(j int) float64 {
	if ratio := b.Covariance(j, j) / b.measured.Covariance(j, j); ratio > 1 {
		return ratio
	}
	return 1
}

// measure returns the model at a minimum, and the errors of θ.
func (s *search) measure(m *minimize.Minimum) (_ *fitted.Model, bars errorBars, err error) {
	const manyReadings = 1 << 18 // whose jackknife takes longer than the rest of a calibration
	if m, err = s.likelihood.Search().Measure(m); err != nil {
		return nil, bars, err
	}
	point := marginal.Of(m)
	bars = errorBars{Minimum: m, measured: m}
	if bars.white, err = s.likelihood.UnderWhiteNoise(m); err != nil {
		return nil, bars, err
	}
	model, err := point.Model(point.Theta(), s.Selector)
	if err != nil {
		return nil, bars, err
	}
	report, err := residual.Inspect(s.ctx, model, s.Data)
	if bars.pattern = report.Pattern; err == nil && len(m.Axes) > 0 && (report.Dependent() || s.Data.Rows <= manyReadings) {
		err = s.jackknife(&bars)
	}
	return model, bars, err
}

// jackknife widens the errors of θ as far as any grouping calls for.
func (s *search) jackknife(bars *errorBars) error {
	linear, err := s.linearize(bars.measured)
	if err != nil {
		return err
	}
	// In units of the axes, the curvature's covariance is the identity.
	root := kernel.Identity(len(bars.Axes)).Dense()
	for _, g := range groupings(s.Data, bars.pattern) {
		parts := linear.sum(g)
		if !bars.pattern.Dependent() && !scattered(parts) {
			continue
		}
		moves, err := leaveOut(s.ctx, parts)
		if err != nil {
			return err
		}
		before := mat.Det(root)
		if root = widen(root, jackknifeCovariance(moves)); math.Abs(mat.Det(root)) > math.Abs(before)*(1+1e-9) {
			bars.method = fmt.Sprintf("a jackknife over %d %s", g.count, g.name)
		}
	}
	wide := *bars.measured
	wide.Axes = make([][]float64, len(bars.Axes))
	for i := range wide.Axes {
		wide.Axes[i] = make([]float64, len(wide.X()))
		for j, axis := range bars.Axes {
			floats.AddScaled(wide.Axes[i], root.At(j, i), axis)
		}
	}
	bars.Minimum = &wide
	return nil
}

// A linearization is the problem of a small change of θ, with the coefficients refitted. It has a value for each
// element of U, whitened and in units of the noise.
type linearization struct {
	data      *design.Sample
	residuals []float64
	changes   [][]float64 // of the fit, along each axis; zero if θ cannot move that way
}

func (s *search) linearize(m *minimize.Minimum) (l linearization, err error) {
	const linear = 0.02 // a distance on the natural scale
	point, problem := marginal.Of(m), s.likelihood.Search()
	l = linearization{data: s.Data, changes: make([][]float64, len(m.Axes))}
	if l.residuals, err = point.Innovations(); err != nil {
		return l, err
	}
	unit := 1 / math.Sqrt(point.Noise())
	for i, axis := range m.Axes {
		l.changes[i] = make([]float64, len(l.residuals))
		length := min(1, linear/problem.Length(m.X(), axis))
		for _, step := range []float64{length, -length} {
			x := floats.AddScaledTo(make([]float64, len(axis)), m.X(), step, axis)
			if !problem.Contains(x) {
				continue
			}
			beside, err := point.Probe(x)
			if err != nil {
				return l, err
			}
			if residuals, err := marginal.Of(beside).Innovations(); err == nil {
				floats.Scale(unit/step, floats.SubTo(l.changes[i], l.residuals, residuals))
				break
			}
		}
	}
	floats.Scale(unit, l.residuals)
	return l, nil
}

// sum returns the statistics of each group: its information JᵀJ and its score Jᵀr.
func (l linearization) sum(g grouping) []*lsq.Stats {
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
// each has its information H as its covariance. The sum of their squares then has the mean Σ tr H and the variance
// 2Σ tr H², and is about the multiple of χ² that has those (Satterthwaite, Biometrics Bulletin 2, 1946).
func scattered(parts []*lsq.Stats) bool {
	const chance = 0.005
	var squares, mean, halfVariance float64
	for _, part := range parts {
		squares += kernel.Dot(part.Cross.Data, part.Cross.Data)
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

// leaveOut returns how far θ moves along each axis without each group, one to a row. It overwrites their statistics.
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
