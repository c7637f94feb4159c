package discrepancy

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A tile is a subset of the readings. A search adds up the exact log-likelihoods of tiles that share no frame, and so
// are nearly independent. The model itself always has every reading.
type tile struct {
	frames []int // indices in the record, ascending
	sites  []int // nil for all
}

const (
	leastRun     = 16  // the fewest frames in a row for a patch; a shorter run would not show the correlation times
	largestPatch = 192 // the most sites in one tile
)

// fullTiles returns the tiles of the final descent, for a record with the given number of frames. That is one tile of
// everything, except in a large network. The work of a pass grows as the cube of the sites, so such a network is cut
// into patches of neighbouring sites.
func (s *Search) fullTiles(frames int) []*tile {
	const (
		uncut = 96 // the most sites that are left as one patch
		patch = 64 // the sites to aim for in each patch of a larger network
	)
	if s.sites.count() <= uncut {
		return s.patchTiles(frames, 0)
	}
	return s.patchTiles(frames, parallel.Blocks(s.sites.count(), 2*patch))
}

// patchTiles returns a tile for each patch of a network, and deals out runs of frames to the tiles in turn. The tiles
// come in the given number of pairs, to suit two cores; 0 means a single tile. A short record has fewer and larger
// patches, which may not take in every site.
func (s *Search) patchTiles(frames, pairs int) []*tile {
	const mostTurns = 4 // runs for each patch; several are needed to tell a constant from a slow drift
	sites, tiles := s.sites.count(), make([]*tile, max(2*min(pairs, frames/leastRun/2), 1))
	patches := s.sites.patches(max(len(tiles), parallel.Blocks(sites, largestPatch)))
	for i := range tiles {
		if tiles[i] = new(tile); len(patches) > 1 {
			tiles[i].sites = patches[(2*i+1)*len(patches)/(2*len(tiles))]
		}
	}
	runs := len(tiles) * min(max(frames/leastRun/len(tiles), 1), mostTurns)
	for frame := range frames {
		t := tiles[frame*runs/frames%len(tiles)]
		t.frames = append(t.frames, frame)
	}
	return tiles
}

// splitInTime cuts a single long tile into consecutive stretches, so that several cores can share it, and each stretch
// fits on the tape of a score. That loses next to nothing if the forcing soon makes the filter forget. Any other tiles
// are returned as they are.
func (p *point) splitInTime(tiles []*tile) []*tile {
	const (
		leastLifetimes = 15  // the shortest stretch, in units of the time in which the filter forgets
		usualWork      = 2e9 // the operations to aim for in a pass through one stretch
	)
	if len(tiles) > 1 || !p.present.has(forcingPart) {
		return tiles
	}
	// A random walk that gains q in a step, and is read with the variance 1, is forgotten in about 1/√q steps.
	lifetime := 1 + p.hyper()[forcingMemory] + 1/math.Sqrt(p.hyper().ratio(forcingLevel))
	work, frames := p.tileWork(tiles[0], p.binding.Record, p.k), tiles[0].frames
	pairs := int(min(p.steps()/lifetime/leastLifetimes/2, math.Ceil(work/usualWork/2)))
	if pairs == 0 || work < coarseWork {
		return tiles
	}
	stretches := make([]*tile, 2*pairs)
	for i := range stretches {
		stretches[i] = &tile{frames: frames[i*len(frames)/(2*pairs) : (i+1)*len(frames)/(2*pairs)], sites: tiles[0].sites}
	}
	return stretches
}

// tileWork estimates the operations of a pass through a tile with k modes.
func (s *Search) tileWork(t *tile, r kalman.Record, k int) (work float64) {
	sites, share := s.sites.count(), 1.0
	if t.sites != nil {
		sites, share = len(t.sites), float64(len(t.sites))/float64(sites)
	}
	for _, frame := range t.frames {
		work += frameWork(float64(2*k+2*sites), share*float64(r.Frames[frame].Design.Rows))
	}
	return work
}

