package sturm

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A Carrier is the space in which a medium's response to sources is computed.
type Carrier struct {
	Medium   *Medium // whose modes they are, which is still if there is a Coupling
	Spectrum *Spectrum
	Loads    [2][]float64
	Coupling kernel.Mat // may be empty
}

// Coupled returns the Carrier of about n polynomials in the medium without its drift, and the
// drift as a Coupling.
func (m *Medium) Coupled(ctx context.Context, n int) (c Carrier, err error) {
	c.Medium = m.Still()
	if c.Spectrum, c.Loads, err = c.Medium.LeanCarrier(ctx, n); err != nil {
		return c, err
	}
	c.Coupling, err = m.Coupling(c.Spectrum, c.Loads)
	return c, err
}

// With constant coefficients, such a carrier is a multiple of one for D = 1 and v = ±1. A calibration
// asks for the same few at hundreds of values of θ, so they are kept.

// A template is the carrier for those coefficients.
type template struct {
	Carrier
	diffusive [2][]float64 // the part of Loads that is not the drift's
}

type templateKey struct {
	ends     [2]End
	periodic bool
	n        int
	sign     float64
}

var templates struct {
	sync.Mutex
	known   map[templateKey]*template
	numbers int
}

// Uniform is Coupled for a problem whose coefficients are constant. Without drift it has no Coupling.
func Uniform(ctx context.Context, p Problem, n int) (Carrier, error) {
	d, v, decay, err := p.Coefficients(0.5)
	if err != nil {
		return Carrier{}, err
	}
	key := templateKey{ends: p.Ends, periodic: p.Periodic, n: n}
	if v != 0 {
		key.sign = math.Copysign(1, v)
	}
	t, err := templateOf(ctx, key)
	if err != nil {
		return Carrier{}, err
	}
	c, spectrum := Carrier{Medium: t.Medium}, *t.Spectrum
	spectrum.Values = floats.ScaleTo(make([]float64, len(spectrum.Values)), d, spectrum.Values)
	floats.AddConst(decay, spectrum.Values)
	c.Spectrum = &spectrum
	for side, load := range t.Loads {
		c.Loads[side] = floats.ScaleTo(make([]float64, len(load)), d, t.diffusive[side])
		kernel.Axpy(c.Loads[side], math.Abs(v), floats.SubTo(make([]float64, len(load)), load, t.diffusive[side]))
	}
	if v != 0 {
		c.Coupling = kernel.New(t.Coupling.Rows, t.Coupling.Cols)
		floats.ScaleTo(c.Coupling.Data, math.Abs(v), t.Coupling.Data)
	}
	return c, nil
}

func templateOf(ctx context.Context, key templateKey) (*template, error) {
	const mostNumbers = 1 << 21 // 16 MiB
	templates.Lock()
	t := templates.known[key]
	templates.Unlock()
	if t != nil {
		return t, ctx.Err()
	}
	t, err := key.solve(ctx)
	if err != nil {
		return nil, err
	}
	numbers := len(t.Spectrum.Coef.Data) + len(t.Coupling.Data)
	templates.Lock()
	defer templates.Unlock()
	if templates.numbers += numbers; templates.known == nil || templates.numbers > mostNumbers {
		templates.known, templates.numbers = map[templateKey]*template{}, numbers
	}
	if numbers <= mostNumbers {
		templates.known[key] = t
	}
	return t, nil
}

func (key templateKey) solve(ctx context.Context) (*template, error) {
	const inset = 1e-15
	m, err := NewMedium(Problem{Ends: key.ends, Periodic: key.periodic, Inset: inset,
		Coefficients: func(float64) (d, v, c float64, err error) { return 1, key.sign, 0, nil }})
	if err != nil {
		return nil, err
	}
	t := &template{Carrier: Carrier{Medium: m.Still()}}
	if key.sign == 0 {
		t.Spectrum, t.Loads, err = t.Medium.Carrier(ctx, key.n)
		t.diffusive = t.Loads
		return t, err
	}
	if t.Spectrum, t.Loads, err = t.Medium.LeanCarrier(ctx, key.n); err != nil {
		return nil, err
	}
	t.diffusive = [2][]float64{slices.Clone(t.Loads[0]), slices.Clone(t.Loads[1])}
	t.Coupling, err = m.Coupling(t.Spectrum, t.Loads)
	return t, err
}
