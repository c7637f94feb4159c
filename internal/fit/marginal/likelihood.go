package marginal

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Family is the problems of fitting the same readings at each value of θ.
type Family struct {
	Problem func(theta []float64) (*fit.Problem, error) // binds the readings to the equation at θ
	Ranges  []minimize.Range                            // of θ, which may be empty
	Workers int                                         // how many values of θ may be fitted at once
	Reacts  bool                                        // the equations have a reaction

	// Pilot says that the fit only serves to weigh the readings, which may still hold outliers. Its modes are limited,
	// since quick modes could follow each outlier among the first readings, and would be added without end.
	Pilot bool
}

// Likelihood is the marginal likelihood of a task whose data is surveyed and weighed.
// Its parameters x are θ, followed by the sizes.
type Likelihood struct {
	fit.Task
	Family

	// leastSquares says that the caller fixed the modes and asked for no random part. There is then no prior, and the
	// deviance is n·log(RSS).
	leastSquares bool

	siteSeries *design.Histories // each site's readings in time order; nil if the sites can have no errors
	parts      []part            // the random parts that the readings may have
	dof        float64           // the n of the deviance
	sites      func() int        // returns the number of distinct sites

	mu    sync.Mutex
	cache []*binding // the most recently used is last
}

// New returns the likelihood of a task.
func New(t fit.Task, family Family) (*Likelihood, error) {
	l := &Likelihood{Task: t, Family: family}
	l.sites = sync.OnceValue(func() int {
		_, sites := t.Data.SiteOrder()
		return sites
	})
	scope := t.Selector.Scope()
	l.leastSquares = scope.Exact && !scope.None() && !t.HasRandomParts()
	if err := l.findParts(); err != nil {
		return nil, err
	}
	// The degrees of freedom are the readings, less θ and every coefficient that has a flat prior.
	readings, coefficients := t.Data.N-t.Data.Absorbed, min(FirstModes(t), 1)
	if l.leastSquares {
		if coefficients = scope.Most; t.Static {
			coefficients *= 2
		}
	}
	if l.siteSeries == nil {
		readings = t.Data.DegreesOfFreedom()
	}
	l.dof = max(readings-float64(coefficients+len(t.Data.Names)+len(family.Ranges)), 1)
	return l, nil
}

// Minimization returns the problem of minimizing the deviance over θ and the sizes.
func (l *Likelihood) Minimization() minimize.Problem {
	return minimize.Problem{Ranges: slices.Concat(l.Ranges, l.sizeRanges()), DOF: l.dof, Workers: l.Workers}
}

// FirstModes returns how many modes a search starts with.
func FirstModes(t fit.Task) int {
	scope := t.Selector.Scope()
	first := choose.Record{N: t.Data.N - t.Data.Absorbed, Dim: t.Data.Dim(), Ceiling: t.Ceiling}.FirstCeiling()
	switch {
	case scope.Exact:
		return scope.Most
	case scope.Most > 0:
		return min(first, scope.Most)
	}
	return first
}

// fitOptions says how the least-squares problem at a θ is solved.
type fitOptions struct {
	effort fit.Effort
	nearby *fitted.Model // where the fit of a reaction starts; may be nil
}

// problem binds the readings to the equation at θ.
func (l *Likelihood) problem(theta []float64, a fitOptions) (*fit.Problem, error) {
	problem, err := l.Problem(theta)
	if err != nil {
		return nil, err
	}
	problem = problem.With(a.effort)
	problem.Nearby = a.nearby
	return problem, nil
}

// concurrentProblem is problem for one of several fits that may run at once. If the caller limited the number of
// workers, the fit gets only one, so that all the fits together keep to that limit.
func (l *Likelihood) concurrentProblem(theta []float64, a fitOptions) (*fit.Problem, error) {
	problem, err := l.problem(theta, a)
	if err == nil && l.Workers > 1 && l.Pool.Workers > 0 {
		problem.Pool.Workers = 1
	}
	return problem, err
}

