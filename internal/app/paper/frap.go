package paper

import (
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// FRAP is a simulated recovery after photobleaching on a periodic square. The
// bleached spot is a Gaussian, so that the true field has a closed form.
type FRAP struct {
	Side   int // pixels along each side of the square
	Frames int
	Pixel  float64 // the side of a pixel, in µm
	Step   float64 // the time between frames, in s
	D      float64 // the diffusivity, in µm²/s
	Noise  float64 // the standard deviation of a reading; the unbleached level is 1
}

// Experiment has the dimensions of the paper's recording. The depth and width of
// the spot, and the noise, are our choice.
var Experiment = FRAP{Side: 256, Frames: 100, Pixel: 0.7598, Step: 0.265, D: 89, Noise: 0.02}

// length returns the side of the square, in µm.
func (f FRAP) length() float64 { return float64(f.Side) * f.Pixel }

// Operator returns the diffusion operator of the experiment.
func (f FRAP) Operator() operators.Laplacian {
	axis := operators.Axis{Max: f.length(), Lower: operators.Periodic(), Upper: operators.Periodic()}
	return operators.Laplacian{Axes: []operators.Axis{axis, axis}, Diffusivity: f.D}
}

// profile returns the spot's factor along one axis, (w/σ)·exp(−d²/2σ²), summed over its periodic images. Here d is the
// distance from the centre, w is the initial width, and σ² = w² + 2Dt.
func (f FRAP) profile(x, t float64) float64 {
	width := f.length() / 18
	variance, sum := width*width+2*f.D*t, 0.0
	for image := -6.0; image <= 6; image++ {
		d := x - (image+0.5)*f.length()
		sum += math.Exp(-d * d / (2 * variance))
	}
	return sum * width / math.Sqrt(variance)
}

// bleachDepth is the share of the fluorescence that the bleach removes at the centre of the spot.
const bleachDepth = 0.6

// At returns the true concentration, t seconds after the bleach.
func (f FRAP) At(x []float64, t float64) float64 {
	return 1 - bleachDepth*f.profile(x[0], t)*f.profile(x[1], t)
}

// Sample returns noisy frames, the first of them one step after the bleach.
func (f FRAP) Sample(src Source) pestr.Grid {
	axis := make([]float64, f.Side)
	for i := range axis {
		axis[i] = (float64(i) + 0.5) * f.Pixel
	}
	g := pestr.Grid{Axes: [][]float64{axis, axis}, U: make([]float64, 0, f.Frames*f.Side*f.Side)}
	profile := make([]float64, f.Side)
	for frame := range f.Frames {
		t := float64(frame+1) * f.Step
		g.T = append(g.T, t)
		for i, x := range axis {
			profile[i] = f.profile(x, t)
		}
		for _, py := range profile {
			for _, px := range profile {
				g.U = append(g.U, 1-bleachDepth*px*py+f.Noise*src.NormFloat64())
			}
		}
	}
	return g
}
