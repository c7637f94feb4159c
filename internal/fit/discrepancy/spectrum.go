package discrepancy

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/minimize"
)

// The hyperparameters, which follow θ in the vector that is searched. Over a typical step of
// the record, the forcing leaves in a mode whose rate lies x above the lowest the variance
//
//	v(x) ∝ (knee + x/pivot)^(−slope),
//
// where the pivot is the x of a low mode. A law for the forcing itself would tie the size of each
// mode to its rate, and θ would bend to mend that law. As it is, θ says only how the field moves.
const (
	level   = iota // the v of the pivot, over the error with which a typical step reads it
	slope          // how smooth the forcing is
	knee           // below which the spectrum is flat
	lowest         // a factor for the lowest mode, since a mean often has a life of its own
	breadth        // a factor on the variances of the initial and the static amplitudes
	scatter        // the variance of the offsets, over that of the noise
	hyperparameters
)

// pivotMode is low enough to be seen in any record that shows a forcing.
const pivotMode = 6

// A hyperprior is a weak belief about the logarithm of a hyperparameter. It matters only if the
// data says little, and its range only keeps the arithmetic in bounds.
type hyperprior struct {
	centre, spread float64
	minimize.Range
}

var hyperpriors = [hyperparameters]hyperprior{
	level:   {1, math.Inf(1), minimize.Range{Min: 1e-12, Max: 1e12}},
	slope:   {2, 0.7, minimize.Range{Min: 0.02, Max: 50}},
	knee:    {0.3, 2, minimize.Range{Min: 1e-5, Max: 1e4}},
	lowest:  {1, 1.5, minimize.Range{Min: 1e-8, Max: 1e8}},
	breadth: {1, 2, minimize.Range{Min: 1e-8, Max: 1e8}},
	scatter: {1, 5, minimize.Range{Min: 1e-6, Max: 1e12}},
}

// penalty returns −2 log of the density of the hyperpriors, each a Student law that data can overrule.
func penalty(h []float64) (sum float64) {
	const dof = 4
	for i, prior := range hyperpriors {
		z := math.Log(h[i]/prior.centre) / prior.spread
		sum += (dof + 1) * math.Log1p(z*z/dof)
	}
	return sum
}

// forcing returns the variance that each mode receives in unit time.
func (b *binding) forcing(h []float64) []float64 {
	q, lambda := make([]float64, b.span.Len()), b.span.Eigenvalues()
	if h[level] <= hyperpriors[level].Min {
		return q
	}
	flat := 1 // modes in the lowest cluster
	for flat < len(q) && b.span.Tied(flat) {
		flat++
	}
	pivot := min(max(pivotMode, flat), len(q)-1)
	size := h[level] / b.information
	for k := range q {
		switch {
		case k < flat:
			q[k] = size * h[lowest] * math.Pow(1+1/h[knee], h[slope]) / kalman.Gained(b.dynamics.Rates[0], b.step)
		case b.span.Tied(k): // exactly equal, so that no turn of a cluster is favoured
			q[k] = q[k-1]
		default:
			x := (lambda[k] - lambda[0]) / (lambda[pivot] - lambda[0])
			q[k] = size * math.Pow((h[knee]+x)/(h[knee]+1), -h[slope]) / kalman.Gained(b.dynamics.Rates[k], b.step)
		}
	}
	return q
}

// A prior holds the precision of each mode's initial and static amplitude, as Shrink learned
// them. The zero value is all but flat.
type prior struct{ initial, static []float64 }

func priorOf(c *choose.Choice) (p prior) {
	if c.Precisions == nil {
		return p
	}
	columns := c.Span.Columns
	p.initial, p.static = columns.Evolving(c.Precisions), make([]float64, columns.Len())
	for j, static := range columns.Static {
		if static {
			p.static[columns.Mode[j]] = c.Precisions[j]
		}
	}
	return p
}

// precisions returns that of each coefficient. A mode past those of the prior has the last one's.
func (b *binding) precisions(p prior, h []float64) []float64 {
	const vague = 1e-4 // of the information in a typical step
	system := b.system(h)
	precisions := make([]float64, system.Size())
	for j, mode := range b.columns.Mode {
		learned := p.initial
		if b.columns.Static[j] {
			learned = p.static
		}
		switch {
		case learned != nil:
			precisions[j] = learned[min(mode, len(learned)-1)] / h[breadth]
		case mode > 0:
			precisions[j] = vague * b.information / h[breadth]
		}
	}
	floats.AddConst(1/h[scatter]*b.weight, precisions[system.Size()-system.Sites:])
	return precisions
}
