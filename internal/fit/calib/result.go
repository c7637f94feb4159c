package calib

import (
	"fmt"
	"math"
	"strings"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Result is a calibration. The Parameters of its Model hold the estimates.
type Result struct {
	Model       *fitted.Model
	Correlation *mat.SymDense // between the parameters
	Profiles    []Profile     // one for each parameter

	failure error // names the parameters that are not estimates; nil if all are
}

// Profile is the rise of the deviance from its minimum, against ascending values of one parameter.
type Profile struct{ Theta, Deviance []float64 }

// report adds the parameters and their warnings to a model, and returns the result.
func (s *calibration) report(model *fitted.Model, bars errorBars, profiles []profileResult) *Result {
	result := &Result{Model: model}
	var failures []string
	for j, f := range profiles {
		p := fitted.Parameter{
			Name:        s.parameters[j].Name,
			Value:       bars.X()[j],
			StdErr:      math.Sqrt(bars.Covariance(j, j)),
			NoiseStdErr: math.Sqrt(min(bars.white.Covariance(j, j), bars.Covariance(j, j))),
			Method:      bars.method,
			Status:      f.status,
		}
		switch f.status {
		case fitted.AtMin:
			p.Value = s.parameters[j].Range.Min
		case fitted.AtMax:
			p.Value = s.parameters[j].Range.Max
		}
		if f.status != fitted.Estimated {
			failures = append(failures, explain(p, f.cause))
			model.Warn(fault.WarnParameter, "The parameter %s.", explain(p, f.cause))
		}
		s.parameters[j].warnIfImprecise(model, p)
		model.Parameters = append(model.Parameters, p)
		result.Profiles = append(result.Profiles, newProfile(f.curve))
	}
	result.Correlation = correlation(bars.Minimum, model.Parameters)
	if failures != nil {
		result.failure = fault.New(fault.ErrUnidentified, "%s", strings.Join(failures, "; "))
	}
	return result
}

// warnIfImprecise warns if the estimate of a positive quantity, such as a diffusivity, is so uncertain that its
// standard error no longer describes it.
func (p Parameter) warnIfImprecise(model *fitted.Model, estimate fitted.Parameter) {
	const (
		rough = 1. / 3 // the relative error at which the lower end of a 99.7% interval is zero

		// roughIfForced is the same limit under a discrepancy. A parameter that the readings tell so weakly rests on the
		// assumed spectrum of the forcing, whose error the standard error leaves out.
		roughIfForced = 1. / 5
	)
	switch relative := estimate.StdErr / estimate.Value; {
	case estimate.Status != fitted.Estimated || p.Range.Min <= 0:
	case relative > roughIfForced && model.Forced != nil:
		model.Warn(fault.WarnParameter, "The readings hardly tell the parameter %s from the Discrepancy, so it may be "+
			"off by a factor of 2 or more. The predictions still hold. Record for longer, or at more places.", p.Name)
	case relative > rough:
		model.Warn(fault.WarnParameter, "The parameter %s is not known to within a third, and may be off by "+
			"a large factor. Read its profile, and record for longer or at more places.", p.Name)
	}
}

// explain says why a parameter is not an estimate, and what to do.
func explain(p fitted.Parameter, cause string) string {
	if cause != "" {
		return fmt.Sprintf("%s is %s: %s", p.Name, p.Status, cause)
	}
	if p.Status == fitted.Unidentified {
		return fmt.Sprintf("%s is %s, since very different values fit as well: "+
			"hold it fixed, or take readings while the field changes", p.Name, p.Status)
	}
	return fmt.Sprintf("%s is %s, %g: widen its range, or fix it there", p.Name, p.Status, p.Value)
}

// newProfile converts the nodes of a profile. Nodes that were clamped to the same bound count once, and a negative rise
// becomes zero.
func newProfile(curve []minimize.Node) (p Profile) {
	for _, node := range curve {
		if n := len(p.Theta); n == 0 || node.Theta > p.Theta[n-1] {
			p.Theta = append(p.Theta, node.Theta)
			p.Deviance = append(p.Deviance, max(node.Deviance, 0))
		}
	}
	return p
}

// correlation returns the correlation matrix of the parameters, with zero for any pair that are not both estimates.
func correlation(minimum *minimize.Minimum, parameters []fitted.Parameter) *mat.SymDense {
	c := mat.NewSymDense(len(parameters), nil)
	for j, p := range parameters {
		c.SetSym(j, j, 1)
		for i, q := range parameters[:j] {
			if p.Status == fitted.Estimated && q.Status == fitted.Estimated && p.StdErr*q.StdErr > 0 {
				c.SetSym(i, j, minimum.Covariance(i, j)/(p.StdErr*q.StdErr))
			}
		}
	}
	return c
}
