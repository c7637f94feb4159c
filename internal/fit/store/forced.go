package store

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
)

// Forced is the forced part of a model with a discrepancy, from version 2 on. It holds the
// frames, which a loaded model filters again. Its names are part of the format.
type Forced struct {
	Modes                 int
	Forcing, Precisions   []float64
	Step                  float64
	Places                Matrix
	Noise, DOF, Explained float64

	// Version 2 fitted any offsets as the last coefficients, and these are the estimate with them. The last Precisions
	// are then theirs too.
	Coef  []float64
	Extra Matrix

	Sensors []Sensor
	Frames  []Frame
	Rest    Matrix
	Level   float64

	// From version 3 on.
	Memory   float64
	Network  *Network
	Elements int
}

// Network is the local terms of the sites.
type Network struct {
	Sites           [][]float64
	Drift, Constant Part
	Memory          float64

	SensorErrors, Closed bool

	// The tails are of TailModes modes, from the first that is not forced. TailAsked is the argument of Eigenpairs.
	TailAsked, TailModes int
}

// Part is the law of one local term.
type Part struct {
	Tail []float64
	Own  float64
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
func fromForced(m *fitted.Model) *Forced {
	f := m.Forced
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
		Memory:     f.Memory,
		Network:    fromNetwork(f.Network),
		Elements:   m.Elements,
		Rest:       fromMat(f.Rest),
		Level:      f.Level,
	}
	numbers := map[*kalman.Design]int{}
	for _, frame := range f.Frames {
		if _, known := numbers[frame.Design]; !known {
			sensor := Sensor(*frame.Design)
			if f.Network == nil { // the fit found no local terms at its sites
				sensor.Sites, sensor.Roots = nil, nil
			}
			numbers[frame.Design] = len(saved.Sensors)
			saved.Sensors = append(saved.Sensors, sensor)
		}
		saved.Frames = append(saved.Frames, Frame{frame.Time, numbers[frame.Design], frame.Values.Clone().Data})
	}
	return saved
}

func fromNetwork(n *forced.Network) *Network {
	if n == nil {
		return nil
	}
	saved := &Network{Sites: n.Sites, Drift: Part(n.Drift), Constant: Part(n.Constant), Memory: n.Memory,
		SensorErrors: n.SensorErrors, Closed: n.Closed}
	if n.Tail != nil {
		saved.TailAsked, saved.TailModes = n.Tail.Asked, n.Tail.Len()
	}
	return saved
}

// migrate turns the offsets of version 2 into the constants of a network, which have the same prior. That version did
// not count the elements of U, so they are taken to have all been present.
func (f *Forced) migrate(m *fitted.Model) {
	f.Elements = int(m.N) + len(m.Discounted)
	if len(m.Discounted) > 0 {
		f.Elements = max(f.Elements, slices.Max(m.Discounted)+1)
	}
	first := len(f.Precisions) - len(m.Offsets)
	if m.Offsets == nil || first < 0 {
		return
	}
	f.Network = &Network{Constant: Part{Own: 1 / f.Precisions[first]}, Memory: f.Step, SensorErrors: true, Closed: true}
	for _, offset := range m.Offsets {
		f.Network.Sites = append(f.Network.Sites, offset.Place)
	}
	f.Precisions = f.Precisions[:first]
}

// restore gives a model that is otherwise whole its forced part.
func (f *Forced) restore(ctx context.Context, m *fitted.Model, version uint32) (err error) {
	if f.Modes > m.Span.Basis.Len() {
		return evolve.ErrOtherEquation
	}
	if version < networkVersion {
		f.migrate(m)
	}
	system := kalman.System{Forcing: f.Forcing, Memory: f.Memory, Columns: m.Span.Columns, Covariates: len(m.Names)}
	learned := forced.Learned{Step: f.Step, Precisions: f.Precisions, Noise: f.Noise, DOF: f.DOF, Explained: f.Explained}
	record, okRecord := f.record(system)
	places, okPlaces := f.Places.mat(m.Span.Basis.Dim)
	outside := indices.Where(places.Rows, func(i int) bool {
		return !okPlaces || m.Span.Basis.CheckPoint(places.Row(i)) != nil
	})
	if !okRecord || !okPlaces || outside != nil || !f.valid(m, system.Size()) || !f.Network.valid(m) {
		return errInconsistent
	}
	learned.Places = places
	if learned.Network, err = f.Network.restore(ctx, m.Evolution.Operator, f.Modes); err != nil {
		return err
	}
	span := m.Span.Head(f.Modes)
	system.Local = learned.Network.Terms()
	if system.Dynamics, err = forced.Dynamics(ctx, span, m.Evolution, f.Step, places); err != nil {
		return err
	}
	filter, err := system.Filter(ctx, record)
	if err != nil {
		return err
	}
	m.Elements = f.Elements
	m.Forced, err = forced.New(filter, m.Estimate, span, m.Evolution, learned)
	return err
}

