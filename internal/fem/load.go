package fem

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/sparse"
)

// Load is a function that drives a field.
type Load struct {
	Shape    func(x r3.Vec) float64
	Boundary bool
	Edge     int // of the boundary; negative for all of it
}

// loadVectors returns the integral of a load against each function of the space. That of
// a Dirichlet wall is apart, since it is the value there and not a force. The nodes are
// at most so far apart, or else those of the mass matrix.
func (s *Space) loadVectors(l Load, spacing float64) (force, held []float64, err error) {
	force, held = make([]float64, s.size()), make([]float64, s.size())
	var (
		nodes  []node
		values []float64
	)
	add := func(dst []float64, cell, opposite int, gain func(n *node) float64) {
		rules := s.element.rulesOf(max(int(math.Ceil(s.mesh.Diameter(cell)/spacing/float64(s.element.order+1))), 1))
		r := rules.cell
		if opposite >= 0 {
			r = rules.facets[opposite]
		}
		nodes, values = s.appendNodes(nodes[:0], cell, r, opposite), values[:0]
		for q := range nodes {
			values = append(values, nodes[q].weight*gain(&nodes[q])*l.Shape(nodes[q].x))
		}
		for f, i := range s.unknowns[cell] {
			dst[i] += kernel.Dot(values, r.values.Row(f))
		}
	}
	one := func(*node) float64 { return 1 }
	if !l.Boundary {
		for cell := range s.mesh.Cells {
			add(force, cell, -1, one)
		}
		return force, held, nil
	}
	found := false
	for _, facet := range s.mesh.Facets {
		if l.Edge >= 0 && facet.Edge != l.Edge {
			continue
		}
		found = true
		if s.Wall(facet.Edge).Dirichlet {
			add(held, facet.Cell, facet.Opposite, one)
			continue
		}
		add(force, facet.Cell, facet.Opposite, func(n *node) float64 {
			c, _ := s.Coefficients(s.inside(facet.Cell, n.x)) // a bad one shows in the assembly, or as NaN
			return s.conductance(c, n.normal)
		})
	}
	if !found {
		return nil, nil, fault.New(fault.ErrSetting,
			"there is boundary data for a side that the domain does not have; check the number of its edge")
	}
	return force, held, nil
}

// loadSpacing returns how far apart the nodes may be to see some loads.
func (s *Space) loadSpacing(loads []Load) (float64, error) {
	const seen = 1e-5 // the relative change of a load's integrals
	fine := []float64{1: 1. / 16384, 2: 1. / 700, 3: 1. / 100}[s.element.dim]
	for _, l := range loads {
		var moments [2][]float64
		for i, spacing := range []float64{math.Inf(1), fine} {
			force, held, err := s.loadVectors(l, spacing)
			if err != nil {
				return 0, err
			}
			floats.Add(force, held)
			moments[i] = indices.Gather(force, indices.Where(s.size(), func(i int) bool { return s.degrees[i] == 1 }))
		}
		if floats.Distance(moments[0], moments[1], 1) > seen*floats.Norm(moments[1], 1) {
			return fine, nil
		}
	}
	return math.Inf(1), nil
}

// wallValues returns functions on the Dirichlet walls that are orthonormal there, and
// span the data whose integrals are the columns of held.
func (s *Space) wallValues(ctx context.Context, held kernel.Mat) (kernel.Mat, error) {
	const dependent = 1e-14
	pinned := indices.Where(s.size(), func(i int) bool { return s.pinned[i] })
	if kernel.MaxAbs(held.Data) == 0 {
		return kernel.New(s.size(), 0), nil
	}
	walls := slices.DeleteFunc(slices.Clone(s.mesh.Facets), func(f Facet) bool { return !s.Wall(f.Edge).Dirichlet })
	var cliques []sparse.Clique
	for _, facet := range walls {
		cliques = append(cliques, sparse.Clique{Unknowns: s.unknowns[facet.Cell], Centre: s.mesh.FacetCentre(facet)})
	}
	gram, a := sparse.New(s.size(), cliques), newAssembler(s)
	for _, facet := range walls {
		a.clear()
		if err := a.integrateWall(facet); err != nil {
			return held, err
		}
		gram.Add(s.unknowns[facet.Cell], a.local[mass])
	}
	elimination, ordered, err := sparse.Plan(sparse.Restrict(pinned, gram)...)
	if err != nil {
		return held, err
	}
	factor, err := elimination.Cholesky(ctx, s.pool, ordered[0])
	if err != nil {
		return held, err
	}
	values := held.Clone()
	if err := factor.Solve(ctx, pinned, values); err != nil {
		return held, err
	}
	weights, err := independent(ctx, kernel.Product(values.T(), held), nil, dependent)
	return kernel.Product(values, weights), err
}

// independent returns the weights that make some vectors orthonormal, from their Gram
// matrix. It leaves out directions with under a share of the squared lengths, to which
// squares, if not nil, adds what the vectors have lost already.
func independent(ctx context.Context, gram kernel.Mat, squares []float64, share float64) (kernel.Mat, error) {
	scales := make([]float64, gram.Rows)
	for j := range scales {
		square := gram.At(j, j)
		if squares != nil {
			square += squares[j]
		}
		if square > 0 {
			scales[j] = 1 / math.Sqrt(square)
		}
	}
	for i, scale := range scales {
		kernel.Mul(gram.Row(i), gram.Row(i), scales)
		floats.Scale(scale, gram.Row(i))
	}
	weights, err := sparse.Orthonormalizer(ctx, gram, share)
	for i := 0; err == nil && i < weights.Rows; i++ {
		floats.Scale(scales[i], weights.Row(i))
	}
	return weights, err
}
