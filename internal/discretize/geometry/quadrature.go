package geometry

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/num/quadrature"
)

// Singularity is a corner near which functions go as r^Exponent, at the distance r from it.
type Singularity struct {
	At       r2.Vec
	Exponent float64
}

// Cell is a quadrature rule on one triangle, and on those of its sides that are on the outline.
type Cell struct {
	Nodes   []r2.Vec
	Weights []float64
	Sides   []SideNode // nil if no side is on the outline
}

// SideNode is a quadrature node on the boundary.
type SideNode struct {
	At, Normal r2.Vec // the normal points outward, and has unit length
	Weight     float64
	Edge       int // the edge of the outline that the node is on
}

// Cell returns a quadrature on a triangle. It cuts the triangle into about density² parts, or more near a singularity,
// and puts about n×n Gauss points on each part.
func (m *Triangulation) Cell(triangle, n, density int, singular []Singularity) *Cell {
	p := cellBuilder{Patch: m.Patch(triangle), n: n, cell: new(Cell)}

	// Only the singularities near the triangle matter.
	first := p.Vertices[0]
	reach := 2 * max(Distance(p.Vertices[1], first), Distance(p.Vertices[2], first))
	for _, s := range singular {
		if Distance(s.At, first) <= reach {
			p.singular = append(p.singular, s)
		}
	}
	halvings := int(math.Round(2 * math.Log2(float64(density))))
	p.cover([3]r2.Vec{{}, {X: 1}, {Y: 1}}, 0, halvings)
	for _, a := range p.Sides {
		if a != nil {
			p.addSide(a)
		}
	}
	return p.cell
}

// graded returns a rule on [0, 1], of n points or more, for r^(2ν−1) times a smooth function. Near 0 it substitutes r ∝
// u^power, which makes the integrand nearly a polynomial in u.
func graded(n int, nu float64) (r quadrature.Rule) {
	const mild = 0.85 // above this ν, one panel with r = u² will do
	near, power, inner := 0.2, min(max(2/nu, 2), 6), quadrature.Gauss(n+2)
	if nu > mild {
		near, power, inner = 1, 2, quadrature.Gauss(n+3)
	}
	for i, u := range inner.X {
		r.X = append(r.X, near*math.Pow(u, power))
		r.W = append(r.W, near*power*math.Pow(u, power-1)*inner.W[i])
	}
	if near < 1 {
		r.Append(near, 1, 1, n)
	}
	return r
}

// A cellBuilder builds the quadrature on one Patch.
type cellBuilder struct {
	Patch
	singular []Singularity // the singularities near the patch
	n        int           // Gauss points in each direction
	cell     *Cell         // the rule so far
}

// at returns the point with the reference coordinates b, and the determinant of the Jacobian there.
func (p *cellBuilder) at(b r2.Vec) (r2.Vec, float64) {
	x, first, second := p.Map(b)
	return x, r2.Cross(first, second)
}

// exponent returns the exponent of a singularity at x, or 0.
func (p *cellBuilder) exponent(x r2.Vec) float64 {
	for _, s := range p.singular {
		if Distance(s.At, x) < Coincident {
			return s.Exponent
		}
	}
	return 0
}

// A part is a triangle within a patch, with what decides its quadrature.
type part struct {
	x        [3]r2.Vec  // the vertices, in the plane
	nu       [3]float64 // the exponent of the singularity at each vertex, or 0
	singular int        // the number of singular vertices
	widest   int        // the vertex opposite the longest side
}

// part describes the triangle whose vertices have the reference coordinates t.
func (p *cellBuilder) part(t [3]r2.Vec) (q part) {
	for i := range t {
		q.x[i], _ = p.at(t[i])
		q.nu[i] = p.exponent(q.x[i])
		if q.nu[i] > 0 {
			q.singular++
		}
	}
	for i := range t {
		if q.opposite(i) > q.opposite(q.widest) {
			q.widest = i
		}
	}
	return q
}

// opposite returns the length of the side opposite vertex i.
func (q *part) opposite(i int) float64 { return Distance(q.x[(i+1)%3], q.x[(i+2)%3]) }

