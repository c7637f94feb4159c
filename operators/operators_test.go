package operators_test

import (
	"context"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func constant(c float64) func(float64) float64 { return func(float64) float64 { return c } }

func basis(t require.TestingT, op pestr.Operator, k int) pestr.Basis {
	b, err := op.Eigenpairs(context.Background(), k)
	require.NoError(t, err)
	require.Len(t, b.Eigenvalues(), k)
	return b
}

// spectrumIs compares eigenvalues relative to their size, or to floor if that is larger.
func spectrumIs(t require.TestingT, want, got []float64, tolerance, floor float64) {
	for j, lambda := range want {
		require.InDelta(t, lambda, got[j], tolerance*max(math.Abs(lambda), floor), "eigenvalue %d", j)
	}
}

func both(max float64, b Boundary) Axis { return Axis{Max: max, Lower: b, Upper: b} }

func TestEveryOperatorPassesTheCheck(t *testing.T) {
	disk := Disk{Center: [2]float64{3, 4}, Radius: 2, Boundary: Robin(-1.3), Diffusivity: 2}
	layers := SturmLiouville{Axis: both(2, Robin(1)), Breaks: []float64{1},
		Diffusivity: func(x float64) float64 { return 1 + 9*math.Floor(x) }, Velocity: math.Sin}
	carousel := AdvectionDiffusion{Axes: []Axis{both(1, Periodic()), both(2, NoFlux())},
		Diffusivity: 0.1, Decay: 2, Velocity: []float64{3, -1}}
	all := []pestr.Operator{
		Laplacian{Axes: []Axis{both(1e-4, Periodic()), {Max: 2e-4, Upper: Dirichlet()}, both(1e-4, Robin(-5e4))},
			Diffusivity: 9e-11},
		carousel, disk, layers, Disk{Radius: 1, Boundary: Dirichlet(), Diffusivity: 1},
		SturmLiouville{Axis: both(2*math.Pi, Periodic()), Diffusivity: constant(1), Velocity: math.Sin},
		Product{disk, layers}, Reuse(basis(t, carousel, 60)),
		RBF{Region: rectangle(2, 1), Diffusivity: 1},
		FEM{Region: annulus, Diffusivity: 1e-9, Boundary: Robin(3)},
		Ball{Center: [3]float64{1, 2, 3}, Radius: 2, Boundary: Robin(-1.3), Diffusivity: 2},
		Sphere{Center: [3]float64{1, 2, 3}, Radius: 2, Diffusivity: 2},
		globe(2), star(3), cubes(3, Dirichlet()), islands(),
		column(500), Product{column(60), layers},
		SturmLiouville{Axis: both(1, Periodic()), Diffusivity: constant(0.1), Velocity: constant(1)},
		Binding{Operator: Product{disk, layers}, On: 2, Off: 1}, Binding{Operator: column(100), On: 2, Off: 1},
		Binding{Operator: islands(), On: 2, Off: 1}, FluxConcentration{Operator: column(10)},
		SturmLiouville{Axis: Axis{Max: 2, Upper: Dirichlet()}, Diffusivity: constant(1), Capacity: math.Exp, Radial: 2},
		driftingBeam(), linearElements(20), Matrix{Stiffness: walk(30, 1, 0)}, Product{linearElements(7), legendre()},
		dampedString(3, 1), Coupled{Operator: linearElements(20), Rates: pair(-1, 0, 1, -1)},
		Coupled{Operator: carousel, Rates: pair(-1, 0, 1, -1)}, Scaling(carousel)(2, 3),
		WithFlux{Operator: layers}, WithFlux{Operator: Binding{Operator: column(10), On: 2, Off: 1}},
	}
	if !testkit.Quick() {
		strained := FEM{Region: ell, Boundary: NoFlux(), Edges: map[int]Boundary{2: Dirichlet()}, Diffusivity: 2,
			Velocity: func(x, y float64) (float64, float64) { return y, x }}
		all = append(all, strained, RBF(strained), RBF{Region: annulus, Diffusivity: 1}, Product{layers, carousel})
	}
	for i, op := range all {
		t.Run(fmt.Sprintf("%d %T", i, op), func(t *testing.T) {
			assert.NoError(t, operatortest.Check(t.Context(), op, testkit.Size(9, 24)))
		})
	}
}

func TestReferenceSpectra(t *testing.T) {
	wall := both(math.Pi, Dirichlet())
	for _, c := range []struct {
		op   pestr.Operator
		want []float64
	}{
		{Disk{Radius: 1, Boundary: Dirichlet(), Diffusivity: 1},
			[]float64{5.783185962947, 14.681970642124, 14.681970642124, 26.374616427163, 26.374616427163, 30.471262343662}},
		{Disk{Radius: 1, Diffusivity: 1},
			[]float64{0, 3.389957716672, 3.389957716672, 9.328363213746, 9.328363213746, 14.681970642124}},
		{SturmLiouville{Axis: wall, Diffusivity: constant(1),
			Decay: func(x float64) float64 { return 1 / (x + 0.1) / (x + 0.1) }},
			[]float64{1.5198658211, 4.9433098221, 10.284662645, 17.559957746}}, // Paine
		{SturmLiouville{Axis: wall, Diffusivity: constant(1), Decay: func(x float64) float64 { return 2 * math.Cos(2*x) }},
			[]float64{-0.110248816992, 3.917024772998, 9.047739259809}}, // Mathieu
		{AdvectionDiffusion{Axes: []Axis{both(1, Dirichlet())}, Diffusivity: 1, Velocity: []float64{6}},
			[]float64{math.Pi*math.Pi + 9, 4*math.Pi*math.Pi + 9}},
		// u = x, then tan ω = ω
		{Laplacian{Axes: []Axis{{Max: 1, Lower: Dirichlet(), Upper: Robin(-1)}}, Diffusivity: 1},
			[]float64{0, 4.493409457909064 * 4.493409457909064}},
		{Laplacian{Axes: []Axis{both(1, Robin(1e-13))}, Diffusivity: 1}, []float64{2e-13}},
	} {
		spectrumIs(t, c.want, basis(t, c.op, len(c.want)).Eigenvalues(), 1e-10, 0)
	}
	psi := make([]float64, 2)
	basis(t, AdvectionDiffusion{Axes: []Axis{both(1, Dirichlet())}, Diffusivity: 1, Velocity: []float64{6}},
		2).Eval(psi, []float64{0.3})
	assert.InEpsilon(t, math.Sqrt2*math.Exp(0.9)*math.Sin(0.6*math.Pi), psi[1], 1e-14)
}

// Root finding and spectral elements share nothing, so neither can hide a lost mode.
func TestSturmLiouvilleMatchesTheClosedForm(t *testing.T) {
	compare := func(t require.TestingT, axis Axis, v float64, k int) {
		exact := basis(t, AdvectionDiffusion{Axes: []Axis{axis}, Diffusivity: 0.7, Decay: 0.2, Velocity: []float64{v}}, k)
		numeric := basis(t,
			SturmLiouville{Axis: axis, Diffusivity: constant(0.7), Decay: constant(0.2), Velocity: constant(v)}, k)
		spectrumIs(t, exact.Eigenvalues(), numeric.Eigenvalues(), 1e-10, 0.1)
		a := make([]float64, k)
		b := make([]float64, k)
		x := []float64{axis.Min + 0.37}
		exact.Eval(a, x)
		numeric.Eval(b, x)
		for j := 2; j < k; j++ {
			require.InDelta(t, math.Abs(a[j]), math.Abs(b[j]), 1e-7*math.Exp(math.Abs(v)), "mode %d", j)
		}
	}
	walls := []Boundary{Neumann(), Dirichlet(), NoFlux(), Robin(3), Robin(-2)}
	for _, lower := range walls {
		for _, upper := range walls {
			t.Run(fmt.Sprint(lower, upper), func(t *testing.T) {
				compare(t, Axis{Min: -1, Max: 1, Lower: lower, Upper: upper}, 2.5, testkit.Size(40, 100))
			})
		}
	}
	wall := rapid.OneOf(rapid.SampledFrom(walls), rapid.Map(rapid.Float64Range(-30, 30), Robin))
	rapid.Check(t, func(t *rapid.T) {
		compare(t, Axis{Max: 1, Lower: wall.Draw(t, "lower"), Upper: wall.Draw(t, "upper")},
			rapid.Float64Range(-25, 25).Draw(t, "v"), 6)
	})
}

// The Coffey–Evans problem has triples of eigenvalues that agree to many digits.
func TestCloseClustersKeepEveryMode(t *testing.T) {
	const beta = 30
	op := SturmLiouville{Axis: Axis{Min: -math.Pi / 2, Max: math.Pi / 2, Lower: Dirichlet(), Upper: Dirichlet()},
		Diffusivity: constant(1),
		Decay:       func(x float64) float64 { return beta * (beta*math.Pow(math.Sin(2*x), 2) - 2*math.Cos(2*x)) }}
	require.NoError(t, operatortest.Check(t.Context(), op, 12))
	lambda := basis(t, op, 12).Eigenvalues()
	assert.Less(t, lambda[4]-lambda[2], 1e-6)
	// Sturm's theorem counts the eigenvalues below a level by the zeros of a solution.
	for j := 1; j < len(lambda); j++ {
		if lambda[j]-lambda[j-1] < 1 {
			continue
		}
		level := (lambda[j] + lambda[j-1]) / 2
		phase := testkit.March([]float64{0}, []float64{math.Pi}, 1e-4, func(dst, u []float64, x float64) {
			dst[0] = math.Pow(math.Cos(u[0]), 2) + (level-op.Decay(x-math.Pi/2))*math.Pow(math.Sin(u[0]), 2)
		})
		assert.Equal(t, j, int(phase[0]/math.Pi))
	}
}

func TestLayersMeetTheirDispersionRelation(t *testing.T) {
	const at, fast = 0.3, 1e4
	op := SturmLiouville{Axis: both(1, Dirichlet()), Diffusivity: func(x float64) float64 {
		if x < at {
			return 1
		}
		return fast
	}}
	for _, op.Breaks = range [][]float64{{at, at, 1}, nil} { // named, and left to be found
		for _, lambda := range basis(t, op, 30).Eigenvalues() {
			left, right := math.Sqrt(lambda)*at, math.Sqrt(lambda/fast)*(1-at)
			assert.InDelta(t, 0, math.Cos(left)*math.Sin(right)/math.Sqrt(fast)+math.Sin(left)*math.Cos(right), 1e-8)
		}
	}
}

func TestProductsAreOrderedAndComplete(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		k := rapid.IntRange(1, 150).Draw(t, "k")
		long := rapid.SampledFrom([]float64{1, 1.5, 40}).Draw(t, "length")
		op := Laplacian{Axes: []Axis{{Max: 1}, {Max: long}, {Max: 1}}, Diffusivity: 1 / math.Pi / math.Pi}
		b := basis(t, op, k)
		lambda := b.Eigenvalues()
		below := 0 // by brute force
		for i := range 10 * 10 * 200 {
			if x, y, z := float64(i%10), float64(i/100)/long, float64(i/10%10); x*x+y*y+z*z < lambda[k-1]-1e-9 {
				require.Less(t, lambda[below], lambda[k-1])
				below++
			}
		}
		require.Equal(t, lambda[k-1], lambda[below])
		_, index := b.(pestr.Tensor).Factors()
		_, more := basis(t, op, k+7).(pestr.Tensor).Factors()
		for a := range index {
			require.Equal(t, index[a], more[a][:k])
		}
	})
}

