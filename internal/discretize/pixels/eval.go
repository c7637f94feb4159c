package pixels

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// snapDistance is the fraction of a pixel's width within which a point counts as on a face, or at the centre.
const snapDistance = 1e-9

// find returns a pixel of the domain that contains x, or −1. A point on a face belongs to the pixels on both sides.
func (d *Domain) find(x []float64) int { return d.findFrom(x, 0, 0) }

// findFrom continues find along the axes from a on. pixel is the sum of index·stride over the earlier axes.
func (d *Domain) findFrom(x []float64, a, pixel int) int {
	if a == d.Dim() {
		if d.unknown[pixel] < 0 {
			return -1
		}
		return pixel
	}
	faces := d.faces[a]
	above, _ := slices.BinarySearch(faces, x[a])

	// Try the pixel that the search found, and then its neighbours, in case x is on a face.
	for _, i := range [3]int{above - 1, above, above - 2} {
		if i < 0 || i+1 >= len(faces) {
			continue
		}
		if slack := snapDistance * (faces[i+1] - faces[i]); x[a] >= faces[i]-slack && x[a] <= faces[i+1]+slack {
			if found := d.findFrom(x, a+1, pixel+i*d.strides[a]); found >= 0 {
				return found
			}
		}
	}
	return -1
}

// Contains reports whether x is in a pixel of the domain.
func (d *Domain) Contains(x []float64) bool { return len(x) == d.Dim() && d.find(x) >= 0 }

// Eval sets dst[j] to mode j at x, or to 0 outside the domain, by linear interpolation along one axis after another. It
// never interpolates across a wall, so disconnected parts of the domain stay independent.
func (m *Modes) Eval(dst, x []float64) {
	clear(dst)
	if pixel := m.find(x); pixel >= 0 {
		m.interpolate(dst, x, 0, pixel, 1)
	}
}

// interpolate adds weight times the interpolated modes to dst. It starts at the centre of the pixel, and moves to x
// along the axes from a on.
func (m *Modes) interpolate(dst, x []float64, a, pixel int, weight float64) {
	if a == m.Dim() {
		kernel.Axpy(dst, weight, m.Vectors.Row(int(m.unknown[pixel])))
		return
	}
	centre, width := m.axes[a][m.index(pixel, a)], m.width(pixel, a)
	offset := x[a] - centre
	if math.Abs(offset) <= snapDistance*width {
		m.interpolate(dst, x, a+1, pixel, weight)
		return
	}
	next, inside := m.neighbour(pixel, a, int(math.Copysign(1, offset)))
	if !inside { // interpolate between the centre and the value at the wall
		share := min(2*math.Abs(offset)/width, 1)
		m.interpolate(dst, x, a+1, pixel, weight*(1-share+share*m.wallRatio(pixel, a)))
		return
	}
	share := offset / (m.axes[a][m.index(next, a)] - centre)
	m.interpolate(dst, x, a+1, pixel, weight*(1-share))
	m.interpolate(dst, x, a+1, next, weight*share)
}
