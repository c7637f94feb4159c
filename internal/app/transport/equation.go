package transport

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/operators"
)

// Coefficients are those of u′ = D∇²u − v·∇u − cu, and the place of a step in its initial state.
type Coefficients struct{ D, Velocity, Decay, Step float64 }

// A family is the equations of an experiment, by what is unknown.
type family struct {
	*Experiment
	length, duration float64
	sources          []pestr.Source // at the lower and the upper end, and then the restarts

	stated     Coefficients
	parameters []pestr.Parameter
	apply      []func(c *Coefficients, theta float64)
}

func (e *Experiment) newFamily() *family {
	f := &family{Experiment: e, stated: Coefficients{D: e.D, Velocity: e.Velocity.Value, Decay: e.Decay.Value}}
	for _, axis := range e.Axes {
		f.length = max(f.length, axis.Max-axis.Min)
	}
	_, last := record.Extent(e.Readings, record.Time)
	f.duration = last - e.origin
	f.sources = append([]pestr.Source{f.boundaryData(0), f.boundaryData(1)}, e.restartSources()...)
	f.addTransport()
	if e.Decay.Fit {
		const growth, fastest = 3, 1e4 // e-foldings in the record. Some growth gives a decay of 0 an honest error.
		f.add("the decay", 0, -math.Asinh(growth), math.Asinh(fastest), func(c *Coefficients, theta float64) {
			c.Decay = math.Sinh(theta) / f.duration
		})
	}
	if e.Initial != nil {
		if f.stated.Step = e.Initial.Place.Value; e.Initial.Place.Fit {
			f.add("the place of the step", f.middleOfStep(), 0, 1, func(c *Coefficients, theta float64) {
				c.Step = e.edge(0) + theta*(e.edge(1)-e.edge(0))
			})
		}
	}
	return f
}

func (f *family) add(name string, start, least, most float64, apply func(*Coefficients, float64)) {
	f.parameters = append(f.parameters, pestr.Parameter{Name: name, Start: start, Min: least, Max: most})
	f.apply = append(f.apply, apply)
}

// addTransport adds D and v, as far as they are unknown. Together they are a speed, the
// hypotenuse of v and D/L, and the asinh of the Péclet number. The readings tell those apart far
// better: one sets when a change arrives, and the other its shape.
func (f *family) addTransport() {
	const slowest, fastest = 1e-6, 1e5 // crossings of the domain in the record
	peclet := f.mostPeclet()
	if usual := f.length * f.length / f.duration; f.D == 0 {
		least := max(slowest*usual, math.Abs(f.stated.Velocity)*f.length/peclet)
		if f.Velocity.Fit {
			least = math.Sqrt(slowest) * usual
		}
		f.add("D", max(usual, 2*least), least, max(fastest*usual, peclet*least), func(c *Coefficients, theta float64) {
			c.D = theta
		})
	}
	if !f.Velocity.Fit {
		return
	}
	const leastFlow, usualFlow = 0.01, 3
	least, start, most := -math.Asinh(peclet), 0.0, math.Asinh(peclet)
	switch {
	case f.Ends[1].Condition == Inflow:
		start, most = -usualFlow, -leastFlow
	case f.Ends[0].Condition == Inflow || f.Effluent:
		start, least = usualFlow, leastFlow
	}
	f.add("the drift", start, least, most, func(c *Coefficients, theta float64) {
		if f.D == 0 {
			c.D /= math.Cosh(theta)
		}
		c.Velocity = c.D * math.Sinh(theta) / f.length
	})
}

// mostPeclet returns the largest Péclet number to try.
func (f *family) mostPeclet() float64 {
	switch {
	case f.Initial != nil:
		return 3000
	case f.measured() || f.tentative: // within the reach of real modes, since a long series is slow without them
		return 44
	}
	return 200 // past which a fitted state would take hundreds of modes
}

// middleOfStep returns where the readings are nearest to half way, as a share of the domain.
func (f *family) middleOfStep() float64 {
	misses := valuesOf(f.Readings)
	for i, u := range misses {
		misses[i] = math.Abs(u - (f.Initial.Below+f.Initial.Above)/2)
	}
	return (f.Readings[floats.MinIdx(misses)].X[0] - f.edge(0)) / (f.edge(1) - f.edge(0))
}

func (f *family) at(theta []float64) Coefficients {
	c := f.stated
	for j, apply := range f.apply {
		apply(&c, theta[j])
	}
	return c
}

