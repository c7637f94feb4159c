package discrepancy

import (
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/kalman"
)

// A recorder keeps the passes forward through the tiles of the last point that a descent moved to, since it is likely to
// ask for the score there. Its lock is only ever tried: whoever finds it taken does without.
type recorder struct {
	sync.Mutex
	passes []*kalman.Pass
	point  *point // that they belong to; nil if they are used up
}

// mostRecorded is the tiles whose passes are kept at once.
const mostRecorded = 6

// take locks the recorder for a point, if it can, and reports whether it has the passes of that already.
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

// Score implements minimize.Scorer, by a pass backward through each tile. It leaves the diagonal filter to finite
// differences, since a pass of that costs only K for each frame.
func (p *point) Score(nearby [][]float64) ([]float64, *mat.SymDense, error) {
	p.Meter.Tick()
	if p.binding.diagonal() {
		return nil, nil, nil
	}
	own, near := make([]kalman.Problem, len(p.tiles)), make([][]kalman.Problem, len(p.tiles))
	if ok, err := p.setProblems(own, near, nearby); !ok {
		return nil, nil, err
	}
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
	err := parallel.Run(p.ctx, p.Pool, len(p.tiles), func(r *result, i int) (err error) {
		pass := &r.pass
		if taken {
			pass = p.recorder.passes[i]
		}
		if !recorded {
			err = pass.Forward(p.ctx, own[i])
		}
		if err == nil {
			r.score, err = pass.Score(p.ctx, near[i], variance)
		}
		return err
	}, func(r *result, _ int) {
		score := r.score
		for i, change := range score.Changes {
			changes[i], whole[i] = changes[i]+change, score.Whole[i]
		}
		overlaps.AddVec(overlaps, mat.NewVecDense(n, score.Overlaps))
		hessian.AddSym(hessian, mat.NewSymDense(n, score.Information.Data))
	})
	if err != nil {
		return nil, nil, p.ctx.Err()
	}
	hessian.SymRankOne(hessian, -1/p.RSS, overlaps) // the noise adapts to each change
	if p.present.has(networkPart) {
		// A common factor on the variances then changes nothing. Give it the curvature that it would have if the noise did
		// not adapt, so that a step keeps them in their units.
		for i, x := range nearby {
			_, h := p.split(x)
			overlaps.SetVec(i, overlaps.AtVec(i)+p.RSS*math.Log(h.noise()/p.sizes().noise()))
		}
		hessian.SymRankOne(hessian, 1/p.RSS, overlaps)
	}
	hessian.ScaleSym(1/variance, hessian)
	for i, x := range nearby {
		if whole[i] {
			changes[i] -= hessian.At(i, i) / 2
		}
		_, h := p.split(x)
		curvature := p.sizes().penaltyCurvature(h)
		changes[i] += p.penalty(h) - p.penalty(p.sizes())
		hessian.SetSym(i, i, max(hessian.At(i, i), 0)+curvature)
	}
	return changes, hessian, nil
}

// setProblems sets the problem of each tile, and those at each nearby x. It reports whether they can all be compared.
func (p *point) setProblems(own []kalman.Problem, near [][]kalman.Problem, nearby [][]float64) (bool, error) {
	bindings := make([]*binding, len(nearby))
	for n, x := range nearby {
		theta, _ := p.split(x)
		var err error
		if bindings[n] = p.binding; !slices.Equal(theta, p.theta()) {
			bindings[n], err = p.at(theta)
		}
		if err != nil || !p.binding.alike(bindings[n]) {
			return false, p.ctx.Err()
		}
	}
	err := parallel.Each(p.ctx, p.Pool, len(p.tiles), func(i int) (err error) {
		own[i], _, err = p.problem(p.binding, p.tiles[i], p.sizes())
		near[i] = make([]kalman.Problem, len(nearby))
		for n := 0; n < len(nearby) && err == nil; n++ {
			_, h := p.split(nearby[n])
			near[i][n], _, err = p.problem(bindings[n], p.tiles[i], h)
		}
		return err
	})
	for i := 0; i < len(own) && err == nil; i++ {
		if slices.ContainsFunc(near[i], func(other kalman.Problem) bool { return !own[i].Comparable(other) }) {
			return false, nil
		}
	}
	return err == nil, p.ctx.Err()
}
