package design

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Averages says that each scattered reading is a weighted sum of the field at some nodes, as for a sensor that averages
// over space or time. The place and time that the sample gives the reading then only represent its nodes, as in a
// warning.
type Averages struct {
	Nodes   *Sample   // the place and time of each node: scattered, with no values
	Weights []float64 // the weight of each node in its reading
	Members [][]int   // the indices of the nodes of each reading
}

// NewAverages returns the averages in which node j belongs to reading[j], of the given number of readings. With nil
// weights, each reading is the plain mean of its nodes.
func NewAverages(nodes *Sample, weights []float64, reading []int, readings int) (*Averages, error) {
	a := &Averages{Nodes: nodes, Weights: weights, Members: make([][]int, readings)}
	for j, i := range reading {
		if i < 0 || i >= readings {
			return nil, fault.Data(fault.ErrShape, "Reading", j, float64(i), "is %d, but there are readings 0 to %d", i,
				readings-1)
		}
		a.Members[i] = append(a.Members[i], j)
	}
	if i := slices.IndexFunc(a.Members, func(members []int) bool { return members == nil }); i >= 0 {
		return nil, fault.New(fault.ErrShape, "no row has the Reading %d; give each reading a row, and count from 0", i)
	}
	for j := 0; weights == nil && j < len(reading); j++ {
		a.Weights = append(a.Weights, 1/float64(len(a.Members[reading[j]])))
	}
	return a, nil
}

// Sample returns a scattered sample with a place for each reading, and no values. A reading is put at the one of its
// nodes that is nearest to their centroid, and at their mean time.
func (a *Averages) Sample() *Sample {
	sites := a.Nodes.Sites
	s := &Sample{Scattered: true, Sites: kernel.New(len(a.Members), sites.Cols), Averages: a}
	for i, members := range a.Members {
		members = a.byPlace(members)
		centre, times := make([]float64, sites.Cols), indices.Gather(a.Nodes.T, members)
		for _, j := range members {
			kernel.Axpy(centre, 1/float64(len(members)), sites.Row(j))
		}
		distance := func(j int) float64 { return floats.Distance(sites.Row(j), centre, 2) }
		copy(s.Sites.Row(i), sites.Row(slices.MinFunc(members, func(j, k int) int {
			return cmp.Compare(distance(j), distance(k))
		})))
		s.T = append(s.T, min(max(stat.Mean(times, nil), slices.Min(times)), slices.Max(times)))
	}
	return s
}

// byPlace returns the listed nodes sorted by their coordinates and then their weights, so that no result depends on the
// order in which the caller gave them.
func (a *Averages) byPlace(nodes []int) []int {
	return slices.SortedFunc(slices.Values(nodes), func(j, k int) int {
		return cmp.Or(slices.Compare(a.Nodes.Sites.Row(j), a.Nodes.Sites.Row(k)),
			cmp.Compare(a.Weights[j], a.Weights[k]))
	})
}

// footprint lists the coordinates of each distinct point among the nodes of reading i, each followed by its share of
// the reading's weight, summed over time. If there is only one point, it returns just its coordinates.
func (a *Averages) footprint(i int) (footprint []float64) {
	// Shares are rounded to multiples of 1/digits, so that equal shares compare equal however they were summed.
	const digits = 1 << 30
	sites, total := a.Nodes.Sites, math.SmallestNonzeroFloat64
	stride := sites.Cols + 1
	for _, j := range a.byPlace(a.Members[i]) {
		if last := len(footprint) - stride; last < 0 || !slices.Equal(footprint[last:][:sites.Cols], sites.Row(j)) {
			footprint = append(append(footprint, sites.Row(j)...), 0)
		}
		footprint[len(footprint)-1] += a.Weights[j]
		total += math.Abs(a.Weights[j])
	}
	if len(footprint) == stride {
		return footprint[:sites.Cols]
	}
	for at := sites.Cols; at < len(footprint); at += stride {
		footprint[at] = math.Round(footprint[at]/total*digits) / digits
	}
	return footprint
}

// On returns a copy of the averages with the given nodes, which must correspond one to one to a.Nodes.
func (a Averages) On(nodes *Sample) *Averages {
	a.Nodes = nodes
	return &a
}

// Of returns the readings of a field, as one row, from its values at the nodes.
func (a *Averages) Of(field []float64) kernel.Mat {
	readings := kernel.New(1, len(a.Members))
	for i, members := range a.Members {
		for _, j := range members {
			readings.Data[i] += a.Weights[j] * field[j]
		}
	}
	return readings
}

// part returns the averages of the listed readings, with their nodes numbered afresh.
func (a *Averages) part(readings []int) *Averages {
	nodes := slices.Concat(indices.Gather(a.Members, readings)...)
	part := &Averages{Nodes: a.Nodes.Part(nil, nodes), Weights: indices.Gather(a.Weights, nodes)}
	numbers := indices.Range(len(nodes))
	for _, i := range readings {
		part.Members = append(part.Members, numbers[:len(a.Members[i])])
		numbers = numbers[len(a.Members[i]):]
	}
	return part
}

// Times returns every time at which the field is read.
func (s *Sample) Times() []float64 {
	if s.Averages != nil {
		return s.Averages.Nodes.T
	}
	return s.T
}

// A Node is a place and a time at which a reading samples the field, with its weight in that reading.
type Node struct {
	X         []float64
	T, Weight float64
}

// Nodes returns the nodes of the reading in row r and column c. A reading that is no average has one, of weight 1.
func (s *Sample) Nodes(r, c int) (nodes []Node) {
	if a := s.Averages; a != nil {
		for _, j := range a.Members[c] {
			nodes = append(nodes, Node{X: a.Nodes.Sites.Row(j), T: a.Nodes.T[j], Weight: a.Weights[j]})
		}
		return nodes
	}
	x := make([]float64, s.Dim())
	s.Place(x, c)
	return []Node{{X: x, T: s.Time(r, c), Weight: 1}}
}

// fillAverages sets column n of z to the row of Z for readings[n]: the weighted sum of the rows at its nodes.
func (r *rowIterator) fillAverages(b *rowScratch, z kernel.Mat, readings []int) error {
	type entry struct{ node, column int } // a node, and the column of z that it adds to
	a := r.Sample.Averages
	var entries []entry
	for column, i := range readings {
		for _, j := range a.Members[i] {
			entries = append(entries, entry{j, column})
		}
	}
	if r.modes == nil { // so that equal times share a snapshot
		slices.SortStableFunc(entries, func(p, q entry) int {
			return cmp.Compare(a.Nodes.T[p.node], a.Nodes.T[q.node])
		})
	}
	z.Zero()
	var buffer kernel.Buffer
	for chunk := range slices.Chunk(entries, blockRows) {
		x, t := b.x.Mat(len(chunk), a.Nodes.Dim()), b.t.Mat(1, len(chunk)).Data
		modes := buffer.Padded(z.Rows, len(chunk))
		for n, s := range chunk {
			a.Nodes.Place(x.Row(n), s.node)
			t[n] = r.elapsed(a.Nodes.T[s.node])
		}
		if err := r.fillModes(b, modes, x, t); err != nil {
			return err
		}
		for j := range z.Rows {
			sums := z.Row(j)
			for n, v := range modes.Row(j) {
				sums[chunk[n].column] += a.Weights[chunk[n].node] * v
			}
		}
	}
	return nil
}
