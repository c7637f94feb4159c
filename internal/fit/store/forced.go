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

// Forced is the part of a model that a discrepancy's random forcing adds, from version 2 on. It holds the frames,
// through which loading runs the Kalman filter again. The names of the fields in this file are part of the format.
// Variances are in units of the variance of the noise.
type Forced struct {
	Modes      int       // the number of leading modes that are forced
	Forcing    []float64 // the variance that each of those modes receives in unit time
	Precisions []float64 // of the prior of each coefficient
	Step       float64   // a typical time between frames
	Places     Matrix    // for forced.Dynamics, one to a row
	Noise      float64   // the standard deviation of the white noise
	DOF        float64   // the degrees of freedom of that estimate
	Explained  float64   // the share of the signal that is not forced

	// Coef and Extra occur only in version 2, which fitted any offsets as further coefficients, and saved that estimate
	// here. The last Precisions are then the offsets' too. Loading ignores both fields, but must be able to decode them.
	Coef  []float64
	Extra Matrix

	Sensors []Sensor // the distinct designs of the frames
	Frames  []Frame  // in order of time
	Rest    Matrix   // the cross products of the values that lie outside the modes; see kalman.Record
	Level   float64  // about the amplitude of the lowest mode, which the filter takes out to keep its digits

	// From version 3 on.
	Memory   float64  // the correlation time of the forcing; 0 if it is white
	Network  *Network // nil if the sites have no local terms
	Elements int      // of U in all the data so far, from which an update numbers its readings
}

// Network is a saved forced.Network: the sites that have local random terms, and the law of those terms.
type Network struct {
	Sites           [][]float64 // the footprint of each: a place, or the nodes and weights of an average
	Drift, Constant Part        // the term that drifts in time, and the term that does not
	Memory          float64     // the correlation time of the drift

	SensorErrors bool // what is peculiar to a site is an error of its sensor, and no part of the field
	Closed       bool // new sites get no local terms, as in a model from version 2

	// The tail is the TailModes modes that follow the forced ones. TailAsked is the number of modes that Eigenpairs was
	// asked for, to find them.
	TailAsked, TailModes int
}

// Part is the law of one local term. Between sites i and j it has the covariance Σₖ Tail[k]·ψₖ(xᵢ)ψₖ(xⱼ) + Own·δᵢⱼ,
// over the modes ψₖ of the tail.
type Part struct {
	Tail []float64
	Own  float64
}

// Sensor is a saved kalman.Design: the matrix, Rows × modes, that maps the amplitudes of the modes to the readings of a
// frame.
type Sensor struct {
	Rows       int
	Scale      float64   // if not 0, the matrix is this multiple of the identity, and Data is empty
	Data       []float64 // the matrix, by rows
	Triangular bool      // each row of Data starts on the diagonal
	Sites      []int     // the site whose local terms each row sees; nil without a Network
	Roots      []float64 // the factor on those terms in each row
}

// Frame is the readings at one time.
type Frame struct {
	Time   float64   // since the origin
	Sensor int       // an index into Forced.Sensors
	Values []float64 // the covariates and then U, each with an element for each row of the sensor
}

// fromForced returns the saved form of a model's forced part, or nil for a model without a discrepancy.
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
	numbers := map[*kalman.Design]int{} // the index in Sensors of each design, which many frames may share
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

// fromNetwork returns the saved form of a network, or nil for nil.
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

// migrate upgrades a forced part of version 2. Its offsets become the constants of a network, which have the same
// prior. That version did not save Elements, so every element of U is taken to have been present.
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

// restore adds the forced part to a model that is otherwise complete, by filtering the saved frames again.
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

// restore rebuilds the network, whose tail follows the given number of forced modes of the operator. It returns nil for
// nil.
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
	law := forced.LocalPrior{Drift: forced.TermPrior(n.Drift), Constant: forced.TermPrior(n.Constant), Memory: n.Memory,
		SensorErrors: n.SensorErrors, Closed: n.Closed}
	return forced.NewNetwork(ctx, law, tail, n.Sites)
}

// sites returns the number of sites, which is 0 for a nil network.
func (n *Network) sites() int {
	if n == nil {
		return 0
	}
	return len(n.Sites)
}

// valid reports whether the network, which may be nil, has valid variances, has its sites in the model's domain, and
// agrees with the model's offsets.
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

// valid reports whether the fields other than the frames and the network suit a model with size coefficients.
func (f *Forced) valid(m *fitted.Model, size int) bool {
	modes := f.Modes > 0 && indices.Leading(m.Span.Picked) && (m.Span.Len() == 0 || m.Span.Len() == f.Modes)
	lengths := len(f.Forcing) == f.Modes && len(f.Precisions) == size
	scalars := []float64{f.Noise, f.DOF, f.Explained, f.Memory, float64(f.Elements)}
	sizes := slices.Concat(f.Forcing, f.Precisions, scalars)
	finite := fault.Finite(sizes...) && fault.Finite(f.Level)
	return modes && lengths && finite && slices.Min(sizes) >= 0 && fault.Positive(f.Step) && m.Evolution.Flow == nil
}

// record returns the frames, and whether they are in order of time and have the shapes that a system needs.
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

// valid reports whether the sensor is finite, and has the right shape for the given numbers of modes and of sites.
func (s Sensor) valid(modes, sites int) bool {
	numbers := float64(s.Rows) * float64(modes) // the length that Data must have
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
