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

// Histories says which readings of a sample belong to each site, and in what order of time. A site's history is that
// sequence. The grouping also holds for another sample with the same readings present, and times in the same order.
type Histories struct {
	Sites    int     // the number of sites that have readings
	Repeated float64 // the share of the readings that follow an earlier one of their site
	Step     float64 // the median time between successive readings of a site

	sample   *Sample
	site     []int     // the site of each place
	variance []float64 // 1 over the mean weight of each site's readings; 0 if it has none

	// frames lists, in order of time, the frames that have readings, if every site is read in each of them. All the sites
	// then share one history. Otherwise it is nil.
	frames []int

	// groups returns the groups of sites, each with its readings in order of time. It computes them on the first call.
	groups func() []group
}

// A group is the sites [first, first + count), and their readings in order of time.
type group struct {
	first, count int
	readings     []int
}

// Histories groups the readings of a sample by site, in order of time. If it has Offsets, the sites keep their numbers.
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
		counts[h.site[c]] += max(s.userWeight(c), 1)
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

// Check returns an error if too few readings repeat a site for the setting Correlated to learn the sizes of the errors.
func (h *Histories) Check() error {
	const leastRepeated = 0.5 // the least value of Repeated: two readings for each site, on average
	if h.Repeated < leastRepeated {
		return fault.New(fault.ErrSetting, "Correlated cannot tell a drift from white noise, since most sites are read "+
			"at only one time; read each site again at exactly the same place, or leave Correlated out")
	}
	return nil
}

// findFrames sets frames, if each site is one place, and every frame has all the sites or none. rows is the number of
// readings that are present.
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

// sortIntoGroups divides the sites into groups of about taskRows readings, each of which is one parallel task. rows is
// the number of readings. Within a group they are in order of time, so that readings at one time share a snapshot of
// the modes.
func (h *Histories) sortIntoGroups(rows int) []group {
	const leastSites = 32 // sites in a group, so that a snapshot serves many readings even if the histories are long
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

// measureSteps sets Repeated and Step. rows is the number of readings that are present.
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
