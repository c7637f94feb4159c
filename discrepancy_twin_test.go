package pestr_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// A process is the dense twin of a model with a discrepancy: a Gaussian process with the
// forcing and the prior that it learned.
type process struct {
	*forced.Field
	basis pestr.Basis
	sites [][]float64 // of the offsets
}

// covariance returns that of the forced part at two places and times.
func (p process) covariance(x []float64, s float64, y []float64, t float64) (sum float64) {
	if s > t {
		return p.covariance(y, t, x, s)
	}
	early, late := modesAt(p.basis, x, 0), modesAt(p.basis, y, t-s)
	for k, q := range p.System.Forcing {
		gained := s
		if lambda := p.basis.Eigenvalues()[k]; lambda > 0 {
			gained = (1 - math.Exp(-2*lambda*s)) / (2 * lambda)
		}
		sum += q * gained * early[k] * late[k]
	}
	return sum
}

// row returns the derivative of the field by each coefficient.
func (p process) row(x []float64, t float64) []float64 {
	row := make([]float64, p.Size())
	for j, mode := range p.Columns.Mode {
		if row[j] = modesAt(p.basis, x, t)[mode]; p.Columns.Static[j] {
			row[j] = modesAt(p.basis, x, 0)[mode]
		}
	}
	return row
}

// check compares a model with the process, given the readings.
func (p process) check(t *testing.T, m *pestr.Model, data pestr.Points) {
	kept := indices.Where(len(data.U), func(i int) bool { return !math.IsNaN(data.U[i]) })
	n, place := len(kept), func(i int) []float64 { return mat.Row(nil, kept[i], data.X) }
	times, u := indices.Gather(data.T, kept), mat.NewVecDense(n, indices.Gather(data.U, kept))
	sigma, z := mat.NewSymDense(n, nil), mat.NewDense(n, p.Size(), nil)
	for i := range n {
		for j := range i + 1 {
			sigma.SetSym(i, j, p.covariance(place(i), times[i], place(j), times[j]))
		}
		sigma.SetSym(i, i, sigma.At(i, i)+1)
		z.SetRow(i, p.row(place(i), times[i]))
		for j, covariate := range data.Covariates {
			z.Set(i, p.Columns.Width()+j, covariate.Values[kept[i]])
		}
		if site := slices.IndexFunc(p.sites, func(x []float64) bool { return slices.Equal(x, place(i)) }); site >= 0 {
			z.Set(i, p.Size()-len(p.sites)+site, 1)
		}
	}
	var factor mat.Cholesky
	require.True(t, factor.Factorize(sigma))
	var solved, normal, covariance mat.Dense
	require.NoError(t, factor.SolveTo(&solved, z))
	normal.Mul(z.T(), &solved)
	normal.Add(&normal, mat.NewDiagDense(p.Size(), p.Precisions))
	require.NoError(t, covariance.Inverse(&normal))
	var cross, coef, residuals, weights mat.VecDense
	cross.MulVec(solved.T(), u)
	coef.MulVec(&covariance, &cross)
	residuals.MulVec(z, &coef)
	residuals.SubVec(u, &residuals)
	require.NoError(t, factor.SolveVecTo(&weights, &residuals))

	// The likelihood of any coefficients follows from these two.
	stats, logDet := p.Whitened()
	whitened := must(stats.Factor(bg))
	whitened.Uncentre(p.Centre)
	assert.InEpsilon(t, factor.LogDet(), logDet, 1e-8)
	assert.InEpsilon(t, mat.Dot(&residuals, &weights), whitened.RSS(coef.RawVector().Data), 1e-8)

	last := slices.Max(times)
	for i, at := range []float64{0, times[0] / 2, times[0], times[n/2], 0.77 * last, last, 1.3 * last} {
		x := place(i * 5 % n)
		k, g := mat.NewVecDense(n, nil), mat.NewVecDense(p.Size(), p.row(x, at))
		for j := range n {
			k.SetVec(j, p.covariance(x, at, place(j), times[j]))
		}
		mean := mat.Dot(g, &coef) + mat.Dot(k, &weights)
		var gain, explained mat.VecDense
		require.NoError(t, factor.SolveVecTo(&gain, k))
		explained.MulVec(solved.T(), k)
		g.SubVec(g, &explained)
		variance := p.covariance(x, at, x, at) - mat.Dot(k, &gain) + mat.Inner(g, &covariance, g)

		lo, hi, err := m.Interval(x, at, 0.9)
		require.NoError(t, err)
		sd := (hi - lo) / 2 / distuv.StudentsT{Sigma: 1, Nu: p.DOF}.Quantile(0.95) / m.Noise()
		assert.InDelta(t, mean, must(m.Predict(x, at)), 1e-8, "the mean at time %g", at)
		assert.InEpsilon(t, variance, sd*sd, 1e-8, "the variance at time %g", at)
	}
}

