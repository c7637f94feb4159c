package sim

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// Frames returns the frames [lo, hi) of a grid.
func Frames(g pestr.Grid, lo, hi int) pestr.Grid {
	places := len(g.U) / len(g.T)
	part := pestr.Grid{Axes: g.Axes, T: g.T[lo:hi], U: g.U[lo*places : hi*places]}
	for _, c := range g.Covariates {
		part.Covariates = append(part.Covariates, pestr.Covariate{Name: c.Name, Values: c.Values[lo*places : hi*places]})
	}
	return part
}

// RandomPoints returns n readings of noise, scattered over the unit square and a unit of time.
func RandomPoints(n int) pestr.Points {
	rng := testkit.Rand(1)
	return pestr.Points{X: mat.NewDense(n, 2, testkit.Fill(2*n, rng.Float64)),
		T: testkit.Fill(n, rng.Float64), U: testkit.Fill(n, rng.NormFloat64)}
}

// SmallStack is a quick version of the FRAP simulation of the paper.
var SmallStack = paper.FRAP{Side: 32, Frames: 20, Pixel: 6, Step: 0.5, D: 89, Noise: 0.03}

// River is the family of operators for Spill. θ is the diffusivity, the velocity and the rate of decay.
func River(theta []float64) pestr.Operator {
	return operators.AdvectionDiffusion{Axes: []operators.Axis{Cold},
		Diffusivity: theta[0], Velocity: theta[1:2], Decay: theta[2]}
}

// Spill returns noisy readings of a Gaussian that spreads with D = 0.02, drifts at 0.3, and decays at the given rate.
// It stays clear of the ends of the river.
func Spill(decay float64, seed uint64) pestr.Grid {
	return Observe(pestr.Grid{Axes: [][]float64{Centres(50, 1)}, T: Span(12, 0, 0.3)},
		func(x []float64, t float64) float64 {
			variance := 0.05*0.05 + 2*0.02*t
			return 0.05 / math.Sqrt(variance) * math.Exp(-math.Pow(x[0]-0.42-0.3*t, 2)/(2*variance)-decay*t)
		}, 0.01, testkit.Rand(seed))
}

// RiverParameters are the parameters of River, with starts far from the truth.
var RiverParameters = []pestr.Parameter{{Name: "D", Start: 1, Min: 1e-4, Max: 10},
	{Name: "v", Start: 0, Min: -2, Max: 2}, {Name: "c", Start: 0.01, Min: 0, Max: 50}}

// CalibrateRiver checks one calibration of a spill, and returns the error of each
// parameter in standard errors.
func CalibrateRiver(t *testing.T, seed uint64) (z []float64) {
	truth := []float64{0.02, 0.3, 1.5}
	c, err := pestr.Regressor{}.Calibrate(Ctx, Spill(1.5, seed), River, RiverParameters...)
	require.NoError(t, err, "seed %d", seed)
	require.InEpsilonSlice(t, truth, c.Theta, 0.15)
	for j, p := range c.Profiles {
		z = append(z, (c.Theta[j]-truth[j])/c.StdErr[j])
		require.True(t, slices.IsSorted(p.Theta))
		for i, theta := range p.Theta { // near the minimum the profile is a parabola
			want := math.Pow((theta-c.Theta[j])/c.StdErr[j], 2)
			require.InDelta(t, want, p.Deviance[i], 0.1+0.15*want)
		}
	}
	require.Negative(t, c.Correlation.At(0, 2), "spreading and decay both lower the peak")
	return z
}

// A Disturbance is noise that is an AR(1) process of unit variance at each site, plus a constant offset for each
// site. Correlation is over one frame, and Offset is the standard deviation of the offsets.
type Disturbance struct{ Correlation, Offset float64 }

// Of returns the grid with readings of the true field, plus size times the disturbance.
func (d Disturbance) Of(g pestr.Grid, truth Field, size float64, rng *rand.Rand) pestr.Grid {
	g = Observe(g, truth, 0, rng)
	sites := len(g.U) / len(g.T)
	for site := range sites {
		offset, noise := d.Offset*rng.NormFloat64(), rng.NormFloat64()
		for i := site; i < len(g.U); i += sites {
			g.U[i] += size * (offset + noise)
			noise = d.Correlation*noise + math.Sqrt(1-d.Correlation*d.Correlation)*rng.NormFloat64()
		}
	}
	return g
}

