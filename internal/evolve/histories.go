package evolve

import (
	"context"
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/evolve/sources"
)

// A History is a source whose course in time is unknown. Each term of its basis is one of the unknown sources.
type History struct {
	Source int // its index in Equation.Sources
	First  int // the index of its first term in Responses.Unknown

	// respond returns the response to the history Σⱼ coef[j]·termⱼ(t).
	respond func(coef []float64) (*sources.Field, error)
}

// CountHistories returns how many sources have an unknown course in time.
func (e *Equation) CountHistories() (count int) {
	for _, source := range e.Sources {
		if source.History {
			count++
		}
	}
	return count
}

// HistoryBasis returns the basis that all the histories share.
func (e *Evolution) HistoryBasis() history.Basis { return e.historyBasisIn(e.space) }

// historyBasisIn returns the basis of the histories whose responses are in the given space, which may be nil. The
// basis has more knots if the space has a derived field, such as a flux.
func (e *Evolution) historyBasisIn(space *sources.Space) history.Basis {
	return history.Basis{Origin: e.Origin, End: e.End, Terms: e.HistoryTerms, Fine: space != nil && space.Modes.Derived}
}

// setTypicalHistories checks each source with a history, and gives it a typical series, on which the discretization
// is then tested.
func (e *Evolution) setTypicalHistories() error {
	e.Sources = slices.Clone(e.Sources)
	for i := range e.Sources {
		source := &e.Sources[i]
		switch {
		case !source.History:
			continue
		case source.Func != nil || source.T != nil || source.V != nil:
			return fault.New(fault.ErrSetting, "%s has a History, and also a Func or a series; give it a Shape at "+
				"most, and state any known part as another source", source.Name)
		case e.HistoryTerms == 0:
			return fault.New(fault.ErrSetting, "%s has a History, which is learned from all the readings at once; "+
				"use Fit or Calibrate, and no Accumulator or Plan", source.Name)
		case !(e.End > e.Origin):
			return fault.New(fault.ErrNoData, "%s has a History, but no reading is later than Origin = %g; "+
				"set Origin to when the source began", source.Name, e.Origin)
		}
		source.T, source.V = e.HistoryBasis().Knots(), e.HistoryBasis().Typical()
	}
	return nil
}

// newHistory returns the History of source i, whose first term is Unknown[first]. Its responses are computed in the
// given space, from the given start.
func (e *Evolution) newHistory(i, first int, space *sources.Space, start sources.Start) History {
	source, basis, clock, scale := e.Sources[i].Term, e.historyBasisIn(space), e.clock, e.Scale
	return History{Source: i, First: first, respond: func(coef []float64) (*sources.Field, error) {
		term := source
		term.T, term.V = basis.Knots(), basis.Sum(coef)
		term, err := term.Clean(clock)
		if err != nil {
			return nil, err
		}
		return space.Respond(context.Background(), clock, scale, []sources.Term{term}, start)
	}}
}

// historyTerms returns one cleaned term for each cosine of the basis: the source's shape times that cosine.
func (e *Evolution) historyTerms(source sources.Term, basis history.Basis) (terms []sources.Term, err error) {
	terms, source.T = make([]sources.Term, e.HistoryTerms), basis.Knots()
	for j := range terms {
		term := source
		term.V, term.Name = basis.Series(j), fmt.Sprintf("term %d of the history of %s", j, source.Name)
		if j == 0 {
			term.Name = "the level of " + source.Name
		}
		if terms[j], err = term.Clean(e.clock); err != nil {
			return nil, err
		}
	}
	return terms, nil
}

// CheckHorizon returns an error if the equation has histories, and t is past the last time that they cover.
func (e *Evolution) CheckHorizon(t float64) error {
	if horizon := e.HistoryBasis().Horizon(); e.Histories != nil && t > horizon {
		return fault.New(fault.ErrNoData, "a History is estimated up to time %g, which is an eighth of the record past "+
			"its last reading, and not at %g; to forecast further, state the source", horizon, t)
	}
	return nil
}

// TermOfHistory returns which cosine of its history drives Unknown[unknown], or −1 if no history drives it.
func (e *Evolution) TermOfHistory(unknown int) int {
	for _, h := range e.Histories {
		if term := unknown - h.First; term >= 0 && term < e.HistoryTerms {
			return term
		}
	}
	return -1
}
