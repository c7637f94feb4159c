package operators

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/num/cheb"
)

// Multiplying an operator by a factor, or adding a constant decay, changes none of its
// modes. So a numerical operator is normalized to take those out before it is solved, and
// within a calibration it is solved again only if something else has changed.

// An affine is the map from an operator 𝓛 to scale·𝓛 + shift, which has the same modes.
type affine struct{ scale, shift float64 }

// basis returns the basis of scale·𝓛 + shift, given the basis b of 𝓛.
func (u affine) basis(b pestr.Basis) pestr.Basis { return viewOf(b).scaled(u.scale, u.shift).basis() }

// coupling returns the Coupling of scale·𝓛 + shift, given the Coupling of 𝓛. Nil stays nil.
func (u affine) coupling(of *mat.Dense) *mat.Dense {
	if of == nil {
		return nil
	}
	var scaled mat.Dense
	scaled.Scale(u.scale, of)
	return &scaled
}

// reduction returns the reduction of scale·𝓛 + shift, given the reduction of 𝓛.
func (u affine) reduction(of *pestr.Reduction) *pestr.Reduction {
	project := func(l pestr.Load) ([]float64, error) {
		g, err := of.Project(l)
		if l.On != (pestr.Side{}) { // boundary data acts through the operator, and so is scaled with it
			g = floats.ScaleTo(make([]float64, len(g)), u.scale, g)
		}
		return g, err
	}
	return &pestr.Reduction{Basis: u.basis(of.Basis), Coupling: u.coupling(of.Coupling), Project: project}
}

// A solvedRegion is the cached result of a solver on a region, with all the input that the solver saw.
type solvedRegion[T any] struct {
	result T
	key    string     // from fingerprint: everything but the coefficients
	log    *sampleLog // the normalized coefficients
}

// solveNormalized writes o as scale·𝓛 + shift, and returns the result of solve for k modes of 𝓛, with that affine
// map. Within a calibration, it reuses an earlier result for the same 𝓛.
func solveNormalized[T any](
	ctx context.Context, o RBF, k int, solve func(RBF, context.Context, int) (T, error),
) (T, affine, error) {
	var none T
	key, u, err := o.fingerprint(k)
	if err != nil {
		return none, u, err
	}

	// Look for an earlier result, with the guessed shift or with none, since the loop below may have dropped it.
	choices := slices.Compact([]affine{u, {scale: u.scale}})
	for _, u := range choices {
		same := func(s solvedRegion[T]) bool { return s.key == key && s.log.matches(o.normalized(u)) }
		if s, found := memo.Find(ctx, same); found {
			return s.result, u, nil
		}
	}

	// The shift is the decay at one point of the outline. If the decay is less elsewhere, 𝓛 has a negative one, and
	// is solved again with no shift.
	for {
		log := &sampleLog{recording: memo.Active(ctx)}
		result, err := solve(log.record(o.normalized(u)), ctx, k)
		if err != nil {
			return none, u, err
		}
		if log.close(); !log.negativeDecay || u.shift == 0 {
			memo.Keep(ctx, solvedRegion[T]{result: result, key: key, log: log})
			return result, u, nil
		}
		u.shift = 0
	}
}

// fingerprint returns a cache key for k and for all of o but the values of its coefficients. It also guesses the
// affine map that normalizes o: the scale is D's xx element and the shift is the decay, both at the middle of the
// first edge.
func (o RBF) fingerprint(k int) (string, affine, error) {
	const samples = 9 // points along each edge that stand for it in the key
	outline := o.Region.Outline()
	if _, err := newFrame(outline, r2.Vec{X: 1}, r2.Vec{Y: 1}); err != nil {
		return "", affine{}, err
	}
	key := fmt.Appendln(nil, k, o.Boundary, o.Edges, o.Tolerance, o.DiffusivityAt == nil, o.Velocity == nil,
		o.Decay == nil)
	u, first := affine{scale: o.Diffusivity}, outline[0][0](0.5)
	if o.DiffusivityAt != nil {
		u.scale, _, _ = o.DiffusivityAt(first[0], first[1])
	}
	if o.Decay != nil {
		u.shift = o.Decay(first[0], first[1])
	}
	for _, loop := range outline {
		key = append(key, '|')
		for _, edge := range loop {
			for i := range samples {
				for _, coordinate := range edge(cheb.Node(i, samples-1)) {
					key = binary.LittleEndian.AppendUint64(key, math.Float64bits(coordinate))
				}
			}
		}
	}
	if !fault.Positive(u.scale) || !fault.Finite(u.shift) { // leave o as it is, so that the solver reports the bad value
		u = affine{scale: 1}
	}
	return string(key), u, nil
}

