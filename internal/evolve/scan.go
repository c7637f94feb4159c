package evolve

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A quadrature suits the modes that it was made for, and a time step the response so far. A narrow heater
// can fall between the nodes of the one, and a brief pulse between those of the other, at one resolution after
// another. So each function of the equation is first scanned far more finely, whatever the operator. The scan
// says how many nodes the projections need, when to look at the shapes, and where the steps must stop.

// samplings has, for one, two, and more dimensions, the nodes along each axis to
// choose from. The last is the scan, and takes some milliseconds.
var samplings = [][]int{{0, 256, 2048, 16384}, {0, 128, 512}, {0, 32, 64}}

// A scan is what it takes to see the functions of an equation. It does not depend on the
// scale of the operator, so all scales share one.
type scan struct {
	once sync.Once
	err  error

	dim      int // of the domain
	sampling int
	miss     float64     // the relative error that it leaves
	moments  []float64   // times at which a function shows a shape that the usual times lack
	stops    []float64   // times just before and after each brief pulse
	peaks    [][]float64 // where the known start is least and greatest

	carriers   atomic.Pointer[[]modal.Carrier] // a few functions of each of the operator's
	reductions sync.Map                        // of the operator, by their Discretization
}

// scanned returns the scan of the equation, in a domain of so many dimensions.
func (e *Evolution) scanned(ctx context.Context, dim int) (*scan, error) {
	e.scan.once.Do(func() { e.scan.err = e.runScan(ctx, dim) })
	return e.scan, e.scan.err
}

// assumeScan takes the sampling of a like equation in place of a scan, unless the steps in time need one.
func (e *Evolution) assumeScan(dim, sampling int) {
	if !slices.ContainsFunc(e.Sources, func(s Source) bool { return s.Func != nil }) {
		e.scan.once.Do(func() { e.scan.dim, e.scan.sampling = dim, sampling })
	}
}

// Directions returns the number of those for which the responses were discretized.
func (e *Evolution) Directions() int { return e.scan.dim }

func (e *Evolution) runScan(ctx context.Context, dim int) error {
	e.scan.dim = dim
	terms := e.functions()
	if terms == nil {
		return nil
	}
	choices := samplings[min(dim, len(samplings))-1]
	coarse, err := e.coarseSpaces(ctx)
	if err != nil {
		return err
	}
	finest, err := coarse(choices[len(choices)-1])
	if err != nil {
		return err
	}
	var shaped []sources.Term
	for _, term := range terms {
		found, err := finest.Explore(term, e.Origin, e.End, e.usualTimes())
		if err != nil {
			return err
		}
		e.scan.moments = append(e.scan.moments, found.Moments...)
		e.scan.stops = append(e.scan.stops, found.Stops...)
		switch {
		case found.Zero && !term.Side.Boundary() && (!term.Initial || len(e.Sources) == 0 && e.Reaction == nil):
			e.scan.miss = 1 // a source, or all that drives the field, is more likely missed than meant to be zero
		case found.Varies:
			shaped = append(shaped, term)
		}
		if term.Initial && found.Varies {
			e.scan.peaks = found.Extremes
		}
	}
	if shaped == nil {
		return ctx.Err()
	}
	if e.scan.moments != nil { // a reduction must know of those shapes too
		if coarse, err = e.coarseSpaces(ctx); err != nil {
			return err
		}
	}
	return e.chooseSampling(coarse, shaped, choices)
}

// functions returns the terms of the equation that have a function of the caller's.
func (e *Evolution) functions() (terms []sources.Term) {
	for _, source := range e.Sources {
		if source.Func != nil || source.Shape != nil {
			terms = append(terms, source.Term)
		}
	}
	if e.Initial != nil {
		terms = append(terms, sources.InitialState(e.Initial))
	}
	return terms
}

// chooseSampling takes the coarsest sampling at which the terms have the amplitudes that the finest gives.
func (e *Evolution) chooseSampling(coarse sampledSpaces, terms []sources.Term, choices []int) error {
	// The basis's own nodes need only see a function, since they multiply as the
	// resolution rises. The others stay as they are.
	const seen, settled = 1e-3, 1e-5
	times := slices.Concat(e.usualTimes(), e.scan.moments)
	amplitudes := func(sampling int) ([][]float64, error) {
		space, err := coarse(sampling)
		all := make([][]float64, len(terms))
		for i := 0; i < len(terms) && err == nil; i++ {
			all[i], err = space.Amplitudes(terms[i], times)
		}
		return all, err
	}
	finest, miss := choices[len(choices)-1], 0.0
	truth, err := amplitudes(finest)
	if err != nil {
		return err
	}
	for _, sampling := range choices[:len(choices)-1] {
		sampled, err := amplitudes(sampling)
		if err != nil {
			return err
		}
		miss = 0
		for i, want := range truth {
			miss = max(miss, relativeChange(sampled[i], want))
		}
		if miss <= settled || sampling == 0 && miss <= seen {
			e.scan.sampling = sampling
			return nil
		}
	}
	// The error of a jump falls in proportion to the spacing of the nodes.
	e.scan.sampling = finest
	e.scan.miss = max(e.scan.miss, miss*float64(choices[len(choices)-2])/float64(finest))
	return nil
}

// usualTimes returns a few times of the record, and some between its breaks.
func (e *Evolution) usualTimes() []float64 {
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
	change := floats.Distance(after, before, math.Inf(1))
	if change == 0 {
		return 0
	}
	return change / max(kernel.MaxAbs(before), kernel.MaxAbs(after))
}
