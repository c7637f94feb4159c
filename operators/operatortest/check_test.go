package operatortest_test

import (
	"context"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

// sines is a basis on a small interval far from the origin, with one fault.
type sines struct {
	k       int
	fault   string
	call    int32
	scratch *atomic.Uint64
}

func (s sines) Dim() int                  { return 1 }
func (s sines) Contains(x []float64) bool { return s.fault != "empty" && x[0] >= 500 && x[0] <= 501 }

func (s sines) Eigenvalues() []float64 {
	var lambda []float64
	for j := range s.k {
		lambda = append(lambda, float64((j+1)*(j+1)))
	}
	switch s.fault {
	case "order":
		slices.Reverse(lambda)
	case "infinite":
		lambda[s.k-1] = math.Inf(1)
	case "prefix":
		lambda[0] = 1 / float64(s.k)
	case "surplus":
		lambda = append(lambda, 1e3)
	}
	return lambda
}

func (s sines) Eval(dst, x []float64) {
	at := x[0]
	if s.fault == "shared" {
		s.scratch.Store(math.Float64bits(at))
		runtime.Gosched()
		at = math.Float64frombits(s.scratch.Load())
	}
	for j := range dst {
		dst[j] = math.Sin(float64(j+1) * math.Pi * at)
	}
	switch s.fault {
	case "nan":
		dst[0] = math.NaN()
	case "sign":
		dst[0] *= float64(1 - s.call%2*2)
	case "length":
		dst[0] /= float64(len(dst))
	case "panic":
		dst[s.k-1] = 0
	}
}

type (
	badBatch      struct{ pestr.Basis }
	badQuadrature struct{ pestr.Integrator }
	badTensor     struct{ pestr.Tensor }
	badEvolver    struct{ pestr.Evolver }
)

func (badBatch) EvalBatch(dst, _ *mat.Dense) { dst.Zero() }

func (b badQuadrature) Quadrature(density int) (*mat.Dense, []float64) {
	nodes, weights := b.Integrator.Quadrature(density)
	weights[len(weights)/2] *= 2
	return nodes, weights
}

func (b badTensor) Factors() ([]pestr.Basis, [][]int) {
	factors, index := b.Tensor.Factors()
	slices.Reverse(index)
	return factors, index
}

func (b badEvolver) Evolve(elapsed float64) (pestr.Basis, error) {
	return b.Evolver.Evolve(elapsed + 0.01)
}

func TestFaultsOfTheBasicMethods(t *testing.T) {
	for fault, says := range map[string]string{
		"": "", "empty": "Contains", "order": "ascending", "infinite": "finite", "prefix": "prefix", "surplus": "from 1 to k",
		"shared": "concurrent", "nan": "mode 0 is NaN", "sign": "deterministic", "length": "length of dst", "panic": "panicked",
	} {
		var calls atomic.Int32
		err := operatortest.Check(t.Context(), pestr.OperatorFunc(func(_ context.Context, k int) (pestr.Basis, error) {
			return sines{k, fault, calls.Add(1), new(atomic.Uint64)}, nil
		}), 6)
		if fault == "" {
			assert.NoError(t, err)
		} else {
			assert.ErrorContains(t, err, says, fault)
		}
	}
}

func TestFaultsOfTheCapabilities(t *testing.T) {
	ring := operators.Axis{Max: 1, Lower: operators.Periodic(), Upper: operators.Periodic()}
	op := operators.AdvectionDiffusion{Axes: []operators.Axis{ring, ring}, Diffusivity: 1, Velocity: []float64{1, 0}}
	for says, spoil := range map[string]func(pestr.Basis) pestr.Basis{
		"EvalBatch":   func(b pestr.Basis) pestr.Basis { return badBatch{b} },
		"orthonormal": func(b pestr.Basis) pestr.Basis { return badQuadrature{b.(pestr.Integrator)} },
		"Factors":     func(b pestr.Basis) pestr.Basis { return badTensor{b.(pestr.Tensor)} },
		"Evolve(0)":   func(b pestr.Basis) pestr.Basis { return badEvolver{b.(pestr.Evolver)} },
	} {
		assert.ErrorContains(t,
			operatortest.Check(t.Context(), pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
				b, err := op.Eigenpairs(ctx, k)
				return spoil(b), err
			}), 9), says)
	}
}

// misdescribed is a sound basis that says something false of its nodes or its fields.
type misdescribed struct {
	pestr.Integrator
	nodes  *mat.Dense
	count  int
	ofMode []int
}

func (b misdescribed) Nodes() *mat.Dense { return b.nodes }
func (b misdescribed) Fields() (int, []int) {
	return b.count, b.ofMode[:min(len(b.ofMode), len(b.Eigenvalues()))]
}

func TestCheckFindsFaultsOfNodesAndFields(t *testing.T) {
	graph := operators.Matrix{Stiffness: mat.NewDense(2, 2, []float64{1, -1, -1, 1})}
	fields := operators.Coupled{Operator: graph, Rates: mat.NewDense(2, 2, nil)}
	for message, c := range map[string]struct {
		op    pestr.Operator
		fault misdescribed
	}{
		"at row 1 of the Nodes":       {graph, misdescribed{nodes: mat.NewDense(2, 1, []float64{0, 0.5})}},
		"must number one of 1 fields": {fields, misdescribed{count: 1}},
		"starts in field 1":           {fields, misdescribed{count: 2, ofMode: []int{1, 0, 1, 0}}},
	} {
		assert.ErrorContains(t, operatortest.Check(t.Context(), pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			b, err := c.op.Eigenpairs(ctx, k)
			faulty := c.fault
			faulty.Integrator, _ = b.(pestr.Integrator)
			return faulty, err
		}), 2), message)
	}
}
