package evolve

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/drive"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/modal"
)

// An eigenspace is the leading modes of the operator, ready for Galerkin's method.
type eigenspace struct {
	*drive.Space
	span *modal.Span
	rule drive.Rule
}

// eigenspace returns that of up to k modes. The purpose is for an error.
func (e *Evolution) eigenspace(ctx context.Context, k, sampling int, purpose string) (*eigenspace, error) {
	spectrum, err := modal.NewSpectrum(ctx, e.Operator, k, false)
	if err != nil {
		return nil, err
	}
	span := spectrum.Head(spectrum.WholeClusters(spectrum.Available(k)))
	q, err := sampled(spectrum.Basis, affordable(sampling, span), purpose)
	if err != nil {
		return nil, err
	}
	rule, err := drive.NewRule(span.Columns.Modes, q)
	if err != nil {
		return nil, err
	}
	space, err := drive.NewSpace(drive.Factor{Modes: span.Columns.Modes, Inner: rule, Cells: cells(q, sampling)})
	return &eigenspace{Space: space, span: span, rule: rule}, err
}

// affordable lowers a sampling until the modes at its nodes take about 128 MiB.
func affordable(sampling int, span *modal.Span) int {
	const numbers = 1 << 24
	return min(sampling, int(math.Pow(numbers/float64(span.Len()), 1/float64(span.Basis.Dim))))
}

// cells returns those of a quadrature that is fine enough to tell a jump from a slope.
func cells(q modal.Quadrature, sampling int) *drive.Cells {
	if sampling == 0 {
		return nil
	}
	return drive.NewCells(q)
}

// sourceSpace returns the space that carries the responses.
func (e *Evolution) sourceSpace(ctx context.Context, d Discretization) (*drive.Space, error) {
	carriers, err := e.Operator.Carriers(ctx, d.Resolution)
	if err != nil {
		return nil, err
	}
	if carriers != nil {
		return carrierSpace(carriers, d.Sampling)
	}
	own, err := e.eigenspace(ctx, d.Resolution, d.Sampling, "a Source or an Initial state")
	if err != nil {
		return nil, err
	}
	return own.Space, nil
}

func carrierSpace(carriers []modal.Carrier, sampling int) (*drive.Space, error) {
	const maxNodes = 1 << 24 // with their coordinates and values, about 1 GiB
	factors := make([]drive.Factor, len(carriers))
	nodes := 1.0
	for a, c := range carriers {
		q, err := sampled(c.Basis, sampling, "a Carrier")
		if err != nil {
			return nil, err
		}
		nodes *= float64(q.Nodes.Rows)
		if nodes > maxNodes {
			return nil, fault.New(fault.ErrTooLarge,
				"the sources would need over %d quadrature nodes; lower Equation.Modes", maxNodes)
		}
		factors[a].Modes = c.Basis.Modes
		factors[a].Cells = cells(q, sampling)
		if factors[a].Inner, err = drive.NewRule(c.Basis.Modes, q); err != nil {
			return nil, err
		}
		for end, load := range c.Loads {
			if load != nil {
				node := kernel.Wrap([]float64{c.Ends[end]}, 1, 1)
				factors[a].Ends[end] = drive.Rule{Nodes: node, Weights: kernel.Wrap(load, 1, len(load))}
			}
		}
	}
	return drive.NewSpace(factors...)
}
