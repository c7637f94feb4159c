package calib

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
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

// measure returns the model at a minimum, and the errors of θ.
func (s *search) measure(m *minimize.Minimum) (_ *fitted.Model, bars errorBars, err error) {
	const manyReadings = 1 << 18 // whose jackknife takes longer than the rest of a calibration
	if m, err = s.likelihood.Search().Measure(m); err != nil {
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
	report, err := residual.Inspect(s.ctx, model, s.Data)
	bars.pattern = report.Pattern
	if err == nil && len(m.Axes) > 0 && (point.Tempered() || report.Dependent() || s.Data.Rows <= manyReadings) {
		err = s.check(&bars)
	}
	if bars.white == m && bars.method == "" {
		bars.white = bars.Minimum
	}
	return model, bars, err
}

// check corrects the errors from the curvature for any tempering, and widens them as far as a jackknife calls for.
// It works in units of the measured axes, in which the curvature's covariance is the identity.
func (s *search) check(bars *errorBars) error {
	linear, err := s.linearize(bars.measured)
	if err != nil {
		return err
	}
	root, scoreVariance := kernel.Identity(len(bars.Axes)).Dense(), 1.0
	if marginal.Of(bars.measured).Tempered() {
		if root, scoreVariance, err = linear.sandwich(); err != nil {
			return err
		}
		bars.modelled = withRoot(bars.measured, root)
	}
	for _, g := range groupings(s.Data, bars.pattern) {
		parts := linear.sum(g)
		if !bars.pattern.Dependent() && !scattered(parts, scoreVariance) {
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
	bars.Minimum = withRoot(bars.measured, root)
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

// A linearization is the problem of a small change of θ, with the coefficients refitted.
type linearization struct {
	data    *design.Sample
	ranges  []minimize.Range
	minimum *minimize.Minimum

	beside []*marginal.Point // a little way along each axis; nil if θ cannot move that way
	steps  []float64         // how far

	// These have a value for each element of U, whitened and in units of the noise.
	residuals []float64
	changes   [][]float64 // of the fit, along each axis
}

func (s *search) linearize(m *minimize.Minimum) (*linearization, error) {
	const linear = 0.02 // a distance on the natural scale
	l := &linearization{data: s.Data, ranges: s.ranges(), minimum: m}
	l.beside, l.steps = make([]*marginal.Point, len(m.Axes)), make([]float64, len(m.Axes))
	problem := s.likelihood.Search()
	for i, axis := range m.Axes {
		length := min(1, linear/problem.Length(m.X(), axis))
		for _, step := range []float64{length, -length} {
			x := floats.AddScaledTo(make([]float64, len(axis)), m.X(), step, axis)
			if l.beside[i] != nil || !problem.Contains(x) {
				continue
			}
			beside, err := m.Probe(x)
			if err != nil {
				return nil, err
			}
			if minimize.Possible(beside) {
				l.beside[i], l.steps[i] = marginal.Of(beside), step
			}
		}
	}
	return l, l.whiten(marginal.Of(m))
}

// whiten sets the residuals and the changes under the weights of a point.
func (l *linearization) whiten(weights *marginal.Point) (err error) {
	point := marginal.Of(l.minimum)
	if l.residuals, err = point.Innovations(weights); err != nil {
		return err
	}
	unit := 1 / math.Sqrt(point.Noise())
	l.changes = make([][]float64, len(l.beside))
	for i, beside := range l.beside {
		if l.changes[i] = make([]float64, len(l.residuals)); beside == nil {
			continue
		}
		residuals, err := beside.Innovations(weights)
		if err != nil {
			return err
		}
		floats.Scale(unit/l.steps[i], floats.SubTo(l.changes[i], l.residuals, residuals))
	}
	floats.Scale(unit, l.residuals)
	return nil
}

// information returns JᵀJ for the changes J.
func (l *linearization) information() *mat.SymDense {
	h := mat.NewSymDense(len(l.changes), nil)
	for i, change := range l.changes {
		for j := range i + 1 {
			h.SetSym(i, j, kernel.Dot(change, l.changes[j]))
		}
	}
	return h
}

// sandwich returns the root of the covariance of a tempered estimate, under the errors that were found. That is the
// covariance of its score, plus the share of the curvature that is the prior's, and no less than that of the untempered
// estimate, and it allows for the size of the drift being an estimate too. It also returns the variance of the score, over what the tempered weights take it for.
func (l *linearization) sandwich() (root *mat.Dense, scoreVariance float64, err error) {
	point, axes := marginal.Of(l.minimum), len(l.changes)
	information := l.information()
	score, err := point.ScoreCovariance(func(weights *marginal.Point) (*mat.SymDense, error) {
		other := *l
		err := other.whiten(weights)
		return other.information(), err
	})
	if err != nil {
		return nil, 0, err
	}
	withPrior := mat.NewSymDense(axes, nil)
	withPrior.ScaleSym(-1, information)
	withPrior.AddSym(withPrior, score)
	for i := range axes {
		withPrior.SetSym(i, i, 1+withPrior.At(i, i))
	}
	untempered, err := point.Untempered(l.minimum.Free)
	if err != nil {
		return nil, 0, err
	}
	const slight = 1e-4 // a root that any covariance outgrows
	root = kernel.Identity(axes).Dense()
	root.Scale(slight, root)
	for _, covariance := range []*mat.SymDense{score, withPrior, l.inAxes(untempered)} {
		root = widen(root, covariance)
	}
	root.Scale(student(point.DriftDOF()), root)
	return root, mat.Trace(score) / mat.Trace(information), nil
}

// inAxes returns the covariance on the natural scale at another minimum with the same free parameters, in units of the axes.
func (l *linearization) inAxes(other *minimize.Minimum) *mat.SymDense {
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
	covariance := mat.NewSymDense(len(other.Free), nil)
	if root.Solve(natural(l.minimum), natural(other)) == nil {
		covariance.SymOuterK(1, &root)
	}
	return covariance
}

// student returns the factor on a standard error with so many degrees of freedom, for ±1.96 of them to cover 95%.
func student(dof float64) float64 {
	const upperTail = 0.975
	return distuv.StudentsT{Sigma: 1, Nu: dof}.Quantile(upperTail) / distuv.UnitNormal.Quantile(upperTail)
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
