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
	MaxNumbers = 1 << 27 // the most float64 values that its steps may hold: 1 GiB
	MaxSteps   = 1 << 20 // the most steps
)

// Trajectory is the solution of a System from time 0, by adaptive steps, computed as far as it is asked for. Its
// steps do not depend on the order of the requests. It is safe for concurrent use.
type Trajectory struct {
	System
	Start kernel.Mat // the state at time 0

	// Horizon is the span of time that matters, and Steps the fewest steps to take over it, so that Force is sampled
	// often enough. If Horizon is not positive, the first time asked for takes its place.
	Horizon float64
	Steps   int

	// Stops lists ascending times at which steps must end.
	Stops []float64

	// Size is a lower bound on the size to which the tolerance is relative. It rises with the solution.
	Size float64

	// Stuck returns the error for a solution that cannot get past a time.
	Stuck func(t float64) error

	mu        sync.Mutex
	panels    []*Panel   // the accepted steps, in order
	end, h    float64    // the time reached, and the length planned for the next step
	state     kernel.Mat // at end
	tinySteps int        // the number of very short steps in a row
	failure   error      // why the solution cannot go past end, if it cannot
}

// At returns the solution at t, in a new matrix.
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

// panel returns the step that contains t, and takes more steps if it needs them.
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

// shortestStep returns the length of the shortest step that still advances the time, despite rounding.
func (tr *Trajectory) shortestStep() float64 {
	const (
		share  = 1e-12 // of the span of time
		grains = 4     // multiples of TimeRounding
	)
	return share*max(tr.Horizon, tr.end) + grains*tr.TimeRounding
}

// nextEnd returns where the next step should end: after the planned length, but not past a stop or the Horizon.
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

// attempt tries one step, and either accepts it or plans a shorter one. An error from Force only shortens the step
// while it can, since the step may reach past the last time that anyone will ask for.
func (tr *Trajectory) attempt() error {
	end := tr.nextEnd()
	h := end - tr.end
	shortest := h < 2*tr.shortestStep()
	p, errorRatio, err := tr.Step(tr.state, tr.end, h, tr.Size)
	switch {
	case err != nil && shortest:
		return err
	case err != nil:
		tr.h = h / 3
	case errorRatio <= 1 || shortest && p != nil: // a jump in g is passed by the shortest step
		return tr.accept(p, end, errorRatio)
	case shortest:
		return tr.Stuck(tr.end)
	default:
		tr.h = h * StepFactor(errorRatio)
	}
	return nil
}

// accept adds a step to the solution, and plans the length of the next.
func (tr *Trajectory) accept(p *Panel, end, errorRatio float64) error {
	// A jump takes a few dozen tiny steps. Hundreds in a row would go on for ever.
	const (
		tinyStep     = 1e-6 // a step shorter than this share of the Horizon is tiny
		maxTinySteps = 300  // the most tiny steps in a row, if Force reads the state
	)
	if len(tr.panels) >= min(MaxSteps, MaxNumbers/p.Size()) {
		return fault.New(fault.ErrTooLarge, "the solution needs over %d time steps; "+
			"shorten the record, smooth the forcing, or use fewer modes", len(tr.panels))
	}
	tr.tinySteps++
	if p.H > tinyStep*tr.Horizon {
		tr.tinySteps = 0
	}
	if tr.tinySteps > maxTinySteps && !tr.Explicit {
		return tr.Stuck(tr.end)
	}
	tr.panels = append(tr.panels, p)
	tr.end, tr.state = end, p.At(end)
	tr.Size = max(tr.Size, kernel.MaxAbs(tr.state.Row(0)))

	// A step that a stop cut short is no reason to shorten the length that was planned.
	tr.h = max(p.H*StepFactor(errorRatio), min(tr.h, tr.h/errorRatio))
	return nil
}
