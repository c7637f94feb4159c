package design_test

import (
	"context"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const diffusivity = 0.02

// square returns the products of the rod's first n modes with themselves.
func square(n int) *modal.Modes {
	side := rod.Basis(diffusivity, n).Modes
	m := &modal.Modes{Dim: 2, Factors: []*modal.Modes{side, side}, Index: make([][]int, 2)}
	for j := range n * n {
		m.Index[0] = append(m.Index[0], j/n)
		m.Index[1] = append(m.Index[1], j%n)
		m.Rates = append(m.Rates, side.Rates[j/n]+side.Rates[j%n])
	}
	return m
}

// evolving returns the same modes, with their decay as an evolution of their own.
func evolving(m *modal.Modes) *modal.Modes {
	e := *m
	e.Evolve = func(elapsed float64) (*modal.Modes, error) {
		eval := func(dst, x kernel.Mat) {
			new(modal.Filler).Fill(dst, m, x, slices.Repeat([]float64{elapsed}, x.Rows))
		}
		return &modal.Modes{Dim: m.Dim, Rates: m.Rates, Eval: eval}, nil
	}
	return &e
}

// layouts returns the same random readings, some missing, as a grid, a series and points.
func layouts(t *rapid.T) []*design.Sample {
	rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
	nx, ny, frames := rapid.IntRange(3, 40).Draw(t,
		"nx"), rapid.IntRange(3, 9).Draw(t, "ny"), rapid.IntRange(1, 5).Draw(t, "frames")
	grid := &design.Sample{Axes: [][]float64{rod.Centres(nx), rod.Centres(ny)}, T: testkit.Fill(frames, rng.Float64)}
	u := testkit.Fill(frames*nx*ny, rng.NormFloat64)
	masked, holes := rapid.Bool().Draw(t, "masked"), rapid.SampledFrom([]float64{0, 0.05, 0.6}).Draw(t, "holes")
	series := &design.Sample{Sites: kernel.New(nx*ny, 2), T: grid.T}
	points := &design.Sample{Scattered: true, Sites: kernel.New(len(u), 2)}
	for i := range u {
		place := i % (nx * ny)
		if i > 0 && (masked && place%5 == 2 || rng.Float64() < holes) {
			u[i] = math.NaN()
		}
		grid.Place(series.Sites.Row(place), place)
		grid.Place(points.Sites.Row(i), place)
		points.T = append(points.T, grid.T[i/(nx*ny)])
	}
	var samples []*design.Sample
	for _, s := range []*design.Sample{grid, series, points} {
		rows, cols := s.Shape()
		s = s.WithU(kernel.Wrap(u, rows, cols))
		require.NoError(t, s.Survey(context.Background(), parallel.Serial))
		samples = append(samples, s)
	}
	return samples
}

// row writes out that of reading i of some points.
func row(points *design.Sample, c modal.Columns, i int) []float64 {
	z := make([]float64, c.Width())
	x := points.Sites.Row(i)
	for j, mode := range c.Mode {
		z[j] = rod.Cosine(c.Index[0][mode], x[0]) * rod.Cosine(c.Index[1][mode], x[1]) * math.Exp(-c.Rate(j)*points.T[i])
	}
	return z
}

func TestEveryLayoutMatchesTheDefinition(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		samples, modes := layouts(rt), square(3)
		if rapid.Bool().Draw(rt, "evolving") {
			modes = evolving(modes)
		}
		static := rapid.Bool().Draw(rt, "static")
		columns := modal.NewColumns(modes, func(mode int) bool { return static && mode > 0 })
		k, points := columns.Width(), samples[2]
		coef := testkit.Fill(k, testkit.Rand(1).NormFloat64)

		gram, cross := mat.NewSymDense(k, nil), make([]float64, k)
		var field []float64
		for i, u := range points.U().Row(0) {
			z := row(points, columns, i)
			field = append(field, floats.Dot(z, coef))
			if !math.IsNaN(u) {
				gram.SymRankOne(gram, 1, mat.NewVecDense(k, z))
				floats.AddScaled(cross, u, z)
			}
		}
		for _, s := range samples {
			p := design.LeastSquares{Sample: s, Columns: columns, Scale: 1}
			if rapid.Bool().Draw(rt, "tabulated") {
				p.Table = testkit.Must(p.Tabulate(t.Context()))
				require.Equal(rt, modes.Evolve != nil, p.Table.Rows == k)
			}
			for _, stats := range []*lsq.Stats{testkit.Must(p.Stats(t.Context(), nil)),
				testkit.Must(p.QR(t.Context())).Stats()} {
				require.InDeltaSlice(rt, cross, stats.Cross.Row(0), 1e-10)
				for n := range k * k {
					require.InDelta(rt, gram.At(n/k, n%k), stats.Gram.At(n/k, n%k), 1e-10)
				}
			}
			predicted := kernel.New(s.Shape())
			require.NoError(rt, p.Predict(t.Context(), predicted, coef))
			require.InDeltaSlice(rt, field, predicted.Data, 1e-12)
			require.Equal(rt, points.Census, s.Census)
		}
	})
}

