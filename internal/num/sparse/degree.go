package sparse

import (
	"math"
	"slices"
)

// A matrix that comes with no geometry is ordered by approximate minimum degree (AMD). The elimination is followed
// on the quotient graph: an eliminated variable becomes an element, which stands for the clique of its
// neighbours, and variables with the same neighbours merge into one supervariable.

// A vertex is a supervariable, and once that is eliminated, an element.
type vertex struct {
	members   []int32 // its unknowns; nil once it has merged into another
	variables []int32 // the adjacent ones; for an element, its clique
	elements  []int32 // adjacent to a variable
	children  []int32 // the elements that an element has absorbed

	degree int // of a variable, a bound on the unknowns that it touches; of an element, the unknowns in its clique
	state  vertexState

	// While a pivot is eliminated, mark says that a variable is in its clique, or that the outside of an element is set.
	mark    int
	outside int // the unknowns of an element's clique that are not in the pivot's
}

type vertexState int8

const (
	variable vertexState = iota
	element
	gone // merged, absorbed, or put off to the end
)

// A quotientGraph is the state of the ordering.
type quotientGraph struct {
	vertices []vertex
	buckets  [][]int32 // the variables of each degree, among stale entries
	least    int       // no lower bucket has any
	left     int       // unknowns
	step     int
}

// minimumDegree returns the order of elimination, and its fronts with no boundaries yet.
func minimumDegree(p *pattern) (order []int, fronts []front) {
	g, hubs := newQuotientGraph(p)
	for g.left > 0 {
		g.eliminate(g.nextPivot())
	}
	root := vertex{members: hubs}
	for i, v := range g.vertices {
		if v.state == element {
			root.children = append(root.children, int32(i))
		}
	}
	t := assemblyTree{vertices: g.vertices}
	t.amalgamate(&root)
	t.emit(&root)
	return t.order, t.fronts
}

// newQuotientGraph also returns the hubs, which touch so much that updating them would take most of the time. They go last.
func newQuotientGraph(p *pattern) (g *quotientGraph, hubs []int32) {
	n := p.N()
	g = &quotientGraph{vertices: make([]vertex, n), buckets: make([][]int32, n+1)}
	dense, columns, own := int(10*math.Sqrt(float64(n))), slices.Clone(p.columns), make([]int32, n)
	for i := range n {
		if own[i] = int32(i); p.start[i+1]-p.start[i] > dense {
			g.vertices[i].state, hubs = gone, append(hubs, int32(i))
		}
	}
	for i := range g.vertices {
		if v := &g.vertices[i]; v.state == variable {
			v.members = own[i : i+1 : i+1]
			v.variables = slices.DeleteFunc(columns[p.start[i]:p.start[i+1]:p.start[i+1]],
				func(j int32) bool { return int(j) == i || g.vertices[j].state == gone })
			g.left++
			g.setDegree(int32(i), len(v.variables))
		}
	}
	return g, hubs
}

func (g *quotientGraph) setDegree(i int32, degree int) {
	g.vertices[i].degree, g.least = degree, min(g.least, degree)
	g.buckets[degree] = append(g.buckets[degree], i)
}

// nextPivot returns a variable of the least degree.
func (g *quotientGraph) nextPivot() int32 {
	for {
		bucket := g.buckets[g.least]
		if len(bucket) == 0 {
			g.least++
			continue
		}
		i := bucket[len(bucket)-1]
		g.buckets[g.least] = bucket[:len(bucket)-1]
		if v := &g.vertices[i]; v.state == variable && v.degree == g.least {
			return i
		}
	}
}

