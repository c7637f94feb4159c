package fitted

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// Warn adds a warning, before the model is handed out.
func (m *Model) Warn(kind, format string, args ...any) {
	m.Warnings = append(m.Warnings, fault.Warn(kind, format, args...))
}

// Warns reports whether the model has a warning of a kind.
func (m *Model) Warns(kind string) bool {
	return slices.ContainsFunc(m.Warnings, func(w fault.Warning) bool { return w.Kind == kind })
}

// warn adds the warnings that any fit may deserve, whatever its selector.
func (m *Model) warn(p Provenance) {
	const resolved = 1e-3 // a relative error that noise will hide
	if miss := max(m.Evolution.Error, m.Convergence.Truncation); miss > resolved {
		m.Warn(fault.WarnUnresolved,
			"The response to the sources or the reaction may be off by %.1g of its size. "+
				"Raise Equation.Modes, or the modes that the operator has.", miss)
	}
	if miss := m.Evolution.Miss; miss > resolved {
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

// warnOfDecay is for modes that were all but gone by the first reading. Least
// squares undoes the decay of its fastest mode, noise and all. Any fit is blind if
// even the slowest decaying mode is gone.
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

// WarnOfMismatch warns if the responses do not evolve as the modes do.
func (m *Model) WarnOfMismatch(ctx context.Context) error {
	const slight = 0.02 // a mode that breaks the walls of a strong drift makes a front, which rings by about 1%
	mismatch, err := m.Evolution.Mismatch(ctx, m.Span.Basis)
	if mismatch > slight {
		m.Warn(fault.WarnUnresolved, "The system that carries the sources and the known start evolves the operator's "+
			"own modes wrongly, by %.1g of their size. A wrapper that changes the modes must change Carriers and Reduce "+
			"too, or hide them; and modes that evolve by no constant operator need pestr.Reducible.", mismatch)
	}
	return err
}
