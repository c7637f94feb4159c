package sparse

import (
	"context"
	"math"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// graph returns the Laplacian of some links between n points on a lattice of the given
// width, with a unit mass. A drift makes it asymmetric.
func graph(n, width int, links [][]int, drift float64) Pencil {
	var cliques []Clique
	for i := range n {
		cliques = append(cliques, Clique{Unknowns: []int{i}, Centre: r3.Vec{X: float64(i % width), Y: float64(i / width)}})
	}
	for _, link := range links {
		cliques = append(cliques, Clique{Unknowns: link, Centre: cliques[link[0]].Centre})
	}
	p := Pencil{Stiffness: New(n, cliques), Scale: 1e-3}
	p.Mass = p.Stiffness.Like()
	for i := range n {
		p.Mass.Add([]int{i}, kernel.Identity(1))
	}
	for _, link := range links {
		p.Stiffness.Add(link, kernel.Wrap([]float64{1, drift - 1, -drift - 1, 1}, 2, 2))
	}
	return p
}

// squares returns the links of so many separate square lattices, and their eigenvalues.
func squares(side, copies int) (links [][]int, values []float64) {
	for i := range copies * side * side {
		x, y := i%side, i/side%side
		if x > 0 {
			links = append(links, []int{i, i - 1})
		}
		if y > 0 {
			links = append(links, []int{i - side, i})
		}
		values = append(values, 4-2*math.Cos(math.Pi*float64(x)/float64(side))-2*math.Cos(math.Pi*float64(y)/float64(side)))
	}
	slices.Sort(values)
	return links, values
}

func checkPairs(t *testing.T, p Pencil, want []float64) Eigenpairs {
	ctx, k := t.Context(), len(want)
	e := testkit.Must(p.Lowest(ctx, parallel.Pool{}, k))
	require.InDeltaSlice(t, want, e.Values, 1e-9)
	energy := testkit.Must(Inner(ctx, parallel.Serial, e.Vectors,
		testkit.Must(p.Stiffness.Times(ctx, parallel.Serial, e.Vectors))))
	gram := testkit.Must(Inner(ctx, parallel.Serial, e.Vectors, e.Vectors))
	for j, lambda := range want {
		energy.Row(j)[j] -= lambda
		gram.Row(j)[j]--
	}
	assert.Less(t, kernel.MaxAbs(energy.Data)+kernel.MaxAbs(gram.Data), 1e-8)
	return e
}

func TestLatticesInOneAndInSeveralPieces(t *testing.T) {
	for _, c := range [][3]int{{1, 5, 5}, {3, 1, 9}, {40, 1, 30}, {25, 3, 40}} {
		side, copies, k := c[0], c[1], c[2]
		links, values := squares(side, copies)
		checkPairs(t, graph(len(values), side, links, 0), values[:k])
	}
}

// The modes that vanish at the hub of a star repeat once less often than it has legs.
func TestNoModeOfALargeClusterIsLost(t *testing.T) {
	const legs, length = 60, 40
	var links [][]int
	for i := 1; i <= legs*length; i++ {
		links = append(links, []int{i, i - 1})
		if i%length == 1 {
			links[i-1][1] = 0
		}
	}
	lowest := 2 - 2*math.Cos(math.Pi/(2*length+1))
	checkPairs(t, graph(legs*length+1, length, links, 0),
		append([]float64{0}, slices.Repeat([]float64{lowest}, legs-1)...))
}

func TestLUSolvesWithDrift(t *testing.T) {
	ctx := t.Context()
	links, values := squares(30, 1)
	p := graph(len(values), 30, links, 3)
	a := p.Stiffness.Plus(0.1, p.Mass)
	want := kernel.Wrap(testkit.Fill(3*a.N(), testkit.Rand(1).NormFloat64), a.N(), 3)
	elimination, ordered, err := Plan(a)
	require.NoError(t, err)
	factor := testkit.Must(elimination.LU(ctx, parallel.Pool{}, ordered[0]))
	got := kernel.Product(a.Dense(), want)
	require.NoError(t, factor.Solve(ctx, indices.Range(a.N()), got))
	assert.Less(t, floats.Distance(want.Data, got.Data, math.Inf(1)), 1e-10)
}

func TestWorkersChangeNothingAndCancellingStops(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	links, values := squares(50, 1)
	p := graph(len(values), 50, links, 0)
	one, many := testkit.Must(p.Lowest(t.Context(), parallel.Serial, 5)),
		testkit.Must(p.Lowest(t.Context(), parallel.Pool{}, 5))
	assert.True(t, slices.Equal(one.Vectors.Data, many.Vectors.Data))

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := p.Lowest(ctx, parallel.Pool{}, 5)
	assert.ErrorIs(t, err, context.Canceled)
}

func BenchmarkLattice(b *testing.B) {
	links, values := squares(176, 1)
	p := graph(len(values), 176, links, 0)
	p.Scale = 3e-5
	for b.Loop() {
		testkit.Must(p.Lowest(b.Context(), parallel.Pool{}, 200))
	}
}
