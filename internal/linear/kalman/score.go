package kalman

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Score says how the deviance RSS/σ² + LogDet changes from a problem to each of some that are very near it.
type Score struct {
	// Changes has each change to first order. Where Whole is set, it is the whole difference instead.
	Changes []float64
	Whole   []bool

	// Each change has a working vector w = ΔV·V⁻¹(y − Xβ), which is what it looks like in the readings. Information is
	// wᵢᵀV⁻¹wⱼ with the covariates projected out. Over σ², that is the mean of the observed and the expected second
	// derivative of the deviance: the average information. Overlaps is wᵀV⁻¹(y − Xβ).
	Information kernel.Mat
	Overlaps    []float64
}

// Comparable reports whether Score can take another problem, whose state and frames must have the same shapes.
func (p Problem) Comparable(other Problem) bool {
	return p.layout() == other.layout() && p.Covariates == other.Covariates &&
		slices.EqualFunc(p.Frames, other.Frames, func(a, b Frame) bool { return a.Design.Rows == b.Design.Rows })
}

// A Pass is a pass forward through a problem, recorded for one Score. The zero value is ready, and reuses its memory.
type Pass struct {
	Likelihood
	scorer *scorer
	tape   tape
}

// Forward makes the pass, which finds the Likelihood.
func (p *Pass) Forward(ctx context.Context, problem Problem) error {
	p.scorer = &scorer{forwardPass: problem.newForwardPass(), tape: &p.tape}
	err := p.scorer.filter(ctx)
	p.Likelihood = p.scorer.Likelihood
	return err
}

// Score returns the score of the problem for the noise variance σ², and uses up the pass. One pass backward gives the
// changes of all the near problems that differ only in their rates, variances and values. One whose designs or maps differ
// takes a pass of its own.
func (p *Pass) Score(ctx context.Context, near []Problem, variance float64) (*Score, error) {
	s := p.scorer
	s.precision, p.scorer = 1/variance, nil
	if err := s.smoothNoise(ctx); err != nil {
		return nil, err
	}
	if err := s.smoothStates(); err != nil {
		return nil, err
	}
	variants := make([]*variant, len(near))
	for i, other := range near {
		var err error
		if variants[i], err = s.newVariant(other); err != nil {
			return nil, err
		}
	}
	score := &Score{Changes: make([]float64, len(near)), Whole: make([]bool, len(near))}
	tasks := []func() error{
		func() error { return s.differentiate(ctx, variants, score) },
		func() error { return s.inform(ctx, variants, score) },
	}
	for i, v := range variants {
		if score.Whole[i] = !s.differentiable(v); score.Whole[i] {
			tasks = append(tasks, func() error {
				other, err := v.Likelihood(ctx)
				score.Changes[i] = s.precision*(other.RSS-s.RSS) + other.LogDet - s.LogDet
				return err
			})
		}
	}
	return score, parallel.Each(ctx, s.Pool.Quiet(), len(tasks), func(i int) error { return tasks[i]() })
}

// mostTaped is the numbers of the tape of a score, as stepNumbers counts them. It has no adjoints, so that is about
// 150 MiB. A longer record is replayed in segments.
var mostTaped float64 = 1 << 25

// A scorer is the state of one Score.
type scorer struct {
	*forwardPass
	precision float64 // 1/σ²
	steps     []*transition

	checkpoints []filtered // before each segment
	tape        *tape      // of the whole record, if it is one segment

	noise kernel.Mat // V⁻¹(y − Xβ), in one row

	base             *variant   // the problem itself
	adjoints, states kernel.Mat // smoothed, in row 0 for the origin and in row i+1 for frame i
}

// filter makes the pass forward.
func (s *scorer) filter(ctx context.Context) error {
	for known := s.origin(); known.frames < len(s.Frames); {
		s.checkpoints = append(s.checkpoints, known)
		end := known.frames
		for numbers := 0.0; end < len(s.Frames) && numbers <= mostTaped; end++ {
			numbers += stepNumbers(float64(known.p.Rows), float64(known.x.Rows), float64(s.Frames[end].Design.Rows))
		}
		r := s.newRecursion(s.Record, known)
		if err := s.tape.recordStates(ctx, r, end, s.layout().constant); err != nil {
			return err
		}
		for _, st := range s.tape.steps {
			s.add(len(s.steps), st)
			s.steps = append(s.steps, st.transition)
		}
		known = r.filtered
	}
	return s.regress(ctx)
}

// A direction is an order of the frames.
type direction bool

const (
	forward  direction = true
	backward direction = false
)

// eachStep visits the step of each frame. It is safe for concurrent use.
func (s *scorer) eachStep(ctx context.Context, order direction, visit func(frame int, st *step)) error {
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
			if err := t.recordStates(ctx, s.newRecursion(s.Record, s.checkpoints[segment]), end, s.layout().constant); err != nil {
				return err
			}
		}
		for i := 0; i < len(t.steps) && ctx.Err() == nil; i++ {
			st := t.steps[nth(i, len(t.steps))]
			visit(st.before.frames, st)
		}
	}
	return ctx.Err()
}

// smoothNoise sets the noise, by the disturbance smoother.
func (s *scorer) smoothNoise(ctx context.Context) error {
	s.noise = asRow(slices.Clone(s.residuals))
	r := kernel.New(1, s.layout().width)
	return s.eachStep(ctx, backward, func(frame int, st *step) {
		st.gain.smooth(r, s.of(s.noise, frame))
		st.transition.backward(r)
	})
}

// sameModes reports whether another system has the very same Dynamics, and the same Memory.
func (s *System) sameModes(other *System) bool {
	return &s.Rates[0] == &other.Rates[0] && s.Memory == other.Memory
}

// A variant is a problem near that of a scorer.
type variant struct {
	Problem
	steps  []*transition // to each frame
	starts []Map         // startInState at each frame
}

func (s *scorer) newVariant(p Problem) (_ *variant, err error) {
	v := &variant{Problem: p, starts: make([]Map, len(s.steps))}
	var last *transition
	for i, own := range s.steps {
		switch elapsed := p.time(i) - p.time(i-1); {
		case i > 0 && own == s.steps[i-1] && sameStep(elapsed, last.elapsed):
		case s.sameModes(p.System) && sameStep(elapsed, own.elapsed):
			last = p.transitionWith(own.modeSteps, own.elapsed)
		default:
			if last, err = p.transition(nil, elapsed); err != nil {
				return nil, err
			}
		}
		v.steps = append(v.steps, last)
		if v.starts[i], err = p.startInState(p.time(i)); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// differentiable reports whether the pass backward gives the change to a variant.
func (s *scorer) differentiable(v *variant) bool {
	sameMaps := s.Step == nil && v.Step == nil && s.Start == nil && v.Start == nil || &s.Rates[0] == &v.Rates[0]
	return sameMaps && slices.EqualFunc(s.Frames, v.Frames, func(a, b Frame) bool {
		return a.Time == b.Time && (a.Design == b.Design || a.Design.Scale == b.Design.Scale &&
			slices.Equal(a.Design.Data, b.Design.Data))
	})
}
