package lsq

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Halfspaces is a set of constraints aᵢ·z ≥ bᵢ, with unit normals aᵢ. The zero
// value has none.
type Halfspaces struct {
	normals [][]float64
	bounds  []float64

	// The last solution is Σ λᵢaᵢ over the active constraints, with each λᵢ > 0.
	active      []int
	multipliers []float64
}

// Add adds a constraint, and keeps its normal.
func (h *Halfspaces) Add(normal []float64, bound float64) {
	h.normals = append(h.normals, normal)
	h.bounds = append(h.bounds, bound)
}

// Nearest returns the shortest z that meets every constraint, or nil if it finds
// none. It solves the dual problem, min ½‖Σ λᵢaᵢ‖² − λ·b over λ ≥ 0, by the
// active-set method for non-negative least squares, from the last solution.
func (h *Halfspaces) Nearest(ctx context.Context) ([]float64, error) {
	const met, stepsPerConstraint = 1e-5, 5
	for range stepsPerConstraint * len(h.bounds) {
		z := make([]float64, len(h.normals[0]))
		for n, i := range h.active {
			kernel.Axpy(z, h.multipliers[n], h.normals[i])
		}
		worst, shortfall := -1, met
		for i, bound := range h.bounds {
			if short := bound - kernel.Dot(h.normals[i], z); !(short <= shortfall) {
				worst, shortfall = i, short
			}
		}
		switch {
		case worst < 0:
			return z, nil
		case slices.Contains(h.active, worst): // the constraints contradict each other
			return nil, nil
		}
		h.active = append(h.active, worst)
		h.multipliers = append(h.multipliers, 0)
		if err := h.descend(ctx); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// descend moves the multipliers to their best on the active set, and drops from
// that any that reach zero on the way.
func (h *Halfspaces) descend(ctx context.Context) error {
	for len(h.active) > 0 {
		best, err := h.unconstrained(ctx)
		if err != nil {
			return err
		}
		step, blocker := 1.0, -1
		for n, lambda := range h.multipliers {
			if best[n] < 0 && lambda/(lambda-best[n]) < step {
				step, blocker = lambda/(lambda-best[n]), n
			}
		}
		for n, lambda := range h.multipliers {
			h.multipliers[n] = max(lambda+step*(best[n]-lambda), 0)
		}
		if blocker < 0 {
			break
		}
		h.active = slices.Delete(h.active, blocker, blocker+1)
		h.multipliers = slices.Delete(h.multipliers, blocker, blocker+1)
	}
	return nil
}

// unconstrained returns the multipliers that meet the active constraints exactly.
func (h *Halfspaces) unconstrained(ctx context.Context) ([]float64, error) {
	const ridge = 1e-11 // for normals that depend on each other
	normals := kernel.Wrap(slices.Concat(indices.Gather(h.normals, h.active)...), len(h.active), len(h.normals[0]))
	gram := NewDense(len(h.active))
	kernel.Gram(gram.Mat(), 1, normals)
	for n := range h.active {
		*gram.Diag(n) += ridge
	}
	if _, err := gram.Cholesky(ctx); err != nil {
		return nil, err
	}
	multipliers := indices.Gather(h.bounds, h.active)
	gram.Solve(multipliers)
	return multipliers, nil
}
