package kalman

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// The covariance V of the readings is never formed, but its product with a vector u takes only two cheap passes: one
// backward for the adjoints r of u, and one forward for the states that the disturbances rQ make.

// smoothStates sets the adjoints and the states of a scorer, from its smoothed noise.
func (s *scorer) smoothStates() (err error) {
	if s.base, err = s.newVariant(s.Problem); err != nil {
		return err
	}
	s.adjoints = kernel.New(len(s.steps)+1, s.layout().width)
	s.states = kernel.New(s.adjoints.Rows, s.adjoints.Cols)
	s.setAdjoints(s.base, s.adjoints)
	s.states.RowRange(0, 1).Copy(s.originStates(s.adjoints.RowRange(0, 1)))
	for i, t := range s.steps {
		x := s.states.RowRange(i+1, i+2)
		x.Copy(s.states.RowRange(i, i+1))
		t.forward(x)
		t.addDisturbance(x, s.adjoints.RowRange(i+1, i+2))
	}
	return nil
}

// setAdjoints sets the adjoints of the smoothed noise u under a variant: r ← rTᵀ + uZ.
func (s *scorer) setAdjoints(v *variant, adjoints kernel.Mat) {
	l, ur := v.layout(), make([]float64, v.Modes())
	clear(adjoints.Row(adjoints.Rows - 1))
	for i, frame := range slices.Backward(v.Frames) {
		r, u := adjoints.RowRange(i+1, i+2), s.of(s.noise, i)
		clear(ur)
		for n, weight := range u.Row(0) {
			first, row := frame.Design.row(n)
			kernel.Axpy(ur[first:][:len(row)], weight, row)
		}
		kernel.Axpy(r.Data[:l.modes], 1, ur)
		kernel.Axpy(r.Data[l.static:l.forcing], 1, ur)
		if l.static > l.modes {
			v.starts[i].T().Apply(asRow(ur))
			kernel.Axpy(r.Data[l.modes:l.static], 1, ur)
		}
		frame.Design.scatterLocal(l, r, 1, u)
		earlier := adjoints.RowRange(i, i+1)
		earlier.Copy(r)
		v.steps[i].backward(earlier)
	}
}

// wholeAmplitudes sets dst to the sum of the forced, the initial and the static amplitudes in a state at a frame.
func (v *variant) wholeAmplitudes(dst []float64, frame int, x []float64) {
	l := v.steps[frame].layout
	if clear(dst); l.static > l.modes {
		copy(dst, x[l.modes:])
		v.starts[frame].Apply(asRow(dst))
	}
	kernel.Axpy(dst, 1, x)
	kernel.Axpy(dst[:l.forcing-l.static], 1, x[l.static:])
}

// meanWeight is the factor on a change of the mean in a working vector. A change μ of the mean adds 2μᵀV⁻¹μ to the second
// derivative of the deviance, where the working vector w of a variance adds wᵀV⁻¹w.
const meanWeight = math.Sqrt2

// addSignal adds to dst alpha times what a variant makes of the smoothed noise, less its readings. The difference between
// two variants is a working vector. The smoothed state at the origin counts as a mean, since a few large amplitudes
// hardly stand for the whole of their prior.
func (s *scorer) addSignal(dst kernel.Mat, alpha float64, v *variant, adjoints kernel.Mat) {
	l, x := v.layout(), v.originStates(s.adjoints.RowRange(0, 1))
	kernel.Axpy(x.Data, meanWeight-1, s.states.Row(0))
	amplitudes := make([]float64, l.modes)
	for i, frame := range v.Frames {
		v.steps[i].forward(x)
		v.steps[i].addDisturbance(x, adjoints.RowRange(i+1, i+2))
		seen := s.of(dst, i)
		v.wholeAmplitudes(amplitudes, i, x.Data)
		frame.Design.AddSeen(seen.Data, alpha, amplitudes)
		frame.Design.gatherLocal(l, seen, alpha, x)
		v.multiply(seen, -alpha*meanWeight, asRow(s.weights), frame.Values, full)
	}
}

// sameAdjoints reports whether a variant differs from the scorer's problem only in its variances.
func (s *scorer) sameAdjoints(v *variant) bool {
	return s.sameModes(v.System) && s.Local.Memory == v.Local.Memory && s.differentiable(v)
}

// inform sets the Information and the Overlaps of a score.
func (s *scorer) inform(ctx context.Context, variants []*variant, score *Score) error {
	own, working := kernel.New(1, s.noise.Cols), kernel.New(len(variants), s.noise.Cols)
	s.addSignal(own, -1, s.base, s.adjoints)
	spare := s.adjoints.Clone()
	for i, v := range variants {
		adjoints := s.adjoints
		if !s.sameAdjoints(v) {
			adjoints = spare
			s.setAdjoints(v, adjoints)
		}
		s.addSignal(working.RowRange(i, i+1), 1, v, adjoints)
		floats.Add(working.Row(i), own.Data)
	}

	var buf kernel.Buffer
	x := kernel.New(working.Rows, s.layout().width)
	err := s.eachStep(ctx, forward, func(frame int, st *step) {
		e := s.of(working, frame)
		st.transition.forward(x)
		st.gain.innovate(e, copyTo(&buf, e), x)
		st.gain.update(x, e)
	})
	score.Overlaps = kernel.Product(working, asRow(s.residuals).T()).Data
	explained := kernel.Product(working, s.innovations.RowRange(0, s.Covariates).T())
	for i := range explained.Rows {
		s.covariates.Forward(explained.Row(i))
	}
	score.Information = kernel.Product(working, working.T())
	kernel.Gemm(score.Information, -1, explained, explained.T())
	return err
}
