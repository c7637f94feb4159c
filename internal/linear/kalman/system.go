// Package kalman is the filter and the smoother behind a discrepancy. It lies between
// package design, which gives it a [Record], and package lsq.
//
// The field is that of the equation, plus a forced part Σ wₖ(t)ψₖ(x). Each wₖ starts at
// zero, evolves as its mode does, and receives white noise. To least squares the forced
// part is one more error of the readings, correlated in space and time. A [Filter] whitens
// it, and so turns the readings into the statistics of a generalized least-squares problem:
// this is the augmented Kalman filter. Given the coefficients, a [Smoother] then gives the
// forced part and its variance, by the modified Bryson–Frazier recursions.
//
// Every variance is in units of that of the noise. Vectors are rows.
package kalman

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Sensor is the matrix R by which the readings of a frame see the modes. They have been
// weighted, and combined if they outnumbered the modes, so their noise is independent and of
// unit variance.
type Sensor struct {
	Rows int

	// R is Scale times the identity, or else has Data for its rows. If it is Triangular,
	// each of those starts on the diagonal.
	Scale      float64
	Data       []float64
	Triangular bool

	// With offsets, row i also sees that of site Sites[i], times Roots[i].
	Sites []int
	Roots []float64
}

// matrix returns R, for so many modes. It is valid until the buffer is used again.
func (s *Sensor) matrix(buf *kernel.Buffer, modes int) kernel.Mat {
	if s.Scale == 0 && !s.Triangular {
		return kernel.Wrap(s.Data, s.Rows, modes)
	}
	r, rest := buf.Zeros(modes, modes), s.Data
	for i := range modes {
		if s.Triangular {
			rest = rest[copy(r.Row(i)[i:], rest):]
		} else {
			r.Set(i, i, s.Scale)
		}
	}
	return r
}

// lowest returns how row i sees the lowest of so many modes.
func (s *Sensor) lowest(i, modes int) float64 {
	switch {
	case s.Scale == 0 && !s.Triangular:
		return s.Data[i*modes]
	case i > 0:
		return 0
	case s.Triangular:
		return s.Data[0]
	}
	return s.Scale
}

// Frame is the readings at one time.
type Frame struct {
	Time   float64 // since the origin
	Sensor *Sensor
	Values kernel.Mat // the covariates and then U, each with an element for each row of the sensor
}

// Record is frames in order of time.
type Record struct {
	Frames []Frame

	// Rest is the lower triangle of the cross products of the values, less those of the
	// frames. That much lies outside the modes.
	Rest kernel.Mat

	// Level is about the amplitude of the lowest mode, which may dwarf the rest.
	Level float64
}

// Uniform reports whether every frame sees each mode alike, and alone.
func (r Record) Uniform() bool {
	return !slices.ContainsFunc(r.Frames, func(f Frame) bool { return f.Sensor.Scale == 0 })
}

// Information returns the sum of squares of the first few modes over all the readings, for
// sensors of so many modes in all.
func (r Record) Information(few, modes int) (sum float64) {
	var (
		last *Sensor
		own  float64
		buf  kernel.Buffer
	)
	for _, frame := range r.Frames {
		if s := frame.Sensor; s != last {
			last, own = s, float64(few)*s.Scale*s.Scale
			if s.Scale == 0 {
				leading := s.matrix(&buf, modes).ColRange(0, few).Clone().Data
				own = kernel.Dot(leading, leading)
			}
		}
		sum += own
	}
	return sum
}

// Dynamics says what becomes of the modes. Its functions are safe for concurrent use.
type Dynamics struct {
	Rates []float64

	// Step returns the map over some time. If it is nil, the modes just decay.
	Step func(elapsed float64) (Map, error)

	// Start returns the map of the initial state to some time. If it is nil, that is Step,
	// which only turns modes of equal rate into each other as they decay.
	Start func(elapsed float64) (Map, error)
}

// System is the model of a record. Its coefficients are those of Columns, which may
// be none, then those of the covariates, and then the offsets.
type System struct {
	Dynamics
	Forcing []float64 // the variance that each mode receives in unit time

	Columns           modal.Columns
	Covariates, Sites int

	Pool parallel.Pool
}

// Modes returns the number of those that are forced.
func (s *System) Modes() int { return len(s.Rates) }

// Size returns the number of coefficients.
func (s *System) Size() int { return s.Columns.Width() + s.Covariates + s.Sites }

// Separable reports whether each mode can be filtered alone, if the frames allow it.
func (s *System) Separable() bool { return s.Start == nil && (s.Step == nil || s.Columns.Plain()) }

// centre returns coefficients that take a level out of U, or nil if no column is steady.
// Without that, a large offset would leave no digits for the residual sum of squares.
func (s *System) centre(level float64) []float64 {
	for j := range s.Columns.Count(1) {
		if s.Columns.Static[j] || s.Rates[0] == 0 && s.Start == nil {
			centre := make([]float64, s.Size())
			centre[j] = level
			return centre
		}
	}
	return nil
}

// A stride is what some time does to the forced part.
type stride struct {
	elapsed float64
	Map
	gained []float64 // the variance that each mode receives
}

// Gained returns ∫e^(−2λs)ds over some time: the variance that a unit forcing leaves in a mode.
func Gained(rate, elapsed float64) float64 {
	if rate*elapsed == 0 {
		return elapsed
	}
	return -math.Expm1(-2*rate*elapsed) / (2 * rate)
}

// stride returns that of some time. It is last, if that took as long but for rounding.
func (s *System) stride(last *stride, elapsed float64) (_ *stride, err error) {
	const rounding = 1e-11 // of the difference between two times of a long record
	if last != nil && math.Abs(elapsed-last.elapsed) <= rounding*elapsed {
		return last, nil
	}
	next := &stride{elapsed: elapsed, gained: make([]float64, s.Modes())}
	for k, rate := range s.Rates {
		next.gained[k] = s.Forcing[k] * Gained(rate, elapsed)
	}
	next.Map, err = s.step(elapsed)
	return next, err
}

func (s *System) step(elapsed float64) (Map, error) {
	if s.Step == nil || elapsed == 0 {
		return Decay(s.Rates, elapsed), nil
	}
	return s.Step(elapsed)
}

// start returns the map of the initial state to some time.
func (s *System) start(elapsed float64) (Map, error) {
	if s.Start == nil {
		return s.step(elapsed)
	}
	return s.Start(elapsed)
}

// split returns the initial and the static amplitudes in some coefficients, one set to a row.
func (s *System) split(coef kernel.Mat) (initial, static kernel.Mat) {
	initial, static = kernel.New(coef.Rows, s.Modes()), kernel.New(coef.Rows, s.Modes())
	for i := range coef.Rows {
		for j, mode := range s.Columns.Mode {
			if s.Columns.Static[j] {
				static.Set(i, mode, coef.At(i, j))
			} else {
				initial.Set(i, mode, coef.At(i, j))
			}
		}
	}
	return initial, static
}

func asRow(v []float64) kernel.Mat { return kernel.Wrap(v, 1, len(v)) }
