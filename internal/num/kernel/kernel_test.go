package kernel

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas64"
	"gonum.org/v1/gonum/floats"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// eachISA checks a property on every instruction set that this machine has.
func eachISA(t *testing.T, property func(*rapid.T)) {
	defer func(best isa) { active = best }(active)
	for _, active = range available() {
		t.Run(Name(), rapid.MakeCheck(property))
	}
}

// window draws a matrix that lies inside a larger one, and returns both.
func window(t *rapid.T, rows, cols int, transposed bool) (inner, outer Mat) {
	rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
	outer = Wrap(testkit.Fill((rows+2)*(cols+3), rng.NormFloat64), rows+2, cols+3)
	if transposed {
		outer = Wrap(outer.Data, cols+3, rows+2).T()
	}
	return outer.Slice(1, rows+1, 2, cols+2), outer
}

func size(t *rapid.T, block int) int {
	return rapid.OneOf(rapid.IntRange(0, 50), rapid.IntRange(0, 50), rapid.IntRange(block-9, block+30)).Draw(t, "size")
}

func TestProductsMatchThePlainLoop(t *testing.T) {
	eachISA(t, func(t *rapid.T) {
		m, n, k := size(t, rowBlock), size(t, 48), size(t, depthBlock)
		alpha := rapid.SampledFrom([]float64{1, -1, 0.3}).Draw(t, "alpha")
		a, _ := window(t, m, k, rapid.Bool().Draw(t, "aT"))
		b, _ := window(t, k, n, rapid.Bool().Draw(t, "bT"))
		gram := rapid.Bool().Draw(t, "gram") && m*k < 20000
		if gram {
			b, n = a.T(), m
		}
		c, outer := window(t, m, n, false)
		want := outer.Clone()
		if gram {
			Gram(c, alpha, a)
		} else {
			Gemm(c, alpha, a, b)
		}
		for i := -1; i <= m; i++ {
			for j := -2; j <= n; j++ {
				sum := want.At(i+1, j+2)
				if i >= 0 && i < m && j >= 0 && j < n {
					if gram && j > i {
						continue
					}
					for p := range k {
						sum += alpha * a.At(i, p) * b.At(p, j)
					}
				}
				if got := outer.At(i+1, j+2); !(math.Abs(got-sum) <= 1e-12) {
					t.Fatalf("c[%d,%d] = %v, want %v", i, j, got, sum)
				}
			}
		}
	})
}

func TestScalingAndTransposingTouchOnlyTheirWindow(t *testing.T) {
	eachISA(t, func(t *rapid.T) {
		rows, cols := size(t, 48), size(t, 48)
		a, _ := window(t, rows, cols, false)
		m, outer := window(t, cols, rows, false)
		want := Wrap(slices.Clone(outer.Data), outer.Rows, outer.Cols)
		for i := range rows {
			for j := range cols {
				want.Set(j+1, i+2, 0.3*a.At(i, j))
			}
		}
		m.CopyTransposed(a)
		m.Scale(0.3)
		require.Equal(t, want.Data, outer.Data)
	})
}

func TestVectorLoopsMatchThePlainLoop(t *testing.T) {
	eachISA(t, func(t *rapid.T) {
		n := rapid.IntRange(0, 100).Draw(t, "n")
		rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
		x := testkit.Fill(n+1, rng.NormFloat64)
		y := testkit.Fill(n+1, rng.Float64)
		rate := rapid.SampledFrom([]float64{0, 1e-9, 1, -300, 100, 1e300}).Draw(t, "rate")
		sum := slices.Clone(y)
		product := slices.Clone(y)
		decayed := slices.Clone(y)
		Axpy(sum[:n], 3, x)
		Mul(product[:n], x, y)
		added := slices.Clone(x)
		AddMul(added[:n], x, y)
		require.Equal(t, floats.Norm(x, math.Inf(1)), MaxAbs(x))
		require.Equal(t, x[n], added[n])
		Decay(decayed[:n], x, rate, y)
		re, im := slices.Clone(x), slices.Clone(y)
		Rotate(re[:n], im, y, x)
		dot := 0.0
		for i := range n {
			turned := complex(x[i], y[i]) * complex(y[i], x[i])
			require.InDeltaSlice(t, []float64{real(turned), imag(turned)}, []float64{re[i], im[i]}, 1e-14)
			dot += x[i] * y[i]
			require.InDelta(t, y[i]+3*x[i], sum[i], 1e-14)
			require.Equal(t, x[i]*y[i], product[i])
			require.InDelta(t, x[i]+x[i]*y[i], added[i], 1e-14)
			if rate*y[i] > Extinct {
				require.Zero(t, decayed[i])
			} else {
				require.InEpsilon(t, x[i]*math.Exp(-rate*y[i]), decayed[i], 1e-15)
			}
		}
		require.InDelta(t, dot, Dot(x[:n], y), 1e-13)
		require.Equal(t, []float64{y[n], y[n], y[n], y[n]}, []float64{im[n], sum[n], product[n], decayed[n]},
			"wrote past the end")
	})
}

// BenchmarkGram shows why this package does not use gonum's rank-k update.
func BenchmarkGram(b *testing.B) {
	const n = 128
	for _, k := range []int{200, 400} {
		a := new(Buffer).Padded(k, n)
		copy(a.Data, testkit.Fill(len(a.Data), testkit.Rand(1).NormFloat64))
		c := New(k, k)
		run := func(name string, update func()) {
			b.Run(fmt.Sprint(name, "/", k), func(b *testing.B) {
				for b.Loop() {
					update()
				}
				b.ReportMetric(float64(k*k*n*b.N)/b.Elapsed().Seconds()/1e9, "GFLOP/s")
			})
		}
		for _, active = range available() { // which ends on the best
			run(Name(), func() { Gram(c, 1, a) })
		}
		run("gonum", func() {
			blas64.Syrk(blas.NoTrans, 1, a.Dense().RawMatrix(), 1,
				blas64.Symmetric{N: k, Stride: k, Data: c.Data, Uplo: blas.Lower})
		})
	}
}
