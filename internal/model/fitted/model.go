// Package fitted is the end of a fit: a choice of modes and an evolution, joined
// into a [Model] that predicts the field. Package infer says how far to trust it,
// and package store saves it.
package fitted

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Model is a fitted field. Its coefficients are those of the columns of its span,
// and then one for each of Names. Once it is handed out it does not change.
type Model struct {
	choose.Choice
	Evolution *evolve.Evolution

	N           float64
	Names       []string   // of the covariates, and then of the unknown sources
	Priors      []float64  // of those, as in a design.Sample; nil unless a source has a history
	Probe       kernel.Mat // some places in the domain, for telling operators apart
	Convergence Convergence
	Pool        parallel.Pool

	// The noise sets these.
	Law        string
	Absorbed   float64   // readings that do not measure it, besides one for each coefficient
	Levels     []float64 // the noise of each field, over Noise; nil unless those were learned
	Discounted []int
	Elements   int // of U in all the data that a discrepancy has been given, from which an update numbers its own
	Offsets    []Offset
	Errors     *design.ErrorSizes // of the sites, as variances of a reading of weight 1; nil unless the fit allowed for them
	Forced     *forced.Field      // what a discrepancy adds to the field, or nil

	// A calibration sets these. Neighbours are the fits one standard error away
	// along each independent direction of the parameters.
	Parameters []Parameter
	Neighbours []*Model
	Shifts     kernel.Mat // how the coefficients move to each neighbour, one to a row

	solution *evolve.Solution
}

// The laws of the noise. They are saved with a model, so their values never change.
const (
	Gaussian = ""
	Robust   = "robust"
	Poisson  = "Poisson"
)

// Offset is the constant error of a site.
type Offset struct {
	Name          string
	Place         []float64 // the footprint of the site
	Value, StdErr float64
}

// NewOffset names the offset of a place in a sample.
func NewOffset(data *design.Sample, place int) Offset {
	offset := Offset{Name: fmt.Sprintf("offset of site %d", place), Place: data.Footprint(place)}
	switch {
	case len(offset.Place) > data.Dim():
		offset.Name = fmt.Sprintf("offset of the sampler of reading %d", place)
	case data.Scattered:
		offset.Name = fmt.Sprintf("offset at %v", offset.Place)
	}
	return offset
}

// Convergence describes the fit of a reaction, as pestr.Convergence does.
type Convergence struct {
	Iterations, Modes, Nodes, Points, Rebuilds int
	ReductionError                             float64

	// Truncation estimates the relative error of the Galerkin system.
	Truncation float64
}

// Parameter is one that was calibrated.
type Parameter struct {
	Name          string
	Value, StdErr float64 // Value is where the search ended, whatever the Status
	Status        string

	// NoiseStdErr is StdErr if the noise is independent, and Method says how StdErr
	// was found if it is not.
	NoiseStdErr float64
	Method      string
}

// The states of a parameter. Package pestr documents each. They are saved with a
// model, so their values never change.
const (
	Estimated    = "estimated"
	AtMin        = "at its lower bound"
	AtMax        = "at its upper bound"
	Unidentified = "not identified"
)

// Provenance is what a new model is told of its fit.
type Provenance struct {
	Record      choose.Record
	N, Absorbed float64
	OddWeights  bool
	Priors      []float64
	Probe       kernel.Mat
	Convergence Convergence
	Pool        parallel.Pool
}

// Probe returns the places of a located sample that a model keeps.
func Probe(s *design.Sample) kernel.Mat {
	const places = 8
	return s.Probe(places, 1).Sites
}

// New returns the model of a choice, with the warnings that it deserves.
func New(choice *choose.Choice, e *evolve.Evolution, p Provenance) (*Model, error) {
	if !fault.Finite(choice.Estimate.Coef...) {
		return nil, fault.New(fault.ErrNotFinite, "the coefficients overflow; rescale the readings")
	}
	m := Model{
		Choice:      *choice,
		N:           p.N,
		Absorbed:    p.Absorbed,
		Names:       p.Record.Covariates,
		Priors:      p.Priors,
		Probe:       p.Probe,
		Convergence: p.Convergence,
		Pool:        p.Pool.Quiet(),
	}.Under(e)
	m.warn(p)
	return m, nil
}

// Empty returns a model of nothing, in which every place is an error.
func Empty() *Model {
	spectrum := &modal.Spectrum{Basis: &modal.Basis{Modes: new(modal.Modes)}}
	choice := choose.Choice{Span: spectrum.Head(0), Estimate: &lsq.Estimate{Root: lsq.NewBand(0, 0)}}
	return &Model{Choice: choice, Evolution: new(evolve.Evolution)}
}

// Check returns an error for an Empty model.
func (m *Model) Check() error {
	if m.solution == nil {
		return fault.New(fault.ErrSetting, "the Model is nil or zero; get one from Regressor.Fit or LoadModel")
	}
	return nil
}

// Under returns the model with the same coefficients under an evolution. That
// readies it to predict.
func (m Model) Under(e *evolve.Evolution) *Model {
	m.Evolution = e
	m.solution = e.Solve(m.Span, m.Estimate.Coef)
	return &m
}

// With returns the model with other coefficients.
func (m Model) With(coef []float64) *Model {
	estimate := *m.Estimate
	estimate.Coef = coef
	m.Estimate = &estimate
	return m.Under(m.Evolution)
}

// Modes returns how many the field has, whether or not their initial amplitudes are fitted.
func (m *Model) Modes() int {
	if m.Forced != nil {
		return m.Forced.Span.Len()
	}
	return m.Span.Len()
}

// Coefficients returns α.
func (m *Model) Coefficients() []float64 { return m.Span.Columns.Evolving(m.Estimate.Coef) }

// Eigenvalues returns the rate of decay of each mode. A forcing acts on modes that leave out any drift,
// and its model gives the eigenvalues of those.
func (m *Model) Eigenvalues() []float64 {
	all := m.Span.Basis.Rates
	if m.Forced == nil {
		all = m.Span.Basis.DecayRates()
	}
	rates := indices.Gather(all, m.Span.Picked)
	floats.Scale(m.Evolution.Scale, rates)
	return rates
}

// Covariates returns the names of those that came with the data.
func (m *Model) Covariates() []string { return m.Names[:len(m.Names)-len(m.Evolution.Unknown)] }

// DOF returns the degrees of freedom that are left to measure the noise.
func (m *Model) DOF() float64 { return m.N - m.Absorbed - m.Estimate.DOF }

// Noise returns the standard deviation of a reading of weight 1, or +Inf if
// nothing is left to measure it.
func (m *Model) Noise() float64 {
	if m.DOF() <= 0 {
		return math.Inf(1)
	}
	return math.Sqrt(m.Estimate.RSS / m.DOF())
}

// Level returns the standard deviation of a reading at a point of the domain, over Noise.
func (m *Model) Level(x []float64) float64 {
	if m.Levels == nil {
		return 1
	}
	return m.Levels[m.Span.Basis.Field(x)]
}

// Leveled returns a sample with the levels of noise that the model has learned, unless it states its own precision.
func (m *Model) Leveled(s *design.Sample) *design.Sample {
	if m.Levels == nil || s.Precision.Rows > 0 {
		return s
	}
	return s.WithLevels(m.Levels)
}
