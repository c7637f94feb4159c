// Package nodes solves M·u′ + K·u = 0 for the values u at finitely many nodes.
//
// If K is symmetric, or a weight for each node makes it so, it has real modes, which package sparse finds. Otherwise
// the modes of its symmetric part are a basis for the initial state, and a matrix exponential evolves them: that of the
// whole system, or of its Galerkin projection on a rational Krylov space.
package nodes

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// System is the two matrices, checked and copied.
type System struct {
	stiffness, mass *sparse.Matrix
	lumped          bool // the mass is diagonal

	// balance is log wᵢ, for weights in which wᵢKᵢⱼ = wⱼKⱼᵢ: the detailed balance of a reversible Markov chain.
	// It is zero for a symmetric K, and nil if there are no such weights.
	balance []float64

	depth int // of a breadth-first search, which is half the diameter of the graph or more
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// New reads a system. A nil mass is the identity.
func New(stiffness, mass mat.Matrix) (*System, error) {
	if fault.IsNil(stiffness) {
		return nil, invalid("Stiffness is nil; give a square matrix")
	}
	n, _ := stiffness.Dims()
	stiffnesses, err := entries("Stiffness", stiffness, n)
	if err != nil {
		return nil, err
	}
	var masses []sparse.Entry
	if fault.IsNil(mass) {
		for i := range int32(n) {
			masses = append(masses, sparse.Entry{Row: i, Col: i, Value: 1})
		}
	} else if masses, err = entries("Mass", mass, n); err != nil {
		return nil, err
	}
	matrices := sparse.FromEntries(n, stiffnesses, masses)
	s := &System{stiffness: matrices[0], mass: matrices[1]}
	s.lumped = !slices.ContainsFunc(masses, func(e sparse.Entry) bool { return e.Row != e.Col })
	return s, s.checkSign()
}

// entries returns the elements of a matrix that are not zero. It must be n×n.
func entries(name string, m mat.Matrix, n int) (list []sparse.Entry, err error) {
	const maxDense, maxNodes, maxEntries = 1 << 13, 1 << 22, 1 << 27
	if rows, cols := m.Dims(); rows != n || cols != n || n == 0 {
		return nil, invalid("the shapes do not match: %s is %d×%d, and must be square, with a row for each of the %d nodes",
			name, rows, cols, n)
	}
	visit, isSparse := nonzeros(m)
	if n > maxNodes || n > maxDense && !isSparse {
		return nil, fault.New(fault.ErrTooLarge, "%s has %d rows, and the limit is %d, or %d for a mat.NonZeroDoer",
			name, n, maxDense, maxNodes)
	}
	visit(func(i, j int, v float64) {
		switch {
		case err != nil || v == 0:
		case !fault.Finite(v) || min(i, j) < 0 || max(i, j) >= n:
			err = invalid("%s has %g in row %d and column %d; give finite values, within its %d rows", name, v, i, j, n)
		case len(list) == maxEntries:
			err = fault.New(fault.ErrTooLarge, "%s has over %d elements that are not zero, which is the limit", name, maxEntries)
		default:
			list = append(list, sparse.Entry{Row: int32(i), Col: int32(j), Value: v})
		}
	})
	return list, err
}

// nonzeros returns what visits the elements of a matrix, and whether that passes over its zeros.
func nonzeros(m mat.Matrix) (visit func(func(i, j int, v float64)), isSparse bool) {
	n, _ := m.Dims()
	switch m := m.(type) {
	case mat.NonZeroDoer:
		return m.DoNonZero, true
	case mat.Diagonal:
		return func(f func(i, j int, v float64)) {
			for i := range n {
				f(i, i, m.At(i, i))
			}
		}, true
	case mat.Untransposer:
		visit, isSparse = nonzeros(m.Untranspose())
		return func(f func(i, j int, v float64)) { visit(func(i, j int, v float64) { f(j, i, v) }) }, isSparse
	}
	return func(f func(i, j int, v float64)) {
		for i := range n * n {
			f(i/n, i%n, m.At(i/n, i%n))
		}
	}, false
}

// N returns the number of nodes.
func (s *System) N() int { return s.mass.N() }

// checkSign reports a stiffness that is the negative of a Laplacian: no diagonal is positive, and the rest make up for it.
func (s *System) checkSign() error {
	diagonal := s.stiffness.Diagonal()
	trace := floats.Sum(diagonal)
	if slices.Max(diagonal) <= 0 && trace < 0 && floats.Sum(s.stiffness.Values())-trace >= -trace/2 {
		return invalid("Stiffness has the signs of backward diffusion, which is ill-posed: a negative diagonal, and positive " +
			"links. The equation is Mass·u′ + Stiffness·u = 0, so negate it; for a Markov generator Q whose rows sum to 0, give −Qᵀ")
	}
	return nil
}

// Prepare checks the mass, and finds any weights that make the stiffness symmetric. The other methods need it, but for Multiple.
func (s *System) Prepare(ctx context.Context, pool parallel.Pool) error {
	if err := s.checkMass(ctx, pool); err != nil {
		return err
	}
	s.findBalance()
	return nil
}

func (s *System) checkMass(ctx context.Context, pool parallel.Pool) error {
	const remedy = "Mass must be symmetric and positive definite"
	diagonal := s.mass.Diagonal()
	if i := floats.MinIdx(diagonal); diagonal[i] <= 0 {
		return invalid("%s, but has %g on its diagonal in row %d", remedy, diagonal[i], i)
	}
	if s.lumped {
		return nil
	}
	if !symmetric(s.mass) {
		return invalid("%s, but is not symmetric; multiply Stiffness by its inverse instead", remedy)
	}
	// A singular matrix may have a Cholesky factor by rounding, but not once its diagonal is a little less.
	lessened := s.mass.Map(func(i, j int, v float64) float64 {
		if i == j {
			return v * (1 - 1e-12)
		}
		return v
	})
	elimination, ordered, err := sparse.Plan(lessened)
	if err == nil {
		_, err = elimination.Cholesky(ctx, pool, ordered[0])
	}
	if err == sparse.ErrIndefinite {
		return invalid("%s, but is singular or indefinite; check its assembly", remedy)
	}
	return err
}

// symmetric reports whether a matrix equals its transpose, but for the rounding of its assembly.
func symmetric(m *sparse.Matrix) bool {
	const rounding = 1e-13
	diagonal, transposed := m.Diagonal(), m.Transposed()
	for i := range m.N() {
		columns, row := m.Row(i)
		_, column := transposed.Row(i)
		for at, j := range columns {
			size := math.Abs(row[at]) + min(math.Abs(diagonal[i]), math.Abs(diagonal[j]))
			if math.Abs(row[at]-column[at]) > rounding*size {
				return false
			}
		}
	}
	return true
}

// findBalance follows wⱼ/wᵢ = Kᵢⱼ/Kⱼᵢ out along a breadth-first tree, and tests it on every other link.
func (s *System) findBalance() {
	const rounding = 1e-11
	n, transposed := s.N(), s.stiffness.Transposed()
	balance, level, balanced := make([]float64, n), make([]int, n), s.lumped
	for seed := range n {
		if level[seed] > 0 {
			continue
		}
		level[seed] = 1
		for queue := []int{seed}; len(queue) > 0; queue = queue[1:] {
			i := queue[0]
			s.depth = max(s.depth, level[i])
			columns, row := s.stiffness.Row(i)
			_, column := transposed.Row(i)
			for at, j := range columns {
				next := balance[i]
				if row[at] != column[at] {
					next += math.Log(row[at] / column[at])
				}
				if level[j] == 0 {
					level[j], balance[j], queue = level[i]+1, next, append(queue, int(j))
				}
				balanced = balanced && math.Abs(balance[j]-next) <= rounding // and both are finite
			}
		}
	}
	switch {
	case symmetric(s.stiffness):
		s.balance = make([]float64, n)
	case balanced:
		floats.AddConst(-(slices.Min(balance)+slices.Max(balance))/2, balance)
		s.balance = balance
	}
}

// Peclet returns the range of the log of the weights that make the stiffness symmetric, or +Inf if none do. For a
// drift along a line, it is the Péclet number.
func (s *System) Peclet() float64 {
	if s.balance == nil {
		return math.Inf(1)
	}
	return slices.Max(s.balance) - slices.Min(s.balance)
}

// weighted returns the matrices with each row times its weight, to the power of some share.
func (s *System) weighted(share float64) (stiffness, mass *sparse.Matrix) {
	if share == 0 || s.Peclet() == 0 {
		return s.stiffness, s.mass
	}
	weigh := func(i, _ int, v float64) float64 { return v * math.Exp(share*s.balance[i]) }
	return s.stiffness.Map(weigh), s.mass.Map(weigh)
}

// Multiple reports whether the system is another with scale·K + shift·M in place of its K, and so has the same modes.
func (s *System) Multiple(of *System) (scale, shift float64, ok bool) {
	const rounding = 1e-12
	k, own, m := of.stiffness.Values(), s.stiffness.Values(), s.mass.Values()
	if !s.mass.SamePattern(of.mass) || !slices.Equal(m, of.mass.Values()) {
		return 0, 0, false
	}
	// Least squares, by Gram–Schmidt.
	along := func(v []float64) float64 { return kernel.Dot(v, m) / kernel.Dot(m, m) }
	across := floats.AddScaledTo(make([]float64, len(k)), k, -along(k), m)
	scale = kernel.Dot(own, across) / kernel.Dot(k, across)
	rest := floats.AddScaledTo(make([]float64, len(k)), own, -scale, k)
	if shift = along(rest); math.Abs(shift) <= rounding*math.Abs(along(own)) {
		shift = 0
	}
	for at, v := range own {
		if !(math.Abs(rest[at]-shift*m[at]) <= rounding*math.Abs(v)) {
			return 0, 0, false
		}
	}
	return scale, shift, scale > 0
}
