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

// A reactionFit fits an equation with a reaction, which makes the readings nonlinear in the initial amplitudes α. The
// equation is solved as a Galerkin system in the modes of its linear part. The cutoff, which is how many of those modes
// have a fitted amplitude, is chosen on the linearized problem, and the nonlinear problem is then solved at that
// cutoff.
type reactionFit struct {
	semilinear.Search
	whole    *Readings // the linear problem of the whole record, without the reaction
	selector choose.Selector
	modes    *modal.Span         // of the Galerkin system
	iterate  *semilinear.Iterate // the current fit; nil before the first
}

// solveReaction fits an equation with a reaction. It starts from the Nearby model or, if there is none or that fails,
// from scratch.
func (p *Problem) solveReaction(ctx context.Context, selector choose.Selector) (solution, error) {
	if p.Nearby != nil {
		resume := func(r *reactionFit) error { return r.resume(ctx, p.Nearby) }
		if solved, err := p.refineReaction(ctx, selector, p.Nearby.Convergence.Modes, resume); err == nil {
			return solved, nil
		}
	}
	modes := p.galerkinModes(selector.Scope())
	return p.refineReaction(ctx, selector, modes, func(r *reactionFit) error {
		return r.discretize(ctx, modes, cmp.Or(p.Data().Largest(), 1))
	})
}

// refineReaction fits in a Galerkin system with the given number of modes, which begin sets up. It doubles the modes
// and fits again for as long as the last of them hold a noticeable share of the solution.
func (p *Problem) refineReaction(
	ctx context.Context, selector choose.Selector, modes int, begin func(*reactionFit) error,
) (solution, error) {
	const (
		resolvedTail = 1e-3 // the share of the solution in the last quarter of the modes that is negligible
		tailToError  = 3    // that share, over the estimated error of truncating the modes
		mostGrowth   = 3    // times the first number of modes, past which doubling stops: two doublings
	)
	r, err := p.newReactionFit(ctx, selector)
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
		// Doubling also stops if the caller fixed the modes, the operator has no more, or the effort is Coarse.
		grown := modes > mostGrowth*p.galerkinModes(selector.Scope())
		noMore := grown || p.Evolution.Modes > 0 || r.modes.Len() < modes*3/4 || p.Effort.MaxLevels == 1
		if tail < resolvedTail || noMore {
			solved.convergence.Truncation = tail / tailToError
			return solved, nil
		}
		modes *= 2
	}
	return solution{}, err
}

// newReactionFit checks that the problem and the selector allow a reaction, and returns a fit that has no Galerkin
// system yet.
func (p *Problem) newReactionFit(ctx context.Context, selector choose.Selector) (*reactionFit, error) {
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
	whole, err := p.Linear(ctx)
	if err != nil {
		return nil, err
	}
	if p.Static || whole.Evolution.Unknown != nil {
		return nil, fault.New(fault.ErrSetting, "an Equation with a Reaction cannot have a static field "+
			"or an Unknown source; calibrate the source's strength instead")
	}
	return &reactionFit{whole: whole, selector: selector}, nil
}

// galerkinModes returns the number of modes in the first Galerkin system.
func (p *Problem) galerkinModes(scope choose.Scope) int {
	const (
		perDimension = 64   // modes for each dimension of space, with which a fit takes seconds
		most         = 1024 // modes on account of a fixed cutoff, with which a fit takes minutes
	)
	if p.Evolution.Modes > 0 {
		return p.Evolution.Modes
	}
	modes := perDimension * min(p.Data().Dim(), 3)
	if scope.Exact { // a reaction feeds the modes above those that it starts with
		modes = max(modes, min(2*scope.Most, most))
	}
	return modes
}

// discretize starts a new search in a Galerkin system with the given number of modes. size is a typical magnitude of
// the field.
func (r *reactionFit) discretize(ctx context.Context, modes int, size float64) error {
	evolution, span, err := r.whole.Evolution.React(ctx, modes, size)
	if err != nil {
		return err
	}
	r.modes = span
	r.Search = semilinear.Search{
		Flow:       evolution.Flow,
		Pool:       r.whole.pool,
		Reduce:     !evolution.FullQuadrature,
		Iterations: r.Iterations,
	}
	return nil
}

