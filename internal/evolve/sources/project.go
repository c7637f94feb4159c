package sources

import (
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A projector maps a function on the interior, or on one side, to amplitudes of the modes, by a product of quadrature
// rules.
type projector struct {
	rules []func() Rule // one for each factor
	nodes kernel.Mat    // all combinations of the rules' nodes, one to a row, with the last factor varying fastest
	cells boxes         // the cells of the nodes, over which jumps are averaged; may be nil

	modes int // the number of amplitudes

	// reduce, if not nil, is the projection of the operator's own reduction. It replaces the rules, nodes and cells.
	reduce func(shape func(x []float64) float64) ([]float64, error)
}

// projector returns the projector for the side and the kind of a term, or an error if that side takes no data.
func (s *Space) projector(term Term) (*projector, error) {
	p, side := &projector{modes: s.Modes.Len()}, term.Side
	if s.reduce != nil {
		p.reduce = func(shape func(x []float64) float64) ([]float64, error) {
			return s.reduce(modal.Load{Shape: shape, Side: side, Initial: term.Initial})
		}
		return p, nil
	}
	var nodes []kernel.Mat // of each rule
	for _, f := range s.factors {
		rule := f.SourceRule
		if term.Initial || side.Boundary() {
			rule = f.StateRule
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
	default: // along its own axis, boundary data has the one-point rule of its end
		rule := s.factors[axis].Ends[end]
		p.rules[axis], nodes[axis] = func() Rule { return rule }, rule.Nodes
	}

	// List the nodes of the product rule.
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

// Amplitudes returns the projection of a term on the modes at each of the times, one time after another, or only at
// the first time if the term has no Func. It leaves out any series.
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

// averageJumps corrects a column that holds f at the nodes, by averaging f over the cells in which it jumps.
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

// project returns the amplitudes of f at each time, one time to a row. The name of the term is for errors.
func (p *projector) project(name string, f func(x []float64, t float64) float64, times []float64) (kernel.Mat, error) {
	if p.reduce != nil {
		return p.projectByReduction(name, f, times)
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

	// Apply the rules one axis at a time. Each product sums over the nodes of the leading axis, and makes that factor's
	// modes the last axis.
	for _, rule := range p.rules {
		r := rule()
		byNode := kernel.Wrap(values.Data, r.Nodes.Rows, len(values.Data)/r.Nodes.Rows)
		values = kernel.Product(byNode.T(), r.Weights)
	}
	return kernel.Wrap(values.Data, len(times), len(values.Data)/len(times)), nil
}

// projectByReduction is project for the space of an operator's own reduction.
func (p *projector) projectByReduction(
	name string, f func(x []float64, t float64) float64, times []float64,
) (kernel.Mat, error) {
	var all []float64
	for _, t := range times {
		amplitudes, err := p.reduce(func(x []float64) float64 { return f(x, t) })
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
