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

// Coefficients holds the numbers in u′ = D∇²u − v·∇u − c(u − ambient), in any binding, and in a known initial state.
type Coefficients struct {
	D, Velocity, Decay float64 // D, v and c
	On, Off            float64 // the rates k_on and k_off, as in operators.Binding
	Step               float64 // the position of the step in the initial state
	Below, Above       float64 // the initial levels on either side of the step
}

// list returns a pointer to each coefficient, with D first.
func (c *Coefficients) list() []*float64 {
	return []*float64{&c.D, &c.Velocity, &c.Decay, &c.On, &c.Off, &c.Step, &c.Below, &c.Above}
}

// A family is the equations that an experiment may obey, as a function of the vector θ of its unknown parameters. The
// parameters are transforms of the coefficients, chosen to be well scaled and little correlated.
type family struct {
	*Experiment
	length   float64         // L, the longest side of the domain
	duration float64         // the time from the origin to the last reading
	boundary [2]pestr.Source // the level of the lower and the upper end
	restarts []pestr.Source  // from restartSources

	// resolution is the pestr.Equation.Modes of a line: how many modes represent the response to the sources.
	resolution int

	stated     Coefficients      // the coefficients that the user gave; the others are 0
	parameters []pestr.Parameter // the name, start and range of each θⱼ

	// apply[j] puts θⱼ into the coefficients. The order matters, since a later function may use or rescale what an earlier
	// one has set.
	apply []func(c *Coefficients, theta float64)
}

// The names of the parameters that are looked up by name. The library's warnings show them to the user.
const (
	speedName     = "D"               // √(D² + v²L²) if v is fitted, and otherwise D; see addTransport
	driftName     = "the drift"       // asinh of the Péclet number
	retentionName = "k_on over k_off" // the ratio R of the bound pool to the free pool
	releaseName   = "k_off"           // the rate of release from the bound pool
)

// newFamily returns the family of the experiment, with a parameter for each unknown coefficient.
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

// add appends a parameter with its starting value, its range, and the function that puts it into the coefficients.
func (f *family) add(name string, start, least, most float64, apply func(*Coefficients, float64)) {
	f.parameters = append(f.parameters, pestr.Parameter{Name: name, Start: start, Min: least, Max: most})
	f.apply = append(f.apply, apply)
}

// index returns the index of the named parameter, or −1.
func (f *family) index(name string) int {
	return slices.IndexFunc(f.parameters, func(p pestr.Parameter) bool { return p.Name == name })
}

// addTransport adds the parameters for D and v, as far as those are unknown. If both are, the parameters are the speed
// s = √(D² + v²L²) and the drift φ = asinh(vL/D), so that
//
//	D = s/cosh φ,   v = D·sinh φ/L.
//
// The readings tell s and φ apart far better than D and v: s sets when a change arrives, and φ sets its shape.
func (f *family) addTransport() {
	const (
		slowest = 1e-6 // the least s·duration/L², which is how often the domain is crossed during the record
		fastest = 1e5  // the greatest s·duration/L²
	)
	peclet := f.mostPeclet()
	if usual := f.length * f.length / f.duration; f.D == 0 {
		least := max(slowest*usual, math.Abs(f.stated.Velocity)*f.length/peclet)
		if f.Velocity.Fit {
			least = math.Sqrt(slowest) * usual
		}
		f.add(speedName, max(usual, 2*least), least, max(fastest*usual, peclet*least), func(c *Coefficients, theta float64) {
			c.D = theta
		})
	}
	if !f.Velocity.Fit {
		return
	}
	const (
		leastFlow = 0.01 // the least |φ| when the direction of the flow is known
		usualFlow = 3    // the starting |φ| when a direction is known or likely: a Péclet number of 10
	)
	least, start, most := -math.Asinh(peclet), 0.0, math.Asinh(peclet)
	// The flow leads away from an inflow, and probably from a measured end toward an open one.
	switch {
	case f.Ends[1].Condition == Inflow || f.Ends[0].Condition == Open && f.Ends[1].Measured():
		start, most = -usualFlow, -leastFlow
	case f.Ends[0].Condition == Inflow || f.Effluent:
		start, least = usualFlow, leastFlow
	}
	// Between a measured and an open end, a moderate flow toward the measured end is allowed too.
	if f.Ends[1].Condition != Inflow && start < 0 {
		most = math.Asinh(realModesPeclet)
	} else if f.Ends[1].Condition == Open && f.Ends[0].Measured() && start == 0 {
		start, least = usualFlow, -math.Asinh(realModesPeclet)
	}
	f.add(driftName, start, least, most, func(c *Coefficients, theta float64) {
		if f.D == 0 {
			c.D /= math.Cosh(theta)
		}
		c.Velocity = c.D * math.Sinh(theta) / f.length
	})
}

