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

// smallModels are the numbers of modes that each name a candidate, besides the scan's ceiling. With few sensors, many
// modes can mimic the field at a wrong θ, and beat the right few at every point of a coarse grid.
var smallModels = []int{24, 8, 3}

// A scanner looks for where to descend from, on a grid. It ranks the values of θ by BIC.
type scanner struct {
	*search
	ceiling int
	start   []float64
	guesses []marginal.Sizes

	// partless says that some θ has left only white noise, so that no other guess or part need be tried.
	partless bool

	mu     sync.Mutex
	trials map[string]trial // by θ
}

func (s *search) newScanner() *scanner {
	return &scanner{search: s, ceiling: s.scanCeiling(), start: Starts(s.parameters), guesses: s.likelihood.StartingSizes(),
		trials: map[string]trial{}}
}

func (s *search) scanCeiling() int {
	return min(marginal.FirstModes(s.Task), max(maxScanModes, s.Ceiling))
}

// A trial is what the scan knows of a θ.
type trial struct {
	paths [][]choose.Score // under each of the first few guesses; nil if θ was skipped, since it would take long
	err   error            // why θ is impossible
}

// score returns the best BIC at θ under a guess, with up to so many modes. Its value is +Inf where θ is impossible,
// and NaN where it was skipped.
func (s *scanner) score(ctx context.Context, theta []float64, guess, most int, maySkip bool) (choose.Score, error) {
	key := fmt.Sprint(theta)
	s.mu.Lock()
	t, known := s.trials[key]
	s.mu.Unlock()
	if skipped := t.paths == nil; !known || t.err == nil && guess >= len(t.paths) && !(skipped && maySkip) {
		guesses := s.guesses
		if guess == 0 { // the others may never be needed
			guesses = guesses[:1]
		}
		t.paths, t.err = s.likelihood.Scores(theta, guesses, s.ceiling, maySkip && s.family != nil)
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
			if score.K <= most && score.Value < best.Value {
				best = score
			}
		}
	}
	return best, ctx.Err()
}

// sweep returns the best point of the grid under a guess, for up to so many modes. A small model often strays to where
// a drift is strong and every fit is slow, so it goes there only as far as the full one has.
func (s *scanner) sweep(ctx context.Context, guess, most, sweeps int) ([]float64, error) {
	bic := func(maySkip bool) minimize.Objective {
		return func(theta []float64) (float64, error) {
			score, err := s.score(ctx, theta, guess, most, maySkip)
			return score.Value, err
		}
	}
	problem := minimize.Problem{Ranges: s.ranges(), Workers: s.likelihood.Workers}
	return problem.Scan(s.start, sweeps, bic(most < s.ceiling), bic(true))
}

// attempt descends under the first guess, from the start or else from the best of one sweep. It returns nil if the
// start is not worth going on from.
func (s *scanner) attempt(ctx context.Context, fromStart bool) (_ *minimize.Minimum, err error) {
	theta := s.start
	if !fromStart {
		theta, err = s.sweep(ctx, 0, s.ceiling, 1)
	} else if s.family == nil && !s.reacts { // a sweep costs less than a poor start
		return nil, nil
	} else if !s.reacts { // whose first fit is that of the descent
		if score, err := s.score(ctx, theta, 0, s.ceiling, true); !(score.Value < math.Inf(1)) {
			return nil, err
		}
	}
	if err != nil {
		return nil, err
	}
	p, err := s.likelihood.DescendCoarsely(theta, s.guesses[0], min(s.ceiling, s.likelihood.FewModes()))
	if err != nil || fromStart && !p.ExplainsMostVariance() {
		return nil, err
	}
	if p, err = p.Resolved(); err != nil {
		return nil, err
	}
	return p.DescendLimited(nil)
}

// A candidate is where to descend from.
type candidate struct {
	theta        []float64
	guess, modes int
}

// candidates returns the best point of the grid for each guess and each size of model, without repeats.
func (s *scanner) candidates(ctx context.Context) (all []candidate, err error) {
	propose := func(theta []float64, guess, most int) error {
		best, err := s.score(ctx, theta, guess, most, false)
		same := func(c candidate) bool { return c.guess == guess && slices.Equal(c.theta, theta) }
		if best.Value < math.Inf(1) && !slices.ContainsFunc(all, same) {
			all = append(all, candidate{theta: theta, guess: guess, modes: best.K})
		}
		return err
	}
	for guess := range slices.Backward(s.guesses) { // the fit under the last brings the others with it
		for _, most := range append([]int{s.ceiling}, smallModels...) {
			theta, err := s.sweep(ctx, guess, most, minimize.Thorough)
			if err = cmp.Or(err, propose(theta, guess, most)); err != nil {
				return nil, err
			}
		}
	}
	if s.family != nil { // a scan can stray, or step over a narrow minimum, so the caller's start counts too
		err = propose(s.start, len(s.guesses)-1, s.ceiling)
	}
	return all, err
}

// scan descends from each candidate that leads anywhere new, and returns the best minimum.
func (s *scanner) scan(ctx context.Context) (*minimize.Minimum, error) {
	const same = 0.1 // a distance on the natural scale
	settle := (*marginal.Point).DescendAllPartsLimited
	if s.partless {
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
		p, err := s.likelihood.DescendCoarsely(c.theta, s.guesses[c.guess], c.modes)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(visited, func(v []float64) bool { return s.distance(v, p.Theta()) < same }) {
			continue
		}
		visited = append(visited, p.Theta())
		if p, err = p.Resolved(); err != nil {
			return nil, err
		}
		m, err := settle(p, best)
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
	return marginal.GrowModes(best)
}

// beats compares two minima. Aliases fit equally well, as when drift laps a ring between two frames, so a tie goes
// to the one nearer the start.
func (s *scanner) beats(challenger, leader *minimize.Minimum) bool {
	const tie = 2 // a difference in deviance that is no evidence
	lead := leader.Deviance() - challenger.Deviance()
	return lead > tie || lead > -tie && s.distance(challenger.X(), s.start) < s.distance(leader.X(), s.start)
}

// distance returns how far apart two values of θ are, with 1 a large change.
func (s *search) distance(a, b []float64) (sum float64) {
	for j, p := range s.parameters {
		sum += p.Range.Distance(a[j], b[j])
	}
	return sum
}