func TestBadOperators(t *testing.T) {
	one, nan := constant(1), math.NaN()
	flow := func(f func(x, y float64) (float64, float64), r Region) RBF {
		return RBF{Region: r, Diffusivity: 1, Velocity: f}
	}
	region := func(r Region) RBF { return RBF{Region: r, Diffusivity: 1} }
	square := polygon(0, 0, 1, 0, 1, 1, 0, 1)
	for i, c := range []struct {
		op   pestr.Operator
		says string
	}{
		{AdvectionDiffusion{Axes: []Axis{{Max: 1}}, Diffusivity: 1, Velocity: []float64{1, 2}}, "2 components"},
		{TimeVarying{Axis: Axis{Max: 1}, Diffusivity: func(_, _ float64) float64 { return 0.01 },
			Velocity: func(_, _ float64) float64 { return 1 }}, "Péclet"},
		{AdvectionDiffusion{Axes: []Axis{{Max: 1}}, Diffusivity: 1, Decay: nan}, "finite"},
		{SturmLiouville{Axis: Axis{Max: 1}}, "Diffusivity is nil"},
		{SturmLiouville{Axis: Axis{Max: 4}, Diffusivity: math.Cos}, "must be positive"},
		{SturmLiouville{Axis: Axis{Max: 2}, Diffusivity: one, Decay: math.Asin}, "Decay is NaN"},
		{SturmLiouville{Axis: Axis{Max: 1}, Diffusivity: one, Breaks: []float64{2}}, "break at 2"},
		{SturmLiouville{Axis: Axis{Max: 1}, Diffusivity: func(x float64) float64 { return 2 + math.Sin(1e12*x) }}, "rough"},
		{Disk{Diffusivity: 1}, "Radius 0"},
		{Disk{Radius: 1, Diffusivity: 1, Boundary: Periodic()}, "Periodic"},
		{Product{}, "0 factors"}, {Product{nil}, "nil"}, {Reuse(nil), "nil"},
		{RBF{}, "Region is nil"}, {RBF{Region: square}, "Diffusivity is 0"},
		{RBF{Region: square, Diffusivity: 1, Tolerance: 1e-15}, "cannot be met"},
		{RBF{Region: square, Diffusivity: 1, Edges: map[int]Boundary{4: Dirichlet()}}, "edge 4"},
		{RBF{Region: square, DiffusivityAt: func(x, _ float64) (float64, float64, float64) { return 1, 2 * x, 1 }},
			"positive definite"},
		{RBF{Region: square, Tolerance: 1e-7, DiffusivityAt: func(x, _ float64) (xx, xy, yy float64) {
			return 1 + math.Floor(2.3*x), 0, 1
		}}, "cannot be met"},
		{RBF{Region: square, Diffusivity: 1, Decay: func(_, _ float64) float64 { return nan }}, "Decay is NaN"},
		{flow(func(x, y float64) (float64, float64) { return -y, x }, square), "no smooth potential"},
		{flow(func(x, y float64) (float64, float64) { return -y / (x*x + y*y), x / (x*x + y*y) }, annulus),
			"no smooth potential"},
		{flow(func(_, _ float64) (float64, float64) { return 500, 0 }, square), "Péclet"},
		{region(Polygon{}), "empty"}, {region(Ellipse{A: 1}), "semi-axes"},
		{region(polygon(0, 0, 1, 1, 1, 0, 0, 1)), "cross"},
		{region(polygon(0, 0, 1, 1, 2, 2)), "degenerate"},
		{region(polygon(0, 0, 1, 1)), "degenerate"},
		{region(polygon(0, 0, 1, 0, nan, 1)), "finite"},
		{region(Perforated{square, []Region{Ellipse{[2]float64{3, 3}, 1, 1}}}), "hole 0 lies outside"},
		{region(Perforated{square, []Region{Ellipse{[2]float64{1, 0.5}, 0.2, 0.2}}}), "cross"},
		{region(Perforated{square,
			[]Region{Ellipse{[2]float64{0.5, 0.5}, 0.3, 0.3}, Ellipse{[2]float64{0.5, 0.5}, 0.1, 0.1}}}), "inside another"},
	} {
		_, err := c.op.Eigenpairs(t.Context(), 5)
		assert.ErrorContains(t, err, c.says, "case %d", i)
	}
	_, err := Disk{Radius: 1, Diffusivity: 1}.Eigenpairs(t.Context(), 0)
	assert.ErrorIs(t, err, pestr.ErrSetting)
	ctx, cancel := context.WithCancel(t.Context())
	_, err = RBF{Region: square, Diffusivity: 1,
		Decay: func(_, _ float64) float64 { cancel(); return 0 }}.Eigenpairs(ctx, 5)
	assert.ErrorIs(t, err, context.Canceled)
}
