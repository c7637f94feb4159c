package evolve

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
)

// A basis has a quadrature that suits its own modes. A narrow heater can fall
// between the nodes of that, at one resolution after another. So each function of
// the equation is first scanned at far more nodes, and projected with as many as it needs.

// samplings has, for one, two, and more dimensions, the nodes along each axis to
// choose from. The last is the scan, and takes some milliseconds.
var samplings = [][]int{{0, 256, 2048, 16384}, {0, 128, 512}, {0, 32, 64}}

// A scan is how finely the functions of an equation must be sampled. It does not
// depend on the scale of the operator, so all scales share one.
type scan struct {
	once     sync.Once
	sampling int
	miss     float64 // the relative error that is left
	err      error
	carriers []modal.Carrier // that it used

	spaces sync.Map // of the operator's reductions by their resolution, which no scale changes either
}

// scanned returns the scan of the equation, in a domain of so many dimensions.
func (e *Evolution) scanned(ctx context.Context, dim int) *scan {
	e.scan.once.Do(func() { e.scan.sampling, e.scan.miss, e.scan.err = e.chooseSampling(ctx, dim) })
	return e.scan
}

// chooseSampling returns the coarsest sampling that sees what the finest does.
func (e *Evolution) chooseSampling(ctx context.Context, dim int) (sampling int, miss float64, err error) {
	// The basis's own nodes need only see a function, since they multiply as the
	// resolution rises. The others stay as they are.
	const seen, settled = 1e-3, 1e-5

	terms := e.shapedTerms(dim)
	if reduced, err := e.reduces(ctx, dim); reduced || terms == nil || err != nil { // a reduction samples by itself
		return 0, 0, err
	}
	choices := samplings[min(dim, len(samplings))-1]
	finest := choices[len(choices)-1]
	carriers, err := e.scanCarriers(ctx)
	if err != nil {
		return 0, 0, err
	}
	e.scan.carriers = carriers
	if len(carriers) == 1 && e.level(carriers[0].Basis, terms, finest) {
		return 0, 0, nil
	}
	truth, err := e.moments(ctx, carriers, terms, finest)
	if err != nil {
		return 0, 0, err
	}
	for i, term := range terms {
		// A shape that is zero at every node is more likely missed than meant.
		if term.Shape != nil && !term.Initial && floats.Norm(truth[i], 1) == 0 {
			return finest, 1, nil
		}
	}
	for _, sampling := range choices[:len(choices)-1] {
		moments, err := e.moments(ctx, carriers, terms, sampling)
		if err != nil {
			return 0, 0, err
		}
		miss = 0
		for i, want := range truth {
			miss = max(miss, relativeChange(moments[i], want))
		}
		if miss <= settled || sampling == 0 && miss <= seen {
			return sampling, 0, nil
		}
	}
	// The error of a jump falls in proportion to the spacing of the nodes.
	return finest, miss * float64(choices[len(choices)-2]) / float64(finest), nil
}

// shapedTerms returns the functions of the equation that may vary in space.
func (e *Evolution) shapedTerms(dim int) (terms []sources.Term) {
	for _, source := range e.Sources {
		onAPoint := source.Side.Boundary() && dim == 1
		if (source.Func != nil || source.Shape != nil) && !onAPoint {
			terms = append(terms, source.Term)
		}
	}
	if e.Initial != nil {
		terms = append(terms, sources.InitialState(e.Initial))
	}
	return terms
}

// level reports whether each term is the same all over a basis's domain, as a clean start
// is. That is far quicker to see than its moments.
func (e *Evolution) level(b *modal.Basis, terms []sources.Term, sampling int) bool {
	q, err := sampled(b, sampling, "a Carrier")
	for _, term := range terms {
		if err != nil || term.Shape == nil {
			return false
		}
		first := term.Shape(q.Nodes.Row(0))
		for i := range q.Nodes.Rows {
			if term.Shape(q.Nodes.Row(i)) != first || first == 0 && !term.Initial {
				return false
			}
		}
	}
	return true
}

// scanCarriers returns a few modes of each carrier, if the operator has any.
func (e *Evolution) scanCarriers(ctx context.Context) ([]modal.Carrier, error) {
	if e.scan.carriers != nil {
		return e.scan.carriers, nil
	}
	carriers, err := e.Operator.Carriers(ctx, leastCarrier)
	for a, c := range carriers {
		few, basis := min(2*leastCarrier, c.Basis.Len()), *c.Basis
		basis.Modes = basis.Pick(indices.Range(few))
		carriers[a] = modal.Carrier{Basis: &basis, Ends: c.Ends}
		for end, load := range c.Loads {
			carriers[a].Loads[end] = load[:min(few, len(load))]
		}
	}
	return carriers, err
}

// moments returns the amplitudes of each term on a few modes.
func (e *Evolution) moments(
	ctx context.Context, carriers []modal.Carrier, terms []sources.Term, sampling int,
) ([][]float64, error) {
	space, err := e.spaceOf(ctx, carriers, Discretization{Resolution: leastCarrier, Sampling: sampling})
	if err != nil {
		return nil, err
	}
	moments := make([][]float64, len(terms))
	for i, term := range terms {
		if moments[i], err = space.Amplitudes(term, e.scanTimes()); err != nil {
			return nil, err
		}
	}
	return moments, ctx.Err()
}

// scanTimes returns a few times of the record, and some between its breaks.
func (e *Evolution) scanTimes() []float64 {
	const mostBreaks = 8
	duration := e.End - e.Origin
	times := []float64{e.Origin + duration/7, e.Origin + duration/math.Phi, e.End} // out of step with a period
	breaks := slices.Sorted(slices.Values(e.Breaks))
	for i := 1; i < min(len(breaks), mostBreaks); i++ {
		if t := (breaks[i-1] + breaks[i]) / 2; t > e.Origin && t < e.End {
			times = append(times, t)
		}
	}
	return times
}

// relativeChange compares two vectors, relative to the largest element of either.
func relativeChange(before, after []float64) float64 {
	inf := math.Inf(1)
	change := floats.Distance(after, before, inf)
	if change == 0 {
		return 0
	}
	return change / max(floats.Norm(before, inf), floats.Norm(after, inf))
}

// sampled returns the quadrature of a basis with at least so many nodes along each
// axis, or with as many as it has. The purpose is for an error.
func sampled(b *modal.Basis, sampling int, purpose string) (modal.Quadrature, error) {
	own, err := b.Quadrature(1, purpose)
	if err != nil {
		return own, err
	}
	perAxis := math.Pow(float64(own.Nodes.Rows), 1/float64(b.Dim))
	if density := int(math.Ceil(float64(sampling) / perAxis)); density > 1 {
		return b.Quadrature(density, purpose)
	}
	return own, nil
}