// A binding is the linear problem at one θ, with its modes and responses computed. It does not depend on the sizes, so
// all the points with that θ share it. The first three fields are its key in the cache.
type binding struct {
	theta []float64
	fitOptions
	modes int

	readings   *fit.Readings
	flatLogDet func() (float64, error) // log det G₀
}

// bind returns the binding of θ with the given number of modes, from the cache if it is there.
func (l *Likelihood) bind(ctx context.Context, theta []float64, a fitOptions, modes int) (*binding, error) {
	if b := l.cached(theta, a, modes); b != nil {
		return b, ctx.Err()
	}
	l.evict()
	problem, err := l.concurrentProblem(theta, a)
	if err != nil {
		return nil, err
	}
	readings, err := problem.Source(ctx, l.Selector)
	if err != nil {
		return nil, err
	}
	if _, err := readings.Modes(ctx, max(modes, 1)); err != nil { // now, so that all the sizes share them
		return nil, err
	}
	if a.effort.Tolerance > 0 { // key it by the resolution that the tolerance led to, which nearby points keep
		a.effort.Refinement = evolve.Refinement{Held: readings.Evolution.Discretization}
	}
	b := &binding{theta: theta, fitOptions: a, modes: modes, readings: readings}
	if !l.leastSquares {
		b.readings = readings.FromFirstReading().WithColumnCache()
	}
	b.flatLogDet = sync.OnceValues(func() (float64, error) {
		referenceSizes, err := l.withRandomParts(b.readings, l.referenceSizes())
		if err != nil {
			return 0, err
		}
		volume, err := choose.FlatVolume(ctx, referenceSizes, modes)
		_, priors := referenceSizes.Data().PriorRows()
		return volume - priors, err
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache = append(l.cache, b)
	return b, nil
}

// cached returns the matching binding from the cache, and marks it as the most recently used. It returns nil if there
// is none.
func (l *Likelihood) cached(theta []float64, a fitOptions, modes int) *binding {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, b := range l.cache {
		if slices.Equal(b.theta, theta) && b.fitOptions == a && b.modes == modes {
			l.cache = append(slices.Delete(l.cache, i, i+1), b)
			return b
		}
	}
	return nil
}

// evict drops the oldest bindings, before the family makes another operator. It keeps enough for a point and its finite
// differences. With one worker it keeps none, since such a family may invalidate its earlier operators when it makes a
// new one.
func (l *Likelihood) evict() {
	keep := 0
	if l.Workers > 1 {
		keep = 2*len(l.Ranges) + 2
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache = slices.Delete(l.cache, 0, max(len(l.cache)-keep, 0))
}

// Scores returns the BIC at θ of each cutoff up to a ceiling, with one list for each of the guesses of the sizes. That
// is far quicker than the likelihood, and serves to rank starting points. If skipSlow is set, it returns nil for a θ
// whose fit would take long.
func (l *Likelihood) Scores(
	ctx context.Context, theta []float64, guesses []Sizes, ceiling int, skipSlow bool,
) ([][]choose.Score, error) {
	l.evict()
	problem, err := l.concurrentProblem(theta, fitOptions{effort: fit.Coarse})
	if err != nil || skipSlow && problem.EvolvesNumerically(ctx, ceiling) {
		return nil, err
	}
	readings, err := problem.Source(ctx, l.Selector)
	if err == nil && len(guesses) > 1 {
		_, err = readings.Modes(ctx, max(ceiling, 1))
		readings = readings.WithColumnCache()
	}
	paths := make([][]choose.Score, len(guesses))
	for i := 0; err == nil && i < len(guesses); i++ {
		var guessed *fit.Readings
		if guessed, err = l.withRandomParts(readings, guesses[i]); err == nil {
			paths[i], err = choose.Scores(ctx, guessed, ceiling, choose.BIC)
		}
	}
	return paths, err
}
