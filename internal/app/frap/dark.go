package frap

import (
	"image"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// findDark estimates the dark level, in counts, from the shot noise of the frames after the bleach, and sets DarkKnown.
// It returns 0 if the noise does not show the level. It serves recordings that have no background.
func (e *Experiment) findDark(after []raster.Image) float64 {
	const side = 128 // the side in pixels of the square that is examined, in the middle of the window
	middle := e.Window.Min.Add(e.Window.Size().Div(2))
	window := image.Rectangle{Min: middle, Max: middle}.Inset(-side / 2).Intersect(e.Window)
	var frames []raster.Image
	for _, frame := range after {
		frames = append(frames, frame.Part(window))
	}
	dark, found := darkFromNoise(frames)
	if e.DarkKnown = found; !found {
		e.note("The dark level cannot be seen, and is taken for 0.")
		return 0
	}
	e.note("The dark level is about %.0f, from how the noise grows with the brightness.", dark)
	return dark
}

// darkFromNoise returns the dark level in counts, and whether the frames show it, by the photon transfer method. The
// variance of shot noise is a straight line in the brightness, which reaches zero at the dark level. The bleach
// provides the range of brightness.
func darkFromNoise(frames []raster.Image) (dark float64, found bool) {
	const (
		mostPairs  = 40  // about the most pairs of consecutive frames to use
		minSamples = 100 // the fewest samples for the regression
		clip       = 5   // where a sample of the noise is clipped, in standard deviations
		moving     = 5   // the change between frames, in standard deviations, past which something is moving
		minScore   = 5   // the least z-score of the correlation between variance and brightness
	)
	var levels, squares, steps []float64
	for f := 1; f < len(frames); f += 1 + len(frames)/mostPairs {
		a, b := frames[f-1], frames[f]
		// The second difference along a row, of the change between frames, holds only noise.
		for i := 1; i+1 < len(a.Pixels); i += 3 {
			change := func(j int) float64 { return b.Pixels[i+j] - a.Pixels[i+j] }
			level := (floats.Sum(a.Pixels[i-1:i+2]) + floats.Sum(b.Pixels[i-1:i+2])) / 6
			if bend := change(-1) - 2*change(0) + change(1); !math.IsNaN(bend) {
				levels, squares = append(levels, level), append(squares, bend*bend)
				steps = append(steps, change(-1)+change(0)+change(1))
			}
		}
	}

	// Where a speck moves, the change has a shape as well as noise. The sum of the three changes shows that, and is
	// independent of their second difference, so choosing by it does not bias the variance.
	limit := moving * robust.Scale(steps)
	still := indices.Where(len(steps), func(n int) bool { return math.Abs(steps[n]) <= limit })
	levels, squares = indices.Gather(levels, still), indices.Gather(squares, still)
	if len(levels) < minSamples {
		return 0, false
	}
	maxSquare := clip * clip * stat.Mean(squares, nil)
	for i, square := range squares {
		squares[i] = min(square, maxSquare)
	}
	intercept, slope := stat.LinearRegression(levels, squares, nil, false)
	z := stat.Correlation(levels, squares, nil) * math.Sqrt(float64(len(levels)))
	dark = min(max(-intercept/slope, 0), robust.Quantile(levels, 0))
	return dark, z > minScore
}
