package store

import (
	"io"

	"github.com/pestr/pestr/internal/model/fitted"
)

// SaveModel writes a model.
func SaveModel(w io.Writer, m *fitted.Model) error {
	if err := m.Check(); err != nil {
		return err
	}
	saved, err := fromModel(m)
	if err != nil {
		return err
	}
	return write(w, File{Model: &saved})
}

// fromModel converts a model and its neighbours to their saved form.
func fromModel(m *fitted.Model) (Model, error) {
	e := m.Evolution
	sig, err := e.Signature(m.Span, m.Probe)
	if err != nil {
		return Model{}, err
	}
	saved := Model{
		Setting: Setting{
			Asked:     m.Span.Asked,
			Modes:     m.Span.Picked,
			Static:    m.Span.Static,
			Moving:    m.Span.Moving,
			Origin:    e.Origin,
			Last:      e.End,
			N:         m.N,
			Names:     m.Names,
			Probe:     fromMat(m.Probe),
			Signature: sig,
		},
		Scale:        e.Scale,
		Coef:         m.Estimate.Coef,
		Root:         fromBand(m.Estimate.Root),
		Extra:        fromMat(m.Estimate.Extra),
		RSS:          m.Estimate.RSS,
		DOF:          m.Estimate.DOF,
		Selector:     m.Selector,
		Shrunk:       m.Shrunk,
		Cutoffs:      m.Cutoffs,
		Theta:        e.Theta,
		Resolution:   e.Resolution,
		Sampling:     e.Sampling,
		Directions:   e.Directions(),
		Reaction:     fromReaction(m),
		Law:          m.Law,
		Absorbed:     m.Absorbed,
		Discounted:   m.Discounted,
		Errors:       (*ErrorSizes)(m.Errors),
		Levels:       m.Levels,
		HistoryTerms: e.HistoryTerms,
		Priors:       m.Priors,
		Forced:       fromForced(m),
	}
	if m.Forced != nil {
		saved.anchor(m.Forced.Span)
	} else if e.Flow == nil { // a Galerkin system has its own modes, which must match as they are
		saved.anchor(m.Span)
	}
	for _, o := range m.Offsets {
		saved.Offsets = append(saved.Offsets, Offset(o))
	}
	for _, s := range m.Path {
		saved.Path = append(saved.Path, Score(s))
	}
	saved.Warnings = fromWarnings(m.Warnings)
	for _, p := range m.Parameters {
		saved.Parameters = append(saved.Parameters, Parameter(p))
	}
	for _, neighbour := range m.Neighbours {
		n, err := fromModel(neighbour)
		if err != nil {
			return Model{}, err
		}
		saved.Neighbours = append(saved.Neighbours, n)
	}
	return saved, nil
}

// fromReaction returns the saved form of a model's reaction, or nil for a linear model.
func fromReaction(m *fitted.Model) *Reaction {
	flow, c := m.Evolution.Flow, m.Convergence
	if flow == nil {
		return nil
	}
	r := &Reaction{
		Size:           flow.Size,
		Iterations:     c.Iterations,
		Modes:          c.Modes,
		Nodes:          c.Nodes,
		Points:         c.Points,
		Rebuilds:       c.Rebuilds,
		ReductionError: c.ReductionError,
	}
	if flow.Reduction != nil {
		r.Picks = flow.Reduction.Points
		r.Projector = fromMat(flow.Reduction.Projector)
	}
	return r
}