// onlyScales reports whether D is all that is unknown, and multiplies the whole operator.
func (f *family) onlyScales() bool {
	return f.D == 0 && len(f.parameters) == 1 && f.stated.Velocity == 0 && f.stated.Decay == 0 &&
		f.Ends[0].Condition != Open && f.Ends[1].Condition != Open
}

// boundaryData returns the level of an end through time.
func (f *family) boundaryData(side int) pestr.Source {
	end := f.Ends[side]
	s := pestr.Source{Name: "the " + sides[side] + " end", On: [2]pestr.Side{pestr.Lower(0), pestr.Upper(0)}[side],
		Unknown: end.Level.Fit}
	level, beyond := end.Level.Value, f.origin+2*f.duration+1
	if end.Level.Fit {
		level = 1
	}
	switch pulse := append([]float64{f.origin}, end.Pulse...); {
	case end.Measured():
		for _, r := range f.series[side] {
			s.T, s.V = append(s.T, r.T), append(s.V, r.U)
		}
	case end.Pulse == nil:
		s.T, s.V = []float64{f.origin, beyond}, []float64{level, level}
	default:
		on, off := pulse[len(pulse)-2], pulse[len(pulse)-1]
		s.T, s.V = []float64{on, off, off, max(off, beyond) + f.duration}, []float64{level, level, 0, 0}
		if on > f.origin {
			s.T, s.V = append([]float64{f.origin, on}, s.T...), append([]float64{0, 0}, s.V...)
		}
	}
	return s
}

// equation returns the one with some coefficients.
func (f *family) equation(c Coefficients) pestr.Operator {
	equation := pestr.Equation{Sources: slices.Clone(f.sources[2:])}
	if start := f.Initial; start != nil {
		equation.Initial = func(x []float64) float64 {
			if x[0] < c.Step {
				return start.Below
			}
			return start.Above
		}
	}
	axes := slices.Clone(f.Axes)
	for a := range axes {
		axes[a].Lower, axes[a].Upper = f.Wall, f.Wall
	}
	for side, end := range f.Ends {
		wall, data := [2]*operators.Boundary{&axes[0].Lower, &axes[0].Upper}[side], f.sources[side]
		switch end.Condition {
		case Neumann, Open:
			*wall = operators.Neumann()
		case Value:
			*wall, equation.Sources = operators.Dirichlet(), append(equation.Sources, data)
		case Inflow: // its data is the flux over D
			data.V = floats.ScaleTo(make([]float64, len(data.V)), math.Abs(c.Velocity)/c.D, data.V)
			*wall, equation.Sources = operators.NoFlux(), append(equation.Sources, data)
		}
	}
	if f.Ends[0].Condition == Open {
		axes[0].Min -= f.margin(c)
	}
	if f.Ends[1].Condition == Open {
		axes[0].Max += f.margin(c)
	}
	equation.Operator = f.operator(axes, c)
	return equation
}

// margin returns how far beyond an open end a wall must lie, for the readings not to feel it.
// Its echo fades as erfc(m/√(Dt)), against a flow as e^(−m|v|/D), and with decay as e^(−2m√(c/D)).
func (f *family) margin(c Coefficients) float64 {
	const spreads, lengths, least = 2.5, 9, 0.05 // each leaves under 1e-3; of the domain
	inverse := floats.Norm([]float64{1 / (spreads * math.Sqrt(c.D*f.duration)), c.Velocity / (lengths * c.D),
		2 * math.Sqrt(max(c.Decay, 0)/c.D) / lengths}, 2)
	if f.Initial == nil {
		const most = 4 // domains, since the fitted modes have to cover it too
		inverse = math.Hypot(inverse, 1/(most*f.length))
	}
	return least*f.length + 1/inverse
}

func (f *family) operator(axes []operators.Axis, c Coefficients) pestr.Operator {
	switch {
	case f.Region != nil:
		mesh := operators.FEM{Region: f.Region, Boundary: f.Wall, Diffusivity: c.D}
		if f.Decay.Stated {
			mesh.Decay = func(_, _ float64) float64 { return c.Decay }
		}
		return mesh
	case !f.Velocity.Stated && !f.Decay.Stated:
		return operators.Laplacian{Axes: axes, Diffusivity: c.D}
	}
	flow := operators.AdvectionDiffusion{Axes: axes, Diffusivity: c.D, Decay: c.Decay}
	if f.Velocity.Stated {
		flow.Velocity = []float64{c.Velocity}
	}
	if f.Effluent {
		return operators.FluxConcentration{Operator: flow}
	}
	return flow
}
