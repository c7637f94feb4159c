package sturm

import (
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Problem is the operator (−(ρDu′)′/ρ + vu′ + cu)/C on [0, 1], where ρ is the area of a cross-section.
type Problem struct {
	// Coefficients returns D, v and c, and Capacity returns C, or is nil for 1. All are smooth between the Breaks.
	Coefficients func(s float64) (d, v, c float64, err error)
	Capacity     func(s float64) (float64, error)
	Breaks       []float64

	// The area is ρ = (Bore + (1 − Bore)·s)^Radial: Bore is the inner radius of a round body over its outer one.
	Radial int
	Bore   float64

	// Inset is how far from a break the coefficients must be sampled to be sure
	// of its side, given the rounding of the caller's coordinates.
	Inset float64

	Ends     [2]End
	Periodic bool
}

// Area returns ρ(s).
func (p Problem) Area(s float64) float64 { return math.Pow(p.Bore+(1-p.Bore)*s, float64(p.Radial)) }

// A material is D, v, c and C at one point.
type material struct{ d, v, c, capacity float64 }

func (p Problem) at(s float64) (k material, err error) {
	k.capacity = 1
	if k.d, k.v, k.c, err = p.Coefficients(s); err == nil && p.Capacity != nil {
		k.capacity, err = p.Capacity(s)
	}
	return k, err
}

// Weight returns ρC, the weight of the norm of φ = u/𝓜.
func (p Problem) Weight(s float64) float64 {
	if p.Capacity == nil {
		return p.Area(s)
	}
	capacity, _ := p.Capacity(s) // it was checked when the medium was cut into pieces
	return p.Area(s) * capacity
}

// End is the condition ∂u/∂n + Hu = 0, or u = 0 if H is +Inf. NoFlux takes v·n/D
// from H.
type End struct {
	H      float64
	NoFlux bool
}

func (e End) pinned() bool { return math.IsInf(e.H, 1) }

// A piece is an interval on which the coefficients are polynomials, to rounding.
type piece struct {
	lo, hi  float64
	logGain cheb.Series // log 𝓜 = ∫v/2D
	travel  float64     // ∫√(C/D), to which a mode's phase is proportional
}

// Medium is a Problem cut into smooth pieces.
type Medium struct {
	Problem
	pieces []piece

	// Peclet is the range of ∫v/D, and Circulation its value at the upper end.
	Peclet, Circulation float64

	travel, leastDecay float64
}

const maxPieces = 400

// NewMedium finds the smooth pieces, by bisection. It locates by itself a jump
// that Breaks does not name, if its samples see it.
func NewMedium(p Problem) (*Medium, error) {
	edges := append([]float64{0, 1}, p.Breaks...)
	for {
		slices.Sort(edges)
		edges = slices.CompactFunc(edges, func(a, b float64) bool { return math.Abs(a-b) <= 8*p.Inset })
		edges[len(edges)-1] = 1
		m := &Medium{Problem: p, leastDecay: math.Inf(1)}
		var jumps []float64
		for i := 1; i < len(edges); i++ {
			if err := m.resolve(edges[i-1], edges[i], &jumps); err != nil {
				return nil, err
			}
		}
		if jumps == nil {
			m.measureDrift()
			return m, nil
		}
		edges = append(edges, jumps...)
		if len(edges) > maxPieces || slices.ContainsFunc(jumps, func(s float64) bool {
			return slices.ContainsFunc(edges[:len(edges)-len(jumps)], func(e float64) bool {
				return math.Abs(e-s) <= 1e-8+8*p.Inset
			})
		}) {
			return nil, rough(jumps[0])
		}
	}
}

func rough(s float64) error {
	return fault.New(fault.ErrConvergence, "the coefficients are singular or too rough %.4g of the way along the axis; "+
		"smooth them, or list where they jump in Breaks", s)
}

// The functions that must be smooth on a piece.
const (
	logConductance = iota // log ρD, or log D in a solid body, whose ρ is a polynomial that does no harm
	logCapacity
	gainSlope  // v/2D, times the width of the piece
	decayRatio // c/D
	smoothFunctions
)

// features returns those functions at s, on a piece of some width.
func (m *Medium) features(k material, s, width float64) [smoothFunctions]float64 {
	conductance := k.d
	if m.Bore > 0 { // the field goes as 1/r or log r around a narrow bore
		conductance *= m.Area(s)
	}
	return [...]float64{math.Log(conductance), math.Log(k.capacity), width * k.v / (2 * k.d), k.c / k.d}
}

// resolve appends the pieces of [lo, hi], and to jumps any that it finds there.
func (m *Medium) resolve(lo, hi float64, jumps *[]float64) error {
	const n = 32
	var samples [smoothFunctions][n + 1]float64
	var slowness [n + 1]float64
	width := hi - lo
	for i := range n + 1 {
		s := min(max(lo+width*cheb.Node(i, n), lo+m.Inset), hi-m.Inset)
		k, err := m.at(s)
		if err != nil {
			return err
		}
		for j, value := range m.features(k, s, width) {
			samples[j][i] = value
		}
		slowness[i] = math.Sqrt(k.capacity) / math.Sqrt(k.d)
		m.leastDecay = min(m.leastDecay, k.c/k.capacity)
	}
	var fits [smoothFunctions]cheb.Series
	for j := range fits {
		fits[j] = cheb.Fit(samples[j][:])
	}
	// What matters is the effect on an eigenvalue, which shrinks with the width.
	size := 1 + kernel.MaxAbs(samples[decayRatio][:])
	strength := max(1, kernel.MaxAbs(samples[gainSlope][:])/100) // so that its rounding does not count as roughness
	tail := max(width*fits[logConductance].Tail(), width*fits[logCapacity].Tail(), fits[gainSlope].Tail()/strength,
		width*fits[decayRatio].Tail()/size)
	even := width < 0.02 || slices.Max(slowness[:]) < 1.7*slices.Min(slowness[:]) // one degree must suit the whole piece
	switch mid := lo + width/2; {
	case tail <= 1e-12+10*m.Inset*width && even && !m.hidesLayer(lo, hi, fits):
		travel := width * cheb.Fit(slowness[:]).Integral().At(1)
		m.pieces = append(m.pieces, piece{lo, hi, fits[gainSlope].Integral().Chop(1e-17), travel})
		m.travel = m.travel + travel
	case width < 1e-7+1e3*m.Inset:
		*jumps = append(*jumps, m.locateJump(lo, hi))
	case len(m.pieces)+len(*jumps) > 8*maxPieces:
		return rough(lo)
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
		scans  = 2048 // over the whole axis; a thinner layer needs its Breaks
		strays = 1e-6 // far above the error of a piece that is resolved
	)
	width := hi - lo
	for j := range fits {
		fits[j] = fits[j].Chop(strays / 1000)
	}
	for i := math.Ceil(lo * scans); (i+0.5)/scans < hi-m.Inset; i++ {
		s := (i + 0.5) / scans
		k, err := m.at(s)
		if err != nil { // which shows once a sample falls there
			return true
		}
		for j, value := range m.features(k, s, width) {
			if math.Abs(value-fits[j].At((s-lo)/width))*width > strays*(1+math.Abs(value)) {
				return true
			}
		}
	}
	return false
}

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

// measureDrift joins up log 𝓜 across the pieces.
func (m *Medium) measureDrift() {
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

// Circles reports whether the drift goes around a periodic axis, and so has no real modes.
func (m *Medium) Circles() bool { return m.Periodic && math.Abs(m.Circulation) > 1e-9 }

// Gain returns 𝓜(s).
func (m *Medium) Gain(s float64) float64 {
	p := &m.pieces[sort.Search(len(m.pieces)-1, func(i int) bool { return s < m.pieces[i].hi })]
	return math.Exp(p.logGain.At((s - p.lo) / (p.hi - p.lo)))
}
