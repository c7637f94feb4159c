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

// A space is the piecewise polynomials on a mesh that meet the boundary conditions and are smooth across elements.
//
// A function u is given by its coordinates: the q values u, u′, …, u⁽q⁻¹⁾ at s = 0, and then the coefficients of u⁽q⁾
// in orthonormal Legendre polynomials on each element. Its energy ∫(u⁽q⁾)² is then a sum of squares, so the Galerkin
// matrix is well conditioned at any degree. The coordinates ascend by degree, over all the elements.
type space struct {
	*Medium
	mesh  mesh
	slots []slot // the polynomial that each coordinate after the first q multiplies

	basis kernel.Mat // functions×coordinates, with orthonormal rows, the lowest degrees first

	// lifts has a row of coordinates for each side: a function of low degree that meets the conditions with unit data on
	// that side. The row is zero if the side has no condition.
	lifts kernel.Mat
}

// A slot names the Legendre polynomial of one degree on one element.
type slot struct{ element, degree int }

// A resolution says how fine a mesh is.
type resolution struct {
	halfWaves int // of the fastest mode that the mesh must resolve, over the whole interval
	spare     int // further degrees in each element; a small element gets as few as 40% of them
	layers    int // graded elements at each singular end, where a solution may go as a fractional power
}

// newMesh returns a mesh of a given resolution. Each smooth piece is one element, but for the layers at a singular end.
func (m *Medium) newMesh(r resolution) (elements mesh) {
	const shrink = 0.15 // the ratio of the widths of successive layers, as is usual in hp methods
	first := 0
	for i := range m.pieces {
		p := &m.pieces[i]
		edges := []float64{p.lo, p.hi}
		for side, e := range m.ends {
			width := p.hi - p.lo
			for layer := 0; e.singular && edges[side] == float64(side) && layer < r.layers; layer++ {
				if width *= shrink; width > 1e8*m.Rounding {
					edges = append(edges, fromEnd(side, width))
				}
			}
		}
		slices.Sort(edges)
		for n, lo := range edges[:len(edges)-1] {
			// A polynomial needs π/2 degrees for each half-wave, and the element has about this share of the half-waves.
			share := p.phaseLength / m.phaseLength * math.Sqrt((edges[n+1]-lo)/(p.hi-p.lo))
			count := m.Order + int(math.Pi/2*float64(r.halfWaves)*share+float64(r.spare)*min(1, 0.4+4*share))
			elements = append(elements, element{piece: p, lo: lo, hi: edges[n+1], first: first, count: count + 1})
			first += count + 1
		}
	}
	return elements
}

// newSpace returns the space on a mesh in which u and its derivatives of order below the given number are continuous.
// It imposes only the conditions on those derivatives. The number is p for the domain of 𝓛, and q for the functions of
// finite energy.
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

	// A lifting is the solution of least norm among the coordinates of degree up to q, which are enough to meet any
	// conditions. An ill-conditioned solution is still the best there is, so the error is ignored.
	low := q + len(elements)*(q+1)
	for side := range s.ends {
		var lift mat.VecDense
		_ = lift.SolveVec(images.RowRange(0, low).Dense().T(), mat.NewVecDense(images.Cols, data[side]))
		copy(s.lifts.Row(side), lift.RawVector().Data)
	}
	return s
}

