package frap

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A study is the frames of an experiment, read in a few hundred spatial patterns.
type study struct {
	*Experiment
	Settings

	closed domain // with walls at the edges of the window

	// Each of these has a column for each observed bin, and reads a frame by its product with that.
	patterns kernel.Mat // from coarse to fine; white noise is alike and independent in all
	mean     []float64  // the weighted mean

	record             // of all the frames, from the first before the bleach
	levels  []float64  // their weighted means
	trusted []int      // the frames to fit
	shapes  kernel.Mat // of which the bleach is a combination, one to a row, by their amplitudes in the closed domain
}

// extraModes is how many modes carry the bleach, for each pattern. Uneven weights and gaps let a pattern see finer modes.
const extraModes = 1.5

func (e *Experiment) newStudy(ctx context.Context, settings Settings) (s *study, err error) {
	s = &study{Experiment: e, Settings: settings}
	count := max(min(cmp.Or(s.Modes, e.modeCount()), e.Observed.Count()/2), 2)
	if s.closed, err = e.newDomain(ctx, settings, e.cutEdges(0), int(extraModes*float64(count))); err != nil {
		return nil, err
	}
	modes, weights := s.closed.modesIn(e.Observed), e.Observed.Of(e.weights)
	s.mean = floats.ScaleTo(make([]float64, len(weights)), 1/floats.Sum(weights), weights)
	if s.patterns = patterns(modes.ColRange(0, min(count, modes.Cols)), weights); s.patterns.Rows == 0 {
		return nil, errors.New("-modes is too few to see the spot")
	}
	s.readFrames()
	s.shapes, err = s.findShapes(ctx)
	return s, err
}

// patterns makes the modes orthonormal under some weights w, in their order, and returns w times each, one to a row. They
// have no part along the constant, so that a change of the level is never fitted.
func patterns(modes kernel.Mat, weights []float64) kernel.Mat {
	const lost = 0.1 // of a mode's length, where gaps leave it too like the earlier ones
	roots := make([]float64, len(weights))
	for i, w := range weights {
		roots[i] = math.Sqrt(w)
	}
	kept := floats.ScaleTo(make([]float64, len(roots)), 1/floats.Norm(roots, 2), roots)
	for mode := range slices.Chunk(modes.T().Clone().Data, modes.Rows) {
		floats.Mul(mode, roots)
		for earlier := range slices.Chunk(kept, modes.Rows) {
			kernel.Axpy(mode, -kernel.Dot(mode, earlier), earlier)
		}
		if length := floats.Norm(mode, 2); length > lost {
			kept = append(kept, floats.ScaleTo(mode, 1/length, mode)...)
		}
	}
	found := kernel.Wrap(kept[modes.Rows:], len(kept)/modes.Rows-1, modes.Rows)
	found.ScaleColumns(roots)
	return found
}

// readFrames sets the record.
func (s *study) readFrames() {
	all := slices.Concat(s.Reference, s.Frames)
	frames := kernel.New(len(all), s.patterns.Cols)
	for f, frame := range all {
		copy(frames.Row(f), s.Observed.Of(frame))
		s.levels = append(s.levels, kernel.Dot(s.mean, frames.Row(f)))
	}
	s.record = record{times: slices.Clone(s.Times), light: s.levels, readings: kernel.Product(frames, s.patterns.T())}
	floats.AddConst(-s.Times[len(s.Reference)], s.times)
	if s.Lit { // the frames before it were subtracted, and not divided by
		s.light = slices.Repeat([]float64{1}, len(all))
	}
	s.trusted = indices.Where(len(all), func(f int) bool { return f <= len(s.Reference) || !slices.Contains(s.Skipped, f) })
}

// frames returns the record of the listed frames.
func (r record) frames(list []int) record {
	return record{times: indices.Gather(r.times, list), light: indices.Gather(r.light, list), readings: r.readings.Gather(list)}
}

// after returns the times of the frames after the bleach.
func (s *study) after() []float64 { return s.times[len(s.Reference):] }

// findShapes returns the principal components of the prior of the bleach, each times its standard deviation. That prior
// is a smooth random field times the envelope, and a faint halo in the coarsest modes, which scattered light bleaches.
func (s *study) findShapes(ctx context.Context) (kernel.Mat, error) {
	const (
		halo, coarsest = 0.05, 8   // its amplitude over the depth of the bleach; modes
		least, most    = 1e-4, 100 // a variance, over the greatest; components
	)
	modes, rates := s.closed.modesIn(s.Cell), s.closed.basis.Eigenvalues()
	for n, height := range s.Cell.Of(s.envelope) {
		floats.Scale(height, modes.Row(n))
	}
	// The spectrum of a sharp disk of radius a falls as (ka)^(−3/2) in amplitude.
	area, spectrum := math.Pow(s.spotRadius*s.closed.binSize(), 2), make([]float64, len(rates))
	for k, rate := range rates {
		spectrum[k] = math.Pow(1+rate*area/4, -0.75)
	}
	modes.ScaleColumns(spectrum)
	covariance := kernel.Product(modes.T(), modes)
	trace, squares := 0.0, floats.Dot(s.Cell.Of(s.envelope), s.Cell.Of(s.envelope))
	for k := range rates {
		trace += covariance.At(k, k)
	}
	covariance.Scale(squares / trace)
	for k := 1; k < min(coarsest, len(rates)); k++ {
		covariance.Row(k)[k] += math.Pow(halo*raster.Max(s.envelope.Pixels), 2) * float64(s.Cell.Count()) / coarsest
	}
	variances, shapes, err := eigen.Largest(ctx, covariance, min(most, s.patterns.Rows))
	if err != nil {
		return shapes, err
	}
	count := 0
	for ; count < len(variances) && variances[count] > least*variances[0]; count++ {
		floats.Scale(math.Sqrt(variances[count]), shapes.Row(count))
	}
	return shapes.RowRange(0, count), nil
}

// shapesIn returns the shapes by their amplitudes in a wider domain. Where the bleach touches an edge of the window, it
// is taken to go on past that unchanged.
func (s *study) shapesIn(wide domain) kernel.Mat {
	const touches = 0.3 // of the greatest height of the envelope
	images := kernel.Product(s.shapes, s.closed.modesIn(s.Cell).T())
	column := s.Cell.Image() // for each bin of the window, its column in the images, counted from 1
	for n, i := range s.Cell.List() {
		column.Pixels[i] = float64(n + 1)
	}
	column = column.Part(wide.bounds)
	bleached := s.envelope.Part(wide.bounds).Above(touches * raster.Max(s.envelope.Pixels))
	bins := indices.Where(len(column.Pixels), func(i int) bool {
		return column.Pixels[i] > 0 && wide.inside.Has[i] && (bleached.Has[i] || wide.placeOf(i).In(s.closed.bounds))
	})
	sources := make([]int, len(bins))
	for n, i := range bins {
		sources[n] = int(column.Pixels[i]) - 1
	}
	return kernel.Product(images.T().Clone().Gather(sources).T(), wide.modesAt(bins))
}
