package calib

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/num/minimize"
)

// maxScanModes keeps each of the scan's many fits quick.
const maxScanModes = 200

// smallModels are the sizes that name a candidate, besides the scan's ceiling.
// Each has about a third of the modes of the last.
var smallModels = []int{24, 8, 3}

// A scanner looks for where to descend from, with few modes and BIC to choose
// among them.
type scanner struct {
	*search
	ceiling int
	start   []float64

	mu     sync.Mutex
	sights map[string]sight // by θ
}

func (s *search) newScanner() *scanner {
	return &scanner{search: s, ceiling: s.scanCeiling(), start: Starts(s.parameters), sights: map[string]sight{}}
}

func (s *search) scanCeiling() int {
	ceiling := min(s.record().FirstCeiling(), max(maxScanModes, s.Ceiling))
	if scope := s.scope(); scope.Exact || s.limit > 0 {
		return min(ceiling, scope.Most)
	}
	return ceiling
}

// A candidate is a θ to descend from, and the modes that suit it.
type candidate struct {
	theta []float64
	modes int
}

// scan returns the θ to descend from.
//
// With few sensors, many modes can mimic the field at a wrong θ, and beat the
// right few at every point of a coarse grid. So several sizes of model each name
// a candidate, and the candidates are polished before they are compared.
func (s *scanner) scan() ([]float64, error) {
	candidates, err := s.candidates()
	switch {
	case err != nil:
		return nil, err
	case len(candidates) == 0:
		return nil, s.failures.nearest(s.ranges(), s.start)
	case len(candidates) == 1:
		return candidates[0].theta, nil
	}
	return s.winner(candidates)
}

// score returns the best BIC at θ with up to so many modes. It has an
// infinite value where θ is impossible.
func (s *scanner) score(theta []float64, most int) (choose.Score, error) {
	seen, err := s.look(theta, false)
	return seen.best(most), err
}

// A sight is what the scan knows of a θ.
type sight struct {
	path    []choose.Score // empty where it is impossible
	skipped bool           // since it would take long
}

func (s sight) best(most int) choose.Score {
	path := s.path
	if tooLarge := slices.IndexFunc(path, func(s choose.Score) bool { return s.K > most }); tooLarge >= 0 {
		path = path[:tooLarge]
	}
	switch {
	case s.skipped:
		return choose.Score{Value: math.NaN()}
	case len(path) == 0:
		return choose.Score{Value: math.Inf(1)}
	}
	return choose.Best(path)
}

// look fits at θ, unless it has before.
func (s *scanner) look(theta []float64, maySkip bool) (sight, error) {
	key := fmt.Sprint(theta)
	s.mu.Lock()
	seen, known := s.sights[key]
	s.mu.Unlock()
	if known && (maySkip || !seen.skipped) {
		return seen, nil
	}
	seen, err := s.glance(theta, maySkip)
	if err != nil && s.excuse(theta, err) != nil {
		return seen, s.ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sights[key] = seen
	return seen, nil
}

func (s *scanner) glance(theta []float64, maySkip bool) (seen sight, err error) {
	problem, err := s.trial(theta, fit.Glance)
	if err != nil {
		return seen, err
	}
	if maySkip && s.family != nil && problem.Carried(s.ctx, s.ceiling) {
		return sight{skipped: true}, nil
	}
	src, err := problem.Source(s.ctx, s.selector)
	if err == nil {
		seen.path, err = choose.Scores(s.ctx, src, s.ceiling, choose.BIC)
	}
	return seen, err
}

// sweep returns the best point of the grid, for up to so many modes.
func (s *scanner) sweep(most, sweeps int) ([]float64, error) {
	bic := func(maySkip bool) minimize.Objective {
		return func(theta []float64) (float64, error) {
			seen, err := s.look(theta, maySkip)
			return seen.best(most).Value, err
		}
	}
	return minimize.Problem{RSS: bic(false), Ranges: s.ranges(), Workers: s.workers}.Scan(s.start, sweeps, bic(true))
}

// candidates returns the best point of the grid for each size of model, without repeats.
func (s *scanner) candidates() ([]candidate, error) {
	var candidates []candidate
	propose := func(theta []float64, most int) error {
		best, err := s.score(theta, most)
		repeated := slices.ContainsFunc(candidates, func(c candidate) bool { return slices.Equal(c.theta, theta) })
		if !math.IsInf(best.Value, 1) && !repeated {
			candidates = append(candidates, candidate{theta: theta, modes: best.K})
		}
		return err
	}
	for _, most := range append([]int{s.ceiling}, smallModels...) {
		theta, err := s.sweep(most, minimize.Thorough)
		if err != nil {
			return nil, err
		}
		if err := propose(theta, most); err != nil {
			return nil, err
		}
	}
	// Scanning several parameters one at a time can stray, so the caller's start counts too.
	if len(s.start) > 1 {
		if err := propose(s.start, s.ceiling); err != nil {
			return nil, err
		}
	}
	return candidates, nil
}

// winner polishes each candidate, and returns the best.
func (s *scanner) winner(candidates []candidate) ([]float64, error) {
	winner := candidates[0].theta
	for _, c := range candidates {
		polished, err := s.polish(c)
		if errors.Is(err, fault.ErrConvergence) {
			continue
		}
		if err != nil {
			return nil, err
		}
		beats, err := s.beats(polished.Theta, winner)
		if err != nil {
			return nil, err
		}
		if beats {
			winner = polished.Theta
		}
	}
	return winner, nil
}

// polish descends from a candidate, roughly.
func (s *scanner) polish(c candidate) (location, error) {
	const roughly = 10 // times the noise variance, so that a descent stops early
	near, err := s.near(c.theta)
	if err != nil {
		return location{Minimum: &minimize.Minimum{Theta: c.theta, RSS: math.Inf(1)}}, s.ctx.Err()
	}
	objective := near.objective(c.modes, fit.Glance)
	objective.DOF /= roughly
	polished, err := objective.Descend(c.theta, s.all())
	if err != nil {
		return location{}, err
	}
	return location{Minimum: polished, nearby: near.nearby}, nil
}

// beats compares two values of θ. Aliases fit equally well, as when drift laps a
// ring between two frames, so a tie goes to the one nearer the start.
func (s *scanner) beats(challenger, leader []float64) (bool, error) {
	const tie = 2 // a difference in BIC that is no evidence
	challengers, err := s.score(challenger, s.ceiling)
	if err != nil {
		return false, err
	}
	leaders, err := s.score(leader, s.ceiling)
	if err != nil {
		return false, err
	}
	lead := leaders.Value - challengers.Value
	nearer := minimize.Distance(s.ranges(), challenger, s.start) < minimize.Distance(s.ranges(), leader, s.start)
	return lead > tie || lead > -tie && nearer, nil
}
