package sturm

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// propagate returns a function that tabulates, one to a row, what the first k modes at time 0 have become.
func propagate(t *testing.T, at func(elapsed float64) Operator, k int) func(float64, []float64) kernel.Mat {
	m := testkit.Must(NewMedium(at(0)))
	p := testkit.Must(NewPropagator(m, testkit.Must(m.Spectrum(t.Context(), k)), at, 1e-16))
	return func(elapsed float64, points []float64) kernel.Mat {
		mesh, coef, err := p.At(elapsed)
		require.NoError(t, err)
		values := kernel.New(k, len(points))
		mesh.EvalAll(values, coef, points, nil)
		return values
	}
}

// With coefficients that are uniform in space, a wave keeps its shape: it is e^(−ω²∫D − ∫c)·φ(s − ∫v).
func TestWavesOnARingDecayAndTravelByTheIntegralsOfTheCoefficients(t *testing.T) {
	const k = 3
	modes := propagate(t, func(t float64) Operator { return constant(0.1+0.2*t, 2*t, 3*t*t).ring() }, k)
	points := []float64{0.2, 0.45, 0.7, 1}
	for _, time := range []float64{0.3, 0.04} {
		origins := append([]float64(nil), points...)
		floats.AddConst(-time*time, origins)
		want, got := modes(0, origins), modes(time, points)
		for j, omega := range []float64{0, 2 * math.Pi, 2 * math.Pi} {
			floats.Scale(math.Exp(-omega*omega*0.1*(time+time*time)-time*time*time), want.Row(j))
		}
		assert.InDeltaSlice(t, want.Data, got.Data, 1e-7, "t = %g", time)
	}
}

// The twin is finite volumes for u′ = (Du′ − vu)′ − cu, which is the equation since v is uniform in space.
func TestPropagationBetweenWallsMatchesFiniteVolumes(t *testing.T) {
	const cells, h, end = 50, 1. / 50, 0.1
	medium := func(t float64) coefficients {
		return func(s float64) (d, v, c float64) { return 0.3 + t*s, 0.5 + 3*t, 20 * t * s }
	}
	loss := func(t float64) float64 { return 1 + 10*t }
	at := func(t float64) Operator { return medium(t).between(noFlux, End{H: loss(t)}) }
	centres := floats.Span(make([]float64, cells), h/2, 1-h/2)

	// The start is taken from the spectrum, so that the projection of ψ = 𝓜φ is checked too.
	m, start := testkit.Must(NewMedium(at(0))), make([]float64, cells)
	spectrum := testkit.Must(m.Spectrum(t.Context(), 2))
	for i, s := range centres {
		var phi [2]float64
		spectrum.Eval(phi[:], spectrum.Coef, s)
		start[i] = m.Gain(s) * phi[1]
	}
	want := testkit.March(start, []float64{end}, h*h, func(dst, u []float64, t float64) {
		f, inflow := medium(t), 0.0 // nothing crosses the lower end
		for i, s := range centres {
			d, v, _ := f(s + h/2)
			outflow := (v + d*loss(t)) * u[i] / (1 + loss(t)*h/2) // at the Robin end
			if i+1 < cells {
				outflow = v*(u[i]+u[i+1])/2 - d*(u[i+1]-u[i])/h
			}
			_, _, c := f(s)
			dst[i], inflow = (inflow-outflow)/h-c*u[i], outflow
		}
	})
	assert.InDeltaSlice(t, want, propagate(t, at, 2)(end, centres).Row(1), 1e-3)
}