// apex returns the vertex toward which the rule collapses: a singular one, or else the one with the widest angle.
func (q *part) apex() int {
	if q.singular == 0 {
		return q.widest
	}
	return slices.IndexFunc(q.nu[:], func(nu float64) bool { return nu > 0 })
}

// oneRuleSuffices reports whether a part needs no more cutting: at most one vertex is singular, its angle is not wide,
// and no other strong singularity is close.
func (p *cellBuilder) oneRuleSuffices(q *part) bool {
	const (
		maxAngle = 1.7  // radians at a singular vertex, a little over a right angle
		close    = 0.25 // a distance, as a share of the longest side; less for an exponent near a whole number
		strong   = 2    // a singularity with a higher exponent is smooth enough to ignore
	)
	x, a := q.x, q.apex()
	if q.singular > 1 || q.singular == 1 && AngleAt(x[a], x[(a+1)%3], x[(a+2)%3]) > maxAngle {
		return false
	}
	return !slices.ContainsFunc(p.singular, func(s Singularity) bool {
		d := min(segmentDistance(s.At, x[0], x[1]), segmentDistance(s.At, x[1], x[2]),
			segmentDistance(s.At, x[2], x[0]))
		reach := q.opposite(q.widest) * min(close, math.Abs(s.Exponent-math.Round(s.Exponent)))
		return d > Coincident && d < reach && s.Exponent < strong
	})
}

// cover adds a quadrature for the triangle with the reference coordinates t. It bisects t the given number of times,
// and then until one rule suffices for each part. depth counts the bisections so far.
func (p *cellBuilder) cover(t [3]r2.Vec, depth, halvings int) {
	const maxDepth = 10 // past this, a part gets one rule even if a singularity is close
	q := p.part(t)
	if halvings == 0 && (depth >= maxDepth || p.oneRuleSuffices(&q)) {
		p.collapsedRule(t, q.apex(), q.nu[q.apex()])
		return
	}
	from := q.widest
	if q.singular > 1 && halvings == 0 { // cut between two singular vertices
		from = max(slices.Index(q.nu[:], 0), 0)
	}
	a, b, c := t[from], t[(from+1)%3], t[(from+2)%3]
	p.cover([3]r2.Vec{a, b, Midpoint(b, c)}, depth+1, max(halvings-1, 0))
	p.cover([3]r2.Vec{a, Midpoint(b, c), c}, depth+1, max(halvings-1, 0))
}

// collapsedRule adds a product rule on a square with one side collapsed to the apex (Duffy's transformation). The rule
// is graded toward the apex if the exponent nu there is not 0.
func (p *cellBuilder) collapsedRule(t [3]r2.Vec, apex int, nu float64) {
	a, b, c := t[apex], t[(apex+1)%3], t[(apex+2)%3]
	across := quadrature.Gauss(p.n)
	outward := across
	if nu > 0 {
		outward = graded(p.n, nu)
	}
	rule := quadrature.Collapsed(across, outward)
	for i, w := range rule.Points {
		node, jacobian := p.at(Along(Along(a, w[0], r2.Sub(c, a)), w[1], r2.Sub(b, a)))
		p.cell.Nodes = append(p.cell.Nodes, node)
		p.cell.Weights = append(p.cell.Weights, rule.Weights[i]*LeftOf(a, b, c)*jacobian)
	}
}

// addSide adds a rule for each half of a side on the outline, graded toward any singular end.
func (p *cellBuilder) addSide(a *Arc) {
	for end, x := range []r2.Vec{a.From, a.To} {
		rule := quadrature.Gauss(p.n + 2)
		if nu := p.exponent(x); nu > 0 { // a flux goes as r^(ν−1)
			rule = graded(p.n+4, nu/2)
		}
		for i, r := range rule.X {
			at, tangent := a.At(float64(end) + (0.5-float64(end))*r)
			weight := rule.W[i] * Length(tangent) / 2
			p.cell.Sides = append(p.cell.Sides,
				SideNode{At: at, Normal: Outward(tangent), Weight: weight, Edge: a.Edge})
		}
	}
}
