package modal

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Anchors records the values of numerical modes at a few places, so that the same modes can be recovered later. Where
// eigenvalues are equal or nearly so, rounding on another machine rotates the modes into each other, and saved
// coefficients would then describe another field.
type Anchors struct {
	Places kernel.Mat // one to a row
	Values kernel.Mat // modes×places
}

// largestCluster is the most modes of nearly equal eigenvalue whose rotation can be undone. The anchors have twice as
// many places, so that least squares determines the rotation.
const largestCluster = 48

// Anchors returns the anchors of the first s.Reach() modes of the spectrum. They are empty unless the basis
// MayBeDisconnected, since other modes are in closed form or have no clusters, and empty if the basis has no Points.
func (s *Span) Anchors() Anchors {
	if !s.Basis.MayBeDisconnected() || s.Len() == 0 {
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

// Aligned returns the spectrum with the modes of each cluster rotated to take the anchored values, as nearly as they
// can. It returns s itself if they take those values already, or if the anchors do not apply to its basis.
func (s *Spectrum) Aligned(a Anchors) *Spectrum {
	const unchanged = 1e-9 // the difference, as a share of the largest anchored value, that counts as none
	b := s.Basis
	outside := func(i int) bool { return b.CheckPoint(a.Places.Row(i)) != nil }
	if a.Values.Rows == 0 || a.Values.Rows > b.Len() || b.Evolve != nil || indices.Where(a.Places.Rows, outside) != nil {
		return s
	}
	values := b.Values(a.Places)
	anchored, inf := a.Values.Data, math.Inf(1)
	if floats.Distance(anchored, values.Data[:len(anchored)], inf) <= unchanged*floats.Norm(anchored, inf) {
		return s
	}

	// Row j of the rotation expresses anchored mode j in the modes of b. Modes with no anchors stay as they are.
	rotation := kernel.New(b.Len(), b.Len())
	for j := range b.Len() {
		rotation.Set(j, j, 1)
		if j < a.Values.Rows {
			s.fitRotation(rotation.Row(j), j, a.Values.Row(j), values)
		}
	}
	rotated := *b
	rotated.Modes = &Modes{Dim: b.Dim, Rates: b.Rates, Relax: b.Relax, Derived: b.Derived, Eval: func(dst, x kernel.Mat) {
		dst.Zero()
		kernel.Gemm(dst, 1, rotation.RowRange(0, dst.Rows), b.Values(x))
	}}
	rotated.FactorContains = nil
	return s.withBasis(&rotated)
}

// fitRotation sets row to the combination of the modes, with eigenvalues near λⱼ, whose values fit want best by least
// squares. values is modes×places. It leaves row alone unless that combination has unit length, as a rotation's has.
func (s *Spectrum) fitRotation(row []float64, j int, want []float64, values kernel.Mat) {
	const (
		near  = 1e-3 // eigenvalues within this share of the height of λⱼ may have mixed with it
		slack = 1e-2 // how far the length of the combination may be from 1
	)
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
