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

// System holds checked copies of M and K, which share one symmetric sparsity pattern.
type System struct {
	stiffness, mass *sparse.Matrix
	lumped          bool // the mass is diagonal

	// logWeights holds log wᵢ, for weights with wᵢKᵢⱼ = wⱼKⱼᵢ: the detailed balance of a reversible Markov chain. It is
	// all zero for a symmetric K, and nil if there are no such weights.
	logWeights []float64

	depth int // the levels of a breadth-first search of the graph: at least half its diameter
}

// invalid returns an error of the kind ErrOperator.
func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

// New copies K and M, and checks their shapes and elements. A nil mass is the identity. Call Prepare next.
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

// entries returns the nonzero elements of a matrix, or an error that names it unless it is n×n and finite.
func entries(name string, m mat.Matrix, n int) (list []sparse.Entry, err error) {
	const (
		maxDense   = 1 << 13 // the most rows of a matrix whose every element must be read
		maxNodes   = 1 << 22 // the most rows of a sparse matrix
		maxEntries = 1 << 27 // the most nonzero elements, which take 2 GiB as a list
	)
	if rows, cols := m.Dims(); rows != n || cols != n || n == 0 {
		return nil, invalid("the shapes do not match: %s is %d×%d, and must be square, "+
			"with a row for each of the %d nodes", name, rows, cols, n)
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
			err = fault.New(fault.ErrTooLarge,
				"%s has over %d elements that are not zero, which is the limit", name, maxEntries)
		default:
			list = append(list, sparse.Entry{Row: int32(i), Col: int32(j), Value: v})
		}
	})
	return list, err
}

// nonzeros returns a function that visits at least the nonzero elements of a square matrix, and whether it does so
// without reading all n² elements.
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

// checkSign returns an error if K looks like a Laplacian with the wrong sign: no diagonal element is positive, and the
// elements off the diagonal sum to at least half of −trace K, which is positive.
func (s *System) checkSign() error {
	diagonal := s.stiffness.Diagonal()
	trace := floats.Sum(diagonal)
	if slices.Max(diagonal) <= 0 && trace < 0 && floats.Sum(s.stiffness.Values())-trace >= -trace/2 {
		return invalid("Stiffness has the signs of backward diffusion, which is ill-posed: " +
			"a negative diagonal, and positive links. The equation is Mass·u′ + Stiffness·u = 0, so negate it; " +
			"for a Markov generator Q whose rows sum to 0, give −Qᵀ")
	}
	return nil
}

// Prepare checks the mass, and finds any weights that make the stiffness symmetric. It must be called before any method
// other than N and Multiple.
func (s *System) Prepare(ctx context.Context, pool parallel.Pool) error {
	if err := s.checkMass(ctx, pool); err != nil {
		return err
	}
	s.findWeights()
	return nil
}

// checkMass returns an error unless M is symmetric and positive definite.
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

	// Rounding can give a singular matrix a Cholesky factor, but not once its diagonal is slightly reduced.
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
	const rounding = 1e-13 // relative to the element plus the smaller of its two diagonal elements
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

// findWeights sets logWeights and depth. It propagates wⱼ/wᵢ = Kᵢⱼ/Kⱼᵢ along a breadth-first tree of each connected
// component, and tests that ratio on every other link. Unequal weights need a diagonal M, which they keep symmetric.
func (s *System) findWeights() {
	const rounding = 1e-11 // the mismatch in log w that is allowed on a link
	n, transposed := s.N(), s.stiffness.Transposed()
	logWeights, level, balanced := make([]float64, n), make([]int, n), s.lumped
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
				next := logWeights[i]
				if row[at] != column[at] {
					next += math.Log(row[at] / column[at])
				}
				if level[j] == 0 {
					level[j], logWeights[j], queue = level[i]+1, next, append(queue, int(j))
				}
				balanced = balanced && math.Abs(logWeights[j]-next) <= rounding // false for a NaN or an infinity
			}
		}
	}
	switch {
	case symmetric(s.stiffness):
		s.logWeights = make([]float64, n)
	case balanced: // centre the range of log w on 0, against overflow
		floats.AddConst(-(slices.Min(logWeights)+slices.Max(logWeights))/2, logWeights)
		s.logWeights = logWeights
	}
}

// Peclet returns the range of the log of the weights that make the stiffness symmetric, or +Inf if none do. For a
// drift along a line, it is the Péclet number.
func (s *System) Peclet() float64 {
	if s.logWeights == nil {
		return math.Inf(1)
	}
	return slices.Max(s.logWeights) - slices.Min(s.logWeights)
}

// weighted returns K and M with each row i multiplied by wᵢ^share.
func (s *System) weighted(share float64) (stiffness, mass *sparse.Matrix) {
	if share == 0 || s.Peclet() == 0 {
		return s.stiffness, s.mass
	}
	weigh := func(i, _ int, v float64) float64 { return v * math.Exp(share*s.logWeights[i]) }
	return s.stiffness.Map(weigh), s.mass.Map(weigh)
}

// Multiple reports whether s has the same M as the system of, and the stiffness scale·K + shift·M with scale > 0, where
// K belongs to that system. The two then have the same modes, with the eigenvalues scale·λ + shift.
func (s *System) Multiple(of *System) (scale, shift float64, ok bool) {
	const rounding = 1e-12 // the relative misfit that is allowed in each element
	k, own, m := of.stiffness.Values(), s.stiffness.Values(), s.mass.Values()
	if !s.mass.SamePattern(of.mass) || !slices.Equal(m, of.mass.Values()) {
		return 0, 0, false
	}

	// Fit scale and shift to the elements by least squares. along gives the coefficient of a projection on M, and across
	// is the part of K that is orthogonal to M.
	along := func(v []float64) float64 { return kernel.Dot(v, m) / kernel.Dot(m, m) }
	across := floats.AddScaledTo(make([]float64, len(k)), k, -along(k), m)
	scale = kernel.Dot(own, across) / kernel.Dot(k, across)
	rest := floats.AddScaledTo(make([]float64, len(k)), own, -scale, k)
	if shift = along(rest); math.Abs(shift) <= rounding*math.Abs(along(own)) {
		shift = 0
	}

	// The fit must hold for every element.
	for at, v := range own {
		if !(math.Abs(rest[at]-shift*m[at]) <= rounding*math.Abs(v)) {
			return 0, 0, false
		}
	}
	return scale, shift, scale > 0
}
