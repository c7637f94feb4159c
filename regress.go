package pestr

import (
	"context"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/parallel"
)

// Regressor fits a field that obeys u′ + 𝓛u = 0 to noisy readings of it:
//
//	û(x, t) = Σ αₖ e^(−λₖ(t − Origin)) ψₖ(x).
//
// Only Operator must be set.
type Regressor struct {
	Operator Operator
	Select   Selector // nil means BIC{}
	Origin   float64  // the time of the initial state

	// Static adds a field Σ γₖψₖ(x) that does not change in time, such as an
	// immobile fraction or an uneven lamp, in the same modes. A mode with λ = 0
	// is static already, and counts as part of the evolving field.
	Static bool

	// Workers limits the goroutines of each call on the Regressor and its
	// models; 0 means GOMAXPROCS. Results do not depend on it.
	Workers int

	// Progress, if not nil, is called as each pass over the data advances, one
	// call at a time, until done equals total. A fit may take several passes.
	Progress func(done, total int)
}

// Fit estimates the field from the data.
func (r Regressor) Fit(ctx context.Context, data Data) (*Model, error) {
	task, err := r.task(data)
	if err != nil {
		return nil, err
	}
	equation, err := r.adaptEquation(r.Operator)
	if err != nil {
		return nil, err
	}
	return newModel(task.Fit(ctx, equation))
}

// task checks and adapts all that a fit is given, but for its operator.
func (r Regressor) task(data Data) (task fit.Task, err error) {
	if task.Data, err = adaptData(data); err != nil {
		return task, err
	}
	if task.Settings, err = r.settings(); err != nil {
		return task, err
	}
	task.Selector, err = adaptSelector(r.Select)
	return task, err
}

func (r Regressor) settings() (fit.Settings, error) {
	switch {
	case !fault.Finite(r.Origin):
		return fit.Settings{}, fault.New(ErrSetting, "Origin is %g; give the time of the initial state", r.Origin)
	case r.Workers < 0:
		return fit.Settings{}, fault.New(ErrSetting, "Workers is %d; use 0 for all cores", r.Workers)
	}
	pool := parallel.Pool{Workers: r.Workers, Progress: r.Progress}
	return fit.Settings{Origin: r.Origin, Static: r.Static, Pool: pool}, nil
}
