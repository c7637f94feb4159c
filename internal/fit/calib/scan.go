package calib

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/num/minimize"
)

// maxScanModes keeps each of the scan's many fits quick.
const maxScanModes = 200

// smallModels are further limits on the modes, besides the scan's ceiling. The scan finds a candidate under each. With
// few sensors, many modes can mimic the field at a wrong θ, and beat the right few modes at every point of a coarse
// grid.
var smallModels = []int{24, 8, 3}

// A scanner searches a grid for the values of θ from which to descend. It ranks them by BIC, which is far cheaper than
// the likelihood.
type scanner struct {
	*calibration
	ceiling int              // the most modes in a fit of the scan
	start   []float64        // the caller's θ
	guesses []marginal.Sizes // of the sizes; the grid is ranked under each

	// whiteNoiseOnly says that some θ has left only white noise, so that no other guess or random part need be tried.
	whiteNoiseOnly bool

	mu     sync.Mutex
	trials map[string]trial // the cache of scores, keyed by fmt.Sprint(θ)
}

// newScanner returns a scanner that has tried no θ yet.
func (s *calibration) newScanner() *scanner {
	return &scanner{calibration: s, ceiling: s.scanCeiling(), start: Starts(s.parameters),
		guesses: s.likelihood.StartingSizes(), trials: map[string]trial{}}
}

// scanCeiling returns the most modes in a fit of the scan.
func (s *calibration) scanCeiling() int {
	return min(marginal.FirstModes(s.Task), max(maxScanModes, s.Ceiling))
}

// A trial is what the scan knows of a θ.
type trial struct {
	paths [][]choose.Score // the BIC of each cutoff, under each of the leading guesses; nil if θ was skipped
	err   error            // why θ is infeasible, or nil
}

// A slowPolicy says what to do at a θ whose fit would take long, as under a strong advection.
type slowPolicy bool

const (
	fitSlow  slowPolicy = false // fit it all the same
	skipSlow slowPolicy = true  // skip it, unless it has been fitted already
)

// score returns the cutoff of up to maxModes with the least BIC at θ, under the guess with the given index. The value
// is +Inf where θ is infeasible, and NaN where it was skipped as slow.
func (s *scanner) score(
	ctx context.Context, theta []float64, guess, maxModes int, slow slowPolicy,
) (choose.Score, error) {
	key := fmt.Sprint(theta)
	s.mu.Lock()
	t, known := s.trials[key]
	s.mu.Unlock()
	// Fit θ if it is new, or is feasible and has no scores for this guess, unless it was skipped and may be again.
	if skipped := t.paths == nil; !known || t.err == nil && guess >= len(t.paths) && !(skipped && slow == skipSlow) {
		guesses := s.guesses
		if guess == 0 { // the others may never be needed
			guesses = guesses[:1]
		}
		t.paths, t.err = s.likelihood.Scores(ctx, theta, guesses, s.ceiling, slow == skipSlow && s.family != nil)
		s.mu.Lock()
		s.trials[key] = t
		s.mu.Unlock()
	}
	best := choose.Score{Value: math.Inf(1)}
	switch {
	case t.err != nil:
	case t.paths == nil:
		best.Value = math.NaN()
	default:
		for _, score := range t.paths[guess] {
			if score.K <= maxModes && score.Value < best.Value {
				best = score
			}
		}
	}
	return best, ctx.Err()
}

// sweep returns the best point of the grid after the given number of sweeps, under one guess and with up to maxModes
// modes. A small model often strays to where advection is strong and every fit is slow. So it visits a slow θ only if
// the full model has fitted it already.
func (s *scanner) sweep(ctx context.Context, guess, maxModes, sweeps int) ([]float64, error) {
	bic := func(slow slowPolicy) minimize.Objective {
		return func(theta []float64) (float64, error) {
			score, err := s.score(ctx, theta, guess, maxModes, slow)
			return score.Value, err
		}
	}
	problem := minimize.Problem{Ranges: s.ranges(), Workers: s.likelihood.Workers}
	lastResort := fitSlow
	if maxModes < s.ceiling {
		lastResort = skipSlow
	}
	return problem.Scan(ctx, s.start, sweeps, bic(lastResort), bic(skipSlow))
}

