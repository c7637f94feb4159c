package eigen

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func randomSymmetric(n, rank int, seed uint64) kernel.Mat {
	b := kernel.Wrap(testkit.Fill(n*rank, testkit.Rand(seed).NormFloat64), n, rank)
	return kernel.Product(b, b.T())
}

func TestLargestMatchesGonum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(1, 40).Draw(t, "n")
		k := rapid.IntRange(1, n).Draw(t, "k")
		a := randomSymmetric(n, rapid.IntRange(0, n).Draw(t, "rank"), 1) // a low rank gives a large cluster
		for i := range n {
			a.Row(i)[i]++
		}
		var want mat.EigenSym
		require.True(t, want.Factorize(mat.NewSymDense(n, a.Clone().Data), false))
		values, vectors, err := Largest(context.Background(), a.Clone(), k)
		require.NoError(t, err)
		image := kernel.Product(vectors, a)
		gram := kernel.Product(vectors, vectors.T())
		for j, lambda := range values {
			require.InDelta(t, want.RawValues()[n-1-j], lambda, 1e-11)
			kernel.Axpy(image.Row(j), -lambda, vectors.Row(j))
			gram.Row(j)[j]--
		}
		require.Less(t, kernel.Dot(image.Data, image.Data)+kernel.Dot(gram.Data, gram.Data), 1e-20)
	})
}

func TestLargestTakesABlockThatIsAllButZero(t *testing.T) {
	const tiny = 1e-130
	a := kernel.Wrap([]float64{1, 0, 0, 0, 2 * tiny, tiny, 0, tiny, 2 * tiny}, 3, 3)
	values, vectors, err := Largest(t.Context(), a, 3)
	require.NoError(t, err)
	assert.InEpsilonSlice(t, []float64{1, 3 * tiny, tiny}, values, 1e-12)
	assert.InDelta(t, 1, math.Abs(vectors.At(0, 0)), 1e-12)
}

// Linear finite elements on a string have eigenvalues in closed form.
func TestLowestOnAString(t *testing.T) {
	for _, n := range []int{30, 500} {
		stiffness, mass := kernel.New(n, n), kernel.New(n, n)
		for i := range n {
			stiffness.Row(i)[i], mass.Row(i)[i] = 2, 4
			if i > 0 {
				stiffness.Row(i)[i-1], mass.Row(i)[i-1] = -1, 1
			}
		}
		Mirror(mass)
		factor, err := Shifted(t.Context(), stiffness, mass, 0, 0)
		require.NoError(t, err)
		values, _, err := Lowest(t.Context(), factor, mass, 20, 1e-12)
		require.NoError(t, err)
		for j, lambda := range values {
			c := math.Cos(float64(j+1) * math.Pi / float64(n+1))
			require.InEpsilon(t, (1-c)/(2+c), lambda, 1e-10)
		}
	}
}

func BenchmarkLargest(b *testing.B) {
	a := randomSymmetric(1000, 1000, 1)
	b.Run("100of1000", func(b *testing.B) {
		for b.Loop() {
			_, _, err := Largest(b.Context(), a.Clone(), 100)
			require.NoError(b, err)
		}
	})
	b.Run("gonum", func(b *testing.B) {
		for b.Loop() {
			require.True(b, new(mat.EigenSym).Factorize(mat.NewSymDense(1000, a.Data), true))
		}
	})
}
