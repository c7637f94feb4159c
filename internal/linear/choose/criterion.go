package choose

import (
	"context"
	"math"
	"strconv"

	"github.com/pestr/pestr/internal/linear/modal"
)

// A Criterion scores a fit of p coefficients to n readings; lower is better.
type Criterion func(n, p, rss float64) float64

// BIC is the Bayesian information criterion, equation (4) of the paper.
func BIC(n, p, rss float64) float64 { return n*math.Log(rss/n) + math.Log(n)*p }

// AIC is Akaike's information criterion.
func AIC(n, p, rss float64) float64 { return n*math.Log(rss/n) + 2*p }

// GCV is generalized cross-validation.
func GCV(n, p, rss float64) float64 {
	left := max(n-p, 0.5) // finite, and the worst, for a fit that interpolates
	return n * rss / (left * left)
}

// Score is a cutoff that a selector considered.
type Score struct {
	K       int
	Cutoffs []int // for each factor, if the modes are a box
	RSS     float64
	Value   float64 // of the criterion
}

// Best returns the first score with the least value, or the zero Score.
func Best(path []Score) (best Score) {
	for i, s := range path {
		if i == 0 || s.Value < best.Value {
			best = s
		}
	}
	return best
}

// scores returns the criterion at each usable cutoff that allowed accepts, with
// up to so many coefficients. One factor gives them all. So that there is always
// a fit, the first is exempt from the limit, and the last usable cutoff counts if
// no other does.
func (sys *System) scores(criterion Criterion, mostCoefficients float64, allowed func(k int) bool) []Score {
	rss, floor := sys.Factor.Path(), sys.floor()
	path := make([]Score, 0, sys.Usable)
	for k := 1; k <= sys.Usable; k++ {
		columns := sys.Columns.Count(k)
		p := float64(columns + sys.Factor.Covariates())
		if len(path) > 0 && p > mostCoefficients {
			break
		}
		if allowed(k) || k == sys.Usable && len(path) == 0 {
			value := sys.record.score(criterion, p, max(rss[columns], floor))
			path = append(path, Score{K: k, RSS: rss[columns], Value: value})
		}
	}
	return path
}

// path returns the scores of the cutoffs between clusters.
func (sys *System) path(criterion Criterion, mostCoefficients float64) []Score {
	return sys.scores(criterion, mostCoefficients, func(k int) bool { return !sys.Tied(k) })
}

// wantsUnusable reports whether the whole span, with the modes that are not
// usable, would beat the best score.
func (sys *System) wantsUnusable(criterion Criterion, best Score) bool {
	p := float64(sys.Columns.Width() + sys.Factor.Covariates())
	if sys.Usable == sys.Len() || p >= sys.record.mostCoefficients(false) {
		return false
	}
	rss := sys.Factor.Path()[sys.Columns.Width()]
	return sys.record.score(criterion, p, max(rss, sys.floor())) < best.Value
}

// candidates returns the modes among which a criterion may cut: up to the ceiling,
// and little more than the readings or the limit on coefficients allow.
func candidates(ctx context.Context, src Source, ceiling count, mostCoefficients float64) (*System, error) {
	k := min(int(ceiling), int(min(mostCoefficients, modal.MaxModes))+1)
	return lowest(ctx, src, src.Record().WorthTrying(k), betweenClusters)
}

// Minimize takes the cutoff with the least criterion.
type Minimize struct {
	Name      string
	Criterion Criterion
	MaxK      int // 0 means that the ceiling grows until the cutoff is in its lower half
}

// Scope implements Selector.
func (m Minimize) Scope() Scope { return Scope{Most: m.MaxK, Cutoff: true} }

// Choose implements Selector.
func (m Minimize) Choose(ctx context.Context, src Source) (*Choice, error) {
	var (
		sys  *System
		path []Score
	)
	err := grow(ctx, src, firstCount(m.MaxK, src.Record()), func(ceiling count) (_ round, err error) {
		if sys, path, err = m.search(ctx, src, ceiling); err != nil {
			return round{}, err
		}
		crowded := m.MaxK == 0 && 2*Best(path).K > path[len(path)-1].K
		return round{system: sys, crowded: []bool{crowded}}, nil
	})
	if err != nil {
		return nil, err
	}
	best := Best(path)
	c := sys.choice(m.Name, best.K)
	c.Path = path
	if (best.K == path[len(path)-1].K || sys.wantsUnusable(m.Criterion, best)) && !sys.Basis.SpannedBy(best.K) {
		c.Warnings = append(c.Warnings, ceilingWarning(m.Name, strconv.Itoa(best.K), sys.obstacle()))
	}
	return c, nil
}

// search scores the cutoffs under one ceiling. There is at least one.
func (m Minimize) search(ctx context.Context, src Source, ceiling count) (*System, []Score, error) {
	most := src.Record().mostCoefficients(m.MaxK > 0)
	sys, err := candidates(ctx, src, ceiling, most)
	if err != nil {
		return nil, nil, err
	}
	err = sys.solve(ctx, func(sys *System) int {
		best := Best(sys.path(m.Criterion, most))
		if sys.wantsUnusable(m.Criterion, best) {
			return sys.Usable
		}
		return best.K
	})
	if err != nil {
		return nil, nil, err
	}
	path := sys.path(m.Criterion, most)
	if len(path) == 0 {
		return nil, nil, sys.RankError(1)
	}
	if cutShort := path[len(path)-1].K < sys.Len() || float64(ceiling) > most; cutShort && sys.shortage == "" {
		sys.shortage = "there are too few readings for more"
	}
	return sys, path, nil
}
