package differential

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/blas/blas64"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A function is given by its coordinates: its first q − 1 derivatives at 0, and then the coefficients of u⁽q⁾ in
// orthonormal Legendre polynomials on each element. Its energy ∫(u⁽q⁾)² is then a sum of squares, so the Galerkin
// matrix is well conditioned at any degree. The coordinates ascend by degree, over all the elements.

// A space is the piecewise polynomials that meet some conditions.
type space struct {
	*Medium
	mesh  mesh
	slots []slot // of the coordinates after the first q

	basis kernel.Mat // orthonormal coordinates, one function to a row, the lowest degrees first

	// lifts has, for each end, a function of low degree that meets the conditions with unit data there, or zero.
	lifts kernel.Mat
}

// A slot is a Legendre polynomial of an element.
type slot struct{ element, degree int }

// A resolution says how fine a mesh is.
type resolution struct {
	halfWaves int
	spare     int // further degrees in each element
	layers    int // elements that shrink toward each singular end, for a solution that goes as a fractional power
}

// newMesh returns the elements for a resolution.
func (m *Medium) newMesh(r resolution) (elements mesh) {
	const shrink = 0.15 // from one layer to the next, as is usual in hp methods
	first := 0
	for i := range m.pieces {
		p := &m.pieces[i]
		edges := []float64{p.lo, p.hi}
		for side, e := range m.ends {
			width := p.hi - p.lo
			for layer := 0; e.singular && edges[side] == float64(side) && layer < r.layers; layer++ {
				if width *= shrink; width > 1e8*m.Rounding {
					edges = append(edges, near(side, width))
				}
			}
		}
		slices.Sort(edges)
		for n, lo := range edges[:len(edges)-1] {
			share := p.travel / m.travel * math.Sqrt((edges[n+1]-lo)/(p.hi-p.lo))
			count := m.Order + int(math.Pi/2*float64(r.halfWaves)*share+float64(r.spare)*min(1, 0.4+4*share))
			elements = append(elements, element{piece: p, lo: lo, hi: edges[n+1], first: first, count: count + 1})
			first += count + 1
		}
	}
	return elements
}

// newSpace returns the functions on a mesh that have so many continuous derivatives, counting the value, and meet
// each condition that has no others. That is p for the operator's own space, and q for one of finite energy.
func (m *Medium) newSpace(elements mesh, derivatives int) *space {
	s, q := &space{Medium: m, mesh: elements}, m.Order/2
	for degree := 0; q+len(s.slots) < elements.size()-q*(len(elements)-1); degree++ {
		for i, e := range elements {
			if degree < e.count-q {
				s.slots = append(s.slots, slot{i, degree})
			}
		}
	}
	images, data := s.constraints(derivatives)
	s.basis, s.lifts = nullSpace(images), kernel.New(2, images.Rows)
	if images.Cols == 0 {
		return s
	}
	// The least coordinates of low degree that meet the data. Those have the degrees to meet any conditions.
	low := q + len(elements)*(q+1)
	for side := range s.ends {
		var lift mat.VecDense
		_ = lift.SolveVec(images.RowRange(0, low).Dense().T(), mat.NewVecDense(images.Cols, data[side])) // as exact as it can be
		copy(s.lifts.Row(side), lift.RawVector().Data)
	}
	return s
}

// derivatives returns the Legendre coefficients of u, u′, …, u⁽ᵖ⁾, for the functions with some coordinates, one to a row.
func (s *space) derivatives(coordinates kernel.Mat) []kernel.Mat {
	q, all := s.Order/2, make([]kernel.Mat, s.Order+1)
	for k := range all {
		all[k] = kernel.New(coordinates.Rows, s.mesh.size())
	}
	norms := make([]float64, len(s.slots))
	for n, slot := range s.slots {
		e := s.mesh[slot.element]
		norms[n] = math.Sqrt(float64(2*slot.degree+1) / (e.hi - e.lo))
	}
	for i := range coordinates.Rows {
		x := coordinates.Row(i)
		for n, slot := range s.slots {
			all[q].Set(i, s.mesh[slot.element].first+slot.degree, norms[n]*x[q+n])
		}
		for k := q - 1; k >= 0; k-- {
			copy(all[k].Row(i), s.mesh.integrate(all[k+1].Row(i), x[k]))
		}
		for k := q + 1; k <= s.Order; k++ {
			copy(all[k].Row(i), s.mesh.differentiate(all[k-1].Row(i)))
		}
	}
	return all
}

// constraints returns what each coordinate, one to a row, adds to each condition and to each jump of a derivative
// between elements. It also returns what those must come to, for unit data at each end.
func (s *space) constraints(derivatives int) (images kernel.Mat, data [2][]float64) {
	size := s.Order/2 + len(s.slots)
	unit := s.derivatives(kernel.Identity(size))
	var rows []float64
	add := func(image func(i int) float64, lower, upper float64) {
		row := make([]float64, size)
		for i := range row {
			row[i] = image(i)
		}
		scale := 1 / kernel.MaxAbs(row)
		floats.Scale(scale, row)
		rows, data[0], data[1] = append(rows, row...), append(data[0], scale*lower), append(data[1], scale*upper)
	}
	for side, e := range []element{s.mesh[0], s.mesh[len(s.mesh)-1]} {
		for _, c := range s.ends[side].conditions {
			if len(c.row) > derivatives {
				continue
			}
			add(func(i int) (sum float64) {
				for k, factor := range c.row {
					sum += factor * e.atEnd(unit[k].Row(i), side)
				}
				return sum
			}, c.data*float64(1-side), c.data*float64(side))
		}
	}
	for n, right := range s.mesh[1:] {
		for k := s.Order / 2; k < derivatives; k++ {
			add(func(i int) float64 { return right.atEnd(unit[k].Row(i), 0) - s.mesh[n].atEnd(unit[k].Row(i), 1) }, 0, 0)
		}
	}
	return kernel.Wrap(rows, len(data[0]), size).T().Clone(), data
}

