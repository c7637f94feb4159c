package store

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Forced is the forced part of a model with a discrepancy, from version 2 on. It holds the
// frames, which a loaded model filters again. Its names are part of the format.
type Forced struct {
	Modes                 int
	Forcing, Precisions   []float64
	Step                  float64
	Places                Matrix
	Noise, DOF, Explained float64

	// The estimate is the model's, with these for the offsets too.
	Coef  []float64
	Extra Matrix

	Sensors []Sensor
	Frames  []Frame
	Rest    Matrix
	Level   float64
}

// Sensor is how the readings of a frame see the modes.
type Sensor struct {
	Rows       int
	Scale      float64
	Data       []float64
	Triangular bool
	Sites      []int
	Roots      []float64
}

// Frame is the readings at one time.
type Frame struct {
	Time   float64
	Sensor int
	Values []float64
}

// fromForced returns nil for a model without a discrepancy.
func fromForced(f *forced.Field) *Forced {
	if f == nil {
		return nil
	}
	saved := &Forced{
		Modes:      f.Span.Len(),
		Forcing:    f.System.Forcing,
		Precisions: f.Precisions,
		Step:       f.Learned.Step,
		Places:     fromMat(f.Places),
		Noise:      f.Noise,
		DOF:        f.DOF,
		Explained:  f.Explained,
		Coef:       f.Estimate.Coef,
		Extra:      fromMat(f.Estimate.Extra),
		Rest:       fromMat(f.Rest),
		Level:      f.Level,
	}
	numbers := map[*kalman.Sensor]int{}
	for _, frame := range f.Frames {
		if _, known := numbers[frame.Sensor]; !known {
			numbers[frame.Sensor] = len(saved.Sensors)
			saved.Sensors = append(saved.Sensors, Sensor(*frame.Sensor))
		}
		saved.Frames = append(saved.Frames, Frame{frame.Time, numbers[frame.Sensor], frame.Values.Clone().Data})
	}
	return saved
}

// restore returns the forced part of a model that is otherwise whole.
func (f *Forced) restore(ctx context.Context, m *fitted.Model) (*forced.Field, error) {
	if f.Modes > m.Span.Basis.Len() {
		return nil, evolve.ErrOtherEquation
	}
	system := kalman.System{Forcing: f.Forcing, Columns: m.Span.Columns, Covariates: len(m.Names), Sites: len(m.Offsets)}
	learned := forced.Learned{Step: f.Step, Precisions: f.Precisions, Noise: f.Noise, DOF: f.DOF, Explained: f.Explained}
	record, okRecord := f.record(system)
	extra, okExtra := f.Extra.mat(len(f.Coef))
	places, okPlaces := f.Places.mat(m.Span.Basis.Dim)
	outside := indices.Where(places.Rows, func(i int) bool {
		return !okPlaces || m.Span.Basis.CheckPoint(places.Row(i)) != nil
	})
	if !okRecord || !okExtra || !okPlaces || outside != nil || !f.valid(m, system.Size()) {
		return nil, errInconsistent
	}
	learned.Places = places
	span := m.Span.Head(f.Modes)
	var err error
	if system.Dynamics, err = forced.Dynamics(ctx, span, m.Evolution, f.Step, places); err != nil {
		return nil, err
	}
	filter, err := system.Filter(ctx, record)
	if err != nil {
		return nil, err
	}
	return forced.New(filter, &lsq.Estimate{Coef: f.Coef, Root: m.Estimate.Root, Extra: extra}, span, m.Evolution, learned)
}

// valid reports whether the parts that are no frames suit a model with so many coefficients.
func (f *Forced) valid(m *fitted.Model, size int) bool {
	modes := f.Modes > 0 && indices.Leading(m.Span.Picked) && (m.Span.Len() == 0 || m.Span.Len() == f.Modes)
	lengths := len(f.Forcing) == f.Modes && len(f.Coef) == size && len(f.Precisions) == size
	sizes := slices.Concat(f.Forcing, f.Precisions, []float64{f.Noise, f.DOF, f.Explained})
	finite := fault.Finite(sizes...) && fault.Finite(f.Coef...) && fault.Finite(f.Level)
	return modes && lengths && finite && slices.Min(sizes) >= 0 && fault.Positive(f.Step) && m.Evolution.Flow == nil
}

// record returns the frames, and whether they suit a system.
func (f *Forced) record(s kalman.System) (r kalman.Record, ok bool) {
	values := s.Covariates + 1
	r.Level = f.Level
	if r.Rest, ok = f.Rest.mat(values); !ok || r.Rest.Rows != values {
		return r, false
	}
	if slices.ContainsFunc(f.Sensors, func(sensor Sensor) bool { return !sensor.valid(f.Modes, s.Sites) }) {
		return r, false
	}
	last := 0.0
	for _, frame := range f.Frames {
		if frame.Sensor < 0 || frame.Sensor >= len(f.Sensors) || !(frame.Time >= last) || !fault.Finite(frame.Time) {
			return r, false
		}
		sensor := (*kalman.Sensor)(&f.Sensors[frame.Sensor])
		matrix, ok := Matrix{values, sensor.Rows, frame.Values}.mat(sensor.Rows)
		if !ok {
			return r, false
		}
		r.Frames, last = append(r.Frames, kalman.Frame{Time: frame.Time, Sensor: sensor, Values: matrix}), frame.Time
	}
	return r, last > 0
}

func (s Sensor) valid(modes, sites int) bool {
	numbers := float64(s.Rows) * float64(modes)
	switch {
	case s.Scale != 0:
		numbers = 0
	case s.Triangular:
		numbers = (numbers + float64(modes)) / 2
	}
	square := s.Scale != 0 || s.Triangular
	shaped := s.Rows > 0 && (!square || s.Rows == modes) && float64(len(s.Data)) == numbers &&
		!(s.Scale != 0 && s.Triangular)
	offsets := len(s.Sites) == len(s.Roots) && len(s.Sites) == min(sites, 1)*s.Rows && (sites == 0 || !square)
	known := !slices.ContainsFunc(s.Sites, func(site int) bool { return site < 0 || site >= sites })
	return shaped && offsets && known && s.Scale >= 0 && fault.Finite(s.Scale) && fault.Finite(s.Data...) &&
		fault.Finite(s.Roots...)
}
