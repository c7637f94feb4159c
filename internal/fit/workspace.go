package fit

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A workspace keeps what is dear to compute for one operator and one sample, and
// does not depend on the scale of the operator.
type workspace struct {
	operator modal.Operator
	static   bool
	data     *design.Sample  // located, once there is a spectrum
	spectrum *modal.Spectrum // the largest so far
	lopsided func() bool     // its modes are far larger at some places than at others; nil until it has any

	projection *projection // nil unless one is to be kept
}

// A projection is that of the frames on the leading modes of a spectrum.
type projection struct {
	*design.Projection // nil if the sample has none
	spectrum           *modal.Spectrum
	modes              int
}

// modes returns a spectrum for a cutoff of k.
func (w *workspace) modes(ctx context.Context, k int) (*modal.Spectrum, error) {
	if w.spectrum != nil && w.spectrum.Asked > k {
		return w.spectrum, ctx.Err()
	}
	spectrum, err := modal.NewSpectrum(ctx, w.operator, memo.Round(ctx, k), w.static)
	if err != nil {
		return nil, err
	}
	return spectrum, w.adopt(spectrum)
}

// adopt takes a spectrum. The first one shows where the domain is.
func (w *workspace) adopt(spectrum *modal.Spectrum) error {
	if w.spectrum == nil {
		located, err := w.data.Locate(spectrum.Basis)
		if err != nil {
			return err
		}
		w.data = located
		w.lopsided = sync.OnceValue(func() bool { return lopsided(spectrum.Basis, located) })
	}
	if spectrum.Static {
		spectrum.Watch(fitted.Probe(w.data))
	}
	w.spectrum = spectrum
	return nil
}

// lopsided reports whether the modes differ so much in size between the places, as
// under a strong drift, that a Gram matrix would lose the readings where they are small.
func lopsided(b *modal.Basis, data *design.Sample) bool {
	const (
		places, modes = 16, 4
		ratio         = 1e4   // of the squares, between the quartiles: a Péclet number of about 18
		vanishing     = 1e-24 // the rounding error of a mode on a cold wall, or on another piece of the domain
	)
	sites := data.Probe(places, 1).Sites
	squares := make([]float64, sites.Rows)
	for i := range squares {
		psi := b.At(sites.Row(i), min(modes, b.Len()))
		squares[i] = kernel.Dot(psi, psi)
	}
	zero := vanishing * kernel.MaxAbs(squares)
	squares = slices.DeleteFunc(squares, func(square float64) bool { return !(square > zero) })
	slices.Sort(squares)
	n := len(squares)
	return n > 1 && squares[n-1-n/4] > ratio*squares[n/4]
}

// Use gives the problem a spectrum of its operator that is already at hand.
func (p *Problem) Use(spectrum *modal.Spectrum) error { return p.work.adopt(spectrum) }

// project keeps the projection of the frames on k modes.
func (w *workspace) project(ctx context.Context, pool parallel.Pool, spectrum *modal.Spectrum, k int) error {
	frames, err := design.Project(ctx, pool, w.data, spectrum.Head(k).Columns.Modes)
	if err != nil {
		return err
	}
	w.projection = &projection{Projection: frames, spectrum: spectrum, modes: k}
	return nil
}

// projectionFor returns a projection that serves a span, or nil. If one is kept
// and is too small, it first grows.
func (w *workspace) projectionFor(
	ctx context.Context, pool parallel.Pool, span *modal.Span,
) (*design.Projection, error) {
	if w.projection == nil || w.projection.Projection == nil || !indices.Leading(span.Picked) {
		return nil, nil
	}
	if w.projection.spectrum != span.Spectrum || w.projection.modes < span.Len() {
		k := span.Available(max(span.Len(), w.projection.modes))
		if err := w.project(ctx, pool, span.Spectrum, k); err != nil {
			return nil, err
		}
	}
	return w.projection.Projection, nil
}

// Project prepares the problem for many scales, and returns a spectrum for k
// modes. If it can, it projects the frames on those, and from then on keeps a
// projection, so that a fit at another scale need not read them.
func (p *Problem) Project(ctx context.Context, k int) (*modal.Spectrum, error) {
	spectrum, err := p.work.modes(ctx, k)
	if err != nil || p.Evolution.Driven() { // what the sources leave changes with the scale
		return spectrum, err
	}
	return spectrum, p.work.project(ctx, p.Pool, spectrum, spectrum.Available(k))
}