func TestAProjectionServesAnyScaleAndFewerModes(t *testing.T) {
	s := rod.Read(rod.Field(diffusivity, 1, 2), 20, 6, 0.1)
	require.NoError(t, s.Survey(t.Context(), parallel.Serial))
	p := design.LeastSquares{Sample: s, Columns: modal.NewColumns(rod.Basis(1, 4).Modes, nil), Scale: 0.03}
	want := testkit.Must(p.Stats(t.Context(), nil))

	p.Projection = testkit.Must(design.Project(t.Context(), parallel.Serial, s, rod.Basis(1, 9).Modes))
	clear(s.U().Data) // which it must not read again
	got := testkit.Must(p.Stats(t.Context(), nil))
	assert.InDeltaSlice(t, want.Cross.Data, got.Cross.Data, 1e-12)
	assert.InDeltaSlice(t, want.Values.Data, got.Values.Data, 1e-12)
}

func TestThePassThatProjectsAGridFindsItsGaps(t *testing.T) {
	s := &design.Sample{Axes: [][]float64{rod.Centres(200), rod.Centres(200)}, T: rod.Centres(8)}
	s = s.WithU(kernel.Wrap(testkit.Fill(8*200*200, testkit.Rand(1).NormFloat64), 8, 200*200))
	s.U().Set(5, 7, math.NaN())
	s.U().Set(6, 39_000, math.NaN())
	floats.AddConst(math.NaN(), s.U().Row(7))
	inside := func([]float64) bool { return true }
	spectrum := modal.Spectrum{Basis: &modal.Basis{Modes: square(2), FactorContains: []func([]float64) bool{inside, inside}}}
	span := spectrum.Head(spectrum.Basis.Len())

	twin := *s
	require.NoError(t, twin.Survey(t.Context(), parallel.Serial))
	want := testkit.Must((&design.LeastSquares{Sample: &twin, Columns: span.Columns, Scale: 1}).Stats(t.Context(), nil))

	projection := testkit.Must(s.SurveyAndProject(t.Context(), parallel.Pool{}, span))
	require.NotNil(t, projection)
	assert.Equal(t, twin.Census, s.Census)
	assert.Equal(t, 7*200*200-2, s.Rows)
	p := design.LeastSquares{Sample: s, Columns: span.Columns, Scale: 1, Projection: projection}
	assert.Equal(t, want, testkit.Must(p.Stats(t.Context(), nil)))

	s.U().Set(3, 9, math.Inf(1))
	_, err := s.SurveyAndProject(t.Context(), parallel.Pool{}, span)
	assert.ErrorIs(t, err, fault.ErrNotFinite)
}
