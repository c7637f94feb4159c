package sources

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// ScanResult is what a dense sampling shows about the function of a term.
type ScanResult struct {
	Zero     bool        // every sample was zero
	Varies   bool        // the samples differ and come from several places, so the function may vary in space
	Extremes [][]float64 // the places of the least and the greatest sample

	// ShapeTimes are times at which the function is large at some place where it is small at all the usual times.
	ShapeTimes []float64

	// Stops are times just before and after each pulse that a time step could pass over.
	Stops []float64
}

// A probe is one sample of a function: its value at the place x and the time t.
type probe struct {
	x        []float64
	t, value float64
}

// Scan samples the function of a term at every node of the space. A function of time is sampled on a lattice from
// origin to end: each node has its own times, spread by the golden ratio, so a feature is found if it fills more than
// about one part in 65,536 of space and time together. The usual times are the times at which the caller will sample
// the function in any case.
func (s *Space) Scan(term Term, origin, end float64, usual []float64) (ScanResult, error) {
	nodes, err := s.nodes(term)
	if err != nil || nodes.Rows == 0 {
		return ScanResult{}, err
	}
	f, count := term.spatial(), nodes.Rows
	if term.Func != nil && nodes.Rows > 1 {
		const latticePoints = 1 << 16 // the fewest samples of a function of space and time
		count = max(count, latticePoints)
	}
	var least, greatest probe
	var probes []probe // kept only for a function of time
	for i := range count {
		_, share := math.Modf(float64(i) * math.Phi)
		p := probe{x: nodes.Row(i % nodes.Rows), t: origin + share*(end-origin)}
		if p.value = f(p.x, p.t); i == 0 || cmp.Less(p.value, least.value) {
			least = p
		}
		if i == 0 || cmp.Less(greatest.value, p.value) {
			greatest = p
		}
		if term.Func != nil {
			probes = append(probes, p)
		}
	}
	result := ScanResult{
		Zero:     least.value == 0 && greatest.value == 0,
		Varies:   nodes.Rows > 1 && least.value != greatest.value,
		Extremes: [][]float64{least.x, greatest.x},
	}
	if term.Func == nil || !(end > origin) {
		return result, nil
	}

	// Look for pulses in time at the places where the function is extreme, or where the usual times miss it.
	places := slices.CompactFunc(slices.Clone(result.Extremes), slices.Equal)
	if result.Varies {
		for _, p := range missedByUsualTimes(probes, f, usual, greatest.value-least.value) {
			result.ShapeTimes, places = append(result.ShapeTimes, p.t), append(places, p.x)
		}
	}
	for _, x := range places {
		result.Stops = append(result.Stops, pulses(func(t float64) float64 { return f(x, t) }, origin, end)...)
	}
	return result, nil
}

// nodes returns the places at which the space samples a term, one to a row.
func (s *Space) nodes(term Term) (kernel.Mat, error) {
	p, err := s.projector(term)
	if err != nil {
		return kernel.Mat{}, err
	}
	all := p.nodes.Data
	if p.reduce != nil { // a reduction does not list its nodes, so record where it evaluates a function
		_, err = p.reduce(func(x []float64) float64 {
			all = append(all, x...)
			return 0
		})
	}
	return kernel.Wrap(all, len(all)/s.Modes.Dim, s.Modes.Dim), err
}

// missedByUsualTimes picks a few probes whose times, with the usual times, show f at half its probed size or more at
// every place. It picks greedily, the largest first, and overwrites probes. spread is the range of the probes'
// values.
func missedByUsualTimes(
	probes []probe, f func(x []float64, t float64) float64, usual []float64, spread float64,
) (picked []probe) {
	const (
		most       = 4    // the most probes to pick; a source that moves would give any number
		negligible = 1e-3 // a value below this share of the spread needs no time of its own
	)
	// shownAt returns the test of whether f at time t is at least half of a probe's value, at the probe's place.
	shownAt := func(t float64) func(probe) bool {
		return func(p probe) bool { return math.Abs(p.value) <= max(2*math.Abs(f(p.x, t)), negligible*spread) }
	}
	probes = slices.DeleteFunc(probes, func(p probe) bool { return p.value == 0 })
	for _, t := range usual {
		probes = slices.DeleteFunc(probes, shownAt(t))
	}
	for len(probes) > 0 && len(picked) < most {
		largest := slices.MaxFunc(probes, func(a, b probe) int { return cmp.Compare(math.Abs(a.value), math.Abs(b.value)) })
		picked = append(picked, largest)
		probes = slices.DeleteFunc(probes, shownAt(largest.t))
	}
	return picked
}

// pulses returns the times just before and after each brief excursion of a signal, which a time step could pass over.
// A sample is in an excursion if it lies outside the range of the two samples a window before and after it.
func pulses(signal func(t float64) float64, origin, end float64) (stops []float64) {
	const (
		// window is a quarter of the longest time step, in samples. The nodes of a step are never further apart.
		window = scanTimes / (4 * samplingSteps)
		// threshold is the share of the signal's range by which a pulse must stand out. A smooth crest stands out less.
		threshold = 1e-3
	)
	times := floats.Span(make([]float64, scanTimes+1), origin, end)
	values := make([]float64, len(times))
	for i, t := range times {
		values[i] = signal(t)
	}
	slack := threshold * (floats.Max(values) - floats.Min(values))
	outside := func(i int) bool { // the window slides, so that no pulse hides by falling on its end
		before, after := values[max(i-window, 0)], values[min(i+window, len(values)-1)]
		// A smooth crest also rises above its neighbours, but by less than the signal changes over the next windows.
		curvature := math.Abs(values[max(i-2*window, 0)]-before) + math.Abs(values[min(i+2*window, len(values)-1)]-after)
		return values[i] > max(before, after)+slack+curvature || values[i] < min(before, after)-slack-curvature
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
