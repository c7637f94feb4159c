package sparse

import (
	"math"
	"slices"
)

// A matrix that has no geometry is ordered by approximate minimum degree (AMD). The elimination is simulated on the
// quotient graph. There an eliminated variable becomes an element, which stands for the clique of its neighbours, and
// variables with the same neighbours merge into one supervariable. The pivot is the variable being eliminated.

// A vertex is a supervariable, and once that is eliminated, an element.
type vertex struct {
	members   []int32 // its unknowns; nil once it has merged into another supervariable
	variables []int32 // of a variable, the adjacent variables; of an element, its clique
	elements  []int32 // of a variable, the adjacent elements
	children  []int32 // the elements that an element has absorbed

	degree int // of a variable, a bound on its adjacent unknowns; of an element, the unknowns in its clique
	state  vertexState

	// mark equals the graph's step if this variable is in the present pivot's clique, or if outside has been set for
	// this element and that pivot.
	mark    int
	outside int // the number of unknowns in an element's clique that are not in the pivot's clique
}

// vertexState says what a vertex stands for at present.
type vertexState int8

const (
	variable vertexState = iota // not yet eliminated
	element                     // eliminated
	removed                     // merged, absorbed, or a dense row that is put off to the end
)

// A quotientGraph is the state of the ordering.
type quotientGraph struct {
	vertices []vertex
	buckets  [][]int32 // the variables of each degree; an entry is stale if its variable has changed since
	least    int       // all the buckets below this degree are empty
	left     int       // the number of unknowns not yet eliminated
	step     int       // the number of pivots so far
}

// minimumDegree returns the order of elimination, and its fronts with no boundaries yet.
func minimumDegree(p *pattern) (order []int, fronts []front) {
	g, denseRows := newQuotientGraph(p)
	for g.left > 0 {
		g.eliminate(g.nextPivot())
	}

	// The root front holds the dense rows, and its children are the elements that were never absorbed.
	root := vertex{members: denseRows}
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

// newQuotientGraph returns the graph of a pattern, without its dense rows, which it lists. A dense row has over 10√n
// elements, and updating it would take most of the time, so it is eliminated last.
func newQuotientGraph(p *pattern) (g *quotientGraph, denseRows []int32) {
	n := p.N()
	g = &quotientGraph{vertices: make([]vertex, n), buckets: make([][]int32, n+1)}
	dense, columns, own := int(10*math.Sqrt(float64(n))), slices.Clone(p.columns), make([]int32, n)
	for i := range n {
		if own[i] = int32(i); p.start[i+1]-p.start[i] > dense {
			g.vertices[i].state, denseRows = removed, append(denseRows, int32(i))
		}
	}
	for i := range g.vertices {
		if v := &g.vertices[i]; v.state == variable {
			v.members = own[i : i+1 : i+1]
			v.variables = slices.DeleteFunc(columns[p.start[i]:p.start[i+1]:p.start[i+1]],
				func(j int32) bool { return int(j) == i || g.vertices[j].state == removed })
			g.left++
			g.setDegree(int32(i), len(v.variables))
		}
	}
	return g, denseRows
}

// setDegree records the degree of variable i, and puts it in that bucket.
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

	// The new element's clique is the pivot's variables, and the cliques of its elements, which it absorbs.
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
		absorbed.state, absorbed.variables = removed, nil
	}
	pivot.variables, pivot.children, pivot.elements = clique, pivot.elements, nil
	for _, i := range clique {
		g.prune(&g.vertices[i])
	}
	g.mergeIndistinguishable(clique)

	// The approximate degree is the unknowns in the new clique and outside it, less the variable's own.
	for _, i := range clique {
		if v := &g.vertices[i]; v.state == variable {
			g.setDegree(i, min(g.degreeOutside(v)+pivot.degree, g.left)-len(v.members))
			v.elements = append(v.elements, p)
		}
	}
}

// prune drops from the lists of a variable in the pivot's clique the neighbours that the new element covers. It also
// subtracts the variable's unknowns from the outside count of each of its other elements.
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

// degreeOutside bounds the number of unknowns adjacent to a variable outside the pivot's clique.
func (g *quotientGraph) degreeOutside(v *vertex) (degree int) {
	for _, j := range v.variables {
		degree += len(g.vertices[j].members)
	}
	for _, e := range v.elements {
		degree += g.vertices[e].outside
	}
	return degree
}

// mergeIndistinguishable merges the variables of a clique that have the same neighbours into supervariables. Their
// lists can be compared directly, since variables ascend, and elements come in the order of their elimination.
func (g *quotientGraph) mergeIndistinguishable(clique []int32) {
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
		*twin = vertex{state: removed}
	}
}

// An assemblyTree turns the elements into fronts.
type assemblyTree struct {
	vertices []vertex
	order    []int
	fronts   []front
}

// amalgamate merges into each front of the subtree of v the children that are tiny, or that add few zeros to it. A
// large front takes one matrix product, where many small ones would each take a call.
func (t *assemblyTree) amalgamate(v *vertex) {
	const (
		small     = 16  // a merged front of at most this many unknowns is always accepted
		zeroShare = 0.1 // the largest share of a merged front's entries that may be new zeros
	)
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

// largestFront returns the most unknowns that a merged front may have: four times the size of its boundary. Without
// that bound, a large front would find few zeros in every small child, and a path or a star would become one dense
// matrix.
func largestFront(v *vertex) int { return 4 * v.degree }

// emit appends the fronts of the subtree of v in postorder, and returns the index of the front of v.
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
