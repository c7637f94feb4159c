package marginal

import (
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/linear/design"
)

// A ScorePart is what one part of the errors adds to the covariance of the score of θ.
type ScorePart struct {
	Covariance *mat.SymDense
	DOF        float64 // with which the size of that part is known
}

// ScoreParts splits JᵀWCWJ, the covariance of the score JᵀWr of a concluded point under the errors C that were found.
// It returns nil if the sites have none. It is given the information JᵀWJ as a function of the weights W, which are
// those of a point. If W⁻¹ = Σ wₖCₖ, the derivative of that by wₖ is −JᵀWCₖWJ.
func (p *Point) ScoreParts(information func(weights *Point) (*mat.SymDense, error)) ([]ScorePart, error) {
	const step = 1e-5 // of a size
	if p.fixed == nil {
		return nil, nil
	}
	here, err := information(p)
	if err != nil {
		return nil, err
	}
	found, data := p.l.errors(p.sizes()), p.l.Data
	sites := float64(found.Sites)
	var parts []ScorePart
	for _, part := range []struct {
		size func(e *design.SiteErrors) *float64
		dof  float64
	}{
		{func(e *design.SiteErrors) *float64 { return &e.White }, data.N},
		{func(e *design.SiteErrors) *float64 { return &e.Constant }, sites - 1},
		{func(e *design.SiteErrors) *float64 { return &e.Drift }, sites * (1 + (data.Last-data.First)/(2*found.Memory))},
	} {
		errors, other := *p.fixed.errors, *p
		weight := *part.size(&errors)
		if weight == 0 {
			continue
		}
		*part.size(&errors) *= 1 + step
		other.fixed = &tempering{errors: &errors}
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