// patches splits the sites into count groups of neighbours, by recursive bisection across the longest axis.
func (l *siteList) patches(count int) [][]int {
	var split func(sites []int, count int) [][]int
	split = func(sites []int, count int) [][]int {
		if count == 1 {
			return [][]int{sites}
		}
		along := func(axis int) func(a, b int) int {
			return func(a, b int) int {
				return cmp.Or(cmp.Compare(l.footprints[a][axis], l.footprints[b][axis]),
					slices.Compare(l.footprints[a], l.footprints[b]))
			}
		}
		extents := make([]float64, l.dim)
		for axis := range extents {
			first, last := slices.MinFunc(sites, along(axis)), slices.MaxFunc(sites, along(axis))
			extents[axis] = l.footprints[last][axis] - l.footprints[first][axis]
		}
		slices.SortFunc(sites, along(floats.MaxIdx(extents)))
		cut := len(sites) * (count / 2) / count
		return append(split(sites[:cut], count/2), split(sites[cut:], count-count/2)...)
	}
	return split(indices.Range(l.count()), count)
}

// coarseTiles returns tiles with a sample of the readings in the full tiles, enough to locate the minimum roughly. It
// returns the full tiles if they take no more than coarseWork with k modes, or if the record is short.
func (s *Search) coarseTiles(full []*tile, r kalman.Record, k int) []*tile {
	const (
		leastFrames = 12 // in the leading run of a coarse tile
		leastPatch  = 16 // sites in each half, if a network is halved
	)
	// shareOf returns the share of some tiles' work that the budget allows.
	shareOf := func(tiles []*tile) (work float64) {
		for _, t := range tiles {
			work += s.tileWork(t, r, k)
		}
		return coarseWork / work
	}
	if shareOf(full) >= 1 || len(r.Frames) < 4*leastFrames {
		return full
	}
	if len(full) == 1 && s.sites.count() >= 2*leastPatch {
		full = s.patchTiles(len(r.Frames), 1)
	}
	share := shareOf(full)
	var coarse []*tile
	for _, t := range full {
		count := min(max(int(share*float64(len(t.frames))), leastFrames), len(t.frames))
		coarse = append(coarse, &tile{frames: t.frames[:count], sites: t.sites})
	}
	if len(full) > 1 {
		return coarse
	}
	// A single tile becomes two. Its first frames show the initial state and what changes quickly. Pairs of frames from
	// all over the rest show what changes slowly.
	count := max(len(coarse[0].frames)/2, leastFrames)
	first, rest := full[0].frames[:count], full[0].frames[count:]
	spread := &tile{sites: full[0].sites}
	for i := range count / 2 {
		spread.frames = append(spread.frames, rest[i*len(rest)/(count/2):][:2]...)
	}
	return []*tile{{frames: first, sites: full[0].sites}, spread}
}

// A tileRecord is the frames of a tile, with only the tile's sites.
type tileRecord struct {
	kalman.Record
	readings float64 // how many of the sample's readings the tile stands for
	squares  float64 // the sum of squares of the centred readings; only tileWithFlatColumns sets it
}

// A tileCache keeps a tileRecord for each tile. It is safe for concurrent use.
type tileCache struct{ records sync.Map }

// get returns the record of a tile, and calls compute only the first time.
func (c *tileCache) get(t *tile, compute func() (*tileRecord, error)) (*tileRecord, error) {
	once, _ := c.records.LoadOrStore(t, sync.OnceValues(compute))
	return once.(func() (*tileRecord, error))()
}

// subset returns the record of a tile, in a network with the given number of sites. The tile gets a share of Rest and
// of the count of readings, in proportion to its rows.
func (r *record) subset(t *tile, sites int) *tileRecord {
	c := &tileRecord{
		Record: kalman.Record{Frames: indices.Gather(r.Frames, t.frames), Rest: r.Rest.Clone(), Level: r.Level},
	}
	if t.sites != nil {
		numbers := slices.Repeat([]int{-1}, sites)
		for number, site := range t.sites {
			numbers[site] = number
		}
		for i, frame := range c.Frames {
			c.Frames[i] = withSites(frame, numbers)
		}
		c.Frames = slices.DeleteFunc(c.Frames, func(f kalman.Frame) bool { return f.Design.Rows == 0 })
	}
	share := float64(c.Rows()) / float64(r.Rows())
	floats.Scale(share, c.Rest.Data)
	c.readings = share * r.data.N
	return c
}

