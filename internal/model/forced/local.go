package forced

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A batch is some of the readings of a sample, whose places are few enough for their Weights to be held at once.
type batch struct {
	readings []int // by their index in U
	*Weights

	site  []int // the site of each place of the sample
	first int   // the site that row 0 of the weights belongs to
}

// row returns the row of the weights for a place of the sample.
func (b batch) row(place int) int { return b.site[place] - b.first }

// eachBatch visits, in batches, all the readings of a sample that are inside the domain, missing or not. Without a
// network, they are one batch with no weights.
func (f *Field) eachBatch(s *design.Sample, visit func(batch) error) error {
	const mostWeights = 1 << 23 // in one batch: 64 MiB
	site, sites, size := make([]int, s.Places()), 1, 1
	if f.Network != nil {
		site, sites = s.SiteOrder()
		size = mostWeights / max(f.Network.width(), 1)
	}
	rows, places := s.Shape()
	for first := 0; first < sites; first += size {
		b := batch{site: site, first: first}
		footprints := make([][]float64, min(size, sites-first))
		for place := range places {
			if row := b.row(place); row >= 0 && row < size && s.Inside(place) {
				if footprints[row] == nil {
					footprints[row] = s.Footprint(place)
				}
				for r := range rows {
					b.readings = append(b.readings, r*places+place)
				}
			}
		}
		if f.Network != nil {
			for row := range footprints {
				if footprints[row] == nil { // the place is outside and its row is never read, so any site will do
					footprints[row] = f.Network.Sites[0]
				}
			}
			b.Weights = f.Network.Weights(footprints)
		}
		if err := visit(b); err != nil {
			return err
		}
	}
	return nil
}

// instantOf returns the time of the reading in row r and column c. It also reports whether the reading is of that one
// instant, and not a mean over a period.
func instantOf(s *design.Sample, r, c int) (t float64, instant bool) {
	if s.Averages == nil {
		return s.Time(r, c), true
	}
	nodes := s.Nodes(r, c)
	return nodes[0].T, !slices.ContainsFunc(nodes, func(n design.Node) bool { return n.T != nodes[0].T })
}

// groupByTime returns the distinct times of some readings, ascending, the readings at each, and a period of −1. If any
// reading is a mean over a period of time, it returns only the index of the first such reading, as period.
func groupByTime(s *design.Sample, readings []int) (times []float64, groups [][]int, period int) {
	byTime := map[float64][]int{}
	for _, i := range readings {
		r, c := s.Cell(i)
		t, instant := instantOf(s, r, c)
		if !instant {
			return nil, nil, i
		}
		if byTime[t] == nil {
			times = append(times, t)
		}
		byTime[t] = append(byTime[t], i)
	}
	slices.Sort(times)
	for _, t := range times {
		groups = append(groups, byTime[t])
	}
	return times, groups, -1
}

// addLocal adds the local detail to field, which has an element for each reading of a sample from Evolution.Retime.
func (f *Field) addLocal(ctx context.Context, field kernel.Mat, s *design.Sample) error {
	return f.eachBatch(s, func(b batch) error {
		times, groups, period := groupByTime(s, b.readings)
		if period >= 0 { // no site reads a mean over a period, so average the detail at its nodes
			atNodes := kernel.New(s.Averages.Nodes.Shape())
			if err := f.addLocal(ctx, atNodes, s.Averages.Nodes); err != nil {
				return err
			}
			means := s.Averages.Of(atNodes.Data)
			for _, i := range b.readings {
				field.Data[i] += means.Data[i]
			}
			return nil
		}
		floats.AddConst(-f.start, times)
		for lo := 0; lo < len(times); lo += timeBlock {
			some := times[lo:min(lo+timeBlock, len(times))]
			if err := f.addDetail(ctx, field, b, some, groups[lo:]); err != nil {
				return err
			}
		}
		return nil
	})
}

// timeBlock is how many times have their remainders drawn at once.
const timeBlock = 64

// addDetail adds the local detail to field for the readings in groups[n], at each time taus[n]. The detail is the
// kriging weights times the local terms, plus a random remainder if the field is a draw.
func (f *Field) addDetail(ctx context.Context, field kernel.Mat, b batch, taus []float64, groups [][]int) error {
	var remainders kernel.Mat
	if f.draw != nil {
		remainders = f.Network.drawRemainders(b.Weights, taus, f.draw.Seed)
	}
	for n, tau := range taus {
		state, err := f.field.Trajectory.At(ctx, tau)
		if err != nil {
			return err
		}
		terms := f.LocalTerms(state).Row(0)
		for _, i := range groups[n] {
			row := b.row(i % field.Cols)
			if field.Data[i] += kernel.Dot(b.Rows.Row(row), terms); f.draw != nil {
				field.Data[i] += f.Noise * remainders.At(row, n)
			}
		}
	}
	return nil
}

// localAt returns the local detail at one place and time.
func (f *Field) localAt(x []float64, tau float64) (float64, error) {
	if f.Network == nil {
		return 0, nil
	}
	field, alone := kernel.New(1, 1), batch{Weights: f.weightsAt(x), site: []int{0}}
	err := f.addDetail(context.Background(), field, alone, []float64{tau}, [][]int{{0}})
	return field.Data[0], err
}

// Detail returns the local detail at one place and time, less its StaticDetail.
func (f *Field) Detail(x []float64, tau float64) (float64, error) {
	local, err := f.localAt(x, tau)
	if err != nil {
		return 0, err
	}
	static, err := f.StaticDetail(x)
	return local - static, err
}

// StaticDetail returns the part of the local detail at a place that belongs to the static field: the kriged constants
// of the sites. It is zero if the model has no static field.
func (f *Field) StaticDetail(x []float64) (float64, error) {
	if f.Network == nil || !f.Span.Static {
		return 0, nil
	}
	state, err := f.Smoother.At(context.Background(), f.Last())
	if err != nil {
		return 0, err
	}
	terms := f.LocalTerms(state).Row(0)
	clear(terms[:f.Local.Drift.Rows])
	return kernel.Dot(f.weightsAt(x).Rows.Data, terms), nil
}

// weightsAt returns the kriging weights of one footprint.
func (f *Field) weightsAt(footprint []float64) *Weights {
	return f.Network.Weights([][]float64{slices.Clone(footprint)})
}
