package pestr

import (
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Noise says how readings scatter about the field: [Gaussian], [Robust] or
// [Poisson]. Each works with every layout, selector and calibration. An
// [Accumulator] reads its data only once, and so takes only Gaussian noise.
type Noise interface{ law() noise.Law }

// Gaussian noise is fitted by least squares. The fit warns of gross outliers, and
// names them.
type Gaussian struct{}

// Robust noise has heavy tails, or outliers among the readings. It needs no tuning: a
// reading is discounted if it lies over 3.5 standard deviations from the fit to the
// rest. A reading that the rest say little about, such as the first at a lone site, must be
// that much further off. See [Model.Discounted]. It takes the time of about five to fifteen
// fits, and a calibration takes two to four times as long.
type Robust struct{}

// Poisson says that U holds counts, whose mean is the field times any Exposure. The
// fit minimizes their deviance, and keeps the mean at each reading from going
// negative. Counts may be zero. It takes the time of about ten fits.
//
// [Model.RSS] is then Pearson's statistic Σ (U − μ)²/μ, for the fitted means μ, and [Model.Noise] is the
// root of the dispersion, which is near 1 for true counts. Intervals allow for a larger dispersion.
type Poisson struct{}

func (Gaussian) law() noise.Law { return noise.Gaussian{} }
func (Robust) law() noise.Law   { return noise.Robust{} }
func (Poisson) law() noise.Law  { return noise.Poisson{} }

// Discounted lists the readings that [Robust] left out, ascending, by their index
// in U (row by row for a [Series]). [Model.N] does not count them. The readings of each [Model.Update]
// are numbered as if its U followed all the earlier ones.
func (m *Model) Discounted() []int { return slices.Clone(m.fitted().Discounted) }

// noiseLaw returns the internal form of r.Noise, or an error if another setting of r cannot go with it.
func (r Regressor) noiseLaw() (noise.Law, error) {
	law := Gaussian{}.law()
	if !fault.IsNil(r.Noise) {
		law = r.Noise.law()
	}
	switch {
	case r.Offsets && law == noise.Poisson{}:
		return nil, fault.New(ErrSetting, "Offsets is not supported with Poisson noise; use Static for a background")
	case r.Discrepancy && law == noise.Poisson{}:
		return nil, fault.New(ErrSetting, "a Discrepancy is not supported with Poisson noise; fit the counts as Gaussian")
	}
	return law, nil
}

// checkOnePass returns an error if r has a setting that needs more than one pass over the data. what names the
// feature that cannot allow that, for the message.
func (r Regressor) checkOnePass(what string) error {
	law, err := r.noiseLaw()
	if err == nil && r.Discrepancy {
		return fault.New(ErrSetting, "%s does not support a Discrepancy; use Fit, and Model.Update for new readings", what)
	}
	if err == nil && (r.Offsets || r.Correlated || law != noise.Gaussian{}) {
		err = fault.New(ErrSetting, "%s supports neither Offsets, Correlated, nor Robust or Poisson noise; use Fit", what)
	}
	return err
}

// setStdDev checks stdDev, which has a value for each place, and sets the sample's precisions to 1/stdDev². A place
// with no readings may have any value. A nil stdDev changes nothing.
func setStdDev(s *design.Sample, stdDev []float64) error {
	if stdDev == nil {
		return nil
	}
	if len(stdDev) != s.Places() {
		return fault.New(ErrShape, "StdDev has %d values; give one for each of the %d places", len(stdDev), s.Places())
	}
	s.Precision = kernel.New(1, len(stdDev))
	for i, sd := range stdDev {
		switch precision := 1 / (sd * sd); {
		case sd > 0 && fault.Positive(precision):
			s.Precision.Data[i] = precision
		case !s.Unread(i):
			return exportError(fault.Data(ErrWeight, "StdDev", i, sd,
				"is %g; it must be positive and finite, and NaN in U drops a reading", sd))
		}
	}
	return nil
}

// setExposure checks the exposures, one for each element of U or one for each time, and stores them in the sample.
// They may have any value where U is missing. A nil exposure changes nothing.
func setExposure(s *design.Sample, exposure []float64) error {
	rows, cols := s.Shape()
	switch {
	case exposure == nil:
		return nil
	case len(exposure) == rows*cols:
		s.Exposure = kernel.Wrap(exposure, rows, cols)
	case len(exposure) == rows && !s.Scattered:
		s.Exposure = kernel.Mat{Data: exposure, Rows: rows, Cols: cols, RowStep: 1} // one column, repeated
	default:
		return fault.New(ErrShape, "Exposure has %d values; give one for each of the %d elements of U, "+
			"or for frames, one for each time", len(exposure), rows*cols)
	}
	for r := range rows {
		for c := range cols {
			if e := s.ExposureAt(r, c); !fault.Positive(e) && (!s.HasU() || s.Present(r, c)) {
				return exportError(fault.Data(ErrWeight, "Exposure", r*s.Exposure.RowStep+c*s.Exposure.ColStep, e,
					"is %g; it must be positive and finite, and NaN in U drops a reading", e))
			}
		}
	}
	return nil
}
