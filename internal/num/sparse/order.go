package sparse

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Nested dissection cuts the cliques into two halves, and eliminates each half, recursively, before the separator:
// the unknowns that the halves share. On a plane mesh the factor then has O(n log n) entries.

// A front is a set of unknowns that are eliminated together.
type front struct {
	lo, hi   int   // its unknowns are [lo, hi) in the order of elimination
	boundary []int // the later unknowns that they are coupled to once the earlier ones are eliminated, ascending
	children []int // indices of fronts
	first    int   // the first front of its subtree, which runs from there to this front
}

// size returns the number of the front's own unknowns.
func (f *front) size() int { return f.hi - f.lo }

// A dissection is the state of nested dissection.
type dissection struct {
	cliques []Clique
	order   []int
	fronts  []front

	assigned []bool // the unknowns that are in a front, or in a separator whose halves are being ordered
	seen     []int  // for each unknown, the last value of visit at which it was marked
	visit    int    // counts the passes that mark unknowns, so that seen is never cleared
}

// dissect returns the order of elimination, and its fronts with no boundaries yet.
func dissect(p *pattern) (order []int, fronts []front) {
	d := dissection{cliques: p.cliques, assigned: make([]bool, p.N()), seen: make([]int, p.N())}
	d.cut(indices.Range(len(p.cliques)))
	return d.order, d.fronts
}

// cut orders the unassigned unknowns of some cliques, and returns the index of the root of their fronts.
func (d *dissection) cut(cliques []int) int {
	const leaf = 24 // a part with at most this many unknowns is one front; they fill a tile of the matrix product
	f := front{first: len(d.fronts)}
	own := d.unassigned(cliques)
	divides := len(own) > leaf && len(cliques) > 1
	var left, right []int
	if divides {
		left, right, own = d.bisect(cliques)
	}
	for _, i := range own {
		d.assigned[i] = true
	}
	if divides {
		f.children = []int{d.cut(left), d.cut(right)}
	}
	f.lo = len(d.order)
	d.order = append(d.order, own...)
	f.hi = len(d.order)
	d.fronts = append(d.fronts, f)
	return len(d.fronts) - 1
}

// unassigned lists the unknowns of some cliques that are not yet assigned, each once.
func (d *dissection) unassigned(cliques []int) (unknowns []int) {
	d.visit++
	for _, c := range cliques {
		for _, i := range d.cliques[c].Unknowns {
			if !d.assigned[i] && d.seen[i] != d.visit {
				d.seen[i] = d.visit
				unknowns = append(unknowns, i)
			}
		}
	}
	return unknowns
}

// directions are the normals of the cuts to try. On a lattice a diagonal cut is the shortest.
var directions = []r3.Vec{{X: 1}, {Y: 1}, {Z: 1}, {X: 1, Y: 1, Z: 1}, {X: 1, Y: -1, Z: 1}}

// bisect returns the two halves of the best cut of the cliques, and their separator. The best cut has the least
// (separator + 1)/(left·right), in numbers of unknowns and of cliques.
func (d *dissection) bisect(cliques []int) (left, right, shared []int) {
	best := math.Inf(1)
	for _, direction := range directions {
		l, r := d.splitAlong(cliques, direction)
		if len(l) == 0 || len(r) == 0 {
			continue
		}
		s := d.shared(l, r)
		if cost := float64(len(s)+1) / (float64(len(l)) * float64(len(r))); cost < best {
			left, right, shared, best = l, r, s, cost
		}
	}
	if left == nil { // no direction divides the cliques, as when their centres coincide, so any halves will do
		left, right = cliques[:len(cliques)/2], cliques[len(cliques)/2:]
		shared = d.shared(left, right)
	}
	return left, right, shared
}

// splitAlong divides cliques at about the median of their centres along a direction.
func (d *dissection) splitAlong(cliques []int, direction r3.Vec) (left, right []int) {
	const samples = 63 // the most cliques from which the median is estimated
	along := func(c int) float64 { return r3.Dot(d.cliques[c].Centre, direction) }
	sample := make([]float64, min(len(cliques), samples))
	for n := range sample {
		sample[n] = along(cliques[(2*n+1)*len(cliques)/(2*len(sample))])
	}
	median := robust.Quantile(sample, 0.5)
	sides, lo, hi := make([]int, len(cliques)), 0, len(cliques)
	for _, c := range cliques {
		if along(c) < median {
			sides[lo] = c
			lo++
		} else {
			hi--
			sides[hi] = c
		}
	}
	return sides[:lo], sides[lo:]
}

// shared returns the separator of two sets of cliques: the unassigned unknowns that are in both.
func (d *dissection) shared(left, right []int) (shared []int) {
	d.visit++
	for _, c := range left {
		for _, i := range d.cliques[c].Unknowns {
			d.seen[i] = d.visit
		}
	}
	for _, c := range right {
		for _, i := range d.cliques[c].Unknowns {
			if d.seen[i] == d.visit && !d.assigned[i] {
				d.seen[i] = 0
				shared = append(shared, i)
			}
		}
	}
	return shared
}

// findBoundaries sets the boundary of each front, for a pattern that is in the order of elimination. That is the
// symbolic factorization. It returns the number of entries in the factor.
func findBoundaries(p *pattern, fronts []front) (entries float64) {
	seen := slices.Repeat([]int{-1}, p.N())
	for n := range fronts {
		f := &fronts[n]
		add := func(j int) {
			if j >= f.hi && seen[j] != n {
				seen[j] = n
				f.boundary = append(f.boundary, j)
			}
		}
		for _, j := range p.columns[p.start[f.lo]:p.start[f.hi]] {
			add(int(j))
		}
		for _, child := range f.children {
			for _, j := range fronts[child].boundary {
				add(j)
			}
		}
		slices.Sort(f.boundary)
		entries += float64(f.size()) * float64(f.size()+len(f.boundary))
	}
	return entries
}

// split returns the roots of disjoint subtrees, which workers can handle independently, and the fronts above those
// roots, children first. The result does not depend on the number of workers.
func split(fronts []front) (roots, top []int) {
	const share = 12 // a subtree with over 1/share of the unknowns is divided, which gives 16 parts if they are even
	unknowns := fronts[len(fronts)-1].hi
	var descend func(n int)
	descend = func(n int) {
		if f := &fronts[n]; share*(f.hi-fronts[f.first].lo) <= unknowns || f.children == nil {
			roots = append(roots, n)
			return
		}
		for _, child := range fronts[n].children {
			descend(child)
		}
		top = append(top, n)
	}
	descend(len(fronts) - 1)
	return roots, top
}