// descendOnce descends under the first guess, from the caller's start if fromStart is set, and otherwise from the best
// point of one sweep. It returns nil if the caller's start is not worth going on from.
func (s *scanner) descendOnce(ctx context.Context, fromStart bool) (_ *minimize.Minimum, err error) {
	theta := s.start
	if !fromStart {
		theta, err = s.sweep(ctx, 0, s.ceiling, 1)
	} else if s.family == nil && !s.reacts { // a sweep costs less than a poor start
		return nil, nil
	} else if !s.reacts { // check the start cheaply; with a reaction that would cost as much as the descent's fit
		if score, err := s.score(ctx, theta, 0, s.ceiling, skipSlow); !(score.Value < math.Inf(1)) {
			return nil, err
		}
	}
	if err != nil {
		return nil, err
	}
	p, err := s.likelihood.DescendCoarsely(ctx, theta, s.guesses[0], min(s.ceiling, s.likelihood.FewModes()))
	if err != nil || fromStart && !p.ExplainsMostVariance() {
		return nil, err
	}
	if p, err = p.Resolved(ctx); err != nil {
		return nil, err
	}
	return p.DescendLimited(ctx, nil)
}

// A candidate is a start for a descent.
type candidate struct {
	theta []float64
	guess int // the index of the guess of the sizes
	modes int // the cutoff with the least BIC
}

// candidates returns the best point of the grid for each guess and each size of model, without repeats.
func (s *scanner) candidates(ctx context.Context) (all []candidate, err error) {
	add := func(theta []float64, guess, maxModes int) error {
		best, err := s.score(ctx, theta, guess, maxModes, fitSlow)
		same := func(c candidate) bool { return c.guess == guess && slices.Equal(c.theta, theta) }
		if best.Value < math.Inf(1) && !slices.ContainsFunc(all, same) {
			all = append(all, candidate{theta: theta, guess: guess, modes: best.K})
		}
		return err
	}
	for guess := range slices.Backward(s.guesses) { // last first, since its scores are computed along with all the others
		for _, maxModes := range append([]int{s.ceiling}, smallModels...) {
			theta, err := s.sweep(ctx, guess, maxModes, minimize.Thorough)
			if err = cmp.Or(err, add(theta, guess, maxModes)); err != nil {
				return nil, err
			}
		}
	}
	if s.family != nil { // a scan can stray, or step over a narrow minimum, so the caller's start counts too
		err = add(s.start, len(s.guesses)-1, s.ceiling)
	}
	return all, err
}

// scan descends from each candidate, and returns the best minimum. It drops a candidate whose coarse descent ends where
// an earlier one did.
func (s *scanner) scan(ctx context.Context) (*minimize.Minimum, error) {
	const same = 0.1 // the distance on the natural scale within which two values of θ count as one
	settle := (*marginal.Point).DescendAllPartsLimited
	if s.whiteNoiseOnly {
		s.guesses, settle = s.guesses[:1], (*marginal.Point).DescendLimited
	}
	candidates, err := s.candidates(ctx)
	if err != nil {
		return nil, err
	}
	var (
		visited [][]float64
		best    *minimize.Minimum
	)
	failure := s.trials[fmt.Sprint(s.start)].err
	for _, c := range candidates {
		p, err := s.likelihood.DescendCoarsely(ctx, c.theta, s.guesses[c.guess], c.modes)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(visited, func(v []float64) bool { return s.distance(v, p.Theta()) < same }) {
			continue
		}
		visited = append(visited, p.Theta())
		if p, err = p.Resolved(ctx); err != nil {
			return nil, err
		}
		m, err := settle(p, ctx, best)
		if err != nil {
			return nil, err
		}
		if failure = cmp.Or(failure, marginal.Of(m).Err()); minimize.Feasible(m) && (best == nil || s.beats(m, best)) {
			best = m
		}
		visited = append(visited, marginal.Of(m).Theta())
	}
	if best == nil {
		return nil, failure
	}
	return marginal.GrowModes(ctx, best)
}

// beats reports whether a new minimum is better than the best so far. Aliases fit equally well, as when advection
// carries the field a whole lap of a ring between two frames, so a tie goes to the one nearer the start.
func (s *scanner) beats(challenger, leader *minimize.Minimum) bool {
	const tie = 2 // a difference in deviance that is no evidence
	lead := leader.Deviance() - challenger.Deviance()
	return lead > tie || lead > -tie && s.distance(challenger.X(), s.start) < s.distance(leader.X(), s.start)
}

// distance returns how far apart two values of θ are: the 1-norm on the natural scale, on which 1 is a large change.
func (s *calibration) distance(a, b []float64) (sum float64) {
	for j, p := range s.parameters {
		sum += p.Range.Distance(a[j], b[j])
	}
	return sum
}
