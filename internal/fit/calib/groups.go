package calib

import (
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/residual"
)

// A grouping splits the readings into groups that are about independent, for a jackknife.
type grouping struct {
	name  string             // of the groups, for a summary
	count int                // the number of groups
	of    func(r, c int) int // returns the group of the reading in row r and column c of U
}

// groupings returns the groupings that a sample is large enough for: by site, by block of time, and interleaved.
func groupings(data *design.Sample, pattern residual.Pattern) (all []grouping) {
	const (
		few   = 8  // groups, where each must be wider than the correlation of the residuals
		many  = 32 // groups, which measure a standard error to 13%
		least = 4  // groups, under which a jackknife is of no use
	)
	site, sites := data.SiteOrder()
	groups, name := min(sites, many), "sites"
	if pattern.InSpace() && sites >= 2*few {
		groups = few
	}
	if groups < sites {
		name = "groups of sites"
	}
	// A few sites measure an error poorly, but if they have offsets, no other grouping shows those.
	if groups >= few || groups >= least && pattern.BySite() {
		all = append(all, grouping{name: name, count: groups, of: func(_, c int) int { return site[c] * groups / sites }})
	}

	// With enough sites, the grouping by site covers any correlation in time. The blocks of time then serve only for what
	// the sites share, and are short, since long ones would take a seasonal misfit for chance.
	time, times := data.TimeOrder()
	blocks := min(times, few)
	if groups >= few {
		blocks = min(times, many)
	}
	block := func(r, c int) int {
		if data.Scattered {
			r = c
		}
		return time[r] * blocks / times
	}
	if blocks >= least {
		all = append(all, grouping{name: "blocks of time", count: blocks, of: block})
	}

	// Interleaved groups, which take the readings in turn, reveal noise that is larger at just the readings that say most
	// about θ.
	interleaved := min(data.Rows, 4*many)
	interleave := func(r, c int) int {
		if data.Scattered {
			r = c
		}
		return (time[r]*sites + site[c]) % interleaved
	}
	if interleaved >= least {
		all = append(all, grouping{name: "groups of readings", count: interleaved, of: interleave})
	}
	return all
}
