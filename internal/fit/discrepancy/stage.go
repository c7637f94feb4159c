package discrepancy

import (
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A stage is the search with some number of modes.
type stage struct {
	*Search
	k int

	x     []float64 // θ, and then the hyperparameters
	prior prior

	// The last call of refit set these.
	binding *binding
	filter  *kalman.Filter
	choice  *choose.Choice
	score   score

	mu       sync.Mutex // the caller's family is called by one goroutine at a time
	bindings []bound    // the last few
}

// A bound is the binding at some θ, or why there is none.
type bound struct {
	theta []float64
	*binding
	err error
}

func (s *Search) split(x []float64) (theta, h []float64) { return x[:len(s.Ranges)], x[len(s.Ranges):] }

// hyper returns where a hyperparameter lies in x.
func (s *Search) hyper(i int) int { return len(s.Ranges) + i }

// at returns the binding at θ.
func (s *stage) at(theta []float64) (*binding, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.bindings, func(b bound) bool { return slices.Equal(b.theta, theta) }); i >= 0 {
		return s.bindings[i].binding, s.bindings[i].err
	}
	var earlier *record
	for _, b := range s.bindings {
		if b.err == nil {
			earlier = b.record
		}
	}
	b := bound{theta: slices.Clone(theta)}
	problem, err := s.Problem(b.theta)
	if b.err = err; err == nil {
		b.binding, b.err = s.bind(problem, earlier)
	}
	if b.err == nil && s.work(s.k, b.diagonal()) > 2*max(mostWork, s.work(s.first(), false)) {
		b.err = fault.New(fault.ErrTooLarge, "at %v the %d modes are not orthogonal on the grid, and a Discrepancy "+
			"would take too long; set a lower MaxK", theta, s.k)
	}
	keep := 2*len(theta) + 1 // as many as a gradient visits
	s.bindings = append(slices.Clone(s.bindings[max(len(s.bindings)-keep, 0):]), b)
	return b.binding, b.err
}

// diagonal reports whether each mode is filtered alone.
func (b *binding) diagonal() bool {
	system := kalman.System{Dynamics: b.dynamics, Columns: b.columns}
	return system.Separable() && b.Uniform()
}

// run returns the filter at some x.
func (s *stage) run(x []float64, pool parallel.Pool) (*binding, *kalman.Filter, error) {
	theta, h := s.split(x)
	b, err := s.at(theta)
	if err != nil {
		return nil, nil, err
	}
	system := b.system(h)
	system.Pool = pool
	f, err := system.Filter(s.ctx, b.Record)
	return b, f, err
}

// scoreOf returns that of a filter at some x, with the hyperprior.
func (s *stage) scoreOf(b *binding, f *kalman.Filter, x []float64) (score, error) {
	_, h := s.split(x)
	result, err := likelihood(s.ctx, f, b.precisions(s.prior, h))
	result.volume += penalty(h)
	return result, err
}

// search returns the problem of minimizing the deviance over x.
func (s *stage) search() minimize.Problem {
	const (
		settledGain  = 0.03
		settledShare = 2e-6 // of the sum of squares, which a great many readings can tell from none
	)
	p := minimize.Problem{Ranges: slices.Clone(s.Ranges), DOF: s.Data.N, Workers: s.Pool.Size(), Costly: true}
	p.Tolerance = max(settledGain, settledShare*p.DOF)
	for _, prior := range hyperpriors {
		p.Ranges = append(p.Ranges, prior.Range)
	}
	return p
}

// deviance is a minimize.Function. An error makes its x impossible, and comes out at refit if no other is better.
func (s *stage) deviance(x []float64) (float64, []float64, error) {
	b, f, err := s.run(x, parallel.Serial)
	if err != nil {
		return math.Inf(1), nil, s.ctx.Err()
	}
	result, err := s.scoreOf(b, f, x)
	if deviance := result.deviance(s.Data.N); err == nil && fault.Finite(deviance) {
		return deviance, nil, nil
	}
	return math.Inf(1), nil, s.ctx.Err()
}

// minimize descends from x over the elements that matter there.
func (s *stage) minimize(x []float64) (*minimize.Minimum, error) {
	return s.search().Minimize(s.deviance, slices.Clone(x), s.free(x))
}

// refit fits the coefficients at x, and learns their prior anew.
func (s *stage) refit() (err error) {
	_, h := s.split(s.x)
	if s.binding, s.filter, err = s.run(s.x, s.Pool); err != nil {
		return err
	}
	if s.choice, err = s.binding.shrink(s.ctx, s.filter, h); err != nil {
		return err
	}
	s.prior, h[breadth] = priorOf(s.choice), 1
	s.score, err = s.scoreOf(s.binding, s.filter, s.x)
	return err
}

