package raster

import (
	"cmp"
	"image"
	"iter"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
)

// Region is some of the pixels of an image.
type Region struct {
	Width, Height int
	Has           []bool
}

// Where returns the region of the pixels whose index a test accepts.
func (m Image) Where(test func(i int) bool) Region {
	return Region{Width: m.Width, Height: m.Height}.Where(test)
}

// Where returns another region of the same image.
func (r Region) Where(test func(i int) bool) Region {
	r.Has = make([]bool, r.Width*r.Height)
	for i := range r.Has {
		r.Has[i] = test(i)
	}
	return r
}

// And returns the pixels that are in both regions.
func (r Region) And(other Region) Region {
	return r.Where(func(i int) bool { return r.Has[i] && other.Has[i] })
}

// Not returns the other pixels.
func (r Region) Not() Region { return r.Where(func(i int) bool { return !r.Has[i] }) }

// List returns the indices of the pixels.
func (r Region) List() []int { return indices.Where(len(r.Has), func(i int) bool { return r.Has[i] }) }

// Count returns their number.
func (r Region) Count() int { return len(r.List()) }

// Of returns the values of an image in the region.
func (r Region) Of(m Image) []float64 { return indices.Gather(m.Pixels, r.List()) }

// Image returns one that is 1 in the region, and 0 elsewhere.
func (r Region) Image() Image {
	m := Image{r.Width, r.Height, make([]float64, len(r.Has))}
	for _, i := range r.List() {
		m.Pixels[i] = 1
	}
	return m
}

// Above returns the region in which an image exceeds a level.
func (m Image) Above(level float64) Region {
	return m.Where(func(i int) bool { return m.Pixels[i] > level })
}

// Bounds returns the least rectangle that holds the region.
func (r Region) Bounds() (bounds image.Rectangle) {
	for _, i := range r.List() {
		bounds = bounds.Union(image.Rect(i%r.Width, i/r.Width, i%r.Width+1, i/r.Width+1))
	}
	return bounds
}

// Centre returns the mean of its pixels' coordinates.
func (r Region) Centre() (x, y float64) {
	list := r.List()
	for _, i := range list {
		x, y = x+float64(i%r.Width), y+float64(i/r.Width)
	}
	return x / float64(len(list)), y / float64(len(list))
}

// neighbours yields the pixels that share a side with pixel i.
func (r Region) neighbours(i int) iter.Seq[int] {
	return func(yield func(int) bool) {
		x, y := i%r.Width, i/r.Width
		_ = (x == 0 || yield(i-1)) && (x == r.Width-1 || yield(i+1)) &&
			(y == 0 || yield(i-r.Width)) && (y == r.Height-1 || yield(i+r.Width))
	}
}

// Pieces returns the pixels of each connected part.
func (r Region) Pieces() (pieces [][]int) {
	left := slices.Clone(r.Has)
	for seed := range left {
		if !left[seed] {
			continue
		}
		piece := []int{seed}
		left[seed] = false
		for next := 0; next < len(piece); next++ {
			for j := range r.neighbours(piece[next]) {
				if left[j] {
					left[j], piece = false, append(piece, j)
				}
			}
		}
		pieces = append(pieces, piece)
	}
	return pieces
}

// Heaviest returns the connected part with the greatest sum of some weights.
func (r Region) Heaviest(weight func(i int) float64) (part Region, sum float64) {
	var best []int
	for _, piece := range r.Pieces() {
		total := 0.0
		for _, i := range piece {
			total += weight(i)
		}
		if total > sum {
			best, sum = piece, total
		}
	}
	part = Region{r.Width, r.Height, make([]bool, len(r.Has))}
	for _, i := range best {
		part.Has[i] = true
	}
	return part, sum
}

// Keep returns the connected parts that a test of their pixels accepts.
func (r Region) Keep(test func(piece []int) bool) Region {
	kept := Region{r.Width, r.Height, make([]bool, len(r.Has))}
	for _, piece := range r.Pieces() {
		if test(piece) {
			for _, i := range piece {
				kept.Has[i] = true
			}
		}
	}
	return kept
}

// OnEdge reports whether any of some pixels lies on the edge of the image.
func (r Region) OnEdge(pixels []int) bool {
	return slices.ContainsFunc(pixels, func(i int) bool {
		x, y := i%r.Width, i/r.Width
		return x == 0 || y == 0 || x == r.Width-1 || y == r.Height-1
	})
}

// Filled returns the region with its holes of up to so many pixels.
func (r Region) Filled(most int) Region {
	return r.Not().Keep(func(hole []int) bool { return len(hole) > most || r.OnEdge(hole) }).Not()
}

// Distance returns that of each pixel from the region, to within 8%, by two sweeps of a chamfer.
func (r Region) Distance() Image {
	d := r.Not().Image()
	floats.Scale(float64(2*(r.Width+r.Height)), d.Pixels)
	sweep := func(i, way int) {
		x, y := i%r.Width, i/r.Width
		straight := min(d.At(x-way, y), d.At(x, y-way)) + 1
		d.Pixels[i] = min(d.Pixels[i], straight, min(d.At(x-1, y-way), d.At(x+1, y-way))+math.Sqrt2)
	}
	for i := range d.Pixels {
		sweep(i, 1)
	}
	for i := len(d.Pixels) - 1; i >= 0; i-- {
		sweep(i, -1)
	}
	return d
}

// Dilated returns the pixels within some distance of the region.
func (r Region) Dilated(by float64) Region { return r.Distance().Above(by).Not() }

// Lobes labels the parts of a region that necks join, by flooding the depth below the outline
// from the deepest pixels down. A test says if a pixel is a neck, from the deepest of the lesser
// part, and from the ratio of their depths.
func (r Region) Lobes(neck func(saddle, peak int, width float64) bool) (label func(i int) int) {
	const leastDepth = 3 // pixels: a shallower lobe is only a ragged edge
	depth, order := r.Not().Distance().Pixels, r.List()
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(depth[j], depth[i]) })
	parent := slices.Repeat([]int{-1}, len(depth)) // toward the deepest pixel of its lobe
	parted := map[[2]int]bool{}
	label = func(i int) int {
		for parent[i] >= 0 && parent[i] != i {
			parent[i], i = parent[parent[i]], parent[i]
		}
		return i
	}
	for _, i := range order {
		parent[i] = i
		for j := range r.neighbours(i) {
			if parent[j] < 0 {
				continue
			}
			deep, shallow := label(j), label(i)
			if depth[deep] < depth[shallow] {
				deep, shallow = shallow, deep
			}
			pair := [2]int{deep, shallow}
			switch {
			case deep == shallow || parted[pair]:
			case depth[shallow] >= leastDepth && neck(i, shallow, depth[i]/depth[shallow]):
				parted[pair] = true // where they first meet, which is at the widest
			default:
				parent[shallow] = deep
			}
		}
	}
	return label
}
