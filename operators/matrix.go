package operators

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/nodes"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Matrix is Mass·u′ + Stiffness·u = 0, where u holds the values at some nodes: a graph, a Markov chain, some compartments,
// or the matrices of your own code. A matrix that is a [mat.NonZeroDoer] is read as sparse.
//
//   - For diffusion on a graph, Stiffness is its Laplacian: the degrees, less the weights of the links.
//   - For a rate r from compartment j to compartment i, add r to element (j, j) and take it from element (i, j).
//   - For the probabilities of a Markov chain whose generator Q has rows that sum to 0, Stiffness is −Qᵀ.
//
// The modes are real if Stiffness is symmetric, or becomes so with a weight for each node, as that of a reversible chain
// does. Otherwise those of its symmetric part describe the initial state, and a matrix exponential evolves them. That is
// exact up to 1,024 nodes, for any matrix. Past that it keeps six digits, and may have fewer modes.
//
// A source of a [pestr.Equation] adds to u′, and not to Mass·u′. There is no boundary data.
type Matrix struct {
	Stiffness mat.Matrix
	Mass      mat.Matrix // symmetric and positive definite; nil means the identity
	Nodes     mat.Matrix // a row of coordinates for each node; nil means that node i is the point {i}
}

// maxWhole is the most functions in a dense system that carries the modes of a Matrix.
const maxWhole = 1024

// Eigenpairs returns the k lowest eigenpairs, up to 2,048 or the number of nodes. The basis is [Approximate]
// and [pestr.Nodal]. Its modes are orthonormal in Mass, so it has a quadrature only if that is diagonal.
func (o Matrix) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	s, u, err := o.solve(ctx, k)
	if err != nil {
		return nil, err
	}
	if s.basis == nil {
		if s.basis, err = s.evolving(ctx); err != nil {
			return nil, err
		}
	}
	return u.basis(s.basis), nil
}

// A solvedMatrix is a system, and the modes of its symmetric part.
type solvedMatrix struct {
	system *nodes.System
	k      int
	plain  bool // as in pestr.WantsPlainModes
	modes  nodeBasis
	basis  pestr.Basis // those with their evolution; nil until that is needed

	reductions []seededReduction // the latest few
}

// A seededReduction is a reduction, with its size and the loads that its Krylov space grew from.
type seededReduction struct {
	*nodes.Reduction
	n     int
	seeds kernel.Mat
}

// solve returns the modes, and the units of o in which they are. Within a calibration, they may be those of an earlier Matrix.
func (o Matrix) solve(ctx context.Context, k int) (*solvedMatrix, units, error) {
	u := units{scale: 1}
	if err := checkRequest(ctx, k); err != nil {
		return nil, u, err
	}
	system, err := nodes.New(o.Stiffness, o.Mass)
	if err != nil {
		return nil, u, err
	}
	domain, err := nodes.NewDomain(o.Nodes, system.N())
	if err != nil {
		return nil, u, err
	}
	s := &solvedMatrix{system: system, k: k, plain: pestr.WantsPlainModes(ctx)}
	known, found := memo.Find(ctx, func(known *solvedMatrix) (same bool) {
		if known.k == k && known.plain == s.plain && known.modes.domain.Equal(domain) {
			u.scale, u.shift, same = system.Multiple(known.system)
		}
		return same
	})
	if found {
		return known, u, nil
	}
	if err := system.Prepare(ctx, poolOf(ctx)); err != nil {
		return nil, u, err
	}
	if !s.hasRealModes() && system.N() > maxWhole {
		k = min(k, maxWhole/8)
	}
	modes, err := system.Modes(ctx, poolOf(ctx), k, s.share())
	if err != nil {
		return nil, u, err
	}
	s.modes = nodeBasis{domain: domain, vectors: modes.Vectors, rates: modes.Values, errors: modes.Errors, weights: modes.Weights}
	const costly = 64 // nodes; a smaller system is better solved at several θ at once
	if system.N() > costly {
		memo.Keep(ctx, s)
	}
	return s, units{scale: 1}, nil
}

func poolOf(ctx context.Context) parallel.Pool { return parallel.Pool{Workers: pestr.Workers(ctx)} }

// share returns how much of the asymmetry the modes take in, as they do of a drift.
func (s *solvedMatrix) share() float64 {
	switch peclet := s.system.Peclet(); {
	case peclet > 0 && s.plain, peclet >= plainPeclet:
		return 0
	case beyondReach(peclet):
		return takenIn(peclet)
	}
	return 1
}

func (s *solvedMatrix) hasRealModes() bool { return s.share() == 1 }

// evolving returns the modes with their evolution.
func (s *solvedMatrix) evolving(ctx context.Context) (_ pestr.Basis, err error) {
	if s.hasRealModes() {
		return s.modes, nil
	}
	pool, v := poolOf(ctx), viewOf(s.modes)
	carrying := func(r *nodes.Reduction, err error) (*system, error) {
		if err != nil {
			return nil, err
		}
		return newSystem(s.functions(r), r.Coupling.Dense(), r.Project(s.modes.vectors)), nil
	}
	if s.system.N() <= maxWhole {
		v = v.carried(func() (*system, error) { return carrying(s.system.Whole(context.Background(), pool, false)) })
	} else {
		krylov, err := s.system.Krylov(ctx, pool, s.modes.vectors.Clone(), false)
		if err != nil {
			return nil, err
		}
		sizes := doublings(4*krylov.Width()+32, maxWhole)
		v, err = v.settled(ctx, sizes, func(size int) (*system, error) { return carrying(krylov.Reduce(ctx, size)) })
		if errors.Is(err, errUnsettled) {
			return nil, fault.New(fault.ErrTooLarge, "Stiffness is too far from symmetric for %d functions to follow its "+
				"solutions; use at most that many nodes", maxWhole)
		} else if err != nil {
			return nil, err
		}
	}
	const overflows = 600 // a Péclet number whose weights floating point cannot hold
	if ofSystem := v.decayRates; s.system.Peclet() < overflows {
		// The symmetrised problem has the true eigenvalues, which rounding hides in a system far from normal.
		v.decayRates = sync.OnceValue(func() []float64 {
			exact, err := s.system.Modes(context.Background(), pool, len(v.eigenvalues), 1)
			if err != nil || len(exact.Values) < len(v.eigenvalues) {
				return ofSystem()
			}
			return exact.Values
		})
	}
	return v.basis(), nil
}

