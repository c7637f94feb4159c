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

// A quadrature is made for its modes, and a time step for the response so far. So a narrow heater can fall between
// the nodes of the quadrature, or a brief pulse between the nodes of a step, at every resolution. To prevent that,
// each function of the equation is first scanned far more finely. The scan says how many nodes the projections need,
// at which times to sample the shapes, and where the time steps must stop.

// samplings has the numbers of nodes along each axis to choose from, for one, two, and more dimensions. 0 stands for
// the basis's own quadrature. The scan itself uses the last of a list, and takes some milliseconds.
var samplings = [][]int{{0, 256, 2048, 16384}, {0, 128, 512}, {0, 32, 64}}

// A scan holds what a dense sampling found about the functions of an equation, and caches the operator's carriers and
// reductions. Nothing in it depends on the scale of the operator, so all scales share one scan.
type scan struct {
	once sync.Once
	err  error

	dim        int         // of the domain
	sampling   int         // the chosen element of samplings
	miss       float64     // the relative error of the projections, if no sampling was shown to be enough; else 0
	shapeTimes []float64   // times at which a function shows a shape that the usual times lack
	stops      []float64   // times just before and after each brief pulse
	peaks      [][]float64 // where the known start is least and greatest

	carriers   atomic.Pointer[[]modal.Carrier] // the result of coarseCarriers
	reductions sync.Map                        // the operator's *modal.Reduction for each Discretization
}

// scanned returns the scan of the equation, and runs it on the first call. dim is the dimension of the domain.
func (e *Evolution) scanned(ctx context.Context, dim int) (*scan, error) {
	e.scan.once.Do(func() { e.scan.err = e.runScan(ctx, dim) })
	return e.scan, e.scan.err
}

// assumeSampling skips the scan, and takes the sampling found for a similar equation. It does nothing if a source has
// a Func, since the time steps then need the scan's stops.
func (e *Evolution) assumeSampling(dim, sampling int) {
	if !slices.ContainsFunc(e.Sources, func(s Source) bool { return s.Func != nil }) {
		e.scan.once.Do(func() { e.scan.dim, e.scan.sampling = dim, sampling })
	}
}

// Directions returns the dimension of the domain for which the responses were discretized.
func (e *Evolution) Directions() int { return e.scan.dim }

// runScan samples each function of the equation at the finest sampling, and fills in e.scan.
func (e *Evolution) runScan(ctx context.Context, dim int) error {
	e.scan.dim = dim
	terms := e.scannedTerms()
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
	var shaped []sources.Term // the terms that vary in space
	for _, term := range terms {
		result, err := finest.Scan(term, e.Origin, e.End, e.usualTimes())
		if err != nil {
			return err
		}
		e.scan.shapeTimes = append(e.scan.shapeTimes, result.ShapeTimes...)
		e.scan.stops = append(e.scan.stops, result.Stops...)
		switch {
		case result.Zero && !term.Side.Boundary() && (!term.Initial || len(e.Sources) == 0 && e.Reaction == nil):
			// An interior source, or an initial state that alone drives the field, is unlikely to be meant as zero.
			// More likely the scan has missed it.
			e.scan.miss = 1
		case result.Varies:
			shaped = append(shaped, term)
		}
		if term.Initial && result.Varies {
			e.scan.peaks = result.Extremes
		}
	}
	if shaped == nil {
		return ctx.Err()
	}
	if e.scan.shapeTimes != nil { // rebuild the spaces, since a reduction must span the shapes at those times too
		if coarse, err = e.coarseSpaces(ctx); err != nil {
			return err
		}
	}
	return e.chooseSampling(coarse, shaped, choices)
}

// scannedTerms returns the terms that have a function of the caller's: the sources with a Func or a Shape, and the
// known initial state.
func (e *Evolution) scannedTerms() (terms []sources.Term) {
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

// chooseSampling sets the scan's sampling to the coarsest of the choices at which the terms have nearly the same
// amplitudes as at the finest.
func (e *Evolution) chooseSampling(coarse sampledSpaces, terms []sources.Term, choices []int) error {
	const (
		// roughTolerance is the relative error allowed to the basis's own quadrature. It need only detect a function, since
		// it gains nodes as the resolution rises.
		roughTolerance = 1e-3
		// fineTolerance is the relative error allowed to the other samplings, which do not gain nodes.
		fineTolerance = 1e-5
	)
	times := slices.Concat(e.usualTimes(), e.scan.shapeTimes)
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
		if miss <= fineTolerance || sampling == 0 && miss <= roughTolerance {
			e.scan.sampling = sampling
			return nil
		}
	}

	// Only the finest sampling is left. Extrapolate its error from the one before, as for a jump, whose error falls in
	// proportion to the spacing of the nodes.
	e.scan.sampling = finest
	e.scan.miss = max(e.scan.miss, miss*float64(choices[len(choices)-2])/float64(finest))
	return nil
}

// usualTimes returns the times at which every function is sampled: three through the record, and the midpoints
// between the first few breaks.
func (e *Evolution) usualTimes() []float64 {
	const mostBreaks = 8 // bounds the cost of a long list of breaks
	duration := e.End - e.Origin
	times := []float64{e.Origin + duration/7, e.Origin + duration/math.Phi, e.End} // unlikely to share a phase
	breaks := slices.Sorted(slices.Values(e.Breaks))
	for i := 1; i < min(len(breaks), mostBreaks); i++ {
		if t := (breaks[i-1] + breaks[i]) / 2; t > e.Origin && t < e.End {
			times = append(times, t)
		}
	}
	return times
}

// relativeChange returns max|after − before|, divided by the largest absolute element of either vector.
func relativeChange(before, after []float64) float64 {
	change := floats.Distance(after, before, math.Inf(1))
	if change == 0 {
		return 0
	}
	return change / max(kernel.MaxAbs(before), kernel.MaxAbs(after))
}
