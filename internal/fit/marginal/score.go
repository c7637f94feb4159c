package marginal

import (
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/linear/design"
)

// A ScorePart is what one component of the errors (white noise, constants or drifts) adds to the covariance of the
// score of θ.
type ScorePart struct {
	Covariance *mat.SymDense
	DOF        float64 // the degrees of freedom of the estimate of that component's variance
}

// ScoreParts returns the middle of the sandwich covariance of a final point, by component. The score is JᵀWr, for the
// Jacobian J, the tempered weights W and the residuals r. Under the errors C = Σ cₖCₖ that were found, its covariance
// is Σ cₖ·JᵀWCₖWJ. The result is nil if the sites have no errors.
//
// information must return JᵀWJ under the weights of any point. Since W⁻¹ = Σ wₖCₖ, the derivative of JᵀWJ by wₖ is
// −JᵀWCₖWJ, so one finite difference gives each term.
func (p *Point) ScoreParts(information func(weights *Point) (*mat.SymDense, error)) ([]ScorePart, error) {
	const step = 1e-5 // the relative change of wₖ in a finite difference
	if p.fixed == nil {
		return nil, nil
	}
	here, err := information(p)
	if err != nil {
		return nil, err
	}
	found, data := p.l.siteErrors(p.sizes()), p.l.Data
	sites := float64(found.Sites)
	// The degrees of freedom count the independent values of each component. A drift has one at each site, and one more
	// for each two memories of the record.
	var parts []ScorePart
	for _, part := range []struct {
		size func(e *design.SiteErrors) *float64
		dof  float64
	}{
		{func(e *design.SiteErrors) *float64 { return &e.White }, data.N},
		{func(e *design.SiteErrors) *float64 { return &e.Constant }, sites - 1},
		{func(e *design.SiteErrors) *float64 { return &e.Drift }, sites * (1 + (data.Last-data.First)/(2*found.Memory))},
	} {
		siteErrors, other := *p.fixed.siteErrors, *p
		weight := *part.size(&siteErrors)
		if weight == 0 {
			continue
		}
		*part.size(&siteErrors) *= 1 + step
		other.fixed = &tempering{siteErrors: &siteErrors}
		change, err := information(&other)
		if err != nil {
			return nil, err
		}
		change.ScaleSym(-1, change)
		change.AddSym(change, here)
		change.ScaleSym(*part.size(found)/weight/step, change)
		parts = append(parts, ScorePart{Covariance: change, DOF: part.dof})
	}
	return parts, nil
}
