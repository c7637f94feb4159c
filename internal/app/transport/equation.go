package transport

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// beyond returns a time well past the last reading.
func (f *family) beyond() float64 { return f.origin + 2*f.duration + 1 }

// boundaryData returns the level of an end through time.
func (f *family) boundaryData(side int) pestr.Source {
	end := f.Ends[side]
	s := pestr.Source{Name: "the " + sides[side] + " end", On: [2]pestr.Side{pestr.Lower(0), pestr.Upper(0)}[side],
		Unknown: end.Level.Fit}
	level, beyond := end.Level.Value, f.beyond()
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

// ambientName is that of the source by which a decay tends to a level.
const ambientName = "the ambient level"

// equation returns the one with some coefficients.
//
// The stated levels are in the units of the readings. With binding, those are of both pools together, or in an
// effluent of the free one. The library takes a start for both pools, and sources for the free one.
func (f *family) equation(c Coefficients) pestr.Operator {
	equation := pestr.Equation{Sources: slices.Clone(f.restarts)}
	if f.Dim == 1 {
		equation.Modes = f.resolution
	}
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
	if supply := toFree * c.Decay; f.Ambient.Fit || supply*f.Ambient.Value != 0 {
		supply *= cmp.Or(f.Ambient.Value, 1)
		equation.Sources = append(equation.Sources, pestr.Source{Name: ambientName, Unknown: f.Ambient.Fit,
			T: []float64{f.origin, f.beyond()}, V: []float64{supply, supply}})
	}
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
		case Inflow: // its data is the flux over D
			floats.Scale(math.Abs(c.Velocity)/c.D, data.V)
			*wall, equation.Sources = operators.NoFlux(), append(equation.Sources, data)
		}
	}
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

// operator returns that of the pool that moves.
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