func TestDiscrepancyMatchesADenseGaussianProcess(t *testing.T) {
	drift := operators.AdvectionDiffusion{Axes: []operators.Axis{ring, ring}, Diffusivity: 0.02,
		Velocity: []float64{0.7, -0.4}}
	plate := laplacian(0.03, unit, cold)
	uneven := []float64{0.05, 0.1, 0.3, 0.35, 0.6, 0.7, 0.9, 1}
	cases := map[string]struct {
		pestr.Regressor
		gaps, covariate, diagonal bool
	}{
		"complete":          {Regressor: pestr.Regressor{Operator: plate}, diagonal: true},
		"static":            {Regressor: pestr.Regressor{Operator: plate, Static: true}, covariate: true, diagonal: true},
		"static with gaps":  {Regressor: pestr.Regressor{Operator: plate, Static: true}, covariate: true, gaps: true},
		"offsets":           {Regressor: pestr.Regressor{Operator: laplacian(0.03, unit, unit), Offsets: true}, gaps: true},
		"travelling":        {Regressor: pestr.Regressor{Operator: drift}, covariate: true, diagonal: true},
		"travelling, gaps":  {Regressor: pestr.Regressor{Operator: drift}, gaps: true},
		"travelling, still": {Regressor: pestr.Regressor{Operator: drift, Static: true}},
	}
	for name, c := range testkit.Few(cases, "static", "offsets", "travelling, gaps") {
		c.Select, c.Discrepancy = pestr.Fixed(9), true
		rng, basis := testkit.Rand(3), must(c.Operator.Eigenpairs(bg, 9))
		g := observe(pestr.Grid{Axes: [][]float64{centres(5, 1), centres(6, 1)}, T: uneven},
			randomlyForced(basis, 1, uneven, rng), 0.1, rng)
		for i := 0; c.gaps && i < len(g.U); i++ {
			if frame := i / 30; rng.Float64() < []float64{0.2, 0.85, 1, 0, 0.97, 0.3, 0.9, 0.1}[frame] {
				g.U[i] = math.NaN()
			}
		}
		early, late := frames(g, 0, 6), frames(g, 6, 8)
		if c.covariate {
			values := testkit.Fill(len(g.U), rng.NormFloat64)
			g.Covariates = []pestr.Covariate{{Values: values}}
			early.Covariates = []pestr.Covariate{{Values: values[:180]}}
			late.Covariates = []pestr.Covariate{{Values: values[180:]}}
		}
		for i, data := range layouts(early) {
			t.Run(fmt.Sprintf("%s/%T", name, data), func(t *testing.T) {
				// A fit averages over its prior, and an update keeps the most probable one.
				m := must(fit(t, c.Regressor, data).Update(bg, layouts(late)[i]))
				p := process{Field: m.Forced(), basis: basis}
				require.Positive(t, p.System.Forcing[1])
				assert.Equal(t, c.diagonal, p.Diagonal())
				for site := range p.Sites {
					p.sites = append(p.sites, mat.Row(nil, site, asSeries(g).Sites))
				}
				p.check(t, m, asPoints(g))
			})
		}
	}
}

// Each reading has a time of its own.
func TestDiscrepancyOfScatteredPointsMatchesToo(t *testing.T) {
	op, rng := laplacian(0.05, unit), testkit.Rand(4)
	basis := must(op.Eigenpairs(bg, 12))
	data := scatteredForcing(basis, 300, 0.1, rng)
	part := func(lo, hi int) pestr.Points {
		return pestr.Points{X: data.X.(*mat.Dense).Slice(lo, hi, 0, 1), T: data.T[lo:hi], U: data.U[lo:hi]}
	}
	m := must(fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(12), Discrepancy: true}, part(0, 250)).Update(bg,
		part(250, 300)))
	process{Field: m.Forced(), basis: basis}.check(t, m, data)
}
