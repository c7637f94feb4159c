// Package marginal is the one likelihood of the parameters θ of an equation and of the sizes of its random parts:
//
//	reading = field + covariates + a constant of its site + a drift of its site + white noise.
//
// The coefficients of the field are integrated out under Shrink's prior, and those of the unknown history of a
// source under the prior of package history. Package design whitens the errors of the
// sites, which leaves a least-squares problem with the Gram matrix G, and package shrink adds the prior variances V.
// With the noise level at its best, the deviance is
//
//	n·log(RSS + αᵀV⁻¹α) + log det(G + V⁻¹) + log det V + log det C − log det G₀,
//
// where C is the covariance of the errors. G₀ is the Gram matrix of the columns with a flat prior, before any
// whitening. Without it, a θ that merely shortened those columns would gain.
//
// Package minimize searches θ and the sizes together. The prior's own hyperparameters have an exact gradient and need
// no pass over the readings, so each point of that search has them at their best.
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

// Family is the problems of the same readings, for any θ.
type Family struct {
	Problem func(theta []float64) (*fit.Problem, error)
	Ranges  []minimize.Range // of θ, which may be empty
	Workers int              // how many values of θ may be fitted at once
	Reacts  bool             // the equations have a reaction
}

// Likelihood is the marginal likelihood of a task whose data is surveyed and weighed.
// Its parameters x are θ, followed by the sizes.
type Likelihood struct {
	fit.Task
	Family
	ctx context.Context

	// leastSquares says that the caller fixed the modes and asked for no random part. The deviance is then n·log(RSS).
	leastSquares bool

	histories *design.Histories // nil if the sites can have no errors of their own
	parts     []part
	dof       float64
	sites     func() int // counts them

	mu     sync.Mutex
	recent []*binding // the latest last
}

// New returns the likelihood of a task.
func New(ctx context.Context, t fit.Task, family Family) (*Likelihood, error) {
	l := &Likelihood{Task: t, Family: family, ctx: ctx}
	l.sites = sync.OnceValue(func() int {
		_, sites := t.Data.SiteOrder()
		return sites
	})
	scope := t.Selector.Scope()
	l.leastSquares = scope.Exact && !scope.None() && !t.LearnsSizes()
	if err := l.findParts(); err != nil {
		return nil, err
	}
	readings, coefficients := t.Data.N-t.Data.Absorbed, min(FirstModes(t), 1)
	if l.leastSquares {
		if coefficients = scope.Most; t.Static {
			coefficients *= 2
		}
	}
	if l.histories == nil {
		readings = t.Data.Independent()
	}
	l.dof = max(readings-float64(coefficients+len(t.Data.Names)+len(family.Ranges)), 1)
	return l, nil
}

// Search returns the problem of minimizing the deviance.
func (l *Likelihood) Search() minimize.Problem {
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

// An approach says how the problem of a θ is solved.
type approach struct {
	effort fit.Effort
	nearby *fitted.Model // where the fit of a reaction starts; may be nil
}

// problem binds the readings to the equation at θ. If it is one of several at once, it keeps
// to the caller's limit on all of them together.
func (l *Likelihood) problem(theta []float64, a approach, concurrent bool) (*fit.Problem, error) {
	problem, err := l.Problem(theta)
	if err != nil {
		return nil, err
	}
	problem = problem.With(a.effort)
	problem.Nearby = a.nearby
	if concurrent && l.Workers > 1 && l.Pool.Workers > 0 {
		problem.Pool.Workers = 1
	}
	return problem, nil
}

// A binding is the linear problem of one θ, which serves all the sizes.
type binding struct {
	theta []float64
	approach
	modes int

	readings   *fit.Readings
	flatVolume func() (float64, error) // log det G₀
}

// bind returns the binding of θ.
func (l *Likelihood) bind(theta []float64, a approach, modes int) (*binding, error) {
	if b := l.recall(theta, a, modes); b != nil {
		return b, l.ctx.Err()
	}
	l.makeRoom()
	problem, err := l.problem(theta, a, true)
	if err != nil {
		return nil, err
	}
	readings, err := problem.Source(l.ctx, l.Selector)
	if err != nil {
		return nil, err
	}
	if _, err := readings.Modes(l.ctx, max(modes, 1)); err != nil { // now, so that all the sizes share them
		return nil, err
	}
	if a.effort.Tolerance > 0 { // from now on it is known by the resolution that it took
		a.effort.Refinement = evolve.Refinement{Held: readings.Evolution.Discretization}
	}
	b := &binding{theta: theta, approach: a, modes: modes, readings: readings}
	if !l.leastSquares {
		b.readings = readings.FromFirstReading().WithColumnCache()
	}
	b.flatVolume = sync.OnceValues(func() (float64, error) {
		reference, err := l.under(b.readings, l.reference())
		if err != nil {
			return 0, err
		}
		volume, err := choose.FlatVolume(l.ctx, reference, modes)
		_, priors := reference.Data().PriorRows()
		return volume - priors, err
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recent = append(l.recent, b)
	return b, nil
}

// recall returns a recent binding, which becomes the latest, or nil.
func (l *Likelihood) recall(theta []float64, a approach, modes int) *binding {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, b := range l.recent {
		if slices.Equal(b.theta, theta) && b.approach == a && b.modes == modes {
			l.recent = append(slices.Delete(l.recent, i, i+1), b)
			return b
		}
	}
	return nil
}

// makeRoom drops bindings before the family makes another operator. It keeps those of a point and its probes, unless
// the family is used one θ at a time: that may spoil its earlier operators when it makes one.
func (l *Likelihood) makeRoom() {
	keep := 0
	if l.Workers > 1 {
		keep = 2*len(l.Ranges) + 2
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recent = slices.Delete(l.recent, 0, max(len(l.recent)-keep, 0))
}

// Scores returns BIC at θ for each cutoff up to a ceiling, under each of some guesses. That is far quicker than the
// likelihood, and serves to rank starting points. If it may skip, it returns nil for a θ that would take long.
func (l *Likelihood) Scores(theta []float64, guesses []Sizes, ceiling int, maySkip bool) ([][]choose.Score, error) {
	l.makeRoom()
	problem, err := l.problem(theta, approach{effort: fit.Coarse}, true)
	if err != nil || maySkip && problem.EvolvesNumerically(l.ctx, ceiling) {
		return nil, err
	}
	readings, err := problem.Source(l.ctx, l.Selector)
	if err == nil && len(guesses) > 1 {
		_, err = readings.Modes(l.ctx, max(ceiling, 1))
		readings = readings.WithColumnCache()
	}
	paths := make([][]choose.Score, len(guesses))
	for i := 0; err == nil && i < len(guesses); i++ {
		var guessed *fit.Readings
		if guessed, err = l.under(readings, guesses[i]); err == nil {
			paths[i], err = choose.Scores(l.ctx, guessed, ceiling, choose.BIC)
		}
	}
	return paths, err
}
