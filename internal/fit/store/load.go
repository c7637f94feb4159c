package store

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/evolve/semilinear"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/lsq"
)

// LoadModel reads what SaveModel wrote.
func LoadModel(ctx context.Context, r io.Reader, equations Equations) (*fitted.Model, error) {
	file, err := read(r)
	if err != nil {
		return nil, err
	}
	if file.Model == nil {
		return nil, fault.New(fault.ErrFormat, "it holds an accumulator; use LoadAccumulator")
	}
	ctx = memo.Restore(ctx)
	model, err := file.Model.restore(ctx, equations, file.version)
	if err != nil {
		return nil, err
	}
	var neighbours []*fitted.Model
	for _, saved := range file.Model.Neighbours {
		if len(saved.Names) != len(model.Names) || len(saved.Offsets) != len(model.Offsets) ||
			(saved.Forced == nil) != (model.Forced == nil) {
			return nil, errInconsistent
		}
		neighbour, err := saved.restore(ctx, equations, file.version)
		if err != nil {
			return nil, err
		}
		neighbours = append(neighbours, neighbour)
	}
	model.SetNeighbours(neighbours)
	return model, nil
}

// restore rebuilds a model, without its neighbours, from a file of the given version.
func (m *Model) restore(ctx context.Context, equations Equations, version uint32) (*fitted.Model, error) {
	probe, ok := m.Probe.mat(m.Probe.Cols)
	if !ok || !m.valid() || !fault.Positive(m.Scale) || max(m.Resolution, m.Sampling) > modal.MaxModes {
		return nil, errInconsistent
	}
	if len(m.Modes) == 0 && m.Resolution <= 0 || !m.validPriors() { // only a known initial state needs no modes
		return nil, errInconsistent
	}

	// Rebuild the evolution and the modes from the caller's equation, and verify its signature.
	eq, err := equations(Request{Origin: m.Origin, Theta: m.Theta, Discrepancy: m.Forced != nil})
	if err != nil {
		return nil, err
	}
	if eq.HistoryTerms = m.HistoryTerms; (m.HistoryTerms > 0) != (eq.CountHistories() > 0) {
		return nil, evolve.ErrOtherEquation
	}
	if m.Offsets != nil {
		eq = eq.WithSensorOffsets()
	}
	evolution, revised, err := m.evolution(ctx, eq, version)
	if err != nil {
		return nil, err
	}
	evolution, span, err := m.discretize(ctx, evolution)
	if err != nil {
		return nil, err
	}
	sig, err := evolution.Signature(span, probe)
	if err != nil {
		return nil, err
	}
	warnings, err := m.verify(sig, span, revised)
	if err != nil {
		return nil, err
	}

	// The equation has been verified, so a part of the wrong size is now the file's fault, and not the operator's.
	if len(m.Names) < len(evolution.Unknown) {
		return nil, errInconsistent
	}
	restored := fitted.Model{N: m.N, Names: m.Names, Priors: m.Priors, Probe: probe}
	if err := m.restoreNoise(&restored, span.Basis.Fields); err != nil {
		return nil, err
	}
	if restored.Choice, err = m.choice(span); err != nil {
		return nil, err
	}
	restored.Warnings = append(restored.Warnings, warnings...)
	for _, p := range m.Parameters {
		p.NoiseStdErr = cmp.Or(p.NoiseStdErr, p.StdErr) // version 1 saved only StdErr
		restored.Parameters = append(restored.Parameters, fitted.Parameter(p))
	}
	if m.Reaction != nil {
		restored.Convergence = m.Reaction.convergence()
		if evolution, err = m.Reaction.reduce(evolution, span); err != nil {
			return nil, err
		}
	}
	model := restored.WithEvolution(evolution)
	if m.Forced != nil {
		err = m.Forced.restore(ctx, model, version)
	}
	return model, err
}

// validPriors reports whether HistoryTerms and Priors are such as a save could have written.
func (m *Model) validPriors() bool {
	if m.HistoryTerms == 0 {
		return m.Priors == nil
	}
	terms := m.HistoryTerms >= history.FirstTerms && m.HistoryTerms <= min(history.MostTerms, len(m.Names))
	return terms && len(m.Priors) == len(m.Names) && fault.Finite(m.Priors...) && slices.Min(m.Priors) >= 0
}

// restoreNoise checks and restores all that describes the noise: its law, the levels of the fields, the discounted
// readings, and the offsets and errors of the sites. fields is the number of fields of the basis.
func (m *Model) restoreNoise(restored *fitted.Model, fields int) error {
	badLevel := func(level float64) bool { return !fault.Positive(level) }
	if m.Levels != nil && len(m.Levels) != fields || slices.ContainsFunc(m.Levels, badLevel) {
		return errInconsistent
	}
	restored.Levels = m.Levels
	restored.Law, restored.Absorbed, restored.Discounted = m.Law, m.Absorbed, m.Discounted
	for _, o := range m.Offsets {
		restored.Offsets = append(restored.Offsets, fitted.Offset(o))
	}
	if e := m.Errors; e != nil {
		variances := fault.Finite(e.Constant, e.Drift) && min(e.Constant, e.Drift) >= 0
		if !variances || !fault.Positive(e.White) || !fault.Positive(e.Memory) {
			return errInconsistent
		}
		restored.Errors = (*design.ErrorSizes)(e)
	}
	negative := slices.ContainsFunc(m.Discounted, func(i int) bool { return i < 0 })
	if noise.Of(restored) == nil || negative || !fault.Finite(m.Absorbed) {
		return errInconsistent
	}
	return nil
}

