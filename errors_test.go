package pestr_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func threePoints() pestr.Points {
	return pestr.Points{X: mat.NewDense(3, 1, []float64{0.1, 0.4, 0.8}), T: []float64{0, 0.1, 0.2}, U: []float64{1, 2, 3}}
}

func TestBadData(t *testing.T) {
	edit := func(change func(p *pestr.Points)) pestr.Points {
		p := threePoints()
		change(&p)
		return p
	}
	sites, two := mat.NewDense(2, 1, []float64{0.2, 0.7}), []float64{0, 1}
	for _, c := range []struct {
		data pestr.Data
		kind error
		says string
	}{
		{nil, pestr.ErrNoData, "nil"},
		{(*pestr.Points)(nil), pestr.ErrNoData, "nil"},
		{pestr.Points{}, pestr.ErrNoData, "X is empty"},
		{pestr.Points{X: (*mat.Dense)(nil)}, pestr.ErrNoData, "X is empty"},
		{pestr.Series{Sites: &mat.Dense{}}, pestr.ErrNoData, "Sites is empty"},
		{pestr.Series{Sites: sites, T: two}, pestr.ErrNoData, "U is nil"},
		{pestr.Series{Sites: sites, T: two, U: sites}, pestr.ErrShape, "U is 2×1"},
		{pestr.Series{Sites: sites, T: two, U: mat.NewDense(2, 2, []float64{0, 0, Inf, 0})}, pestr.ErrNotFinite,
			"row 1 of U is +Inf at site 0"},
		{pestr.Grid{}, pestr.ErrNoData, "no Axes"},
		{pestr.Grid{Axes: [][]float64{{}}, T: two}, pestr.ErrNoData, "Axes[0] is empty"},
		{pestr.Grid{Axes: [][]float64{two}, U: []float64{}}, pestr.ErrNoData, "T is empty"},
		{pestr.Grid{Axes: [][]float64{two}, T: two, U: two}, pestr.ErrShape, "call for 4"},
		{pestr.Grid{Axes: [][]float64{{0, NaN}}, T: two}, pestr.ErrNotFinite, "row 1 of Axes[0]"},
		{pestr.Grid{Axes: [][]float64{{0, 2}}, T: two[:1], U: two}, pestr.ErrOutside, "[2]"},
		{pestr.Grid{Axes: [][]float64{two, two}, T: two[:1], U: make([]float64, 4)}, pestr.ErrShape, "2 coordinates"},
		{pestr.Grid{Axes: [][]float64{make([]float64, 1e5), make([]float64, 1e5)}, T: two}, pestr.ErrTooLarge, "limit"},
		{edit(func(p *pestr.Points) { p.T = two }), pestr.ErrShape, "T has 2"},
		{edit(func(p *pestr.Points) { p.Weights = two }), pestr.ErrShape, "Weights has 2"},
		{edit(func(p *pestr.Points) { p.U[2] = -Inf }), pestr.ErrNotFinite, "row 2 of U is -Inf"},
		{edit(func(p *pestr.Points) { p.U[2] = 1e200 }), pestr.ErrNotFinite, "overflow"},
		{edit(func(p *pestr.Points) { p.U = []float64{1e-200, 0, 0} }), pestr.ErrNotFinite, "underflow"},
		{edit(func(p *pestr.Points) { p.U = []float64{NaN, NaN, NaN} }), pestr.ErrNoData, "every reading"},
		{edit(func(p *pestr.Points) { p.T[1] = NaN }), pestr.ErrNotFinite, "row 1 of T"},
		{edit(func(p *pestr.Points) { p.X.(*mat.Dense).Set(1, 0, NaN) }), pestr.ErrNotFinite, "row 1 of X"},
		{edit(func(p *pestr.Points) { p.X.(*mat.Dense).Set(2, 0, 1.5) }), pestr.ErrOutside, "row 2 of X is [1.5]"},
		{edit(func(p *pestr.Points) { p.Weights = []float64{1, -2, 1} }), pestr.ErrWeight, "row 1 of Weights is -2"},
		{edit(func(p *pestr.Points) { p.T[0] = -1 }), pestr.ErrOrigin, "before Origin"},
		{edit(func(p *pestr.Points) { p.T = []float64{1.7e9, 1.7e9, 1.8e9} }), pestr.ErrOrigin, "set Origin"},
		{edit(func(p *pestr.Points) { p.Covariates = []pestr.Covariate{{Values: two}} }), pestr.ErrShape, "Covariates[0]"},
		{edit(func(p *pestr.Points) { p.Covariates = []pestr.Covariate{{Values: []float64{1, NaN, 1}}} }),
			pestr.ErrNotFinite, "row 1 of Covariates[0]"},
	} {
		_, err := pestr.Regressor{Operator: Laplacian(1, Unit)}.Fit(Ctx, c.data)
		assert.ErrorIs(t, err, c.kind, c.says)
		assert.ErrorContains(t, err, c.says)
	}
	_, err := pestr.Regressor{Operator: Laplacian(1, Unit)}.Fit(Ctx, edit(func(p *pestr.Points) {
		p.Weights = []float64{1, -2, 1}
	}))
	var bad *pestr.DataError
	require.ErrorAs(t, err, &bad)
	assert.Equal(t, "Weights", bad.Field)
	assert.Equal(t, 1, bad.Row)
	assert.Equal(t, -2.0, bad.Value)
}