// functions returns those of a reduction.
func (s *solvedMatrix) functions(r *nodes.Reduction) nodeBasis {
	return nodeBasis{domain: s.modes.domain, vectors: r.Vectors, rates: r.Rates}
}

// Reduce makes the operator [pestr.Reducible].
func (o Matrix) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	const lowest = 3 // modes, by which a fit checks a reduction
	if hasBoundaryData(loads) {
		return nil, errNoBoundary
	}
	s, u, err := o.solve(ctx, lowest)
	if err != nil {
		return nil, err
	}
	r, err := s.reduce(ctx, n, loads)
	if err != nil {
		return nil, err
	}
	reduction := &pestr.Reduction{Basis: s.functions(r)}
	if r.Coupling.Rows > 0 {
		reduction.Coupling = r.Coupling.Dense()
	}
	reduction.Project = func(l pestr.Load) ([]float64, error) {
		values, err := s.sample([]pestr.Load{l})
		if err != nil {
			return nil, err
		}
		return r.Project(values).Data, nil
	}
	return u.reduction(reduction), nil
}

var errNoBoundary = fault.New(fault.ErrSetting, "a Matrix has no boundary; give the data as a source at the nodes that it feeds")

// reduce returns a reduction for some loads. Within a calibration it may be an earlier one, for loads of the same shapes.
func (s *solvedMatrix) reduce(ctx context.Context, n int, loads []pestr.Load) (*nodes.Reduction, error) {
	const kept, rounding = 8, 1e-13 // more than the resolutions that a fit tries
	seeds, err := s.sample(loads)
	if err != nil {
		return nil, err
	}
	for j := range seeds.Cols { // the strength of a load does not change its space
		column := seeds.ColRange(j, j+1)
		column.Scale(1 / cmp.Or(kernel.MaxAbs(column.Clone().Data), 1))
	}
	for _, known := range s.reductions {
		if known.n == n && floats.EqualApprox(known.seeds.Data, seeds.Data, rounding) {
			return known.Reduction, nil
		}
	}
	r, err := s.grow(ctx, n, seeds.Clone())
	if err == nil {
		s.reductions = append(s.reductions[max(len(s.reductions)+1-kept, 0):], seededReduction{r, n, seeds})
	}
	return r, err
}

// grow returns the whole system if that is small, and otherwise about n steps of a Krylov space of some seeds.
func (s *solvedMatrix) grow(ctx context.Context, n int, seeds kernel.Mat) (*nodes.Reduction, error) {
	const small, widest = 128, 4 // nodes; seeds, past which they share their steps
	real := !beyondReach(s.system.Peclet())
	size := min(n*min(seeds.Cols, widest)+2*n/3, maxWhole)
	if nodes := s.system.N(); nodes <= max(small, min(2*size, maxWhole)) {
		return s.system.Whole(ctx, poolOf(ctx), real)
	}
	krylov, err := s.system.Krylov(ctx, poolOf(ctx), s.modes.vectors.Clone(), real)
	if err != nil {
		return nil, err
	}
	if err := krylov.Add(ctx, seeds); err != nil {
		return nil, err
	}
	if !s.hasRealModes() { // the vectors in their place are not invariant, so their space must grow too
		krylov.StepFromAll()
	}
	return krylov.Reduce(ctx, size)
}

// sample returns the loads at the nodes, one load to a column.
func (s *solvedMatrix) sample(loads []pestr.Load) (kernel.Mat, error) {
	if hasBoundaryData(loads) {
		return kernel.Mat{}, errNoBoundary
	}
	places := s.modes.domain.Places()
	values := kernel.New(places.Rows, len(loads))
	for i := range places.Rows {
		for j, l := range loads {
			if values.Set(i, j, l.Shape(places.Row(i))); !fault.Finite(values.At(i, j)) {
				return values, fault.New(fault.ErrNotFinite, "a source or Initial is %g at %v", values.At(i, j), places.Row(i))
			}
		}
	}
	return values, nil
}

// nodeBasis is vectors of values at some nodes.
type nodeBasis struct {
	domain                 *nodes.Domain
	vectors                kernel.Mat // one to a column
	rates, errors, weights []float64
}

func (b nodeBasis) Dim() int                    { return b.domain.Dim() }
func (b nodeBasis) Eigenvalues() []float64      { return slices.Clone(b.rates) }
func (b nodeBasis) EigenvalueErrors() []float64 { return slices.Clone(b.errors) }
func (b nodeBasis) Contains(x []float64) bool   { return b.domain.Find(x) >= 0 }
func (b nodeBasis) Nodes() *mat.Dense           { return b.domain.Places().Dense() }

func (b nodeBasis) Eval(dst, x []float64) {
	if node := b.domain.Find(x); node >= 0 {
		copy(dst, b.vectors.Row(node))
	} else {
		clear(dst)
	}
}

// Quadrature has the nodes at any density.
func (b nodeBasis) Quadrature(int) (*mat.Dense, []float64) {
	if b.weights == nil {
		return nil, nil
	}
	return b.Nodes(), slices.Clone(b.weights)
}
