package calib

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
)

// warnOfHiddenField warns if the fitted field, somewhere in the domain, lies outside the range of the readings by more
// than the width of that range. The prior leaves the size of the field free, so a large reservoir between a few sensors
// can feed them as a wall or a source would. The residuals are then white, and no test of them can tell.
func (s *calibration) warnOfHiddenField(ctx context.Context, model *fitted.Model, p *marginal.Point) error {
	// The field is checked after this share of the record, by when a true hot spot has mostly reached a sensor.
	const underWay = 0.1
	if s.reacts || p.HasFewModes() {
		return nil
	}
	shrunk, err := p.Model(ctx, p.Theta(), choose.Shrink{MaxK: p.Modes()})
	if err != nil {
		return ctx.Err()
	}
	t := s.Data.First + underWay*(s.Data.Last-s.Data.First)
	driven := shrunk.WithCoefficients(make([]float64, len(shrunk.Estimate.Coef))) // what the sources alone would do
	read, estimated := residual.RangesOf(s.Data), residual.NoRanges()
	usual := read // the range of the readings, widened by the response to the sources
	for _, x := range residual.DomainPoints(shrunk) {
		f := shrunk.Span.Basis.Field(x)
		if u, err := shrunk.At(x, t); err == nil {
			estimated[f].Include(u)
		}
		if u, err := driven.At(x, t); err == nil && u != 0 {
			usual[f].Include(u)
		}
	}
	for f, field := range estimated {
		if r := usual[f]; read[f].Width() >= 0 && (field.Min < r.Min-r.Width() || field.Max > r.Max+r.Width()) {
			model.Warn(fault.WarnLackOfFit, "The parameters rest on a field that runs from %.3g to %.3g, far beyond the "+
				"readings, where no sensor is. That also mimics a wrong wall or a missing source, and they may then be several "+
				"times off. Check those, and give Equation.Initial if the start is known.", field.Min, field.Max)
			break
		}
	}
	return nil
}
