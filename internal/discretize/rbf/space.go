package rbf

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A space holds the trial functions: 1, x and y, then the Gaussians, then the
// singular functions.
type space struct {
	gaussians []gaussian
	singular  []singularFunction
}

const (
	// polynomials is the number of polynomial trial functions.
	polynomials = 3

	// support is the number of widths past which a Gaussian is below 1e-12.
	support = 7.5
)

// A gaussian is the function exp(−|x − centre|²/(2·width²)).
type gaussian struct {
	centre r2.Vec
	width  float64
}

// A singularFunction is, at the point z = (r, θ) in the local coordinates of a corner,
//
//	(r/width)^power · cos(order·θ − phase) · exp(−|z − centre|²/(2·width²)).
//
// The last factor is the window. It lets θ jump across a branch cut that leaves the region at the corner, even if that
// ray enters the region again.
type singularFunction struct {
	*corner
	centre                     r2.Vec // of the window, in local coordinates
	width, power, order, phase float64
}

// size returns the number of trial functions.
func (s *space) size() int { return polynomials + len(s.gaussians) + len(s.singular) }

// near returns the indices, ascending, of the functions whose support may contain any of the points.
func (s *space) near(points []r2.Vec) []int {
	var centre r2.Vec
	for _, p := range points {
		centre = geo.Along(centre, 1/float64(len(points)), p)
	}
	radius := 0.0
	for _, p := range points {
		radius = max(radius, geo.Distance(p, centre))
	}
	functions := []int{0, 1, 2}
	for i, g := range s.gaussians {
		if geo.Distance(g.centre, centre) <= radius+support*g.width {
			functions = append(functions, polynomials+i)
		}
	}
	for i, f := range s.singular {
		reach := (support+1)*f.width + geo.Length(f.centre) // one more width, for the power
		if geo.Distance(f.at, centre) <= radius+reach*f.stretch {
			functions = append(functions, polynomials+len(s.gaussians)+i)
		}
	}
	return functions
}

// A table holds trial functions at some points, one function to a row.
type table struct {
	f, dx, dy kernel.Mat       // the values, and the derivatives by x and by y
	buffers   [4]kernel.Buffer // the storage of those three, and scratch space
}

// A row is one function at the points. Its dx and dy are nil unless the gradient is wanted.
type row struct {
	points    []r2.Vec
	f, dx, dy []float64
}

// A tableContent says what tabulate computes.
type tableContent int

const (
	valuesOnly         tableContent = iota // only f
	valuesAndGradients                     // f, dx and dy
)

// tabulate fills a table with the listed functions at the points.
func (s *space) tabulate(t *table, functions []int, points []r2.Vec, content tableContent) {
	t.f = t.buffers[0].Padded(len(functions), len(points))
	if content == valuesAndGradients {
		t.dx = t.buffers[1].Padded(len(functions), len(points))
		t.dy = t.buffers[2].Padded(len(functions), len(points))
	}
	scratch := t.buffers[3].Mat(4, len(points))
	ones, squares := scratch.Row(0), scratch.Row(1)
	for i := range ones {
		ones[i] = 1
	}
	about := polar{logR: scratch.Row(2), theta: scratch.Row(3)}
	for n, j := range functions {
		r := row{points: points, f: t.f.Row(n)}
		if content == valuesAndGradients {
			r.dx, r.dy = t.dx.Row(n), t.dy.Row(n)
		}
		switch {
		case j < polynomials:
			r.setPolynomial(j)
		case j < polynomials+len(s.gaussians):
			r.setGaussian(s.gaussians[j-polynomials], ones, squares)
		default:
			g := &s.singular[j-polynomials-len(s.gaussians)]
			about.moveTo(g.corner, points)
			r.setSingular(g, about)
		}
	}
}

// setPolynomial fills the row with 1, x or y, for j = 0, 1 or 2.
func (r row) setPolynomial(j int) {
	constant := [polynomials]float64{1, 0, 0}[j]
	slope := [polynomials]r2.Vec{{}, {X: 1}, {Y: 1}}[j]
	for i, p := range r.points {
		r.f[i] = constant + r2.Dot(slope, p)
	}
	for i := range r.dx {
		r.dx[i], r.dy[i] = slope.X, slope.Y
	}
}

