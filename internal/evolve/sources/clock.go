package sources

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/root"
)

const (
	// samplingSteps is the fewest time steps over the record when the force has a function of time. Each step samples
	// the function at eight nodes.
	samplingSteps = 64

	// scanTimes is the number of equal intervals into which the scan for pulses divides the record.
	scanTimes = 1 << 14

	// clockTolerance is the relative error allowed in a step of τ. It is tight because the exponents λτ magnify an error
	// in τ.
	clockTolerance = 1e-11

	epsilon = 0x1p-52 // the relative spacing of float64 numbers
)

// Clock maps the time t to τ = ∫a dt, the integral of a rate a(t) from the origin.
type Clock struct {
	Origin, Last float64 // the first and last time of the record

	Horizon float64   // τ at Last
	Stops   []float64 // ascending values of τ at which a function may jump, so that a time step must end there

	rate     func(t float64) float64 // a(t); nil means 1
	integral *expint.Trajectory      // τ against t − Origin; nil if rate is nil
}

// NewClock returns the clock of a rate, which is 1 if nil. The breaks are times at which a function may jump.
func NewClock(ctx context.Context, origin, last float64, rate func(float64) float64, breaks []float64) (*Clock, error) {
	var stops []float64 // the breaks, as times since the origin
	for _, t := range slices.Sorted(slices.Values(breaks)) {
		if !fault.Finite(t) {
			return nil, fault.New(fault.ErrNotFinite, "a time in Breaks is %g", t)
		}
		if t > origin {
			stops = append(stops, t-origin)
		}
	}
	c := &Clock{Origin: origin, Last: last, rate: rate}
	if rate != nil {
		c.integral = c.integrate(stops)
	}
	for _, s := range stops {
		// A bad rate past the record is no error until that time is asked for.
		if tau, err := c.Elapsed(ctx, origin+s); err == nil {
			c.Stops = append(c.Stops, tau)
		}
	}
	var err error
	c.Horizon, err = c.Elapsed(ctx, last)
	return c, err
}

// WithStops returns a copy of the clock whose Stops also include τ at each of the given times.
func (c *Clock) WithStops(ctx context.Context, times []float64) (*Clock, error) {
	with := *c
	with.Stops = slices.Clone(c.Stops)
	for _, t := range times {
		tau, err := c.Elapsed(ctx, t)
		if err != nil {
			return nil, err
		}
		with.Stops = append(with.Stops, tau)
	}
	slices.Sort(with.Stops)
	with.Stops = slices.Compact(with.Stops)
	return &with, nil
}

// integrate returns the solution of dτ/dt = a(t), as a function of the time since the origin.
func (c *Clock) integrate(stops []float64) *expint.Trajectory {
	return &expint.Trajectory{
		System: expint.System{
			Rates:        []float64{0},
			Force:        c.sampleRate,
			Explicit:     true,
			Tolerance:    clockTolerance,
			TimeRounding: c.timeGrain(),
		},
		Start:   kernel.New(1, 1),
		Horizon: c.Last - c.Origin,
		Steps:   samplingSteps,
		Stops:   stops,
		Stuck: func(t float64) error {
			return fault.New(fault.ErrNotFinite, "the integral of Rate overflows at time %g", c.Origin+t)
		},
	}
}

// sampleRate is the Force of dτ/dt = a(t). It sets g to the rate at each time t since the origin.
func (c *Clock) sampleRate(g, _ kernel.Mat, t []float64) error {
	for i, s := range t {
		rate := c.rate(c.Origin + s)
		if rate < 0 || !fault.Finite(rate) {
			return fault.New(fault.ErrSetting, "Rate is %g at time %g; "+
				"it must be finite, and not negative, or the clock would run backward", rate, c.Origin+s)
		}
		g.Data[i] = rate
	}
	return nil
}

// timeGrain returns the rounding error of a time t within the record.
func (c *Clock) timeGrain() float64 { return epsilon * max(math.Abs(c.Origin), math.Abs(c.Last)) }

// TimeRounding returns the rounding error of τ: the rounding error of t, times the mean rate.
func (c *Clock) TimeRounding() float64 {
	if c.rate == nil || c.Horizon == 0 {
		return c.timeGrain()
	}
	return c.timeGrain() * c.Horizon / (c.Last - c.Origin)
}

// Elapsed returns τ at time t.
func (c *Clock) Elapsed(ctx context.Context, t float64) (float64, error) {
	if c.rate == nil {
		return t - c.Origin, nil
	}
	tau, err := c.integral.At(ctx, t-c.Origin)
	if err != nil {
		return 0, err
	}
	return max(tau.Data[0], 0), nil
}

// Time inverts Elapsed. It returns the time at which the clock shows τ, and the rate then, which must be positive.
func (c *Clock) Time(tau float64) (t, rate float64, err error) {
	if c.rate == nil {
		return c.Origin + tau, 1, nil
	}
	elapsed, err := c.invert(tau)
	if err != nil {
		return 0, 0, err
	}
	t = c.Origin + elapsed
	rate = c.rate(t)
	if !(rate > 0) {
		return t, rate, fault.New(fault.ErrSetting,
			"Rate is %g at time %g, and with sources or a reaction it can pause only within the record", rate, t)
	}
	return t, rate, nil
}

// invert returns the time from the origin at which the clock shows τ.
func (c *Clock) invert(tau float64) (elapsed float64, err error) {
	const (
		growth    = 1.05   // the factor by which the bracket grows; small, since Rate need not be defined far past the record
		maxGrowth = 500    // the most times that the bracket grows, which takes it to 4e10 records
		rounding  = 1e-14  // the relative error of τ that counts as none
		tiny      = 1e-300 // keeps the bracket of an empty record from being zero
	)
	residual := func(s float64) float64 {
		v, e := c.integral.At(context.Background(), s)
		if e != nil {
			err = e
			return 0 // a residual of zero ends the bracketing and the root finder
		}
		return v.Data[0] - tau
	}

	// Bracket the root of τ(s) − tau in [0, end], and then find it.
	end := max(c.Last-c.Origin, c.timeGrain(), tiny)
	for step := 0; residual(end) < -rounding*tau; step++ {
		if step == maxGrowth {
			return 0, fault.New(fault.ErrSetting,
				"Rate stays at 0 after time %g, and must be positive with sources or a reaction", c.Last)
		}
		end *= growth
	}
	if err == nil && residual(end) > 0 {
		end = root.Find(residual, 0, end)
	}
	return end, err
}
