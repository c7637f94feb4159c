package frap

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// setFrames sets r.Observed, r.Fitted and r.SpotCurve. It also refines the spot from the fitted first frame.
func (t *trialFit) setFrames(ctx context.Context, r *Recovery) error {
	amplitudes, err := t.amplitudes(ctx, t.after()...)
	if err != nil {
		return err
	}
	fields, observed := kernel.Product(amplitudes, t.modes.T()), t.Observed.List()
	t.refineSpot(appendFrame(nil, t.Frames[0], observed, fields.Row(0)))
	spot, size := indices.Gather(t.Spot.Has, observed), len(t.Frames)*len(t.Spot.Has)
	r.Observed, r.Fitted = make([]float64, 0, size), make([]float64, 0, size)
	baseline := t.Observed.Of(t.baseline)
	for n, frame := range t.Frames {
		fitted, unfaded := fields.Row(n), indices.Gather(frame.Pixels, observed)
		for i, b := range baseline {
			unfaded[i] = (unfaded[i]+b)/t.brightness[len(t.Reference)+n] - b
		}

		// The patterns do not see a frame's level, so take that from the weighted mean of the residuals.
		residuals := floats.SubTo(make([]float64, len(fitted)), unfaded, fitted)
		floats.AddConst(kernel.Dot(t.mean, residuals), fitted)
		r.SpotCurve = append(r.SpotCurve, Mean(fitted, spot))
		floats.Add(fitted, t.background(residuals, observed))
		r.Observed = appendFrame(r.Observed, frame, observed, unfaded)
		r.Fitted = appendFrame(r.Fitted, frame, observed, fitted)
	}
	return nil
}

// background returns the part of a frame's residuals that is far broader than the spot, as when fresh dye enters at the
// rim of a droplet. It is their weighted projection on the coarsest patterns. The residuals and the result have a value
// for each of the observed bins.
func (s *projection) background(residuals []float64, observed []int) []float64 {
	const shortest = 5 // the shortest wavelength of the background, in radii of the spot
	wavenumber := 2 * math.Pi / (shortest * s.spotRadius * s.closed.binSize())
	broad, _ := slices.BinarySearch(s.closed.basis.Eigenvalues()[1:], wavenumber*wavenumber)
	background := make([]float64, len(residuals))
	for p := range min(broad, s.patterns.Rows) {
		kernel.Axpy(background, kernel.Dot(s.patterns.Row(p), residuals), s.patterns.Row(p))
	}
	floats.Div(background, indices.Gather(s.weights.Pixels, observed))
	return background
}

// appendFrame appends to frames a copy of the image like, in which bin bins[n] has the value values[n].
func appendFrame(frames []float64, like raster.Image, bins []int, values []float64) []float64 {
	start := len(frames)
	frames = append(frames, like.Pixels...)
	for n, i := range bins {
		frames[start+i] = values[n]
	}
	return frames
}
