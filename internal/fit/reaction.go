package fit

import (
	"cmp"
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/semilinear"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A reactor fits an equation with a reaction. It chooses the cutoff on the
// linearized problem, and solves the nonlinear one at that cutoff.
type reactor struct {
	semilinear.Search
	all      *Readings
	selector choose.Selector
	modes    *modal.Span // of the Galerkin system
	iterate  *semilinear.Iterate
}

// solveReaction fits from the nearby model, or if that fails, from scratch.
func (p *Problem) solveReaction(ctx context.Context, selector choose.Selector) (solution, error) {
	if p.Nearby != nil {
		resume := func(r *reactor) error { return r.resume(ctx, p.Nearby) }
		if solved, err := p.refineReaction(ctx, selector, p.Nearby.Convergence.Modes, resume); err == nil {
			return solved, nil
		}
	}
	modes := p.galerkinModes(selector.Scope())
	return p.refineReaction(ctx, selector, modes, func(r *reactor) error {
		return r.discretize(ctx, modes, cmp.Or(p.Data().Largest(), 1))
	})
}

// refineReaction fits in a Galerkin system of so many modes, which begin sets up. It doubles
// that while the solution reaches into its last modes.
func (p *Problem) refineReaction(
	ctx context.Context, selector choose.Selector, modes int, begin func(*reactor) error,
) (solution, error) {
	const (
		resolvedTail = 1e-3 // share of the solution in the last quarter of the modes
		tailToError  = 3    // what lies beyond the modes is about this much smaller
		mostGrowth   = 3    // two doublings
	)
	r, err := p.newReactor(ctx, selector)
	if err != nil {
		return solution{}, err
	}
	for err = begin(r); err == nil; err = r.discretize(ctx, modes, r.Size) {
		solved, err := r.solve(ctx)
		if err != nil {
			return solution{}, err
		}
		tail, err := r.Tail(ctx, r.iterate.Field)
		if err != nil {
			return solution{}, err
		}
		grown := modes > mostGrowth*p.galerkinModes(selector.Scope())
		noMore := grown || p.Evolution.Modes > 0 || r.modes.Len() < modes*3/4 || p.Effort.Rungs == 1
		if tail < resolvedTail || noMore {
			solved.convergence.Truncation = tail / tailToError
			return solved, nil
		}
		modes *= 2
	}
	return solution{}, err
}

func (p *Problem) newReactor(ctx context.Context, selector choose.Selector) (*reactor, error) {
	scope := selector.Scope()
	if !scope.Cutoff {
		return nil, fault.New(fault.ErrSetting, "an Equation with a Reaction needs the selector Fixed, BIC, AIC or GCV")
	}
	if scope.Exact { // the modes are the lowest, and only their number carries over to a linearization
		selector = choose.Fixed(scope.Most)
	}
	if p.Data().Offsets != nil {
		return nil, fault.New(fault.ErrSetting, "Offsets is not supported for an Equation with a Reaction; "+
			"give a covariate for each site instead")
	}
	all, err := p.Linear(ctx)
	if err != nil {
		return nil, err
	}
	if p.Static || all.Evolution.Unknown != nil {
		return nil, fault.New(fault.ErrSetting, "an Equation with a Reaction cannot have a static field "+
			"or an Unknown source; calibrate the source's strength instead")
	}
	return &reactor{all: all, selector: selector}, nil
}

// galerkinModes returns the size of the first Galerkin system.
func (p *Problem) galerkinModes(scope choose.Scope) int {
	const perDimension, most = 64, 1024 // a fit takes seconds with the first, and minutes with the second
	if p.Evolution.Modes > 0 {
		return p.Evolution.Modes
	}
	modes := perDimension * min(p.Data().Dim(), 3)
	if scope.Exact { // a reaction feeds the modes above those that it starts with
		modes = max(modes, min(2*scope.Most, most))
	}
	return modes
}

// discretize starts a new search in a Galerkin system of so many modes.
func (r *reactor) discretize(ctx context.Context, modes int, size float64) error {
	evolution, span, err := r.all.Evolution.React(ctx, modes, size)
	if err != nil {
		return err
	}
	r.modes = span
	r.Search = semilinear.Search{
		Flow:       evolution.Flow,
		Pool:       r.all.pool,
		Reduce:     !evolution.FullQuadrature,
		Iterations: r.Iterations,
	}
	return nil
}

// solve starts from the linear fit to the earliest readings, and takes in later
// ones by stages, since a reaction soon carries a poor start far away.
func (r *reactor) solve(ctx context.Context) (solution, error) {
	const (
		firstShare    = 0.1 // of the record
		firstReadings = 100 // at least, for a linear fit to start from
		growth        = 1.8 // of the share, from stage to stage
		maxRetreats   = 8
	)
	done := 0.0
	share := min(max(firstShare, firstReadings/r.all.Data().N), 1)
	if r.iterate != nil { // from a coarser system, or from a nearby fit
		done, share = 0.5, 1
	}
	for retreats := 0; ; {
		window, err := r.window(ctx, share)
		if err != nil {
			return solution{}, err
		}
		r.Sample = window.Data()
		if err := r.start(ctx, window); err != nil {
			// The last stage's fit blows up in this one, so take in fewer readings.
			retreats++
			if retreats > maxRetreats || done == 0 || ctx.Err() != nil {
				return solution{}, err
			}
			share = (done + share) / 2
			continue
		}
		if share == 1 {
			return r.settle(ctx, window, stage{selector: r.selector, tolerance: finalTolerance, cutoffs: maxCutoffs})
		}
		early := stage{selector: r.earlySelector(window), tolerance: earlyTolerance, cutoffs: 1}
		if _, err := r.settle(ctx, window, early); err != nil {
			return solution{}, err
		}
		done, share = share, min(growth*share, 1)
	}
}

// A stage says how closely to fit one window.
type stage struct {
	selector  choose.Selector
	tolerance float64 // on the gain in RSS, in noise variances
	cutoffs   int     // the most to try
}

const (
	earlyTolerance = 1    // a standard error: the next stage moves the fit anyway
	finalTolerance = 1e-3 // a thirtieth of one
	maxCutoffs     = 8    // two or three are usual
)

// window returns the given share of the times, from the first on.
func (r *reactor) window(ctx context.Context, share float64) (*Readings, error) {
	if share == 1 {
		return r.all, nil
	}
	data := r.all.Data()
	times := slices.Sorted(slices.Values(data.T))
	end := max(times[int(share*float64(len(times)-1))], data.First)
	early := data.Where(func(t float64) bool { return t <= end })
	return r.all.of(early), early.Survey(ctx, r.all.pool)
}

// earlySelector is cautious, whatever the caller's: a window has few readings.
func (r *reactor) earlySelector(window *Readings) choose.Selector {
	record := window.Record()
	most := min(record.FirstCeiling(), r.modes.Len(), record.Rows/2+1)
	return choose.Minimize{Name: "BIC", Criterion: choose.BIC, MaxK: most}
}

// start carries the iterate over to a window, or makes the first one.
func (r *reactor) start(ctx context.Context, window *Readings) error {
	if r.iterate != nil {
		return r.startAt(ctx, r.iterate.Alpha, r.iterate.Beta)
	}
	linear, err := r.earlySelector(window).Choose(ctx, window)
	if err != nil {
		return err
	}
	// The linear fit takes growth for a large start, which may blow up.
	const maxHalvings = 4
	k := linear.Span.Len()
	alpha, beta := linear.Estimate.Coef[:k], linear.Estimate.Coef[k:]
	for halvings := 0; ; halvings++ {
		err := r.startAt(ctx, alpha, beta)
		if err == nil || halvings == maxHalvings || ctx.Err() != nil {
			return err
		}
		floats.Scale(0.5, alpha)
	}
}

func (r *reactor) startAt(ctx context.Context, alpha, beta []float64) error {
	r.Directions = max(r.Directions, len(alpha))
	it, err := r.Start(ctx, alpha, beta)
	if err == nil {
		r.iterate = it
	}
	return err
}

// settle alternates between choosing the cutoff and descending at it, until a
// cutoff comes up again.
func (r *reactor) settle(ctx context.Context, window *Readings, s stage) (solution, error) {
	var tried []int
	for {
		linear, err := r.linearize(ctx, window)
		if err != nil {
			return solution{}, err
		}
		choice, err := s.selector.Choose(ctx, linear)
		if err != nil {
			return solution{}, err
		}
		k := choice.Span.Len()
		if slices.Contains(tried, k) || len(tried) == s.cutoffs {
			return r.conclude(ctx, linear, choice)
		}
		tried = append(tried, k)
		if err := r.moveTo(ctx, choice, s.selector.Scope()); err != nil {
			return solution{}, err
		}
		if r.iterate, err = r.Descend(ctx, r.iterate, s.tolerance); err != nil {
			return solution{}, err
		}
	}
}

// moveTo gives the iterate the cutoff of a choice. It goes on from the better of
// its own amplitudes and those of the choice.
func (r *reactor) moveTo(ctx context.Context, choice *choose.Choice, scope choose.Scope) (err error) {
	k, coef := choice.Span.Len(), choice.Estimate.Coef
	if r.iterate, err = r.Widen(ctx, r.iterate, k); err != nil {
		return err
	}
	resized := make([]float64, k)
	copy(resized, r.iterate.Alpha)
	own, ownErr := r.Try(ctx, resized, r.iterate.Beta)
	chosen, chosenErr := r.Try(ctx, coef[:k], coef[k:])
	var next *semilinear.Iterate
	switch {
	case chosenErr == nil && (ownErr != nil || chosen.RSS < own.RSS):
		next = chosen
	case ownErr == nil:
		next = own
	case len(r.iterate.Alpha) > k && !scope.Exact: // dropping those modes blows up, so keep them
		next = r.iterate
	default:
		return ownErr
	}
	return r.startAt(ctx, next.Alpha, next.Beta)
}

// ceiling returns how many modes a selector may look at, in the linearization about so many.
func (r *reactor) ceiling(window *Readings, k int) int {
	return min(max(window.Record().FirstCeiling(), 2*k), r.modes.Len())
}

// linearize returns the linear problem whose modes are the derivatives of the
// solution at the iterate, and whose readings make its coefficients the iterate's
// plus the Gauss–Newton step.
func (r *reactor) linearize(ctx context.Context, window *Readings) (_ *Readings, err error) {
	if r.iterate, err = r.Widen(ctx, r.iterate, r.ceiling(window, len(r.iterate.Alpha))); err != nil {
		return nil, err
	}
	it, data := r.iterate, window.Data()
	u := kernel.New(data.Shape())
	if err := r.Linearize(ctx, it).Predict(ctx, u, it.Alpha); err != nil {
		return nil, err
	}
	u.Add(it.Residuals)
	for j, covariate := range data.Covariates() {
		kernel.Axpy(u.Data, it.Beta[j], covariate.Data)
	}
	linear := *window
	linear.Evolution = window.Evolution.WithFlow(r.Flow)
	linear.work = &workspace{operator: linear.Evolution.Linearized(r.modes.Basis, it.Alpha), data: data.WithU(u)}
	return &linear, nil
}

// conclude makes the iterate the fit. The linearized problem supplies its covariance.
func (r *reactor) conclude(ctx context.Context, linear *Readings, choice *choose.Choice) (solution, error) {
	it := r.iterate
	k := len(it.Alpha)
	if k != choice.Span.Len() {
		atIterate, err := choose.Fixed(k).Choose(ctx, linear)
		if err != nil {
			return solution{}, err
		}
		choice.Estimate = atIterate.Estimate
	}
	choice.Span = r.modes.Head(k)
	choice.Estimate.Coef = slices.Concat(it.Alpha, it.Beta)
	choice.Estimate.RSS = it.RSS
	miss, err := r.ReductionError(ctx, it.Field, r.Sample.Last)
	convergence := fitted.Convergence{
		Iterations:     r.Iterations,
		Modes:          r.modes.Len(),
		Nodes:          r.Rule.Nodes.Rows,
		Points:         r.Points(),
		Rebuilds:       r.Rebuilds,
		ReductionError: miss,
	}
	return solution{readings: linear, choice: choice, convergence: convergence}, err
}
