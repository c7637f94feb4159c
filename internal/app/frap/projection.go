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

// A projection is the frames of an experiment, projected on up to a few hundred spatial patterns. It is the data that
// all trial fits share.
type projection struct {
	*Experiment
	Settings

	closed domain // the domain with walls at the edges of the window

	// patterns is patterns×observed bins, from coarse to fine. Its product with a frame gives the frame's readings, in
	// which white noise is independent and has one variance.
	patterns kernel.Mat
	mean     []float64 // the weights of the observed bins, scaled to a sum of 1

	timeSeries              // the readings of all the frames, the reference frames included
	levels       []float64  // the weighted mean of each frame
	fittedFrames []int      // the indices of the frames to fit, which leave out Settings.Skipped
	components   kernel.Mat // components×modes: the bleach is a combination of the rows, in the closed domain
}

// extraModes is the ratio of modes to patterns. Uneven weights and gaps let a pattern see modes finer than itself.
const extraModes = 1.5

// project finds the modes and the patterns of the closed domain, projects the frames, and sets up the bleach's prior.
func (e *Experiment) project(ctx context.Context, settings Settings) (s *projection, err error) {
	s = &projection{Experiment: e, Settings: settings}
	count := max(min(cmp.Or(s.Modes, e.modeCount()), e.Observed.Count()/2), 2)
	if s.closed, err = e.newDomain(ctx, settings, e.grownWindow(0), int(extraModes*float64(count))); err != nil {
		return nil, err
	}
	modes, weights := s.closed.modesIn(e.Observed), e.Observed.Of(e.weights)
	s.mean = floats.ScaleTo(make([]float64, len(weights)), 1/floats.Sum(weights), weights)
	if s.patterns = patterns(modes.ColRange(0, min(count, modes.Cols)), weights); s.patterns.Rows == 0 {
		return nil, errors.New("-modes is too few to see the spot")
	}
	s.readFrames()
	s.components, err = s.priorComponents(ctx)
	return s, err
}

// patterns makes the columns of modes, which is bins×modes, orthonormal under the weights w by modified Gram–Schmidt.
// It returns w times each result, as a row. The rows are also orthogonal to the constant, so that a change of a frame's
// level is never fitted. A mode that is nearly a combination of the earlier ones is dropped.
func patterns(modes kernel.Mat, weights []float64) kernel.Mat {
	const minLength = 0.1 // the length that a mode, which starts at about 1, must keep after orthogonalisation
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
		if length := floats.Norm(mode, 2); length > minLength {
			kept = append(kept, floats.ScaleTo(mode, 1/length, mode)...)
		}
	}
	found := kernel.Wrap(kept[modes.Rows:], len(kept)/modes.Rows-1, modes.Rows)
	found.ScaleColumns(roots)
	return found
}

// readFrames sets the time series, the levels, and the list of frames to fit. It adds the baseline back, since that
// fades with the rest of the dye.
func (s *projection) readFrames() {
	all := slices.Concat(s.Reference, s.Frames)
	frames, baseline := kernel.New(len(all), s.patterns.Cols), s.Observed.Of(s.baseline)
	for f, frame := range all {
		floats.AddTo(frames.Row(f), s.Observed.Of(frame), baseline)
		s.levels = append(s.levels, kernel.Dot(s.mean, frames.Row(f)))
	}
	readings := kernel.Product(frames, s.patterns.T())
	s.timeSeries = timeSeries{times: slices.Clone(s.Times), light: s.levels, readings: readings}
	floats.AddConst(-s.Times[len(s.Reference)], s.times)
	if first := len(s.Reference); s.Lit { // the offset is the baseline, which fades but does not rise with the spot
		s.light = slices.Concat(slices.Repeat(s.levels[first:first+1], first), s.levels[first:])
	}
	s.fittedFrames = indices.Where(len(all), func(f int) bool {
		return f <= len(s.Reference) || !slices.Contains(s.Skipped, f)
	})
}

// frames returns the time series of the listed frames alone.
func (r timeSeries) frames(list []int) timeSeries {
	return timeSeries{
		times:    indices.Gather(r.times, list),
		light:    indices.Gather(r.light, list),
		readings: r.readings.Gather(list),
	}
}

// after returns the times of the frames after the bleach.
func (s *projection) after() []float64 { return s.times[len(s.Reference):] }

// priorComponents returns the principal components of the bleach's prior, each times its standard deviation, as the
// rows of a components×modes matrix. The prior is a smooth random field times the envelope, plus a faint halo in the
// coarsest modes, which scattered light bleaches.
func (s *projection) priorComponents(ctx context.Context) (kernel.Mat, error) {
	const (
		halo          = 0.05 // the halo's amplitude, over the peak of the envelope
		coarsest      = 8    // how many modes the halo spans, counting the first, which it leaves out
		minVariance   = 1e-4 // the least variance of a component that is kept, over the greatest
		maxComponents = 100  // the most components
	)
	modes, eigenvalues := s.closed.modesIn(s.Cell), s.closed.basis.Eigenvalues()
	for n, height := range s.Cell.Of(s.envelope) {
		floats.Scale(height, modes.Row(n))
	}

	// The random field has the spectrum of a sharp disk of radius a, whose amplitude falls as (ka)^(−3/2).
	area, spectrum := math.Pow(s.spotRadius*s.closed.binSize(), 2), make([]float64, len(eigenvalues))
	for k, rate := range eigenvalues {
		spectrum[k] = math.Pow(1+rate*area/4, -0.75)
	}
	modes.ScaleColumns(spectrum)

	// With M the modes times the envelope and the spectrum, the covariance of the amplitudes is taken as MᵀM. It is scaled
	// to the total variance Σ envelope², and the halo is added to its diagonal.
	covariance := kernel.Product(modes.T(), modes)
	trace, squares := 0.0, floats.Dot(s.Cell.Of(s.envelope), s.Cell.Of(s.envelope))
	for k := range eigenvalues {
		trace += covariance.At(k, k)
	}
	covariance.Scale(squares / trace)
	for k := 1; k < min(coarsest, len(eigenvalues)); k++ {
		covariance.Row(k)[k] += math.Pow(halo*raster.Max(s.envelope.Pixels), 2) * float64(s.Cell.Count()) / coarsest
	}
	variances, components, err := eigen.Largest(ctx, covariance, min(maxComponents, s.patterns.Rows))
	if err != nil {
		return components, err
	}
	count := 0
	for ; count < len(variances) && variances[count] > minVariance*variances[0]; count++ {
		floats.Scale(math.Sqrt(variances[count]), components.Row(count))
	}
	return components.RowRange(0, count), nil
}

// componentsIn returns the components×modes matrix of the prior's components in a wider domain. Where the bleach
// touches an edge of the window, it is taken to go on past that edge unchanged.
func (s *projection) componentsIn(wide domain) kernel.Mat {
	const touches = 0.3 // the least envelope that counts as bleached, as a share of its peak
	images := kernel.Product(s.components, s.closed.modesIn(s.Cell).T())
	column := s.Cell.Image() // for each bin of the window, its column in the images, counted from 1
	for n, i := range s.Cell.List() {
		column.Pixels[i] = float64(n + 1)
	}

	// Part repeats the edges outward, so each bin past the window takes the column of the nearest bin inside.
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
