package sparse

import (
	"cmp"
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A component is a connected component of the graph of a pencil. Each is solved alone, so that identical components
// make no cluster for Lanczos, and every eigenvector lies on one component.
type component struct {
	Pencil         // restricted to the unknowns
	unknowns []int // their indices in the whole pencil

	asked      int // the number of eigenpairs requested
	Eigenpairs     // the eigenpairs found
}

// Lowest returns the k lowest eigenpairs. It returns fewer if they exceed MaxModes or 2 GiB, or do not converge.
func (p Pencil) Lowest(ctx context.Context, pool parallel.Pool, k int) (Eigenpairs, error) {
	const maxNumbers = 1 << 28 // in the vectors, 2 GiB; Lanczos takes four times as much
	n := p.Mass.N()
	k = min(k, n, MaxModes, maxNumbers/n)
	components := p.components()
	if len(components) == 1 {
		return p.lowestConnected(ctx, pool, k)
	}
	// By Weyl's law, a component's share of the eigenvalues is about its share of the unknowns. Start there, and ask for
	// more until each has enough.
	const (
		margin = 1.1 // multiplies a component's share of the k eigenpairs
		least  = 4   // further eigenpairs for each component, which matter for a small one
	)
	for _, component := range components {
		component.asked = min(int(margin*float64(k)*float64(len(component.unknowns))/float64(n))+least, k)
	}
	for pending := components; ; {
		for _, component := range pending {
			var err error
			if component.Eigenpairs, err = component.lowestConnected(ctx, pool, component.asked); err != nil {
				return Eigenpairs{}, err
			}
		}
		modes := p.merge(components)
		modes, pending = confirmedLowest(modes, k)
		if pending == nil {
			return gather(modes, n), nil
		}
	}
}

// components splits the pencil into its connected components, largest first, by breadth-first search.
func (p Pencil) components() (components []*component) {
	n := p.Mass.N()
	owner, position := make([]int, n), slices.Repeat([]int{-1}, n)
	for seed := range n {
		if position[seed] >= 0 {
			continue
		}
		position[seed] = 0
		found := []int{seed}
		for next := 0; next < len(found); next++ {
			owner[found[next]] = len(components)
			columns, _ := p.Mass.Row(found[next])
			for _, j := range columns {
				if position[j] < 0 {
					position[j] = len(found)
					found = append(found, int(j))
				}
			}
		}
		components = append(components, &component{Pencil: p, unknowns: found})
	}
	if len(components) == 1 {
		return components
	}
	cliques := make([][]Clique, len(components))
	for _, c := range p.Mass.cliques {
		cliques[owner[c.Unknowns[0]]] = append(cliques[owner[c.Unknowns[0]]], c)
	}
	for i, component := range components {
		parts := restrict(component.unknowns, position, cliques[i], []*Matrix{p.Stiffness, p.Mass})
		component.Stiffness, component.Mass = parts[0], parts[1]
	}
	slices.SortStableFunc(components, func(a, b *component) int { return cmp.Compare(len(b.unknowns), len(a.unknowns)) })
	return components
}

// A mode is one eigenpair of a component.
type mode struct {
	value       float64
	component   *component
	rank, index int // the index of the component among all, and of the eigenpair within the component
}

// merge lists the modes of all the components, ascending. Eigenvalues that agree to rounding are made equal, and are
// in the order of their components.
func (p Pencil) merge(components []*component) (modes []mode) {
	for rank, component := range components {
		for j, lambda := range component.Values {
			modes = append(modes, mode{value: lambda, component: component, rank: rank, index: j})
		}
	}
	order := func(a, b mode) int { return cmp.Or(cmp.Compare(a.value, b.value), a.rank-b.rank, a.index-b.index) }
	slices.SortFunc(modes, order)
	for j := 1; j < len(modes); j++ {
		if modes[j].value-modes[j-1].value <= p.rounding(modes[j].value) {
			modes[j].value = modes[j-1].value
		}
	}
	slices.SortFunc(modes, order)
	return modes
}

// confirmedLowest returns the first k of the merged modes, and the components that may have further eigenvalues among
// those, whose requests it doubles. If such a component can give no more, the list ends at its last eigenvalue.
func confirmedLowest(modes []mode, k int) (confirmed []mode, pending []*component) {
	confirmed = modes[:min(k, len(modes))]
	for j, m := range confirmed {
		found := len(m.component.Values)
		switch {
		case m.index < found-1 || found == len(m.component.unknowns) || j == k-1:
		case found == m.component.asked:
			m.component.asked = min(2*found, k)
			pending = append(pending, m.component)
		default: // the component returned fewer than it was asked for
			return confirmed[:j+1], pending
		}
	}
	return confirmed, pending
}

// gather returns the modes as eigenpairs of the whole pencil of n unknowns. Each vector is zero outside its
// component.
func gather(modes []mode, n int) Eigenpairs {
	e := Eigenpairs{Vectors: kernel.New(n, len(modes))}
	for j, m := range modes {
		e.Values = append(e.Values, m.value)
		for at, i := range m.component.unknowns {
			e.Vectors.Set(i, j, m.component.Vectors.At(at, m.index))
		}
	}
	return e
}
