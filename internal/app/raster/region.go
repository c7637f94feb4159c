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

// Region is a set of the pixels of an image. Two pixels are connected if they share a side.
type Region struct {
	Width, Height int
	Has           []bool // whether each pixel of the image is in the set
}

// Where returns the region of the pixels i of m for which test(i) is true.
func (m Image) Where(test func(i int) bool) Region {
	return Region{Width: m.Width, Height: m.Height}.Where(test)
}

// Where returns the region of the pixels i for which test(i) is true, among all the pixels of r's image.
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

// Not returns the pixels of the image that are outside the region.
func (r Region) Not() Region { return r.Where(func(i int) bool { return !r.Has[i] }) }

// List returns the indices of the region's pixels, in ascending order.
func (r Region) List() []int { return indices.Where(len(r.Has), func(i int) bool { return r.Has[i] }) }

// Count returns the number of pixels in the region.
func (r Region) Count() int { return len(r.List()) }

// Of returns the values of an image in the region, in the order of List.
func (r Region) Of(m Image) []float64 { return indices.Gather(m.Pixels, r.List()) }

// Image returns an image that is 1 in the region, and 0 elsewhere.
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

// Centre returns the region's centroid: the mean of its pixels' coordinates.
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

// Pieces returns the indices of the pixels of each connected component, by a breadth-first flood fill.
func (r Region) Pieces() (pieces [][]int) {
	unvisited := slices.Clone(r.Has)
	for seed := range unvisited {
		if !unvisited[seed] {
			continue
		}
		piece := []int{seed}
		unvisited[seed] = false
		for next := 0; next < len(piece); next++ {
			for j := range r.neighbours(piece[next]) {
				if unvisited[j] {
					unvisited[j], piece = false, append(piece, j)
				}
			}
		}
		pieces = append(pieces, piece)
	}
	return pieces
}

// Heaviest returns the connected component with the greatest sum of weight(i) over its pixels, and that sum. The
// component is empty if no sum is positive.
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

// Keep returns the union of the connected components that pass a test, which is given the indices of their pixels.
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

// OnEdge reports whether any of the listed pixels lies on the edge of the image.
func (r Region) OnEdge(pixels []int) bool {
	return slices.ContainsFunc(pixels, func(i int) bool {
		x, y := i%r.Width, i/r.Width
		return x == 0 || y == 0 || x == r.Width-1 || y == r.Height-1
	})
}

// Filled returns the region with its holes of up to maxArea pixels filled. A gap at the edge of the image is no hole.
func (r Region) Filled(maxArea int) Region {
	return r.Not().Keep(func(hole []int) bool { return len(hole) > maxArea || r.OnEdge(hole) }).Not()
}

// Distance returns the distance in pixels from each pixel to the region, to within about 8%. It is the chamfer distance
// transform, with steps of 1 and √2, in one forward and one backward sweep.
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

// Dilated returns the pixels that are in the region, or within distance pixels of it.
func (r Region) Dilated(distance float64) Region { return r.Distance().Above(distance).Not() }

// Lobes splits a region at its necks, and returns a function that gives each pixel the label of its lobe. It is a
// watershed of the depth, the distance from the outside, by union–find from the deepest pixels down.
//
// Where two lobes first meet, neck decides whether they stay apart. Its arguments are the pixel at which they meet, the
// deepest pixel of the shallower lobe, and the ratio of the depths of those two pixels.
func (r Region) Lobes(neck func(saddle, peak int, width float64) bool) (label func(i int) int) {
	const leastDepth = 3 // pixels: a shallower lobe is only a ragged edge
	depth, order := r.Not().Distance().Pixels, r.List()
	slices.SortStableFunc(order, func(i, j int) int { return cmp.Compare(depth[j], depth[i]) })
	parent := slices.Repeat([]int{-1}, len(depth)) // leads to the deepest pixel of the lobe; −1 until a pixel is reached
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
				parted[pair] = true // judged only once, at the middle of the neck, where they first meet
			default:
				parent[shallow] = deep
			}
		}
	}
	return label
}
