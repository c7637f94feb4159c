package sturm

import (
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Operator is the operator (−(ρDu′)′/ρ + vu′ + cu)/C on [0, 1], where ρ is the area of a cross-section.
type Operator struct {
	// Coefficients returns D, v and c at s. Capacity returns C, or is nil for C = 1.
	Coefficients func(s float64) (d, v, c float64, err error)
	Capacity     func(s float64) (float64, error)
	Breaks       []float64 // the points between which all the coefficients are smooth

	// The area is ρ = (Bore + (1 − Bore)·s)^Radial. Radial is 0 for a slab, 1 for a cylinder and 2 for a sphere. Bore is
	// the inner radius of a round body divided by its outer radius.
	Radial int
	Bore   float64

	// Inset is how far from a break the coefficients must be sampled to be sure which side of it they come from, given the
	// rounding of the caller's coordinates.
	Inset float64

	Ends     [2]End // the conditions at s = 0 and s = 1
	Periodic bool   // the two ends are joined
}

// Area returns ρ(s).
func (p Operator) Area(s float64) float64 { return math.Pow(p.Bore+(1-p.Bore)*s, float64(p.Radial)) }

// A material is D, v, c and C at one point.
type material struct{ d, v, c, capacity float64 }

// at returns the coefficients at s.
func (p Operator) at(s float64) (k material, err error) {
	k.capacity = 1
	if k.d, k.v, k.c, err = p.Coefficients(s); err == nil && p.Capacity != nil {
		k.capacity, err = p.Capacity(s)
	}
	return k, err
}

// Weight returns ρC, the weight of the norm of φ = u/𝓜.
func (p Operator) Weight(s float64) float64 {
	if p.Capacity == nil {
		return p.Area(s)
	}
	capacity, _ := p.Capacity(s) // NewMedium has reported any bad capacity
	return p.Area(s) * capacity
}

// End is the condition ∂u/∂n + Hu = 0 at one end, or u = 0 if H is +Inf. With NoFlux the condition is
// D·∂u/∂n − (v·n)u = 0 instead.
type End struct {
	H      float64
	NoFlux bool
}

// isDirichlet reports whether the condition is u = 0.
func (e End) isDirichlet() bool { return math.IsInf(e.H, 1) }

// A piece is an interval on which the coefficients are polynomials, to rounding.
type piece struct {
	lo, hi      float64
	logGain     cheb.Series // log 𝓜 = ∫v/2D, in the coordinate (s − lo)/(hi − lo)
	phaseLength float64     // ∫√(C/D) over the piece; a mode's phase advances by about √λ times this
}

// Medium is an Operator cut into smooth pieces.
type Medium struct {
	Operator
	pieces []piece // in order, from s = 0 to s = 1

	// Peclet is the range of ∫v/D along the axis, and Circulation is that integral over the whole axis.
	Peclet, Circulation float64

	phaseLength float64 // ∫√(C/D) over the whole axis
	leastDecay  float64 // the least sampled c/C: a lower bound on the eigenvalues, unless an end is a source
}

// maxPieces bounds the number of breaks and jumps. Bisection may make eight times as many pieces.
const maxPieces = 400

// NewMedium cuts a problem into smooth pieces, by bisection between its Breaks. It also locates any jump that Breaks
// does not list, if the samples detect it, and then starts again with that jump as a break.
func NewMedium(p Operator) (*Medium, error) {
	edges := append([]float64{0, 1}, p.Breaks...)
	for {
		slices.Sort(edges)
		edges = slices.CompactFunc(edges, func(a, b float64) bool { return math.Abs(a-b) <= 8*p.Inset })
		edges[len(edges)-1] = 1
		m := &Medium{Operator: p, leastDecay: math.Inf(1)}
		var jumps []float64
		for i := 1; i < len(edges); i++ {
			if err := m.resolve(edges[i-1], edges[i], &jumps); err != nil {
				return nil, err
			}
		}
		if jumps == nil {
			m.integrateDrift()
			return m, nil
		}

		// A jump at a point that is already a break is a singularity, which another break would not mend.
		edges = append(edges, jumps...)
		if len(edges) > maxPieces || slices.ContainsFunc(jumps, func(s float64) bool {
			return slices.ContainsFunc(edges[:len(edges)-len(jumps)], func(e float64) bool {
				return math.Abs(e-s) <= 1e-8+8*p.Inset
			})
		}) {
			return nil, errTooRough(jumps[0])
		}
	}
}

// errTooRough returns the error for coefficients that cannot be resolved near s.
func errTooRough(s float64) error {
	return fault.New(fault.ErrConvergence, "the coefficients are singular or too rough %.4g of the way along the axis; "+
		"smooth them, or list where they jump in Breaks", s)
}

// The indices of the functions that must be smooth on a piece.
const (
	logConductance  = iota // log ρD; log D in a solid body, where ρ is a polynomial that vanishes at the centre
	logCapacity            // log C
	gainSlope              // v/2D, times the width of the piece
	decayRatio             // c/D
	smoothFunctions        // the number of these functions
)

// smoothValues returns the functions that must be smooth, at a point s with the coefficients k, on a piece of the given
// width.
func (m *Medium) smoothValues(k material, s, width float64) [smoothFunctions]float64 {
	conductance := k.d
	if m.Bore > 0 { // the field goes as 1/r or log r around a narrow bore
		conductance *= m.Area(s)
	}
	return [...]float64{math.Log(conductance), math.Log(k.capacity), width * k.v / (2 * k.d), k.c / k.d}
}

// resolve bisects [lo, hi] until a Chebyshev interpolant resolves the coefficients on each part, and appends the parts
// to m.pieces. Where a tiny part is still unresolved, it appends the position of the jump to jumps.
func (m *Medium) resolve(lo, hi float64, jumps *[]float64) error {
	const n = 32 // the degree of the interpolants
	var samples [smoothFunctions][n + 1]float64
	var slowness [n + 1]float64 // √(C/D), the local wavenumber for λ = 1
	width := hi - lo
	for i := range n + 1 {
		s := min(max(lo+width*cheb.Node(i, n), lo+m.Inset), hi-m.Inset)
		k, err := m.at(s)
		if err != nil {
			return err
		}
		for j, value := range m.smoothValues(k, s, width) {
			samples[j][i] = value
		}
		slowness[i] = math.Sqrt(k.capacity) / math.Sqrt(k.d)
		m.leastDecay = min(m.leastDecay, k.c/k.capacity)
	}
	var fits [smoothFunctions]cheb.Series
	for j := range fits {
		fits[j] = cheb.Fit(samples[j][:])
	}

	// The last coefficients of each interpolant measure its error. What matters is the effect on an eigenvalue, which
	// shrinks with the width. A strong drift is scaled down, so that its rounding does not count as roughness.
	size := 1 + kernel.MaxAbs(samples[decayRatio][:])
	strength := max(1, kernel.MaxAbs(samples[gainSlope][:])/100)
	tail := max(width*fits[logConductance].Tail(), width*fits[logCapacity].Tail(), fits[gainSlope].Tail()/strength,
		width*fits[decayRatio].Tail()/size)

	// One polynomial degree must suit the whole piece, so the wavenumber may not vary much across it.
	even := width < 0.02 || slices.Max(slowness[:]) < 1.7*slices.Min(slowness[:])
	switch mid := lo + width/2; {
	case tail <= 1e-12+10*m.Inset*width && even && !m.hidesLayer(lo, hi, fits):
		phaseLength := width * cheb.Fit(slowness[:]).Integral().At(1)
		m.pieces = append(m.pieces, piece{lo, hi, fits[gainSlope].Integral().Chop(1e-17), phaseLength})
		m.phaseLength = m.phaseLength + phaseLength
	case width < 1e-7+1e3*m.Inset:
		*jumps = append(*jumps, m.locateJump(lo, hi))
	case len(m.pieces)+len(*jumps) > 8*maxPieces:
		return errTooRough(lo)
	default:
		if err := m.resolve(lo, mid, jumps); err != nil {
			return err
		}
		return m.resolve(mid, hi, jumps)
	}
	return nil
}

// hidesLayer reports whether the coefficients stray from the fits to their samples on a piece,
// as in a layer so thin that it falls between the samples.
func (m *Medium) hidesLayer(lo, hi float64, fits [smoothFunctions]cheb.Series) bool {
	const (
		scans  = 2048 // points over the whole axis; a thinner layer must be listed in Breaks
		misfit = 1e-6 // the relative misfit that shows a layer, far above the error of a resolved piece
	)
	width := hi - lo
	for j := range fits {
		fits[j] = fits[j].Chop(misfit / 1000)
	}
	for i := math.Ceil(lo * scans); (i+0.5)/scans < hi-m.Inset; i++ {
		s := (i + 0.5) / scans
		k, err := m.at(s)
		if err != nil { // bisect, so that resolve samples the bad value and reports it
			return true
		}
		for j, value := range m.smoothValues(k, s, width) {
			if math.Abs(value-fits[j].At((s-lo)/width))*width > misfit*(1+math.Abs(value)) {
				return true
			}
		}
	}
	return false
}

// locateJump returns the position of a jump in [lo, hi], by bisection toward the larger change of the coefficients.
func (m *Medium) locateJump(lo, hi float64) float64 {
	change := func(a, b float64) float64 {
		p, _ := m.at(a) // a bad value shows again when the pieces are sampled
		q, _ := m.at(b)
		return math.Abs(q.d-p.d) + math.Abs(q.v-p.v) + math.Abs(q.c-p.c) + p.d*math.Abs(q.capacity/p.capacity-1)
	}
	lo, hi = lo+m.Inset, hi-m.Inset
	for range 40 {
		if mid := (lo + hi) / 2; change(lo, mid) > change(mid, hi) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return lo
}

// integrateDrift adds a constant to log 𝓜 on each piece, so that it is continuous and 𝓜(0) = 1. It sets Peclet and
// Circulation from samples of the result.
func (m *Medium) integrateDrift() {
	var at, least, most float64
	for i := range m.pieces {
		p := &m.pieces[i]
		if len(p.logGain) == 0 {
			p.logGain = cheb.Series{0}
		}
		p.logGain[0] += at
		for j := range 17 {
			at = p.logGain.At(cheb.Node(j, 16))
			least, most = min(least, at), max(most, at)
		}
	}
	m.Peclet, m.Circulation = 2*(most-least), 2*at
}

// Circulates reports whether the drift has a net circulation around a periodic axis. 𝓜 is then not periodic, and the
// operator has no real modes.
func (m *Medium) Circulates() bool { return m.Periodic && math.Abs(m.Circulation) > 1e-9 }

// Gain returns 𝓜(s).
func (m *Medium) Gain(s float64) float64 {
	p := &m.pieces[sort.Search(len(m.pieces)-1, func(i int) bool { return s < m.pieces[i].hi })]
	return math.Exp(p.logGain.At((s - p.lo) / (p.hi - p.lo)))
}