// withSites returns a frame with its sites renumbered by numbers, and without the readings of sites numbered −1.
func withSites(frame kalman.Frame, numbers []int) kalman.Frame {
	all := frame.Design
	rows := indices.Where(all.Rows, func(i int) bool { return numbers[all.Sites[i]] >= 0 })
	frame.Design = &kalman.Design{
		Rows:  len(rows),
		Data:  kernel.Wrap(all.Data, all.Rows, len(all.Data)/all.Rows).Gather(rows).Data,
		Sites: indices.Gather(numbers, indices.Gather(all.Sites, rows)),
		Roots: indices.Gather(all.Roots, rows),
	}
	frame.Values = frame.Values.T().Clone().Gather(rows).T().Clone()
	return frame
}

// origin returns the time at which the likelihood puts the prior of the initial amplitudes. Where the dynamics allow,
// that is the first reading. A prior there says nothing of the operator, whereas a prior at an earlier time would take
// a smooth first frame as evidence of fast diffusion.
func (b *binding) origin() float64 {
	if b.columns.Width() == 0 || b.dynamics.Start != nil {
		return 0
	}
	return b.Frames[0].Time
}

// flatColumns returns how many leading columns have a flat prior: those of the lowest cluster of modes.
func (b *binding) flatColumns() int { return b.columns.Count(b.flatModes()) }

// tileWithFlatColumns returns the record of a tile for a kalman.Marginal. That has no columns, so the flat columns
// become covariates, ahead of the real ones. The readings are centred by subtracting Level times the lowest mode's
// column, its static one if it has one, and the times count from the origin.
func (b *binding) tileWithFlatColumns(t *tile, sites int) (*tileRecord, error) {
	return b.tiles.get(t, func() (*tileRecord, error) {
		plain, _ := b.subsets.get(t, func() (*tileRecord, error) { return b.subset(t, sites), nil })
		c, flat := *plain, b.flatColumns()
		c.Frames, c.Rest = slices.Clone(plain.Frames), kernel.New(flat+plain.Rest.Rows, flat+plain.Rest.Rows)
		c.Rest.Slice(flat, c.Rest.Rows, flat, c.Rest.Rows).Copy(plain.Rest)
		c.squares = c.Rest.At(c.Rest.Rows-1, c.Rest.Rows-1)
		for i, frame := range plain.Frames {
			amplitudes, err := b.flatAmplitudes(frame.Time, plain.Frames[0].Time)
			if err != nil {
				return nil, err
			}
			values := kernel.New(c.Rest.Rows, frame.Design.Rows)
			values.RowRange(flat, values.Rows).Copy(frame.Values)
			for j := range flat {
				frame.Design.AddSignal(values.Row(j), 1, amplitudes.Row(j))
			}
			u := values.Row(values.Rows - 1)
			if steadiest := b.columns.Count(1) - 1; steadiest >= 0 {
				kernel.Axpy(u, -b.Level, values.Row(steadiest))
			}
			c.squares += kernel.Dot(u, u)
			c.Frames[i] = kalman.Frame{Time: frame.Time - b.origin(), Design: frame.Design, Values: values}
		}
		return &c, nil
	})
}

// flatAmplitudes returns the amplitudes of the modes at time t for each flat column, one column to a row. A column that
// only decays starts from 1 at the time begins, the tile's first, so that it has not vanished in a late tile.
func (b *binding) flatAmplitudes(t, begins float64) (kernel.Mat, error) {
	modes, evolve := b.flatModes(), kalman.Decay(b.dynamics.Rates[:b.flatModes()], t-begins)
	if b.dynamics.Start != nil && b.flatColumns() > 0 {
		var err error
		if evolve, err = b.dynamics.Start(t); err != nil {
			return kernel.Mat{}, err
		}
		modes = b.span.Len()
	}
	amplitudes := kernel.New(b.flatColumns(), modes)
	for j := range amplitudes.Rows {
		if amplitudes.Set(j, b.columns.Mode[j], 1); !b.columns.Static[j] {
			evolve.Apply(amplitudes.RowRange(j, j+1))
		}
	}
	return amplitudes, nil
}
