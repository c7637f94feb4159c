package operatortest

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
)

// findPoints returns up to samplePoints points of the domain of b, the same at each call, or nil if it finds none.
// It draws them from the quadrature or the Nodes if b has either, and otherwise searches at random.
func findPoints(b pestr.Basis) (points [][]float64) {
	rng := rand.New(rand.NewPCG(1, 2))
	nodes, _ := quadrature(b)
	if nodes = cmp.Or(nodes, listedNodes(b)); nodes != nil && nodes.RawMatrix().Cols == b.Dim() {
		for range samplePoints {
			points = append(points, slices.Clone(nodes.RawRowView(rng.IntN(nodes.RawMatrix().Rows))))
		}
		return points
	}
	if tensor, ok := b.(pestr.Tensor); ok {
		if factors, _ := tensor.Factors(); len(factors) > 1 {
			if points = pointsOfProduct(b, factors); points != nil {
				return points
			}
		}
	}

	// Search around the origin, at scales that spread from 1 to between 1e-12 and 1e12 as the tries go on. Every
	// second try gives each coordinate its own scale. Once a point is known, every third try perturbs the latest
	// point instead.
	for try := 0; try < 2e6 && len(points) < samplePoints; try++ {
		x, spread := make([]float64, b.Dim()), min(float64(try)/100, 12)
		scale := math.Pow(10, spread*(2*rng.Float64()-1))
		for i := range x {
			if try%2 == 1 {
				scale = math.Pow(10, spread*(2*rng.Float64()-1))
			}
			x[i] = scale * (2*rng.Float64() - 1)
			if points != nil && try%3 == 0 {
				x[i] = points[len(points)-1][i] * (1 + rng.NormFloat64()*math.Pow(10, -4*rng.Float64()))
			}
		}
		if x = intoDomain(b, x, rng); x != nil {
			points = append(points, x)
		}
	}
	return points
}

// pointsOfProduct builds points of the product basis b by joining points of its factors, since a random search may
// never hit the domains of all the factors at once. It returns nil unless b contains them all.
func pointsOfProduct(b pestr.Basis, factors []pestr.Basis) [][]float64 {
	points := make([][]float64, samplePoints)
	for a, factor := range factors {
		own := findPoints(factor)
		for i := 0; own != nil && i < len(points); i++ {
			points[i] = append(points[i], own[(i+a)%len(own)]...)
		}
	}
	if slices.ContainsFunc(points, func(x []float64) bool { return len(x) != b.Dim() || !b.Contains(x) }) {
		return nil
	}
	return points
}

// intoDomain returns x if it is in the domain, or else x with some coordinates rounded, since
// those may number nodes or fields. It returns nil if neither is.
func intoDomain(b pestr.Basis, x []float64, rng *rand.Rand) []float64 {
	if b.Contains(x) {
		return x
	}
	for i := range x {
		if len(x) == 1 || rng.IntN(2) == 0 {
			x[i] = math.Round(x[i]) + 0 // adding 0 turns −0 into 0
		}
	}
	if b.Contains(x) {
		return x
	}
	return nil
}

// quadrature returns the rule of an Integrator at density 1, and nil for any other basis.
func quadrature(b pestr.Basis) (*mat.Dense, []float64) {
	if integrator, ok := b.(pestr.Integrator); ok {
		return integrator.Quadrature(1)
	}
	return nil, nil
}

// listedNodes returns the Nodes of a Nodal basis, and nil for any other.
func listedNodes(b pestr.Basis) *mat.Dense {
	if nodal, ok := b.(pestr.Nodal); ok {
		return nodal.Nodes()
	}
	return nil
}
