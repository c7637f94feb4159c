package studies_test

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/testkit"
)

// physics states a problem on the unit interval, or on the unit square with insulated sides in y:
//
//	f′ = a(t)·(∇·D∇f − v·fₓ − cf − on·f + off·b) + source + reaction(f),   b′ = a(t)·(on·f − off·b).
//
// Its solver is finite volumes with Runge–Kutta steps, and shares nothing with the library.
type physics struct {
	plane           bool
	diffusivity     func(x float64) float64
	velocity, decay float64
	on, off         float64
	lower           wall // the upper end is insulated, unless both are periodic
	flux            bool // the field is f − (D/v)·fₓ, and not f + b

	initial  func(x []float64) float64
	rate     func(t float64) float64
	held     func(t float64) float64 // the value on a lower end that is held
	source   func(x []float64, t float64) float64
	reaction func(u float64) float64
}

type wall int

const (
	insulated wall = iota
	held
	closed // nothing crosses it, by diffusion or by drift
	periodic
)

// cells returns how many there are along x and y.
func (p physics) cells() (nx, ny int) {
	if p.plane {
		return 100, 12
	}
	return 200, 1
}

// place returns the centre of a cell.
func (p physics) place(i, j int) []float64 {
	nx, ny := p.cells()
	x := []float64{(float64(i) + 0.5) / float64(nx)}
	if p.plane {
		x = append(x, (float64(j)+0.5)/float64(ny))
	}
	return x
}

// solve returns the field in each cell at each of some times.
func (p physics) solve(times []float64) func(frame, i, j int) float64 {
	nx, ny := p.cells()
	n, h := nx*ny, 1/float64(nx)
	places, start := make([][]float64, n), make([]float64, 2*n)
	for c := range places {
		places[c] = p.place(c%nx, c/nx)
		u := p.initial(places[c])
		start[c], start[n+c] = u*p.off/(p.on+p.off), u*p.on/(p.on+p.off)
	}
	faces := make([]float64, nx+1) // the diffusivity at each
	for i := range faces {
		faces[i] = p.diffusivity(float64(i) * h)
	}
	const fastest = 1.5 // the greatest rate of the clock
	step := min(0.5*h*h/slices.Max(faces)/fastest, 1e-3)
	states := testkit.March(start, times, step, func(dst, u []float64, t float64) {
		rate := p.rate(t)
		for c, x := range places {
			i, f := c%nx, u[c]
			left, right := p.neighbours(u[c-i:][:nx], i, t)
			change := (faces[i+1]*(right-f)-faces[i]*(f-left))/(h*h) - p.velocity*(right-left)/(2*h) - p.decay*f
			for _, other := range [2]int{c - nx, c + nx} {
				if other >= 0 && other < n {
					change += faces[i] * (u[other] - f) * float64(ny*ny)
				}
			}
			binding := p.on*f - p.off*u[n+c]
			dst[c], dst[n+c] = rate*(change-binding)+p.source(x, t)+p.reaction(f), rate*binding
		}
	})
	return func(frame, i, j int) float64 {
		u := states[2*n*frame:]
		if !p.flux {
			return u[j*nx+i] + u[n+j*nx+i]
		}
		left, right := p.neighbours(u[:nx], i, times[frame])
		return u[i] - (faces[i]+faces[i+1])/2/p.velocity*(right-left)/(2*h)
	}
}

// neighbours returns the values beside cell i of a row. Past an end they are those of a ghost cell.
func (p physics) neighbours(row []float64, i int, t float64) (left, right float64) {
	n := len(row)
	if p.lower == periodic {
		return row[(i+n-1)%n], row[(i+1)%n]
	}
	left, right = row[max(i-1, 0)], row[min(i+1, n-1)]
	switch {
	case i == 0 && p.lower == held:
		left = 2*p.held(t) - row[0]
	case i == 0 && p.lower == closed: // D·fₓ = v·f
		left = row[0] * math.Exp(-p.velocity/p.diffusivity(0)/float64(n))
	}
	return left, right
}
