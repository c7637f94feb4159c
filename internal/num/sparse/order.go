package sparse

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Nested dissection cuts the cliques in two, and eliminates each half before the
// unknowns that they share. On a plane mesh the factor then has O(n log n) entries.

// A front is a set of unknowns that are eliminated together.
type front struct {
	lo, hi   int   // its unknowns, in the order of elimination
	boundary []int // the later ones that they are coupled to, once the earlier are gone
	children []int
	first    int // its first descendant; those lie just before it
}

func (f *front) size() int { return f.hi - f.lo }

// A dissector builds the order.
type dissector struct {
	cliques []Clique
	order   []int
	fronts  []front

	taken []bool // the unknowns that have a front, or are waiting for their halves
	seen  []int  // the last visit to each unknown
	visit int
}

// dissect returns the order of elimination, and its fronts with no boundaries yet.
func dissect(p *pattern) (order []int, fronts []front) {
	d := dissector{cliques: p.cliques, taken: make([]bool, p.N()), seen: make([]int, p.N())}
	d.cut(indices.Range(len(p.cliques)))
	return d.order, d.fronts
}

// cut orders the unknowns of some cliques, and returns their last front.
func (d *dissector) cut(cliques []int) int {
	const leaf = 24 // unknowns, which fill a register tile
	f := front{first: len(d.fronts)}
	own := d.open(cliques)
	divides := len(own) > leaf && len(cliques) > 1
	var left, right []int
	if divides {
		left, right, own = d.halve(cliques)
	}
	for _, i := range own {
		d.taken[i] = true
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

// open lists the unknowns of some cliques that are not yet taken, and marks them as seen.
func (d *dissector) open(cliques []int) (unknowns []int) {
	d.visit++
	for _, c := range cliques {
		for _, i := range d.cliques[c].Unknowns {
			if !d.taken[i] && d.seen[i] != d.visit {
				d.seen[i] = d.visit
				unknowns = append(unknowns, i)
			}
		}
	}
	return unknowns
}

// directions are those to cut across. On a lattice a diagonal cut is the shortest.
var directions = []r3.Vec{{X: 1}, {Y: 1}, {Z: 1}, {X: 1, Y: 1, Z: 1}, {X: 1, Y: -1, Z: 1}}

// halve returns the two sides of the best cut, and the unknowns that they share.
func (d *dissector) halve(cliques []int) (left, right, shared []int) {
	// If no direction divides them, as on top of each other, any halves will do.
	best := math.Inf(1)
	for _, direction := range directions {
		l, r := d.across(cliques, direction)
		if len(l) == 0 || len(r) == 0 {
			continue
		}
		s := d.shared(l, r)
		if cost := float64(len(s)+1) / (float64(len(l)) * float64(len(r))); cost < best {
			left, right, shared, best = l, r, s, cost
		}
	}
	if left == nil {
		left, right = cliques[:len(cliques)/2], cliques[len(cliques)/2:]
		shared = d.shared(left, right)
	}
	return left, right, shared
}

// across divides cliques at about their median along a direction.
func (d *dissector) across(cliques []int, direction r3.Vec) (left, right []int) {
	const samples = 63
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

func (d *dissector) shared(left, right []int) (shared []int) {
	d.visit++
	for _, c := range left {
		for _, i := range d.cliques[c].Unknowns {
			d.seen[i] = d.visit
		}
	}
	for _, c := range right {
		for _, i := range d.cliques[c].Unknowns {
			if d.seen[i] == d.visit && !d.taken[i] {
				d.seen[i] = 0
				shared = append(shared, i)
			}
		}
	}
	return shared
}

// findBoundaries completes the fronts, for a pattern in their order. It returns the
// number of entries in the factor.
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

// split returns the roots of some subtrees that workers can take apart, and the fronts
// above those, children first. It does not depend on the number of workers.
func split(fronts []front) (roots, top []int) {
	const share = 12 // a subtree with more than one in so many of the unknowns is divided: 16 parts, if they are even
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
