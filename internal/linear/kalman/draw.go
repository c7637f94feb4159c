package kalman

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Draw is one set of coefficients from the posterior, and a random part to go with it.
type Draw struct {
	Coef []float64
	Seed uint64 // from which all of it follows

	*sampler
	x []kernel.Mat // at the origin, and then at each frame
}

// A sampler draws from the prior of the state.
type sampler struct {
	*Smoother
	noise                   float64   // its standard deviation
	driftRoot, constantRoot *lsq.Band // the Cholesky factors of the covariances in Local
}

// Draws visits n draws, for noise of some standard deviation. Each is a simulated random
// part, plus the smoothed difference between the readings and simulated ones: Durbin and
// Koopman's simulation smoother.
func (s *Smoother) Draws(ctx context.Context, n int, noise float64, seed uint64, visit func(*Draw) error) error {
	const batchNumbers = 1 << 22 // 32 MiB in each course
	p := &sampler{Smoother: s, noise: noise}
	p.driftRoot, p.constantRoot = lsq.AsBand(s.Local.Drift.Clone()), lsq.AsBand(s.Local.Constant.Clone())
	for _, root := range []*lsq.Band{p.driftRoot, p.constantRoot} {
		if definite, err := root.Cholesky(ctx); !definite {
			return cmp.Or(err, errOverflow)
		}
	}
	batch := max(batchNumbers/(len(s.Frames)*s.layout().width), 1)
	seeds := rand.New(rand.NewPCG(seed, 1))
	for ; n > 0; n -= batch {
		draws := make([]*Draw, min(n, batch))
		for i := range draws {
			draws[i] = &Draw{sampler: p, Seed: seeds.Uint64()}
		}
		if err := p.simulate(ctx, draws); err != nil {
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

// simulate sets the coefficients of some draws, and their states at the frames.
func (p *sampler) simulate(ctx context.Context, draws []*Draw) error {
	coef, sources := kernel.New(len(draws), p.Size()), make([]*rand.Rand, len(draws))
	prior := kernel.New(len(draws), p.layout().width)
	for i, d := range draws {
		sources[i] = rand.New(rand.NewPCG(d.Seed, 0))
		d.Coef = floats.AddScaledTo(coef.Row(i), p.Estimate.Coef, p.noise, p.Estimate.Deviation(sources[i].NormFloat64))
		p.drawOrigin(prior.Row(i), sources[i])
	}
	simulated := []kernel.Mat{prior.Clone()}
	simulate := func(t *transition, seen, values kernel.Mat) {
		t.forward(prior)
		for i, source := range sources {
			p.disturb(prior.Row(i), t, source)
			for j := range values.Row(i) {
				values.Row(i)[j] += p.noise * source.NormFloat64()
			}
		}
		seen.Add(prior)
		simulated = append(simulated, prior.Clone())
	}

	replay, x := p.engine.gains(p.Filter), kernel.New(prior.Rows, prior.Cols)
	innovations := make([][]kernel.Mat, len(p.engine.segments())-1)
	for segment := range innovations {
		gains, steps, err := replay(ctx, segment)
		if err == nil {
			innovations[segment], err = p.innovations(segment, gains, steps, x, coef, simulate)
		}
		if err != nil {
			return err
		}
	}
	smoothed, err := p.smoothBack(ctx, len(draws), func(segment int, _ []gain, _ []*transition) ([]kernel.Mat, error) {
		return innovations[segment], nil
	})
	if err != nil {
		return err
	}
	for frame, x := range simulated {
		x.Add(smoothed.x[frame])
		for i, d := range draws {
			d.x = append(d.x, x.RowRange(i, i+1))
		}
	}
	return nil
}

// drawOrigin adds a draw from N(0, P₀) to a state.
func (p *sampler) drawOrigin(x []float64, source *rand.Rand) {
	l := p.layout()
	for k, c := range p.originPairs()[:l.drift-l.forcing] {
		x[l.forcing+k] += p.noise * math.Sqrt(c.ff) * source.NormFloat64()
	}
	addCorrelated(x[l.drift:l.constant], p.noise, p.driftRoot, source)
	addCorrelated(x[l.constant:], p.noise, p.constantRoot, source)
}

// disturb adds a draw from N(0, Q) to a state.
func (p *sampler) disturb(x []float64, t *transition, source *rand.Rand) {
	for k, m := range t.each {
		q, size, z := m.added, p.noise*math.Sqrt(p.Forcing[k]), source.NormFloat64()
		if x[k] += size * math.Sqrt(q.aa) * z; t.hasMemory() && q.aa > 0 {
			along := q.af / math.Sqrt(q.aa)
			x[t.forcing+k] += size * (along*z + math.Sqrt(max(q.ff-along*along, 0))*source.NormFloat64())
		}
	}
	addCorrelated(x[t.drift:t.constant], p.noise*math.Sqrt(t.driftShare), p.driftRoot, source)
}

// addCorrelated adds size·Lz to dst, for standard normal z.
func addCorrelated(dst []float64, size float64, root *lsq.Band, source *rand.Rand) {
	z := make([]float64, len(dst))
	for i := range z {
		z[i] = source.NormFloat64()
	}
	kernel.Axpy(dst, size, root.MulVec(z))
}

// bridgeLevels is how often the time between two frames is halved. What is left lacks
// 1/4,096 of the forcing.
const bridgeLevels = 12

// source returns the random numbers of a node in the halving of an interval. They depend on
// nothing else, so a draw is the same at whatever other times it is read.
func (d *Draw) source(interval int, node uint64) *rand.Rand {
	const mixer = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio, which spreads near keys apart
	key := uint64(interval+1)<<(bridgeLevels+1) | node
	return rand.New(rand.NewPCG(d.Seed^key*mixer, key))
}

// At returns the state, in one row.
func (d *Draw) At(_ context.Context, t float64) (kernel.Mat, error) {
	i := d.before(t)
	from, x := d.time(i), d.x[i+1].Clone()
	if i+1 < len(d.Frames) {
		return d.bridge(i+1, from, d.time(i+1), x, d.x[i+2], t)
	}
	// The future is drawn in intervals that double, from the mean one of the record.
	for length := d.Last() / float64(len(d.Frames)); t > from; length *= 2 {
		i++
		step, err := d.transition(nil, length)
		if err != nil {
			return x, err
		}
		later := x.Clone()
		step.forward(later)
		d.disturb(later.Data, step, d.source(i, 0))
		if t < from+length {
			return d.bridge(i, from, from+length, x, later, t)
		}
		from, x = from+length, later
	}
	return x, nil
}

// bridge returns the state at a time between two at which it is known, by Lévy's
// construction: it draws the midpoint, and goes on in the half that holds t.
func (d *Draw) bridge(interval int, from, to float64, first, last kernel.Mat, t float64) (kernel.Mat, error) {
	length := to - from
	for node := uint64(1); node < 1<<bridgeLevels && t > from; {
		length /= 2
		half, err := d.transition(nil, length)
		if err != nil {
			return first, err
		}
		// Draw both halves freely, and give the first its share of what they miss the end by.
		source, middle := d.source(interval, node), first.Clone()
		half.forward(middle)
		d.disturb(middle.Data, half, source)
		miss := middle.Clone()
		half.forward(miss)
		d.disturb(miss.Data, half, source)
		floats.SubTo(miss.Data, last.Row(0), miss.Data)
		half.addFirstShare(middle, miss)
		if node *= 2; t < from+length {
			last = middle
		} else {
			from, first = from+length, middle
			node++
		}
	}
	return d.carry(first, t-from)
}

// addFirstShare adds to x the mean of the disturbance of one transition, given that two in a row added the sum. That is
// sum·(TᵀQT + Q)⁻¹TᵀQ. It overwrites the sum.
func (t *transition) addFirstShare(x, sum kernel.Mat) {
	r := sum.Data
	for k, m := range t.each {
		both := pair{}.plus(t.Forcing[k], m.forward(m.added).plus(1, m.added))
		inverse := pair{aa: 1 / both.aa}
		if t.hasMemory() {
			slope := both.af / both.aa
			rest := both.ff - slope*both.af
			inverse = pair{aa: inverse.aa + slope*slope/rest, af: -slope / rest, ff: 1 / rest}
		}
		if !(both.aa > 0) { // nothing was added
			inverse = pair{}
		}
		if t.hasMemory() {
			r[k], r[t.forcing+k] = inverse.times(r[k], r[t.forcing+k])
		} else {
			r[k] *= inverse.aa
		}
	}
	t.backward(sum)
	t.addForced(x, sum)
	kernel.Axpy(x.Data[t.drift:t.constant], 1/(1+t.driftFade*t.driftFade), r[t.drift:])
}