// nullSpace returns orthonormal combinations of the rows of a matrix that come to zero, by a QR factorization
// with Givens rotations. It takes the rows in order, so each combination has only the earliest rows that it can.
func nullSpace(images kernel.Mat) kernel.Mat {
	size, constraints := images.Rows, images.Cols
	pivots := make([][]float64, constraints) // each is a row of R, and then its combination
	var null []float64
	for i := range size {
		row := make([]float64, constraints+size)
		copy(row, images.Row(i))
		row[constraints+i] = 1
		for c := 0; c < constraints && row != nil; c++ {
			switch pivot := pivots[c]; {
			case row[c] == 0:
			case pivot == nil:
				pivots[c], row = row, nil
			default:
				cos, sin, _, _ := blas64.Rotg(pivot[c], row[c])
				blas64.Implementation().Drot(constraints+i+1, pivot, 1, row, 1, cos, sin)
			}
		}
		if row != nil {
			null = append(null, row[constraints:]...)
		}
	}
	return kernel.Wrap(null, len(null)/size, size)
}

// rule returns a quadrature with the weight of the norm, for products of the functions and the coefficients.
func (m *Medium) rule(elements mesh, density int) (r quadrature.Rule) {
	for _, e := range elements {
		for panel := range density {
			width := (e.hi - e.lo) / float64(density)
			lo := e.lo + width*float64(panel)
			// A fractional power at a singular end belongs in the rule.
			var powers [2]float64
			for side, touches := range []bool{e.lo == 0 && panel == 0, e.hi == 1 && panel == density-1} {
				if touches {
					powers[side] = m.power(side) - math.Ceil(m.power(side))
				}
			}
			unit := quadrature.Jacobi(e.count+fitNodes, powers[0], powers[1])
			for n, x := range unit.X {
				own := math.Pow(x, powers[0]) * math.Pow(1-x, powers[1])
				r.X = append(r.X, lo+width*x)
				r.W = append(r.W, width*unit.W[n]/own*m.weight(e.piece, lo+width*x))
			}
		}
	}
	return r
}

// tables holds some functions at the nodes of a rule, one function to a row.
type tables struct {
	coef     kernel.Mat // their Legendre coefficients
	values   kernel.Mat // u
	weighted kernel.Mat // u times the weights of the rule
	images   kernel.Mat // 𝓛u
	bending  kernel.Mat // u⁽q⁾
	weights  []float64
	leading  []float64 // |aₚ|
}

// tabulate returns the tables of the functions with some coordinates.
func (s *space) tabulate(coordinates kernel.Mat) (t tables, err error) {
	rule, derivatives := s.rule(s.mesh, 1), s.derivatives(coordinates)
	terms := kernel.New(s.Order+1, len(rule.X))
	for n, x := range rule.X {
		a, err := s.checked(x)
		if err != nil {
			return t, err
		}
		for k, v := range a {
			terms.Set(k, n, v)
		}
		t.leading = append(t.leading, math.Abs(a[s.Order]))
	}
	t.coef, t.weights, t.images = derivatives[0], rule.W, kernel.New(coordinates.Rows, len(rule.X))
	for k, coef := range derivatives {
		if k != 0 && k != s.Order/2 && kernel.MaxAbs(terms.Row(k)) == 0 {
			continue
		}
		table := kernel.New(coordinates.Rows, len(rule.X))
		s.mesh.eval(table, coef, rule.X)
		for i := range table.Rows {
			kernel.AddMul(t.images.Row(i), table.Row(i), terms.Row(k))
		}
		switch k {
		case 0:
			t.values = table
		case s.Order / 2:
			t.bending = table
		}
	}
	t.weighted = t.values.Clone()
	t.weighted.ScaleColumns(rule.W)
	return t, nil
}

// mass returns the matrix of ∫ φᵢφⱼ, in the weight of the norm.
func (t tables) mass() kernel.Mat { return kernel.Product(t.weighted, t.values.T()) }

// operator returns the matrix of ∫ φᵢ·𝓛φⱼ. Its lower triangle has the most digits, since it differentiates the smoother function.
func (t tables) operator() kernel.Mat { return kernel.Product(t.weighted, t.images.T()) }

// energy returns the matrix of ∫ c·φᵢ⁽q⁾φⱼ⁽q⁾, for a stiffness c at each node.
func (t tables) energy(stiffness []float64) kernel.Mat {
	scaled := t.bending.Clone()
	scaled.ScaleColumns(floats.MulTo(make([]float64, len(stiffness)), stiffness, t.weights))
	return kernel.Product(scaled, t.bending.T())
}