// setGaussian fills the row with a Gaussian. ones holds a 1 for each point, and squares is scratch space.
func (r row) setGaussian(g gaussian, ones, squares []float64) {
	rate := 1 / (g.width * g.width)
	for i, p := range r.points {
		squares[i] = r2.Norm2(r2.Sub(p, g.centre))
	}
	kernel.Decay(r.f, ones, rate/2, squares)
	for i := range r.dx {
		d := r2.Scale(rate*r.f[i], r2.Sub(g.centre, r.points[i]))
		r.dx[i], r.dy[i] = d.X, d.Y
	}
}

// polar holds log r and θ of some points about one corner, which all the terms of that corner share.
type polar struct {
	corner      *corner
	logR, theta []float64
}

// moveTo computes the coordinates of the points about corner c, unless it has them already. θ is within 2π below the
// cut.
func (p *polar) moveTo(c *corner, points []r2.Vec) {
	const tiny = 1e-300 // keeps log r finite at the corner
	if c == p.corner {
		return
	}
	p.corner = c

	// Bearing jumps on the negative x axis, so rotate the cut onto that axis.
	turn := r2.Scale(-1, geo.Heading(-c.cut))
	for i, x := range points {
		z := c.toLocal(r2.Sub(x, c.at))
		p.logR[i] = math.Log(max(geo.Length(z), tiny))
		p.theta[i] = c.cut - math.Pi + geo.Bearing(geo.Turned(z, turn))
	}
}

// setSingular fills the row with a singular function, given the polar coordinates of the points about its corner.
func (r row) setSingular(g *singularFunction, about polar) {
	const atCorner = 1e-30 // the r² within which the function is taken as 0, since its gradient may be infinite
	logWidth := math.Log(g.width)
	for i, p := range r.points {
		z := g.toLocal(r2.Sub(p, g.at))
		offset := r2.Sub(z, g.centre)
		windowSlope := r2.Scale(1/(g.width*g.width), offset) // −∇ log of the window
		rho2, radial := r2.Dot(windowSlope, offset), 0.0
		if rho2 < 2*kernel.Extinct && r2.Norm2(z) > atCorner {
			radial = math.Exp(g.power*(about.logR[i]-logWidth) - rho2/2)
		}
		sin, cos := math.Sincos(g.order*about.theta[i] - g.phase)
		r.f[i] = radial * cos
		if r.dx == nil {
			continue
		}

		// By the product rule: the gradient of the power and the cosine along r and θ, rotated onto the local axes, plus f
		// times ∇ log of the window.
		slope := r2.Scale(radial/max(r2.Norm2(z), atCorner), r2.Vec{X: g.power * cos, Y: -g.order * sin})
		d := g.pullBack(r2.Sub(geo.Turned(z, slope), r2.Scale(r.f[i], windowSlope)))
		r.dx[i], r.dy[i] = d.X, d.Y
	}
}

// eval sets dst[j, i] to the combination of trial functions in column j of coef, at point i. t is scratch space.
func (s *space) eval(t *table, dst, coef kernel.Mat, points []r2.Vec) {
	const fewPoints = 4 // up to this many points, a matrix product is not worth its packing
	functions := s.near(points)
	s.tabulate(t, functions, points, valuesOnly)
	dst.Zero()
	if len(points) <= fewPoints {
		for i := range points {
			for n, function := range functions {
				v := t.f.At(n, i)
				for j, c := range coef.Row(function)[:dst.Rows] {
					dst.Data[j*dst.RowStep+i] += v * c
				}
			}
		}
		return
	}
	// Neighbouring functions are mostly consecutive, and each run is one product.
	for lo, hi := 0, 0; lo < len(functions); lo = hi {
		hi = lo + 1
		for hi < len(functions) && functions[hi] == functions[hi-1]+1 {
			hi++
		}
		run := coef.Slice(functions[lo], functions[lo]+hi-lo, 0, dst.Rows)
		kernel.Gemm(dst, 1, run.T(), t.f.RowRange(lo, hi))
	}
}
