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
// modes. So a numerical operator is solved in units that take those out, and within a
// calibration it is solved again only if something else has changed.

// units says that an operator is scale·𝓛 + shift.
type units struct{ scale, shift float64 }

// basis returns the basis of the operator, from that of 𝓛.
func (u units) basis(b pestr.Basis) pestr.Basis { return viewOf(b).scaled(u.scale, u.shift).basis() }

// coupling returns the Coupling of the operator, from that of 𝓛, which may be nil.
func (u units) coupling(of *mat.Dense) *mat.Dense {
	if of == nil {
		return nil
	}
	var scaled mat.Dense
	scaled.Scale(u.scale, of)
	return &scaled
}

// reduction returns the reduction of the operator, from that of 𝓛.
func (u units) reduction(of *pestr.Reduction) *pestr.Reduction {
	project := func(l pestr.Load) ([]float64, error) {
		g, err := of.Project(l)
		if l.On != (pestr.Side{}) { // boundary data acts through the operator
			g = floats.ScaleTo(make([]float64, len(g)), u.scale, g)
		}
		return g, err
	}
	return &pestr.Reduction{Basis: u.basis(of.Basis), Coupling: u.coupling(of.Coupling), Project: project}
}

// A solved region is the result of some solver, and all that it was told.
type solvedRegion[T any] struct {
	result T
	key    string
	log    *sampleLog
}

// inUnits solves o for k modes, in the units that it returns.
func inUnits[T any](
	ctx context.Context, o RBF, k int, solve func(RBF, context.Context, int) (T, error),
) (T, units, error) {
	var none T
	key, u, err := o.fingerprint(k)
	if err != nil {
		return none, u, err
	}
	// The decay on the outline may turn out not to be the least.
	choices := slices.Compact([]units{u, {scale: u.scale}})
	for _, u := range choices {
		same := func(s solvedRegion[T]) bool { return s.key == key && s.log.replays(o.in(u)) }
		if s, found := memo.Find(ctx, same); found {
			return s.result, u, nil
		}
	}
	for {
		log := &sampleLog{keeps: memo.Active(ctx)}
		result, err := solve(log.watch(o.in(u)), ctx, k)
		if err != nil {
			return none, u, err
		}
		if log.close(); !log.gains || u.shift == 0 {
			memo.Keep(ctx, solvedRegion[T]{result: result, key: key, log: log})
			return result, u, nil
		}
		u.shift = 0
	}
}

// fingerprint describes all of o but its coefficients, and guesses its units.
func (o RBF) fingerprint(k int) (string, units, error) {
	const samples = 9 // along each edge
	outline := o.Region.Outline()
	if _, err := newFrame(outline, r2.Vec{X: 1}, r2.Vec{Y: 1}); err != nil {
		return "", units{}, err
	}
	key := fmt.Appendln(nil, k, o.Boundary, o.Edges, o.Tolerance, o.DiffusivityAt == nil, o.Velocity == nil,
		o.Decay == nil)
	u, first := units{scale: o.Diffusivity}, outline[0][0](0.5)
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
	if !fault.Positive(u.scale) || !fault.Finite(u.shift) { // the solver will name the value
		u = units{scale: 1}
	}
	return string(key), u, nil
}

// in returns the 𝓛 of some units. A value that is not valid stays as it was, for the error.
func (o RBF) in(u units) RBF {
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

// A sampleLog has the coefficients wherever a solver asked for them. One that finds the
// same there would take the same steps.
type sampleLog struct {
	mu            sync.Mutex
	keeps, closed bool
	gains         bool // the decay is negative somewhere

	// A mesh is sampled at millions of places, and the coefficients are often the same at all of them.
	places  []r2.Vec
	samples []sample // at each place where they differ from those of the place before
	changes []int    // those places
}

// A sample is the coefficients at one place: three of the diffusivity, two of the velocity, and the decay.
type sample [6]float64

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

// watch returns o with the log told of each place. A solver asks for all the coefficients
// of a place together, so the one function that watches is Decay.
func (l *sampleLog) watch(o RBF) RBF {
	if o.DiffusivityAt == nil && o.Velocity == nil && o.Decay == nil {
		return o
	}
	watched := o
	watched.Decay = func(x, y float64) float64 {
		s := o.sample(x, y)
		l.mu.Lock()
		defer l.mu.Unlock()
		if !l.closed && l.keeps {
			l.add(r2.Vec{X: x, Y: y}, s)
		}
		l.gains = l.gains || !l.closed && s[5] < 0
		return s[5]
	}
	return watched
}

func (l *sampleLog) add(place r2.Vec, s sample) {
	if l.samples == nil || s != l.samples[len(l.samples)-1] {
		l.samples, l.changes = append(l.samples, s), append(l.changes, len(l.places))
	}
	l.places = append(l.places, place)
}

func (l *sampleLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// replays reports whether o has the logged coefficients, up to rounding.
func (l *sampleLog) replays(o RBF) bool {
	const rounding = 1e-13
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
