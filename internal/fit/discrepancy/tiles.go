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

// A tile is some of the readings. A search adds up the exact likelihoods of tiles that share no time, and so are all but
// independent. The model itself always has every reading.
type tile struct {
	frames []int // ascending
	sites  []int // nil for all
}

const (
	leastRun     = 16  // frames in a row, which show how long things last
	largestPatch = 192 // sites
)

// wholeTiles returns the tiles of the search proper: the whole record, but for a large network. Since a pass takes
// the cube of the sites, that is cut into patches.
func (s *Search) wholeTiles(frames int) []*tile {
	const uncut, patch = 96, 64 // sites
	if s.sites.count() <= uncut {
		return s.patchTiles(frames, 0)
	}
	return s.patchTiles(frames, parallel.Blocks(s.sites.count(), 2*patch))
}

// patchTiles cuts a network into patches of neighbours, which take turns to lend the search a run of frames. They come in
// so many pairs, for two cores. A short record has fewer and larger ones, which may not take in every site.
func (s *Search) patchTiles(frames, pairs int) []*tile {
	const mostTurns = 4 // of each patch, which tell a constant from a slow drift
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

// stretches returns some tiles with a single long one cut in time, so that several cores can share it, and each stretch
// fits on the tape of a score. That loses next to nothing if the forcing soon makes the filter forget.
func (p *point) stretches(tiles []*tile) []*tile {
	const (
		leastLifetimes = 15  // of the filter's memory, in a stretch
		usualWork      = 2e9 // of a stretch
	)
	if len(tiles) > 1 || !p.present.has(forcingPart) {
		return tiles
	}
	// A random walk that gains q in a step, and is read with the variance 1, is forgotten in about 1/√q steps.
	lifetime := 1 + p.sizes()[memory] + 1/math.Sqrt(p.sizes().ratio(level))
	work, frames := p.tileWork(tiles[0], p.binding.Record, p.k), tiles[0].frames
	pairs := int(min(p.steps()/lifetime/leastLifetimes/2, math.Ceil(work/usualWork/2)))
	if pairs == 0 || work < roughWork {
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

// patches splits the sites into so many groups of neighbours, by cutting each group across its longest axis.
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

// roughTiles returns a sample of some tiles, which is enough to find about where the minimum lies. It returns the tiles
// themselves if they take no more than roughWork with k modes.
func (s *Search) roughTiles(whole []*tile, r kalman.Record, k int) []*tile {
	const leastFrames, leastPatch = 12, 16
	shareOf := func(tiles []*tile) (work float64) {
		for _, t := range tiles {
			work += s.tileWork(t, r, k)
		}
		return roughWork / work
	}
	if shareOf(whole) >= 1 || len(r.Frames) < 4*leastFrames {
		return whole
	}
	if len(whole) == 1 && s.sites.count() >= 2*leastPatch {
		whole = s.patchTiles(len(r.Frames), 1)
	}
	share := shareOf(whole)
	var rough []*tile
	for _, t := range whole {
		count := min(max(int(share*float64(len(t.frames))), leastFrames), len(t.frames))
		rough = append(rough, &tile{frames: t.frames[:count], sites: t.sites})
	}
	if len(whole) > 1 {
		return rough
	}
	// The first frames show what is quick, and the initial state. Frames from all over the rest show what is slow.
	count := max(len(rough[0].frames)/2, leastFrames)
	first, rest := whole[0].frames[:count], whole[0].frames[count:]
	spread := &tile{sites: whole[0].sites}
	for i := range count / 2 {
		spread.frames = append(spread.frames, rest[i*len(rest)/(count/2):][:2]...)
	}
	return []*tile{{frames: first, sites: whole[0].sites}, spread}
}

// A cut is the record of a tile.
type cut struct {
	kalman.Record
	readings float64 // that it stands for
	squares  float64 // of U; set only with the flat columns
}

// A tileCache keeps a cut for each tile.
type tileCache struct{ cuts sync.Map }

func (c *tileCache) get(t *tile, compute func() (*cut, error)) (*cut, error) {
	once, _ := c.cuts.LoadOrStore(t, sync.OnceValues(compute))
	return once.(func() (*cut, error))()
}

// cut returns the frames of a tile. They take their share of what lies outside the modes.
func (r *record) cut(t *tile, sites int) *cut {
	c := &cut{Record: kalman.Record{Frames: indices.Gather(r.Frames, t.frames), Rest: r.Rest.Clone(), Level: r.Level}}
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

// withSites returns a frame with only the sites that have a new number.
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

// origin returns the time from which a likelihood counts. If it can, that is the first reading: a prior on the amplitudes
// there says nothing of the operator, where one on the initial state would take a smooth first frame for fast diffusion.
func (b *binding) origin() float64 {
	if b.columns.Width() == 0 || b.dynamics.Start != nil {
		return 0
	}
	return b.Frames[0].Time
}

// flatColumns returns the columns of the equation that have a flat prior.
func (b *binding) flatColumns() int { return b.columns.Count(b.flat()) }

// cutWithFlatColumns returns the record of a tile for a kalman.Problem, in which the flat columns come before the covariates.
// The lowest of them takes the level out of U.
func (b *binding) cutWithFlatColumns(t *tile, sites int) (*cut, error) {
	return b.tiles.get(t, func() (*cut, error) {
		plain, _ := b.cuts.get(t, func() (*cut, error) { return b.cut(t, sites), nil })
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
				frame.Design.AddSeen(values.Row(j), 1, amplitudes.Row(j))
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

// flatAmplitudes returns the amplitudes that each flat column has at time t, in a tile that begins at some time. One that
// decays in place does so from there, so that it never vanishes.
func (b *binding) flatAmplitudes(t, begins float64) (kernel.Mat, error) {
	modes, evolve := b.flat(), kalman.Decay(b.dynamics.Rates[:b.flat()], t-begins)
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
