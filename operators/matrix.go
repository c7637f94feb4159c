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

// Matrix is Mass·u′ + Stiffness·u = 0, where u holds the values at some nodes: a graph, a Markov chain, some
// compartments, or the matrices of your own code. A matrix that is a [mat.NonZeroDoer] is read as sparse.
//
//   - For diffusion on a graph, Stiffness is its Laplacian: the degrees, less the weights of the links.
//   - For a rate r from compartment j to compartment i, add r to element (j, j) and take it from element (i, j).
//   - For the probabilities of a Markov chain whose generator Q has rows that sum to 0, Stiffness is −Qᵀ.
//
// The modes are real if Stiffness is symmetric, or becomes so with a weight for each node, as it does for a
// reversible chain. Otherwise the modes of its symmetric part describe the initial state, and a matrix exponential
// evolves them. That is exact up to 1,024 nodes, for any matrix. Past that it keeps six digits, and may have fewer
// modes.
//
// A source of a [pestr.Equation] adds to u′, and not to Mass·u′. There is no boundary data.
type Matrix struct {
	Stiffness mat.Matrix
	Mass      mat.Matrix // symmetric and positive definite; nil means the identity
	Nodes     mat.Matrix // a row of coordinates for each node; nil means that node i is the point {i}
}

// maxDenseSize is the most functions in a dense Galerkin system of a Matrix, whose cost goes as their cube. With no
// more nodes than this, the system can be the whole matrix.
const maxDenseSize = 1024

// Eigenpairs returns the k lowest eigenpairs, up to 2,048 or the number of nodes. The basis is [Approximate]
// and [pestr.Nodal]. Its modes are orthonormal in Mass, so it has a quadrature only if that is diagonal.
func (o Matrix) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	s, u, err := o.solve(ctx, k)
	if err != nil {
		return nil, err
	}
	if s.basis == nil {
		if s.basis, err = s.evolvingBasis(ctx); err != nil {
			return nil, err
		}
	}
	return u.basis(s.basis), nil
}

// A solvedMatrix holds the matrices of a Matrix and the modes of their symmetric part. A calibration reuses it for
// any Matrix with the same modes.
type solvedMatrix struct {
	system *nodes.System
	k      int  // the number of modes asked for
	plain  bool // the value of pestr.WantsPlainModes when they were asked for
	modes  nodeBasis
	basis  pestr.Basis // the modes with their evolution; nil until Eigenpairs needs it

	reductions []seededReduction // the latest few, oldest first
}

// A seededReduction is a cached reduction, with the request that it answers.
type seededReduction struct {
	*nodes.Reduction
	n     int        // the size asked for
	seeds kernel.Mat // the loads that its Krylov space grew from, nodes×loads, each scaled to a maximum of 1
}

// solve returns up to k modes of a system 𝓛, and the affine map that turns 𝓛 into o. That is the identity, unless a
// calibration has already solved a Matrix with the same modes.
func (o Matrix) solve(ctx context.Context, k int) (*solvedMatrix, affine, error) {
	u := affine{scale: 1}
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
	if !s.hasRealModes() && system.N() > maxDenseSize {
		k = min(k, maxDenseSize/8) // a Krylov space of several times as many vectors must carry the modes
	}
	modes, err := system.Modes(ctx, poolOf(ctx), k, s.symmetrisedShare())
	if err != nil {
		return nil, u, err
	}
	s.modes = nodeBasis{
		domain: domain, vectors: modes.Vectors, rates: modes.Values, errors: modes.Errors, weights: modes.Weights,
	}

	// costly is the number of nodes past which the modes are cached. A calibration that has cached anything tries
	// one θ at a time, and a smaller system is better solved at several θ at once.
	const costly = 64
	if system.N() > costly {
		memo.Keep(ctx, s)
	}
	return s, affine{scale: 1}, nil
}

