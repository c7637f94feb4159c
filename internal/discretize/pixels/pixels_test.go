package pixels

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/sparse"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// axis returns the centres of n equal pixels that fill [0, length].
func axis(n int, length float64) []float64 {
	half := length / float64(2*n)
	return floats.Span(make([]float64, n), half, length-half)
}

// box returns the domain of all the pixels of a grid.
func box(loss float64, axes ...[]float64) *Domain {
	count := 1
	for _, centres := range axes {
		count *= len(centres)
	}
	return New(axes, slices.Repeat([]bool{true}, count), loss)
}

// Along an axis of n pixels of width h, the second difference has the eigenvalues (2/h)²·sin²(jπ/2n), from j = 0
// between insulated walls, and from j = 1 between Dirichlet ones. Those of a box are their sums.
func TestABoxOfVoxelsHasTheEigenvaluesOfTheSecondDifference(t *testing.T) {
	counts, lengths := []float64{5, 3, 4}, []float64{1, 0.9, 1.7}
	for first, loss := range []float64{0, math.Inf(1)} {
		var axes [][]float64
		want := []float64{0}
		for a, n := range counts {
			axes = append(axes, axis(int(n), lengths[a]))
			var sums []float64
			for j := range int(n) {
				for _, lambda := range want {
					sums = append(sums, lambda+math.Pow(2*n/lengths[a]*math.Sin(float64(first+j)*math.Pi/(2*n)), 2))
				}
			}
			want = sums
		}
		slices.Sort(want)
		m := testkit.Must(box(loss, axes...).Solve(t.Context(), parallel.Serial, 12))
		assert.InDeltaSlice(t, want[:12], m.Values, 1e-8, "loss %g", loss)
	}
}

func TestErrorsAreTheDistanceFromTheContinuum(t *testing.T) {
	m := testkit.Must(box(math.Inf(1), axis(40, 2)).Solve(t.Context(), parallel.Serial, 4))
	require.Len(t, m.Errors, 4)
	for j, lambda := range m.Values {
		assert.InEpsilon(t, math.Pow(float64(j+1)*math.Pi/2, 2)-lambda, m.Errors[j], 0.03)
	}
}

// On [0, 1], cos ω(x − ½) meets ∂u/∂n + hu = 0 if h = ω·tan(ω/2). Its squared norm is (1 + sin ω/ω)/2.
func TestRobinWallsOnUnevenPixelsApproachTheClosedForm(t *testing.T) {
	const omega = 2
	centres := axis(60, 1)
	for i, x := range centres {
		centres[i] += 0.3 * math.Sin(math.Pi*x) * math.Sin(math.Pi*x) * x * (1 - x)
	}
	m := testkit.Must(box(omega*math.Tan(omega/2), centres).Solve(t.Context(), parallel.Serial, 1))
	assert.InEpsilon(t, omega*omega, m.Values[0], 1e-3)
	for _, x := range []float64{0.001, 0.31, 0.5, 0.77, 0.999} { // two lie between a centre and a wall
		got := []float64{0}
		m.Eval(got, []float64{x})
		assert.InEpsilon(t, math.Cos(omega*(x-0.5))/math.Sqrt((1+math.Sin(omega)/omega)/2), math.Abs(got[0]), 1e-3)
	}
}

// A random mask has holes, separate pieces and lone pixels.
func TestModesOfAMaskAreOrthonormalAndSolveTheFivePointStencil(t *testing.T) {
	const rows, columns, h, k = 5, 6, 0.25, 6
	rapid.Check(t, func(t *rapid.T) {
		rng, inside := testkit.Rand(rapid.Uint64().Draw(t, "seed")), make([]bool, rows*columns)
		for _, pixel := range rng.Perm(len(inside))[:20] {
			inside[pixel] = true
		}
		axes := [][]float64{axis(rows, rows*h), axis(columns, columns*h)}
		m, err := New(axes, inside, 0).Solve(t.Context(), parallel.Serial, k)
		require.NoError(t, err)
		require.Len(t, m.Values, k)

		images, values := make([][]float64, k), make([]float64, k)
		for pixel, in := range inside {
			x := []float64{axes[0][pixel/columns], axes[1][pixel%columns]}
			require.Equal(t, in, m.Contains(x))
			m.Eval(values, x)
			for j, v := range values {
				images[j] = append(images[j], v)
			}
		}
		for j, image := range images {
			residual := make([]float64, len(image))
			testkit.Diffuse(residual, image, columns, 1, h, inside)
			floats.AddScaled(residual, m.Values[j], image)
			assert.Less(t, floats.Norm(residual, 2), 1e-6, "Δψ + λψ of mode %d", j)
			assert.InDelta(t, 1, h*h*floats.Dot(image, image), 1e-9)
			for _, other := range images[:j] {
				assert.InDelta(t, 0, h*h*floats.Dot(image, other), 1e-9)
			}
		}
	})
}

func TestEvalReproducesLinearFunctionsBetweenCentres(t *testing.T) {
	d := box(0, []float64{0, 0.2, 1}, []float64{0, 1}, []float64{0, 0.5, 0.6, 1})
	coordinates, _ := d.Quadrature()
	m := &Modes{Domain: d, Eigenpairs: sparse.Eigenpairs{Vectors: coordinates}}
	rapid.Check(t, func(t *rapid.T) {
		x, got := rapid.SliceOfN(rapid.Float64Range(0, 1), 3, 3).Draw(t, "x"), make([]float64, 3)
		m.Eval(got, x)
		assert.InDeltaSlice(t, x, got, 1e-8)
	})
}

// The pixels are [0, 1] and [2, 3], with the values 0.5 and 2.5, and a gap between them.
func TestEvalObeysTheWallsAndNeverCrossesThem(t *testing.T) {
	for loss, want := range map[float64][]float64{
		0:           {0.5, 0.5, 0.5, 0, 2.5, 2.5, 0},
		math.Inf(1): {0, 0.25, 0, 0, 0, 2.5, 0},
	} {
		d := New([][]float64{axis(3, 3)}, []bool{true, false, true}, loss)
		coordinates, _ := d.Quadrature()
		m := &Modes{Domain: d, Eigenpairs: sparse.Eigenpairs{Vectors: coordinates}}
		for i, x := range []float64{0, 0.75, 1, 1.01, 2, 2.5, 3.01} {
			got := []float64{math.NaN()}
			m.Eval(got, []float64{x})
			assert.InDelta(t, want[i], got[0], 1e-12, "loss %g at x = %g", loss, x)
			assert.Equal(t, x != 1.01 && x != 3.01, d.Contains([]float64{x}), "x = %g", x)
		}
	}
}

func TestAGainTooSteepForThePixelsIsRefused(t *testing.T) {
	_, err := box(-5, axis(4, 1)).Solve(t.Context(), parallel.Serial, 1)
	assert.ErrorIs(t, err, fault.ErrOperator)
}
