package residual

import (
	"fmt"
	"math"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// criticalZ is the z-score above which a test is significant. Independent noise passes it in one test of 4,000.
const criticalZ = 3.5

// Pattern is how residuals depend on each other. The zero value means that they were not examined.
type Pattern struct {
	inTime  correlation // between successive readings of a site
	inSpace correlation // between neighbouring sites
	apart   correlation // between sites that have one between them
	bySite  siteEffect  // of the sites' mean residuals
}

// A residual is the residual of one reading, in standard deviations, with its position.
type residual struct {
	value float64
	ranks [2]int32 // of its site and of its time, indexed by a sortKey
}

// A sortKey selects the rank by which residuals are sorted or grouped.
type sortKey int

const (
	bySite sortKey = iota
	byTime
	together // no rank: all the residuals are one group
)

// findPattern measures the dependence of a sample's standardized residuals, whose standard deviation is scale.
func findPattern(data *design.Sample, residuals kernel.Mat, scale float64) (p Pattern) {
	const clip = 4 // standard deviations, so that outliers neither make nor hide a pattern
	site, sites := data.SiteOrder()
	time, times := data.TimeOrder()
	list := make([]residual, 0, len(residuals.Data))
	for r, c := range data.Readings() {
		frame := r
		if data.Scattered {
			frame = c
		}
		value := min(max(residuals.At(r, c)/scale, -clip), clip)
		list = append(list, residual{value: value, ranks: [2]int32{bySite: int32(site[c]), byTime: int32(time[frame])}})
	}

	// Order the residuals by site, and within a site by time.
	spare := make([]residual, len(list))
	sortBy(spare, list, times, byTime)
	sortBy(list, spare, sites, bySite)
	p.inTime = correlate(list, 1, bySite)
	if data.Offsets == nil { // fitted offsets make each site's mean zero, and only clipping could move it
		p.bySite = measureSites(list)
	}

	// Pair neighbouring sites within each time. If most readings have a time of their own, pair them across times instead,
	// in the order of their places.
	group := together
	if 2*times <= len(list) {
		sortBy(spare, list, times, byTime)
		list, group = spare, byTime
	}
	p.inSpace = correlate(list, 1, group)
	p.apart = correlate(list, 2, group)
	return p
}

// sortBy is a stable counting sort from list to dst, for ranks below n.
func sortBy(dst, list []residual, n int, by sortKey) {
	next := make([]int32, n+1)
	for _, r := range list {
		next[r.ranks[by]+1]++
	}
	for k := range n {
		next[k+1] += next[k]
	}
	for _, r := range list {
		dst[next[r.ranks[by]]] = r
		next[r.ranks[by]]++
	}
}

// A correlation is the sample correlation of some pairs of residuals, with its test statistic.
type correlation struct {
	value float64
	z     float64 // standard normal for independent noise, even if its variance is uneven
}

// correlate returns the correlation of the residuals that are lag apart in the list, and in the same group.
func correlate(list []residual, lag int, group sortKey) correlation {
	var products, squaredProducts, squares float64
	for i := lag; i < len(list); i++ {
		if a, b := list[i-lag], list[i]; group == together || a.ranks[group] == b.ranks[group] {
			product := a.value * b.value
			products += product
			squaredProducts += product * product
			squares += (a.value*a.value + b.value*b.value) / 2
		}
	}
	if squaredProducts == 0 {
		return correlation{}
	}
	// For pairs (a, b) with a small correlation r, z is r√n = Σab/√Σ(ab)², where n is the effective number of pairs. That
	// could never exceed √n, which is too little in a short record. So z is the signed root of the likelihood-ratio
	// statistic −n·log(1 − r²), with Bartlett's correction.
	const (
		bartlett  = 1.5       // the correction to n
		nearlyOne = 1 - 1e-12 // caps r², so that the logarithm is finite
	)
	r, n := products/squares, squares*squares/squaredProducts
	return correlation{value: r, z: math.Copysign(math.Sqrt(-max(n-bartlett, 0)*math.Log1p(-min(r*r, nearlyOne))), r)}
}

// matters reports whether a correlation is significant, and large enough to widen an interval by over 10%.
func (c correlation) matters() bool {
	const least = 0.1
	return c.z > criticalZ && c.value > least
}

// inflation returns (1 + r)/(1 − r), the factor on the variance of a long mean if the noise is AR(1) with the
// correlation r. It is 1 for a correlation that does not matter.
func (c correlation) inflation() float64 {
	const nearlyOne = 0.999 // caps r, so that the factor is finite
	if !c.matters() {
		return 1
	}
	return (1 + c.value) / (1 - min(c.value, nearlyOne))
}

// A siteEffect compares the mean residual of each site with what chance gives.
type siteEffect struct {
	ratio float64 // the variance of the sites' means, over what independent noise would give
	z     float64 // about standard normal for independent noise
}

// measureSites returns the site effect of residuals r that are sorted by site. Each site adds (Σr)²/Σr² to a statistic.
// For independent noise that is about χ², or less, with a degree of freedom for each site.
func measureSites(list []residual) siteEffect {
	var statistic, sites, sum, squares float64
	for i, r := range list {
		sum += r.value
		squares += r.value * r.value
		if last := i == len(list)-1 || list[i+1].ranks[bySite] != r.ranks[bySite]; last && squares > 0 {
			statistic += sum * sum / squares
			sites++
			sum, squares = 0, 0
		}
	}
	if sites == 0 {
		return siteEffect{}
	}
	// Wilson and Hilferty's cube root makes χ² nearly normal.
	ratio, variance := statistic/sites, 2/(9*sites)
	return siteEffect{ratio: ratio, z: (math.Cbrt(ratio) - 1 + variance) / math.Sqrt(variance)}
}

// matters reports whether a site effect is significant, and large enough to widen an interval by over 10%.
func (e siteEffect) matters() bool {
	const least = 1.25
	return e.z > criticalZ && e.ratio > least
}

// Dependent reports whether the residuals are so dependent that standard errors for independent noise are too small.
func (p Pattern) Dependent() bool { return p.cause() != "" }

// White reports whether the residuals were looked at, and have no pattern at all.
func (p Pattern) White() bool { return p != Pattern{} && !p.structured() }

// BySite reports whether the residuals of a site share a constant.
func (p Pattern) BySite() bool { return p.bySite.matters() }

// InSpace reports whether the residuals of neighbouring sites are alike.
func (p Pattern) InSpace() bool { return p.inSpace.matters() }

// structured reports whether any test is significant, however faint the pattern. Detail on the scale of the sites'
// spacing makes neighbours differ, or shows only between sites two apart, so a negative correlation in space counts
// too.
func (p Pattern) structured() bool {
	return max(p.inTime.z, math.Abs(p.inSpace.z), math.Abs(p.apart.z), p.bySite.z) > criticalZ
}

// Inflation returns a rough factor by which the pattern raises the variance of an estimate.
func (p Pattern) Inflation() float64 {
	inflation := max(p.inTime.inflation(), p.inSpace.inflation())
	if p.bySite.matters() {
		inflation = max(inflation, p.bySite.ratio)
	}
	return inflation
}

// cause describes the dependence, or is empty if there is none.
func (p Pattern) cause() string {
	const excess = 2 // the factor by which the site effect must exceed what the correlation in time explains
	switch {
	case p.bySite.matters() && p.bySite.ratio > excess*p.inTime.inflation():
		return "each site is off by a constant of its own, which Regressor.Offsets would fit"
	case p.inTime.matters():
		return fmt.Sprintf("successive ones at a site have a correlation of %.2f", p.inTime.value)
	case p.inSpace.matters():
		return fmt.Sprintf("neighbouring ones have a correlation of %.2f", p.inSpace.value)
	case p.bySite.matters():
		return "those of each site lean one way"
	}
	return ""
}
