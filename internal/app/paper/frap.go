package paper

import (
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// FRAP is a simulated recovery after photobleaching on a periodic square. The
// bleached spot is a Gaussian, so that the true field has a closed form.
type FRAP struct {
	Side, Frames int
	Pixel, Step  float64 // µm, and s between frames
	D            float64 // µm²/s
	Noise        float64
}

// Experiment has the dimensions of the paper's recording. The depth and width of
// the spot, and the noise, are our choice.
var Experiment = FRAP{Side: 256, Frames: 100, Pixel: 0.7598, Step: 0.265, D: 89, Noise: 0.02}

func (f FRAP) length() float64 { return float64(f.Side) * f.Pixel }

// Operator returns the diffusion operator of the experiment.
func (f FRAP) Operator() operators.Laplacian {
	axis := operators.Axis{Max: f.length(), Lower: operators.Periodic(), Upper: operators.Periodic()}
	return operators.Laplacian{Axes: []operators.Axis{axis, axis}, Diffusivity: f.D}
}

// profile returns the spot along one axis, summed over its periodic images.
func (f FRAP) profile(x, t float64) float64 {
	width := f.length() / 18
	variance, sum := width*width+2*f.D*t, 0.0
	for image := -6.0; image <= 6; image++ {
		d := x - (image+0.5)*f.length()
		sum += math.Exp(-d * d / (2 * variance))
	}
	return sum * width / math.Sqrt(variance)
}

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
