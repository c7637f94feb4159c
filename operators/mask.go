package operators

import (
	"cmp"
	"context"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/discretize/pixels"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Mask is diffusion and decay, 𝓛u = −DΔu + cu, on some of the pixels or voxels of a grid,
// such as those of a segmented cell. Its walls are their outer faces.
//
// It is solved by finite volumes, so the size of a pixel decides the accuracy. Stray pixels
// and separate pieces are ordinary input. Up to 4,000,000 pixels may be inside. Fit it to a
// [pestr.Grid] on the same Axes, with NaN outside.
type Mask struct {
	Axes        [][]float64 // the centres of the pixels along one to three axes, ascending
	Inside      []bool      // in the order of a frame of a Grid: the last axis varies fastest
	Boundary    Boundary
	Diffusivity float64

	Decay float64
}

// Eigenpairs returns the k lowest eigenpairs, up to 2,048 or the number of pixels. The basis
// is [Approximate], with errors that come from the size of a pixel.
func (o Mask) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), o.check()); err != nil {
		return nil, err
	}

	// The modes depend on neither Diffusivity nor Decay, so a calibration solves for them once.
	b, found := memo.Find(ctx, func(b *maskBasis) bool {
		return b.k == k && b.mask.Boundary == o.Boundary &&
			slices.Equal(b.mask.Inside, o.Inside) && slices.EqualFunc(b.mask.Axes, o.Axes, slices.Equal)
	})
	if !found {
		domain := pixels.New(o.Axes, o.Inside, o.Boundary.coefficient(0))
		modes, err := domain.Solve(ctx, poolOf(ctx), k)
		if err != nil {
			return nil, err
		}
		b = &maskBasis{Modes: modes, mask: o, k: k}
		memo.Keep(ctx, b)
	}
	return affine{o.Diffusivity, o.Decay}.basis(b), nil
}

// check returns an error unless the grid, the mask and the coefficients are valid.
func (o Mask) check() error {
	const maxPixels = 4_000_000 // inside the mask; it bounds the memory of the sparse eigenproblem
	if len(o.Axes) == 0 || len(o.Axes) > pixels.MaxDim {
		return invalid("the Mask has %d Axes; give from 1 to %d", len(o.Axes), pixels.MaxDim)
	}
	size := 1.0
	for a, axis := range o.Axes {
		if len(axis) < 2 {
			return invalid("Axes[%d] has %d pixels, which does not give their width; leave that axis out", a, len(axis))
		}
		for i := 1; i < len(axis); i++ {
			if !fault.Positive(axis[i] - axis[i-1]) {
				return invalid("Axes[%d] has %g and then %g at pixel %d; it must be finite and ascending",
					a, axis[i-1], axis[i], i)
			}
		}
		size *= float64(len(axis))
	}
	inside := 0
	for _, in := range o.Inside {
		if in {
			inside++
		}
	}
	switch {
	case float64(len(o.Inside)) != size:
		return invalid("Inside has %d values, but the Axes call for %.0f; give one for each pixel", len(o.Inside), size)
	case inside == 0:
		return invalid("the Mask is empty: no element of Inside is true")
	case inside > maxPixels:
		return fault.New(fault.ErrTooLarge, "the Mask has %d pixels inside, and the limit is %d; bin them",
			inside, maxPixels)
	case !fault.Finite(o.Decay):
		return invalid("Decay is %g; it must be finite", o.Decay)
	}
	return cmp.Or(checkDiffusivity(o.Diffusivity), o.Boundary.checkWall())
}

// A maskBasis holds the modes of a Mask for D = 1 and no decay, and the request that they answer.
type maskBasis struct {
	*pixels.Modes
	mask Mask
	k    int // the number of modes asked for, which may be more than there are
}

func (b *maskBasis) Eigenvalues() []float64      { return slices.Clone(b.Values) }
func (b *maskBasis) EigenvalueErrors() []float64 { return slices.Clone(b.Errors) }

// EvalBatch evaluates several points into a block and then transposes it, so that it writes whole cache lines of
// dst.
func (b *maskBasis) EvalBatch(dst, x *mat.Dense) {
	const step = 8 // points in a block: the float64 values in a cache line
	out := kernel.View(dst)
	block := kernel.New(step, out.Rows)
	for lo := 0; lo < out.Cols; lo += step {
		n := min(step, out.Cols-lo)
		for i := range n {
			b.Eval(block.Row(i), x.RawRowView(lo+i))
		}
		for j := range out.Rows {
			row := out.Row(j)[lo : lo+n]
			for i := range row {
				row[i] = block.Data[i*out.Rows+j]
			}
		}
	}
}

// Quadrature has the centres of the pixels at any density, since a mode has one value in each.
func (b *maskBasis) Quadrature(int) (*mat.Dense, []float64) {
	nodes, weights := b.Modes.Quadrature()
	return nodes.Dense(), weights
}
