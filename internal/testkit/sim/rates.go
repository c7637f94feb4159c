package sim

import (
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/testkit"
)

// Rates is the sparse K of u′ + Ku = 0, built from the flows between some nodes. It is a mat.NonZeroDoer.
type Rates struct {
	n     int
	flows []flow
}

// A flow moves rate·u[from] from one node to another in a unit of time.
type flow struct {
	from, to int
	rate     float64
}

// NewRates returns n nodes with no flows.
func NewRates(n int) *Rates { return &Rates{n: n} }

// Flow adds a flow of rate·u[from] from one node to another.
func (r *Rates) Flow(from, to int, rate float64) { r.flows = append(r.flows, flow{from, to, rate}) }

// Link is a Flow each way.
func (r *Rates) Link(i, j int, rate float64) {
	r.Flow(i, j, rate)
	r.Flow(j, i, rate)
}

// Dims implements mat.Matrix.
func (r *Rates) Dims() (rows, cols int) { return r.n, r.n }

// T implements mat.Matrix.
func (r *Rates) T() mat.Matrix { return mat.Transpose{Matrix: r} }

// At implements mat.Matrix, slowly.
func (r *Rates) At(i, j int) (sum float64) {
	r.DoNonZero(func(row, col int, v float64) {
		if row == i && col == j {
			sum += v
		}
	})
	return sum
}

// DoNonZero implements mat.NonZeroDoer. It may visit an element several times, with parts that add up.
func (r *Rates) DoNonZero(visit func(i, j int, v float64)) {
	for _, f := range r.flows {
		visit(f.from, f.from, f.rate)
		visit(f.to, f.from, -f.rate)
	}
}

// Rate sets dst to u′, for testkit.March.
func (r *Rates) Rate(dst, u []float64, _ float64) {
	clear(dst)
	for _, f := range r.flows {
		dst[f.from] -= f.rate * u[f.from]
		dst[f.to] += f.rate * u[f.from]
	}
}

// Solve returns the values at all the nodes at each time, by Runge–Kutta steps from a start at time 0.
func (r *Rates) Solve(start func(x []float64) float64, times []float64) []float64 {
	const courant = 0.005 // the time step, times the largest total rate out of a node
	u, outflows := make([]float64, r.n), make([]float64, r.n)
	for i := range u {
		u[i] = start([]float64{float64(i)})
	}
	for _, f := range r.flows {
		outflows[f.from] += f.rate
	}
	return testkit.March(u, times, courant/slices.Max(outflows), r.Rate)
}