// normalized returns the 𝓛 for which o is u.scale·𝓛 + u.shift. A tensor that is not positive definite is left
// unscaled, so that the error quotes the caller's values.
func (o RBF) normalized(u affine) RBF {
	l := o
	l.Diffusivity /= u.scale
	if o.DiffusivityAt != nil {
		l.DiffusivityAt = func(x, y float64) (float64, float64, float64) {
			xx, xy, yy := o.DiffusivityAt(x, y)
			if !(xx > 0 && xx*yy > xy*xy) {
				return xx, xy, yy
			}
			return xx / u.scale, xy / u.scale, yy / u.scale
		}
	}
	if o.Velocity != nil {
		l.Velocity = func(x, y float64) (float64, float64) {
			vx, vy := o.Velocity(x, y)
			return vx / u.scale, vy / u.scale
		}
	}
	if o.Decay != nil {
		l.Decay = func(x, y float64) float64 { return (o.Decay(x, y) - u.shift) / u.scale }
	}
	return l
}

// A sampleLog records the coefficients at every place where a solver asked for them. Functions cannot be compared,
// but the solver would take the same steps for any operator that has the same coefficients at those places.
type sampleLog struct {
	mu            sync.Mutex
	recording     bool // the samples are kept, which is of use only in a calibration
	closed        bool // the solver has returned, and later calls are ignored
	negativeDecay bool // the decay was negative at some place

	// A mesh is sampled at millions of places, and the coefficients are often the same at all of them, so the
	// samples are run-length encoded.
	places  []r2.Vec
	samples []sample // the coefficients in each run
	changes []int    // the index in places at which each run starts
}

// A sample is the coefficients at one place: D's xx, xy and yy, then vx and vy, and then the decay.
type sample [6]float64

// sample returns the coefficients at (x, y), with 0 for any whose function is nil.
func (o RBF) sample(x, y float64) (s sample) {
	if o.DiffusivityAt != nil {
		s[0], s[1], s[2] = o.DiffusivityAt(x, y)
	}
	if o.Velocity != nil {
		s[3], s[4] = o.Velocity(x, y)
	}
	if o.Decay != nil {
		s[5] = o.Decay(x, y)
	}
	return s
}

// record returns o with a Decay that also logs all the coefficients at each place. A solver asks for all the
// coefficients of a place together, so no other function needs to log.
func (l *sampleLog) record(o RBF) RBF {
	if o.DiffusivityAt == nil && o.Velocity == nil && o.Decay == nil {
		return o
	}
	recorded := o
	recorded.Decay = func(x, y float64) float64 {
		s := o.sample(x, y)
		l.mu.Lock()
		defer l.mu.Unlock()
		if !l.closed && l.recording {
			l.add(r2.Vec{X: x, Y: y}, s)
		}
		l.negativeDecay = l.negativeDecay || !l.closed && s[5] < 0
		return s[5]
	}
	return recorded
}

// add appends a place, and starts a new run if its sample differs from the last. l.mu must be held.
func (l *sampleLog) add(place r2.Vec, s sample) {
	if l.samples == nil || s != l.samples[len(l.samples)-1] {
		l.samples, l.changes = append(l.samples, s), append(l.changes, len(l.places))
	}
	l.places = append(l.places, place)
}

// close ends the recording.
func (l *sampleLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// matches reports whether o has the logged coefficients at every logged place, up to rounding.
func (l *sampleLog) matches(o RBF) bool {
	const rounding = 1e-13 // the relative difference allowed, since normalizing rounds the coefficients
	run := 0
	for n, place := range l.places {
		if run+1 < len(l.changes) && l.changes[run+1] == n {
			run++
		}
		now := o.sample(place.X, place.Y)
		for i, v := range l.samples[run] {
			if v != now[i] && !(math.Abs(v-now[i]) <= rounding*math.Abs(v)) {
				return false
			}
		}
	}
	return true
}
