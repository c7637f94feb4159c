package noise

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/kdtree"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
)

// localOutliers returns the flat indices of the readings that are far from the median of their nearest neighbours in
// space and time. It needs no fit, so it finds the outliers that a fast mode would follow exactly, leaving no residual.
func localOutliers(data *design.Sample) (suspects []int) {
	const (
		neighbours = 8 // with which each reading is compared
		far        = 5 // robust standard deviations: of the neighbours, or of all the gaps if that is larger
	)
	if data.Rows <= 2*neighbours {
		return nil
	}
	points := spaceTimePoints(data)
	tree := kdtree.New(kdtree.Points(slices.Clone(points.coordinates)), false)
	// The gap of a reading is its value less the median of its neighbours, and its spread is their scatter.
	gaps, spreads := make([]float64, data.Rows), make([]float64, data.Rows)
	for n, point := range points.coordinates {
		nearest := kdtree.NewNKeeper(neighbours + 1)
		tree.NearestSet(nearest, point)
		var around []float64
		for _, found := range nearest.Heap {
			if other := points.number[&found.Comparable.(kdtree.Point)[0]]; other != n {
				around = append(around, points.values[other])
			}
		}
		centre := robust.Median(around)
		floats.AddConst(-centre, around)
		gaps[n], spreads[n] = points.values[n]-centre, robust.Scale(around)
	}
	usual := robust.Scale(gaps)
	for n, gap := range gaps {
		if math.Abs(gap) > far*max(usual, spreads[n]) {
			suspects = append(suspects, points.readings[n])
		}
	}
	return suspects
}

// A pointCloud is the readings that are present, as points in the unit cube of time and space.
type pointCloud struct {
	coordinates []kdtree.Point
	number      map[*float64]int // a point's index, by the address of its first coordinate, since a tree reorders points
	readings    []int            // the flat index of each point's reading
	values      []float64        // each point's reading
}

// spaceTimePoints returns the point cloud of a sample, with each axis scaled to [0, 1].
func spaceTimePoints(data *design.Sample) pointCloud {
	c := pointCloud{number: map[*float64]int{}}
	all := kernel.New(data.Rows, data.Dim()+1)
	for r, col := range data.Readings() {
		point := all.Row(len(c.readings))
		data.Place(point[1:], col)
		point[0] = data.Time(r, col)
		c.number[&point[0]] = len(c.readings)
		c.coordinates = append(c.coordinates, point)
		c.readings = append(c.readings, r*data.Places()+col)
		c.values = append(c.values, data.U().At(r, col))
	}
	for a := range all.Cols {
		axis := all.ColRange(a, a+1).Clone().Data
		lowest, length := slices.Min(axis), slices.Max(axis)-slices.Min(axis)
		for n := 0; n < all.Rows && length > 0; n++ {
			// A tiny jitter, fixed by the point's index, breaks ties in distance whatever the shape of the tree.
			const tieBreak = 1e-9
			_, jitter := math.Modf(float64(n*all.Cols+a) * math.Phi)
			all.Set(n, a, (axis[n]-lowest)/length+tieBreak*jitter*jitter)
		}
	}
	if data.Offsets != nil {
		c.centreSites(data)
	}
	return c
}

// centreSites subtracts each site's median from its values, so that an offset is not taken for an outlier.
func (c pointCloud) centreSites(data *design.Sample) {
	members := make([][]int, data.Offsets.Sites)
	for n, reading := range c.readings {
		_, col := data.Cell(reading)
		members[data.Offsets.Site[col]] = append(members[data.Offsets.Site[col]], n)
	}
	for _, site := range members {
		level := robust.Median(indices.Gather(c.values, site))
		for _, n := range site {
			c.values[n] -= level
		}
	}
}
