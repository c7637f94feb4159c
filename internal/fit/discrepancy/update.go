package discrepancy

import (
	"cmp"
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
)

// maxDense is the most modes with which an update may switch from the diagonal filter to the far costlier dense one.
const maxDense = 1200

// Update returns the model that also has some later readings, which must be surveyed. It keeps the modes, θ, the
// hyperparameters and the level of the noise, and runs the filter on through the new frames.
func Update(ctx context.Context, m *fitted.Model, data *design.Sample) (*fitted.Model, error) {
	if err := checkUpdate(m, data); err != nil {
		return nil, err
	}
	next, err := extend(ctx, m, data)
	if err != nil {
		return nil, err
	}
	kept := data
	if m.Law == fitted.Robust {
		if next, kept, err = rejectOutliers(ctx, m, next, data); err != nil {
			return nil, err
		}
	}
	if err := reportUpdate(ctx, m, next, data, kept); err != nil {
		return nil, err
	}
	var neighbours []*fitted.Model
	for _, neighbour := range m.Neighbours {
		if neighbour, err = extend(ctx, neighbour, kept); err != nil {
			return nil, err
		}
		neighbours = append(neighbours, neighbour)
	}
	next.SetNeighbours(neighbours)
	return next, nil
}

// checkUpdate refuses a model that cannot be updated, or readings that do not suit it.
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

// extend returns a copy of a model with new readings filtered and the coefficients fitted again, under the same prior.
// It leaves the model's neighbours as they are.
func extend(ctx context.Context, m *fitted.Model, data *design.Sample) (*fitted.Model, error) {
	old, next := m.Forced, *m
	if data.Rows == 0 { // a frame that is all missing
		return &next, nil
	}
	data, err := prepareReadings(ctx, m, data)
	if err != nil {
		return nil, err
	}
	learned := old.Learned
	if learned.Network, err = addSites(ctx, &next, data); err != nil {
		return nil, err
	}
	later, err := laterRecord(ctx, m, data)
	if err != nil {
		return nil, err
	}
	filter, err := old.Extend(ctx, later, learned.Network.Terms())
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
	if next.Forced, err = forced.New(filter, estimate, old.Span, m.Evolution, learned); err != nil {
		return nil, err
	}
	next.N += data.N
	// Scale the RSS and the effective coefficients with the readings, which keeps Noise as it was.
	growth, own := next.N/m.N, *estimate
	own.DOF, own.RSS = growth*m.Estimate.DOF, growth*m.Estimate.RSS
	next.Estimate, next.Offsets = &own, slices.Clone(next.Offsets)
	return next.WithEvolution(m.Evolution), setOffsets(ctx, &next)
}

// prepareReadings returns new readings as the filter takes them: located in the domain, with their times by the
// equation's clock, and less the known response. It refuses readings from before the model's last frame.
func prepareReadings(ctx context.Context, m *fitted.Model, data *design.Sample) (_ *design.Sample, err error) {
	f, e, first := m.Forced, m.Evolution, data.First
	if data, err = data.Locate(f.Span.Basis); err != nil {
		return nil, err
	}
	if data, err = e.Retime(ctx, data); err != nil {
		return nil, err
	}
	if data.First-e.Start() < f.Last() {
		return nil, fault.New(fault.ErrOrigin, "a new reading is at time %g, before the last that the model has; "+
			"give them in order of time, or fit them all anew", first)
	}
	return e.Subtract(ctx, m.Pool, data, m.Span.Basis)
}

// addSites returns the network of a model, with any new sites of the readings added. It numbers the sites in the
// sample's Offsets. If the model has Offsets, it appends one for each new site.
func addSites(ctx context.Context, m *fitted.Model, data *design.Sample) (*forced.Network, error) {
	n := m.Forced.Network
	switch {
	case n == nil:
		return nil, nil
	case n.Closed:
		data.Offsets = &design.Offsets{Site: m.Sites(data), Sites: len(n.Sites)}
		return n, nil
	}
	data.Offsets = data.NumberSites()
	// numbers maps the sample's own site numbers to those of the network.
	sites, numbers := slices.Clip(n.Sites), slices.Repeat([]int{-1}, data.Offsets.Sites)
	for place, site := range data.Offsets.Site {
		if site < 0 {
			continue
		}
		if numbers[site] < 0 {
			numbers[site] = n.Site(data.Footprint(place))
		}
		if numbers[site] < 0 {
			numbers[site], sites = len(sites), append(sites, data.Footprint(place))
			if m.Offsets != nil {
				m.Offsets = append(slices.Clip(m.Offsets), fitted.NewOffset(data, place))
			}
		}
		data.Offsets.Site[place] = numbers[site]
	}
	switch data.Offsets.Sites = len(sites); {
	case len(sites) == len(n.Sites):
		return n, nil
	case len(sites) > forced.MaxSites:
		return nil, fault.New(fault.ErrTooLarge,
			"the new readings would bring the model to %d sites, and the limit is %d; "+
				"give each station exactly the coordinates that it had, or fit them all anew", len(sites), forced.MaxSites)
	}
	return forced.NewNetwork(ctx, n.LocalPrior, n.Tail, sites)
}

// laterRecord returns the frames of new readings.
func laterRecord(ctx context.Context, m *fitted.Model, data *design.Sample) (r kalman.Record, err error) {
	f := m.Forced
	if r, err = design.KalmanRecord(ctx, m.Pool, data, f.Span.Columns.Modes, m.Evolution.Start()); err != nil {
		return r, err
	}
	if k := f.Span.Len(); f.Diagonal() && !r.Uniform() && k > maxDense {
		return r, fault.New(fault.ErrTooLarge, "the model has %d modes, and past %d it takes only complete frames "+
			"of its own grid; fit with a MaxK of at most that to allow for gaps", k, maxDense)
	}
	return r, nil
}
