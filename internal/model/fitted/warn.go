package fitted

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Warn adds a warning to a model that is still being built.
func (m *Model) Warn(kind, format string, args ...any) {
	m.Warnings = append(m.Warnings, fault.Warn(kind, format, args...))
}

// Warns reports whether the model has a warning of a kind.
func (m *Model) Warns(kind string) bool {
	return slices.ContainsFunc(m.Warnings, func(w fault.Warning) bool { return w.Kind == kind })
}

// addGeneralWarnings adds the warnings that may apply to any fit, whatever its selector.
func (m *Model) addGeneralWarnings(p Provenance) {
	const resolved = 1e-3 // a relative error that noise will hide
	if miss := max(m.Evolution.Error, m.Convergence.Truncation); miss > resolved {
		m.Warn(fault.WarnUnresolved,
			"The response to the sources or the reaction may be off by %.1g of its size. "+
				"Raise Equation.Modes, or the modes that the operator has.", miss)
	}
	if miss := m.Evolution.SamplingError; miss > resolved {
		m.Warn(fault.WarnUnresolved, "A source or the initial state is zero wherever it was sampled, or has detail "+
			"too fine for that, and its response may be off by %.1g of its size. Widen or smooth that detail.", miss)
	}
	if b := m.Span.Basis; m.Span.Static && b.Evolve != nil && b.FactorRules == nil && b.Rule(1).Nodes.Rows == 0 {
		m.Warn(fault.WarnUncertain, "The Static field is in functions that are not orthonormal, such as flux "+
			"concentrations, and may ring between the sensors. Trust it only at them, or use Offsets instead.")
	}
	if m.DOF() <= 0 {
		m.Warn(fault.WarnSaturated,
			"The fit has as many coefficients as readings, so the noise level is unknown. Use fewer modes.")
	}
	if p.OddWeights {
		m.Warn(fault.WarnWeights, "Weights above 1 count as repeated readings. If these are inverse variances, "+
			"give Points.StdDev instead, or the noise level, the cutoff and the standard errors will be wrong.")
	}
	if m.Span.Len() > 0 {
		m.warnOfDecay(p.Record.Lag)
	}
}

// warnOfDecay warns if a mode had all but vanished in the time lag from the origin to the first reading. Least squares
// undoes the decay of its fastest mode, and amplifies the noise with it, so that mode is tested. A shrunk fit does not
// amplify noise, and is tested on the second mode: once that is gone, no fit can recover the initial state.
func (m *Model) warnOfDecay(lag float64) {
	const faint = 1e-3 // about the ratio of noise to signal of a good sensor
	lambda := m.Span.Eigenvalues()
	mode := m.Span.Reach() - 1
	if m.Shrunk || mode == 0 {
		mode = min(1, len(lambda)-1)
	}
	if left := math.Exp(-m.Span.Decay(lag, mode+1)[mode]); left < faint {
		m.Warn(fault.WarnExtrapolation, "Mode %d had decayed to %.1g of its size by the first reading, "+
			"so the initial state is poorly determined, though predictions among the readings are not affected. "+
			"Move Origin closer to the data.", mode+1, left)
	}
}

// WarnOfMismatch warns if the system that computes the responses to the sources evolves the operator's modes
// differently from the operator itself.
func (m *Model) WarnOfMismatch(ctx context.Context) error {
	// The limit leaves room for a mode that breaks the walls of a strong drift, whose front rings by about 1%.
	const slight = 0.02 // relative to the size of the modes
	mismatch, err := m.Evolution.Mismatch(ctx, m.Span.Basis)
	if mismatch > slight {
		m.Warn(fault.WarnUnresolved, "The system that carries the sources and the known start evolves the operator's "+
			"own modes wrongly, by %.1g of their size. A wrapper that changes the modes must change Carriers and Reduce "+
			"too, or hide them; and modes that evolve by no constant operator need pestr.Reducible.", mismatch)
	}
	return err
}
