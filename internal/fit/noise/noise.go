package noise

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
)

// A Law is a distribution of the readings about the field.
type Law interface {
	// Check returns an error if the law cannot take a sample. The sample is not yet surveyed.
	Check(data *design.Sample) error

	// Weigh returns a surveyed sample with the values and weights that least squares should fit.
	Weigh(ctx context.Context, data *design.Sample, pilot Pilot) (*design.Sample, error)

	// Finish records the law in the model that was fitted to the weighed sample, and adds the law's warnings. data is the
	// sample that Weigh was given.
	Finish(ctx context.Context, m *fitted.Model, data, weighed *design.Sample) (*fitted.Model, error)

	// Reweigh rebuilds the weighed sample from a finished model and the data that it was fitted to, with no fits.
	Reweigh(ctx context.Context, m *fitted.Model, data *design.Sample) (*design.Sample, error)
}

// A Pilot makes the fits from which a law learns its weights.
type Pilot struct {
	Fit      func(weighed *design.Sample, selector choose.Selector) (*fitted.Model, error)
	Selector choose.Selector // the one that the final fit will use
	Pool     parallel.Pool
}

// Of returns the law of a finished model, or nil if its name is unknown.
func Of(m *fitted.Model) Law {
	law := map[string]Law{fitted.Gaussian: Gaussian{}, fitted.Robust: Robust{}, fitted.Poisson: Poisson{}}[m.Law]
	if law != nil && m.Levels != nil {
		return &Leveled{Law: law, Levels: m.Levels}
	}
	return law
}

// Gaussian is normal noise, for which least squares needs no reweighting.
type Gaussian struct{}

// Check implements Law.
func (Gaussian) Check(data *design.Sample) error {
	if data.Exposure.Rows > 0 {
		return fault.New(fault.ErrSetting, "an Exposure is for counts; set Regressor.Noise to Poisson{}")
	}
	return nil
}

// Weigh implements Law.
func (Gaussian) Weigh(_ context.Context, data *design.Sample, _ Pilot) (*design.Sample, error) {
	return data, nil
}

// Finish implements Law.
func (Gaussian) Finish(_ context.Context, m *fitted.Model, _, _ *design.Sample) (*fitted.Model, error) {
	return m, nil
}

// Reweigh implements Law.
func (Gaussian) Reweigh(_ context.Context, _ *fitted.Model, data *design.Sample) (*design.Sample, error) {
	return data, nil
}