// realModesPeclet is a Péclet number up to which the library can use real eigenmodes. Past it, each fit takes ten times
// as long.
const realModesPeclet = 44

// mostPeclet returns the largest Péclet number to try.
func (f *family) mostPeclet() float64 {
	switch {
	case f.Initial != nil:
		return 3000
	case f.Ends[0].Measured() && f.Ends[1].Measured(): // a faster flow would hide one end from the sensors
		return realModesPeclet
	case f.measured():
		return 1000
	}
	return 200 // past this, an unknown initial state would take hundreds of modes
}

// addDecay adds the parameter asinh(c·duration), where c·duration is the number of e-foldings during the record.
func (f *family) addDecay() {
	const (
		growth  = 3    // e-foldings of growth allowed, so that c = 0 is inside the range and has a standard error
		slight  = 1e-3 // the fewest e-foldings of decay, if the ambient level is fitted
		fastest = 1e4  // the most e-foldings of decay
	)
	start, least := 0.0, -math.Asinh(growth)
	if f.Ambient.Fit { // the ambient level has no effect without a decay
		start, least = 1, slight
	}
	f.add("the decay", start, least, math.Asinh(fastest), func(c *Coefficients, theta float64) {
		c.Decay = math.Sinh(theta) / f.duration
	})
}

// addBinding adds the rate of release k_off and the retention R = k_on/k_off. If D is fitted, and v is fitted or 0,
// their parameters then describe both pools together, which is what the readings determine. The free pool's D and v are
// 1 + R times those effective values.
func (f *family) addBinding() {
	const (
		slowest = 0.03 // the least k_off·duration
		fastest = 3000 // the greatest k_off·duration
	)
	f.add(releaseName, 10/f.duration, slowest/f.duration, fastest/f.duration, func(c *Coefficients, theta float64) {
		c.Off = theta
	})
	f.add(retentionName, 0.3, 0.003, 300, func(c *Coefficients, theta float64) {
		if c.On = theta * c.Off; f.D == 0 && (f.Velocity.Fit || f.Velocity.Value == 0) {
			c.D, c.Velocity = c.D*(1+theta), c.Velocity*(1+theta)
		}
	})
}

// addStart adds the unknown levels of the initial state, and the position of its step as a share of the domain. A level
// is guess + (θ − 1)·span, where the span is the range of the readings.
func (f *family) addStart() {
	const spans = 4 // how far a level may lie from its guess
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

// guessLevels returns the initial levels below and above the step. A level that is not stated is guessed as the median
// of the earliest readings, over the eighth of the sensors nearest to that end of the line.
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

// middleOfStep returns the position of the reading that is nearest to a level, as a share of the domain.
func (f *family) middleOfStep(level float64) float64 {
	distances := valuesOf(f.Readings)
	for i, u := range distances {
		distances[i] = math.Abs(u - level)
	}
	return (f.Readings[floats.MinIdx(distances)].X[0] - f.edge(0)) / (f.edge(1) - f.edge(0))
}

// at returns the coefficients at the parameters theta.
func (f *family) at(theta []float64) Coefficients {
	c := f.stated
	for j, apply := range f.apply {
		apply(&c, theta[j])
	}
	return c
}

// onlyScales reports whether the quicker pestr.Regressor.CalibrateScale applies: D is the only unknown, and multiplies
// the whole operator. There must be no open end, whose margin depends on D, and no boundary data, whose response would
// be unresolved at the extremes of the scale.
func (f *family) onlyScales() bool {
	return f.D == 0 && len(f.parameters) == 1 && f.stated.Velocity == 0 && f.stated.Decay == 0 && !f.driven() &&
		f.Ends[0].Condition != Open && f.Ends[1].Condition != Open
}

// stdErrs returns the standard errors of the coefficients by the delta method. A coefficient's variance is gᵀCg, where
// C is the correlation matrix of θ, and gⱼ is the coefficient's derivative by θⱼ times the standard error of θⱼ. The
// result is NaN for a coefficient that was not estimated, and for every coefficient if c is nil.
func (f *family) stdErrs(c *pestr.Calibration) (errs Coefficients) {
	const nudge = 1e-4 // the step of the finite differences, in standard errors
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
		// A fitted D (i = 0) keeps even a variance of 0, since a NaN would report it as stated.
		if variance := mat.Inner(slopes, c.Correlation, slopes); variance > 0 || i == 0 && f.D == 0 && estimate.D > 0 {
			*stdErr = math.Sqrt(variance)
		}
	}
	return errs
}
