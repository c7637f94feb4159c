package kalman

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Draw is one set of coefficients from the posterior, and a forced part to go with it.
type Draw struct {
	Coef []float64

	smoother *Smoother
	w        []kernel.Mat // at each frame
	noise    float64
	seed     uint64
}

// Draws visits n draws, for noise of some standard deviation. Each is a simulated forced
// part, plus the smoothed difference between the readings and simulated ones: Durbin and
// Koopman's simulation smoother.
func (s *Smoother) Draws(ctx context.Context, n int, noise float64, seed uint64, visit func(*Draw) error) error {
	const batchNumbers = 1 << 22 // 32 MiB in each course
	batch := max(batchNumbers/(len(s.Frames)*s.Modes()), 1)
	seeds := rand.New(rand.NewPCG(seed, 1))
	for ; n > 0; n -= batch {
		draws := make([]*Draw, min(n, batch))
		for i := range draws {
			draws[i] = &Draw{smoother: s, noise: noise, seed: seeds.Uint64()}
		}
		if err := s.simulate(ctx, draws); err != nil {
			return err
		}
		for _, d := range draws {
			if err := visit(d); err != nil {
				return err
			}
		}
	}
	return nil
}

// simulate sets the coefficients of some draws, and their forced parts at the frames.
func (s *Smoother) simulate(ctx context.Context, draws []*Draw) error {
	coef, sources := kernel.New(len(draws), s.Size()), make([]*rand.Rand, len(draws))
	for i, d := range draws {
		sources[i] = rand.New(rand.NewPCG(d.seed, 0))
		d.Coef = floats.AddScaledTo(coef.Row(i), s.Estimate.Coef, d.noise, s.Estimate.Deviation(sources[i].NormFloat64))
	}
	var simulated []kernel.Mat
	w := kernel.New(len(draws), s.Modes())
	c, err := s.sweep(ctx, coef, func(st *stride, amplitudes, values kernel.Mat) {
		st.Apply(w)
		for i, d := range draws {
			d.addNormal(w.Row(i), st.gained, sources[i])
			for j := range values.Row(i) {
				values.Row(i)[j] += d.noise * sources[i].NormFloat64()
			}
		}
		amplitudes.Add(w)
		simulated = append(simulated, w.Clone())
	})
	if err != nil {
		return err
	}
	for frame, w := range simulated {
		w.Add(c.w[frame])
		for i, d := range draws {
			d.w = append(d.w, w.RowRange(i, i+1))
		}
	}
	return nil
}

func (d *Draw) addNormal(dst, variances []float64, source *rand.Rand) {
	for k, variance := range variances {
		dst[k] += d.noise * math.Sqrt(variance) * source.NormFloat64()
	}
}

// bridgeLevels is how often the time between two frames is halved. What is left lacks
// 1/4,096 of the forcing.
const bridgeLevels = 12

// source returns the random numbers of a node in the halving of an interval. They depend on
// nothing else, so a draw is the same at whatever other times it is read.
func (d *Draw) source(interval int, node uint64) *rand.Rand {
	const mixer = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio, which spreads near keys apart
	key := uint64(interval+1)<<(bridgeLevels+1) | node
	return rand.New(rand.NewPCG(d.seed^key*mixer, key))
}

// At returns the forced part, in one row.
func (d *Draw) At(_ context.Context, t float64) (kernel.Mat, error) {
	s := d.smoother
	i := s.before(t)
	from, w := s.time(i), kernel.New(1, s.Modes())
	if i >= 0 {
		w.Copy(d.w[i])
	}
	if i+1 < len(s.Frames) {
		return d.bridge(i+1, from, s.time(i+1), w, d.w[i+1].Clone(), t)
	}
	// The future is drawn in intervals that double, from the mean one of the record.
	for length := s.Last() / float64(len(s.Frames)); t > from; length *= 2 {
		i++
		st, err := s.stride(nil, length)
		if err != nil {
			return w, err
		}
		later := w.Clone()
		st.Apply(later)
		d.addNormal(later.Data, st.gained, d.source(i, 0))
		if t < from+length {
			return d.bridge(i, from, from+length, w, later, t)
		}
		from, w = from+length, later
	}
	return w, nil
}

// bridge returns the forced part at a time between two at which it is known, by Lévy's
// construction: it draws the midpoint, and goes on in the half that holds t.
func (d *Draw) bridge(interval int, from, to float64, first, last kernel.Mat, t float64) (kernel.Mat, error) {
	s, length := d.smoother, to-from
	for node := uint64(1); node < 1<<bridgeLevels && t > from; {
		length /= 2
		half, err := s.stride(nil, length)
		if err != nil {
			return first, err
		}
		middle := first.Clone()
		half.Apply(middle)

		// Of all that the forcing adds by the end, the first half has a share.
		added := middle.Clone()
		half.Apply(added)
		floats.SubTo(added.Data, last.Data, added.Data)
		half.applyBack(added)
		variances := slices.Clone(half.gained)
		for k, decay := range Decay(s.Rates, length).Diagonal {
			middle.Data[k] += added.Data[k] / (1 + decay*decay)
			variances[k] /= 1 + decay*decay
		}
		d.addNormal(middle.Data, variances, d.source(interval, node))
		if node *= 2; t < from+length {
			last = middle
		} else {
			from, first = from+length, middle
			node++
		}
	}
	return s.carry(first, t-from)
}