// poolOf returns the goroutines that a call with this context may use.
func poolOf(ctx context.Context) parallel.Pool { return parallel.Pool{Workers: pestr.Workers(ctx)} }

// symmetrisedShare returns the power, from 0 to 1, of the symmetrising weights that goes into the modes. It is the
// counterpart of the symmetrised share of a drift, with the range of the log of the weights as the Péclet number.
func (s *solvedMatrix) symmetrisedShare() float64 {
	switch peclet := s.system.Peclet(); {
	case peclet > 0 && s.plain, peclet >= plainPeclet:
		return 0
	case exceedsMaxPeclet(peclet):
		return symmetrisedShare(peclet)
	}
	return 1
}

// hasRealModes reports whether the modes are true eigenvectors, which just decay.
func (s *solvedMatrix) hasRealModes() bool { return s.symmetrisedShare() == 1 }

// evolvingBasis returns the modes with their evolution. Unless they are true eigenvectors, they are carried: by the
// whole system if that is small, and otherwise by a Krylov space that grows from them until their evolution
// converges.
func (s *solvedMatrix) evolvingBasis(ctx context.Context) (_ pestr.Basis, err error) {
	if s.hasRealModes() {
		return s.modes, nil
	}
	pool, v := poolOf(ctx), viewOf(s.modes)
	toSystem := func(r *nodes.Reduction, err error) (*galerkinSystem, error) {
		if err != nil {
			return nil, err
		}
		return newGalerkinSystem(s.functions(r), r.Coupling.Dense(), r.Project(s.modes.vectors)), nil
	}
	const realModes = false
	if s.system.N() <= maxDenseSize {
		v = v.carriedBy(func() (*galerkinSystem, error) {
			return toSystem(s.system.FullSystem(context.Background(), pool, realModes))
		})
	} else {
		krylov, err := s.system.Krylov(ctx, pool, s.modes.vectors.Clone(), realModes)
		if err != nil {
			return nil, err
		}
		sizes := doublings(4*krylov.Width()+32, maxDenseSize)
		v, err = v.carriedToConvergence(ctx, sizes, func(size int) (*galerkinSystem, error) {
			return toSystem(krylov.Reduce(ctx, size))
		})
		if errors.Is(err, errNotConverged) {
			return nil, fault.New(fault.ErrTooLarge, "Stiffness is too far from symmetric for %d functions to follow its "+
				"solutions; use at most that many nodes", maxDenseSize)
		} else if err != nil {
			return nil, err
		}
	}

	// overflows is the Péclet number from which the symmetrising weights, which span e^Péclet, near the limits of a
	// float64.
	const overflows = 600
	if systemRates := v.decayRates; s.system.Peclet() < overflows {
		// The symmetrised problem has the true eigenvalues, which rounding hides in a system far from normal.
		v.decayRates = sync.OnceValue(func() []float64 {
			exact, err := s.system.Modes(context.Background(), pool, len(v.eigenvalues), 1)
			if err != nil || len(exact.Values) < len(v.eigenvalues) {
				return systemRates()
			}
			return exact.Values
		})
	}
	return v.basis(), nil
}

// functions returns the vectors of a reduction as a basis on the nodes.
func (s *solvedMatrix) functions(r *nodes.Reduction) nodeBasis {
	return nodeBasis{domain: s.modes.domain, vectors: r.Vectors, rates: r.Rates}
}

// Reduce makes the operator [pestr.Reducible].
func (o Matrix) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	const lowest = 3 // modes that every reduction must hold, since a fit checks a reduction by them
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

var errNoBoundary = fault.New(fault.ErrSetting,
	"a Matrix has no boundary; give the data as a source at the nodes that it feeds")