// Tide is a daily wave that enters a deep soil, with D = 1.
func Tide(x []float64, t float64) float64 {
	k := math.Sqrt(math.Pi)
	return math.Exp(-k*x[0]) * math.Cos(2*math.Pi*t-k*x[0])
}

// Soil returns the equation of Tide down to a depth of 1, with both ends measured at the given times. The series at
// the top has the constant error errorAtTop.
func Soil(times []float64, errorAtTop float64) pestr.Equation {
	ends := Observe(pestr.Grid{Axes: [][]float64{{0, 1}}, T: times}, Tide, 0, testkit.Rand(0))
	top, bottom := mat.Col(nil, 0, AsSeries(ends).U), mat.Col(nil, 1, AsSeries(ends).U)
	floats.AddConst(errorAtTop, top)
	return pestr.Equation{Operator: Laplacian(1, Cold), Sources: []pestr.Source{
		{Name: "top", On: pestr.Lower(0), T: times, V: top},
		{Name: "bottom", On: pestr.Upper(0), T: times, V: bottom},
	}}
}

// Bath is the field in a slab whose face is held at 1 from time 0, with D = 0.01, and whose back, at 0.3, is
// insulated. It is a sum of images.
func Bath(x []float64, t float64) (u float64) {
	for n := range 8 {
		far, root := 0.6*float64(n), 2*math.Sqrt(0.01*t)
		u += math.Pow(-1, float64(n)) * (math.Erfc((far+x[0])/root) + math.Erfc((far+0.6-x[0])/root))
	}
	return u
}

// Field is a function of place and time.
type Field = func(x []float64, t float64) float64

// Partial returns the derivative of u along an axis, or in time for axis −1, by central differences of sixth order.
func Partial(u Field, axis int) Field {
	const h = 4e-3
	return func(x []float64, t float64) (sum float64) {
		y := slices.Clone(x)
		at := func(step float64) float64 {
			if axis < 0 {
				return u(y, t+step)
			}
			y[axis] = x[axis] + step
			return u(y, t)
		}
		for i, w := range []float64{45, -9, 1} {
			sum += w * (at(float64(i+1)*h) - at(-float64(i+1)*h))
		}
		return sum / (60 * h)
	}
}

// Manufacture returns the f for which u solves u′ + a(t)(−∇·D∇u + v·∇u) = f.
func Manufacture(u Field, d func(x float64) float64, v []float64, rate func(float64) float64) pestr.Source {
	return pestr.Source{Func: func(x []float64, t float64) float64 {
		sum := 0.0
		for a := range x {
			slope := Partial(u, a)
			sum += v[a]*slope(x, t) - Partial(func(x []float64, t float64) float64 { return d(x[0]) * slope(x, t) }, a)(x, t)
		}
		return Partial(u, -1)(x, t) + rate(t)*sum
	}}
}

// Constant returns the function that is c everywhere.
func Constant(c float64) func(float64) float64 { return func(float64) float64 { return c } }

// Reproduces fits exact readings of u on a grid, and requires the fit to predict u to 1e-6 at other places and times,
// one of them after the last reading.
func Reproduces(t *testing.T, r pestr.Regressor, u Field, at pestr.Grid) {
	g := Observe(at, u, 0, testkit.Rand(1))
	for _, data := range []pestr.Data{g, AsPoints(g)} {
		m := Fit(t, r, data)
		assert.Less(t, math.Sqrt(m.RSS()/m.N()), 1e-6)
		later := pestr.Grid{T: []float64{(g.T[0] + g.T[1]) / 2, g.T[len(g.T)-1] + 0.1}}
		for _, axis := range g.Axes {
			later.Axes = append(later.Axes, []float64{axis[0], (axis[1] + axis[2]) / 2, axis[len(axis)-1]})
		}
		later = Observe(later, u, 0, testkit.Rand(1))
		require.InDeltaSlice(t, later.U, Must(m.PredictAll(Ctx, later)), 1e-6)
		x := AsPoints(later).X.(interface{ RawRowView(int) []float64 }).RawRowView(1)
		assert.InDelta(t, u(x, later.T[0]), Must(m.Predict(x, later.T[0])), 1e-6)
	}
}

