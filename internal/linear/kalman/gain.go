package kalman

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A gain is how a filter takes in one frame. With the covariance P of the predicted state, that of the innovations is
// F = I + ZPZᵀ = LLᵀ, and the gain is W = L⁻¹ZP. Its methods take many vectors, one to a row.
type gain interface {
	// innovate sets e to the whitened innovations (values − xZᵀ)L⁻ᵀ. It overwrites the values.
	innovate(e, values, x kernel.Mat)

	// update adds eW to the states x.
	update(x, e kernel.Mat)

	// smooth takes the frame into an adjoint r: it adds uZ, where u = (e − rWᵀ)L⁻¹. It overwrites e with u, the
	// smoothed noise of the readings.
	smooth(r, e kernel.Mat)
}

var errOverflow = fault.New(fault.ErrNotFinite,
	"the variance of the forcing overflows; rescale the readings, and check the growth of the operator")

// denseGain is the gain of any frame. The zero value is ready for set, which reuses its memory.
type denseGain struct {
	system *System
	layout
	design *Design

	r, whiten, w kernel.Mat // the columns of Z before the forcing, L⁻¹ and W
	logDet       float64    // of F

	rSpace, whitenSpace, wSpace kernel.Buffer
}

// A workspace holds the temporary matrices of one frame.
type workspace struct{ wide, otherWide, square, otherSquare, whole kernel.Buffer }

// setDesign gives g the design of a frame.
func (g *denseGain) setDesign(s *System, frame Frame, space *workspace) error {
	g.system, g.layout, g.design = s, s.layout(), frame.Design
	if g.forcing == g.modes {
		g.r = g.design.matrix(&g.rSpace)
		return nil
	}
	r := g.design.matrix(&space.wide)
	g.r = g.rSpace.Mat(r.Rows, g.forcing)
	for block := 0; block < g.forcing; block += g.modes {
		g.r.ColRange(block, block+g.modes).Copy(r)
	}
	start, err := s.startInState(frame.Time)
	if err == nil && g.static > g.modes {
		start.T().Apply(g.r.ColRange(g.modes, g.static))
	}
	return err
}

// set makes g the gain of a frame, after a prediction with the covariance p.
func (g *denseGain) set(ctx context.Context, s *System, frame Frame, p kernel.Mat, space *workspace) error {
	if err := g.setDesign(s, frame, space); err != nil {
		return err
	}
	design, rows := frame.Design, frame.Design.Rows
	zp := space.wide.Zeros(rows, g.width)
	s.multiply(zp, 1, g.r, p.RowRange(0, g.forcing), g.triangle(upperLeft))
	for _, block := range g.localBlocks() {
		for i, site := range design.Sites {
			kernel.Axpy(zp.Row(i), design.Roots[i], p.Row(block+site))
		}
	}

	f := lsq.AsBand(space.square.Zeros(rows, rows))
	if seen := zp.ColRange(0, g.forcing); design.square() {
		s.multiply(f.Mat(), 1, g.r, seen.T(), upperLeft|symmetric)
	} else {
		s.multiply(f.Mat(), 1, seen, g.r.T(), symmetric)
		for i := 0; i < rows && design.Sites != nil; i++ {
			design.gatherLocal(g.layout, f.Mat().Slice(i, i+1, 0, i+1), 1, zp.RowRange(i, i+1))
		}
	}
	for i := range rows {
		*f.Diag(i)++
	}
	if definite, err := f.Cholesky(ctx); !definite {
		return cmp.Or(err, errOverflow)
	}
	inverse, err := f.Inverse(ctx, nil)
	if err != nil {
		return err
	}
	g.whiten = copyTo(&g.whitenSpace, inverse.Mat())
	inverse.Recycle()
	g.w = g.wSpace.Zeros(rows, g.width)
	s.multiply(g.w, 1, g.whiten, zp, lowerLeft)

	g.logDet = 0
	for i := range rows {
		g.logDet += 2 * math.Log(*f.Diag(i))
	}
	if !fault.Finite(g.logDet) {
		return errOverflow
	}
	return nil
}

// triangle returns the shape that R has in a product if it is triangular.
func (g *denseGain) triangle(form shape) shape {
	if g.design.square() {
		return form
	}
	return full
}

// updateCovariance takes WᵀW from P. Each element is then off by a few roundings of √(PᵢᵢPⱼⱼ), so a little more than
// that is left on the diagonal, and P stays positive definite.
func (g *denseGain) updateCovariance(p kernel.Mat) {
	guard := 1 + 0x1p-51*float64(p.Rows)
	for k := range p.Rows {
		p.Row(k)[k] *= guard
	}
	g.system.multiply(p, -1, g.w.T(), g.w, symmetric)
	p.Mirror()
}

func (g *denseGain) innovate(e, values, x kernel.Mat) {
	g.system.multiply(values, -1, x.ColRange(0, g.forcing), g.r.T(), g.triangle(lowerRight))
	g.design.gatherLocal(g.layout, values, -1, x)
	e.Zero()
	g.system.multiply(e, 1, values, g.whiten.T(), upperRight)
}

func (g *denseGain) update(x, e kernel.Mat) { g.system.multiply(x, 1, e, g.w, full) }

func (g *denseGain) smooth(r, e kernel.Mat) {
	left := e.Clone()
	g.system.multiply(left, -1, r, g.w.T(), full)
	e.Zero()
	g.system.multiply(e, 1, left, g.whiten, lowerRight)
	g.system.multiply(r.ColRange(0, g.forcing), 1, e, g.r, g.triangle(upperRight))
	g.design.scatterLocal(g.layout, r, 1, e)
}

// smoothVariance takes the frame into the variance N of the adjoint. With H = L⁻¹Z, that becomes
//
//	HᵀH + (I − HᵀW)N(I − WᵀH) = N + ZᵀG + GᵀZ,   where G = L⁻ᵀ(½SL⁻¹Z − WN) and S = I + WNWᵀ.
func (g *denseGain) smoothVariance(n kernel.Mat, space *workspace) {
	s, rows := g.system, g.design.Rows
	inner := space.wide.Zeros(rows, g.width)
	s.multiply(inner, -1, g.w, n, full)
	middle := space.square.Zeros(rows, rows)
	for i := range rows {
		middle.Set(i, i, 1)
	}
	s.multiply(middle, -1, inner, g.w.T(), symmetric)
	middle.Mirror()
	half := space.otherSquare.Zeros(rows, rows)
	s.multiply(half, 0.5, middle, g.whiten, lowerRight)
	s.multiply(inner.ColRange(0, g.forcing), 1, half, g.r, g.triangle(upperRight))
	g.design.scatterLocal(g.layout, inner, 1, half)
	outer := space.otherWide.Zeros(rows, g.width)
	s.multiply(outer, 1, g.whiten.T(), inner, upperLeft)

	// ½N + ZᵀG, plus its transpose.
	n.Scale(0.5)
	s.multiply(n.RowRange(0, g.forcing), 1, g.r.T(), outer, g.triangle(lowerLeft))
	for _, block := range g.localBlocks() {
		for i, site := range g.design.Sites {
			kernel.Axpy(n.Row(block+site), g.design.Roots[i], outer.Row(i))
		}
	}
	transposed := space.whole.Mat(n.Rows, n.Cols)
	transposed.CopyTransposed(n)
	n.Add(transposed)
}
