package choose

import (
	"context"
	"math"
	"strconv"

	"github.com/pestr/pestr/internal/linear/modal"
)

// A Criterion scores a fit of p coefficients to n readings; lower is better.
type Criterion func(n, p, rss float64) float64

// BIC is the Bayesian information criterion, as in equation (4) of Li and Yao.
func BIC(n, p, rss float64) float64 { return n*math.Log(rss/n) + math.Log(n)*p }

// AIC is Akaike's information criterion.
func AIC(n, p, rss float64) float64 { return n*math.Log(rss/n) + 2*p }

// GCV is generalized cross-validation.
func GCV(n, p, rss float64) float64 {
	left := max(n-p, 0.5) // the residual degrees of freedom, kept positive for a fit that interpolates
	return n * rss / (left * left)
}

// Score is a cutoff that a selector considered, with the value of its criterion.
type Score struct {
	K       int   // the number of modes
	Cutoffs []int // the cutoff of each factor of the basis, if the modes are a box
	RSS     float64
	Value   float64 // the value of the criterion
}

// Best returns the first score with the least value, or the zero Score if path is empty.
func Best(path []Score) (best Score) {
	for i, s := range path {
		if i == 0 || s.Value < best.Value {
			best = s
		}
	}
	return best
}

// scores returns the criterion at each usable cutoff that allowed accepts, for fits of up to mostCoefficients. One
// factor gives them all. So that there is always a fit, the first score is exempt from the limit, and the last usable
// cutoff is scored if no other is allowed.
func (sys *System) scores(criterion Criterion, mostCoefficients float64, allowed func(k int) bool) []Score {
	rss, floor := sys.Factor.Path(), sys.rssFloor()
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

// path returns the scores of the cutoffs that split no cluster.
func (sys *System) path(criterion Criterion, mostCoefficients float64) []Score {
	return sys.scores(criterion, mostCoefficients, func(k int) bool { return !sys.Tied(k) })
}

// unusableWouldWin reports whether the fit to the whole span, with the modes that are not usable, would beat the best
// score. If so, the readings hold signal that the usable modes miss.
func (sys *System) unusableWouldWin(criterion Criterion, best Score) bool {
	p := float64(sys.Columns.Width() + sys.Factor.Covariates())
	if sys.Usable == sys.Len() || p >= sys.record.autoCoefficientLimit() {
		return false
	}
	rss := sys.Factor.Path()[sys.Columns.Width()]
	return sys.record.score(criterion, p, max(rss, sys.rssFloor())) < best.Value
}

// candidates returns the system, not yet factored, of the modes among which a criterion may cut. It stops at the
// ceiling, or one mode past the number of readings or past mostCoefficients, and splits no cluster.
func candidates(ctx context.Context, src Source, ceiling modeCeiling, mostCoefficients float64) (*System, error) {
	k := min(int(ceiling), int(min(mostCoefficients, modal.MaxModes))+1)
	return lowestSystem(ctx, src, src.Record().CapModes(k), betweenClusters)
}

// Minimize takes the cutoff with the least criterion.
type Minimize struct {
	Name      string // the name of the selector, for messages and for the Choice
	Criterion Criterion
	MaxK      int // the ceiling; 0 means that it grows until the cutoff is in its lower half
}

// Scope implements Selector.
func (m Minimize) Scope() Scope { return Scope{Most: m.MaxK, Cutoff: true} }

// Choose implements Selector.
func (m Minimize) Choose(ctx context.Context, src Source) (*Choice, error) {
	var (
		sys  *System
		path []Score
	)
	err := grow(ctx, src, firstModeCeiling(m.MaxK, src.Record()), func(ceiling modeCeiling) (_ round, err error) {
		if sys, path, err = m.search(ctx, src, ceiling); err != nil {
			return round{}, err
		}
		tooLow := m.MaxK == 0 && 2*Best(path).K > path[len(path)-1].K
		return round{system: sys, tooLow: []bool{tooLow}}, nil
	})
	if err != nil {
		return nil, err
	}
	best := Best(path)
	c := sys.choice(m.Name, best.K)
	c.Path = path

	// Warn if the choice is at the last cutoff, or if unusable modes hold signal, unless the domain has no more modes.
	if (best.K == path[len(path)-1].K || sys.unusableWouldWin(m.Criterion, best)) && !sys.Basis.SpannedBy(best.K) {
		c.Warnings = append(c.Warnings, ceilingWarning(m.Name, strconv.Itoa(best.K), sys.limitReason()))
	}
	return c, nil
}

// search returns the system under one ceiling, and the scores of its cutoffs. There is at least one score.
func (m Minimize) search(ctx context.Context, src Source, ceiling modeCeiling) (*System, []Score, error) {
	most := src.Record().coefficientLimit(m.MaxK > 0)
	sys, err := candidates(ctx, src, ceiling, most)
	if err != nil {
		return nil, nil, err
	}

	// The best cutoff needs accurate coefficients. If unusable modes hold signal, more digits may make them usable.
	err = sys.solve(ctx, func(sys *System) int {
		best := Best(sys.path(m.Criterion, most))
		if sys.unusableWouldWin(m.Criterion, best) {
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
	if cutShort := path[len(path)-1].K < sys.Len() || float64(ceiling) > most; cutShort && sys.supplyReason == "" {
		sys.supplyReason = "there are too few readings for more"
	}
	return sys, path, nil
}