// discretize rebuilds the span of the fit's modes. With a reaction, it also gives the evolution its Galerkin system,
// and the span is in that system's modes.
func (m *Model) discretize(
	ctx context.Context, evolution *evolve.Evolution,
) (_ *evolve.Evolution, _ *modal.Span, err error) {
	var spectrum *modal.Spectrum
	if m.Reaction != nil {
		var galerkin *modal.Span
		if evolution, galerkin, err = evolution.React(ctx, m.Asked-1, m.Reaction.Size); err != nil {
			return nil, nil, err
		}
		spectrum = galerkin.Spectrum
	} else if spectrum, err = modal.NewSpectrum(ctx, evolution.Operator, m.Asked-1, m.Static); err != nil {
		return nil, nil, err
	}
	span, err := m.span(spectrum)
	return evolution, span, err
}

// evolution rebuilds the evolution of the fit, with its responses to sources but without its reaction. It also reports
// whether the responses may be more accurate than in the release that wrote the given version.
func (m *Model) evolution(
	ctx context.Context, eq evolve.Equation, version uint32,
) (_ *evolve.Evolution, revised bool, err error) {
	if (m.Reaction != nil) != (eq.Reaction != nil) || (m.Resolution > 0) != eq.Responds() {
		return nil, false, evolve.ErrOtherEquation
	}
	evolution, err := evolve.New(ctx, eq, m.Origin, m.Last)
	if err != nil {
		return nil, false, err
	}
	evolution, err = evolution.Scaled(ctx, m.Scale)
	if err != nil || m.Resolution <= 0 {
		return evolution, false, err
	}
	if m.Probe.Cols < 1 || m.Directions < 0 || m.Directions > m.Probe.Cols {
		return nil, false, errInconsistent
	}
	d := evolve.Discretization{Resolution: m.Resolution, Sampling: m.Sampling}
	if version < scannedVersion {
		if d, revised, err = evolution.Migrated(ctx, m.Probe.Cols, d); err != nil {
			return nil, false, err
		}
	}
	evolution, err = evolution.Discretized(ctx, cmp.Or(m.Directions, m.Probe.Cols), d)
	return evolution, revised, err
}

// scannedVersion is the first format in which every response is sampled as finely as a scan of the sources, in space
// and time, calls for. An earlier release may have missed a narrow or brief feature of a source.
const scannedVersion = 3

// choice checks the saved estimate against a span, and returns the selector's choice.
func (m *Model) choice(span *modal.Span) (choose.Choice, error) {
	columns := span.Columns.Width()
	root, okRoot := m.Root.band(columns)
	extra, okExtra := m.Extra.mat(len(m.Coef))
	if !okRoot || !okExtra || len(m.Coef) != columns+len(m.Names) || !fault.Finite(m.Coef...) {
		return choose.Choice{}, errInconsistent
	}
	c := choose.Choice{
		Selector: m.Selector,
		Span:     span,
		Estimate: &lsq.Estimate{Coef: m.Coef, Root: root, Extra: extra, RSS: m.RSS, DOF: m.DOF},
		Shrunk:   m.Shrunk,
		Cutoffs:  m.Cutoffs,
	}
	for _, s := range m.Path {
		c.Path = append(c.Path, choose.Score(s))
	}
	c.Warnings = toWarnings(m.Warnings)
	return c, nil
}

// convergence returns the saved account of how the fit converged.
func (r *Reaction) convergence() fitted.Convergence {
	return fitted.Convergence{
		Iterations:     r.Iterations,
		Modes:          r.Modes,
		Nodes:          r.Nodes,
		Points:         r.Points,
		Rebuilds:       r.Rebuilds,
		ReductionError: r.ReductionError,
	}
}

// reduce returns the evolution whose reaction is evaluated at the saved nodes, with the saved projector.
func (r *Reaction) reduce(e *evolve.Evolution, span *modal.Span) (*evolve.Evolution, error) {
	modes, nodes := e.Flow.Space.Modes.Len(), e.Flow.Rule.Nodes.Rows
	projector, ok := r.Projector.mat(modes)
	switch {
	case !ok || projector.Rows != len(r.Picks) || !indices.Leading(span.Picked) || span.Len() > modes:
		return nil, errInconsistent
	case slices.ContainsFunc(r.Picks, func(i int) bool { return i < 0 || i >= nodes }):
		return nil, evolve.ErrOtherEquation
	case r.Picks == nil:
		return e, nil
	}
	return e.WithFlow(e.Flow.With(&semilinear.Reduction{Points: r.Picks, Projector: projector})), nil
}
