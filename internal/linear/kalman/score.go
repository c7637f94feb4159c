package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Score says how the deviance RSS/σ² + LogDet changes from a base Marginal to each of several small perturbations of
// it. It is the gradient and an approximate Hessian, in units of those perturbations.
type Score struct {
	// Changes holds the change for each perturbation, to first order. Where Differenced is set, the gradient did not
	// apply, and the change is the difference of two deviances instead.
	Changes     []float64
	Differenced []bool

	// Each perturbation has a working vector w = (y − βXᵀ)V⁻¹ΔV, which is how it shows in the readings. Information is the
	// matrix of wᵢV⁻¹wⱼᵀ, with the covariates projected out. Over σ², that is the mean of the observed and the expected
	// second derivative of the deviance: the average information. Overlaps is wᵢV⁻¹(y − βXᵀ)ᵀ.
	Information kernel.Mat
	Overlaps    []float64
}

// Comparable reports whether Pass.Score can take other as a perturbation of p: the states and the frames must have the
// same shapes.
func (p Marginal) Comparable(other Marginal) bool {
	return p.layout() == other.layout() && p.Covariates == other.Covariates &&
		slices.EqualFunc(p.Frames, other.Frames, func(a, b Frame) bool { return a.Design.Rows == b.Design.Rows })
}

// A Pass is a run of the filter through a Marginal, recorded for one call of Score. The zero value is ready, and reuses
// its memory.
type Pass struct {
	Likelihood
	scorer *scorer
	tape   tape
}

// Forward runs the filter and records it, which sets the Likelihood.
func (p *Pass) Forward(ctx context.Context, problem Marginal) error {
	p.scorer = &scorer{forwardPass: problem.newForwardPass(), tape: &p.tape}
	err := p.scorer.filter(ctx)
	p.Likelihood = p.scorer.Likelihood
	return err
}

// Score returns the score for the perturbations in near and the noise variance σ², and uses up the pass. One backward
// pass gives the changes for all the perturbations that differ only in their rates, variances and values. A
// perturbation whose designs or maps differ is filtered on its own.
func (p *Pass) Score(ctx context.Context, near []Marginal, variance float64) (*Score, error) {
	s := p.scorer
	s.precision, p.scorer = 1/variance, nil
	if err := s.smoothNoise(ctx); err != nil {
		return nil, err
	}
	if err := s.smoothStates(); err != nil {
		return nil, err
	}
	perturbations := make([]*perturbation, len(near))
	for i, other := range near {
		var err error
		if perturbations[i], err = s.newPerturbation(other); err != nil {
			return nil, err
		}
	}
	score := &Score{Changes: make([]float64, len(near)), Differenced: make([]bool, len(near))}
	tasks := []func() error{
		func() error { return s.differentiate(ctx, perturbations, score) },
		func() error { return s.averageInformation(ctx, perturbations, score) },
	}
	for i, v := range perturbations {
		if score.Differenced[i] = !s.differentiable(v); score.Differenced[i] {
			tasks = append(tasks, func() error {
				other, err := v.Likelihood(ctx)
				score.Changes[i] = s.precision*(other.RSS-s.RSS) + other.LogDet - s.LogDet
				return err
			})
		}
	}
	return score, parallel.Each(ctx, s.Pool.Quiet(), len(tasks), func(i int) error { return tasks[i]() })
}

// mostTaped is the most floats on the tape of a score, as frameFloats counts them. This tape has no adjoints, so that
// is about 150 MiB. A longer record is replayed in segments. Tests lower it.
var mostTaped float64 = 1 << 25

// A scorer holds the intermediate results of one Score.
type scorer struct {
	*forwardPass
	precision   float64       // 1/σ²
	transitions []*transition // to each frame

	checkpoints []filterState // the state before each segment
	tape        *tape         // of the whole record, if it is one segment

	noise kernel.Mat // the smoothed noise u = (y − βXᵀ)V⁻¹ of all the frames, in one row

	base             *perturbation // the unperturbed Marginal
	adjoints, states kernel.Mat    // r and the smoothed x, in row 0 for the origin and in row i+1 for frame i
}

