package transport

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/num/robust"
)

// Coefficients are those of u′ = D∇²u − v·∇u − c(u − ambient), of any binding, and of a step in the initial state.
type Coefficients struct {
	D, Velocity, Decay float64
	On, Off            float64 // as in operators.Binding
	Step               float64 // its place
	Below, Above       float64 // its levels
}

func (c *Coefficients) list() []*float64 {
	return []*float64{&c.D, &c.Velocity, &c.Decay, &c.On, &c.Off, &c.Step, &c.Below, &c.Above}
}

// A family is the equations of an experiment, by what is unknown.
type family struct {
	*Experiment
	length, duration float64
	boundary         [2]pestr.Source // the level of the lower and the upper end
	restarts         []pestr.Source

	// resolution is the pestr.Equation.Modes of a line.
	resolution int

	stated     Coefficients
	parameters []pestr.Parameter
	apply      []func(c *Coefficients, theta float64)
}

// The names of the parameters that a search treats specially.
const (
	speed     = "D"
	drift     = "the drift"
	retention = "k_on over k_off"
	release   = "k_off"
)

func (e *Experiment) newFamily(resolution int) *family {
	f := &family{Experiment: e, resolution: resolution}
	f.stated = Coefficients{D: e.D, Velocity: e.Velocity.Value, Decay: e.Decay.Value}
	for _, axis := range e.Axes {
		f.length = max(f.length, axis.Max-axis.Min)
	}
	_, last := record.Extent(e.Readings, record.Time)
	f.duration = last - e.origin
	f.boundary, f.restarts = [2]pestr.Source{f.boundaryData(0), f.boundaryData(1)}, e.restartSources()
	f.addTransport()
	if e.Decay.Fit {
		f.addDecay()
	}
	if e.Binding {
		f.addBinding()
	}
	if e.Initial != nil {
		f.addStart()
	}
	return f
}

func (f *family) add(name string, start, least, most float64, apply func(*Coefficients, float64)) {
	f.parameters = append(f.parameters, pestr.Parameter{Name: name, Start: start, Min: least, Max: most})
	f.apply = append(f.apply, apply)
}

// index returns the place of a parameter, or −1.
func (f *family) index(name string) int {
	return slices.IndexFunc(f.parameters, func(p pestr.Parameter) bool { return p.Name == name })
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
		f.add(speed, max(usual, 2*least), least, max(fastest*usual, peclet*least), func(c *Coefficients, theta float64) {
			c.D = theta
		})
	}
	if !f.Velocity.Fit {
		return
	}
	const leastFlow, usualFlow = 0.01, 3
	least, start, most := -math.Asinh(peclet), 0.0, math.Asinh(peclet)
	switch {
	case f.Ends[1].Condition == Inflow || f.Ends[0].Condition == Open && f.Ends[1].Measured():
		start, most = -usualFlow, -leastFlow
	case f.Ends[0].Condition == Inflow || f.Effluent:
		start, least = usualFlow, leastFlow
	}
	if f.Ends[1].Condition != Inflow && start < 0 { // the flow may yet be toward the measured end
		most = math.Asinh(realModes)
	} else if f.Ends[1].Condition == Open && f.Ends[0].Measured() && start == 0 {
		start, least = usualFlow, -math.Asinh(realModes)
	}
	f.add(drift, start, least, most, func(c *Coefficients, theta float64) {
		if f.D == 0 {
			c.D /= math.Cosh(theta)
		}
		c.Velocity = c.D * math.Sinh(theta) / f.length
	})
}

// realModes is a Péclet number within the reach of real modes. Past it, each fit takes ten times as long.
const realModes = 44

// mostPeclet returns the largest Péclet number to try.
func (f *family) mostPeclet() float64 {
	switch {
	case f.Initial != nil:
		return 3000
	case f.Ends[0].Measured() && f.Ends[1].Measured(): // or the sensors would not feel one of them
		return realModes
	case f.measured():
		return 1000
	}
	return 200 // past which a fitted state would take hundreds of modes
}

// addDecay adds the asinh of the number of e-foldings in the record.
func (f *family) addDecay() {
	const growth, slight, fastest = 3, 1e-3, 1e4 // some growth gives a decay of 0 an honest error
	start, least := 0.0, -math.Asinh(growth)
	if f.Ambient.Fit { // which has no effect without a decay
		start, least = 1, slight
	}
	f.add("the decay", start, least, math.Asinh(fastest), func(c *Coefficients, theta float64) {
		c.Decay = math.Sinh(theta) / f.duration
	})
}

