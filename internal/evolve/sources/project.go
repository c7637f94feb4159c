package sources

import (
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A projector takes a function on the interior, or on one side, to amplitudes.
type projector struct {
	rules []func() Rule // for each factor
	nodes kernel.Mat    // all combinations of theirs
	cells boxes         // of those; may be nil

	modes int

	// direct, if not nil, takes the place of those.
	direct func(shape func(x []float64) float64) ([]float64, error)
}

func (s *Space) projector(term Term) (*projector, error) {
	p, side := &projector{modes: s.Modes.Len()}, term.Side
	if s.direct != nil {
		p.direct = func(shape func(x []float64) float64) ([]float64, error) {
			return s.direct(modal.Load{Shape: shape, Side: side, Initial: term.Initial})
		}
		return p, nil
	}
	var nodes []kernel.Mat // of each rule
	for _, f := range s.factors {
		rule := f.Source
		if term.Initial || side.Boundary() {
			rule = f.Inner
		}
		p.rules, nodes = append(p.rules, rule), append(nodes, f.Nodes)
	}
	switch axis, end := side.Index, side.Kind-modal.Lower; {
	case !side.Boundary():
		for _, f := range s.factors {
			p.cells = append(p.cells, f.Cells)
		}
		if slices.Contains(p.cells, nil) {
			p.cells = nil
		}
	case !side.End():
		return nil, fault.New(fault.ErrSetting, "%s is on an edge, and this operator takes no data by edge; "+
			"use Lower or Upper on an interval or a box, and operators.FEM on a region", term.Name)
	case axis < 0 || axis >= len(s.factors) || s.factors[axis].Ends[end].Nodes.Rows == 0:
		return nil, fault.New(fault.ErrSetting,
			"that end of axis %d takes no boundary data: it is periodic, the centre of a round body, or not an end of an "+
				"interval or a box, or a wrapper such as Reuse hides the methods of pestr.Drivable; give the operator itself, "+
				"or embed it in the wrapper", axis)
	default:
		rule := s.factors[axis].Ends[end]
		p.rules[axis], nodes[axis] = func() Rule { return rule }, rule.Nodes
	}
	count := 1
	for _, own := range nodes {
		count *= own.Rows
	}
	p.nodes = kernel.New(count, s.Modes.Dim)
	for i := range count {
		x, rest := p.nodes.Row(i), i
		for _, own := range slices.Backward(nodes) {
			first := len(x) - own.Cols
			copy(x[first:], own.Row(rest%own.Rows))
			x = x[:first]
			rest /= own.Rows
		}
	}
	return p, nil
}

// Amplitudes returns those of a term at each time, or once if it has no Func. It
// leaves out any series.
func (s *Space) Amplitudes(term Term, times []float64) ([]float64, error) {
	p, err := s.projector(term)
	if err != nil {
		return nil, err
	}
	if term.Func == nil {
		times = times[:1]
	}
	amplitudes, err := p.project(term.Name, term.spatial(), times)
	return amplitudes.Data, err
}

// averageJumps corrects a column of the values of f.
func (p *projector) averageJumps(column kernel.Mat, f func(x []float64) float64) {
	values, point := column.Clone().Data, make([]float64, 1)
	if len(p.cells) > 1 {
		p.cells.average(values, f)
	} else {
		p.cells[0].average(values, func(x float64) float64 {
			point[0] = x
			return f(point)
		})
	}
	for i, v := range values {
		column.Set(i, 0, v)
	}
}

// project returns the amplitudes of f at each time, one time to a row.
func (p *projector) project(name string, f func(x []float64, t float64) float64, times []float64) (kernel.Mat, error) {
	if p.direct != nil {
		return p.projectDirectly(name, f, times)
	}
	values := kernel.New(p.nodes.Rows, len(times))
	for i := range p.nodes.Rows {
		x, row := p.nodes.Row(i), values.Row(i)
		for n, t := range times {
			row[n] = f(x, t)
			if !fault.Finite(row[n]) {
				return values, fault.New(fault.ErrNotFinite, "%s is %g at %v and time %g", name, row[n], x, t)
			}
		}
	}
	if kernel.MaxAbs(values.Data) == 0 {
		return kernel.New(len(times), p.modes), nil
	}
	for n, t := range times {
		if p.cells != nil {
			p.averageJumps(values.ColRange(n, n+1), func(x []float64) float64 { return f(x, t) })
		}
	}
	// Each product sums over the leading axis, and puts its modes at the end.
	for _, rule := range p.rules {
		r := rule()
		byNode := kernel.Wrap(values.Data, r.Nodes.Rows, len(values.Data)/r.Nodes.Rows)
		values = kernel.Product(byNode.T(), r.Weights)
	}
	return kernel.Wrap(values.Data, len(times), len(values.Data)/len(times)), nil
}

func (p *projector) projectDirectly(
	name string, f func(x []float64, t float64) float64, times []float64,
) (kernel.Mat, error) {
	var all []float64
	for _, t := range times {
		amplitudes, err := p.direct(func(x []float64) float64 { return f(x, t) })
		if err == nil && !fault.Finite(amplitudes...) {
			err = fault.New(fault.ErrNotFinite, "%s is not finite somewhere at time %g", name, t)
		}
		if err != nil {
			return kernel.Mat{}, err
		}
		all = append(all, amplitudes...)
	}
	return kernel.Wrap(all, len(times), len(all)/len(times)), nil
}
