// Package infer says how far to trust a model of package fitted: its standard
// errors and intervals, whether the data obeys its equation, and before any fit,
// what a design can reveal.
package infer

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/design"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/fitted"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/lsq"
	"github.com/pestr/pestr/internal/modal"
)

// shifts returns how the coefficients move with each independent error of the
// calibrated parameters, one to a row.
func shifts(m *fitted.Model) kernel.Mat {
	shifts := kernel.New(len(m.Neighbours), len(m.Estimate.Coef))
	for i, neighbour := range m.Neighbours {
		floats.SubTo(shifts.Row(i), neighbour.Estimate.Coef, m.Estimate.Coef)
	}
	return shifts
}

// allStdErrs returns the standard error of every coefficient.
func allStdErrs(m *fitted.Model) []float64 {
	errs, shifts := m.Estimate.Variances(), shifts(m)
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

// Effects returns one for each of the model's Names.
func Effects(m *fitted.Model) []Effect {
	var effects []Effect
	errs, first := allStdErrs(m), m.Span.Columns.Width()
	for j, name := range m.Names {
		effects = append(effects, Effect{Name: name, Value: m.Estimate.Coef[first+j], StdErr: errs[first+j]})
	}
	return effects
}

func checkNoise(m *fitted.Model) error {
	if m.DOF() <= 0 {
		return fault.New(fault.ErrNoData,
			"the fit has as many coefficients as readings, so the noise is unknown; use fewer modes, or Shrink")
	}
	return nil
}

// Covariance returns that of α.
func Covariance(m *fitted.Model) (*mat.SymDense, error) {
	if n := len(m.Estimate.Coef); n > design.MaxDense {
		return nil, fault.New(fault.ErrTooLarge,
			"a covariance of %d coefficients, and the limit is %d; use StdErrs or Draws", n, design.MaxDense)
	}
	if err := checkNoise(m); err != nil {
		return nil, err
	}
	all := m.Estimate.Covariance()
	floats.Scale(m.Noise()*m.Noise(), all.Data)
	kernel.Gram(all.Mat(), 1, shifts(m).T())
	return mat.NewSymDense(m.Span.Len(), modeCovariance(all, m.Span.Columns, m.Span.Len()).Data), nil
}

// modeCovariance picks α of the first k modes from the covariance of the columns.
func modeCovariance(all *lsq.Band, columns modal.Columns, k int) kernel.Mat {
	covariance := kernel.New(k, k)
	for a := range k {
		for b := range k {
			covariance.Set(a, b, all.At(columns.Count(a), columns.Count(b))) // a mode's first column evolves
		}
	}
	return covariance
}
