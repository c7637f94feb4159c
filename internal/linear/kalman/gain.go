package kalman

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A gain is the Kalman gain of one frame, with the steps of the filter and the smoother that use it. For the predicted
// covariance P, the innovations have the covariance F = ZPZᵀ + I = LLᵀ. The gain is held as L⁻¹ and W = L⁻¹ZP, so that
// K = PZᵀF⁻¹ = WᵀL⁻¹. The methods take many vectors at once, one to a row.
type gain interface {
	// innovate sets e to the whitened innovations (y − xZᵀ)L⁻ᵀ, for the predicted states x and the values y. It overwrites
	// the values.
	innovate(e, values, x kernel.Mat)

	// updateState turns predicted states into filtered ones: x ← x + eW.
	updateState(x, e kernel.Mat)

	// smoothAdjoint takes the frame into the adjoints: r ← r + uZ, where u = (e − rWᵀ)L⁻¹. It overwrites e with u, the
	// smoothed noise of the readings.
	smoothAdjoint(r, e kernel.Mat)
}

// errOverflow is the error for a covariance that is not finite, or has no Cholesky factor.
var errOverflow = fault.New(fault.ErrNotFinite,
	"the variance of the forcing overflows; rescale the readings, and check the growth of the operator")

// denseGain is the gain for a full covariance P. The zero value is ready for compute, which reuses its memory.
type denseGain struct {
	system *System
	layout
	design *Design

	z        kernel.Mat // the columns of Z for all the blocks of amplitudes; design gives those for the local terms
	lInverse kernel.Mat // L⁻¹, lower triangular
	w        kernel.Mat // W = L⁻¹ZP, readings×width
	logDet   float64    // log det F

	zSpace, lInverseSpace, wSpace kernel.Buffer // the memory of z, lInverse and w
}

// A workspace holds the temporary matrices of one frame: wide ones of readings×width, square ones of readings×readings,
// and a whole one of width×width.
type workspace struct{ wide, otherWide, square, otherSquare, whole kernel.Buffer }

// setDesign sets Z for a frame. Each block of amplitudes gets a copy of Ψ. Initial amplitudes with their own block are
// held as at the origin, so their copy includes the map from there to the frame.
func (g *denseGain) setDesign(s *System, frame Frame, space *workspace) error {
	g.system, g.layout, g.design = s, s.layout(), frame.Design
	if g.forcing == g.modes {
		g.z = g.design.matrix(&g.zSpace)
		return nil
	}
	psi := g.design.matrix(&space.wide)
	g.z = g.zSpace.Mat(psi.Rows, g.forcing)
	for block := 0; block < g.forcing; block += g.modes {
		g.z.ColRange(block, block+g.modes).Copy(psi)
	}
	start, err := s.startInState(frame.Time)
	if err == nil && g.static > g.modes {
		start.T().Apply(g.z.ColRange(g.modes, g.static))
	}
	return err
}

// compute sets the gain of a frame, from the predicted covariance p.
func (g *denseGain) compute(ctx context.Context, s *System, frame Frame, p kernel.Mat, space *workspace) error {
	if err := g.setDesign(s, frame, space); err != nil {
		return err
	}
	design, rows := frame.Design, frame.Design.Rows
	// ZP, from the amplitudes and then from the local terms.
	zp := space.wide.Zeros(rows, g.width)
	s.multiply(zp, 1, g.z, p.RowRange(0, g.forcing), g.triangle(upperLeft))
	for _, block := range g.localBlocks() {
		for i, site := range design.Sites {
			kernel.Axpy(zp.Row(i), design.Roots[i], p.Row(block+site))
		}
	}

	// F = ZPZᵀ + I, in its lower triangle. A triangular design has no local terms.
	f := lsq.AsBand(space.square.Zeros(rows, rows))
	if leading := zp.ColRange(0, g.forcing); design.upperTriangular() {
		s.multiply(f.Mat(), 1, g.z, leading.T(), upperLeft|symmetric)
	} else {
		s.multiply(f.Mat(), 1, leading, g.z.T(), symmetric)
		for i := 0; i < rows && design.Sites != nil; i++ {
			design.gatherLocal(g.layout, f.Mat().Slice(i, i+1, 0, i+1), 1, zp.RowRange(i, i+1))
		}
	}
	for i := range rows {
		*f.Diag(i)++
	}

	// F = LLᵀ, and W = L⁻¹ZP.
	if definite, err := f.Cholesky(ctx); !definite {
		return cmp.Or(err, errOverflow)
	}
	inverse, err := f.Inverse(ctx, nil)
	if err != nil {
		return err
	}
	g.lInverse = copyTo(&g.lInverseSpace, inverse.Mat())
	inverse.Recycle()
	g.w = g.wSpace.Zeros(rows, g.width)
	s.multiply(g.w, 1, g.lInverse, zp, lowerLeft)

	// log det F = 2 Σ log Lᵢᵢ.
	g.logDet = 0
	for i := range rows {
		g.logDet += 2 * math.Log(*f.Diag(i))
	}
	if !fault.Finite(g.logDet) {
		return errOverflow
	}
	return nil
}