// filter runs the filter through the record, in segments that each fit on the tape, and fits the covariates.
func (s *scorer) filter(ctx context.Context) error {
	for known := s.originState(); known.frames < len(s.Frames); {
		s.checkpoints = append(s.checkpoints, known)
		end := known.frames
		for held := 0.0; end < len(s.Frames) && held <= mostTaped; end++ {
			held += frameFloats(float64(known.p.Rows), float64(known.x.Rows), float64(s.Frames[end].Design.Rows))
		}
		r := s.newRecursion(s.Record, known)
		if err := s.tape.recordStates(ctx, r, end, s.layout().constant); err != nil {
			return err
		}
		for _, st := range s.tape.results {
			s.add(len(s.transitions), st)
			s.transitions = append(s.transitions, st.transition)
		}
		known = r.filterState
	}
	return s.regress(ctx)
}

// A direction is an order of the frames.
type direction bool

const (
	forward  direction = true
	backward direction = false
)

// eachFrame visits the filter's result at each frame, in the given order. If the record is several segments, it filters
// each again from its checkpoint. It is safe for concurrent use.
func (s *scorer) eachFrame(ctx context.Context, order direction, visit func(frame int, st *frameResult)) error {
	t, segments := s.tape, len(s.checkpoints)
	if segments > 1 {
		t = new(tape)
	}
	nth := func(n, count int) int {
		if order == backward {
			return count - 1 - n
		}
		return n
	}
	for n := range segments {
		segment, end := nth(n, segments), len(s.Frames)
		if segment+1 < segments {
			end = s.checkpoints[segment+1].frames
		}
		if segments > 1 {
			r := s.newRecursion(s.Record, s.checkpoints[segment])
			if err := t.recordStates(ctx, r, end, s.layout().constant); err != nil {
				return err
			}
		}
		for i := 0; i < len(t.results) && ctx.Err() == nil; i++ {
			st := t.results[nth(i, len(t.results))]
			visit(st.before.frames, st)
		}
	}
	return ctx.Err()
}

// smoothNoise sets the smoothed noise u, by the disturbance smoother.
func (s *scorer) smoothNoise(ctx context.Context) error {
	s.noise = asRow(slices.Clone(s.residuals))
	r := kernel.New(1, s.layout().width)
	return s.eachFrame(ctx, backward, func(frame int, st *frameResult) {
		st.gain.smoothAdjoint(r, s.frameColumns(s.noise, frame))
		st.transition.stepBackAdjoint(r)
	})
}

// sameModes reports whether another system has the same Memory and the very same Dynamics, which it knows by the
// address of their Rates.
func (s *System) sameModes(other *System) bool {
	return &s.Rates[0] == &other.Rates[0] && s.Memory == other.Memory
}

// A perturbation is a Marginal near a scorer's own, with its transitions computed.
type perturbation struct {
	Marginal
	transitions []*transition // to each frame
	starts      []Map         // the result of startInState at each frame
}

// newPerturbation computes the transitions of p. Successive frames share one wherever the base's do, and the modes'
// part is taken from the base if it is the same.
func (s *scorer) newPerturbation(p Marginal) (_ *perturbation, err error) {
	v := &perturbation{Marginal: p, starts: make([]Map, len(s.transitions))}
	var last *transition
	for i, own := range s.transitions {
		switch elapsed := p.time(i) - p.time(i-1); {
		case i > 0 && own == s.transitions[i-1] && sameStep(elapsed, last.elapsed):
		case s.sameModes(p.System) && sameStep(elapsed, own.elapsed):
			last = p.transitionWith(own.modeTransitions, own.elapsed)
		default:
			if last, err = p.transition(nil, elapsed); err != nil {
				return nil, err
			}
		}
		v.transitions = append(v.transitions, last)
		if v.starts[i], err = p.startInState(p.time(i)); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// differentiable reports whether the gradient covers a perturbation. That needs the same times and designs, and maps
// that are either plain decays or unchanged.
func (s *scorer) differentiable(v *perturbation) bool {
	sameMaps := s.Step == nil && v.Step == nil && s.Start == nil && v.Start == nil || &s.Rates[0] == &v.Rates[0]
	return sameMaps && slices.EqualFunc(s.Frames, v.Frames, func(a, b Frame) bool {
		return a.Time == b.Time && (a.Design == b.Design || a.Design.Scale == b.Design.Scale &&
			slices.Equal(a.Design.Data, b.Design.Data))
	})
}
