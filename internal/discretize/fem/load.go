package fem

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Load is a function of position that drives a field: a source, an initial state, or boundary data.
type Load struct {
	Shape    func(x r3.Vec) float64
	Boundary bool // Shape is boundary data
	Edge     int  // the wall that has the data; negative for all the walls
	Nodes    int  // quadrature nodes over the whole mesh that resolve Shape; 0 means 512²
}

// A loadIntegrator integrates loads against the basis functions of a space, and caches its quadratures. It is safe for
// concurrent use.
type loadIntegrator struct {
	*Space

	mu    sync.Mutex
	known map[quadratureKey][]localRule // the quadratures so far
}

// A quadratureKey holds the fields of a Load that decide its quadrature.
type quadratureKey struct {
	boundary    bool
	edge, nodes int
}

// A localRule is the quadrature on one cell or facet.
type localRule struct {
	cell      int
	rule      *rule // the reference rule, with the values of the shape functions
	dirichlet bool  // the facet is on a Dirichlet wall
	points    []r3.Vec
	weights   []float64 // on any other wall, these include the conductance, which turns data into a flux
}

// newLoadIntegrator returns an integrator on the space, with an empty cache.
func (s *Space) newLoadIntegrator() *loadIntegrator {
	return &loadIntegrator{Space: s, known: map[quadratureKey][]localRule{}}
}

// localRules returns the local rules that cover the cells or the walls of a key. It is nil if there is no such wall.
func (s *loadIntegrator) localRules(key quadratureKey) (locals []localRule) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known, ok := s.known[key]; ok {
		return known
	}
	const finest = 1. / 16384 // the least spacing, lest a network get as many nodes along a line as a plane has in all

	spacing := max(math.Pow(float64(key.nodes), -1/float64(s.element.dim)), finest) // the mesh has about unit size
	var nodes []quadNode

	// add appends the rule of a cell or a facet, with enough panels for the spacing.
	add := func(cell, opposite int, wall medium.Wall) {
		panels := int(math.Ceil(s.mesh.Diameter(cell) / spacing / float64(s.element.order+1)))
		rules := s.element.rulesOf(max(panels, 1))
		p := localRule{cell: cell, rule: rules.cell, dirichlet: wall.Dirichlet}
		if opposite != wholeCell {
			p.rule = rules.facets[opposite]
		}
		nodes = s.appendNodes(nodes[:0], cell, p.rule, opposite)
		p.points, p.weights = make([]r3.Vec, len(nodes)), make([]float64, len(nodes))
		for q, n := range nodes {
			p.points[q], p.weights[q] = n.x, n.weight
			if opposite != wholeCell && !wall.Dirichlet {
				c, _ := s.Coefficients(s.justInside(cell, n.x)) // the assembly reports any bad coefficient
				p.weights[q] *= s.conductance(c, n.normal)
			}
		}
		locals = append(locals, p)
	}
	for cell := 0; !key.boundary && cell < len(s.mesh.Cells); cell++ {
		add(cell, wholeCell, medium.Wall{})
	}
	for _, facet := range s.mesh.Facets {
		if key.boundary && (key.edge < 0 || facet.Edge == key.edge) {
			add(facet.Cell, facet.Opposite, s.Wall(facet.Edge))
		}
	}
	s.known[key] = locals
	return locals
}

// integrate returns the integrals of a load f against each basis function w, in the weight W of the inner product:
//
//	force    ∫ W·fw for a source, or ∮ W·conductance·fw for data on the walls that are not Dirichlet
//	moments  ∮ W·fw for data on Dirichlet walls, which is a value of u and not a force.
func (s *loadIntegrator) integrate(l Load) (force, moments []float64, err error) {
	locals := s.localRules(quadratureKey{l.Boundary, l.Edge, cmp.Or(l.Nodes, 512*512)})
	if locals == nil {
		return nil, nil, fault.New(fault.ErrSetting,
			"there is boundary data for a side that the domain does not have; check the number of its edge")
	}
	force, moments = make([]float64, s.size()), make([]float64, s.size())
	var values []float64
	for _, p := range locals {
		values = values[:0]
		for q, x := range p.points {
			values = append(values, p.weights[q]*l.Shape(x))
		}
		dst := force
		if p.dirichlet {
			dst = moments
		}
		for f, i := range s.unknowns[p.cell] {
			dst[i] += kernel.Dot(values, p.rule.values.Row(f))
		}
	}
	return force, moments, nil
}

// dirichletBasis returns, as columns, an orthonormal basis for the data on the Dirichlet walls. Each column of moments
// holds one load's moments there, and its L² projection x solves G·x = moments, where G = ∮ W·uw over those walls. The
// basis spans these x, and is zero at every free unknown.
func (s *Space) dirichletBasis(ctx context.Context, moments kernel.Mat) (kernel.Mat, error) {
	const dependent = 1e-14 // the share of a squared length below which a direction is rounding error
	fixed := indices.Where(s.size(), func(i int) bool { return s.fixed[i] })
	if kernel.MaxAbs(moments.Data) == 0 {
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
			return moments, err
		}
		gram.Add(s.unknowns[facet.Cell], a.local[mass])
	}
	elimination, ordered, err := sparse.Plan(sparse.Restrict(fixed, gram)...)
	if err != nil {
		return moments, err
	}
	factor, err := elimination.Cholesky(ctx, s.pool, ordered[0])
	if err != nil {
		return moments, err
	}
	values := moments.Clone()
	if err := factor.Solve(ctx, fixed, values); err != nil {
		return moments, err
	}
	weights, err := orthonormalizer(ctx, kernel.Product(values.T(), moments), nil, dependent)
	return kernel.Product(values, weights), err
}

// orthonormalizer returns a matrix T such that X·T is orthonormal, given the Gram matrix of the columns of X, which it
// overwrites. It scales each column to unit length first, and drops the directions whose squared length is then below
// share. If squares is not nil, it is the squared length that earlier projections have removed from each column, and
// counts toward that column's length.
func orthonormalizer(ctx context.Context, gram kernel.Mat, squares []float64, share float64) (kernel.Mat, error) {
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
