package store

import (
	"context"
	"io"
	"slices"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/fitted"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/lsq"
	"github.com/pestr/pestr/internal/modal"
	"github.com/pestr/pestr/internal/semilinear"
	"github.com/pestr/pestr/internal/signature"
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
	model, err := file.Model.restore(ctx, equations)
	if err != nil {
		return nil, err
	}
	for _, saved := range file.Model.Neighbours {
		if len(saved.Coef) != len(file.Model.Coef) {
			return nil, errInconsistent
		}
		neighbour, err := saved.restore(ctx, equations)
		if err != nil {
			return nil, err
		}
		model.Neighbours = append(model.Neighbours, neighbour)
	}
	return model, nil
}

// restore returns the model without its neighbours.
func (m *Model) restore(ctx context.Context, equations Equations) (*fitted.Model, error) {
	probe, ok := m.Probe.mat(m.Probe.Cols)
	if !ok || !m.valid() || !fault.Positive(m.Scale) || m.Resolution > modal.MaxModes {
		return nil, errInconsistent
	}
	eq, err := equations(m.Origin, m.Theta)
	if err != nil {
		return nil, err
	}
	evolution, span, err := m.discretize(ctx, eq)
	if err != nil {
		return nil, err
	}
	sig, err := signature.Of(evolution, span, probe)
	if err != nil {
		return nil, err
	}
	if err := signature.Signature(m.Signature).Verify(sig); err != nil {
		return nil, err
	}

	// Only now is a part of the wrong size the file's fault, and not the operator's.
	if len(m.Names) < len(evolution.Unknown) {
		return nil, errInconsistent
	}
	restored := fitted.Model{N: m.N, Names: m.Names, Probe: probe}
	if restored.Choice, err = m.choice(span); err != nil {
		return nil, err
	}
	for _, p := range m.Parameters {
		parameter := fitted.Parameter{Name: p.Name, Value: p.Value, StdErr: p.StdErr, Status: p.Status}
		restored.Parameters = append(restored.Parameters, parameter)
	}
	if m.Reaction != nil {
		restored.Convergence = m.Reaction.convergence()
		if evolution, err = m.Reaction.reduce(evolution, span); err != nil {
			return nil, err
		}
	}
	return restored.Under(evolution), nil
}

// discretize rebuilds the evolution and the span as they were in the fit.
func (m *Model) discretize(ctx context.Context, eq evolve.Equation) (*evolve.Evolution, *modal.Span, error) {
	if (m.Reaction != nil) != (eq.Reaction != nil) || (m.Resolution > 0) != eq.Responds() {
		return nil, nil, signature.ErrOther
	}
	evolution, err := m.evolution(ctx, eq)
	if err != nil {
		return nil, nil, err
	}
	var spectrum *modal.Spectrum
	if m.Reaction != nil {
		var galerkin *modal.Span
		if evolution, galerkin, err = evolution.React(ctx, m.Asked-1, m.Reaction.Size); err != nil {
			return nil, nil, err
		}
		spectrum = galerkin.Spectrum
	} else if spectrum, err = modal.NewSpectrum(ctx, eq.Operator, m.Asked-1, m.Static); err != nil {
		return nil, nil, err
	}
	if slices.ContainsFunc(m.Modes, func(mode int) bool { return mode >= spectrum.Basis.Len() }) {
		return nil, nil, signature.ErrOther
	}
	return evolution, spectrum.Pick(m.Modes), nil
}

// evolution returns that of the fit, but for its reaction.
func (m *Model) evolution(ctx context.Context, eq evolve.Equation) (*evolve.Evolution, error) {
	evolution, err := evolve.New(ctx, eq, m.Origin, m.Last)
	if err != nil {
		return nil, err
	}
	evolution, err = evolution.Scaled(ctx, m.Scale)
	if err != nil || m.Resolution <= 0 {
		return evolution, err
	}
	return evolution.Discretized(ctx, evolve.Discretization{Resolution: m.Resolution, Sampling: m.Sampling})
}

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
	for _, w := range m.Warnings {
		c.Warnings = append(c.Warnings, fault.Warning{Kind: w[0], Message: w[1]})
	}
	return c, nil
}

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

// reduce returns the evolution with the saved reduction of its reaction.
func (r *Reaction) reduce(e *evolve.Evolution, span *modal.Span) (*evolve.Evolution, error) {
	modes, nodes := e.Flow.Space.Modes.Len(), e.Flow.Rule.Nodes.Rows
	projector, ok := r.Projector.mat(modes)
	switch {
	case !ok || projector.Rows != len(r.Picks) || !indices.Leading(span.Picked) || span.Len() > modes:
		return nil, errInconsistent
	case slices.ContainsFunc(r.Picks, func(i int) bool { return i < 0 || i >= nodes }):
		return nil, signature.ErrOther
	case r.Picks == nil:
		return e, nil
	}
	return e.WithFlow(e.Flow.With(&semilinear.Reduction{Points: r.Picks, Projector: projector})), nil
}
