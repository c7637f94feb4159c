package studies_test

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// A combination is one draw of the library's features. A new feature joins by a choice in one of the
// draw methods, and by an entry in refusals for what it does not go with.
type combination struct {
	physics
	pestr.Regressor
	features []string // the choices that were made
	rng      *rand.Rand

	grid  pestr.Grid
	sites []int                         // the cells along x that are read
	truth func(frame, i, j int) float64 // with any static field
	noise float64
}

func (c *combination) has(features ...string) bool {
	return slices.ContainsFunc(features, func(f string) bool { return slices.Contains(c.features, f) })
}

// choose draws one of some features. It uses the generator of the case, since rapid favours the first choices.
func (c *combination) choose(features ...string) string {
	feature := features[c.rng.IntN(len(features))]
	if feature != "" {
		c.features = append(c.features, feature)
	}
	return feature
}

func drawCombination(t *rapid.T) *combination {
	c := &combination{rng: testkit.Rand(rapid.Uint64Min(1<<20).Draw(t, "seed") * 0x9e3779b97f4a7c15)}
	c.drawOperator()
	c.drawWrappers()
	c.drawEquation()
	c.drawFit()
	c.drawReadings()
	return c
}

func (c *combination) drawOperator() {
	d := 0.01 + 0.02*c.rng.Float64()
	c.physics = physics{diffusivity: Constant(d), off: 1}
	kind := c.choose("diffusion", "drift", "strong drift", "layers", "ring", "box", "mesh")
	axis := Unit
	if c.lower = wall(c.rng.IntN(int(periodic))); kind == "ring" {
		c.lower, axis = periodic, Ring
	} else {
		axis.Lower = []operators.Boundary{operators.Neumann(), operators.Dirichlet(), operators.NoFlux()}[c.lower]
	}
	if c.choose("", "decay") != "" {
		c.decay = 0.4
	}
	axes := []operators.Axis{axis}
	switch kind {
	case "drift", "ring":
		c.velocity = 0.15
	case "strong drift":
		d, c.diffusivity, c.velocity = 0.004, Constant(0.004), 0.35
	case "box":
		c.plane, axes = true, append(axes, Unit)
	case "layers":
		c.diffusivity, c.velocity = func(x float64) float64 { return d * (0.5 + x*x) }, 0.05
		c.Operator = operators.SturmLiouville{
			Axis: axis, Diffusivity: c.diffusivity, Velocity: Constant(c.velocity), Decay: Constant(c.decay),
		}
		return
	case "mesh":
		c.Operator = operators.Mesh{
			Nodes: mat.NewDense(3, 1, []float64{0, 0.45, 1}), Cells: [][]int{{0, 1}, {1, 2}}, Diffusivity: d, Decay: c.decay,
			Marker: func(x []float64) int { return int(math.Round(x[0])) }, Edges: map[int]operators.Boundary{0: axis.Lower},
		}
		return
	}
	velocity := make([]float64, len(axes))
	velocity[0] = c.velocity
	c.Operator = operators.AdvectionDiffusion{Axes: axes, Diffusivity: d, Velocity: velocity, Decay: c.decay}
}

// drawWrappers may wrap the operator, add binding or a flux concentration, and wrap it again.
func (c *combination) drawWrappers() {
	c.wrap("inner")
	if c.choose("", "", "binding") != "" {
		c.on, c.off = 1.5, 2
		c.Operator = operators.Binding{Operator: c.Operator, On: c.on, Off: c.off}
	}
	if c.has("drift", "strong drift", "layers") && c.choose("", "", "flux") != "" {
		c.flux, c.Operator = true, operators.FluxConcentration{Operator: c.Operator}
	}
	if c.has("binding", "flux") {
		c.wrap("outer")
	}
}

func (c *combination) wrap(where string) {
	inner := c.Operator
	switch c.choose("", "", "", "", where+" Reuse", where+" function", where+" Product") {
	case where + " Reuse":
		basis, err := inner.Eigenpairs(Ctx, 60)
		c.Operator = operators.Reuse(basis)
		if err != nil { // the fit is to judge it
			c.Operator = pestr.OperatorFunc(func(context.Context, int) (pestr.Basis, error) { return nil, err })
		}
	case where + " function":
		c.Operator = pestr.OperatorFunc(inner.Eigenpairs)
	case where + " Product":
		c.Operator = operators.Product{inner}
	}
}

