package noise

import (
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
)

// WithOffsets returns a copy of a surveyed sample in which each site has an unknown constant error, its offset.
func WithOffsets(data *design.Sample) (*design.Sample, error) {
	with := *data
	with.Offsets = data.NumberSites()
	return &with, checkOffsets(&with)
}

// checkOffsets returns an error if the readings cannot tell the offsets from the field or from a covariate.
func checkOffsets(data *design.Sample) error {
	if 2*countChanging(data, data.Time) <= data.Rows {
		return fault.New(fault.ErrSetting, "Offsets cannot be told from the field, since most sites are read "+
			"at only one time; read each site again at exactly the same place, or leave Offsets out")
	}
	for j, covariate := range data.Covariates() {
		if countChanging(data, covariate.At) == 0 {
			return fault.New(fault.ErrSetting, "Offsets cannot be told from %s, which is constant at each site; "+
				"leave out one or the other", data.Names[j])
		}
	}
	return nil
}

// countChanging counts the readings at those sites where a quantity is not the same for every reading.
func countChanging(data *design.Sample, quantity func(r, c int) float64) (count int) {
	type tally struct {
		first    float64
		readings int
		changes  bool
	}
	tallies := make([]tally, data.Offsets.Sites)
	for r, c := range data.Readings() {
		t, value := &tallies[data.Offsets.Site[c]], quantity(r, c)
		if t.readings == 0 {
			t.first = value
		}
		t.readings++
		t.changes = t.changes || value != t.first
	}
	for _, t := range tallies {
		if t.changes {
			count += t.readings
		}
	}
	return count
}
