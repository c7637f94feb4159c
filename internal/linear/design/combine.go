package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A combiner collapses the many readings of one time into one equivalent reading for each mode, which makes a Kalman
// filter's update cheap. Let Ψ be the weighted modes at the readings, V the weighted values, and ΨᵀΨ = LLᵀ. The
// collapsed readings have the design Lᵀ and the values L⁻¹ΨᵀV, and their noise is still white.
type combiner struct {
	factor *lsq.Band      // L
	design *kalman.Design // Lᵀ
}

// newCombiner returns the combiner for readings with the Gram matrix ΨᵀΨ.
func newCombiner(ctx context.Context, gram *lsq.Band) (combiner, error) {
	c := combiner{design: &kalman.Design{Rows: gram.N}}
	if Orthogonal(gram) == gram.N {
		c.design.Scale = math.Sqrt(*gram.Diag(0))
		c.factor = &lsq.Band{N: gram.N, Data: slices.Repeat([]float64{c.design.Scale}, gram.N)}
		return c, nil
	}
	// Missing readings may leave the matrix singular, and Factor then adds a tiny shift to its diagonal.
	if !gram.IsDense() {
		gram = gram.Head(gram.N, gram.N)
	}
	f, err := (&lsq.Stats{Gram: gram}).Factor(ctx)
	if err != nil {
		return c, err
	}
	c.factor, c.design.Triangular = f.L, true

	// Pack the rows of Lᵀ, each from its diagonal on.
	c.design.Data = make([]float64, 0, gram.N*(gram.N+1)/2)
	for j := range gram.N {
		for i := j; i < gram.N; i++ {
			c.design.Data = append(c.design.Data, f.L.Data[i*gram.N+j])
		}
	}
	return c, nil
}

// Orthogonal returns how many leading modes have a Gram matrix that is a multiple of the identity.
func Orthogonal(gram *lsq.Band) int {
	const rounding = 1e-10 // relative to the diagonal: the rounding error of a sum over many places
	norm := *gram.Diag(0)
	for i := range gram.N {
		_, row := gram.Row(i)
		if !(math.Abs(row[len(row)-1]-norm) < rounding*norm && kernel.MaxAbs(row[:len(row)-1]) < rounding*norm) {
			return i
		}
	}
	return gram.N
}

// combine overwrites cross, which is VᵀΨ, with the collapsed values, and subtracts their cross products from the lower
// triangle of rest. The caller has subtracted level times the lowest mode from U, so that rest does not cancel. combine
// adds that back to the collapsed U.
func (c combiner) combine(cross, rest kernel.Mat, level float64) {
	for v := range cross.Rows {
		c.factor.Forward(cross.Row(v))
		for w := range v + 1 {
			rest.Row(v)[w] -= kernel.Dot(cross.Row(v), cross.Row(w))
		}
	}
	cross.Row(cross.Rows - 1)[0] += level * *c.factor.Diag(0)
}
