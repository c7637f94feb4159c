package sturm

import (
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/cheb"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// Problem is −(Du′)′ + vu′ + cu on [0, 1].
type Problem struct {
	// Coefficients returns D, v and c, which are smooth between the Breaks.
	Coefficients func(s float64) (d, v, c float64, err error)
	Breaks       []float64

	// Inset is how far from a break the coefficients must be sampled to be sure
	// of its side, given the rounding of the caller's coordinates.
	Inset float64

	Ends     [2]End
	Periodic bool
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
	travel  float64     // ∫1/√D, to which a mode's phase is proportional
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

// resolve appends the pieces of [lo, hi], and to jumps any that it finds there.
func (m *Medium) resolve(lo, hi float64, jumps *[]float64) error {
	const n = 32
	var logD, drift, decay, slowness [n + 1]float64
	width := hi - lo
	for i := range n + 1 {
		d, v, c, err := m.Coefficients(min(max(lo+width*cheb.Node(i, n), lo+m.Inset), hi-m.Inset))
		if err != nil {
			return err
		}
		logD[i] = math.Log(d)
		drift[i] = width * v / (2 * d)
		decay[i] = c / d
		slowness[i] = 1 / math.Sqrt(d)
		m.leastDecay = min(m.leastDecay, c)
	}
	// What matters is the effect on an eigenvalue, which shrinks with the width.
	gain := cheb.Fit(drift[:])
	size := 1 + max(slices.Max(decay[:]), -slices.Min(decay[:]))
	strength := max(1, kernel.MaxAbs(drift[:])/100) // so that its rounding does not count as roughness
	tail := max(width*cheb.Fit(logD[:]).Tail(), gain.Tail()/strength, width*cheb.Fit(decay[:]).Tail()/size)
	even := width < 0.02 || slices.Max(slowness[:]) < 1.7*slices.Min(slowness[:]) // one degree must suit the whole piece
	switch mid := lo + width/2; {
	case tail <= 1e-12+10*m.Inset*width && even && !m.hidesLayer(lo, hi, logD[:], drift[:], decay[:]):
		travel := width * cheb.Fit(slowness[:]).Integral().At(1)
		m.pieces = append(m.pieces, piece{lo, hi, gain.Integral().Chop(1e-17), travel})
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

// hidesLayer reports whether the coefficients stray from their samples on a piece,
// as in a layer so thin that it falls between them.
func (m *Medium) hidesLayer(lo, hi float64, logD, drift, decay []float64) bool {
	const (
		scans  = 2048 // over the whole axis; a thinner layer needs its Breaks
		strays = 1e-6 // far above the error of a piece that is resolved
	)
	width := hi - lo
	fits := [3]cheb.Series{}
	for i, samples := range [][]float64{logD, drift, decay} {
		fits[i] = cheb.Fit(samples).Chop(strays / 1000)
	}
	for i := math.Ceil(lo * scans); (i+0.5)/scans < hi-m.Inset; i++ {
		s := (i + 0.5) / scans
		d, v, c, err := m.Coefficients(s)
		if err != nil { // which shows once a sample falls there
			return true
		}
		for j, value := range [3]float64{math.Log(d), width * v / (2 * d), c / d} {
			if math.Abs(value-fits[j].At((s-lo)/width))*width > strays*(1+math.Abs(value)) {
				return true
			}
		}
	}
	return false
}

func (m *Medium) locateJump(lo, hi float64) float64 {
	change := func(a, b float64) float64 {
		d0, v0, c0, _ := m.Coefficients(a) // a bad value shows again when the pieces are sampled
		d1, v1, c1, _ := m.Coefficients(b)
		return math.Abs(d1-d0) + math.Abs(v1-v0) + math.Abs(c1-c0)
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

// An element carries two hat functions and degree−1 integrated Legendre polynomials.
type element struct {
	lo, hi  float64
	unknown []int // of each function, or −1 where an end is pinned
}

// Mesh is a space of continuous piecewise polynomials.
type Mesh struct {
	elements []element
	Size     int
}

// Mesh returns a space that resolves about so many half-waves, with spare more
// degrees in each element. If pin is set, its functions vanish at Dirichlet ends.
func (m *Medium) Mesh(halfWaves, spare int, pin bool) *Mesh {
	mesh := new(Mesh)
	next := func() int { mesh.Size++; return mesh.Size - 1 }
	left := -1
	if !pin || !m.Ends[0].pinned() {
		left = next()
	}
	for i, p := range m.pieces {
		need := math.Pi / 2 * float64(halfWaves) * p.travel / m.travel
		parts := 1 + int(need/48)
		degree := int(need/float64(parts)) + 2 + int(float64(spare)*min(1, 0.25+8*max(p.hi-p.lo, need/32)))
		for part := range parts {
			e := element{lo: p.lo + (p.hi-p.lo)*float64(part)/float64(parts),
				hi: p.lo + (p.hi-p.lo)*float64(part+1)/float64(parts)}
			e.unknown = []int{left, -1}
			for range degree - 1 {
				e.unknown = append(e.unknown, next())
			}
			if last := i == len(m.pieces)-1 && part == parts-1; last && m.Periodic {
				e.unknown[1] = 0
			} else if !last || !pin || !m.Ends[1].pinned() {
				e.unknown[1] = next()
			}
			left = e.unknown[1]
			mesh.elements = append(mesh.elements, e)
		}
	}
	return mesh
}

// shapes sets the values of the element's functions at s and, unless slopes is
// nil, their derivatives.
func (e *element) shapes(values, slopes []float64, s float64) {
	width := e.hi - e.lo
	x := 2*(s-e.lo)/width - 1
	values[0], values[1] = (1-x)/2, (1+x)/2
	if slopes != nil {
		slopes[0], slopes[1] = -1/width, 1/width
	}
	before, last := 1.0, x
	for j := 2; j < len(e.unknown); j++ {
		n := float64(j)
		step := (x*last - before) * (1 / n) // Bonnet's recursion, with no division that waits for the last term
		legendre := before + (2*n-1)*step
		values[j] = step
		if slopes != nil {
			slopes[j] = 2 * last / width
		}
		before, last = last, legendre
	}
}

func (mesh *Mesh) locate(s float64) *element {
	return &mesh.elements[sort.Search(len(mesh.elements)-1, func(i int) bool { return s < mesh.elements[i].hi })]
}

// rule returns a quadrature for products of the element's functions and smooth
// coefficients.
func (e *element) rule(density int) (r quadrature.Rule) {
	r.Append(e.lo, e.hi, density, len(e.unknown)+16)
	return r
}

// Rule returns a quadrature for products of the functions.
func (mesh *Mesh) Rule(density int) (r quadrature.Rule) {
	for _, e := range mesh.elements {
		part := e.rule(density)
		r.X = append(r.X, part.X...)
		r.W = append(r.W, part.W...)
	}
	return r
}

// tabulate returns the element's functions and their derivatives at the points,
// one function to a row.
func (e *element) tabulate(points []float64) (values, slopes kernel.Mat) {
	values = kernel.New(len(points), len(e.unknown))
	slopes = kernel.New(len(points), len(e.unknown))
	for i, s := range points {
		e.shapes(values.Row(i), slopes.Row(i), s)
	}
	return values.T().Clone(), slopes.T().Clone()
}

// accumulate adds Σᵢ w[i]·a[·,i]·b[·,i]ᵀ to the element's entries of dst.
func (e *element) accumulate(dst, a, b kernel.Mat, w []float64) {
	weighted := kernel.New(a.Rows, a.Cols)
	for j := range a.Rows {
		kernel.Mul(weighted.Row(j), a.Row(j), w)
	}
	local := kernel.Product(weighted, b.T())
	for j, row := range e.unknown {
		for k, column := range e.unknown {
			if row >= 0 && column >= 0 {
				dst.Row(row)[column] += local.At(j, k)
			}
		}
	}
}

// EvalAll sets dst[j, i] to the function with the coefficients in column j of coef at
// point i, plus its derivative times lean[i] unless lean is nil.
func (mesh *Mesh) EvalAll(dst, coef kernel.Mat, points, lean []float64) {
	const step = 96 // points: whole register tiles
	table, values, slopes := kernel.New(min(step, len(points)), mesh.Size), make([]float64, mesh.Size+1), []float64(nil)
	if lean != nil {
		slopes = make([]float64, len(values))
	}
	dst.Zero()
	for lo := 0; lo < len(points); lo += step {
		block := table.RowRange(0, min(step, len(points)-lo))
		block.Zero()
		for i := range block.Rows {
			e := mesh.locate(points[lo+i])
			e.shapes(values, slopes, min(max(points[lo+i], e.lo), e.hi))
			if lean != nil {
				kernel.Axpy(values, lean[lo+i], slopes)
			}
			for j, unknown := range e.unknown {
				if unknown >= 0 {
					block.Row(i)[unknown] += values[j]
				}
			}
		}
		kernel.Gemm(dst.ColRange(lo, lo+block.Rows), 1, coef.ColRange(0, dst.Rows).T(), block.T())
	}
}

// Eval sets dst[j] to the function with the coefficients in column j of coef, at s.
func (mesh *Mesh) Eval(dst []float64, coef kernel.Mat, s float64) {
	e := mesh.locate(s)
	values := make([]float64, len(e.unknown))
	e.shapes(values, nil, min(max(s, e.lo), e.hi))
	clear(dst)
	for j, i := range e.unknown {
		if i >= 0 {
			kernel.Axpy(dst, values[j], coef.Row(i))
		}
	}
}