func bump(x, at, width float64) float64 { return math.Exp(-(x - at) * (x - at) / (2 * width * width)) }

// across is how a shape varies along y.
func across(x []float64) float64 {
	if len(x) == 1 {
		return 1
	}
	return 1 + 0.5*math.Cos(math.Pi*x[1])
}

func (c *combination) drawEquation() {
	e, at := pestr.Equation{Operator: c.Operator}, 0.35+0.2*c.rng.Float64()
	c.initial = func(x []float64) float64 { return bump(x[0], at, 0.08) * across(x) }
	c.rate, c.held, c.reaction = Constant(1), Constant(0), Constant(0)
	c.source = func([]float64, float64) float64 { return 0 }
	switch c.choose("", "", "known start", "known step") {
	case "known start":
		e.Initial = c.initial
	case "known step":
		c.initial = func(x []float64) float64 { return (Step(0.3, 0, 1)(x) - Step(0.36, 0, 1)(x)) * across(x) }
		e.Initial = c.initial
	}
	if c.choose("", "", "", "rate") != "" {
		c.rate = func(t float64) float64 { return 1 + 0.5*math.Sin(5*t) }
		e.Rate = c.rate
	}
	sources := []string{"", "", "", "series", "unknown source", "brief source"}
	if c.has("known step") { // whose fine sampling would be repeated at every time step of a Func
		sources = sources[:5]
	}
	shape := func(x []float64) float64 { return bump(x[0], 0.6, 0.07) * across(x) }
	switch c.choose(sources...) {
	case "series":
		c.source = func(x []float64, t float64) float64 { return shape(x) * (1 - math.Abs(2*t-1)) }
		e.Sources = []pestr.Source{{Shape: shape, T: []float64{0, 0.5, 1}, V: []float64{0, 1, 0}}}
	case "unknown source":
		c.source = func(x []float64, _ float64) float64 { return 0.7 * shape(x) }
		e.Sources = []pestr.Source{{Shape: shape, Unknown: true}}
	case "brief source":
		when := 0.2 + 0.1*c.rng.Float64()
		c.source = func(x []float64, t float64) float64 {
			if math.Abs(t-when) > 0.012 {
				return 0
			}
			return 80 * bump(t, when, 0.002) * shape(x)
		}
		e.Sources = []pestr.Source{{Func: c.source}}
	}
	if c.lower == held && c.choose("", "boundary data") != "" {
		c.held = func(t float64) float64 { return math.Sin(2 * t) }
		data := pestr.Source{On: pestr.Lower(0), Func: func(_ []float64, t float64) float64 { return c.held(t) }}
		if c.has("mesh") {
			data.On = pestr.Edge(0)
		}
		e.Sources = append(e.Sources, data)
	}
	if c.rng.IntN(12) == 0 && !c.plane && c.choose("reaction") != "" {
		c.reaction = func(u float64) float64 { return -0.5 * u * math.Abs(u) }
		e.Reaction = func(u float64, _ []float64, _ float64) float64 { return c.reaction(u) }
	}
	// Left to itself, a response may be refined for seconds, to far more digits than the stepper has.
	if cheap := c.has("diffusion", "drift", "box") && !c.has("inner function", "outer function", "binding", "flux"); !cheap {
		e.Modes = map[bool]int{false: 40, true: 96}[c.plane]
	}
	if c.has("binding") && (c.plane || c.has(innerHides...)) { // it takes eight modes for each
		e.Modes = 14
	}
	c.Operator = e
}

func (c *combination) drawFit() {
	selectors := map[string]pestr.Selector{"no selector": nil, "AIC": pestr.AIC{}, "Shrink": pestr.Shrink{MaxK: 32}}
	if c.plane {
		selectors["Shrink"] = pestr.Shrink{MaxK: 150}
	}
	c.Select = selectors[c.choose("no selector", "no selector", "AIC", "Shrink", "Shrink")]
	noises := map[string]pestr.Noise{"Robust": pestr.Robust{}, "Poisson": pestr.Poisson{}}
	if c.flux { // a flux concentration may be negative, and so is no mean of counts
		c.Noise = noises[c.choose("", "", "Robust")]
	} else {
		c.Noise = noises[c.choose("", "", "", "Robust", "Poisson")]
	}
	c.Static = c.choose("", "", "", "", "Static") != ""
	c.Offsets = c.choose("", "", "", "", "Offsets") != ""
	c.Correlated = c.choose("", "", "", "", "", "Correlated") != ""
	c.Discrepancy = c.rng.IntN(20) == 0 && !c.plane && c.choose("Discrepancy") != ""
	if c.Discrepancy && c.has("binding") && !c.has("Shrink") { // hundreds of modes of two pools take minutes to evolve
		c.Select = pestr.AIC{MaxK: 32}
	}
}

