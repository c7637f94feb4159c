package expint

import (
	"context"
	"slices"
	"sort"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// The limits on one solution.
const (
	MaxNumbers = 1 << 27 // 1 GiB
	MaxSteps   = 1 << 20
)

// Trajectory is a solution from time 0, computed as far as it is asked for. Its
// steps do not depend on the order of the requests. It is safe for concurrent use.
type Trajectory struct {
	System
	Start kernel.Mat

	// Horizon is the span of time that matters, and Steps the fewest steps to
	// take over it, so that Force is sampled often enough.
	Horizon float64
	Steps   int

	// Stops lists ascending times at which steps must end.
	Stops []float64

	// Size is a lower bound on the size to which the tolerance is relative.
	Size float64

	// Stuck returns the error for a solution that cannot get past a time.
	Stuck func(t float64) error

	mu       sync.Mutex
	panels   []*Panel
	end, h   float64
	state    kernel.Mat
	crawling int
	failure  error
}

// At returns the solution at t. The result is the caller's.
func (tr *Trajectory) At(ctx context.Context, t float64) (kernel.Mat, error) {
	if t <= 0 {
		return tr.Start.Clone(), nil
	}
	p, err := tr.panel(ctx, t)
	if err != nil {
		return kernel.Mat{}, err
	}
	return p.At(t), nil
}

func (tr *Trajectory) panel(ctx context.Context, t float64) (*Panel, error) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.h == 0 {
		if tr.Horizon <= 0 {
			tr.Horizon = t
		}
		tr.state, tr.h = tr.Start, tr.Horizon/float64(tr.Steps)
	}
	for tr.panels == nil || tr.end < t*(1-1e-14) {
		if tr.failure != nil {
			return nil, tr.failure
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		tr.failure = tr.attempt()
	}
	return tr.panels[sort.Search(len(tr.panels)-1, func(i int) bool { return tr.panels[i+1].T0 >= t })], nil
}

// shortestStep returns the least that still advances the time.
func (tr *Trajectory) shortestStep() float64 {
	const share, grains = 1e-12, 4
	return share*max(tr.Horizon, tr.end) + grains*tr.Grain
}

// nextEnd returns where the next step should end.
func (tr *Trajectory) nextEnd() float64 {
	least := tr.shortestStep()
	longest := max(tr.Horizon, tr.end) / float64(tr.Steps)
	end := tr.end + max(min(tr.h, longest), least)
	if i, _ := slices.BinarySearch(tr.Stops, tr.end+least/2); i < len(tr.Stops) {
		end = min(end, tr.Stops[i])
	}
	if tr.end < tr.Horizon-least/2 {
		end = min(end, tr.Horizon)
	}
	return end
}

// attempt tries one step. An error from Force only shortens it, since the step
// may have looked past the last time that anyone will ask for.
func (tr *Trajectory) attempt() error {
	end := tr.nextEnd()
	h := end - tr.end
	shortest := h < 2*tr.shortestStep()
	p, excess, err := tr.Step(tr.state, tr.end, h, tr.Size)
	switch {
	case err != nil && shortest:
		return err
	case err != nil:
		tr.h = h / 3
	case excess <= 1 || shortest && p != nil: // a jump in g is passed by the shortest step
		return tr.accept(p, end, excess)
	case shortest:
		return tr.Stuck(tr.end)
	default:
		tr.h = h * Grow(excess)
	}
	return nil
}

// accept adds a step to the solution.
func (tr *Trajectory) accept(p *Panel, end, excess float64) error {
	// A jump takes a few dozen tiny steps. Hundreds in a row would go on for ever.
	const tinyStep, maxTinySteps = 1e-6, 300
	if len(tr.panels) >= min(MaxSteps, MaxNumbers/p.Size()) {
		return fault.New(fault.ErrTooLarge, "the solution needs over %d time steps; "+
			"shorten the record, smooth the forcing, or use fewer modes", len(tr.panels))
	}
	tr.crawling++
	if p.H > tinyStep*tr.Horizon {
		tr.crawling = 0
	}
	if tr.crawling > maxTinySteps && !tr.Explicit {
		return tr.Stuck(tr.end)
	}
	tr.panels = append(tr.panels, p)
	tr.end, tr.state = end, p.At(end)
	tr.Size = max(tr.Size, kernel.MaxAbs(tr.state.Row(0)))

	// A step that a stop cut short says nothing against the length that was planned.
	tr.h = max(p.H*Grow(excess), min(tr.h, tr.h/excess))
	return nil
}