// reduce returns a reduction of size n for the loads. It reuses a recent one that had the same size, and the same
// loads up to a positive factor each.
func (s *solvedMatrix) reduce(ctx context.Context, n int, loads []pestr.Load) (*nodes.Reduction, error) {
	const (
		kept     = 8     // reductions in the cache, which is more than the sizes that a fit tries
		rounding = 1e-13 // the difference within which two scaled loads are the same
	)
	seeds, err := s.sample(loads)
	if err != nil {
		return nil, err
	}
	for j := range seeds.Cols { // the strength of a load does not change its Krylov space
		column := seeds.ColRange(j, j+1)
		column.Scale(1 / cmp.Or(kernel.MaxAbs(column.Clone().Data), 1))
	}
	for _, known := range s.reductions {
		if known.n == n && floats.EqualApprox(known.seeds.Data, seeds.Data, rounding) {
			return known.Reduction, nil
		}
	}
	r, err := s.newReduction(ctx, n, seeds.Clone())
	if err == nil {
		s.reductions = append(s.reductions[max(len(s.reductions)+1-kept, 0):], seededReduction{r, n, seeds})
	}
	return r, err
}

// newReduction returns the Galerkin system in a Krylov space of the lowest modes and the seeds, which are
// nodes×loads and are overwritten. The space has about n vectors for each seed. If there are few nodes, or the
// space would have half as many vectors as there are nodes, it returns the whole system instead.
func (s *solvedMatrix) newReduction(ctx context.Context, n int, seeds kernel.Mat) (*nodes.Reduction, error) {
	const (
		small  = 128 // nodes, up to which the whole system is always used
		widest = 4   // seeds that get n vectors each; more seeds share that many vectors
	)
	realModes := !exceedsMaxPeclet(s.system.Peclet())
	size := min(n*min(seeds.Cols, widest)+2*n/3, maxDenseSize)
	if nodes := s.system.N(); nodes <= max(small, min(2*size, maxDenseSize)) {
		return s.system.FullSystem(ctx, poolOf(ctx), realModes)
	}
	krylov, err := s.system.Krylov(ctx, poolOf(ctx), s.modes.vectors.Clone(), realModes)
	if err != nil {
		return nil, err
	}
	if err := krylov.Add(ctx, seeds); err != nil {
		return nil, err
	}
	if !s.hasRealModes() { // the modes are no eigenvectors, so the space must grow from them too
		krylov.StepFromAll()
	}
	return krylov.Reduce(ctx, size)
}

// sample returns the values of the loads at the nodes, nodes×loads.
func (s *solvedMatrix) sample(loads []pestr.Load) (kernel.Mat, error) {
	if hasBoundaryData(loads) {
		return kernel.Mat{}, errNoBoundary
	}
	places := s.modes.domain.Coordinates()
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

// A nodeBasis is functions on a finite set of nodes, given by their values there.
type nodeBasis struct {
	domain  *nodes.Domain
	vectors kernel.Mat // nodes×functions
	rates   []float64  // the eigenvalue of each function
	errors  []float64  // of the eigenvalues; nil for the functions of a reduction
	weights []float64  // of the nodes, in which the functions are orthonormal; nil if there are none
}

func (b nodeBasis) Dim() int                    { return b.domain.Dim() }
func (b nodeBasis) Eigenvalues() []float64      { return slices.Clone(b.rates) }
func (b nodeBasis) EigenvalueErrors() []float64 { return slices.Clone(b.errors) }
func (b nodeBasis) Contains(x []float64) bool   { return b.domain.Find(x) >= 0 }
func (b nodeBasis) Nodes() *mat.Dense           { return b.domain.Coordinates().Dense() }

func (b nodeBasis) Eval(dst, x []float64) {
	if node := b.domain.Find(x); node >= 0 {
		copy(dst, b.vectors.Row(node))
	} else {
		clear(dst)
	}
}

// Quadrature returns the nodes and their weights, which are exact, at any density.
func (b nodeBasis) Quadrature(int) (*mat.Dense, []float64) {
	if b.weights == nil {
		return nil, nil
	}
	return b.Nodes(), slices.Clone(b.weights)
}
