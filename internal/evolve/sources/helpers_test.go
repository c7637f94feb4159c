package sources_test

import (
	"math"
	"slices"
	"testing"

	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	d      = 0.1                   // the diffusivity
	lambda = d * math.Pi * math.Pi // the rate of mode 1 of the unit rod
)

var lower, upper = modal.Side{Kind: modal.Lower}, modal.Side{Kind: modal.Upper}

// insulated returns k cosines on the unit rod. The data at an end is the flux into the rod, so its load is ψⱼ there.
func insulated(k int) modal.Carrier {
	b := rod.Basis(d, k)
	loads := [2][]float64{b.At([]float64{0}, k), b.At([]float64{1}, k)}
	return modal.Carrier{Basis: b, Ends: [2]float64{0, 1}, Loads: loads}
}

// ring returns the modes 1, √2·cos 2πx and √2·sin 2πx of u′ + v·uₓ = d·uₓₓ on a ring of length 1. The drift turns
// the cosine into the sine at the angular speed 2πv.
func ring(v float64) modal.Carrier {
	spin := 2 * math.Pi * v
	return modal.Carrier{
		Basis:    &modal.Basis{Modes: waves(0, 1)},
		Coupling: kernel.Wrap([]float64{0, 0, 0, 0, 0, spin, 0, -spin, 0}, 3, 3),
	}
}

// waves returns the modes of the ring, moved by a shift, with the two waves multiplied by a size.
func waves(shift, size float64) *modal.Modes {
	eval := func(dst, x []float64) {
		sin, cos := math.Sincos(2 * math.Pi * (x[0] - shift))
		copy(dst, []float64{1, size * math.Sqrt2 * cos, size * math.Sqrt2 * sin})
	}
	return &modal.Modes{Dim: 1, Rates: []float64{0, 4 * lambda, 4 * lambda}, Eval: modal.Pointwise(eval)}
}

// space returns the product of some carriers, for smooth functions.
func space(carriers ...modal.Carrier) *sources.Space { return sampledSpace(8, false, carriers...) }

// sampledSpace is space with a midpoint rule of so many nodes on each axis. If it is rough, functions may jump.
func sampledSpace(nodes int, rough bool, carriers ...modal.Carrier) *sources.Space {
	rule := modal.Quadrature{
		Nodes:   kernel.Wrap(rod.Centres(nodes), nodes, 1),
		Weights: slices.Repeat([]float64{1 / float64(nodes)}, nodes),
	}
	var factors []sources.Factor
	for _, c := range carriers {
		factors = append(factors, testkit.Must(sources.NewFactor(c, rule, sources.FactorOptions{AverageJumps: rough})))
	}
	return testkit.Must(sources.NewSpace(factors...))
}

// plainClock returns the clock τ = t of a record from 0 to 1.
func plainClock(t *testing.T, breaks ...float64) *sources.Clock {
	return testkit.Must(sources.NewClock(t.Context(), 0, 1, nil, breaks))
}

// respond returns the field that some terms drive, as a function of plain time and of the coordinates.
func respond(
	t *testing.T, s *sources.Space, c *sources.Clock, scale float64, start sources.Start, terms ...sources.Term,
) func(time float64, x ...float64) float64 {
	var cleaned []sources.Term
	for _, term := range terms {
		cleaned = append(cleaned, testkit.Must(term.Clean(c)))
	}
	field := testkit.Must(s.Respond(t.Context(), c, scale, cleaned, start))
	return func(time float64, x ...float64) float64 {
		return testkit.Must(field.At(x, testkit.Must(c.Elapsed(t.Context(), time))))
	}
}

// mass returns the integral of a field over the unit rod. The midpoint rule is exact for the first 16 cosines.
func mass(field func(time float64, x ...float64) float64, time float64) (sum float64) {
	const nodes = 8
	for _, x := range rod.Centres(nodes) {
		sum += field(time, x) / nodes
	}
	return sum
}

func cosine(j int) func(x []float64) float64 {
	return func(x []float64) float64 { return rod.Cosine(j, x[0]) }
}

// within is 1 on [from, to), and 0 elsewhere.
func within(x, from, to float64) float64 {
	if from <= x && x < to {
		return 1
	}
	return 0
}
