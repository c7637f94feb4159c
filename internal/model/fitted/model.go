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

// Model is a fitted field. Its coefficients are one for each column of its span, and then one for each of Names. Once
// it has been returned to the library's caller, it does not change.
type Model struct {
	choose.Choice
	Evolution *evolve.Evolution

	N           float64    // the number of readings, with repeats counted
	Names       []string   // of the covariates, and then of the unknown sources
	Priors      []float64  // the prior precision for each of Names, as in design.Sample; nil without a history
	Probe       kernel.Mat // some places in the domain, for telling operators apart
	Convergence Convergence
	Pool        parallel.Pool

	// These describe the noise.
	Law        string    // Gaussian, Robust or Poisson
	Absorbed   float64   // degrees of freedom that the noise loses, besides those of the coefficients
	Levels     []float64 // the noise level of each field, over Noise; nil unless the levels were learned
	Discounted []int     // the readings that Robust left out, by their index in U
	Elements   int       // the size of U over all the data of a discrepancy; an update numbers its readings on from here
	Offsets    []Offset  // nil unless the sites have offsets

	// Errors holds the variances of the sites' errors, in the units of the readings squared, for a reading of weight 1. It
	// is nil unless the fit allowed for such errors.
	Errors *design.ErrorSizes

	// Forced is what a discrepancy adds to the field, or nil.
	Forced *forced.Field

	// A calibration sets these. Neighbours are the fits one standard error away
	// along each independent direction of the parameters.
	Parameters []Parameter
	Neighbours []*Model
	Shifts     kernel.Mat // each neighbour's coefficients less the model's, one neighbour to a row

	solution *evolve.Solution // the field of the coefficients, which WithEvolution sets; nil in an Empty model
}

// The laws of the noise. They are saved with a model, so their values never change.
const (
	Gaussian = ""        // plain least squares
	Robust   = "robust"  // outliers are left out
	Poisson  = "Poisson" // the readings are counts
)

// Offset is the constant error of a site.
type Offset struct {
	Name          string
	Place         []float64 // the footprint of the site
	Value, StdErr float64
}

// NewOffset returns the offset of a place in a sample, with its Name and Place but no value yet.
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

// Parameter is a parameter of the equation that was calibrated.
type Parameter struct {
	Name          string
	Value, StdErr float64 // Value is where the search ended, whatever the Status
	Status        string

	// NoiseStdErr is the standard error that independent noise would give. If the noise is not independent, Method says
	// how StdErr was found instead.
	NoiseStdErr float64
	Method      string
}

// The values of Parameter.Status. Package pestr documents each. They are saved with a model, so they never change.
const (
	Estimated    = "estimated"
	AtMin        = "at its lower bound"
	AtMax        = "at its upper bound"
	Unidentified = "not identified"
)

// Provenance is what New needs to know of the fit that made a model. A field with a namesake in Model is copied there.
type Provenance struct {
	Record      choose.Record // gives the Names, and the time from the origin to the first reading
	N, Absorbed float64
	OddWeights  bool // the weights do not look like counts of repeated readings
	Priors      []float64
	Probe       kernel.Mat
	Convergence Convergence
	Pool        parallel.Pool
}

// Probe returns a few places of a located sample, for Model.Probe.
func Probe(s *design.Sample) kernel.Mat {
	const places = 8
	return s.Probe(places, 1).Sites
}

// New returns the model of a choice of modes under an evolution, with the warnings that apply to any fit.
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
	}.WithEvolution(e)
	m.addGeneralWarnings(p)
	return m, nil
}

// Empty returns a model with no modes, which stands in for a nil or zero one. Check fails on it.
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

// WithEvolution returns a copy of the model with the same coefficients under an evolution, ready to predict.
func (m Model) WithEvolution(e *evolve.Evolution) *Model {
	m.Evolution = e
	m.solution = e.Solve(m.Span, m.Estimate.Coef)
	return &m
}

// WithCoefficients returns a copy of the model with other coefficients.
func (m Model) WithCoefficients(coef []float64) *Model {
	estimate := *m.Estimate
	estimate.Coef = coef
	m.Estimate = &estimate
	return m.WithEvolution(m.Evolution)
}

// Modes returns the number of modes in the field, whether or not their initial amplitudes are fitted.
func (m *Model) Modes() int {
	if m.Forced != nil {
		return m.Forced.Span.Len()
	}
	return m.Span.Len()
}

// Coefficients returns the initial amplitude α of each mode.
func (m *Model) Coefficients() []float64 { return m.Span.Columns.Evolving(m.Estimate.Coef) }

// Eigenvalues returns the rate of decay of each mode. A discrepancy forces the modes of the operator without its drift,
// so a model with one returns the eigenvalues of those modes.
func (m *Model) Eigenvalues() []float64 {
	all := m.Span.Basis.Rates
	if m.Forced == nil {
		all = m.Span.Basis.DecayRates()
	}
	rates := indices.Gather(all, m.Span.Picked)
	floats.Scale(m.Evolution.Scale, rates)
	return rates
}

// Covariates returns the names of the covariates that came with the data: Names, without the unknown sources.
func (m *Model) Covariates() []string { return m.Names[:len(m.Names)-len(m.Evolution.Unknown)] }

// DOF returns the degrees of freedom that are left to measure the noise.
func (m *Model) DOF() float64 { return m.N - m.Absorbed - m.Estimate.DOF }

// Noise returns the standard deviation of a reading of weight 1, √(RSS/DOF), or +Inf if no degrees of freedom are left.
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

// ApplyLevels returns a sample with the levels of noise that the model has learned, unless it states its own precision.
func (m *Model) ApplyLevels(s *design.Sample) *design.Sample {
	if m.Levels == nil || s.Precision.Rows > 0 {
		return s
	}
	return s.WithLevels(m.Levels)
}
