package sparse

import (
	"cmp"
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A piece is a connected part of a pencil. Each is solved alone, so that equal pieces
// make no cluster, and every mode lies on one.
type piece struct {
	Pencil
	unknowns []int

	asked int
	Eigenpairs
}

// Lowest returns the k lowest eigenpairs, or as many as its limits allow.
func (p Pencil) Lowest(ctx context.Context, pool parallel.Pool, k int) (Eigenpairs, error) {
	const maxNumbers = 1 << 28 // in the vectors, 2 GiB; Lanczos takes four times as much
	n := p.Mass.N()
	k = min(k, n, MaxModes, maxNumbers/n)
	pieces := p.pieces()
	if len(pieces) == 1 {
		return p.connected(ctx, pool, k)
	}
	// By Weyl's law a piece has about its share of the modes. Ask for more until it has enough.
	const margin, least = 1.1, 4
	for _, piece := range pieces {
		piece.asked = min(int(margin*float64(k)*float64(len(piece.unknowns))/float64(n))+least, k)
	}
	for pending := pieces; ; {
		for _, piece := range pending {
			var err error
			if piece.Eigenpairs, err = piece.connected(ctx, pool, piece.asked); err != nil {
				return Eigenpairs{}, err
			}
		}
		modes := p.merge(pieces)
		modes, pending = certain(modes, k)
		if pending == nil {
			return gather(modes, n), nil
		}
	}
}

// pieces splits the pencil, largest first.
func (p Pencil) pieces() (pieces []*piece) {
	n := p.Mass.N()
	owner, position := make([]int, n), slices.Repeat([]int{-1}, n)
	for seed := range n {
		if position[seed] >= 0 {
			continue
		}
		position[seed] = 0
		found := []int{seed}
		for next := 0; next < len(found); next++ {
			owner[found[next]] = len(pieces)
			columns, _ := p.Mass.Row(found[next])
			for _, j := range columns {
				if position[j] < 0 {
					position[j] = len(found)
					found = append(found, int(j))
				}
			}
		}
		pieces = append(pieces, &piece{Pencil: p, unknowns: found})
	}
	if len(pieces) == 1 {
		return pieces
	}
	cliques := make([][]Clique, len(pieces))
	for _, c := range p.Mass.cliques {
		cliques[owner[c.Unknowns[0]]] = append(cliques[owner[c.Unknowns[0]]], c)
	}
	for i, piece := range pieces {
		parts := restrict(piece.unknowns, position, cliques[i], []*Matrix{p.Stiffness, p.Mass})
		piece.Stiffness, piece.Mass = parts[0], parts[1]
	}
	slices.SortStableFunc(pieces, func(a, b *piece) int { return cmp.Compare(len(b.unknowns), len(a.unknowns)) })
	return pieces
}

// A mode is one of a piece.
type mode struct {
	value       float64
	piece       *piece
	rank, index int // of the piece among all, and of the mode in it
}

// merge lists the modes of all the pieces, ascending. Equal ones are in order of piece.
func (p Pencil) merge(pieces []*piece) (modes []mode) {
	for rank, piece := range pieces {
		for j, lambda := range piece.Values {
			modes = append(modes, mode{value: lambda, piece: piece, rank: rank, index: j})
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

// certain returns as many of the first k modes as are sure to be the lowest, and the
// pieces that must be asked for more, whose requests it doubles.
func certain(modes []mode, k int) (sure []mode, pending []*piece) {
	sure = modes[:min(k, len(modes))]
	for j, m := range sure {
		found := len(m.piece.Values)
		switch {
		case m.index < found-1 || found == len(m.piece.unknowns) || j == k-1:
		case found == m.piece.asked:
			m.piece.asked = min(2*found, k)
			pending = append(pending, m.piece)
		default: // it can give no more
			return sure[:j+1], pending
		}
	}
	return sure, pending
}

func gather(modes []mode, n int) Eigenpairs {
	e := Eigenpairs{Vectors: kernel.New(n, len(modes))}
	for j, m := range modes {
		e.Values = append(e.Values, m.value)
		for at, i := range m.piece.unknowns {
			e.Vectors.Set(i, j, m.piece.Vectors.At(at, m.index))
		}
	}
	return e
}
