package discrepancy

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/model/residual"
)

// maxDense is the most modes that go on in a dense filter, after one that took each alone.
const maxDense = 1200

// Update returns a model after later readings too, which are surveyed. It keeps the modes, the
// parameters, the spectrum of the forcing and the level of the noise.
func Update(ctx context.Context, m *fitted.Model, data *design.Sample) (*fitted.Model, error) {
	if err := checkUpdate(m, data); err != nil {
		return nil, err
	}
	if data.Rows == 0 { // a frame that is all missing
		return m, nil
	}
	next, err := extend(ctx, m, data)
	if err != nil {
		return nil, err
	}
	if m.Law == fitted.Robust {
		if next, data, err = trim(ctx, m, next, data); err != nil {
			return nil, err
		}
	}
	var neighbours []*fitted.Model
	for _, neighbour := range m.Neighbours {
		if neighbour, err = extend(ctx, neighbour, data); err != nil {
			return nil, err
		}
		neighbours = append(neighbours, neighbour)
	}
	next.SetNeighbours(neighbours)
	return next, nil
}

func checkUpdate(m *fitted.Model, data *design.Sample) error {
	switch {
	case m.Forced == nil:
		return fault.New(fault.ErrSetting, "only a model with a Discrepancy takes new readings; "+
			"set Regressor.Discrepancy, or use an Accumulator")
	case !slices.Equal(data.Names, m.Covariates()):
		return fault.New(fault.ErrShape,
			"the data has the covariates %q, but the model was fitted with %q", data.Names, m.Covariates())
	}
	return cmp.Or(noise.Gaussian{}.Check(data), data.CheckOrigin(m.Evolution.Origin), checkInstants(data))
}

// extend returns a model, but for its neighbours, after some readings.
func extend(ctx context.Context, m *fitted.Model, data *design.Sample) (*fitted.Model, error) {
	old, next := m.Forced, *m
	if data.Rows == 0 {
		return &next, nil
	}
	later, err := laterRecord(ctx, m, data)
	if err != nil {
		return nil, err
	}
	filter, err := old.Extend(ctx, later)
	if err != nil {
		return nil, err
	}
	factor, _, err := penalized(ctx, filter, old.Precisions)
	if err != nil {
		return nil, err
	}
	estimate, err := factor.EstimateAll(ctx)
	if err != nil {
		return nil, err
	}
	if next.Forced, err = forced.New(filter, estimate, old.Span, m.Evolution, old.Learned); err != nil {
		return nil, err
	}
	next.N += data.N
	growth := next.N / m.N
	next.Estimate = withoutOffsets(next.Forced, growth*m.Estimate.DOF, growth*m.Estimate.RSS)
	next.Offsets = slices.Clone(m.Offsets)
	setOffsets(&next)
	return next.Under(m.Evolution), nil
}

// laterRecord returns the frames of new readings.
func laterRecord(ctx context.Context, m *fitted.Model, data *design.Sample) (r kalman.Record, err error) {
	f, e, first := m.Forced, m.Evolution, data.First
	if data, err = data.Locate(f.Span.Basis); err != nil {
		return r, err
	}
	if data, err = e.Retime(ctx, data); err != nil {
		return r, err
	}
	if data.First-e.Start() < f.Last() {
		return r, fault.New(fault.ErrOrigin, "a new reading is at time %g, before the last that the model has; "+
			"give them in order of time, or fit them all anew", first)
	}
	if data, err = e.Subtract(ctx, m.Pool, data); err != nil {
		return r, err
	}
	if f.Sites > 0 {
		data.Offsets = &design.Offsets{Site: m.Sites(data), Sites: f.Sites}
	}
	if r, err = design.Epochs(ctx, m.Pool, data, f.Span.Columns.Modes, e.Start()); err != nil {
		return r, err
	}
	if k := f.Span.Len(); f.Diagonal() && !r.Uniform() && k > maxDense {
		return r, fault.New(fault.ErrTooLarge, "the model has %d modes, and past %d it takes only complete frames "+
			"of its own grid; fit with a MaxK of at most that to allow for gaps", k, maxDense)
	}
	return r, nil
}

// trim leaves out the new readings that lie too far from the updated model, by stages from the
// worst, since junk bends it. It returns the model of the rest, and those.
func trim(ctx context.Context, m, next *fitted.Model, data *design.Sample) (*fitted.Model, *design.Sample, error) {
	const stage = 3 // the worst residual, over the limit
	for data.Rows > 0 {
		residuals, err := residual.Standardized(ctx, next, data)
		if err != nil {
			return nil, nil, err
		}
		worst := 0.0
		for r, c := range data.Readings() {
			worst = max(worst, math.Abs(residuals.At(r, c)))
		}
		limit := max(noise.Reach*m.Noise(), worst/stage)
		far := indices.Where(len(residuals.Data), func(i int) bool { return math.Abs(residuals.Data[i]) > limit })
		if far == nil {
			break
		}
		data = data.Without(far)
		if err := data.Survey(ctx, m.Pool); err != nil {
			return nil, nil, err
		}
		if next, err = extend(ctx, m, data); err != nil {
			return nil, nil, err
		}
	}
	return next, data, nil
}
