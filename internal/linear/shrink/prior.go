package shrink

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Prior holds what the prior needs to know of each column of Z.
type Prior struct {
	Excess []float64 // each column's eigenvalue less the lowest; 0 means a flat prior
	Dim    int       // the number of spatial directions

	// The evolving columns of each field have their own set of hyperparameters, and so do its static columns.
	Static []bool // whether each column is constant in time; a static column follows its mode's evolving one
	Field  []int  // the field of each column; nil if there is only one field

	// Pivot is the excess of a mode that the data determines well. The hyperparameters describe the prior near that
	// excess.
	Pivot float64
}

// fields returns how many fields the columns have.
func (p Prior) fields() int {
	if p.Field == nil {
		return 1
	}
	return slices.Max(p.Field) + 1
}

// field returns the number of the field that a column belongs to.
func (p Prior) field(column int) int {
	if p.Field == nil {
		return 0
	}
	return p.Field[column]
}

// sets returns how many sets of hyperparameters there are. Each field has one. If any column is static, each field has
// a second set for its static columns, and those sets come last.
func (p Prior) sets() int {
	if slices.Contains(p.Static, true) {
		return 2 * p.fields()
	}
	return p.fields()
}

// The position of each hyperparameter within a set. These four are far less correlated than τ, κ, ν and q.
const (
	level    = iota // log V at x = Pivot
	logSlope        // the log of slope = −d log V/d log x at the pivot, which is ν/(1 + knee)
	logKnee         // the log of knee = (κ/Pivot)^q
	logPower        // log q
	perSet          // the number of hyperparameters in a set
)

// These bounds keep the exponentials of the search within floating point.
const (
	maxExponent = 300 // the largest log of (x/Pivot)^q
	maxDrop     = 200 // the furthest that log V may lie from the level
)

// logVariances returns log Vⱼ for each column, and its Jacobian by h, which is hyperparameters×columns. Both are zero
// for a column with a flat prior. With w = (x/Pivot)^q, log V is level − drop, where
//
//	drop = slope·(knee + 1)/q · log((knee + w)/(knee + 1)).
func (s *hyperSearch) logVariances(h []float64) ([]float64, kernel.Mat) {
	logV := make([]float64, len(s.Excess))
	jacobian := kernel.New(len(h), len(s.Excess))
	for set := 0; set < len(h); set += perSet {
		slope := math.Exp(h[set+logSlope])
		knee := math.Exp(h[set+logKnee])
		q := math.Exp(h[set+logPower])
		var last, w, logRatio float64 // reused while the excess stays the same, as in a cluster
		for j, x := range s.Excess {
			if x == 0 || s.set[j]*perSet != set {
				continue
			}
			if x != last {
				last = x
				w = math.Exp(min(q*s.logExcess[j], maxExponent))
				logRatio = math.Log((knee + w) / (knee + 1))
			}
			drop := slope * (knee + 1) / q * logRatio
			logV[j] = h[set+level] - min(max(drop, -maxDrop), maxDrop)
			jacobian.Set(set+level, j, 1)
			if math.Abs(drop) < maxDrop {
				jacobian.Set(set+logSlope, j, -drop)
				jacobian.Set(set+logKnee, j, -slope*knee/q*(logRatio+(1-w)/(knee+w)))
				jacobian.Set(set+logPower, j, drop-slope*(knee+1)*w*s.logExcess[j]/(knee+w))
			}
		}
	}
	return logV, jacobian
}

// A hyperprior is one of the two components of the weak prior on h. It matters only when the data determines too few
// modes to show how their variances fall off.
type hyperprior int

const (
	// kinkedField is centred on a field with a kink: V is a power law from the first mode on.
	kinkedField hyperprior = iota

	// smoothField is centred on a Gaussian blob: V falls exponentially with the eigenvalue.
	smoothField
)

// hyperpriorScales holds the scale of the Student t distribution of each hyperparameter, under each hyperprior. The
// level is left all but free.
var hyperpriorScales = [...][perSet]float64{
	kinkedField: {level: 30, logSlope: 0.3, logKnee: 0.6, logPower: 0.15},
	smoothField: {level: 30, logSlope: 1, logKnee: 1, logPower: 0.5},
}

// oddsAgainstSmooth is the prior odds of kinkedField over smoothField. They are high, since to assume too smooth a
// field would make the intervals too narrow.
const oddsAgainstSmooth = 20

// centre returns the hyperparameters at the centre of the hyperprior.
func (s *hyperSearch) centre() (h []float64) {
	// For a smooth field, a knee far above the pivot makes the fall exponential.
	shape := [perSet]float64{logSlope: math.Log(2), logKnee: 3, logPower: 0}
	if s.hyperprior == kinkedField {
		// With q = ½, x^q is the wavenumber. A kink along a surface in d dimensions gives coefficients that fall as
		// the wavenumber to the power −ν, with ν = (3 + d)/2. κ is the excess of the first column that is shrunk.
		knee := s.firstLogExcess / 2
		nu := 1.5 + float64(s.Dim)/2
		shape = [perSet]float64{logSlope: math.Log(nu / (1 + math.Exp(knee))), logKnee: knee, logPower: -math.Ln2}
	}
	for _, unit := range s.unitLevels {
		shape[level] = unit
		h = append(h, shape[:]...)
	}
	return h
}

// hyperpriorResiduals returns the deviance of the hyperprior at h in the form Σ residuals² + constant. There is a
// residual for each hyperparameter, and the constant includes the prior odds.
func (s *hyperSearch) hyperpriorResiduals(h []float64) (residuals []float64, constant float64) {
	if s.hyperprior == smoothField {
		constant = 2 * math.Log(oddsAgainstSmooth)
	}
	centre, scale := s.centre(), hyperpriorScales[s.hyperprior]
	for p, v := range h {
		kind := p % perSet
		distance := v - centre[p]
		if kind == logSlope && s.hyperprior == kinkedField { // this hyperprior is on ν = slope·(1 + knee)
			distance += math.Log1p(math.Exp(h[p-logSlope+logKnee])) - math.Log1p(math.Exp(centre[logKnee]))
		}
		residuals = append(residuals, studentResidual(distance/scale[kind]))
		constant += 2 * math.Log(scale[kind])
	}
	return residuals, constant
}

// studentResidual returns the r, with the sign of z, for which r² is −2 log of Student's t density at z, up to a
// constant. The heavy tails of that density let the data overrule the hyperprior.
func studentResidual(z float64) float64 {
	const dof = 4 // degrees of freedom
	return math.Copysign(math.Sqrt((dof+1)*math.Log1p(z*z/dof)), z)
}

// clamp moves h, in place, into bounds that keep the variances within floating point, and returns it. The bounds lie
// far beyond the hyperparameters of any real field.
func (s *hyperSearch) clamp(h []float64) []float64 {
	for set, unit := range s.unitLevels {
		lowest := [perSet]float64{level: unit - 60, logSlope: -8, logKnee: -12, logPower: -2}
		highest := [perSet]float64{level: unit + maxRise, logSlope: 4, logKnee: 8, logPower: 2}
		for kind, v := range h[set*perSet:][:perSet] {
			h[set*perSet+kind] = min(max(v, lowest[kind]), highest[kind])
		}
	}
	return h
}

// maxRise is how far a level may lie above its unit level. It is about the log of the ratio of signal to noise, in
// variance, of readings that are exact to rounding.
const maxRise = 80