// triangle returns form if Ψ is triangular, and otherwise full.
func (g *denseGain) triangle(form shape) shape {
	if g.design.upperTriangular() {
		return form
	}
	return full
}

// updateCovariance turns a predicted covariance into the filtered one: P ← P − WᵀW. Each element is then off by a few
// roundings of √(PᵢᵢPⱼⱼ), so a little more than that is first added to the diagonal, and P stays positive definite.
func (g *denseGain) updateCovariance(p kernel.Mat) {
	guard := 1 + 0x1p-51*float64(p.Rows)
	for k := range p.Rows {
		p.Row(k)[k] *= guard
	}
	g.system.multiply(p, -1, g.w.T(), g.w, symmetric)
	p.Mirror()
}

// innovate implements gain: e = (y − xZᵀ)L⁻ᵀ.
func (g *denseGain) innovate(e, values, x kernel.Mat) {
	g.system.multiply(values, -1, x.ColRange(0, g.forcing), g.z.T(), g.triangle(lowerRight))
	g.design.gatherLocal(g.layout, values, -1, x)
	e.Zero()
	g.system.multiply(e, 1, values, g.lInverse.T(), upperRight)
}

// updateState implements gain: x ← x + eW.
func (g *denseGain) updateState(x, e kernel.Mat) { g.system.multiply(x, 1, e, g.w, full) }

// smoothAdjoint implements gain: u = (e − rWᵀ)L⁻¹, and r ← r + uZ.
func (g *denseGain) smoothAdjoint(r, e kernel.Mat) {
	left := e.Clone()
	g.system.multiply(left, -1, r, g.w.T(), full)
	e.Zero()
	g.system.multiply(e, 1, left, g.lInverse, lowerRight)
	g.system.multiply(r.ColRange(0, g.forcing), 1, e, g.z, g.triangle(upperRight))
	g.design.scatterLocal(g.layout, r, 1, e)
}

// smoothVariance takes the frame into the variance of the adjoint:
//
//	N ← ZᵀF⁻¹Z + (I − KZ)ᵀN(I − KZ) = N + ZᵀG + GᵀZ,   where G = L⁻ᵀ(½SL⁻¹Z − WN) and S = I + WNWᵀ.
//
// The second form needs no product of two width×width matrices.
func (g *denseGain) smoothVariance(n kernel.Mat, space *workspace) {
	s, rows := g.system, g.design.Rows

	// −WN, and from it S.
	inner := space.wide.Zeros(rows, g.width)
	s.multiply(inner, -1, g.w, n, full)
	sMatrix := space.square.Zeros(rows, rows)
	for i := range rows {
		sMatrix.Set(i, i, 1)
	}
	s.multiply(sMatrix, -1, inner, g.w.T(), symmetric)
	sMatrix.Mirror()

	// G = L⁻ᵀ(½SL⁻¹Z − WN).
	half := space.otherSquare.Zeros(rows, rows)
	s.multiply(half, 0.5, sMatrix, g.lInverse, lowerRight)
	s.multiply(inner.ColRange(0, g.forcing), 1, half, g.z, g.triangle(upperRight))
	g.design.scatterLocal(g.layout, inner, 1, half)
	gMatrix := space.otherWide.Zeros(rows, g.width)
	s.multiply(gMatrix, 1, g.lInverse.T(), inner, upperLeft)

	// N ← ½N + ZᵀG, plus the transpose of that.
	n.Scale(0.5)
	s.multiply(n.RowRange(0, g.forcing), 1, g.z.T(), gMatrix, g.triangle(lowerLeft))
	for _, block := range g.localBlocks() {
		for i, site := range g.design.Sites {
			kernel.Axpy(n.Row(block+site), g.design.Roots[i], gMatrix.Row(i))
		}
	}
	transposed := space.whole.Mat(n.Rows, n.Cols)
	transposed.CopyTransposed(n)
	n.Add(transposed)
}
