// Package pixels finds the modes of diffusion on some of the pixels or voxels of a grid,
// for operators.Mask. It is the method of finite volumes: each pixel has one value, and
// exchanges with those that share a face. Package sparse does the algebra.
package pixels

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Domain is some of the pixels of a grid.
type Domain struct {
	axes    [][]float64 // their centres, ascending
	faces   [][]float64 // one more along each axis
	strides []int
	number  []int32 // of each pixel among those inside, or −1
	pixels  []int   // those

	loss float64 // the h of ∂u/∂n + hu = 0 at a wall, or +Inf
}

// MaxDim is the most axes.
const MaxDim = 3

// New returns the domain of the marked pixels, whose last axis varies fastest. Each
// axis must have two or more.
func New(axes [][]float64, inside []bool, loss float64) *Domain {
	d := &Domain{strides: make([]int, len(axes)), number: make([]int32, len(inside)), loss: loss}
	stride := len(inside)
	for a, centres := range axes {
		n := len(centres)
		faces := []float64{centres[0] - (centres[1]-centres[0])/2}
		for i := 1; i < n; i++ {
			faces = append(faces, (centres[i-1]+centres[i])/2)
		}
		d.faces = append(d.faces, append(faces, centres[n-1]+(centres[n-1]-centres[n-2])/2))
		d.axes = append(d.axes, slices.Clone(centres))
		stride /= n
		d.strides[a] = stride
	}
	for pixel, in := range inside {
		d.number[pixel] = -1
		if in {
			d.number[pixel] = int32(len(d.pixels))
			d.pixels = append(d.pixels, pixel)
		}
	}
	return d
}

// Dim returns the number of axes.
func (d *Domain) Dim() int { return len(d.axes) }

// index returns that of a pixel along an axis.
func (d *Domain) index(pixel, a int) int { return pixel / d.strides[a] % len(d.axes[a]) }

func (d *Domain) width(pixel, a int) float64 {
	i := d.index(pixel, a)
	return d.faces[a][i+1] - d.faces[a][i]
}

func (d *Domain) volume(pixel int) float64 {
	volume := 1.0
	for a := range d.axes {
		volume *= d.width(pixel, a)
	}
	return volume
}

// neighbour returns the pixel a step of ±1 along an axis, and whether it is inside.
func (d *Domain) neighbour(pixel, a, step int) (int, bool) {
	i, next := d.index(pixel, a)+step, pixel+step*d.strides[a]
	return next, i >= 0 && i < len(d.axes[a]) && d.number[next] >= 0
}

// atWall returns the value at a wall of a pixel, over that at its centre.
func (d *Domain) atWall(pixel, a int) float64 { return 1 / (1 + d.loss*d.width(pixel, a)/2) }

// Quadrature returns the centre and the volume of each pixel.
func (d *Domain) Quadrature() (kernel.Mat, []float64) {
	nodes, weights := kernel.New(len(d.pixels), d.Dim()), make([]float64, len(d.pixels))
	for n, pixel := range d.pixels {
		for a, centres := range d.axes {
			nodes.Set(n, a, centres[d.index(pixel, a)])
		}
		weights[n] = d.volume(pixel)
	}
	return nodes, weights
}

// Modes holds eigenpairs, for D = 1.
type Modes struct {
	*Domain
	sparse.Eigenpairs
	Errors []float64
}

// Solve returns up to k modes.
func (d *Domain) Solve(ctx context.Context, pool parallel.Pool, k int) (*Modes, error) {
	const rounding = 1e-10
	pencil, widest, err := d.pencil()
	if err != nil {
		return nil, err
	}
	m := &Modes{Domain: d}
	m.Eigenpairs, err = pencil.Lowest(ctx, pool, k)
	for _, lambda := range m.Values { // a second difference misses (κh)²/12
		m.Errors = append(m.Errors, math.Abs(lambda)*(math.Abs(lambda)*widest*widest/12+rounding))
	}
	return m, err
}

// pencil also returns the width of the widest pixel.
func (d *Domain) pencil() (p sparse.Pencil, widest float64, err error) {
	var cliques []sparse.Clique
	var conductances []float64
	centres, volumes := d.Quadrature()
	losses := make([]float64, len(d.pixels))
	for n, pixel := range d.pixels {
		var centre [MaxDim]float64
		copy(centre[:], centres.Row(n))
		link := func(conductance float64, unknowns ...int) {
			cliques = append(cliques, sparse.Clique{Unknowns: unknowns,
				Centre: r3.Vec{X: centre[0], Y: centre[1], Z: centre[2]}})
			conductances = append(conductances, conductance)
		}
		linked := len(cliques)
		for a := range d.axes {
			width := d.width(pixel, a)
			widest = max(widest, width)
			for _, step := range []int{-1, 1} {
				switch next, inside := d.neighbour(pixel, a, step); {
				case !inside && !(d.loss*width > -1):
					return p, 0, fault.New(fault.ErrOperator, "the Robin coefficient times the width of a pixel is %g; "+
						"it must be over −1", d.loss*width)
				case !inside:
					losses[n] += volumes[n] / width * (1 - d.atWall(pixel, a)) / (width / 2)
				case step > 0:
					link(volumes[n]/width/(d.axes[a][d.index(next, a)]-centre[a]), n, int(d.number[next]))
				}
			}
		}
		if len(cliques) == linked {
			link(0, n)
		}
	}
	p.Stiffness = sparse.New(len(d.pixels), cliques)
	p.Mass = p.Stiffness.Like()
	block := kernel.New(2, 2)
	for c, clique := range cliques {
		if g := conductances[c]; g > 0 {
			copy(block.Data, []float64{g, -g, -g, g})
			p.Stiffness.Add(clique.Unknowns, block)
		}
	}
	for n := range d.pixels {
		p.Stiffness.Add([]int{n}, kernel.Wrap(losses[n:], 1, 1))
		p.Mass.Add([]int{n}, kernel.Wrap(volumes[n:], 1, 1))
	}
	for _, faces := range d.faces {
		p.Scale += math.Pow(faces[len(faces)-1]-faces[0], 2)
	}
	p.Scale = 1 / p.Scale
	return p, widest, nil
}