// rows returns the cells along y that are read.
func (c *combination) rows() []int {
	if c.plane {
		return []int{1, 4, 7, 10}
	}
	return []int{0}
}

func (c *combination) drawReadings() {
	const sites, exposure = 25, 2500
	nx, _ := c.cells()
	c.grid, c.noise = pestr.Grid{T: Span(13, 0, 1)[1:]}, 0.02
	field := c.solve(c.grid.T)
	c.truth = func(frame, i, j int) float64 {
		if c.Static {
			return field(frame, i, j) + 0.3*bump(c.place(i, j)[0], 0.55, 0.12)
		}
		return field(frame, i, j)
	}
	for s := range sites {
		c.sites = append(c.sites, s*nx/sites+c.rng.IntN(nx/sites))
	}
	c.grid.Axes = c.axes(c.sites)
	offsets := testkit.Fill(sites*len(c.rows()), func() float64 { return 0.05 * c.rng.NormFloat64() })
	drifts := testkit.Fill(len(offsets), c.rng.NormFloat64)
	for frame := range c.grid.T {
		for place, offset := range offsets {
			u := c.truth(frame, c.sites[place/len(c.rows())], c.rows()[place%len(c.rows())])
			if c.Offsets {
				u += offset
			}
			if c.Correlated {
				drifts[place] = 0.8*drifts[place] + 0.6*c.rng.NormFloat64()
				u += c.noise * drifts[place]
			}
			if c.has("Poisson") {
				u = distuv.Poisson{Lambda: exposure * max(u, 1e-12), Src: c.rng}.Rand()
			} else {
				u += c.noise * c.rng.NormFloat64()
			}
			c.grid.U = append(c.grid.U, u)
		}
	}
	if c.has("Poisson") {
		c.grid.Exposure = slices.Repeat([]float64{exposure}, len(c.grid.U))
	} else if c.choose("", "", "", "covariate") != "" {
		c.grid.Covariates = []pestr.Covariate{{Name: "noise", Values: testkit.Fill(len(c.grid.U), c.rng.NormFloat64)}}
		for i, v := range c.grid.Covariates[0].Values {
			c.grid.U[i] += 0.1 * v
		}
	}
	gaps := c.choose("", "gaps") != ""
	for i := range c.grid.U {
		if c.has("Robust") && c.rng.Float64() < 0.02 {
			c.grid.U[i] += 3
		}
		if gaps && (c.rng.Float64() < 0.06 || i%len(offsets) == 9) {
			c.grid.U[i] = NaN
		}
	}
}

// axes returns the grid of some cells along x, and of the rows.
func (c *combination) axes(cells []int) [][]float64 {
	axes := make([][]float64, len(c.place(0, 0)))
	for _, i := range cells {
		axes[0] = append(axes[0], c.place(i, 0)[0])
	}
	for _, j := range c.rows() {
		if c.plane {
			axes[1] = append(axes[1], c.place(0, j)[1])
		}
	}
	return axes
}

// otherLayout returns the same readings as a Series, as Points or as Averages.
func (c *combination) otherLayout() pestr.Data {
	series, points := AsSeries(c.grid), AsPoints(c.grid)
	series.Exposure, points.Exposure = c.grid.Exposure, c.grid.Exposure
	switch layout := c.choose("Series", "Points", "Averages"); {
	case layout == "Series":
		return series
	case layout == "Points" || c.has("Poisson"):
		return points
	}
	a := pestr.Averages{X: points.X, T: points.T, U: points.U, Covariates: points.Covariates}
	for i := range points.U {
		a.Reading = append(a.Reading, i)
	}
	return a
}