// quiet reports whether x has no forcing.
func (s *Search) quiet(x []float64) bool { return x[s.hyper(level)] <= hyperpriors[level].Min }

// free lists the elements of x that matter there.
func (s *Search) free(x []float64) []int {
	free := indices.Range(len(s.Ranges))
	if !s.quiet(x) {
		free = append(free, s.hyper(level), s.hyper(slope), s.hyper(knee), s.hyper(lowest))
	}
	if !s.Selector.Scope().None() {
		free = append(free, s.hyper(breadth))
	}
	if s.Data.Offsets != nil {
		free = append(free, s.hyper(scatter))
	}
	return free
}

// scanDecades moves a hyperparameter to the best of its powers of ten, from a low one up to
// where the likelihood has long been falling.
func (s *stage) scanDecades(i int) error {
	const first, patience = 0.01, 2
	x := slices.Clone(s.x)
	least, worse := math.Inf(1), 0
	for x[s.hyper(i)] = first; x[s.hyper(i)] < hyperpriors[i].Max && worse < patience; x[s.hyper(i)] *= 10 {
		deviance, _, err := s.deviance(x)
		if err != nil {
			return err
		}
		if worse++; deviance < least {
			least, worse, s.x[s.hyper(i)] = deviance, 0, x[s.hyper(i)]
		}
	}
	return nil
}

// scanTheta moves θ to the best point of a grid.
func (s *stage) scanTheta() error {
	start, h := s.split(s.x)
	deviance := func(theta []float64) (float64, error) {
		deviance, _, err := s.deviance(slices.Concat(theta, h))
		return deviance, err
	}
	theta, err := minimize.Problem{Ranges: s.Ranges}.Scan(start, minimize.Thorough, deviance, nil)
	copy(s.x, theta)
	return err
}

// explore finds where to descend from. Under a wrong θ the forcing is large, which smooths
// the likelihood of θ for the next scan.
func (s *stage) explore(scans bool) error {
	const rounds = 2
	for range rounds {
		// A θ that cannot be fitted keeps the prior that there is, until a scan has left it.
		if err := s.refit(); err != nil && (!scans || s.ctx.Err() != nil) {
			return err
		}
		if s.Data.Offsets != nil {
			if err := s.scanDecades(scatter); err != nil {
				return err
			}
		}
		if err := s.scanDecades(level); err != nil || !scans {
			return err
		}
		if err := s.scanTheta(); err != nil {
			return err
		}
	}
	return s.refit()
}

// descend finds the best x. It leaves the forcing out unless the readings call for it: one that
// is fitted to chance costs the initial state more than a faint one that is missed.
func (s *stage) descend() error {
	const (
		evident = 5  // a gain in deviance that chance gives in about one record of twenty
		doubted = 50 // one that a better θ might take away
	)
	if s.quiet(s.x) {
		if err := s.scanDecades(level); err != nil {
			return err
		}
	}
	with, err := s.minimize(s.x)
	if err != nil {
		return err
	}
	quiet := slices.Clone(with.X())
	for _, i := range []int{slope, knee, lowest} {
		quiet[s.hyper(i)] = hyperpriors[i].centre
	}
	quiet[s.hyper(level)] = hyperpriors[level].Min
	without, err := minimize.Function(s.deviance).At(quiet)
	if err == nil && without.Deviance() < with.Deviance()+doubted {
		without, err = s.search().Descend(without, s.free(quiet))
	}
	if err != nil {
		return err
	}
	if s.x = with.X(); without.Deviance() < with.Deviance()+evident {
		s.x = without.X()
	}
	return s.refit()
}

// inherit fits with more modes than a search can afford. The forcing keeps its size, while the
// noise loses the detail that the new modes take.
func (s *stage) inherit(from *stage) error {
	b, f, err := s.run(s.x, s.Pool)
	if err != nil {
		return err
	}
	trial, err := s.scoreOf(b, f, s.x)
	if err != nil {
		return err
	}
	// The finer detail is not white, but strongest just past the last mode. Unless the modes are
	// orthogonal, it leaks into them by more than its variance says, so go only half the way.
	ratio := from.score.rss / trial.rss
	if !f.Diagonal() {
		ratio = math.Sqrt(ratio)
	}
	if !s.quiet(s.x) {
		s.x[s.hyper(level)] *= ratio
	}
	return s.refit()
}
