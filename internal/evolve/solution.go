package evolve

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Field is a function of place and of the clock time τ.
type Field interface {
	// At returns the field at a point of the domain.
	At(x []float64, tau float64) (float64, error)

	// On returns the field at the readings of a sample, in the shape of its values. The sample must come from Retime,
	// and be located in the domain. The field is zero outside the domain.
	On(ctx context.Context, pool parallel.Pool, s *design.Sample) (kernel.Mat, error)
}

// A propagation is the Field that the fitted initial state becomes.
type propagation interface {
	Field

	// gradient returns the derivative of At by the coefficient of each column of the span.
	gradient(x []float64, tau float64) ([]float64, error)

	// gradients returns the same derivatives as columns of a design, to evaluate them at many readings.
	gradients() modal.Columns
}

// Solution is the Field that some coefficients give: the propagated initial
// state, plus each response times its strength.
type Solution struct {
	initial   propagation
	responses []response
	unknown   []*sources.Field // the responses whose strengths are the last coefficients
	size      int              // the number of coefficients

	start, scale float64 // the Origin and the Scale of a design.LeastSquares
}

// A response is a field times a strength. The field of a history is built when it is first needed.
type response struct {
	field    func() (*sources.Field, error)
	strength float64
}

// weightedResponses pairs each response with its strength, given the strengths of the Unknown responses. The Known
// response has a strength of 1. The terms of a history are summed into one field.
func (e *Evolution) weightedResponses(strengths []float64) (responses []response) {
	for j, field := range e.Fields() {
		if e.TermOfHistory(j) >= 0 {
			continue
		}
		r := response{field: func() (*sources.Field, error) { return field, nil }, strength: 1}
		if j < len(strengths) {
			r.strength = strengths[j]
		}
		responses = append(responses, r)
	}
	for _, h := range e.Histories {
		coef := slices.Clone(strengths[h.First:][:e.HistoryTerms])
		field := sync.OnceValues(func() (*sources.Field, error) { return h.respond(coef) })
		responses = append(responses, response{field: field, strength: 1})
	}
	return responses
}

// Solve returns the solution for the coefficients coef: one for each column of the span, then one for each covariate,
// then one for each Unknown response.
func (e *Evolution) Solve(span *modal.Span, coef []float64) *Solution {
	s := &Solution{unknown: e.Unknown, size: len(coef), start: e.Start(), scale: e.Scale}
	s.responses = e.weightedResponses(coef[len(coef)-len(e.Unknown):])
	alpha := coef[:span.Columns.Width()]
	if e.Flow == nil {
		s.initial = superposition{span: span, alpha: alpha, start: e.Start(), scale: e.Scale}
		return s
	}
	s.initial = nonlinearPropagation{
		Field:   e.Flow.Run(alpha, 0),
		tangent: e.Flow.Tangent(context.Background(), alpha, len(alpha)),
		scale:   e.Scale,
	}
	return s
}

// At returns the solution at a point of the domain.
func (s *Solution) At(x []float64, tau float64) (float64, error) {
	u, err := s.initial.At(x, tau)
	if err != nil {
		return 0, err
	}
	for _, r := range s.responses {
		field, err := r.field()
		if err != nil {
			return 0, err
		}
		value, err := field.At(x, tau)
		if err != nil {
			return 0, err
		}
		u += r.strength * value
	}
	return u, nil
}

// On returns the solution on a located sample from Retime.
func (s *Solution) On(ctx context.Context, pool parallel.Pool, sample *design.Sample) (kernel.Mat, error) {
	u, err := s.initial.On(ctx, pool, sample)
	if err != nil {
		return u, err
	}
	for _, r := range s.responses {
		field, err := r.field()
		if err != nil {
			return u, err
		}
		values, err := field.On(ctx, pool, sample)
		if err != nil {
			return u, err
		}
		kernel.Axpy(u.Data, r.strength, values.Data)
	}
	return u, nil
}

// Gradient returns the derivative of At by each coefficient. It is zero for the
// covariates, which are no part of the field.
func (s *Solution) Gradient(x []float64, tau float64) ([]float64, error) {
	columns, err := s.initial.gradient(x, tau)
	if err != nil {
		return nil, err
	}
	gradient := make([]float64, s.size)
	copy(gradient, columns)
	for j, field := range s.unknown {
		if gradient[s.size-len(s.unknown)+j], err = field.At(x, tau); err != nil {
			return nil, err
		}
	}
	return gradient, nil
}

// Gradients is Gradient for all the readings of a located sample from Retime. It returns a design whose columns are
// the derivatives by the coefficients of the span, and a matrix in the shape of the sample's values for each further
// coefficient. The matrix of a covariate is empty.
func (s *Solution) Gradients(
	ctx context.Context, pool parallel.Pool, sample *design.Sample,
) (_ *design.LeastSquares, terms []kernel.Mat, err error) {
	p := &design.LeastSquares{Sample: sample, Columns: s.initial.gradients(), Pool: pool, Origin: s.start, Scale: s.scale}
	terms = make([]kernel.Mat, s.size-p.Columns.Width())
	responses, err := sources.EachOn(ctx, pool, s.unknown, sample)
	copy(terms[len(terms)-len(s.unknown):], responses)
	return p, terms, err
}

// superposition is the propagation of a linear equation, in which each mode evolves on its own: u = Σⱼ αⱼ·ψⱼ(x,
// scale·τ), where ψⱼ(x, t) is usually e^(−λⱼt)·ψⱼ(x).
type superposition struct {
	span         *modal.Span
	alpha        []float64 // the coefficient of each column of the span
	start, scale float64   // the Origin and the Scale of a design.LeastSquares
}

// gradient returns the evolved columns at x, since the field is linear in their coefficients.
func (s superposition) gradient(x []float64, tau float64) ([]float64, error) {
	row, err := s.span.Row(x, s.scale*tau)
	if err == nil && !fault.Finite(row...) {
		err = fault.New(fault.ErrOperator, "a mode is not finite at %v; check the basis with operatortest.Check", x)
	}
	return row, err
}

func (s superposition) gradients() modal.Columns { return s.span.Columns }

func (s superposition) At(x []float64, tau float64) (float64, error) {
	row, err := s.gradient(x, tau)
	if err != nil {
		return 0, err
	}
	return kernel.Dot(row, s.alpha), nil
}

func (s superposition) On(ctx context.Context, pool parallel.Pool, sample *design.Sample) (kernel.Mat, error) {
	u := kernel.New(sample.Shape())
	p := design.LeastSquares{Sample: sample, Columns: s.span.Columns, Pool: pool, Origin: s.start, Scale: s.scale}
	return u, p.Predict(ctx, u, s.alpha)
}

// nonlinearPropagation is the propagation under a reaction, in which the modes interact.
type nonlinearPropagation struct {
	*sources.Field              // the solution of the Galerkin system
	tangent        *modal.Modes // its derivatives by the initial amplitudes
	scale          float64      // multiplies the operator
}

func (r nonlinearPropagation) gradients() modal.Columns { return modal.NewColumns(r.tangent, nil) }

// gradient returns the tangent modes at x, evolved to τ.
func (r nonlinearPropagation) gradient(x []float64, tau float64) ([]float64, error) {
	later, err := r.tangent.Evolve(r.scale * tau)
	if err != nil {
		return nil, err
	}
	return later.At(x, later.Len()), nil
}
