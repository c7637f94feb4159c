package marginal

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A Point is the likelihood at some θ and sizes. It implements minimize.Point.
type Point struct {
	l *Likelihood
	approach
	x      []float64
	anchor anchor
	conclusion

	// fit has the prior. The rest of it is set only if the point is possible.
	fit       choose.Marginal
	evolution *evolve.Evolution
	deviance  float64
	err       error // why it is not
}

// Of returns a point of this package that a search has handed back.
func Of(p minimize.Point) *Point {
	if m, ok := p.(*minimize.Minimum); ok {
		p = m.Point
	}
	return p.(*Point)
}

// X implements minimize.Point.
func (p *Point) X() []float64 { return p.x }

// Deviance implements minimize.Point.
func (p *Point) Deviance() float64 { return p.deviance }

// Theta returns θ.
func (p *Point) Theta() []float64 { return slices.Clip(p.x[:len(p.l.Ranges)]) }

// Err returns why the point is impossible, or nil.
func (p *Point) Err() error { return p.err }

// Modes returns how many the prior has.
func (p *Point) Modes() int { return p.fit.Prior.Modes }

// Noise returns the variance of all that is new in a reading of weight 1.
func (p *Point) Noise() float64 { return p.fit.Sum / p.l.dof }

func (p *Point) sizes() Sizes { return Sizes(p.x[len(p.l.Ranges):]) }

func (p *Point) errors() *design.SiteErrors {
	if p.fixed != nil {
		return p.fixed.errors
	}
	return p.l.errors(p.sizes())
}

// under returns the problem of a binding with the random parts of the point.
func (p *Point) under(b *binding) (*fit.Readings, error) {
	return b.readings.WithSiteErrors(p.errors()).WithHistoryPriors(p.sizes().historyPriors())
}

// with returns x with one size changed.
func (p *Point) with(size int, value float64) []float64 {
	x := slices.Clone(p.x)
	x[len(p.l.Ranges)+size] = value
	return x
}

// Move implements minimize.Point.
func (p *Point) Move(x []float64) (minimize.Point, error) {
	if p.stale(x) {
		return p.anchored(x)
	}
	return p.at(x, p.holdsPrior)
}

// Probe implements minimize.Point.
func (p *Point) Probe(x []float64) (minimize.Point, error) { return p.at(x, true) }

// at returns the point at x, with the prior held or at its best. An error of the fit only makes that impossible.
func (p Point) at(x []float64, holdsPrior bool) (*Point, error) {
	p.x = x
	if p.err = p.evaluate(holdsPrior); p.err == nil && !fault.Finite(p.deviance) {
		p.err = fault.New(fault.ErrNotFinite, "the likelihood overflows; rescale the readings")
	}
	if p.err != nil {
		p.deviance = math.Inf(1)
	}
	return &p, p.l.ctx.Err()
}

// evaluate sets the fit and the deviance.
func (p *Point) evaluate(holdsPrior bool) error {
	l := p.l
	b, err := l.bind(p.Theta(), p.approach, p.Modes())
	if err != nil {
		return err
	}
	p.evolution, p.approach = b.readings.Evolution, b.approach
	if l.leastSquares {
		p.fit.Sketch, err = choose.SketchOf(l.ctx, b.readings, p.Modes())
		p.fit.Sum, p.fit.Effective = p.fit.RSS, float64(p.Modes())
		p.deviance = l.dof * math.Log(p.fit.Sum)
		return err
	}
	readings, err := p.under(b)
	if err != nil {
		return err
	}
	fit, err := choose.Integrate(l.ctx, readings, p.fit.Prior, holdsPrior)
	if err != nil {
		return err
	}
	if holdsPrior {
		fit.Effective = p.fit.Effective
	}
	p.fit = *fit
	p.deviance = l.dof*math.Log(fit.Sum) + fit.Volume
	data := readings.Data()
	if data.Errors == nil && data.Priors == nil {
		p.deviance -= fit.FlatVolume
		return nil
	}
	flatVolume, err := b.flatVolume()
	_, priors := data.PriorRows()
	p.deviance -= flatVolume + priors
	for _, prior := range p.sizes().historyPriors() {
		p.deviance += prior.Penalty()
	}
	if data.Errors != nil {
		p.deviance += data.Errors.LogDet() + l.penalty(p.sizes())
	}
	_, precisions := data.SensorPriors()
	for _, precision := range precisions {
		p.deviance -= math.Log(precision)
	}
	return err
}

// Residuals implements minimize.Point. The last one stands for the rest of the sum: the penalty of the prior, whose own
// terms have no lasting order or sign. There are none if they would cost more than the deviance does, or take much memory.
func (p *Point) Residuals() ([]float64, error) {
	const mostNumbers = 1 << 24 // in a Jacobian: 128 MiB
	l := p.l
	if rows, cols := l.Data.Shape(); rows*cols*len(p.x) > mostNumbers {
		return nil, nil
	}
	b, err := l.bind(p.Theta(), p.approach, p.Modes())
	if err != nil || p.errors() == nil && b.readings.Projected() {
		return nil, err
	}
	residuals, err := p.Innovations(p)
	rest := p.fit.Sum
	for _, r := range residuals {
		rest -= r * r
	}
	return append(residuals, math.Sqrt(max(rest, 0))), err
}

// Innovations returns the residual of each element of U, whitened by the weights of a point. It is zero where a reading
// is missing.
func (p *Point) Innovations(weights *Point) ([]float64, error) {
	if p.err != nil {
		return nil, p.err
	}
	b, err := p.l.bind(p.Theta(), p.approach, p.Modes())
	if err != nil {
		return nil, err
	}
	return b.readings.WithSiteErrors(weights.errors()).Residuals(p.l.ctx, p.fit.Sketch)
}