// derivatives returns the Legendre coefficients of u, u′, …, u⁽ᵖ⁾, each as a matrix with a row for each row of
// coordinates. It integrates and differentiates from u⁽q⁾.
func (s *space) derivatives(coordinates kernel.Mat) []kernel.Mat {
	q, all := s.Order/2, make([]kernel.Mat, s.Order+1)
	for k := range all {
		all[k] = kernel.New(coordinates.Rows, s.mesh.size())
	}
	norms := make([]float64, len(s.slots)) // make each Pⱼ orthonormal on its element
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

// constraints returns the linear constraints of [Medium.newSpace] as x·images = data, for a row x of coordinates.
// images has a column for each boundary condition, and for each jump of a derivative between elements. data[side] is
// the right-hand side for unit data on that side.
func (s *space) constraints(derivatives int) (images kernel.Mat, data [2][]float64) {
	size := s.Order/2 + len(s.slots)
	unit := s.derivatives(kernel.Identity(size))
	var rows []float64

	// add appends a constraint, scaled to a largest element of 1. image(i) is its value for coordinate i, and lower and
	// upper are its right-hand sides for data at each end.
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

	// The derivatives below order q are continuous by construction.
	for n, right := range s.mesh[1:] {
		for k := s.Order / 2; k < derivatives; k++ {
			add(func(i int) float64 { return right.atEnd(unit[k].Row(i), 0) - s.mesh[n].atEnd(unit[k].Row(i), 1) }, 0, 0)
		}
	}
	return kernel.Wrap(rows, len(data[0]), size).T().Clone(), data
}

// nullSpace returns an orthonormal basis of the vectors x with x·images = 0, one to a row, by a QR factorization with
// Givens rotations. It takes the rows of images in order, so each x involves only the earliest rows that it can.
func nullSpace(images kernel.Mat) kernel.Mat {
	size, constraints := images.Rows, images.Cols
	pivots := make([][]float64, constraints) // each is a row of R, followed by the matching row of Qᵀ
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

// rule returns a quadrature for products of the functions and the coefficients, with density panels in each element.
// Its weights include the weight of the norm.
func (m *Medium) rule(elements mesh, density int) (r quadrature.Rule) {
	for _, e := range elements {
		for panel := range density {
			width := (e.hi - e.lo) / float64(density)
			lo := e.lo + width*float64(panel)

			// At a singular end, a Gauss–Jacobi rule absorbs the fractional part of the weight's power.
			var powers [2]float64
			for side, touches := range []bool{e.lo == 0 && panel == 0, e.hi == 1 && panel == density-1} {
				if touches {
					powers[side] = m.weightPower(side) - math.Ceil(m.weightPower(side))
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

// tables holds functions u at the nodes of a quadrature, one function to a row.
type tables struct {
	coef        kernel.Mat // the Legendre coefficients of u
	values      kernel.Mat // u
	weighted    kernel.Mat // u times the weights of the rule
	images      kernel.Mat // 𝓛u
	derivativeQ kernel.Mat // u⁽q⁾
	weights     []float64  // of the quadrature, times the weight of the norm
	leading     []float64  // |aₚ| at each node
}

// tabulate returns the tables of the functions whose coordinates are the rows of a matrix.
func (s *space) tabulate(coordinates kernel.Mat) (t tables, err error) {
	rule, derivatives := s.rule(s.mesh, 1), s.derivatives(coordinates)
	terms := kernel.New(s.Order+1, len(rule.X))
	for n, x := range rule.X {
		a, err := s.checkedTerms(x)
		if err != nil {
			return t, err
		}
		for k, v := range a {
			terms.Set(k, n, v)
		}
		t.leading = append(t.leading, math.Abs(a[s.Order]))
	}

	// Sum 𝓛u = Σ aₖu⁽ᵏ⁾, and skip any derivative that is not needed.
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
			t.derivativeQ = table
		}
	}
	t.weighted = t.values.Clone()
	t.weighted.ScaleColumns(rule.W)
	return t, nil
}

// mass returns the matrix of ∫ φᵢφⱼ. Like the other forms, it is integrated in the weight of the norm.
func (t tables) mass() kernel.Mat { return kernel.Product(t.weighted, t.values.T()) }

// operator returns the matrix of ∫ φᵢ·𝓛φⱼ. Its lower triangle is the more accurate, since there 𝓛 applies to the
// function of lower degree.
func (t tables) operator() kernel.Mat { return kernel.Product(t.weighted, t.images.T()) }

// energy returns the matrix of ∫ c·φᵢ⁽q⁾φⱼ⁽q⁾, where stiffness holds c at each node.
func (t tables) energy(stiffness []float64) kernel.Mat {
	scaled := t.derivativeQ.Clone()
	scaled.ScaleColumns(floats.MulTo(make([]float64, len(stiffness)), stiffness, t.weights))
	return kernel.Product(scaled, t.derivativeQ.T())
}
