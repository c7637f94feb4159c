package modal

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Anchors pins down numerical modes by their values at some places. Where
// eigenvalues are equal or nearly so, rounding on another machine turns the modes
// into each other, and saved coefficients would then mean another field.
type Anchors struct {
	Places kernel.Mat // one to a row
	Values kernel.Mat // modes×places
}

// largestCluster is the most modes that may turn into each other.
const largestCluster = 48

// Anchors returns those of the modes up to the reach of a span. It has none if they
// are in closed form.
func (s *Span) Anchors() Anchors {
	if !s.Basis.MayBeInPieces() || s.Len() == 0 {
		return Anchors{}
	}
	nodes := s.Basis.Points()
	if nodes.Rows == 0 {
		return Anchors{}
	}
	spread := make([]int, 2*largestCluster)
	for i := range spread {
		spread[i] = indices.Golden(i, nodes.Rows)
	}
	places := nodes.Gather(spread)
	return Anchors{Places: places, Values: s.Head(s.Reach()).Columns.Values(places)}
}

// Aligned returns the spectrum with each cluster turned so that its modes take the
// anchored values, as nearly as they can. If they do already, it is unchanged.
func (s *Spectrum) Aligned(a Anchors) *Spectrum {
	const unchanged = 1e-9 // of the largest value
	b := s.Basis
	outside := func(i int) bool { return b.CheckPoint(a.Places.Row(i)) != nil }
	if a.Values.Rows == 0 || a.Values.Rows > b.Len() || b.Evolve != nil || indices.Where(a.Places.Rows, outside) != nil {
		return s
	}
	values := b.Values(a.Places)
	inf := math.Inf(1)
	if floats.Distance(a.Values.Data, values.Data[:len(a.Values.Data)], inf) <= unchanged*floats.Norm(a.Values.Data, inf) {
		return s
	}
	turn := kernel.New(b.Len(), b.Len())
	for j := range b.Len() {
		turn.Set(j, j, 1)
		if j < a.Values.Rows {
			s.fitTurn(turn.Row(j), j, a.Values.Row(j), values)
		}
	}
	turned := *b
	turned.Modes = &Modes{Dim: b.Dim, Rates: b.Rates, Relax: b.Relax, Eval: func(dst, x kernel.Mat) {
		dst.Zero()
		kernel.Gemm(dst, 1, turn.RowRange(0, dst.Rows), b.Values(x))
	}}
	turned.FactorContains = nil
	return s.withBasis(&turned)
}

// fitTurn sets the combination of the modes near mode j that best takes the given
// values. It leaves the row alone unless that combination has unit length, as a turn has.
func (s *Spectrum) fitTurn(row []float64, j int, want []float64, values kernel.Mat) {
	const near, slack = 1e-3, 1e-2 // of an eigenvalue's height; of the length
	lambda := s.Eigenvalues()
	gap := near*(lambda[j]-lambda[0]) + negligibleGap*(lambda[len(lambda)-1]-lambda[0])
	cluster := indices.Where(len(lambda), func(i int) bool { return math.Abs(lambda[i]-lambda[j]) <= gap })
	if len(cluster) > largestCluster || len(cluster) > len(want) {
		return
	}
	var weights mat.VecDense
	err := weights.SolveVec(values.Gather(cluster).Dense().T(), mat.NewVecDense(len(want), want))
	if err != nil || math.Abs(weights.Norm(2)-1) > slack {
		return
	}
	for n, i := range cluster {
		row[i] = weights.AtVec(n)
	}
}
