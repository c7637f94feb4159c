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

// Draw is one random draw of the coefficients and of the state's path, from their joint posterior.
type Draw struct {
	Coef []float64
	Seed uint64 // determines the whole draw, between and after the frames too

	*sampler
	x []kernel.Mat // the state at the origin, and then at each frame
}

// A sampler holds what all the draws of one call share.
type sampler struct {
	*Smoother
	noise                   float64   // σ, the standard deviation of the white noise
	driftRoot, constantRoot *lsq.Band // the Cholesky factors of the covariances in Local
}

// Draws visits n draws, for white noise with the given standard deviation. It uses Durbin and Koopman's simulation
// smoother: simulate states and readings from the prior, smooth the difference between the real and the simulated
// readings, and add the result to the simulated states.
func (s *Smoother) Draws(ctx context.Context, n int, noise float64, seed uint64, visit func(*Draw) error) error {
	const batchFloats = 1 << 22 // floats in the states of one batch of draws: 32 MiB
	p := &sampler{Smoother: s, noise: noise}
	p.driftRoot, p.constantRoot = lsq.AsBand(s.Local.Drift.Clone()), lsq.AsBand(s.Local.Constant.Clone())
	for _, root := range []*lsq.Band{p.driftRoot, p.constantRoot} {
		if definite, err := root.Cholesky(ctx); !definite {
			return cmp.Or(err, errOverflow)
		}
	}
	batch := max(batchFloats/(len(s.Frames)*s.layout().width), 1)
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

// simulate sets the coefficients of a batch of draws, and their states at the frames.
func (p *sampler) simulate(ctx context.Context, draws []*Draw) error {
	// Draw the coefficients from their posterior, and the state at the origin from its prior.
	coef, sources := kernel.New(len(draws), p.Size()), make([]*rand.Rand, len(draws))
	prior := kernel.New(len(draws), p.layout().width)
	for i, d := range draws {
		sources[i] = rand.New(rand.NewPCG(d.Seed, 0))
		d.Coef = floats.AddScaledTo(coef.Row(i), p.Estimate.Coef, p.noise, p.Estimate.Deviation(sources[i].NormFloat64))
		p.drawOrigin(prior.Row(i), sources[i])
	}

	// At each frame, advance the simulated states, and take their signal and fresh noise off the readings. The noise is
	// symmetric, so it may as well be added.
	simulated := []kernel.Mat{prior.Clone()}
	simulate := func(t *transition, predicted, values kernel.Mat) {
		t.predictState(prior)
		for i, source := range sources {
			p.disturb(prior.Row(i), t, source)
			for j := range values.Row(i) {
				values.Row(i)[j] += p.noise * source.NormFloat64()
			}
		}
		predicted.Add(prior)
		simulated = append(simulated, prior.Clone())
	}

	// Filter those differences.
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

	// Smooth them, and add the simulated states back.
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

// drawOrigin adds a draw from N(0, σ²P₀) to a state. The amplitudes stay zero, since a Smoother has no Prior or Past.
func (p *sampler) drawOrigin(x []float64, source *rand.Rand) {
	l := p.layout()
	for k, c := range p.originBlocks()[:l.drift-l.forcing] {
		x[l.forcing+k] += p.noise * math.Sqrt(c.ff) * source.NormFloat64()
	}
	addCorrelated(x[l.drift:l.constant], p.noise, p.driftRoot, source)
	addCorrelated(x[l.constant:], p.noise, p.constantRoot, source)
}

// disturb adds a draw from N(0, σ²Q) to a state, by the Cholesky factor of each mode's block and of the drifts.
func (p *sampler) disturb(x []float64, t *transition, source *rand.Rand) {
	for k, m := range t.perMode {
		q, size, z := m.q, p.noise*math.Sqrt(p.Forcing[k]), source.NormFloat64()
		if x[k] += size * math.Sqrt(q.aa) * z; t.hasMemory() && q.aa > 0 {
			along := q.af / math.Sqrt(q.aa)
			x[t.forcing+k] += size * (along*z + math.Sqrt(max(q.ff-along*along, 0))*source.NormFloat64())
		}
	}
	addCorrelated(x[t.drift:t.constant], p.noise*math.Sqrt(t.driftShare), p.driftRoot, source)
}

// addCorrelated adds size·Lz to dst, for the Cholesky factor L in root and a standard normal z.
func addCorrelated(dst []float64, size float64, root *lsq.Band, source *rand.Rand) {
	z := make([]float64, len(dst))
	for i := range z {
		z[i] = source.NormFloat64()
	}
	kernel.Axpy(dst, size, root.MulVec(z))
}

// bridgeLevels is how many times the interval between two frames is halved. A draw leaves out the disturbance within
// the last piece, which is 1/4,096 of the interval.
const bridgeLevels = 12

// source returns the random numbers for one node in the binary tree that halves an interval. Node 1 is the midpoint,
// node n has the children 2n and 2n+1, and node 0 is the far end of an interval after the last frame. The numbers
// depend only on these and the Seed, so a draw is the same at whatever other times it is read.
func (d *Draw) source(index int, node uint64) *rand.Rand {
	const mixer = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio, which spreads near keys apart
	key := uint64(index+1)<<(bridgeLevels+1) | node
	return rand.New(rand.NewPCG(d.Seed^key*mixer, key))
}

// At returns the drawn state at time t, in one row.
func (d *Draw) At(_ context.Context, t float64) (kernel.Mat, error) {
	i := d.before(t)
	from, x := d.time(i), d.x[i+1].Clone()
	if i+1 < len(d.Frames) {
		return d.bridge(i+1, from, d.time(i+1), x, d.x[i+2], t)
	}
	// After the last frame, simulate intervals that double in length, from the mean time between frames, up to t.
	for length := d.Last() / float64(len(d.Frames)); t > from; length *= 2 {
		i++
		step, err := d.transition(nil, length)
		if err != nil {
			return x, err
		}
		later := x.Clone()
		step.predictState(later)
		d.disturb(later.Data, step, d.source(i, 0))
		if t < from+length {
			return d.bridge(i, from, from+length, x, later, t)
		}
		from, x = from+length, later
	}
	return x, nil
}

// bridge returns the state at time t, given the states first and last at the times from and to. It follows Lévy's
// construction of a Brownian bridge: it draws the midpoint, and goes on in the half that holds t.
func (d *Draw) bridge(index int, from, to float64, first, last kernel.Mat, t float64) (kernel.Mat, error) {
	length := to - from
	for node := uint64(1); node < 1<<bridgeLevels && t > from; {
		length /= 2
		half, err := d.transition(nil, length)
		if err != nil {
			return first, err
		}
		// Simulate both halves freely, and then condition the midpoint on how far they miss the known end.
		source, middle := d.source(index, node), first.Clone()
		half.predictState(middle)
		d.disturb(middle.Data, half, source)
		miss := middle.Clone()
		half.predictState(miss)
		d.disturb(miss.Data, half, source)
		floats.SubTo(miss.Data, last.Row(0), miss.Data)
		half.addBridgeCorrection(middle, miss)
		if node *= 2; t < from+length {
			last = middle
		} else {
			from, first = from+length, middle
			node++
		}
	}
	return d.propagate(first, t-from)
}

// addBridgeCorrection adds to x the mean of the first of two successive disturbances, given that together they changed
// the state by sum. That mean is sum·(TᵀQT + Q)⁻¹TᵀQ. It overwrites sum.
func (t *transition) addBridgeCorrection(x, sum kernel.Mat) {
	// Multiply by (TᵀQT + Q)⁻¹, one mode's block at a time.
	r := sum.Data
	for k, m := range t.perMode {
		both := modeBlock{}.plus(t.Forcing[k], m.predict(m.q).plus(1, m.q))
		inverse := modeBlock{aa: 1 / both.aa}
		if t.hasMemory() {
			slope := both.af / both.aa
			rest := both.ff - slope*both.af
			inverse = modeBlock{aa: inverse.aa + slope*slope/rest, af: -slope / rest, ff: 1 / rest}
		}
		if !(both.aa > 0) { // the mode has no forcing
			inverse = modeBlock{}
		}
		if t.hasMemory() {
			r[k], r[t.forcing+k] = inverse.times(r[k], r[t.forcing+k])
		} else {
			r[k] *= inverse.aa
		}
	}
	// Multiply by TᵀQ. For the drifts, Q cancels, and leaves the factor driftDecay/(1 + driftDecay²).
	t.stepBackAdjoint(sum)
	t.addModeDisturbance(x, sum)
	kernel.Axpy(x.Data[t.drift:t.constant], 1/(1+t.driftDecay*t.driftDecay), r[t.drift:])
}
