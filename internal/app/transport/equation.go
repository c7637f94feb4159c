package transport

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// horizon returns a time well past the last reading, at which a constant source can end.
func (f *family) horizon() float64 { return f.origin + 2*f.duration + 1 }

// boundaryData returns the level of an end as a piecewise linear function of time. If the level is fitted, the function
// has height 1, and the library estimates its factor.
func (f *family) boundaryData(side int) pestr.Source {
	end := f.Ends[side]
	s := pestr.Source{Name: "the " + sides[side] + " end", On: [2]pestr.Side{pestr.Lower(0), pestr.Upper(0)}[side],
		Unknown: end.Level.Fit}
	level, horizon := end.Level.Value, f.horizon()
	if end.Level.Fit {
		level = 1
	}
	switch pulse := append([]float64{f.origin}, end.Pulse...); {
	case end.Measured():
		for _, r := range f.series[side] {
			s.T, s.V = append(s.T, r.T), append(s.V, r.U)
		}
	case end.Pulse == nil:
		s.T, s.V = []float64{f.origin, horizon}, []float64{level, level}
	default:
		// A repeated time makes a jump. The pulse starts at the origin unless it has two times.
		on, off := pulse[len(pulse)-2], pulse[len(pulse)-1]
		s.T, s.V = []float64{on, off, off, max(off, horizon) + f.duration}, []float64{level, level, 0, 0}
		if on > f.origin {
			s.T, s.V = append([]float64{f.origin, on}, s.T...), append([]float64{0, 0}, s.V...)
		}
	}
	return s
}

// ambientName names the source c·ambient, which makes the field decay toward the ambient level.
const ambientName = "the ambient level"

// equation returns the experiment's equation at the coefficients c, with its initial state, sources and boundary
// conditions.
func (f *family) equation(c Coefficients) pestr.Operator {
	equation := pestr.Equation{Sources: slices.Clone(f.restarts)}
	if f.Dim == 1 {
		equation.Modes = f.resolution
	}
	// The stated levels are in the units of the readings. With binding, a reading is the sum of the free and the bound
	// pool, or in an effluent the free pool alone. The library takes the initial state as the sum, and sources as the free
	// pool. The factors toBoth and toFree convert a level to each, by sum = (1 + k_on/k_off)·free.
	toFree, toBoth := 1.0, 1.0
	if f.Binding && f.Effluent {
		toBoth = 1 + c.On/c.Off
	} else if f.Binding {
		toFree = 1 / (1 + c.On/c.Off)
	}
	if f.Initial != nil {
		equation.Initial = func(x []float64) float64 {
			if x[0] < c.Step {
				return toBoth * c.Below
			}
			return toBoth * c.Above
		}
	}
	// The term −c(u − ambient) is a decay and the constant source c·ambient. If the ambient level is fitted, the source is
	// c, and its unknown factor is that level.
	if supply := toFree * c.Decay; f.Ambient.Fit || supply*f.Ambient.Value != 0 {
		supply *= cmp.Or(f.Ambient.Value, 1)
		equation.Sources = append(equation.Sources, pestr.Source{Name: ambientName, Unknown: f.Ambient.Fit,
			T: []float64{f.origin, f.horizon()}, V: []float64{supply, supply}})
	}
	// Every boundary is a Wall, unless an end has a condition of its own.
	axes := slices.Clone(f.Axes)
	for a := range axes {
		axes[a].Lower, axes[a].Upper = f.Wall, f.Wall
	}
	for side, end := range f.Ends {
		wall, data := [2]*operators.Boundary{&axes[0].Lower, &axes[0].Upper}[side], f.boundary[side]
		data.V = floats.ScaleTo(make([]float64, len(data.V)), toFree, data.V)
		switch end.Condition {
		case Neumann, Open:
			*wall = operators.Neumann()
		case Value:
			*wall, equation.Sources = operators.Dirichlet(), append(equation.Sources, data)
		case Inflow: // the flux that enters is |v|·level, and the library takes it divided by D
			floats.Scale(math.Abs(c.Velocity)/c.D, data.V)
			*wall, equation.Sources = operators.NoFlux(), append(equation.Sources, data)
		}
	}
	// An open end is an insulated wall that lies too far off to affect the readings.
	if f.Ends[0].Condition == Open {
		axes[0].Min -= f.margin(c)
	}
	if f.Ends[1].Condition == Open {
		axes[0].Max += f.margin(c)
	}
	if f.isCentre(0) {
		axes[0].Lower = operators.Neumann()
	}
	if equation.Operator = f.operator(axes, c); f.Binding {
		equation.Operator = operators.Binding{Operator: equation.Operator, On: c.On, Off: c.Off}
	}
	if f.Effluent {
		equation.Operator = operators.FluxConcentration{Operator: equation.Operator}
	}
	return equation
}

// margin returns the distance m beyond an open end at which a wall no longer affects the readings. The wall's effect
// falls as erfc(m/√(Dt)) by diffusion, as exp(−m|v|/D) against a flow, and as exp(−2m√(c/D)) with decay. Each of these
// gives a distance at which the effect is under 10⁻³, and their inverses are added in quadrature, so that the shortest
// prevails.
func (f *family) margin(c Coefficients) float64 {
	const (
		spreads = 2.5  // m/√(Dt) at which the erfc is 4·10⁻⁴
		lengths = 9    // the exponent at which either exponential is 10⁻⁴
		least   = 0.05 // the smallest margin, as a share of L
	)
	inverse := floats.Norm([]float64{1 / (spreads * math.Sqrt(c.D*f.duration)), c.Velocity / (lengths * c.D),
		2 * math.Sqrt(max(c.Decay, 0)/c.D) / lengths}, 2)
	if f.Initial == nil {
		const most = 4 // the largest margin, in units of L, since the fitted modes must cover the margin too
		inverse = math.Hypot(inverse, 1/(most*f.length))
	}
	return least*f.length + 1/inverse
}

// operator returns the spatial operator of the free pool, as the simplest type that the statement allows.
func (f *family) operator(axes []operators.Axis, c Coefficients) pestr.Operator {
	switch {
	case f.Region != nil:
		mesh := operators.FEM{Region: f.Region, Boundary: f.Wall, Diffusivity: c.D}
		if f.Decay.Stated {
			mesh.Decay = func(_, _ float64) float64 { return c.Decay }
		}
		return mesh
	case f.Geometry != Slab:
		return operators.SturmLiouville{Axis: axes[0], Radial: int(f.Geometry),
			Diffusivity: func(float64) float64 { return c.D }, Decay: func(float64) float64 { return c.Decay }}
	case !f.Velocity.Stated && !f.Decay.Stated:
		return operators.Laplacian{Axes: axes, Diffusivity: c.D}
	}
	flow := operators.AdvectionDiffusion{Axes: axes, Diffusivity: c.D, Decay: c.Decay}
	if f.Velocity.Stated {
		flow.Velocity = []float64{c.Velocity}
	}
	return flow
}
