package store

import (
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// The names and types of the fields in this file are part of the format. A release
// that adds a field takes a new version. Never rename or retype one without a migration.

// File holds either a model or an accumulator.
type File struct {
	Model       *Model
	Accumulator *Accumulator
}

// Setting is what both a model and an accumulator save of their operator and their readings.
type Setting struct {
	Asked     int         // the number of modes that the operator's Eigenpairs was asked for
	Modes     []int       // the indices of the modes in use, ascending
	Static    bool        // each mode that decays also has a column that does not
	Origin    float64     // the time of the initial state
	Last      float64     // the time of the last reading
	N         float64     // the number of readings, with a weight above 1 counted as repeats
	Names     []string    // of the covariates, and then of the unknown sources
	Probe     Matrix      // the places at which the signature was taken, one to a row
	Signature [][]float64 // an evolve.Signature

	// AnchorValues holds the values of numerical modes at AnchorPlaces, modes × places, from version 2 on. On another
	// machine, modes of nearly equal eigenvalue may come out rotated, and loading rotates them back to these values.
	AnchorPlaces, AnchorValues Matrix

	// Moving lists the modes that change although their eigenvalue is zero, from version 3 on.
	Moving []int
}

// Accumulator is a saved accumulator.
type Accumulator struct {
	Setting
	Rows       int64   // the number of readings, without repeats
	First      float64 // the time of the first reading
	OddWeights bool    // the weights do not look like counts of repeats

	// L, C, T and Floor are the fields of the lsq.Factor. They are empty if there are no readings.
	L     Triangle
	C, T  Matrix
	Floor float64

	Warnings [][2]string // the kind and the message of each, from version 3 on
}

// Model is a saved model.
type Model struct {
	Setting
	Scale float64 // the factor on the operator

	// Coef, Root, Extra, RSS and DOF are the fields of the lsq.Estimate. The covariance of Coef, in noise variances, is
	// RootᵀRoot + ExtraᵀExtra.
	Coef     []float64
	Root     Triangle
	Extra    Matrix
	RSS, DOF float64

	Selector string      // the name of the selector that chose the modes
	Shrunk   bool        // the coefficients are a posterior mean under a prior
	Path     []Score     // the cutoffs that the selector considered
	Cutoffs  []int       // for each factor of a product basis, if each has its own
	Warnings [][2]string // the kind and the message of each

	Parameters []Parameter // that were calibrated
	Theta      []float64   // the argument of the family that gives the equation, if any
	Neighbours []Model     // the fits one standard error away along each direction of the parameters

	// Resolution and Sampling are the evolve.Discretization of the responses. Resolution is 0 if there are none.
	Resolution, Sampling int

	// Reaction is nil for a linear equation.
	Reaction *Reaction

	// From version 2 on, as is Sampling.
	Law        string   // of the noise: fitted.Gaussian, Robust or Poisson
	Absorbed   float64  // the degrees of freedom that the noise loses, besides one for each coefficient
	Discounted []int    // the flat indices of the readings that Robust left out
	Offsets    []Offset // of the sites
	Forced     *Forced  // nil without a discrepancy

	// From version 3 on.
	Errors       *ErrorSizes // nil unless the fit allowed for errors of the sites
	Levels       []float64   // the relative noise level of each field, if those were learned
	Directions   int         // the number of axes along which the responses were discretized; 0 means all
	HistoryTerms int         // of each source with an unknown history, or 0
	Priors       []float64   // the prior precision of the coefficient of each of Names; nil without histories
}

// ErrorSizes is a saved design.ErrorSizes: the sizes of the errors of the sites.
type ErrorSizes struct {
	White, Constant, Drift float64 // the variances of the white noise, and of a site's constant and drift
	Memory                 float64 // the correlation time of the drift
}

// Offset is the constant error of a site.
type Offset struct {
	Name          string
	Place         []float64 // the site's footprint, as design.Sample.Footprint gives it
	Value, StdErr float64
}

// Score is one cutoff that a selector considered.
type Score struct {
	K       int   // the number of modes
	Cutoffs []int // for each factor of a product basis, if each has its own
	RSS     float64
	Value   float64 // of the selector's criterion
}

// Parameter is a calibrated parameter.
type Parameter struct {
	Name          string
	Value, StdErr float64
	Status        string // fitted.Estimated, AtMin, AtMax or Unidentified

	// From version 2 on.
	NoiseStdErr float64 // the standard error under independent noise
	Method      string  // the jackknife that widened StdErr, if any
}

// Reaction is how a nonlinear model evaluates its reaction, and how its fit went. The discrete empirical interpolation
// method evaluates the reaction at only a few nodes of the quadrature.
type Reaction struct {
	Size      float64 // a typical magnitude of the field
	Picks     []int   // the indices of those nodes; none means the full quadrature
	Projector Matrix  // picks × modes: maps the reaction at those nodes to the modes

	// These are the fields of the fitted.Convergence.
	Iterations, Modes, Nodes, Points, Rebuilds int
	ReductionError                             float64
}

// Matrix is a dense matrix, stored by rows.
type Matrix struct {
	Rows, Cols int
	Data       []float64
}

// fromMat returns a saved copy of m.
func fromMat(m kernel.Mat) Matrix { return Matrix{m.Rows, m.Cols, m.Clone().Data} }

// mat returns a view of the matrix, and whether it is finite, complete, and either empty or cols wide.
func (m Matrix) mat(cols int) (kernel.Mat, bool) {
	shaped := m.Rows == 0 || m.Rows > 0 && m.Cols == cols
	filled := float64(m.Rows)*float64(cols) == float64(len(m.Data))
	return kernel.Wrap(m.Data, m.Rows, cols), shaped && filled && fault.Finite(m.Data...)
}

// Triangle is a saved lsq.Band: a lower triangular matrix with Width diagonals below the main one. Data holds the rows
// in turn, each from its first element within the band up to the diagonal.
type Triangle struct {
	Width int
	Data  []float64
}

// fromBand returns a saved copy of b.
func fromBand(b *lsq.Band) Triangle {
	t := Triangle{Width: b.Width}
	for i := range b.N {
		_, row := b.Row(i)
		t.Data = append(t.Data, row...)
	}
	return t
}

// band returns the matrix, and whether it is finite and of order n.
func (t Triangle) band(n int) (*lsq.Band, bool) {
	width := int64(min(t.Width, max(n-1, 0)))
	size := int64(n)*(width+1) - width*(width+1)/2
	if width < 0 || int64(len(t.Data)) != size || !fault.Finite(t.Data...) {
		return nil, false
	}
	b, rest := lsq.NewBand(n, t.Width), t.Data
	for i := range n {
		_, row := b.Row(i)
		rest = rest[copy(row, rest):]
	}
	return b, true
}

// anchor saves the values of a span's numerical modes at some places. Modes in closed form need none.
func (s *Setting) anchor(span *modal.Span) {
	if anchors := span.Anchors(); anchors.Values.Rows > 0 {
		s.AnchorPlaces, s.AnchorValues = fromMat(anchors.Places), fromMat(anchors.Values)
	}
}

// span picks the saved modes from a newly computed spectrum, rotated to agree with their anchors.
func (s Setting) span(spectrum *modal.Spectrum) (*modal.Span, error) {
	places, okPlaces := s.AnchorPlaces.mat(s.AnchorPlaces.Cols)
	values, okValues := s.AnchorValues.mat(places.Rows)
	switch {
	case !okPlaces || !okValues || values.Rows > 0 && places.Rows == 0:
		return nil, errInconsistent
	case slices.ContainsFunc(s.Modes, func(mode int) bool { return mode >= spectrum.Basis.Len() }):
		return nil, evolve.ErrOtherEquation
	}
	spectrum.SetMoving(s.Moving)
	return spectrum.Aligned(modal.Anchors{Places: places, Values: values}).Pick(s.Modes), nil
}

// valid reports whether the modes and the times of the setting are such as a save could have written.
func (s Setting) valid() bool {
	modes := (len(s.Modes) == 0 || s.Modes[0] >= 0) && slices.IsSorted(s.Modes)
	asked := s.Asked >= 2 && s.Asked <= modal.MaxModes+1
	times := fault.Finite(s.Origin, s.Last, s.N) && (s.N <= 0 || s.Last >= s.Origin)
	return modes && asked && times
}

// fromWarnings converts warnings to their saved form.
func fromWarnings(warnings []fault.Warning) (saved [][2]string) {
	for _, w := range warnings {
		saved = append(saved, [2]string{w.Kind, w.Message})
	}
	return saved
}

// toWarnings is the inverse of fromWarnings.
func toWarnings(saved [][2]string) (warnings []fault.Warning) {
	for _, w := range saved {
		warnings = append(warnings, fault.Warning{Kind: w[0], Message: w[1]})
	}
	return warnings
}

// verify checks the signature of the caller's equation, now, against the saved one. revised says that this release may
// compute the responses to sources more accurately than the release that wrote the file. A difference in the responses
// alone then gives at most a warning, and no error.
func (s Setting) verify(now evolve.Signature, span *modal.Span, revised bool) ([]fault.Warning, error) {
	const slight = 1e-3 // a relative change of the responses that needs no warning
	saved := evolve.Signature(s.Signature)
	err := saved.Verify(now, span)
	if err == nil || !revised {
		return nil, err
	}
	now, change := now.WithResponsesOf(saved)
	if err := saved.Verify(now, span); err != nil || change <= slight {
		return nil, err
	}
	return []fault.Warning{fault.Warn(fault.WarnUnresolved, "The response to the sources or the known start differs "+
		"by %.1g of its size from when this was saved. Either they are not the same, or the release that saved it "+
		"missed some of their detail. Fit again.", change)}, nil
}
