// Package sources solves u′ + a(t)𝓛u = f with boundary data, for the part of the
// field that does not depend on the initial state. It serves package evolve.
//
// It works by the clock τ = ∫a dt, in which the operator is constant. The field
// starts as a known state or a lifting of the boundary data, and each of its modes then follows
// Duhamel's integral.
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
	// samplingSteps is the fewest steps over the record for a function of time.
	// Each samples it eight times.
	samplingSteps = 64

	// scanTimes is the number of times at which the record is scanned for pulses.
	scanTimes = 1 << 14

	// clockTolerance is tight because the exponents λτ magnify an error in τ.
	clockTolerance = 1e-11

	epsilon = 0x1p-52
)

// Clock maps time to τ, which is 0 at the origin.
type Clock struct {
	Origin, Last float64 // the span of the record

	// Horizon is τ at Last, and Stops are the times of breaks, by this clock.
	Horizon float64
	Stops   []float64

	rate     func(t float64) float64
	integral *expint.Trajectory
}

// NewClock returns the clock of a rate, which is 1 if nil.
func NewClock(ctx context.Context, origin, last float64, rate func(float64) float64, breaks []float64) (*Clock, error) {
	var stops []float64 // from the origin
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

// WithStops returns the clock with breaks at some more times of the record.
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

// integrate returns the solution of τ′ = a, against the time from the origin.
func (c *Clock) integrate(stops []float64) *expint.Trajectory {
	return &expint.Trajectory{
		System: expint.System{
			Rates:     []float64{0},
			Force:     c.sampleRate,
			Explicit:  true,
			Tolerance: clockTolerance,
			Grain:     c.timeGrain(),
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

// timeGrain returns the rounding error of a time.
func (c *Clock) timeGrain() float64 { return epsilon * max(math.Abs(c.Origin), math.Abs(c.Last)) }

// Grain returns the rounding error of a time, by this clock.
func (c *Clock) Grain() float64 {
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

// Time returns the time at τ, and the rate then, which must be positive.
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
		growth    = 1.05 // of the bracket: Rate need not be defined far past the record
		maxGrowth = 500  // steps, which reach 4e10 records
		rounding  = 1e-14
		tiny      = 1e-300
	)
	miss := func(s float64) float64 {
		v, e := c.integral.At(context.Background(), s)
		if e != nil {
			err = e
			return 0 // which ends any search
		}
		return v.Data[0] - tau
	}
	end := max(c.Last-c.Origin, c.timeGrain(), tiny)
	for step := 0; miss(end) < -rounding*tau; step++ {
		if step == maxGrowth {
			return 0, fault.New(fault.ErrSetting,
				"Rate stays at 0 after time %g, and must be positive with sources or a reaction", c.Last)
		}
		end *= growth
	}
	if err == nil && miss(end) > 0 {
		end = root.Find(miss, 0, end)
	}
	return end, err
}