// addBinding adds the bound pool over the free one, and the rate of release. The speed becomes that of both pools
// together, which is what the readings fix.
func (f *family) addBinding() {
	const slowest, fastest = 0.03, 3000 // releases in the record
	f.add(release, 10/f.duration, slowest/f.duration, fastest/f.duration, func(c *Coefficients, theta float64) {
		c.Off = theta
	})
	f.add(retention, 0.3, 0.003, 300, func(c *Coefficients, theta float64) {
		if c.On = theta * c.Off; f.D == 0 && (f.Velocity.Fit || f.Velocity.Value == 0) {
			c.D, c.Velocity = c.D*(1+theta), c.Velocity*(1+theta)
		}
	})
}

// addStart adds what is unknown of the initial state. A level is in spans of the readings, from a first guess.
func (f *family) addStart() {
	const spans = 4
	start := f.Initial
	f.stated.Step, f.stated.Below, f.stated.Above = start.Place.Value, start.Below.Value, start.Above.Value
	below, above := f.guessLevels()
	lowest, highest := record.Extent(f.Readings, record.Value)
	level := func(name string, guess float64, set func(c *Coefficients, level float64)) {
		f.add(name, 1, 1-spans, 1+spans, func(c *Coefficients, theta float64) { set(c, guess+(theta-1)*(highest-lowest)) })
	}
	if !start.stepped() && start.Below.Fit {
		level("the initial level", below, func(c *Coefficients, level float64) { c.Below, c.Above = level, level })
		return
	}
	if start.Below.Fit {
		level("the level below the step", below, func(c *Coefficients, level float64) { c.Below = level })
	}
	if start.Above.Fit {
		level("the level above the step", above, func(c *Coefficients, level float64) { c.Above = level })
	}
	if start.Place.Fit {
		f.add("the place of the step", f.middleOfStep((below+above)/2), 0, 1, func(c *Coefficients, theta float64) {
			c.Step = f.edge(0) + theta*(f.edge(1)-f.edge(0))
		})
	}
}

// guessLevels returns the stated levels of the start, or else the earliest readings toward each end of the line.
func (f *family) guessLevels() (below, above float64) {
	first, _ := record.Extent(f.Readings, record.Time)
	var earliest []float64
	for _, h := range histories(where(f.Readings, func(r record.Reading) bool { return r.T == first })) {
		earliest = append(earliest, h[0].U)
	}
	few := len(earliest)/8 + 1
	below, above = robust.Quantile(earliest[:few], 0.5), robust.Quantile(earliest[len(earliest)-few:], 0.5)
	if !f.Initial.Below.Fit {
		below = f.Initial.Below.Value
	}
	if !f.Initial.Above.Fit {
		above = f.Initial.Above.Value
	}
	return below, above
}

// middleOfStep returns where the readings are nearest to a level, as a share of the domain.
func (f *family) middleOfStep(level float64) float64 {
	misses := valuesOf(f.Readings)
	for i, u := range misses {
		misses[i] = math.Abs(u - level)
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

// onlyScales reports whether D is all that is unknown, multiplies the whole operator, and needs no response
// to an end, which the extremes of a scale would not resolve.
func (f *family) onlyScales() bool {
	return f.D == 0 && len(f.parameters) == 1 && f.stated.Velocity == 0 && f.stated.Decay == 0 && !f.driven() &&
		f.Ends[0].Condition != Open && f.Ends[1].Condition != Open
}

// stdErrs carries the errors of the parameters over to the coefficients, to first order. They are NaN for
// those that were not estimated.
func (f *family) stdErrs(c *pestr.Calibration) (errs Coefficients) {
	const nudge = 1e-4 // standard errors
	for i, stdErr := range errs.list() {
		if *stdErr = math.NaN(); c == nil {
			continue
		}
		slopes, estimate := mat.NewVecDense(len(c.Theta), nil), f.at(c.Theta)
		for j := range c.Theta {
			theta := slices.Clone(c.Theta)
			if theta[j] += nudge * c.StdErr[j]; c.Status[j] == pestr.Estimated {
				nudged := f.at(theta)
				slopes.SetVec(j, (*nudged.list()[i]-*estimate.list()[i])/nudge)
			}
		}
		if variance := mat.Inner(slopes, c.Correlation, slopes); variance > 0 || i == 0 && f.D == 0 && estimate.D > 0 {
			*stdErr = math.Sqrt(variance)
		}
	}
	return errs
}