// Line returns a grid without readings: n sites on the unit interval, and 12 times from 0.1 to 1.2.
func Line(n int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{Span(n, 0, 1)}, T: Span(12, 0.1, 1.2)}
}

// NaN and Inf are short for the tables of bad input.
var NaN, Inf = math.NaN(), math.Inf(1)

// Step returns the function that is left for x[0] < at, and right from there on.
func Step(at, left, right float64) func(x []float64) float64 {
	return func(x []float64) float64 {
		if x[0] < at {
			return left
		}
		return right
	}
}

// RodD is the diffusivity of WarmRod.
const RodD = 0.02

// WarmRod is a pulse on the insulated unit rod, on a level of 1.
func WarmRod(x []float64, t float64) float64 {
	variance, u := 0.01+2*RodD*t, 1.0
	for _, image := range []float64{-1.6, -0.4, 0.4, 1.6, 2.4} {
		u += 0.4 / math.Sqrt(variance) * math.Exp(-(x[0]-image)*(x[0]-image)/(2*variance))
	}
	return u
}

// Logged returns a grid without readings: sites at the centres of equal cells of the unit rod, and evenly spaced
// times from 0 to 2.
func Logged(sites, times int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{Centres(sites, 1)}, T: Span(times, 0, 2)}
}

// RodRegressor returns a regressor with the operator of WarmRod.
func RodRegressor(noise pestr.Noise, selector pestr.Selector) pestr.Regressor {
	return pestr.Regressor{Operator: Laplacian(RodD, Unit), Noise: noise, Select: selector}
}

// SquaredError returns the mean squared error of a model on a grid.
func SquaredError(m *pestr.Model, at pestr.Grid, truth Field) float64 {
	want := Observe(at, truth, 0, testkit.Rand(0)).U
	return math.Pow(floats.Distance(want, Must(m.PredictAll(Ctx, at)), 2), 2) / float64(len(want))
}

// Spoil replaces a share of the readings with outliers, uniform between ±size, and lists their indices.
func Spoil(g pestr.Grid, share, size float64, rng *rand.Rand) (pestr.Grid, []int) {
	junk := slices.Sorted(slices.Values(rng.Perm(len(g.U))[:int(share*float64(len(g.U)))]))
	g.U = slices.Clone(g.U)
	for _, i := range junk {
		g.U[i] = size * (2*rng.Float64() - 1)
	}
	return g, junk
}

// Count returns the grid with Poisson counts, whose mean is a field times the exposure.
func Count(g pestr.Grid, mean Field, exposure float64, rng *rand.Rand) pestr.Grid {
	g = Observe(g, mean, 0, rng)
	for i, mu := range g.U {
		g.U[i] = distuv.Poisson{Lambda: exposure*mu + 1e-300, Src: rng}.Rand()
	}
	return g
}

// Reaction is the N of an Equation.
type Reaction = func(u float64, x []float64, t float64) float64

// Fisher is logistic growth.
func Fisher(u float64, _ []float64, _ float64) float64 { return 6 * u * (1 - u) }

// React solves u′ = dΔu + N(u) on the insulated unit interval or square, by finite volumes with n cells to a side. It
// returns noisy readings of every third cell along each axis.
func React(
	dim, n int, d float64, reaction Reaction, initial func([]float64) float64, times []float64, noise float64, seed uint64,
) pestr.Grid {
	fine := pestr.Grid{T: []float64{0}}
	g := pestr.Grid{T: times}
	for range dim {
		fine.Axes = append(fine.Axes, Centres(n, 1))
		g.Axes = append(g.Axes, Centres(n/3, 1))
	}
	rng, h := testkit.Rand(seed), 1/float64(n)
	start := Observe(fine, func(x []float64, _ float64) float64 { return initial(x) }, 0, rng).U
	for i, u := range testkit.March(start, times, min(0.25*h*h/d, 0.01), func(dst, u []float64, t float64) {
		testkit.Diffuse(dst, u, n, d, h, nil)
		for i, v := range u {
			dst[i] += reaction(v, nil, t)
		}
	}) {
		if i%3 == 1 && (dim == 1 || i/n%3 == 1) {
			g.U = append(g.U, u+noise*rng.NormFloat64())
		}
	}
	return g
}

