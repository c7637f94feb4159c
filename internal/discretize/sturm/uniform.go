package sturm

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// A Carrier is the system a′ + Λa = aΩ + g in which the response of a medium to sources is computed.
type Carrier struct {
	Medium   *Medium      // the medium that the modes belong to; it has no drift if there is a Coupling
	Spectrum *Spectrum    // the modes, and their rates Λ
	Loads    [2][]float64 // the g of unit data at each end
	Coupling kernel.Mat   // Ω, which is empty if the modes themselves account for any drift
}

// Coupled returns a Carrier of about n polynomials whose modes ignore the drift, and whose Coupling holds it.
func (m *Medium) Coupled(ctx context.Context, n int) (c Carrier, err error) {
	c.Medium = m.withoutDrift()
	if c.Spectrum, c.Loads, err = c.Medium.compactCarrier(ctx, n); err != nil {
		return c, err
	}
	c.Coupling, err = m.driftCoupling(c.Spectrum, c.Loads)
	return c, err
}

// A template is the carrier for D = 1, c = 0 and v = 0 or ±1, of which every carrier with constant coefficients is a
// rescaling. Templates are cached, since a calibration asks for the same few at hundreds of values of its parameters.
type template struct {
	Carrier
	diffusive [2][]float64 // the part of Loads that scales with D; the rest scales with |v|
}

// A templateKey is all that a template depends on.
type templateKey struct {
	ends     [2]End
	periodic bool
	n        int     // about the number of polynomials
	sign     float64 // the drift: −1, 0 or 1
}

// templates is the cache, which the whole process shares.
var templates struct {
	sync.Mutex
	known   map[templateKey]*template
	numbers int // the float64s in the matrices of the known templates
}

// Uniform returns the carrier of [Medium.Coupled] for a slab of unit capacity with constant coefficients, by rescaling
// a template. Without drift, the carrier has no Coupling.
func Uniform(ctx context.Context, p Operator, n int) (Carrier, error) {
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

	// From the template's Λ₁, Ω₁ and loads: Λ = DΛ₁ + c, Ω = |v|Ω₁, and g = D·diffusive + |v|·(g₁ − diffusive).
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

// templateOf returns the template of a key, which it solves for unless it is cached. A full cache is emptied.
func templateOf(ctx context.Context, key templateKey) (*template, error) {
	const mostNumbers = 1 << 21 // float64s in the cache: 16 MiB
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

// solve computes the template of the key.
func (key templateKey) solve(ctx context.Context) (*template, error) {
	const inset = 1e-15 // the rounding error of a coordinate in [0, 1]
	m, err := NewMedium(Operator{Ends: key.ends, Periodic: key.periodic, Inset: inset,
		Coefficients: func(float64) (d, v, c float64, err error) { return 1, key.sign, 0, nil }})
	if err != nil {
		return nil, err
	}
	t := &template{Carrier: Carrier{Medium: m.withoutDrift()}}
	if key.sign == 0 {
		t.Spectrum, t.Loads, err = t.Medium.Carrier(ctx, key.n)
		t.diffusive = t.Loads
		return t, err
	}
	if t.Spectrum, t.Loads, err = t.Medium.compactCarrier(ctx, key.n); err != nil {
		return nil, err
	}
	t.diffusive = [2][]float64{slices.Clone(t.Loads[0]), slices.Clone(t.Loads[1])}
	t.Coupling, err = m.driftCoupling(t.Spectrum, t.Loads)
	return t, err
}