// eliminate turns a variable into an element, and updates the variables of its clique.
func (g *quotientGraph) eliminate(p int32) {
	g.step++
	pivot := &g.vertices[p]
	pivot.state, pivot.degree = element, 0
	g.left -= len(pivot.members)
	var clique []int32
	gather := func(variables []int32) {
		for _, i := range variables {
			if v := &g.vertices[i]; v.state == variable && v.mark != g.step {
				v.mark, clique = g.step, append(clique, i)
				pivot.degree += len(v.members)
			}
		}
	}
	gather(pivot.variables)
	for _, e := range pivot.elements {
		absorbed := &g.vertices[e]
		gather(absorbed.variables)
		absorbed.state, absorbed.variables = gone, nil
	}
	pivot.variables, pivot.children, pivot.elements = clique, pivot.elements, nil
	for _, i := range clique {
		g.prune(&g.vertices[i])
	}
	g.mergeTwins(clique)
	for _, i := range clique {
		if v := &g.vertices[i]; v.state == variable {
			g.setDegree(i, min(g.degreeOutside(v)+pivot.degree, g.left)-len(v.members))
			v.elements = append(v.elements, p)
		}
	}
}

// prune drops from a variable of the pivot's clique what the new element covers, and takes the variable
// off the outside of its other elements.
func (g *quotientGraph) prune(v *vertex) {
	v.variables = slices.DeleteFunc(v.variables, func(j int32) bool {
		return g.vertices[j].state != variable || g.vertices[j].mark == g.step
	})
	v.elements = slices.DeleteFunc(v.elements, func(e int32) bool { return g.vertices[e].state != element })
	for _, e := range v.elements {
		other := &g.vertices[e]
		if other.mark != g.step {
			other.mark, other.outside = g.step, other.degree
		}
		other.outside -= len(v.members)
	}
}

// degreeOutside bounds the unknowns that a variable touches outside the pivot's clique.
func (g *quotientGraph) degreeOutside(v *vertex) (degree int) {
	for _, j := range v.variables {
		degree += len(g.vertices[j].members)
	}
	for _, e := range v.elements {
		degree += g.vertices[e].outside
	}
	return degree
}

// mergeTwins joins the variables of a clique that have the same neighbours. Their lists are in the same order:
// variables ascend, and elements come in the order of their elimination.
func (g *quotientGraph) mergeTwins(clique []int32) {
	compare := func(i, j int32) int {
		a, b := &g.vertices[i], &g.vertices[j]
		if order := slices.Compare(a.elements, b.elements); order != 0 {
			return order
		}
		return slices.Compare(a.variables, b.variables)
	}
	slices.SortFunc(clique, compare)
	for first, n := 0, 1; n < len(clique); n++ {
		if compare(clique[first], clique[n]) != 0 {
			first = n
			continue
		}
		kept, twin := &g.vertices[clique[first]], &g.vertices[clique[n]]
		kept.members = append(kept.members, twin.members...)
		*twin = vertex{state: gone}
	}
}

// An assemblyTree turns the elements into fronts.
type assemblyTree struct {
	vertices []vertex
	order    []int
	fronts   []front
}

// amalgamate merges into each front the children that are tiny, or that add few zeros to it. A large front is
// one matrix product, where many small ones would each be a call.
func (t *assemblyTree) amalgamate(v *vertex) {
	const small, zeroShare = 16, 0.1 // unknowns; of the entries of the merged front
	children := v.children
	v.children = nil
	for _, c := range children {
		child := &t.vertices[c]
		t.amalgamate(child)
		size := len(v.members) + len(child.members)
		zeros := len(child.members) * (len(v.members) + v.degree - child.degree)
		if size <= small || float64(zeros) <= zeroShare*float64(size)*float64(size+v.degree) && size <= largestFront(v) {
			v.members, v.children = append(v.members, child.members...), append(v.children, child.children...)
		} else {
			v.children = append(v.children, c)
		}
	}
}

// largestFront bounds the unknowns of a merged front by those of its boundary. Otherwise a front that is large
// would find few zeros in every small child, and a path or a star would become one dense matrix.
func largestFront(v *vertex) int { return 4 * v.degree }

// emit appends the fronts of a subtree in postorder, and returns its last.
func (t *assemblyTree) emit(v *vertex) int {
	f := front{first: len(t.fronts)}
	for _, c := range v.children {
		f.children = append(f.children, t.emit(&t.vertices[c]))
	}
	f.lo = len(t.order)
	for _, i := range v.members {
		t.order = append(t.order, int(i))
	}
	f.hi = len(t.order)
	t.fronts = append(t.fronts, f)
	return len(t.fronts) - 1
}