// Colony is an initial state for Fisher.
func Colony(x []float64) float64 {
	return 0.5 * math.Exp(-floats.Distance(x, []float64{0.35, 0.55}[:len(x)],
		2)*floats.Distance(x, []float64{0.35, 0.55}[:len(x)], 2)/0.03)
}

// BlobLine is a Gaussian that diffuses on a line.
func BlobLine(x []float64, t float64) float64 {
	return Blob(0.01, 0.1, 0.4, 0.5)([]float64{x[0], 0.5}, t)
}

// Saved returns what save writes.
func Saved(t *testing.T, save func(*bytes.Buffer) error) []byte {
	var b bytes.Buffer
	require.NoError(t, save(&b))
	return b.Bytes()
}

// ModelBytes returns a saved model.
func ModelBytes(t *testing.T, m *pestr.Model) []byte {
	return Saved(t, func(b *bytes.Buffer) error { return m.Save(b) })
}

// Portrait lists the numbers that a user can get from a model, some of them at the place x, so that two models can be
// compared.
func Portrait(m *pestr.Model, x []float64) []float64 {
	lo, hi, _ := m.PredictionInterval(x, 0.45, 0.9)
	values := slices.Concat([]float64{lo, hi, m.RSS(), m.Noise(), m.N(), Must(m.Static(x)),
		float64(len(m.Warnings()) + len(m.Cutoffs())), float64(m.Convergence().Points)},
		m.Coefficients(), m.Eigenvalues(), m.StdErrs())
	for _, s := range m.Path() {
		values = append(values, s.Value, float64(len(s.Cutoffs)))
	}
	for _, e := range m.Effects() {
		values = append(values, e.Value, e.StdErr)
	}
	for _, reading := range m.Discounted() {
		values = append(values, float64(reading))
	}
	return values
}

// The equations of the models that are saved, for RodData.
var (
	RodFamily = func(theta []float64) pestr.Operator { return Laplacian(theta[0], Unit) }
	HeatedRod = pestr.Equation{Operator: Laplacian(0.01, Unit), Rate: math.Cosh, Sources: []pestr.Source{
		{On: pestr.Lower(0), Func: func(_ []float64, t float64) float64 { return t / 10 }}, {Shape: Colony, Unknown: true}}}
	GrowingRod = pestr.Equation{Operator: Laplacian(0.01, Unit), Modes: 16,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return -u * u / 10 }}
)

// RodData returns a few noisy readings of a rod.
func RodData() pestr.Grid {
	g := Observe(Line(20), BlobLine, 0.02, testkit.Rand(1))
	g.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(len(g.U), testkit.Rand(2).Float64)}}
	return g
}

// Square returns a grid without readings: n×n places on the unit square, and evenly spaced frames from time 0 to 1.
func Square(n, frames int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{Centres(n, 1), Centres(n, 1)}, T: Span(frames, 0, 1)}
}

// Blob is a Gaussian of height 1 and the given width, centred on (cx, cy), that diffuses on the insulated unit
// square. It is a sum of images.
func Blob(d, width, cx, cy float64) func([]float64, float64) float64 {
	return func(x []float64, t float64) float64 {
		variance, u := width*width+2*d*t, 1.0
		for a, c := range []float64{cx, cy} {
			sum := 0.0
			for _, image := range []float64{c - 2, -c, c, 2 - c, 2 + c} {
				sum += math.Exp(-(x[a] - image) * (x[a] - image) / (2 * variance))
			}
			u *= sum * width / math.Sqrt(variance)
		}
		return u
	}
}

// Sensors returns noisy readings at random fixed sites of the unit square.
func Sensors(
	seed uint64, sites int, times []float64, field func([]float64, float64) float64, noise float64,
) pestr.Series {
	rng := testkit.Rand(seed)
	x := mat.NewDense(sites, 2, testkit.Fill(2*sites, rng.Float64))
	u := mat.NewDense(len(times), sites, nil)
	u.Apply(func(i, j int, _ float64) float64 { return field(x.RawRowView(j), times[i]) + noise*rng.NormFloat64() }, u)
	return pestr.Series{Sites: x, T: times, U: u}
}