// broken is a basis with the given eigenvalues and one value for every mode.
type broken struct {
	eigenvalues []float64
	value       float64
}

func (b broken) Eigenpairs(context.Context, int) (pestr.Basis, error) { return b, nil }

func (b broken) Dim() int { return 1 }

func (b broken) Eigenvalues() []float64 { return b.eigenvalues }

func (b broken) Contains([]float64) bool { return true }

func (b broken) Eval(dst, _ []float64) {
	for j := range dst {
		dst[j] = b.value
	}
}

func TestBadSettings(t *testing.T) {
	op := Laplacian(1, Unit)
	for _, c := range []struct {
		r    pestr.Regressor
		kind error
		says string
	}{
		{pestr.Regressor{}, pestr.ErrOperator, "nil"},
		{pestr.Regressor{Operator: (*operators.Laplacian)(nil)}, pestr.ErrOperator, "nil"},
		{pestr.Regressor{Operator: Laplacian(0, Unit)}, pestr.ErrOperator, "Diffusivity is 0"},
		{pestr.Regressor{Operator: Laplacian(1)}, pestr.ErrOperator, "no Axes"},
		{pestr.Regressor{Operator: Laplacian(1, operators.Axis{})}, pestr.ErrOperator, "empty"},
		{pestr.Regressor{Operator: Laplacian(1, operators.Axis{Max: 1, Upper: operators.Periodic()})}, pestr.ErrOperator,
			"one end"},
		{pestr.Regressor{Operator: Laplacian(1, operators.Axis{Max: 1, Upper: operators.Robin(NaN)})}, pestr.ErrOperator,
			"Robin"},
		{pestr.Regressor{Operator: broken{}}, pestr.ErrOperator, "no modes"},
		{pestr.Regressor{Operator: broken{[]float64{2, 1}, 1}}, pestr.ErrOperator, "ascending"},
		{pestr.Regressor{Operator: broken{[]float64{1, 2}, NaN}}, pestr.ErrOperator, "NaN"},
		{pestr.Regressor{Operator: broken{[]float64{-1e9}, 1}}, pestr.ErrOrigin, "grows"},
		{pestr.Regressor{Operator: op, Origin: NaN}, pestr.ErrSetting, "Origin"},
		{pestr.Regressor{Operator: op, Workers: -1}, pestr.ErrSetting, "Workers"},
		{pestr.Regressor{Operator: op, Select: pestr.Fixed(0)}, pestr.ErrSetting, "Fixed is 0"},
		{pestr.Regressor{Operator: op, Select: pestr.Fixed(1 << 30)}, pestr.ErrTooLarge, "limit"},
		{pestr.Regressor{Operator: op, Select: pestr.GCV{MaxK: -1}}, pestr.ErrSetting, "GCV.MaxK"},
		{pestr.Regressor{Operator: op, Select: pestr.AxisBIC{MaxK: []int{1, 1}}}, pestr.ErrSetting, "2 ceilings"},
	} {
		_, err := c.r.Fit(Ctx, threePoints())
		assert.ErrorIs(t, err, c.kind, c.says)
		assert.ErrorContains(t, err, c.says)
	}
	_, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(5000)}.Fit(Ctx, threePoints())
	assert.ErrorContains(t, err, "5000 modes requested, but only 3")

	ctx, cancel := context.WithCancel(Ctx)
	cancel()
	_, err = pestr.Regressor{Operator: op}.Fit(ctx, threePoints())
	assert.ErrorIs(t, err, context.Canceled)
}

