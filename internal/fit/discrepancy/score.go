package discrepancy

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
)

// A recorder keeps the filter's passes through the tiles of the last point that a descent moved to, since the descent
// is likely to ask for the score there. Its lock is only ever tried: a caller that finds it taken does without.
type recorder struct {
	sync.Mutex
	passes []*kalman.Pass // one for each tile
	point  *point         // the point whose passes these are; nil if they are used up
}

// mostRecorded is the most tiles whose passes are kept at once, which bounds their memory.
const mostRecorded = 6

// take tries to lock the recorder for a point. It reports whether it did, in which case the caller must unlock it, and
// whether the recorder already holds that point's passes.
func (r *recorder) take(p *point) (taken, recorded bool) {
	if len(p.tiles) > mostRecorded || !r.TryLock() {
		return false, false
	}
	for len(r.passes) < len(p.tiles) {
		r.passes = append(r.passes, new(kalman.Pass))
	}
	recorded, r.point = r.point == p, nil
	return true, recorded
}

// release gives up the memory of the passes. No other goroutine may be using the recorder.
func (r *recorder) release() { r.passes, r.point = nil, nil }

// Score implements minimize.Scorer, by a backward pass through each tile. The Hessian is the average information. It
// leaves a diagonal filter to finite differences, since a pass of that filter is only linear in the modes.
func (p *point) Score(ctx context.Context, nearby [][]float64) ([]float64, *mat.SymDense, error) {
	p.Meter.Tick()
	if p.binding.diagonal() {
		return nil, nil, nil
	}
	own, near := make([]kalman.Marginal, len(p.tiles)), make([][]kalman.Marginal, len(p.tiles))
	if ok, err := p.setMarginals(ctx, own, near, nearby); !ok {
		return nil, nil, err
	}

	// Sum the scores of the tiles, at the best noise variance.
	variance, n := p.RSS/p.readings, len(nearby)
	changes, overlaps, hessian := make([]float64, n), mat.NewVecDense(n, nil), mat.NewSymDense(n, nil)
	whole := make([]bool, n)
	taken, recorded := p.recorder.take(p)
	if taken {
		defer p.recorder.Unlock()
	}
	type result struct {
		pass  kalman.Pass
		score *kalman.Score
	}
	err := parallel.Run(ctx, p.Pool, len(p.tiles), func(r *result, i int) (err error) {
		pass := &r.pass
		if taken {
			pass = p.recorder.passes[i]
		}
		if !recorded {
			err = pass.Forward(ctx, own[i])
		}
		if err == nil {
			r.score, err = pass.Score(ctx, near[i], variance)
		}
		return err
	}, func(r *result, _ int) {
		score := r.score
		for i, change := range score.Changes {
			changes[i], whole[i] = changes[i]+change, score.Differenced[i]
		}
		overlaps.AddVec(overlaps, mat.NewVecDense(n, score.Overlaps))
		hessian.AddSym(hessian, mat.NewSymDense(n, score.Information.Data))
	})
	if err != nil {
		return nil, nil, ctx.Err()
	}
	// Profile out the noise variance, which adapts to each change.
	hessian.SymRankOne(hessian, -1/p.RSS, overlaps)
	if p.present.has(networkPart) {
		// In a network the white noise has a hyperparameter too, so a common factor on all the variances changes nothing.
		// Give that direction the curvature that it would have if the noise did not adapt, so that a step keeps the variances
		// in their units.
		for i, x := range nearby {
			_, h := p.split(x)
			overlaps.SetVec(i, overlaps.AtVec(i)+p.RSS*math.Log(h.noise()/p.hyper().noise()))
		}
		hessian.SymRankOne(hessian, 1/p.RSS, overlaps)
	}
	hessian.ScaleSym(1/variance, hessian)

	// Take the second-order term out of any change that is a plain difference, and add the hyperpriors.
	for i, x := range nearby {
		if whole[i] {
			changes[i] -= hessian.At(i, i) / 2
		}
		_, h := p.split(x)
		curvature := p.hyper().penaltyCurvature(h)
		changes[i] += p.penalty(h) - p.penalty(p.hyper())
		hessian.SetSym(i, i, max(hessian.At(i, i), 0)+curvature)
	}
	return changes, hessian, nil
}

// setMarginals sets own[i] to the model of tile i at the point, and near[i] to its models at each nearby x. It reports
// whether they all exist and are alike enough for a score.
func (p *point) setMarginals(
	ctx context.Context, own []kalman.Marginal, near [][]kalman.Marginal, nearby [][]float64,
) (bool, error) {
	bindings := make([]*binding, len(nearby))
	for n, x := range nearby {
		theta, _ := p.split(x)
		var err error
		if bindings[n] = p.binding; !slices.Equal(theta, p.theta()) {
			bindings[n], err = p.bindingAt(ctx, theta)
		}
		if err != nil || !p.binding.alike(bindings[n]) {
			return false, ctx.Err()
		}
	}
	err := parallel.Each(ctx, p.Pool, len(p.tiles), func(i int) (err error) {
		own[i], _, err = p.marginal(p.binding, p.tiles[i], p.hyper())
		near[i] = make([]kalman.Marginal, len(nearby))
		for n := 0; n < len(nearby) && err == nil; n++ {
			_, h := p.split(nearby[n])
			near[i][n], _, err = p.marginal(bindings[n], p.tiles[i], h)
		}
		return err
	})
	for i := 0; i < len(own) && err == nil; i++ {
		if slices.ContainsFunc(near[i], func(other kalman.Marginal) bool { return !own[i].Comparable(other) }) {
			return false, nil
		}
	}
	return err == nil, ctx.Err()
}
