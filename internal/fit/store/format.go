// Package store saves a model of package fitted, or an accumulator of package
// stream, and restores it under its equation. The page docs/storage.md describes
// the format.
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

// Setting is what both kinds know of their operator and readings.
type Setting struct {
	Asked     int // the argument of Eigenpairs
	Modes     []int
	Static    bool
	Origin    float64
	Last      float64
	N         float64
	Names     []string
	Probe     Matrix
	Signature [][]float64

	// AnchorPlaces and AnchorValues pin down numerical modes, from version 2 on.
	AnchorPlaces, AnchorValues Matrix

	// Moving is modal.Spectrum.Moving, from version 3 on.
	Moving []int
}

// Accumulator is a saved accumulator.
type Accumulator struct {
	Setting
	Rows       int64
	First      float64
	OddWeights bool
	L          Triangle
	C, T       Matrix
	Floor      float64

	Warnings [][2]string // from version 3 on
}

// Model is a saved model.
type Model struct {
	Setting
	Scale    float64
	Coef     []float64
	Root     Triangle
	Extra    Matrix
	RSS, DOF float64

	Selector string
	Shrunk   bool
	Path     []Score
	Cutoffs  []int
	Warnings [][2]string // kind and message

	Parameters []Parameter
	Theta      []float64
	Neighbours []Model

	Resolution, Sampling int
	Reaction             *Reaction

	// From version 2 on, as Sampling is.
	Law        string
	Absorbed   float64
	Discounted []int
	Offsets    []Offset
	Forced     *Forced

	// From version 3 on.
	Errors       *ErrorSizes
	Levels       []float64
	Directions   int // for which the responses were discretized; 0 means all the coordinates
	HistoryTerms int
	Priors       []float64
}

// ErrorSizes is the variances and the memory of the errors of the sites.
type ErrorSizes struct {
	White, Constant, Drift float64
	Memory                 float64
}

// Offset is the constant error of a site.
type Offset struct {
	Name          string
	Place         []float64
	Value, StdErr float64
}

// Score is a step of a selector's path.
type Score struct {
	K       int
	Cutoffs []int
	RSS     float64
	Value   float64
}

// Parameter is a calibrated parameter.
type Parameter struct {
	Name          string
	Value, StdErr float64
	Status        string

	// From version 2 on.
	NoiseStdErr float64
	Method      string
}

// Reaction is the reduced system of a nonlinear model, and how its fit went.
type Reaction struct {
	Size      float64
	Picks     []int // none for the full quadrature
	Projector Matrix

	Iterations, Modes, Nodes, Points, Rebuilds int
	ReductionError                             float64
}

// Matrix is stored by rows.
type Matrix struct {
	Rows, Cols int
	Data       []float64
}

// fromMat copies m.
func fromMat(m kernel.Mat) Matrix { return Matrix{m.Rows, m.Cols, m.Clone().Data} }

// mat returns the matrix, and whether it is finite and has so many columns.
func (m Matrix) mat(cols int) (kernel.Mat, bool) {
	shaped := m.Rows == 0 || m.Rows > 0 && m.Cols == cols
	filled := float64(m.Rows)*float64(cols) == float64(len(m.Data))
	return kernel.Wrap(m.Data, m.Rows, cols), shaped && filled && fault.Finite(m.Data...)
}

// Triangle holds the rows of a lower triangular matrix, each from Width places
// left of the diagonal, or from its start.
type Triangle struct {
	Width int
	Data  []float64
}

// fromBand copies b.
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

// anchor saves the anchors of a span.
func (s *Setting) anchor(span *modal.Span) {
	if anchors := span.Anchors(); anchors.Values.Rows > 0 {
		s.AnchorPlaces, s.AnchorValues = fromMat(anchors.Places), fromMat(anchors.Values)
	}
}

// span returns the saved modes of a spectrum, as they were when saved.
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

// valid reports whether the setting could have been saved.
func (s Setting) valid() bool {
	modes := (len(s.Modes) == 0 || s.Modes[0] >= 0) && slices.IsSorted(s.Modes)
	asked := s.Asked >= 2 && s.Asked <= modal.MaxModes+1
	times := fault.Finite(s.Origin, s.Last, s.N) && (s.N <= 0 || s.Last >= s.Origin)
	return modes && asked && times
}

func fromWarnings(warnings []fault.Warning) (saved [][2]string) {
	for _, w := range warnings {
		saved = append(saved, [2]string{w.Kind, w.Message})
	}
	return saved
}

func toWarnings(saved [][2]string) (warnings []fault.Warning) {
	for _, w := range saved {
		warnings = append(warnings, fault.Warning{Kind: w[0], Message: w[1]})
	}
	return warnings
}

// verify checks the signature of the caller's equation. If this release computes its responses more
// accurately than the one that saved it, those may differ, and it then returns a warning.
func (s Setting) verify(now evolve.Signature, span *modal.Span, revised bool) ([]fault.Warning, error) {
	const slight = 1e-3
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
