package lsq

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Halfspaces is a set of constraints aᵢ·z ≥ bᵢ on a vector z, with unit normals aᵢ. The zero value has no constraints.
type Halfspaces struct {
	normals [][]float64 // the aᵢ
	bounds  []float64   // the bᵢ

	// The last solution is Σ λᵢaᵢ over the active constraints, with each λᵢ > 0.
	active      []int     // the indices i of the active constraints
	multipliers []float64 // their Lagrange multipliers λᵢ
}

// Add adds the constraint normal·z ≥ bound. It keeps the slice normal, and does not copy it.
func (h *Halfspaces) Add(normal []float64, bound float64) {
	h.normals = append(h.normals, normal)
	h.bounds = append(h.bounds, bound)
}

// Nearest returns the shortest z that meets every constraint, or nil if it finds none. It solves the dual problem, min
// ½‖Σ λᵢaᵢ‖² − λ·b over λ ≥ 0, by Lawson and Hanson's active-set method for non-negative least squares. It starts from
// the solution of the last call.
func (h *Halfspaces) Nearest(ctx context.Context) ([]float64, error) {
	const (
		tolerance          = 1e-5 // the largest bᵢ − aᵢ·z at which a constraint counts as met
		stepsPerConstraint = 5    // bounds the iterations, in case rounding makes the active set cycle
	)
	for range stepsPerConstraint * len(h.bounds) {
		z := make([]float64, len(h.normals[0]))
		for n, i := range h.active {
			kernel.Axpy(z, h.multipliers[n], h.normals[i])
		}

		// The constraint that z = Σ λᵢaᵢ violates most joins the active set.
		worst, shortfall := -1, tolerance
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
		if err := h.optimizeActive(ctx); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// optimizeActive minimizes the dual objective over the multipliers of the active constraints. It steps toward their
// unconstrained minimum, and drops from the active set any constraint whose multiplier reaches zero on the way.
func (h *Halfspaces) optimizeActive(ctx context.Context) error {
	for len(h.active) > 0 {
		best, err := h.solveActive(ctx)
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

// solveActive returns the multipliers, of either sign, for which the active constraints hold as equalities. With their
// normals as the rows of A, it solves A·Aᵀλ = b.
func (h *Halfspaces) solveActive(ctx context.Context) ([]float64, error) {
	const ridge = 1e-11 // added to the unit diagonal of A·Aᵀ, which is singular if the normals are dependent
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