// networkVersion is the first format with a Network.
const networkVersion = 3

// restore returns the network of an operator with so many forced modes, or nil for nil.
func (n *Network) restore(ctx context.Context, op modal.Operator, modes int) (*forced.Network, error) {
	if n == nil {
		return nil, nil
	}
	var tail *modal.Span
	if n.TailModes > 0 {
		spectrum, err := modal.NewSpectrum(ctx, op, n.TailAsked-1, false)
		if err != nil {
			return nil, err
		}
		if spectrum.Basis.Len() < modes+n.TailModes {
			return nil, evolve.ErrOtherEquation
		}
		tail = spectrum.Pick(indices.Range(modes + n.TailModes)[modes:])
	}
	law := forced.Law{Drift: forced.Part(n.Drift), Constant: forced.Part(n.Constant), Memory: n.Memory,
		SensorErrors: n.SensorErrors, Closed: n.Closed}
	return forced.NewNetwork(ctx, law, tail, n.Sites)
}

func (n *Network) sites() int {
	if n == nil {
		return 0
	}
	return len(n.Sites)
}

// valid reports whether the network, which may be nil, suits a model.
func (n *Network) valid(m *fitted.Model) bool {
	if n == nil {
		return m.Offsets == nil
	}
	for _, p := range []Part{n.Drift, n.Constant} {
		variances := append(slices.Clone(p.Tail), p.Own)
		if len(p.Tail) > max(n.TailModes, 0) || !fault.Finite(variances...) || slices.Min(variances) < 0 {
			return false
		}
	}
	dim := m.Span.Basis.Dim
	for _, footprint := range n.Sites {
		if len(footprint) == 0 || len(footprint) != dim && len(footprint)%(dim+1) != 0 {
			return false
		}
		for node := range slices.Chunk(footprint, dim+1) {
			if !fault.Finite(node...) || m.Span.Basis.CheckPoint(node[:dim]) != nil {
				return false
			}
		}
	}
	offsets := m.Offsets == nil || len(m.Offsets) == len(n.Sites) && n.Constant.Own > 0
	tail := n.TailModes <= 0 || n.TailModes <= n.TailAsked && n.TailAsked <= modal.MaxModes+1
	return len(n.Sites) > 0 && len(n.Sites) <= forced.MaxSites && offsets && tail && fault.Positive(n.Memory) &&
		n.Drift.Own+n.Constant.Own > 0
}

// valid reports whether the parts that are no frames suit a model with so many coefficients.
func (f *Forced) valid(m *fitted.Model, size int) bool {
	modes := f.Modes > 0 && indices.Leading(m.Span.Picked) && (m.Span.Len() == 0 || m.Span.Len() == f.Modes)
	lengths := len(f.Forcing) == f.Modes && len(f.Precisions) == size
	sizes := slices.Concat(f.Forcing, f.Precisions, []float64{f.Noise, f.DOF, f.Explained, f.Memory, float64(f.Elements)})
	finite := fault.Finite(sizes...) && fault.Finite(f.Level)
	return modes && lengths && finite && slices.Min(sizes) >= 0 && fault.Positive(f.Step) && m.Evolution.Flow == nil
}

// record returns the frames, and whether they suit a system.
func (f *Forced) record(s kalman.System) (r kalman.Record, ok bool) {
	values := s.Covariates + 1
	r.Level = f.Level
	if r.Rest, ok = f.Rest.mat(values); !ok || r.Rest.Rows != values {
		return r, false
	}
	if slices.ContainsFunc(f.Sensors, func(sensor Sensor) bool { return !sensor.valid(f.Modes, f.Network.sites()) }) {
		return r, false
	}
	last := 0.0
	for _, frame := range f.Frames {
		if frame.Sensor < 0 || frame.Sensor >= len(f.Sensors) || !(frame.Time >= last) || !fault.Finite(frame.Time) {
			return r, false
		}
		sensor := (*kalman.Design)(&f.Sensors[frame.Sensor])
		matrix, ok := Matrix{values, sensor.Rows, frame.Values}.mat(sensor.Rows)
		if !ok {
			return r, false
		}
		r.Frames, last = append(r.Frames, kalman.Frame{Time: frame.Time, Design: sensor, Values: matrix}), frame.Time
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
