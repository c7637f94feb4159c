// Package pixels finds the modes of diffusion, −∇²u = λu, on a subset of the pixels or voxels of a rectilinear grid,
// for operators.Mask.
//
// It uses cell-centred finite volumes: each pixel has one value, and exchanges with the pixels that share a face with
// it. A wall is a face between a pixel of the subset and one outside it, and obeys ∂u/∂n + hu = 0. A pixel is numbered
// by its place in the whole grid, with the last axis varying fastest. Package sparse solves the eigenproblem.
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

// Domain is a subset of the pixels of a grid, with the condition on its walls.
type Domain struct {
	axes    [][]float64 // the centres of the pixels along each axis, ascending
	faces   [][]float64 // the positions of the faces along each axis, one more than there are centres
	strides []int       // the step in a pixel's number for one step along each axis
	unknown []int32     // the unknown of each pixel of the grid, or −1 outside the domain
	pixels  []int       // the pixel of each unknown

	robin float64 // the h of ∂u/∂n + hu = 0 at a wall; +Inf means u = 0
}

// MaxDim is the largest number of axes.
const MaxDim = 3

// New returns the domain of the pixels that are marked inside. Each axis lists two or more centres. A face lies midway
// between two centres, and the outer pixels are symmetric about theirs. robin is the h of the walls.
func New(axes [][]float64, inside []bool, robin float64) *Domain {
	d := &Domain{strides: make([]int, len(axes)), unknown: make([]int32, len(inside)), robin: robin}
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
		d.unknown[pixel] = -1
		if in {
			d.unknown[pixel] = int32(len(d.pixels))
			d.pixels = append(d.pixels, pixel)
		}
	}
	return d
}

// Dim returns the number of axes.
func (d *Domain) Dim() int { return len(d.axes) }

// index returns the position of a pixel along axis a, from 0.
func (d *Domain) index(pixel, a int) int { return pixel / d.strides[a] % len(d.axes[a]) }

// width returns the extent of a pixel along axis a.
func (d *Domain) width(pixel, a int) float64 {
	i := d.index(pixel, a)
	return d.faces[a][i+1] - d.faces[a][i]
}

// volume returns the product of a pixel's widths.
func (d *Domain) volume(pixel int) float64 {
	volume := 1.0
	for a := range d.axes {
		volume *= d.width(pixel, a)
	}
	return volume
}

// neighbour returns the pixel that is a step of ±1 away along axis a, and whether it is in the domain.
func (d *Domain) neighbour(pixel, a, step int) (int, bool) {
	i, next := d.index(pixel, a)+step, pixel+step*d.strides[a]
	return next, i >= 0 && i < len(d.axes[a]) && d.unknown[next] >= 0
}

// wallRatio returns u at a wall across axis a, divided by u at the centre of the pixel. The wall's condition, with a
// one-sided difference over half the width w, gives 1/(1 + hw/2).
func (d *Domain) wallRatio(pixel, a int) float64 { return 1 / (1 + d.robin*d.width(pixel, a)/2) }

// Quadrature returns the centres of the pixels of the domain, one to a row, and their volumes.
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

// Modes holds eigenpairs of −∇² on a domain. The vectors have a row for each unknown.
type Modes struct {
	*Domain
	sparse.Eigenpairs
	Errors []float64 // the estimated absolute error of each eigenvalue, against the continuous problem
}

// Solve returns up to k of the lowest modes.
func (d *Domain) Solve(ctx context.Context, pool parallel.Pool, k int) (*Modes, error) {
	const rounding = 1e-10 // the least relative error that is reported
	pencil, widest, err := d.pencil()
	if err != nil {
		return nil, err
	}
	m := &Modes{Domain: d}
	m.Eigenpairs, err = pencil.Lowest(ctx, pool, k)

	// With pixels of width w, a second difference has a relative error of λw²/12.
	for _, lambda := range m.Values {
		m.Errors = append(m.Errors, math.Abs(lambda)*(math.Abs(lambda)*widest*widest/12+rounding))
	}
	return m, err
}

// pencil assembles K·u = λM·u, and also returns the largest width of a pixel. The discrete weak form is
//
//	vᵀKu = Σ g·(uᵢ − uⱼ)(vᵢ − vⱼ) + Σ ℓᵢuᵢvᵢ,   vᵀMu = Σ volumeᵢ·uᵢvᵢ.
//
// The first sum is over the inner faces. The conductance g of a face is its area over the distance between the two
// centres. The loss ℓᵢ is the flux out through the walls of pixel i, per unit of uᵢ.
func (d *Domain) pencil() (p sparse.Pencil, widest float64, err error) {
	var cliques []sparse.Clique // the pair of unknowns at each inner face
	var conductances []float64  // the g of each clique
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
				case !inside && !(d.robin*width > -1):
					return p, 0, fault.New(fault.ErrOperator,
						"the Robin coefficient times the width of a pixel is %g; it must be over −1", d.robin*width)
				case !inside:
					losses[n] += volumes[n] / width * (1 - d.wallRatio(pixel, a)) / (width / 2)
				case step > 0:
					link(volumes[n]/width/(d.axes[a][d.index(next, a)]-centre[a]), n, int(d.unknown[next]))
				}
			}
		}

		// Every unknown must be in a clique, even if its pixel has no neighbour ahead of it.
		if len(cliques) == linked {
			link(0, n)
		}
	}

	// Add the faces to K, and then the losses and the volumes to the diagonals.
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

	// The lowest eigenvalues are of the order of 1/diagonal², for the diagonal of the grid.
	for _, faces := range d.faces {
		p.Scale += math.Pow(faces[len(faces)-1]-faces[0], 2)
	}
	p.Scale = 1 / p.Scale
	return p, widest, nil
}
