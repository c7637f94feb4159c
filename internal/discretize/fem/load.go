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
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Load is a function that drives a field.
type Load struct {
	Shape    func(x r3.Vec) float64
	Boundary bool
	Edge     int // of the boundary; negative for all of it
	Nodes    int // that it takes to see Shape, over the whole mesh; 0 means as many as 512²
}

// A sampler integrates loads against the functions of a space, and keeps its nodes. It is
// safe for concurrent use.
type sampler struct {
	*Space

	mu    sync.Mutex
	sides map[side][]patch
}

type side struct {
	boundary    bool
	edge, nodes int
}

// A patch is the nodes on one cell or facet.
type patch struct {
	cell    int
	rule    *rule
	held    bool // it is on a Dirichlet wall
	points  []r3.Vec
	weights []float64
}

func (s *Space) newSampler() *sampler {
	return &sampler{Space: s, sides: map[side][]patch{}}
}

// patches returns those of a side.
func (s *sampler) patches(on side) (patches []patch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known, ok := s.sides[on]; ok {
		return known
	}
	const finest = 1. / 16384 // on a network, whose segments would otherwise get all the nodes of a plane

	spacing := max(math.Pow(float64(on.nodes), -1/float64(s.element.dim)), finest) // the mesh has about unit size
	var nodes []node
	add := func(cell, opposite int, held bool) {
		rules := s.element.rulesOf(max(int(math.Ceil(s.mesh.Diameter(cell)/spacing/float64(s.element.order+1))), 1))
		p := patch{cell: cell, rule: rules.cell, held: held}
		if opposite >= 0 {
			p.rule = rules.facets[opposite]
		}
		nodes = s.appendNodes(nodes[:0], cell, p.rule, opposite)
		p.points, p.weights = make([]r3.Vec, len(nodes)), make([]float64, len(nodes))
		for q, n := range nodes {
			p.points[q], p.weights[q] = n.x, n.weight
			if opposite >= 0 && !held {
				c, _ := s.Coefficients(s.inside(cell, n.x)) // a bad one shows in the assembly
				p.weights[q] *= s.conductance(c, n.normal)
			}
		}
		patches = append(patches, p)
	}
	for cell := 0; !on.boundary && cell < len(s.mesh.Cells); cell++ {
		add(cell, -1, false)
	}
	for _, facet := range s.mesh.Facets {
		if on.boundary && (on.edge < 0 || facet.Edge == on.edge) {
			add(facet.Cell, facet.Opposite, s.Wall(facet.Edge).Dirichlet)
		}
	}
	s.sides[on] = patches
	return patches
}

// integrate returns the integral of a load against each function of the space. That of
// a Dirichlet wall is apart, since it is the value there and not a force.
func (s *sampler) integrate(l Load) (force, held []float64, err error) {
	patches := s.patches(side{l.Boundary, l.Edge, cmp.Or(l.Nodes, 512*512)})
	if patches == nil {
		return nil, nil, fault.New(fault.ErrSetting,
			"there is boundary data for a side that the domain does not have; check the number of its edge")
	}
	force, held = make([]float64, s.size()), make([]float64, s.size())
	var values []float64
	for _, p := range patches {
		values = values[:0]
		for q, x := range p.points {
			values = append(values, p.weights[q]*l.Shape(x))
		}
		dst := force
		if p.held {
			dst = held
		}
		for f, i := range s.unknowns[p.cell] {
			dst[i] += kernel.Dot(values, p.rule.values.Row(f))
		}
	}
	return force, held, nil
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
