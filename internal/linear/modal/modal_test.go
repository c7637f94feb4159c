package modal_test

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func spectrum(t *testing.T, eigenvalues ...float64) (*modal.Spectrum, error) {
	op := modal.Operator{Eigenpairs: func(context.Context, int) (*modal.Basis, error) {
		b := rod.Basis(1, len(eigenvalues))
		b.Rates = eigenvalues
		return b, nil
	}}
	return modal.NewSpectrum(t.Context(), op, len(eigenvalues)-1, true)
}

func TestClustersDoNotDependOnUnits(t *testing.T) {
	for _, unit := range []float64{1e-20, 1, 1e20} {
		s := testkit.Must(spectrum(t, 1e-17*unit, unit, unit*(1+1e-13), unit*(1-1e-13), unit*1.001))
		var cutoffs []int
		for k := 1; k <= 5; k++ {
			cutoffs = append(cutoffs, s.WholeClusters(k))
		}
		assert.Equal(t, []int{1, 1, 1, 4, 5}, cutoffs)
		assert.True(t, s.Stationary(0))
		assert.False(t, s.Stationary(1))
	}
	_, err := spectrum(t, 1, 3, 2)
	assert.ErrorIs(t, err, fault.ErrOperator)
}

func TestTheColumnsOfASpanWithAStaticField(t *testing.T) {
	const d, x, elapsed = 0.1, 0.3, 0.5
	span := testkit.Must(modal.NewSpectrum(t.Context(), rod.Operator(d), 5, true)).Pick([]int{0, 2, 4})
	want := []float64{1, rod.Decayed(2, d, x, elapsed), rod.Cosine(2, x), rod.Decayed(4, d, x, elapsed), rod.Cosine(4, x)}
	assert.InDeltaSlice(t, want, testkit.Must(span.Row([]float64{x}, elapsed)), 1e-15)

	block := kernel.New(len(want), 1)
	new(modal.Filler).Fill(block, span.Columns.Functions(), kernel.Wrap([]float64{x}, 1, 1), []float64{elapsed})
	assert.InDeltaSlice(t, want, block.Data, 1e-15)

	assert.Equal(t, []float64{want[0], want[1], want[3]}, span.Columns.Evolving(want))
	assert.Equal(t, []int{3, 4, 0}, span.Columns.Of([]int{2, 0}))
	assert.Equal(t, 5, span.Reach())
}

// turned is a numerical basis in the plane whose second and third modes form a
// cluster, which rounding has turned by an angle.
func turned(angle float64) *modal.Spectrum {
	b := rod.Basis(1, 3)
	line := b.Rule(4)
	nodes := kernel.New(line.Nodes.Rows, 2)
	for i := range nodes.Rows {
		nodes.Set(i, 0, line.Nodes.At(i, 0))
	}
	sin, cos := math.Sincos(angle)
	b.Errors, b.Contains = make([]float64, 3), func([]float64) bool { return true }
	b.Rule = func(int) modal.Quadrature { return modal.Quadrature{Nodes: nodes, Weights: line.Weights} }
	b.Modes = &modal.Modes{Dim: 2, Rates: []float64{0, 1, 1}, Eval: modal.Pointwise(func(dst, x []float64) {
		first, second := rod.Cosine(1, x[0]), rod.Cosine(2, x[0])
		copy(dst, []float64{1, cos*first + sin*second, cos*second - sin*first})
	})}
	return &modal.Spectrum{Basis: b}
}

func TestATurnedClusterIsMatchedAndTurnedBack(t *testing.T) {
	saved, loaded := turned(0).Head(3), turned(0.5)
	match := saved.Match(loaded.Head(3))
	assert.Equal(t, []modal.Share{{Mode: 0, Weight: 1}}, match[0])
	assert.InDelta(t, math.Cos(0.5), match[1][0].Weight, 1e-12)

	x := []float64{0.3, 0}
	assert.InDeltaSlice(t, saved.Basis.At(x, 3), loaded.Aligned(saved.Anchors()).Basis.At(x, 3), 1e-12)
}
