package calib

import (
	"context"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A grouping splits the readings into groups that are about independent.
type grouping struct {
	name  string
	count int
	of    func(r, c int) int
}

// groupings returns those that a sample is large enough for.
func groupings(data *design.Sample, pattern residual.Pattern) (all []grouping) {
	const (
		few   = 8  // groups, so that each is wider than the correlation
		many  = 32 // which measure a standard error to 13%
		least = 4
	)
	site, sites := data.SiteOrder()
	groups, name := min(sites, many), "sites"
	if pattern.InSpace() && sites >= 2*few {
		groups = few
	}
	if groups < sites {
		name = "groups of sites"
	}
	// A few sites measure an error poorly, but nothing else shows their offsets.
	if groups >= few || groups >= least && pattern.BySite() {
		all = append(all, grouping{name: name, count: groups, of: func(_, c int) int { return site[c] * groups / sites }})
	}

	// With enough sites, those take in any correlation in time. The blocks are then only
	// for what the sites share, and long ones would take a seasonal misfit for chance.
	time, times := data.TimeOrder()
	blocks := min(times, few)
	if groups >= few {
		blocks = min(times, many)
	}
	block := func(r, c int) int {
		if data.Scattered {
			r = c
		}
		return time[r] * blocks / times
	}
	if blocks >= least {
		all = append(all, grouping{name: "blocks of time", count: blocks, of: block})
	}
	return all
}

// A linearization is the problem of a small change of θ and of the coefficients.
type linearization struct {
	model     *fitted.Model
	residuals *design.Sample // whose last covariates are the change of the fit along each axis
	axes      int
}

func (s *search) linearize(minimum *minimize.Minimum, model *fitted.Model) (*linearization, error) {
	residuals, err := fit.Residuals(s.ctx, model, s.data)
	if err != nil {
		return nil, err
	}
	for _, axis := range minimum.Axes {
		change, err := s.changeAlong(minimum.Theta, axis, model, residuals.U())
		if err != nil {
			return nil, err
		}
		residuals = residuals.WithCovariate("a parameter", change)
	}
	return &linearization{model: model, residuals: residuals, axes: len(minimum.Axes)}, nil
}

// changeAlong returns how the fit changes along an axis, with its coefficients
// refitted. It is zero if θ cannot move that way.
func (s *search) changeAlong(theta, axis []float64, model *fitted.Model, residuals kernel.Mat) (kernel.Mat, error) {
	const linear = 0.02 // a distance on the natural scale
	ahead := s.clamp(floats.AddTo(make([]float64, len(theta)), theta, axis))
	length := min(1, linear/minimize.Distance(s.ranges(), theta, ahead))
	for _, step := range []float64{length, -length} {
		moved := floats.AddScaledTo(make([]float64, len(theta)), theta, step, axis)
		if !floats.Equal(moved, s.clamp(moved)) {
			continue
		}
		neighbour, err := s.fit(moved, model.Repeat(), fit.Trial)
		if err != nil {
			continue
		}
		change, err := neighbour.Residuals(s.ctx, s.data)
		if err != nil {
			return change, err
		}
		floats.Sub(change.Data, residuals.Data)
		floats.Scale(-1/step, change.Data)
		return change, nil
	}
	return kernel.New(s.data.Shape()), s.ctx.Err()
}

// leaveOut returns how far θ moves along each axis without each group, one to a row.
func (l *linearization) leaveOut(ctx context.Context, g grouping) (*mat.Dense, error) {
	const manyReadings = 1 << 18
	if l.residuals.Rows > manyReadings {
		return l.leaveOutOfMany(ctx, g)
	}
	members := make([][]int, g.count)
	for r, c := range l.residuals.Readings() {
		members[g.of(r, c)] = append(members[g.of(r, c)], r*l.residuals.Places()+c)
	}
	moves := mat.NewDense(g.count, l.axes, nil)
	for group, readings := range members {
		rest := l.residuals.Without(readings)
		if err := rest.Survey(ctx, l.model.Pool); err != nil {
			return nil, err
		}
		if rest.Rows == 0 {
			continue
		}
		factor, err := fit.Around(l.model, rest).Design(l.model.Span).Factor(ctx)
		if err != nil {
			return nil, err
		}
		coef := factor.Coefficients(l.model.Span.Columns.Width())
		moves.SetRow(group, coef[len(coef)-l.axes:])
	}
	return moves, nil
}

// leaveOutOfMany is leaveOut in one pass. It holds the coefficients where θ puts
// them, since among so many readings they hardly answer to one group.
func (l *linearization) leaveOutOfMany(ctx context.Context, g grouping) (*mat.Dense, error) {
	changes := l.residuals.Covariates()[len(l.residuals.Names)-l.axes:]
	parts, total := make([]*lsq.Stats, g.count), lsq.NewStats(l.axes, l.axes, 1)
	for group := range parts {
		parts[group] = lsq.NewStats(l.axes, l.axes, 1)
	}
	for r, c := range l.residuals.Readings() {
		part, weight := parts[g.of(r, c)], l.residuals.Weight(r, c)
		for i, change := range changes {
			part.Cross.Data[i] += weight * change.At(r, c) * l.residuals.U().At(r, c)
			_, row := part.Gram.Row(i)
			for j := range row {
				row[j] += weight * change.At(r, c) * changes[j].At(r, c)
			}
		}
	}
	for _, part := range parts {
		total.Add(part)
	}
	moves := mat.NewDense(g.count, l.axes, nil)
	for group, rest := range parts {
		floats.SubTo(rest.Gram.Data, total.Gram.Data, rest.Gram.Data)
		floats.SubTo(rest.Cross.Data, total.Cross.Data, rest.Cross.Data)
		factor, err := rest.Factor(ctx)
		if err != nil {
			return nil, err
		}
		moves.SetRow(group, factor.Coefficients(l.axes))
	}
	return moves, nil
}
