package operators

import (
	"context"
	"math"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/fem"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

const (
	// maxPeclet is the highest Péclet number at which all of a drift is symmetrised. The multiplier 𝓜 then spans a
	// factor of e^(Péclet/2), and a field of even size is a sum of modes that cancels by as much. A narrow plume is
	// still fitted to rounding error at this limit, but not at 60. Past it, the modes are carried.
	maxPeclet = 45

	// plainPeclet is the Péclet number from which none of a drift is symmetrised. Between the two limits the
	// symmetrised share falls smoothly, so that a fit does not jump as the drift changes.
	plainPeclet = 75
)

// maxCarriedModes is the most carried modes on one axis. It bounds the cost of their Galerkin system, which is
// dense.
const maxCarriedModes = 400

// exceedsMaxPeclet reports whether a Péclet number is over maxPeclet by more than rounding, or is NaN.
func exceedsMaxPeclet(peclet float64) bool { return !(peclet <= maxPeclet*(1+1e-12)) }

// symmetrisedShare returns the share of the velocity that goes into the multiplier 𝓜 of the modes: 1 up to
// maxPeclet, and 0 from plainPeclet on.
func symmetrisedShare(peclet float64) float64 {
	return fem.SymmetricShare(peclet, maxPeclet, plainPeclet)
}

// frontPolynomials returns how many more polynomials a carrier needs to resolve a front, whose width is
// proportional to 1/√Péclet.
func frontPolynomials(peclet float64) int {
	const (
		perRoot = 2.5 // polynomials for each unit of √Péclet
		most    = 250 // polynomials, reached at a Péclet number of 10,000; past that the sharpest fronts ring
		step    = 4   // the count is a multiple of this, so that nearby Péclet numbers share a carrier
	)
	return step * int(math.Ceil(min(perRoot*math.Sqrt(peclet), most)/step))
}

// carriedOnAxis returns the view whose modes start as the functions of start, and evolve in a carrier of the full
// operator. carrier builds one of a given size, and is called when the modes first evolve.
func carriedOnAxis(
	start pestr.Basis, peclet float64, carrier func(context.Context, int) (pestr.Carrier, error),
) view {
	return viewOf(start).carriedBy(func() (*galerkinSystem, error) {
		const (
			perMode = 1.8 // polynomials for each mode: a half-wave takes π/2
			spare   = 40  // further polynomials, for the multiplier 𝓜 in the modes
		)
		n := int(perMode*float64(len(start.Eigenvalues()))) + spare

		// Add polynomials for fronts, but at most half as many again. A few modes make no sharp front, and a
		// calibration tries them at any Péclet number.
		n += min(3*frontPolynomials(peclet)/2, n/2)
		c, err := carrier(context.Background(), n)
		if err != nil {
			return nil, err
		}
		return carrierSystem(start, c), nil
	})
}

// carrierSystem returns the Galerkin system of a carrier. Mode ψⱼ of start begins with the amplitude ⟨ψⱼ, φᵢ⟩ of
// each of the carrier's orthonormal functions φᵢ, which the carrier's quadrature gives.
func carrierSystem(start pestr.Basis, c pestr.Carrier) *galerkinSystem {
	nodes, weights := c.Basis.Quadrature(1)
	modes := evalAll(start, nodes)
	modes.ScaleColumns(weights)
	return newGalerkinSystem(c.Basis, c.Coupling, kernel.Product(modes, evalAll(c.Basis, nodes).T()))
}

// A galerkinSystem evolves modes as combinations of some functions. Row j of start·e^(At) holds the amplitudes of
// mode j at time t, where A = Ω − Λ.
type galerkinSystem struct {
	functions pestr.Basis         // their eigenvalues are the diagonal of Λ
	ladder    *expint.Exponential // multiplies by e^(At)
	start     kernel.Mat          // the amplitudes at time 0, modes×functions
}

// newGalerkinSystem returns the system of some functions with the coupling Ω, which may be nil.
func newGalerkinSystem(functions pestr.Basis, coupling *mat.Dense, start kernel.Mat) *galerkinSystem {
	var omega kernel.Mat
	if coupling != nil {
		omega = kernel.View(coupling)
	}
	ladder := expint.NewExponential(expint.Generator(functions.Eigenvalues(), omega, 1))
	return &galerkinSystem{functions: functions, ladder: ladder, start: start}
}

// reducedSystem returns the Galerkin system that reduce builds when it is given each of the modes as an initial
// state.
func reducedSystem(ctx context.Context, reduce reduceFunc, modes pestr.Basis) (*galerkinSystem, error) {
	const (
		perMode = 2  // functions of the reduction for each mode
		spare   = 48 // further functions
	)
	// nodes is the Nodes of each load. On a line, not counting the coordinate that numbers any fields, sample the
	// modes finely: they need not be smooth across the elements of the reduction.
	nodes := 1
	if modes.Dim()-min(viewOf(modes).fields, 1) == 1 {
		nodes = 2048
	}
	loads := make([]pestr.Load, len(modes.Eigenvalues()))
	for j := range loads {
		loads[j] = pestr.Load{Initial: true, Nodes: nodes, Shape: func(x []float64) float64 {
			psi := make([]float64, j+1)
			modes.Eval(psi, x)
			return psi[j]
		}}
	}
	r, err := reduce(ctx, perMode*len(loads)+spare, loads)
	if err != nil {
		return nil, err
	}
	start := kernel.New(len(loads), len(r.Basis.Eigenvalues()))
	for j, load := range loads {
		amplitudes, err := r.Project(load)
		if err != nil {
			return nil, err
		}
		copy(start.Row(j), amplitudes)
	}
	return newGalerkinSystem(r.Basis, r.Coupling, start), nil
}

// carriedBy returns the view whose modes start as the modes of v, and evolve in the system from build. It calls
// build at most once, when the system is first needed. The view's eigenvalues only order the modes, and its
// decayRates are the system's.
func (v view) carriedBy(build func() (*galerkinSystem, error)) view {
	start := v.withoutEvolution()
	start.factors, start.index = nil, nil
	if start.errors == nil { // the modes are in closed form, but their evolution is numerical
		start.errors = make([]float64, len(v.eigenvalues))
	}
	carried, build := start, sync.OnceValues(build)
	carried.evolve = func(elapsed float64) (pestr.Basis, error) {
		if err := checkElapsed(elapsed); elapsed == 0 || err != nil {
			return start.basis(), err
		}
		s, err := build()
		if err != nil {
			return nil, err
		}
		return s.after(start.basis(), elapsed), nil
	}
	carried.decayRates = sync.OnceValue(func() []float64 {
		if s, err := build(); err == nil { // an error is reported when the modes evolve
			if rates := s.ladder.DecayRates(); len(rates) >= len(v.eigenvalues) {
				return rates
			}
		}
		return v.eigenvalues
	})
	return carried
}

// checkElapsed returns an error unless a time of evolution is finite and not negative.
func checkElapsed(elapsed float64) error {
	if !(elapsed >= 0) || !fault.Finite(elapsed) {
		return fault.New(fault.ErrOrigin, "the modes cannot evolve for a time of %g", elapsed)
	}
	return nil
}

// after returns the modes as they are after the elapsed time. modes supplies only their domain and eigenvalues.
func (s *galerkinSystem) after(modes pestr.Basis, elapsed float64) evolvedBasis {
	amplitudes := sync.OnceValue(func() kernel.Mat {
		a := s.start.Clone()
		s.ladder.Advance(a, elapsed)
		return a
	})
	return evolvedBasis{Basis: modes, galerkinSystem: s, elapsed: elapsed, amplitudes: amplitudes}
}

// An evolvedBasis is the modes of a galerkinSystem after some time.
type evolvedBasis struct {
	pestr.Basis // the modes at time 0, for their domain and eigenvalues
	*galerkinSystem
	elapsed    float64
	amplitudes func() kernel.Mat // start·e^(A·elapsed), computed on first use
}

func (b evolvedBasis) Eval(dst, x []float64) { evalOne(b, dst, x) }

// EvalBatch computes start·e^(At)·Φ, where Φ is the system's functions at the points, functions×points. For a few
// points it forms e^(At)·Φ first, which is less work than advancing every mode.
func (b evolvedBasis) EvalBatch(dst, x *mat.Dense) {
	const few = 4 // the most points for which e^(At)·Φ is formed first
	out, functions, amplitudes := kernel.View(dst), evalAll(b.functions, x), b.start
	if out.Cols <= few {
		byPoint := functions.T().Clone()
		b.ladder.AdvanceTransposed(byPoint, b.elapsed)
		functions = byPoint.T()
	} else {
		amplitudes = b.amplitudes()
	}
	out.Zero()
	kernel.Gemm(out, 1, amplitudes.RowRange(0, out.Rows), functions)
}
