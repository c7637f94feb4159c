package infer

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
)

// Diagnosis has the fields of a pestr.Diagnosis, which documents them.
type Diagnosis struct {
	Times, ByTime []float64 // the middle of each period, and its root mean square residual
	ByMode        []float64 // the residuals' component along each mode, over what noise would give
	PValue        float64   // of the strongest test for lack of fit
	Excess        float64   // the share of the RSS that the alternative of that test explains
	Warnings      []fault.Warning
}

// Diagnose checks a model against the surveyed sample that it was fitted to.
func Diagnose(ctx context.Context, m *fitted.Model, data *design.Sample) (*Diagnosis, error) {
	if data.Rows == 0 {
		return nil, design.ErrNoReadings
	}
	data, err := asFitted(ctx, m, data)
	if err != nil {
		return nil, err
	}
	values, err := m.Residuals(ctx, data)
	if err != nil {
		return nil, err
	}
	residuals, err := data.WithU(values).WithoutCovariates().Locate(m.Span.Basis)
	if err != nil {
		return nil, err
	}
	residuals.Offsets = nil // they are subtracted already
	d := new(Diagnosis)
	if err := d.summarizeResiduals(ctx, m, residuals); err != nil {
		return nil, err
	}
	worst, err := lackOfFit(ctx, m, data, independentNoise)
	if err != nil {
		return nil, err
	}
	d.PValue, d.Excess = worst.pValue, worst.excess
	if worst.pValue < significance {
		d.Warnings = []fault.Warning{worst.warning()}
	}
	return d, nil
}

// CheckShortRecord tests a finished linear model for lack of fit, if it has no warning yet and its readings are too few
// for their residuals to show a pattern. The test takes several fits, which for so few readings is well under a
// millisecond.
func CheckShortRecord(ctx context.Context, m *fitted.Model, data *design.Sample) error {
	const (
		fewest = 12 // readings; fewer leave the alternatives no estimate of the noise
		few    = 64 // readings; more can show a pattern in their residuals
	)
	if data.Rows < fewest || data.Rows > few || m.Warnings != nil || m.Evolution.Reaction != nil {
		return nil
	}
	data, err := asFitted(ctx, m, data)
	if err == nil {
		_ = WarnOfLackOfFit(ctx, m, data) // the readings may be too few for the test, which is no fault of the fit
	}
	return ctx.Err()
}

// asFitted returns a surveyed sample with the offsets and the weights that the model was fitted under.
func asFitted(ctx context.Context, m *fitted.Model, data *design.Sample) (_ *design.Sample, err error) {
	if m.Offsets != nil {
		if data, err = noise.WithOffsets(data); err != nil {
			return nil, err
		}
	}
	return noise.Of(m).Reweigh(ctx, m, data)
}

// A period is a closed interval of time.
type period struct{ from, to float64 }

func (p period) contains(t float64) bool { return p.from <= t && t <= p.to }

// periods returns a period for each distinct time of a sample, or for groups of times if they are many or have few
// readings each.
func periods(s *design.Sample) []period {
	const (
		mostTimes  = 256 // the most times that a chart can show singly
		mostGroups = 32  // the most groups that replace them
		perTime    = 4   // the fewest readings at a time, on average, for a root mean square
		perGroup   = 8   // about the fewest in a group
	)
	times := slices.Compact(slices.Sorted(slices.Values(s.T)))
	n := len(times)
	if n > mostTimes || s.Scattered && n > s.Rows/perTime {
		n = min(mostGroups, s.Rows/perGroup+1, n)
	}
	periods := make([]period, n)
	for g := range periods {
		periods[g] = period{from: times[g*len(times)/n], to: times[(g+1)*len(times)/n-1]}
	}
	return periods
}

// summarizeResiduals sets Times, ByTime and ByMode. In each period, the component of the residuals r along the shape ψ
// of a mode has the square (ψᵀr)²/ψᵀψ, whose mean under pure noise is σ². ByMode is the root of its mean over the
// periods, over σ.
func (d *Diagnosis) summarizeResiduals(ctx context.Context, m *fitted.Model, residuals *design.Sample) error {
	shapes := modal.NewColumns(m.Span.Columns.Frozen(), nil)
	var (
		squares = make([]float64, shapes.Len()) // of each mode's component, summed over the periods
		seen    = make([]float64, shapes.Len()) // the number of periods in which each mode is not zero
		rss     float64
	)
	for _, period := range periods(residuals) {
		part := residuals.Where(period.contains)
		if err := part.Survey(ctx, m.Pool); err != nil {
			return err
		}
		if part.Rows == 0 {
			continue
		}
		stats, err := (&design.LeastSquares{Sample: part, Columns: shapes, Pool: m.Pool}).Stats(ctx, nil)
		if err != nil {
			return err
		}
		rss += stats.Values.At(0, 0)
		d.Times = append(d.Times, (period.from+period.to)/2)
		d.ByTime = append(d.ByTime, math.Sqrt(stats.Values.At(0, 0)/part.N))
		for j, cross := range stats.Cross.Row(0) {
			if norm2 := *stats.Gram.Diag(j); norm2 > 0 {
				squares[j] += cross * cross / norm2
				seen[j]++
			}
		}
	}
	noiseVariance := rss / residuals.N
	d.ByMode = make([]float64, len(squares))
	for j, sum := range squares {
		if sum > 0 {
			d.ByMode[j] = math.Sqrt(sum / seen[j] / noiseVariance)
		}
	}
	return nil
}
