package calib

import (
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/residual"
)

// A grouping splits the readings into groups that are about independent.
type grouping struct {
	name  string
	count int
	of    func(r, c int) int
}

// groupings returns those that a sample is large enough for.
func groupings(data *design.Sample, pattern residual.Pattern) (all []grouping) {
	const (
		few   = 8  // groups, so that each is wider than the correlation
		many  = 32 // which measure a standard error to 13%
		least = 4
	)
	site, sites := data.SiteOrder()
	groups, name := min(sites, many), "sites"
	if pattern.InSpace() && sites >= 2*few {
		groups = few
	}
	if groups < sites {
		name = "groups of sites"
	}
	// A few sites measure an error poorly, but nothing else shows their offsets.
	if groups >= few || groups >= least && pattern.BySite() {
		all = append(all, grouping{name: name, count: groups, of: func(_, c int) int { return site[c] * groups / sites }})
	}

	// With enough sites, those take in any correlation in time. The blocks are then only
	// for what the sites share, and long ones would take a seasonal misfit for chance.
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

	// Groups that are dealt like cards show noise that is larger where θ is seen best.
	hands := min(data.Rows, 4*many)
	deal := func(r, c int) int {
		if data.Scattered {
			r = c
		}
		return (time[r]*sites + site[c]) % hands
	}
	if hands >= least {
		all = append(all, grouping{name: "groups of readings", count: hands, of: deal})
	}
	return all
}
