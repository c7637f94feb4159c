package calib

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/profile"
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
	paths   map[string][]choose.Score // by θ; empty where it is impossible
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
func (s *search) scan() ([]float64, error) {
	sc := scanner{search: s, start: Starts(s.parameters), paths: map[string][]choose.Score{}}
	sc.ceiling = min(s.record().FirstCeiling(), max(maxScanModes, s.Ceiling))
	if scope := s.scope(); scope.Exact || s.limit > 0 {
		sc.ceiling = min(sc.ceiling, scope.Most)
	}
	candidates, err := sc.candidates()
	switch {
	case err != nil:
		return nil, err
	case len(candidates) == 0:
		return nil, s.failure
	case len(candidates) == 1:
		return candidates[0].theta, nil
	}
	return sc.winner(candidates)
}

// score returns the best BIC at θ with up to so many modes. It has an
// infinite value where θ is impossible.
func (s *scanner) score(theta []float64, most int) (choose.Score, error) {
	key := fmt.Sprint(theta)
	path, known := s.paths[key]
	if !known {
		var err error
		path, err = s.path(theta)
		if err != nil && s.excuse(err) != nil {
			return choose.Score{}, s.ctx.Err()
		}
		s.paths[key] = path
	}
	if tooLarge := slices.IndexFunc(path, func(s choose.Score) bool { return s.K > most }); tooLarge >= 0 {
		path = path[:tooLarge]
	}
	if len(path) == 0 {
		return choose.Score{Value: math.Inf(1)}, nil
	}
	return choose.Best(path), nil
}

func (s *scanner) path(theta []float64) ([]choose.Score, error) {
	src, err := s.source(theta, fit.Glance)
	if err != nil {
		return nil, err
	}
	return choose.Scores(s.ctx, src, s.ceiling, choose.BIC)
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
		bic := func(theta []float64) (float64, error) {
			best, err := s.score(theta, most)
			return best.Value, err
		}
		theta, err := profile.Scan(bic, s.ranges(), s.start)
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
	const roughly = 10 // times the noise variance, so that a descent stops early
	winner := candidates[0].theta
	for _, c := range candidates {
		objective := s.objective(c.modes, fit.Glance)
		objective.DOF /= roughly
		polished, err := objective.Minimize(c.theta, s.all())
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
	nearer := profile.Distance(s.ranges(), challenger, s.start) < profile.Distance(s.ranges(), leader, s.start)
	return lead > tie || lead > -tie && nearer, nil
}
