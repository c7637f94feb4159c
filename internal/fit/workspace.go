package fit

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A workspace caches the costly results for one operator and one sample that do not depend on the scale of the
// operator: the modes, and the projection of the frames on them.
type workspace struct {
	operator  modal.Operator
	static    bool            // Settings.Static
	data      *design.Sample  // located, once there is a spectrum
	spectrum  *modal.Spectrum // the largest computed so far, or nil
	illScaled func() bool     // the cached result of illScaled; nil until there is a spectrum

	projection *projection // nil unless Problem.Project or a survey has asked to keep one
}

// A projection holds the inner products of each frame with the leading modes of a spectrum. It does not depend on the
// rates of decay, and a fit that has it need not read the frames.
type projection struct {
	*design.Projection // nil if the sample does not allow one
	spectrum           *modal.Spectrum
	modes              int // how many leading modes it covers
}

// modes returns a spectrum that is large enough for a cutoff of k, and computes one if the cached one is too small.
func (w *workspace) modes(ctx context.Context, k int) (*modal.Spectrum, error) {
	if w.spectrum != nil && w.spectrum.Asked > k {
		return w.spectrum, ctx.Err()
	}
	spectrum, err := modal.NewSpectrum(ctx, w.operator, memo.Round(ctx, k), w.static)
	if errors.Is(err, fault.ErrTooLarge) {
		memo.Refused(ctx)
	}
	if err != nil {
		return nil, err
	}
	return spectrum, w.adopt(spectrum)
}

// adopt caches a spectrum. The first one also locates the sample, since a basis knows the domain.
func (w *workspace) adopt(spectrum *modal.Spectrum) error {
	if w.spectrum == nil {
		located, err := w.data.Locate(spectrum.Basis)
		if err != nil {
			return err
		}
		w.data = located
		w.illScaled = sync.OnceValue(func() bool { return illScaled(spectrum.Basis, located) })
	}
	if spectrum.Static {
		spectrum.FindMoving(fitted.Probe(w.data))
	}
	w.spectrum = spectrum
	return nil
}

// illScaled reports whether the modes differ so much in size between the places, as under a strong advection, that a
// Gram matrix would lose to rounding the readings where they are small. It compares the upper and lower quartiles of Σₖ
// ψₖ(x)² over a few places x.
func illScaled(b *modal.Basis, data *design.Sample) bool {
	const (
		places    = 16    // that are sampled
		modes     = 4     // in the sum
		ratio     = 1e4   // between the quartiles, above which modes are ill scaled: a Péclet number of about 18
		vanishing = 1e-24 // of the largest sum: a true zero, as on an absorbing wall or another piece of the domain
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

// project computes and caches the projection of the frames on the first k modes.
func (w *workspace) project(ctx context.Context, pool parallel.Pool, spectrum *modal.Spectrum, k int) error {
	frames, err := design.Project(ctx, pool, w.data, spectrum.Head(k).Columns.Modes)
	if err != nil {
		return err
	}
	w.projection = &projection{Projection: frames, spectrum: spectrum, modes: k}
	return nil
}

// projectionFor returns a projection that covers a span. It returns nil if the workspace keeps none, or if the span is
// not the leading modes. A cached projection that is too small, or is of another spectrum, is computed again.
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

// Project prepares the problem to be fitted at many scales of its operator, and returns a spectrum for k modes. If it
// can, it projects the frames on those modes, and from then on keeps a projection, so that a fit at another scale need
// not read the frames.
func (p *Problem) Project(ctx context.Context, k int) (*modal.Spectrum, error) {
	spectrum, err := p.work.modes(ctx, k)
	if err != nil || p.Evolution.Driven() { // the readings less the known response change with the scale
		return spectrum, err
	}
	return spectrum, p.work.project(ctx, p.Pool, spectrum, spectrum.Available(k))
}