func TestBadPredictions(t *testing.T) {
	m := Fit(t, pestr.Regressor{Operator: Laplacian(1, Unit)}, threePoints())
	for _, c := range []struct {
		x    []float64
		t    float64
		kind error
	}{{nil, 0, pestr.ErrShape}, {[]float64{2}, 0, pestr.ErrOutside}, {[]float64{NaN}, 0, pestr.ErrNotFinite},
		{[]float64{0}, -1, pestr.ErrOrigin}, {[]float64{0}, Inf, pestr.ErrNotFinite}} {
		_, err := m.Predict(c.x, c.t)
		assert.ErrorIs(t, err, c.kind)
		if c.x != nil {
			_, err = m.PredictAll(Ctx, pestr.Grid{Axes: [][]float64{c.x}, T: []float64{c.t}})
			assert.ErrorIs(t, err, c.kind)
		}
	}
}

func TestWarningsNeedCause(t *testing.T) {
	r := pestr.Regressor{Operator: Laplacian(1, Unit), Select: pestr.Fixed(2)}
	p := threePoints()
	assert.Empty(t, Fit(t, r, p).Warnings())
	r.Origin = -1
	assert.Equal(t, []pestr.WarningKind{pestr.WarnExtrapolation}, Kinds(Fit(t, r, p).Warnings()))
	r.Origin, r.Select = 0, pestr.Fixed(3)
	assert.Equal(t, []pestr.WarningKind{pestr.WarnSaturated}, Kinds(Fit(t, r, p).Warnings()))
	p.Weights = []float64{1, 11.1, 1}
	assert.Equal(t, []pestr.WarningKind{pestr.WarnWeights}, Kinds(Fit(t, r, p).Warnings()))
}

// Each call passes on the errors of the packages beneath as this package's types.
func TestErrorsHaveTheExportedTypes(t *testing.T) {
	r := pestr.Regressor{Operator: Laplacian(1, Unit)}
	m, a := Fit(t, r, threePoints()), Must(r.NewAccumulator(Ctx, 2))
	require.NoError(t, a.Add(Ctx, threePoints()))
	outside := threePoints()
	outside.X.(*mat.Dense).Set(1, 0, 7)
	for name, err := range map[string]error{
		"Fit":            second(r.Fit(Ctx, outside)),
		"Calibrate":      second(r.Calibrate(Ctx, outside, RodFamily, pestr.Parameter{Start: 1, Min: 0.1, Max: 10})),
		"CalibrateScale": second(r.CalibrateScale(Ctx, outside)),
		"Plan":           second(r.Plan(Ctx, outside, 2)),
		"PredictAll":     second(m.PredictAll(Ctx, outside)),
		"Residuals":      second(m.Residuals(Ctx, outside)),
		"Draws":          second(m.Draws(Ctx, outside, 1, 1)),
		"Diagnose":       second(m.Diagnose(Ctx, outside)),
		"Add":            a.Add(Ctx, outside),
	} {
		assert.IsType(t, new(pestr.DataError), err, name)
	}
	assert.IsType(t, new(pestr.RankError), second(a.Fit(Ctx, pestr.Fixed(3))))
}

func second[T any](_ T, err error) error { return err }
