package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A combiner turns many readings into one for each mode. If their Gram matrix is LLᵀ, their
// design is Lᵀ, and their values are L⁻¹ times the cross products.
type combiner struct {
	factor *lsq.Band
	design *kalman.Design
}

func newCombiner(ctx context.Context, gram *lsq.Band) (combiner, error) {
	c := combiner{design: &kalman.Design{Rows: gram.N}}
	if Orthogonal(gram) == gram.N {
		c.design.Scale = math.Sqrt(*gram.Diag(0))
		c.factor = &lsq.Band{N: gram.N, Data: slices.Repeat([]float64{c.design.Scale}, gram.N)}
		return c, nil
	}
	// A gap leaves the matrix singular, and Factor then shifts it by a trace.
	if !gram.IsDense() {
		gram = gram.Head(gram.N, gram.N)
	}
	f, err := (&lsq.Stats{Gram: gram}).Factor(ctx)
	if err != nil {
		return c, err
	}
	c.factor, c.design.Triangular = f.L, true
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
	const rounding = 1e-10 // of a sum over many places
	norm := *gram.Diag(0)
	for i := range gram.N {
		_, row := gram.Row(i)
		if !(math.Abs(row[len(row)-1]-norm) < rounding*norm && kernel.MaxAbs(row[:len(row)-1]) < rounding*norm) {
			return i
		}
	}
	return gram.N
}

// combine overwrites the cross products of the values, with the level taken from U, by those
// of the frame. It takes what they explain from rest.
func (c combiner) combine(cross, rest kernel.Mat, level float64) {
	for v := range cross.Rows {
		c.factor.Forward(cross.Row(v))
		for w := range v + 1 {
			rest.Row(v)[w] -= kernel.Dot(cross.Row(v), cross.Row(w))
		}
	}
	cross.Row(cross.Rows - 1)[0] += level * *c.factor.Diag(0)
}
