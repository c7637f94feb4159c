package design

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Histories says which readings of a sample belong to each site, and in what order of time. It holds for any sample
// with the same readings present, on any clock.
type Histories struct {
	Sites    int     // that have readings
	Repeated float64 // the share of the readings that follow an earlier one of their site
	Step     float64 // the median time between two that do

	sample   *Sample
	site     []int     // of each place
	variance []float64 // of a typical reading of each site, in noise variances; 0 if it has none

	// frames lists in order of time those that have readings, if all the sites are read in just those. Otherwise it is nil.
	frames []int

	// groups returns the readings of each group of sites, in order of time.
	groups func() []group
}

// A group is the sites [first, first + count), and their readings.
type group struct {
	first, count int
	readings     []int
}

// Histories groups the readings of a sample by site, in order of time. They number the sites as any Offsets do.
func (s *Sample) Histories() *Histories {
	h := &Histories{sample: s}
	var sites int
	if s.Offsets != nil {
		h.site, sites = s.Offsets.Site, s.Offsets.Sites
	} else {
		h.site, sites = s.SiteOrder()
	}
	counts, weights, rows := make([]float64, sites), make([]float64, sites), 0
	for r, c := range s.Readings() {
		counts[h.site[c]] += max(s.given(c), 1)
		weights[h.site[c]] += s.Weight(r, c)
		rows++
	}
	h.variance = make([]float64, sites)
	for site, count := range counts {
		if count > 0 {
			h.variance[site] = count / weights[site]
			h.Sites++
		}
	}
	h.groups = sync.OnceValue(func() []group { return h.sortIntoGroups(rows) })
	h.findFrames(rows)
	h.measureSteps(rows)
	return h
}

// Check returns the error of Correlated if most sites have no history, so that their errors cannot be learned.
func (h *Histories) Check() error {
	const leastRepeated = 0.5
	if h.Repeated < leastRepeated {
		return fault.New(fault.ErrSetting, "Correlated cannot tell a drift from white noise, since most sites are read "+
			"at only one time; read each site again at exactly the same place, or leave Correlated out")
	}
	return nil
}

// findFrames sets the frames, if each site is one place, and every frame has all the sites or none.
func (h *Histories) findFrames(rows int) {
	s := h.sample
	if s.Scattered || s.Precision.Rows > 1 {
		return
	}
	frames := indices.Where(len(s.T), func(r int) bool {
		return slices.ContainsFunc(s.U().Row(r), func(u float64) bool { return !math.IsNaN(u) })
	})
	read := indices.Where(s.Places(), func(c int) bool { return !s.Unread(c) })
	if len(read) == h.Sites && len(frames)*h.Sites == rows {
		slices.SortStableFunc(frames, func(a, b int) int { return cmp.Compare(s.T[a], s.T[b]) })
		h.frames = frames
	}
}

// sortIntoGroups shares the sites among groups that are each a task of a pass. Within a group the readings are in
// order of time, so that those of one time share their modes.
func (h *Histories) sortIntoGroups(rows int) []group {
	const leastSites = 32
	size := max(leastSites, taskRows/(1+rows/max(h.Sites, 1)))
	var groups []group
	for first := 0; first < len(h.variance); first += size {
		groups = append(groups, group{first: first, count: min(size, len(h.variance)-first)})
	}
	places := h.sample.Places()
	for r, c := range h.sample.Readings() {
		g := &groups[h.site[c]/size]
		g.readings = append(g.readings, r*places+c)
	}
	time := func(reading int) float64 { return h.sample.Time(h.sample.cell(reading, places)) }
	for _, g := range groups {
		slices.SortStableFunc(g.readings, func(a, b int) int { return cmp.Compare(time(a), time(b)) })
	}
	return groups
}

// measureSteps sets Repeated and Step.
func (h *Histories) measureSteps(rows int) {
	s, last := h.sample, slices.Repeat([]float64{math.Inf(1)}, len(h.variance))
	var steps []float64
	visit := func(site int, t float64) {
		if t > last[site] {
			steps = append(steps, t-last[site])
		}
		last[site] = t
	}
	if h.frames != nil { // any one site stands for all
		for _, r := range h.frames {
			visit(0, s.T[r])
		}
		rows = len(h.frames)
	} else {
		for _, g := range h.groups() {
			for _, reading := range g.readings {
				r, c := s.Cell(reading)
				visit(h.site[c], s.Time(r, c))
			}
		}
	}
	if steps != nil {
		h.Repeated, h.Step = float64(len(steps))/float64(rows), robust.Median(steps)
	}
}
