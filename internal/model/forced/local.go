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

	site  []int // of each place of the sample
	first int   // the site of the first row of the weights
}

// row returns the row of the weights for a place of the sample.
func (b batch) row(place int) int { return b.site[place] - b.first }

// eachBatch visits all the readings inside the domain, whether or not they are present. Without a network, they are one
// batch with no weights.
func (f *Field) eachBatch(s *design.Sample, visit func(batch) error) error {
	const mostWeights = 1 << 23 // 64 MiB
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
				if footprints[row] == nil { // it is outside, so any site will do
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

// instantOf returns the time of the reading in row r and column c, and whether all its nodes have that.
func instantOf(s *design.Sample, r, c int) (t float64, instant bool) {
	if s.Averages == nil {
		return s.Time(r, c), true
	}
	nodes := s.Nodes(r, c)
	return nodes[0].T, !slices.ContainsFunc(nodes, func(n design.Node) bool { return n.T != nodes[0].T })
}

// instants returns the distinct times of some readings, ascending, and the readings at each. It returns the first
// reading that is a mean over a period instead, and otherwise −1.
func instants(s *design.Sample, readings []int) (times []float64, groups [][]int, period int) {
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

// addLocal adds the local detail to the field on a sample by the clock.
func (f *Field) addLocal(ctx context.Context, field kernel.Mat, s *design.Sample) error {
	return f.eachBatch(s, func(b batch) error {
		times, groups, period := instants(s, b.readings)
		if period >= 0 { // no site reads such a mean, so it is that of its nodes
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

// addDetail adds the local detail to the field of some readings of a batch, which are grouped by their times.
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

// localAt returns the local detail at one point.
func (f *Field) localAt(x []float64, tau float64) (float64, error) {
	if f.Network == nil {
		return 0, nil
	}
	field, alone := kernel.New(1, 1), batch{Weights: f.weightsAt(x), site: []int{0}}
	err := f.addDetail(context.Background(), field, alone, []float64{tau}, [][]int{{0}})
	return field.Data[0], err
}

// Detail returns the local detail at one point, less its StaticDetail.
func (f *Field) Detail(x []float64, tau float64) (float64, error) {
	local, err := f.localAt(x, tau)
	if err != nil {
		return 0, err
	}
	static, err := f.StaticDetail(x)
	return local - static, err
}

// StaticDetail returns the local detail at a place that belongs to the static field, which is zero without one.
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

func (f *Field) weightsAt(footprint []float64) *Weights {
	return f.Network.Weights([][]float64{slices.Clone(footprint)})
}
