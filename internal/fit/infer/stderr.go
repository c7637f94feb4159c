package infer

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// allStdErrs returns the standard error of every coefficient, including what the errors of any calibrated parameters
// add.
func allStdErrs(m *fitted.Model) []float64 {
	errs, shifts := m.Estimate.Variances(), m.Shifts
	for j, variance := range errs {
		errs[j] = m.Noise() * math.Sqrt(variance)
		for i := range shifts.Rows {
			errs[j] = math.Hypot(errs[j], shifts.At(i, j))
		}
	}
	return errs
}

// StdErrs returns the standard errors of α.
func StdErrs(m *fitted.Model) []float64 { return m.Span.Columns.Evolving(allStdErrs(m)) }

// Effect is the coefficient of a covariate, or the strength of a source.
type Effect struct {
	Name          string
	Value, StdErr float64
}

// Effects returns the effect of each covariate and of each source of unknown strength, followed by the offset of each
// site. It leaves out the terms of histories.
func Effects(m *fitted.Model) []Effect {
	var effects []Effect
	errs, first := allStdErrs(m), m.Span.Columns.Width()
	for j, name := range m.Names {
		if m.Evolution.TermOfHistory(j-len(m.Covariates())) < 0 {
			effects = append(effects, Effect{Name: name, Value: m.Estimate.Coef[first+j], StdErr: errs[first+j]})
		}
	}
	for i, offset := range m.Offsets {
		for _, neighbour := range m.Neighbours {
			offset.StdErr = math.Hypot(offset.StdErr, neighbour.Offsets[i].Value-offset.Value)
		}
		effects = append(effects, Effect{Name: offset.Name, Value: offset.Value, StdErr: offset.StdErr})
	}
	return effects
}

// checkNoise returns an error if the model is empty, or has no degrees of freedom left to estimate the noise.
func checkNoise(m *fitted.Model) error {
	if err := m.Check(); err != nil {
		return err
	}
	if m.DOF() <= 0 {
		return fault.New(fault.ErrNoData,
			"the fit has as many coefficients as readings, so the noise is unknown; use fewer modes, or Shrink")
	}
	return nil
}

// Covariance returns the covariance of α, including what the errors of any calibrated parameters add.
func Covariance(m *fitted.Model) (*mat.SymDense, error) {
	if n := len(m.Estimate.Coef); n > design.MaxDense {
		return nil, fault.New(fault.ErrTooLarge,
			"a covariance of %d coefficients, and the limit is %d; use StdErrs or Draws", n, design.MaxDense)
	}
	if err := checkNoise(m); err != nil {
		return nil, err
	}
	if m.Span.Len() == 0 {
		return new(mat.SymDense), nil
	}
	all := m.Estimate.Covariance()
	floats.Scale(m.Noise()*m.Noise(), all.Data)
	if m.Shifts.Rows > 0 {
		kernel.Gram(all.Mat(), 1, m.Shifts.T())
	}
	return mat.NewSymDense(m.Span.Len(), modeCovariance(all, m.Span.Columns, m.Span.Len()).Data), nil
}

// modeCovariance extracts the k × k covariance of α for the first k modes from the covariance of all the columns, which
// may include static ones.
func modeCovariance(all *lsq.Band, columns modal.Columns, k int) kernel.Mat {
	covariance := kernel.New(k, k)
	for a := range k {
		for b := range k {
			covariance.Set(a, b, all.At(columns.Count(a), columns.Count(b))) // a mode's first column evolves
		}
	}
	return covariance
}
