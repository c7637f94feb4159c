package pixels

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// hair is the share of a pixel within which a point is on its face, or at its centre.
const hair = 1e-9

// find returns an inside pixel that holds x, or −1. On a face, either side will do.
func (d *Domain) find(x []float64) int { return d.findFrom(x, 0, 0) }

func (d *Domain) findFrom(x []float64, a, pixel int) int {
	if a == d.Dim() {
		if d.number[pixel] < 0 {
			return -1
		}
		return pixel
	}
	faces := d.faces[a]
	above, _ := slices.BinarySearch(faces, x[a])
	for _, i := range [3]int{above - 1, above, above - 2} {
		if i < 0 || i+1 >= len(faces) {
			continue
		}
		if slack := hair * (faces[i+1] - faces[i]); x[a] >= faces[i]-slack && x[a] <= faces[i+1]+slack {
			if found := d.findFrom(x, a+1, pixel+i*d.strides[a]); found >= 0 {
				return found
			}
		}
	}
	return -1
}

// Contains reports whether x is in a pixel of the domain.
func (d *Domain) Contains(x []float64) bool { return len(x) == d.Dim() && d.find(x) >= 0 }

// Eval sets dst[j] to mode j at x, by linear interpolation along one axis after another.
// It never reaches across a wall, so separate pieces stay apart.
func (m *Modes) Eval(dst, x []float64) {
	clear(dst)
	if pixel := m.find(x); pixel >= 0 {
		m.interpolate(dst, x, 0, pixel, 1)
	}
}

// interpolate adds weight times the modes at a pixel, moved to x along the axes from a on.
func (m *Modes) interpolate(dst, x []float64, a, pixel int, weight float64) {
	if a == m.Dim() {
		kernel.Axpy(dst, weight, m.Vectors.Row(int(m.number[pixel])))
		return
	}
	centre, width := m.axes[a][m.index(pixel, a)], m.width(pixel, a)
	offset := x[a] - centre
	if math.Abs(offset) <= hair*width {
		m.interpolate(dst, x, a+1, pixel, weight)
		return
	}
	next, inside := m.neighbour(pixel, a, int(math.Copysign(1, offset)))
	if !inside {
		share := min(2*math.Abs(offset)/width, 1)
		m.interpolate(dst, x, a+1, pixel, weight*(1-share+share*m.atWall(pixel, a)))
		return
	}
	share := offset / (m.axes[a][m.index(next, a)] - centre)
	m.interpolate(dst, x, a+1, pixel, weight*(1-share))
	m.interpolate(dst, x, a+1, next, weight*share)
}
