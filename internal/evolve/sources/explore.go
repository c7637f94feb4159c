package sources

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Findings is what a close look at the function of a term shows.
type Findings struct {
	Zero     bool        // it was zero wherever it was sampled
	Varies   bool        // it may vary in space
	Extremes [][]float64 // where it was least and greatest

	// Moments are times at which it is large at some place where it is small at all the usual times.
	Moments []float64

	// Stops are times just before and after each pulse that a time step could pass over.
	Stops []float64
}

// A hit is the value of a function at some place and time.
type hit struct {
	x        []float64
	t, value float64
}

// Explore samples the function of a term at every node of the space, from origin to end. A function of
// time is sampled on a lattice: each node has its own times, by the golden ratio, so a feature
// is hit if it fills more than about one part in 65,536 of space and time together.
func (s *Space) Explore(term Term, origin, end float64, usual []float64) (Findings, error) {
	nodes, err := s.nodes(term)
	if err != nil || nodes.Rows == 0 {
		return Findings{}, err
	}
	f, count := term.spatial(), nodes.Rows
	if term.Func != nil && nodes.Rows > 1 {
		const latticePoints = 1 << 16
		count = max(count, latticePoints)
	}
	var least, greatest hit
	var hits []hit // only of a function of time
	for i := range count {
		_, share := math.Modf(float64(i) * math.Phi)
		h := hit{x: nodes.Row(i % nodes.Rows), t: origin + share*(end-origin)}
		if h.value = f(h.x, h.t); i == 0 || cmp.Less(h.value, least.value) {
			least = h
		}
		if i == 0 || cmp.Less(greatest.value, h.value) {
			greatest = h
		}
		if term.Func != nil {
			hits = append(hits, h)
		}
	}
	found := Findings{
		Zero:     least.value == 0 && greatest.value == 0,
		Varies:   nodes.Rows > 1 && least.value != greatest.value,
		Extremes: [][]float64{least.x, greatest.x},
	}
	if term.Func == nil || !(end > origin) {
		return found, nil
	}
	places := slices.CompactFunc(slices.Clone(found.Extremes), slices.Equal)
	if found.Varies {
		for _, h := range unexplained(hits, f, usual, greatest.value-least.value) {
			found.Moments, places = append(found.Moments, h.t), append(places, h.x)
		}
	}
	for _, x := range places {
		found.Stops = append(found.Stops, pulses(func(t float64) float64 { return f(x, t) }, origin, end)...)
	}
	return found, nil
}

// nodes returns the places at which the space samples a term, one to a row.
func (s *Space) nodes(term Term) (kernel.Mat, error) {
	p, err := s.projector(term)
	if err != nil {
		return kernel.Mat{}, err
	}
	all := p.nodes.Data
	if p.direct != nil { // an operator's own reduction shows them only by what it asks for
		_, err = p.direct(func(x []float64) float64 {
			all = append(all, x...)
			return 0
		})
	}
	return kernel.Wrap(all, len(all)/s.Modes.Dim, s.Modes.Dim), err
}

// unexplained returns a few hits whose times, with the usual ones, show f at about its full size at every place.
// It takes them greedily, the largest first, and overwrites the list. The spread is the range of their values.
func unexplained(hits []hit, f func(x []float64, t float64) float64, usual []float64, spread float64) (picked []hit) {
	const most, slight = 4, 1e-3 // a source that moves would give any number; of the spread
	shownAt := func(t float64) func(hit) bool {
		return func(h hit) bool { return math.Abs(h.value) <= max(2*math.Abs(f(h.x, t)), slight*spread) }
	}
	hits = slices.DeleteFunc(hits, func(h hit) bool { return h.value == 0 })
	for _, t := range usual {
		hits = slices.DeleteFunc(hits, shownAt(t))
	}
	for len(hits) > 0 && len(picked) < most {
		largest := slices.MaxFunc(hits, func(a, b hit) int { return cmp.Compare(math.Abs(a.value), math.Abs(b.value)) })
		picked = append(picked, largest)
		hits = slices.DeleteFunc(hits, shownAt(largest.t))
	}
	return picked
}

// pulses returns the times just before and after each brief excursion of a signal: one that leaves
// the range of the two samples around it, of the few that the time steps are sure to take.
func pulses(signal func(t float64) float64, origin, end float64) (stops []float64) {
	const (
		between   = scanTimes / (4 * samplingSteps) // times of the scan, from each sure sample to the next
		standsOut = 1e-3                            // of the range of the signal; a smooth crest does so by less
	)
	times := floats.Span(make([]float64, scanTimes+1), origin, end)
	values := make([]float64, len(times))
	for i, t := range times {
		values[i] = signal(t)
	}
	slack := standsOut * (floats.Max(values) - floats.Min(values))
	outside := func(i int) bool { // the window slides, so that no pulse hides by falling on its end
		before, after := values[max(i-between, 0)], values[min(i+between, len(values)-1)]
		curving := math.Abs(values[max(i-2*between, 0)]-before) + math.Abs(values[min(i+2*between, len(values)-1)]-after)
		return values[i] > max(before, after)+slack+curving || values[i] < min(before, after)-slack-curving
	}
	for i, within := 1, false; i < len(times); i++ {
		switch now := outside(i); {
		case now && !within:
			stops, within = append(stops, times[i-1]), true
		case within && !now:
			stops, within = append(stops, times[i]), false
		}
	}
	return stops
}
