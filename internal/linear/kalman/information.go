package kalman

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// This file finds the average information of a Score. It needs products uV of a vector with the covariance of all the
// readings. V is never formed: a backward pass gives the adjoints r of u, and a forward pass gives the states that the
// disturbances rQ drive. The signal xZᵀ of those states is u(V − I).

// smoothStates sets the adjoints and the smoothed states of a scorer, from its smoothed noise. This is the fast state
// smoother: x = rP₀ at the origin, and then x ← xT + rQ.
func (s *scorer) smoothStates() (err error) {
	if s.base, err = s.newPerturbation(s.Marginal); err != nil {
		return err
	}
	s.adjoints = kernel.New(len(s.transitions)+1, s.layout().width)
	s.states = kernel.New(s.adjoints.Rows, s.adjoints.Cols)
	s.setAdjoints(s.base, s.adjoints)
	s.states.RowRange(0, 1).Copy(s.smoothedOrigin(s.adjoints.RowRange(0, 1)))
	for i, t := range s.transitions {
		x := s.states.RowRange(i+1, i+2)
		x.Copy(s.states.RowRange(i, i+1))
		t.predictState(x)
		t.addDisturbance(x, s.adjoints.RowRange(i+1, i+2))
	}
	return nil
}

// setAdjoints sets the adjoints that the smoothed noise u has under the T and the Z of a perturbation: r ← rTᵀ + uZ.
// Row 0 is for the origin, and row i+1 for frame i.
func (s *scorer) setAdjoints(v *perturbation, adjoints kernel.Mat) {
	l, uPsi := v.layout(), make([]float64, v.Modes())
	clear(adjoints.Row(adjoints.Rows - 1))
	for i, frame := range slices.Backward(v.Frames) {
		r, u := adjoints.RowRange(i+1, i+2), s.frameColumns(s.noise, i)
		// r ← r + uZ: add uΨ to each block of amplitudes, and then the part for the local terms.
		clear(uPsi)
		for n, weight := range u.Row(0) {
			first, row := frame.Design.row(n)
			kernel.Axpy(uPsi[first:][:len(row)], weight, row)
		}
		kernel.Axpy(r.Data[:l.modes], 1, uPsi)
		kernel.Axpy(r.Data[l.static:l.forcing], 1, uPsi)
		if l.static > l.modes {
			v.starts[i].T().Apply(asRow(uPsi))
			kernel.Axpy(r.Data[l.modes:l.static], 1, uPsi)
		}
		frame.Design.scatterLocal(l, r, 1, u)
		earlier := adjoints.RowRange(i, i+1)
		earlier.Copy(r)
		v.transitions[i].stepBackAdjoint(earlier)
	}
}

// totalAmplitudes sets dst to the sum of the forced, the initial and the static amplitudes in the state x at a frame.
func (v *perturbation) totalAmplitudes(dst []float64, frame int, x []float64) {
	l := v.transitions[frame].layout
	if clear(dst); l.static > l.modes {
		copy(dst, x[l.modes:])
		v.starts[frame].Apply(asRow(dst))
	}
	kernel.Axpy(dst, 1, x)
	kernel.Axpy(dst[:l.forcing-l.static], 1, x[l.static:])
}

// meanWeight is the factor on a change of the mean in a working vector. A change μ of the mean adds 2μV⁻¹μᵀ to the
// second derivative of the deviance, whereas the working vector w of a variance adds wV⁻¹wᵀ.
const meanWeight = math.Sqrt2

// addSignal adds to dst alpha times the signal u(V − I) under a perturbation, less meanWeight times its residual
// y − βXᵀ. The adjoints are those of the smoothed noise u under that perturbation. The result for a perturbation, less
// the result for the base, is a working vector.
//
// The smoothed state at the origin is weighted as a mean, since a few large amplitudes hardly stand for the whole of
// their prior.
func (s *scorer) addSignal(dst kernel.Mat, alpha float64, v *perturbation, adjoints kernel.Mat) {
	l, x := v.layout(), v.smoothedOrigin(s.adjoints.RowRange(0, 1))
	kernel.Axpy(x.Data, meanWeight-1, s.states.Row(0))
	amplitudes := make([]float64, l.modes)
	for i, frame := range v.Frames {
		v.transitions[i].predictState(x)
		v.transitions[i].addDisturbance(x, adjoints.RowRange(i+1, i+2))
		signal := s.frameColumns(dst, i)
		v.totalAmplitudes(amplitudes, i, x.Data)
		frame.Design.AddSignal(signal.Data, alpha, amplitudes)
		frame.Design.gatherLocal(l, signal, alpha, x)
		v.multiply(signal, -alpha*meanWeight, asRow(s.weights), frame.Values, full)
	}
}

// sameAdjoints reports whether a perturbation has the T and the Z of the base, and so the same adjoints.
func (s *scorer) sameAdjoints(v *perturbation) bool {
	return s.sameModes(v.System) && s.Local.Memory == v.Local.Memory && s.differentiable(v)
}

// averageInformation sets the Information and the Overlaps of a score.
func (s *scorer) averageInformation(ctx context.Context, perturbations []*perturbation, score *Score) error {
	// Form the working vector of each perturbation, one to a row.
	own, working := kernel.New(1, s.noise.Cols), kernel.New(len(perturbations), s.noise.Cols)
	s.addSignal(own, -1, s.base, s.adjoints)
	spare := s.adjoints.Clone()
	for i, v := range perturbations {
		adjoints := s.adjoints
		if !s.sameAdjoints(v) {
			adjoints = spare
			s.setAdjoints(v, adjoints)
		}
		s.addSignal(working.RowRange(i, i+1), 1, v, adjoints)
		floats.Add(working.Row(i), own.Data)
	}

	// Whiten the working vectors, by filtering them as if they were readings.
	var buf kernel.Buffer
	x := kernel.New(working.Rows, s.layout().width)
	err := s.eachFrame(ctx, forward, func(frame int, st *frameResult) {
		e := s.frameColumns(working, frame)
		st.transition.predictState(x)
		st.gain.innovate(e, copyTo(&buf, e), x)
		st.gain.updateState(x, e)
	})

	// Take their inner products, and project out the covariates.
	score.Overlaps = kernel.Product(working, asRow(s.residuals).T()).Data
	explained := kernel.Product(working, s.innovations.RowRange(0, s.Covariates).T())
	for i := range explained.Rows {
		s.covariates.Forward(explained.Row(i))
	}
	score.Information = kernel.Product(working, working.T())
	kernel.Gemm(score.Information, -1, explained, explained.T())
	return err
}