// solve fits by continuation in time. It starts from the linear fit to the earliest readings, and fits ever longer
// windows of the record, each from the fit before, since a reaction soon carries a poor start far away.
func (r *reactionFit) solve(ctx context.Context) (solution, error) {
	const (
		firstShare    = 0.1 // the least share of the record in the first window
		firstReadings = 100 // the fewest readings in that window, for the linear fit to start from
		growth        = 1.8 // the factor on the share, from one window to the next
		maxBackoffs   = 8   // how often a window may be shortened because the solution blew up in it
	)
	done := 0.0 // the share of the record that the iterate already fits
	share := min(max(firstShare, firstReadings/r.whole.Data().N), 1)
	if r.iterate != nil { // from a coarser system or a nearby fit, so try the whole record at once
		done, share = 0.5, 1
	}
	for backoffs := 0; ; {
		window, err := r.window(ctx, share)
		if err != nil {
			return solution{}, err
		}
		r.Sample = window.Data()
		if err := r.start(ctx, window); err != nil {
			// The fit to the last window blows up in this one, so take in fewer readings.
			backoffs++
			if backoffs > maxBackoffs || done == 0 || ctx.Err() != nil {
				return solution{}, err
			}
			share = (done + share) / 2
			continue
		}
		if share == 1 {
			return r.alternate(ctx, window, stage{selector: r.selector, tolerance: finalTolerance, cutoffs: maxCutoffs})
		}
		early := stage{selector: r.earlySelector(window), tolerance: earlyTolerance, cutoffs: 1}
		if _, err := r.alternate(ctx, window, early); err != nil {
			return solution{}, err
		}
		done, share = share, min(growth*share, 1)
	}
}

// A stage says how closely to fit one window.
type stage struct {
	selector  choose.Selector
	tolerance float64 // the gain in RSS, in noise variances, below which a descent stops
	cutoffs   int     // the most cutoffs to try
}

const (
	earlyTolerance = 1    // a step of a standard error, since the next window moves the fit anyway
	finalTolerance = 1e-3 // a step of a thirtieth of a standard error
	maxCutoffs     = 8    // on the whole record; two or three are usual
)

// window returns the linear problem of the readings in the earliest share of the times.
func (r *reactionFit) window(ctx context.Context, share float64) (*Readings, error) {
	if share == 1 {
		return r.whole, nil
	}
	data := r.whole.Data()
	times := slices.Sorted(slices.Values(data.T))
	end := max(times[int(share*float64(len(times)-1))], data.First)
	early := data.Where(func(t float64) bool { return t <= end })
	return r.whole.withData(early), early.Survey(ctx, r.whole.pool)
}

// earlySelector returns the selector for a window short of the whole record. It is BIC with a low ceiling, whatever the
// caller's selector, because a window has few readings.
func (r *reactionFit) earlySelector(window *Readings) choose.Selector {
	record := window.Record()
	most := min(record.FirstCeiling(), r.modes.Len(), record.Rows/2+1)
	return choose.Minimize{Name: "BIC", Criterion: choose.BIC, MaxK: most}
}

// start evaluates the iterate on a new window. If there is no iterate yet, it makes one from the linear fit.
func (r *reactionFit) start(ctx context.Context, window *Readings) error {
	if r.iterate != nil {
		return r.startAt(ctx, r.iterate.Alpha, r.iterate.Beta)
	}
	linear, err := r.earlySelector(window).Choose(ctx, window)
	if err != nil {
		return err
	}
	// The linear fit mistakes growth by the reaction for a large initial state, from which the solution may blow up. The
	// amplitudes are then halved, up to this many times.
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

// startAt sets the iterate to the solution from the initial amplitudes alpha, with the covariates' coefficients beta.
// On an error it keeps the old iterate.
func (r *reactionFit) startAt(ctx context.Context, alpha, beta []float64) error {
	r.Directions = max(r.Directions, len(alpha))
	it, err := r.Start(ctx, alpha, beta)
	if err == nil {
		r.iterate = it
	}
	return err
}

// alternate chooses a cutoff on the linearized problem and descends at that cutoff, in turn, until a cutoff comes up
// again or the stage allows no more.
func (r *reactionFit) alternate(ctx context.Context, window *Readings, s stage) (solution, error) {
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

// moveTo gives the iterate the cutoff of a choice. It takes whichever has the lower nonlinear RSS: the iterate's own
// amplitudes, cut or padded with zeros, or the amplitudes of the choice.
func (r *reactionFit) moveTo(ctx context.Context, choice *choose.Choice, scope choose.Scope) (err error) {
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

// ceiling returns how many modes a selector may consider, in the linearization about an iterate with k amplitudes.
func (r *reactionFit) ceiling(window *Readings, k int) int {
	return min(max(window.Record().FirstCeiling(), 2*k), r.modes.Len())
}

// linearize returns the Gauss–Newton problem at the iterate. Its columns J are the derivatives of the solution by the
// initial amplitudes, and its readings are Jα + Fβ + r, for the covariates F and the residuals r. So its least-squares
// coefficients are the iterate's (α, β) plus the Gauss–Newton step.
func (r *reactionFit) linearize(ctx context.Context, window *Readings) (_ *Readings, err error) {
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

// conclude returns the iterate as the solution. The coefficients and the RSS are the iterate's, and the covariance is
// from the linearized problem at the iterate's cutoff.
func (r *reactionFit) conclude(ctx context.Context, linear *Readings, choice *choose.Choice) (solution, error) {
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
